"""Replicate weights: those that come with a file, checked against its weights, and the bootstrap's."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from lfs_ssm.messages import InputError, notify
from lfs_ssm.weighting import records

_CHECKED_RECORDS = 5000


@dataclass(frozen=True, eq=False)
class Replicates:
    """Weights (records x replicates); a variance is the sum of `factors` times the squared deviations."""

    weights: np.ndarray
    factors: np.ndarray
    centre: Literal["estimate", "mean"] = "estimate"

    def deviations(self, estimate: np.ndarray, replicated: np.ndarray) -> np.ndarray:
        """D with covariance D D', from estimates and their replicates (replicates on the last axis)."""
        middle = replicated.mean(axis=-1) if self.centre == "mean" else np.asarray(estimate)
        return (replicated - middle[..., None]) * np.sqrt(self.factors)


def supplied_replicates(
    data: pd.DataFrame,
    columns: Sequence[str],
    factor: float | Sequence[float] | None,
    weights: np.ndarray | None = None,
) -> Replicates:
    """The replicates in `columns`, checked against the full sample's `weights` if those are given."""
    replicated = replicate_weights(data, columns, weights)
    factors = np.asarray(1 / len(columns) if factor is None else factor, dtype=float)
    if factors.shape not in ((), (len(columns),)) or not np.all((factors > 0) & np.isfinite(factors)):
        raise InputError("Give one positive replicate_factor, or one for each replicate.")
    replicates = Replicates(replicated, np.broadcast_to(factors, len(columns)))
    if weights is not None:
        _check_factors(replicates, weights)
    return replicates


def replicate_weights(data: pd.DataFrame, columns: Sequence[str], weights: np.ndarray | None) -> np.ndarray:
    """The columns as whole weights, whether the file has those or multipliers of `weights`."""
    if isinstance(columns, str) or len(columns) < 2:
        raise InputError("Name at least two columns of replicate weights.")
    names = list(columns)
    replicated = np.column_stack([records.numbers(data, name) for name in names])
    if weights is None or not weights.any():
        return replicated
    place = f"The replicates {names[0]} to {names[-1]}"
    typical, weighted = replicated.mean(axis=1), weights > 0
    if np.sum((typical - 1)[weighted] ** 2) < np.sum((typical - weights)[weighted] ** 2) / 2:
        multiplied = replicated * weights[:, None]
        if _gap(multiplied, weights) <= 0.05:
            notify(f"{place} are near 1, so they are taken as multipliers of the weight.")
            return multiplied
    gap = _gap(replicated, weights)
    if gap > 0.05:
        raise InputError(
            f"{place} add up to {typical.sum():,.6g} on average, but the weights to {weights.sum():,.6g}. "
            "Name the weight that they were made for, and give both in the same unit."
        )
    if gap > 0.002:
        notify(
            f"{place} add up to {gap:.1%} more or less than the weights, which inflates the standard errors "
            "of totals. Check that they were made for this weight."
        )
    return replicated


def _gap(replicated: np.ndarray, weights: np.ndarray) -> float:
    """The relative gap between the replicates' sums and the weights', or 0 if chance explains it."""
    ratios = replicated.sum(axis=0) / weights.sum()
    gap, spread, count = abs(ratios.mean() - 1), ratios.std(ddof=1), len(ratios)
    by_chance = spread * max(2, stdtrit(count - 1, 1 - 1e-5) / np.sqrt(count))
    return float(gap) if gap > min(by_chance, 3) else 0.0


def _check_factors(replicates: Replicates, weights: np.ndarray) -> None:
    """Every kind of replicate gives one record's weight a relative variance near 1, less any sampling fraction."""
    rows = np.flatnonzero(weights > 0)
    rows = rows[:: len(rows) // _CHECKED_RECORDS + 1]
    variances = (replicates.weights[rows] / weights[rows, None] - 1) ** 2 @ replicates.factors
    varying = variances[variances > 1e-12]
    if len(varying) and not 0.35 < (typical := np.median(varying)) < 2.8:
        notify(
            f"The replicates suit a replicate_factor near {replicates.factors.mean() / typical:.2g}, not "
            f"{replicates.factors.mean():.2g}: standard errors may be {np.sqrt(typical):.2g} times what they "
            "should be. Take the factor from the survey's guide."
        )


def rao_wu(clusters: int, count: int, generator: np.random.Generator, unsampled: Any = 1.0) -> np.ndarray:
    """Multipliers (clusters x count) from drawing n - 1 of a stratum's n clusters with replacement.

    A lone cluster is doubled or dropped, which measures it from zero and so errs on the high side.
    """
    if clusters == 1:
        drawn = 2.0 * generator.integers(2, size=(1, count))
    else:
        drawn = np.empty((clusters, count))
        for first in range(0, count, 50):
            width = min(50, count - first)
            picks = generator.integers(clusters, size=(clusters - 1, width)) * width + np.arange(width)
            counts = np.bincount(picks.ravel(), minlength=clusters * width).reshape(clusters, width)
            drawn[:, first : first + width] = counts * (clusters / (clusters - 1))
    if np.all(unsampled == 1):
        return drawn
    return 1 + np.sqrt(np.reshape(unsampled, (-1, 1))) * (drawn - 1)
