"""What a component may know of the data and of the model around it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lfs_ssm.structural.toolkit.averages import masked_mean, yearly_movement
from lfs_ssm.survey import Survey

RATE_SIZE_POWER = 0.7


@dataclass(frozen=True)
class Context:
    """Equations are in multiples of `unit`. So is `direct`, which is on the working scale.

    `size`, `typical_se` and `columns` are the baseline's.
    Regions share shocks if `joint`, and parameters too if `pooled`. `error_variance()` is the direct estimates',
    [region, period], in the data's unit; a model without survey errors has None.
    """

    survey: Survey
    direct: np.ndarray
    grows: bool
    multiplicative: bool
    relative_level: np.ndarray
    unit: float
    size: np.ndarray
    typical_se: np.ndarray
    columns: dict[str, np.ndarray]
    joint: bool
    pooled: bool
    error_variance: Callable[[], np.ndarray] | None

    @property
    def regions(self) -> int:
        return len(self.survey.regions)

    @property
    def year(self) -> int:
        return self.survey.periods_per_year

    @property
    def size_power(self) -> float:
        """How the sizes of shocks are first taken to grow with a region's level."""
        return 1.0 if self.survey.kind == "total" or self.multiplicative else RATE_SIZE_POWER

    def pool(self, squares: np.ndarray) -> np.ndarray:
        """One mean square for all regions, or each region's own."""
        relative = squares / self.size ** (2 * self.size_power)
        return masked_mean(relative, None)[None] if self.pooled else squares

    def noise(self) -> np.ndarray:
        """The yardstick of biases: a direct estimate's standard error."""
        return np.sqrt(self.pool((self.typical_se / self.unit) ** 2))

    def movement(self) -> np.ndarray:
        """The yardstick of shocks: how much the series moves in a period, net of survey error and of any growth."""
        return self._movements[self.grows]

    def gross_movement(self) -> np.ndarray:
        """The yardstick of growth."""
        return self._movements[False]

    @cached_property
    def _movements(self) -> list[np.ndarray]:
        drift = np.nan_to_num(masked_mean(np.diff(self.direct), 1))[:, None] * np.arange(self.direct.shape[1])
        whole, rest = (
            np.nan_to_num(yearly_movement(one, self.year), nan=1.0)
            for one in (self.direct, self.direct - drift)
        )
        noise, found = 2 * (self.typical_se / self.unit) ** 2 / self.year, []
        for gross in (whole + 1e-12, np.maximum(rest, 0.01 * whole) + 1e-12):
            found.append(np.sqrt(np.maximum(self.pool(gross - noise), 0.15 * self.pool(gross))))
        return found
