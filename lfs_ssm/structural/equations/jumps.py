"""How the shocks' variances depart from their calm values, period by period."""

from dataclasses import dataclass, replace

import numpy as np

from lfs_ssm.kalman.graph import ABSENT, Numbers

BROADEST = 16.0
"""Volatility multiplies the calm variances up to this. The rest goes to the level."""
FADING = 0.7
CRISIS_FADING = 0.3
"""The share of the present volatility that a forecast expects to be left after a quarter: up to that, and beyond."""
UNMARKED = -1


class Place:
    """A shock that may be larger than usual. The first four are the explanations of a surprise."""

    LEVEL = 0
    IRREGULAR = 1
    ERROR = 2
    SEASONAL = 3
    SLOPE = 4


EXPLANATIONS = 4
PLACES = 5


@dataclass(frozen=True)
class Jumps:
    """A variance is its calm value times `factor`, plus `extra`. Rows are the common part, then the regions.

    factor, extra   [place, row, period]
    doubt           [place, row, period]: a change of `extra` whose effect on an estimate is its standard deviation
                    between the explanations
    mark, size      [row, period]: the likeliest place of a surprise, and its multiple of the calm variance
    outlook         [row, period]: the volatility expected next, as a multiple of `calm` [row]
    volatile        the places whose variances it multiplies
    calibration     the factor on forecasts' variances that recent prediction errors call for
    """

    factor: np.ndarray
    extra: np.ndarray
    doubt: np.ndarray
    mark: np.ndarray
    size: np.ndarray
    outlook: np.ndarray
    calm: np.ndarray
    volatile: list[int]
    calibration: float = 1.0

    @classmethod
    def none(cls, regions: int, periods: int) -> "Jumps":
        shape = (PLACES, 1 + regions, periods)
        return cls(
            factor=np.ones(shape),
            extra=np.zeros(shape),
            doubt=np.zeros(shape),
            mark=np.full(shape[1:], UNMARKED),
            size=np.zeros(shape[1:]),
            outlook=np.ones(shape[1:]),
            calm=np.zeros(shape[1]),
            volatile=[],
        )

    def nudged(self, step: float) -> "Jumps":
        return replace(self, extra=self.extra + step * self.doubt)

    def expected(
        self, origin: np.ndarray | int, ahead: np.ndarray, year: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """`factor` and `extra` [place, row, ...] for the periods that lie `ahead` (from 1) of an `origin`."""
        origin, ahead = np.broadcast_arrays(origin, ahead)
        outlook, quarters = self.outlook[:, origin], ahead * 4 / year
        factor, extra = np.ones((PLACES, *outlook.shape)), np.zeros((PLACES, *outlook.shape))
        factor[self.volatile] = 1 + (np.minimum(outlook, BROADEST) - 1) * FADING ** (quarters - 4 / year)
        extra[Place.LEVEL] = (np.maximum(outlook - BROADEST, 0).T * self.calm).T * CRISIS_FADING**quarters
        return factor, extra


@dataclass(frozen=True)
class Places:
    """The graph's `variables` [place, row, period] that hold those shocks, ABSENT where the model has none."""

    variables: np.ndarray
    year: int

    def widen(self, numbers: Numbers, jumps: Jumps) -> None:
        variables, factor, extra = self._flatten(jumps)
        numbers.variance[variables] = numbers.variance[variables] * factor + extra

    def pull_back(self, gradient: Numbers, jumps: Jumps) -> None:
        """From a gradient for the widened variances to one for the calm ones."""
        variables, factor, _ = self._flatten(jumps)
        gradient.variance[variables] *= factor

    def _flatten(self, jumps: Jumps) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        factor, extra, known = jumps.factor, jumps.extra, jumps.mark.shape[1]
        if steps := self.variables.shape[2] - known:
            later = jumps.expected(known - 1, 1 + np.arange(steps), self.year)
            factor, extra = (
                np.concatenate(pair, axis=2) for pair in zip((factor, extra), later, strict=True)
            )
        present = self.variables != ABSENT
        return self.variables[present], factor[present], extra[present]
