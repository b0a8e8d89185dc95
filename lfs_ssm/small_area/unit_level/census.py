"""Predictions summed over a census of any size, in one pass and in memory that does not grow with it."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from lfs_ssm.small_area.shared.arrays import Array, group_sums
from lfs_ssm.small_area.shared.formula import Regressors
from lfs_ssm.small_area.unit_level.glmm import Family
from lfs_ssm.small_area.unit_level.population import Population, add_rows

_BIN_WIDTH, _BINS = 0.1, 1024


@dataclass(frozen=True, eq=False)
class Cells:
    """Groups of `size` units of one area that share their covariates, or nearly."""

    area: Array
    x: Array
    size: Array

    def totals(self, family: Family, beta: Array, effects: Array) -> tuple[Array, Array]:
        """Each area's expected count, and that count's variance before any dispersion."""
        mean = family.mean(self.x @ beta + effects[self.area])
        count, variance = self.size * mean, self.size * family.variance(mean)
        return np.bincount(self.area, count, len(effects)), np.bincount(self.area, variance, len(effects))


def sum_over_census(
    population: Population, regressors: Regressors, family: Family, beta: Array, effects: pd.Series
) -> tuple[Array, Cells]:
    """Each area's exact expected count, and cells that stand in for the census in the bootstrap.

    A cell holds an area's units with linear predictors within 0.1, at their mean covariates.
    """
    totals, keys, sums = np.zeros(0), np.zeros(0, dtype=np.int64), np.zeros((0, len(beta) + 1))
    for area, x, size in population.chunks(regressors, linear=False):
        eta, count = x @ beta, len(population.regions)
        by_area = effects.reindex(population.regions, fill_value=0.0).to_numpy()
        totals = add_rows(totals, np.bincount(area, size * family.mean(eta + by_area[area]), count))
        bins = (eta / _BIN_WIDTH + _BINS / 2).clip(0, _BINS - 1).astype(np.int64)
        codes, keys = pd.factorize(np.concatenate([keys, area * _BINS + bins]))
        weighted = np.column_stack([x * size[:, None], size])
        sums = add_rows(sums, group_sums(codes[len(sums) :], weighted, len(keys)))
    filled = sums[:, -1] > 0
    return totals, Cells(keys[filled] // _BINS, sums[filled, :-1] / sums[filled, -1:], sums[filled, -1])
