"""The multiplicative scale, kept linear.

The components add up to a working value w = g(Y) = r (1 + log(Y / r)), which is in the data's unit near the
region's reference level r. Near a first estimate m, the population value is on the tangent

    Y = m + (m / r) (w - g(m))

So survey errors and benchmarks stay on the data's scale, the model stays linear and Gaussian, an estimate of
zero is ordinary, and nothing is transformed back.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lfs_ssm.structural.toolkit.averages import masked_mean, moving_average, opening_mean, seasonal_pattern

_STEEPEST_FALL = 0.2
"""A first estimate that the data would take to zero or below keeps this share of its prediction."""


class Line(NamedTuple):
    """A figure is gain * working value + offset, [region, period]. Both are in multiples of the baseline's unit."""

    gain: np.ndarray
    offset: np.ndarray


@dataclass(frozen=True)
class LogScale:
    """For each region: r; and, in logarithms, its rough `pattern` by period of the year (counted from the survey's
    first), the variance of its `movement` in a period, and its `opening` level.
    """

    reference: np.ndarray
    pattern: np.ndarray
    movement: np.ndarray
    opening: np.ndarray

    @classmethod
    def measure(cls, direct: np.ndarray, variance: np.ndarray, year: int) -> "LogScale":
        """From the direct estimates and their variances. `year` is 1 for a model with no seasonal."""
        logs = np.log(np.where(direct > 0, direct, np.nan))
        noise = masked_mean(np.minimum(variance / np.exp(2 * logs), 1.0), 1)
        pattern = seasonal_pattern(logs, year)
        years = np.isfinite(logs).sum(axis=1) / year
        pattern *= np.maximum(1 - noise / years / np.maximum(pattern.var(axis=1), 1e-300), 0)[:, None]
        level = logs - pattern[:, np.arange(logs.shape[1]) % year]
        gross = np.nan_to_num(masked_mean(np.diff(level) ** 2, 1), nan=1.0)
        movement = np.maximum(gross - 2 * noise, 0.1 * gross) + 1e-12
        return cls(np.exp(masked_mean(logs, 1)), pattern, movement, opening_mean(level, 3))

    @property
    def mean_factor(self) -> np.ndarray:
        """[region, 1]: the seasonal factors' mean. It goes to the level, so that adjusting keeps a year's total."""
        return np.asarray(np.exp(self.pattern).mean(axis=1, keepdims=True))

    def first_estimates(self, direct: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """m, from the data up to each period: a local level with the rough pattern. Exact data are their own m."""
        first = np.empty(direct.shape)
        level, doubt = self.opening, self.movement
        for t in range(direct.shape[1]):
            season = self.pattern[:, t % self.pattern.shape[1]]
            predicted = np.exp(level + season)
            surprise, noise = np.nan_to_num(direct[:, t] / predicted - 1), variance[:, t] / predicted**2
            # A surprise far beyond the noise is believed at once.
            doubt = np.maximum(doubt + self.movement, surprise**2 / 4 - noise)
            gain = np.where(np.isnan(direct[:, t]), 0.0, doubt / (doubt + noise))
            ratio = 1 + gain * surprise
            ratio = np.where((direct[:, t] > 0) & (noise == 0), ratio, np.maximum(ratio, _STEEPEST_FALL))
            first[:, t], level, doubt = predicted * ratio, level + np.log(ratio), doubt * (1 - gain)
        return first

    def relative_level(self, first: np.ndarray) -> np.ndarray:
        """A smooth level over r, from the first estimates up to each period."""
        year = self.pattern.shape[1]
        level = np.log(first) - self.pattern[:, np.arange(first.shape[1]) % year]
        return np.exp(moving_average(level, self.opening, 2 / (year + 2))[:, 1:]) / self.reference[:, None]

    def working(self, value: np.ndarray) -> np.ndarray:
        """g(Y), [region, period]."""
        reference = self.reference[:, None]
        return np.asarray(reference * (1 + np.log(value / reference)))

    def natural(self, working: np.ndarray) -> np.ndarray:
        """The inverse of g. A value that the data do not identify may be wild, so it is kept finite."""
        reference = self.reference[:, None]
        return np.asarray(reference * np.exp(np.clip(np.nan_to_num(working / reference - 1), -30, 30)))
