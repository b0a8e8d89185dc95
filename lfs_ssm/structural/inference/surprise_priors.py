"""How often, and by how much, a series departs from calm."""

from typing import NamedTuple

import numpy as np

from lfs_ssm.kalman.graph import ABSENT
from lfs_ssm.structural.equations.jumps import Place
from lfs_ssm.structural.equations.system import System
from lfs_ssm.structural.inference.weighing import Explanations

VOLATILITIES = 3.0 ** np.arange(10)
"""The multiples of the calm variance between which volatility moves."""
_TURBULENT = 3
_REAL_SIZES, _REAL_SHARES = 4.0 ** np.arange(2, 8), 0.5 ** np.arange(1, 7)
"""A real event's variance, in multiples of the calm one."""
_ERROR_SIZES, _ERROR_SHARES = (3.0, 6.0), (0.5, 0.5)
"""An outlying error's variance, in multiples of the direct estimate's."""


class Rates(NamedTuple):
    """How many times a year calm volatility rises a step or leaps, and each sudden event happens."""

    rise: float
    leap: float
    jump: float
    one_off: float
    seasonal: float
    error: float


RATES = {
    "general": Rates(rise=0.08, leap=0.06, jump=0.05, one_off=0.04, seasonal=0.02, error=0.03),
    "regional": Rates(rise=0.005, leap=0.003, jump=0.012, one_off=0.001, seasonal=0.0005, error=0.03),
    "crisis": Rates(rise=0.0, leap=0.0, jump=0.4, one_off=0.8, seasonal=0.002, error=0.01),
}
"""For all regions together, or a lone series; for one region among several; and for that while all are in crisis."""
MONTHLY_STEPS = {-3: 0.005, -2: 0.015, -1: 0.08, 1: 0.03}
"""The chance that volatility above calm moves by so many steps."""


def leaps(kind: str) -> np.ndarray:
    """The chance in a month that calm gives way at once to each volatility."""
    chance = np.where(VOLATILITIES > 3, 0.6 ** np.arange(len(VOLATILITIES)), 0.0)
    return np.asarray(chance / chance.sum() * RATES[kind].leap / 12)


def transitions(kind: str, year: int) -> np.ndarray:
    """[from, to] in a period."""
    count = len(VOLATILITIES)
    monthly = np.triu(np.tile(leaps(kind), (count, 1)), k=2)
    monthly[0, 1] = RATES[kind].rise / 12
    for step, chance in MONTHLY_STEPS.items():
        monthly[1:] += chance * np.eye(count, k=step)[1:]
    monthly += np.diag(1 - monthly.sum(axis=1))
    return np.linalg.matrix_power(monthly, 12 // year)


class Yardsticks:
    """What calm means at given parameters. Rows are the common part, then the regions.

    calm        [place, row, period]: the shocks' variances, where they are `present`
    unit        [row]: the variance of a calm period's movement, of which volatility is a multiple
    total       [row]: the same with the common part, by which real events are sized
    reach       [place, row, period]: the variance there that does as much as a variance of one in the level
    volatile    the places whose variances volatility multiplies
    noise       [row, period]: the direct estimate's variance, as one in the level
    loading     [region]: each region's response to a common shift
    """

    def __init__(self, system: System, vector: np.ndarray) -> None:
        values, baseline, declared = system.values, system.sample.baseline, system.declared
        variables, regions = system.places.variables, system.sample.shape[0]
        self.present = variables != ABSENT
        self.calm = (system.graph.variance_base * vector[system.graph.variance_value])[
            variables
        ] * self.present
        self.year, self.unit = system.places.year, np.zeros(1 + regions)
        self.loading, self.reach = np.zeros(regions), np.ones(variables.shape)
        self.reach[Place.ERROR, 1:] = (system.line.gain / system.sample.window) ** 2
        # Beside survey errors, a crisis would rule the little that the data say of the calm irregular.
        self.volatile = (
            [Place.LEVEL, Place.SLOPE] if declared.errors else [Place.LEVEL, Place.SLOPE, Place.IRREGULAR]
        )
        self.noise = np.zeros(variables.shape[1:])
        if (variance := system.sample.context.error_variance) is not None:
            self.noise[1:] = variance() * (system.sample.window / baseline.unit) ** 2
        if declared.trend.level.loading is not None and self.present[Place.LEVEL, 0, 1:].all():
            self.loading = vector[values.index(declared.trend.level.loading)]
        self.has_common = bool(self.loading.any())
        shocks = {
            Place.LEVEL: declared.trend.level,
            Place.SLOPE: declared.trend.opening_slope,
            Place.IRREGULAR: declared.irregular,
            Place.SEASONAL: declared.seasonal_break,
        }
        for place, shock in shocks.items():
            if shock is None:
                continue
            own, common = vector[values.index(shock.own)], 0.0
            if self.has_common and shock.common is not None and shock.loading is not None:
                strength = (vector[values.index(shock.loading)] ** 2).sum() / (self.loading**2).sum()
                common = vector[values.index(shock.common)][0] * strength
                self.reach[place, 0] = 1 / strength if strength > 0 else 0.0
            if place != Place.SEASONAL:
                self.unit += np.append(common, own)
        self.present[:, 0] &= self.has_common & (self.reach[:, 0] > 0)
        # Maximum likelihood can put the calm variance at zero, and no multiple of that would be a jump.
        least = np.maximum(0.1 * baseline.typical_se / baseline.unit, 0.05 * baseline.size) ** 2
        regional = np.maximum(self.unit[1:] + self.unit[0] * self.loading**2, least)
        self.total = np.append(regional.sum() / (self.loading**2).sum() if self.has_common else 1.0, regional)
        self.unit = np.maximum(self.unit, 0.1 * self.total)

    def kind(self, row: int) -> str:
        return "regional" if row and self.has_common else "general"

    def explanations(self, rows: np.ndarray, kind: str | None = None) -> Explanations:
        """For rows of one kind. An event has no chance where the model has no place for it."""
        rates = RATES[kind or self.kind(rows[0])]
        real = {Place.LEVEL: rates.jump, Place.IRREGULAR: rates.one_off, Place.SEASONAL: rates.seasonal}
        place = np.concatenate(([Place.LEVEL], np.repeat(list(real), len(_REAL_SIZES)), [Place.ERROR] * 2))
        sizes = np.concatenate(([0.0], np.tile(_REAL_SIZES, len(real)), _ERROR_SIZES))
        yearly = [
            np.zeros(1),
            *(rate * _REAL_SHARES for rate in real.values()),
            rates.error * np.array(_ERROR_SHARES),
        ]
        chance = -np.expm1(-np.concatenate(yearly) / max(self.year, 4)) * self.present[:, rows, -1][place].T
        chance[:, 0] = 1 - chance.sum(axis=1)
        sudden = sizes * np.where(place == Place.ERROR, 1.0, self.total[rows, None])
        volatile = self.unit[rows, None] * (VOLATILITIES - 1)
        return Explanations(
            volatile, sudden, np.ascontiguousarray(chance), place, np.zeros(len(rows)), _TURBULENT
        )
