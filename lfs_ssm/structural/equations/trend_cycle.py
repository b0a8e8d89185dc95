"""The trend-cycle: a fixed filter of the true adjusted series A, with a lasting jump kept as a step.

    C[t] = sum over k of w[k] A[t+k]  +  sum over jumps j of size[j] (1{t >= j} - sum over k of w[k] 1{t+k >= j})

Beyond the data's last period T, the model's own equations stand in for A:

    A[T+h] = L[T] + (1 + d + ... + d^(h-1)) R[T] + h G + shocks to come

and before its first they do so backwards. The shocks to come have no bearing on the estimate, and are independent
of its error, so their variance is simply added.
"""

from dataclasses import dataclass

import numpy as np

from lfs_ssm.structural.equations.jumps import Jumps, Place
from lfs_ssm.structural.equations.system import System
from lfs_ssm.structural.toolkit.catalogue import Shock
from lfs_ssm.structural.toolkit.unknowns import Named, Value

_CASCADE = (0.224, 0.188, 0.136, 0.067, 0.031, -0.007, -0.027)
_HENDERSON = (160 / 286, 84 / 286, -21 / 286)


def weights(periods_per_year: int) -> np.ndarray:
    """From the earliest lag to the latest: Dagum and Luati's cascade for months, Henderson's five for quarters."""
    half = np.array({12: _CASCADE, 4: _HENDERSON, 1: (1.0,)}[periods_per_year])
    return np.concatenate((half[:0:-1], half))


@dataclass(frozen=True)
class Filter:
    """`weights[i]` applies to A[t + lags[i]]. The data known for period t end in `last[t]`."""

    lags: np.ndarray
    weights: np.ndarray
    last: np.ndarray

    @staticmethod
    def reach(year: int) -> int:
        return len(weights(year)) // 2

    @classmethod
    def of(cls, year: int, last: np.ndarray, *, change: bool) -> "Filter":
        level, reach = weights(year), cls.reach(year)
        if not change:
            return cls(np.arange(-reach, reach + 1), level, last)
        return cls(np.arange(-reach - 1, reach + 1), np.append(0.0, level) - np.append(level, 0.0), last)

    @property
    def periods(self) -> np.ndarray:
        """[lag, period]"""
        return np.asarray(self.lags[:, None] + np.arange(len(self.last)))

    def step_correction(self, lag: int) -> float:
        """What keeps a unit jump, `lag` periods on, a step. Of a change, the jump's own period gets it all."""
        total = self.weights.sum()
        kept = lag <= 0 if total > 0.5 else lag == 0
        return float(kept - self.weights[self.lags >= lag].sum())

    def outside(self, forward: bool) -> np.ndarray:
        """[h - 1, period]: the weight on the value h periods after the data, or before them."""
        distance = self.periods - self.last if forward else -self.periods
        steps = 1 + np.arange(max(np.abs(self.lags).max(), 1))
        return np.asarray(((distance == steps[:, None, None]) * self.weights[:, None]).sum(axis=1))


class Ends:
    """The trend beyond the data, at given parameters."""

    def __init__(self, system: System, parameters: Named, jumps: Jumps) -> None:
        self._system, self._jumps = system, jumps
        self._vector, trend = system.values.evaluate(parameters), system.declared.trend
        regions = system.sample.shape[0]
        self._damping = np.ones(regions) if trend.damping is None else self._at(trend.damping)

    def _at(self, value: Value) -> np.ndarray:
        return np.asarray(self._vector[self._system.values.index(value)])

    def _reach(self, steps: int) -> np.ndarray:
        """[region, h]: 1 + d + ... + d^(h-1), from h = 0."""
        powers = self._damping[:, None] ** np.arange(steps)
        return np.column_stack((np.zeros(len(powers)), powers.cumsum(axis=1)))

    def loadings(self, outside: np.ndarray, forward: bool) -> tuple[np.ndarray, np.ndarray]:
        """The weights [region, period] on the slope at the end of the data, and [period] on the growth."""
        steps = 1 + np.arange(len(outside))
        slope, growth = self._reach(len(outside))[:, 1:] @ outside, steps @ outside
        return (slope, growth) if forward else (-self._damping[:, None] * slope, -growth)

    def shocks(self, outside: np.ndarray, last: np.ndarray, forward: bool) -> tuple[np.ndarray, np.ndarray]:
        """[shock, region, period]: the standard deviations that the regions' own shocks, and the common, add."""
        declared, year, count = (
            self._system.declared,
            self._system.sample.survey.periods_per_year,
            len(outside),
        )
        steps = np.arange(count)
        factor, extra = self._jumps.expected(last, 1 + steps[:, None], year)
        if not forward:
            factor, extra = np.ones(factor.shape), np.zeros(extra.shape)
        # Forwards, a slope's shock first moves the level a period later.
        moved = self._reach(count)[:, np.maximum(steps - steps[:, None] + (not forward), 0)]
        effects: list[tuple[int, Shock | None, np.ndarray]] = [
            (Place.LEVEL, declared.trend.level, outside[::-1].cumsum(axis=0)[::-1]),
            (Place.IRREGULAR, declared.irregular, outside),
            (Place.SLOPE, declared.trend.slope, moved @ outside),
        ]
        own, common = [], []
        for place, shock, effect in effects:
            if shock is None:
                continue
            variance = self._at(shock.own)[:, None, None] * factor[place, 1:] + extra[place, 1:]
            own.append(effect * np.sqrt(variance))
            if shock.common is not None and shock.loading is not None:
                variance = self._at(shock.common)[0] * factor[place, 0] + extra[place, 0]
                common.append(effect * np.sqrt(variance) * self._at(shock.loading)[:, None, None])
        nothing = np.zeros((len(self._damping), 0, len(last)))
        return np.concatenate(own, axis=1).swapaxes(0, 1), np.concatenate(
            [nothing, *common], axis=1
        ).swapaxes(0, 1)
