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
    """Equations are in multiples of `unit`. `size`, `typical_se` and `columns` are the baseline's.

    Regions share shocks if `joint`, and parameters too if `pooled`. `error_variance()` is the direct estimates',
    [region, period], in the data's unit; a model without survey errors has None.
    """

    survey: Survey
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
        return 1.0 if self.survey.kind == "total" else RATE_SIZE_POWER

    @cached_property
    def direct(self) -> np.ndarray:
        return self.survey.direct / self.unit

    def pool(self, squares: np.ndarray) -> np.ndarray:
        """One mean square for all regions, or each region's own."""
        relative = squares / self.size ** (2 * self.size_power)
        return masked_mean(relative, None)[None] if self.pooled else squares

    def noise(self) -> np.ndarray:
        """The yardstick of biases: a direct estimate's standard error."""
        return np.sqrt(self.pool((self.typical_se / self.unit) ** 2))

    def movement(self) -> np.ndarray:
        """The yardstick of shocks: how much the series moves in a period, net of survey error."""
        return self._movement

    @cached_property
    def _movement(self) -> np.ndarray:
        gross = np.nan_to_num(yearly_movement(self.direct, self.year), nan=1.0) + 1e-12
        net = gross - 2 * (self.typical_se / self.unit) ** 2 / self.year
        return np.sqrt(np.maximum(self.pool(net), 0.15 * self.pool(gross)))
