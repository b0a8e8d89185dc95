"""One period's estimates for each region and panel, with their design variances."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from lfs_ssm.weighting import records
from lfs_ssm.weighting.design import ROUNDING, Design, centred_totals, clusters_in, indicator
from lfs_ssm.weighting.waves import Measure, Wave


@dataclass(frozen=True, eq=False)
class Cells:
    """Each region has `width` cells: its panels, and then itself. The last cell of all is the whole."""

    period: pd.Period
    regions: np.ndarray
    width: int
    has_panels: bool
    estimate: np.ndarray
    variance: np.ndarray
    base: np.ndarray
    n: np.ndarray
    lone: np.ndarray
    """Whether a region's ratio rests on one sampled cluster, so that its variance of 0 means unknown."""


@dataclass(frozen=True, eq=False)
class Deviations:
    """D, [source, cell], whose D'D is the cells' covariance. A source is a replicate, or a cluster with a key."""

    matrix: Any
    clusters: pd.Index | None

    def covariance(self, earlier: "Deviations") -> np.ndarray:
        if self.clusters is None or earlier.clusters is None:
            return self.matrix.T @ earlier.matrix
        places = self.clusters.get_indexer(earlier.clusters)
        shared = np.flatnonzero(places >= 0)
        return (self.matrix[places[shared]].T @ earlier.matrix[shared]).toarray()


def estimate_cells(wave: Wave, measure: Measure, *, deviations: bool) -> tuple[Cells, Deviations | None]:
    """The cells, and their `deviations` if those are asked for or are needed for the variances.

    Without them, only the panels get a variance, and for totals the regions.
    """
    design, data = wave.design, wave.design.data
    top, base = measure.values(data)
    region = data["region"].array
    panel = data["panel"].to_numpy(dtype=np.int64) - 1 if "panel" in data else np.zeros(len(data), int)
    width = int(panel.max()) + 2
    count, start = len(region.categories) * width + 1, region.codes.astype(np.int64) * width
    # Each record is in three cells: its panel, its region and the whole.
    members = (start + panel)[None]
    if deviations or measure.total or design.calibrations or design.replicates is not None:
        members = np.stack([members[0], start + (width - 1), np.full(len(data), count - 1)])

    def summed(values: np.ndarray) -> np.ndarray:
        sums = np.bincount(members[0], values, count - 1).reshape(-1, width)
        sums[:, -1] = sums.sum(axis=1)
        return np.append(sums, sums[:, -1].sum())

    counted = (base != 0) & (design.weights != 0)
    tops, bases = design.weights * top, design.weights * base
    size, total = summed(bases), summed(tops)
    divisor = np.where(size > 0, 1.0 if measure.total else size, np.nan)
    estimate = total / divisor
    # Linearised, a record adds (top - ratio * base) * scale to each of its cells.
    ratio, scale = np.zeros(count), np.ones(count)
    if not measure.total:
        ratio, scale = np.nan_to_num(estimate), np.nan_to_num(1 / divisor)
    spread = None
    if design.replicates is not None:
        sizes = None if measure.total else _by_cell(members, base, count)
        spread = Deviations(_replicated(design, estimate, _by_cell(members, top, count), sizes).T, None)
    elif deviations or design.calibrations:
        scores = _by_cell(members, (top - ratio[members] * base) * scale[members], count)
        spread = Deviations(_linearised(design, scores), pd.Index(wave.cluster_keys))
    if spread is None:
        variance = _variance(design, members[: 1 + measure.total], tops, bases, ratio) * scale**2
    else:
        variance = np.asarray((spread.matrix**2).sum(axis=0))
    magnitude = (total if tops.min() >= 0 else summed(np.abs(tops))) * scale
    variance[np.sqrt(variance) <= ROUNDING * magnitude] = 0.0
    lone = np.zeros(count, bool)
    if deviations and not measure.total and not variance[width - 1 :: width].all():
        sampled = summed(counted * design.unsampled[design.cluster]) > 0
        clusters = sum(clusters_in(cells, design.cluster, counted, count) for cells in members[1:])
        lone = sampled & (clusters == 1)
    regions, n = np.array(region.categories, dtype=object), summed(counted)
    return Cells(wave.period, regions, width, "panel" in data, estimate, variance, size, n, lone), spread


def _by_cell(members: np.ndarray, values: np.ndarray, count: int) -> Any:
    """A sparse matrix, [cell, record]."""
    entries = np.broadcast_to(values, members.shape).T.ravel()
    starts = np.arange(0, members.size + 1, len(members))
    return sparse.csr_array(sparse.csc_array((entries, members.T.ravel(), starts), (count, members.shape[1])))


def _replicated(design: Design, estimate: np.ndarray, tops: Any, bases: Any) -> np.ndarray:
    assert design.replicates is not None
    replicated = tops @ design.replicates.weights
    if bases is None:
        return np.nan_to_num(design.replicates.deviations(estimate, replicated))
    sizes = bases @ design.replicates.weights
    lost = sizes <= 0
    # A replicate that leaves a small cell empty says nothing about it; the others stand in.
    replicated = np.where(lost, estimate[:, None], replicated / np.where(lost, 1.0, sizes))
    deviations = np.nan_to_num(design.replicates.deviations(estimate, replicated))
    return deviations / np.sqrt(np.maximum(1 - lost.mean(axis=1), 1e-9))[:, None]


def _linearised(design: Design, scores: Any) -> Any:
    if not design.calibrations:
        totals = indicator(design.cluster, design.weights) @ scores.T
        return sparse.csr_array(centred_totals(totals, design.stratum, design.unsampled))
    parts = []
    for first in range(0, scores.shape[0], 32):
        part = design.deviations(scores[first : first + 32].toarray().T)
        part[np.abs(part) < ROUNDING * np.abs(part).max(axis=1, keepdims=True)] = 0
        parts.append(sparse.csr_array(part))
    return sparse.csr_array(sparse.vstack(parts).T)


def _variance(
    design: Design, members: np.ndarray, tops: np.ndarray, bases: np.ndarray, ratio: np.ndarray
) -> np.ndarray:
    """The variance of each cell's sum of tops - ratio * bases, without forming D.

    A stratum of n clusters with totals t adds n / (n - 1) * sum (t - mean t)^2. Clusters that have no record
    in the cell have t = 0, so they enter only through their number.
    """
    count, clusters = len(ratio), np.bincount(design.stratum)
    factor = clusters / np.maximum(clusters - 1, 1) * design.unsampled[records.first_rows(design.stratum)]
    variance = np.zeros(count)
    # A unit is a cluster's part of a cell. Each step adds up the units of the last, within wider cells.
    cluster = design.cluster
    rows: Any = slice(None)
    for cells in members:
        unit, first = _pairs(cluster, cells[rows], count)
        rows = first if isinstance(rows, slice) else rows[first]
        cluster, tops, bases = cluster[first], np.bincount(unit, tops), np.bincount(unit, bases)
        cell, stratum = cells[rows], design.stratum[cluster]
        totals = tops - ratio[cell] * bases
        group, pairs = pd.factorize(stratum * count + cell)
        size = clusters[pairs // count]
        mean = np.where(size > 1, np.bincount(group, totals) / size, 0.0)
        squares = np.bincount(group, (totals - mean[group]) ** 2) + (size - np.bincount(group)) * mean**2
        variance += np.bincount(pairs % count, factor[pairs // count] * squares, count)
    return variance


def _pairs(cluster: np.ndarray, cell: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """A number for each pair of a cluster and a cell, and where each first occurs."""
    first = records.first_rows(cluster)
    if (cell[first][cluster] == cell).all():
        return cluster, first
    unit = pd.factorize(cluster * count + cell)[0]
    return unit, records.first_rows(unit)
