"""Person records to panel estimates, with their design covariances between panels and over time."""

from collections import deque
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from lfs_ssm.messages import InputError, collect_notices, notify
from lfs_ssm.survey.periods import frequency_of
from lfs_ssm.survey.validation import AGGREGATE
from lfs_ssm.weighting.calibration import calibrate
from lfs_ssm.weighting.design import Design, centred_totals, indicator
from lfs_ssm.weighting.waves import Measure, PanelDesign, Wave, standardise, waves, within_period

YEARS_OF_LAGS = 2


@dataclass(frozen=True, eq=False, repr=False)
class Tabulation:
    """`table` has the panel estimates, in the input format of `fit`, whose `kind` is rate or total.

    `direct` has each region's and the aggregate's estimate and change from all panels. `covariance` has every
    pair of a region's panel estimates, up to two years apart, whose covariance is not zero. `correlation`
    averages those pairs over regions and periods, and `autocorrelation[k - 1]` the direct estimates at lag k.
    """

    table: pd.DataFrame
    direct: pd.DataFrame
    covariance: pd.DataFrame
    correlation: pd.DataFrame
    autocorrelation: tuple[float, ...]
    weights: pd.Series
    kind: str

    def __repr__(self) -> str:
        return f"Tabulation of {len(self.weights):,} records\n{self.table}"


@dataclass(frozen=True, eq=False)
class _PeriodCells:
    """One period. Cells run over each region's panels and then the region itself; the last is the whole."""

    period: pd.Period
    estimate: np.ndarray
    base: np.ndarray
    n: np.ndarray
    deviations: Any
    sources: np.ndarray | None


def tabulate(
    persons: pd.DataFrame, measure: Measure | str, *, design: PanelDesign | None = None
) -> Tabulation:
    """Estimate a total, mean or ratio for every period, region and panel of some records.

    A column's name as `measure` stands for its mean. Without a column `panel`, there is one estimate a
    period.
    """
    measure = Measure(measure) if isinstance(measure, str) else measure
    design = design or PanelDesign()
    if design.totals is None and (design.method != "linear" or design.bounds):
        raise InputError("A calibration method or bounds need totals to calibrate to. Give them too.")
    data = standardise(persons, design)
    region, regions = pd.factorize(np.asarray(data["region"], dtype=object), sort=True)
    panel = data["panel"].to_numpy() - 1 if "panel" in data else np.zeros(len(data), dtype=int)
    width = int(panel.max()) + 2
    top, base = measure.values(data)
    linked = bool(design.linking) or not isinstance(design.replicates, int | None)
    periods = pd.period_range(data["period"].min(), data["period"].max())
    lags = min(YEARS_OF_LAGS * frequency_of(periods), len(periods) - 1) if linked else 0
    if not linked and len(periods) > 1:
        notify(
            "No cluster, household or person is named: records count as independent, and changes get no se."
        )

    cells = len(regions) * width + 1
    estimate, bases, counts = np.full((3, len(periods), cells), np.nan)
    blocks = np.full((len(periods), lags + 1, len(regions), width, width), np.nan)
    whole = np.full((len(periods), lags + 1), np.nan)
    weights, recent = np.empty(len(data)), deque[_PeriodCells](maxlen=lags + 1)
    remarks: dict[str, list[pd.Period]] = {}
    for wave in waves(data, design):
        with within_period(wave.period), collect_notices(quiet=True) as notices:
            weighted = _calibrated(wave, design)
        for notice in notices:
            remarks.setdefault(notice, []).append(wave.period)
        weights[wave.rows] = weighted.weights
        start = region[wave.rows] * width
        members = np.stack([start + panel[wave.rows], start + width - 1, np.full(len(start), cells - 1)])
        now = _estimate(wave, weighted, members, cells, top[wave.rows], base[wave.rows], measure.total)
        at = wave.period.ordinal - periods[0].ordinal
        estimate[at], bases[at], counts[at] = now.estimate, now.base, now.n
        recent.append(now)
        for earlier in recent:
            if (lag := now.period.ordinal - earlier.period.ordinal) <= lags:
                blocks[at, lag], whole[at, lag] = _covariances(now, earlier, width)
    summarise_by_period(remarks)

    variance = np.c_[np.einsum("trjj->trj", blocks[:, 0]).reshape(len(periods), -1), whole[:, 0]]
    lagged = np.full(variance.shape, np.nan)
    if lags:
        lagged = np.c_[np.einsum("trjj->trj", blocks[:, 1]).reshape(len(periods), -1), whole[:, 1]]
    table, direct = _tables(periods, list(regions), estimate, variance, lagged, bases, counts)
    sd = np.sqrt(np.where(np.isnan(estimate), np.nan, variance))[:, :-1].reshape(len(periods), -1, width)
    covariance, correlation, autocorrelation = _over_time(periods, regions, blocks, sd)
    if measure.total:
        _warn_of_competing_panels(sd)
    if "panel" not in data:
        table, covariance, correlation = (
            frame.drop(columns=["panel", "earlier_panel"], errors="ignore")
            for frame in (table, covariance, correlation)
        )
    final = pd.Series(weights, index=persons.index, name="weight")
    return Tabulation(table, direct, covariance, correlation, autocorrelation, final, measure.kind)


def summarise_by_period(remarks: dict[str, list[pd.Period]], shown: int = 4) -> None:
    """Give each distinct notice of a loop over periods once."""
    for notice, periods in list(remarks.items())[:shown]:
        others = f" and {len(periods) - 1} more periods" if len(periods) > 1 else ""
        notify(f"{periods[0]}{others}: {notice}")
    if rest := list(remarks.items())[shown:]:
        kinds = dict.fromkeys(notice.split(":")[0] for notice, _ in rest)
        notify(f"{len(rest)} more notices of these kinds, from {rest[0][1][0]} on: {'; '.join(kinds)}.")


def _calibrated(wave: Wave, design: PanelDesign) -> Design:
    if design.totals is None:
        return wave.design
    totals = design.totals_in(wave.period)
    return calibrate(
        wave.design, totals, method=design.method, bounds=design.bounds, household=design.household
    ).design


def _estimate(
    wave: Wave,
    design: Design,
    members: np.ndarray,
    cells: int,
    top: np.ndarray,
    base: np.ndarray,
    total: bool,
) -> _PeriodCells:
    def summing(values: np.ndarray) -> Any:
        columns = np.tile(np.arange(members.shape[1]), len(members))
        entries = np.broadcast_to(values, members.shape).ravel()
        return sparse.csr_array((entries, (members.ravel(), columns)), shape=(cells, members.shape[1]))

    tops, bases = summing(top), summing(base)
    size, n = bases @ design.weights, bases.astype(bool) @ (design.weights != 0).astype(float)
    divisor = np.where(size > 0, 1.0 if total else size, np.nan)
    estimate = tops @ design.weights / divisor
    if design.replicates is None:
        scores = summing(top if total else np.nan_to_num((top - estimate[members] * base) / divisor[members]))
        deviations, sources = _linearised_deviations(design, scores), wave.cluster_keys
    else:
        replicated = tops @ design.replicates.weights
        if not total:
            sizes = bases @ design.replicates.weights
            lost = sizes <= 0
            # A replicate that leaves a small cell empty says nothing about it; the others stand in.
            replicated = np.where(lost, estimate[:, None], replicated / np.where(lost, 1.0, sizes))
        deviations = np.nan_to_num(design.replicates.deviations(estimate, replicated))
        if not total:
            deviations /= np.sqrt(np.maximum(1 - lost.mean(axis=1), 1e-9))[:, None]
        sources = None
    return _PeriodCells(wave.period, estimate, size, n, deviations, sources)


def _linearised_deviations(design: Design, scores: Any) -> Any:
    if not design.calibrations:
        totals = indicator(design.cluster, design.weights) @ scores.T
        return sparse.csr_array(centred_totals(totals, design.stratum, design.unsampled).T)
    parts = []
    for first in range(0, scores.shape[0], 32):
        part = design.deviations(scores[first : first + 32].toarray().T)
        part[np.abs(part) < 1e-12 * np.abs(part).max(axis=1, keepdims=True)] = 0
        parts.append(sparse.csr_array(part))
    return sparse.csr_array(sparse.vstack(parts))


def _covariances(now: _PeriodCells, earlier: _PeriodCells, width: int) -> tuple[np.ndarray, float]:
    """Each region's block of covariances, and the aggregate's."""
    if now.sources is None or earlier.sources is None:
        product = now.deviations @ earlier.deviations.T
    else:
        _, here, there = np.intersect1d(now.sources, earlier.sources, assume_unique=True, return_indices=True)
        product = (now.deviations[:, here] @ earlier.deviations[:, there].T).toarray()
    regions = len(product) // width
    return np.einsum("rjrk->rjk", product[:-1, :-1].reshape(regions, width, regions, width)), product[-1, -1]


def _tables(
    periods: pd.PeriodIndex,
    regions: list[str],
    estimate: np.ndarray,
    variance: np.ndarray,
    lagged: np.ndarray,
    bases: np.ndarray,
    counts: np.ndarray,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    cells = estimate.shape[1]
    width = (cells - 1) // len(regions)
    before = np.vstack([np.full((1, cells), np.nan), variance[:-1]])
    change = np.diff(estimate, axis=0, prepend=np.nan)
    # The aggregate has no change where it covers other regions than in the period before.
    covered = ~np.isnan(estimate[:, width - 1 : -1 : width])
    change[1:, -1][(covered[1:] != covered[:-1]).any(axis=1)] = np.nan
    frame = pd.DataFrame(
        {
            "period": periods.repeat(cells),
            "region": np.tile([*np.repeat(regions, width), AGGREGATE], len(periods)),
            "panel": np.tile([*np.tile([*range(1, width), 0], len(regions)), 0], len(periods)),
            "estimate": estimate.ravel(),
            "se": np.sqrt(variance).ravel(),
            "change": change.ravel(),
            "change_se": np.sqrt(np.maximum(variance + before - 2 * lagged, 0) + 0 * change).ravel(),
            "labour_force": bases.ravel(),
            "n": np.nan_to_num(counts).ravel().astype(int),
        }
    )
    frame = frame[frame["estimate"].notna()]
    if frame.empty:
        raise InputError("No record has both a weight and a denominator above zero. Check those columns.")
    table = frame[frame["panel"] > 0].drop(columns=["change", "change_se"]).reset_index(drop=True)
    if absent := int((~np.isnan(bases[:, -1])).sum()) * len(regions) * (width - 1) - len(table):
        notify(f"Cells of period, region and panel with nobody to estimate from, left out: {absent:,}.")
    flat = table["se"] <= 1e-12 * table["estimate"].abs()
    if flat.any():
        table.loc[flat, "se"] = 0.0
        notify(f"Panel estimates with no variation between clusters, and so an se of 0: {flat.sum():,}.")
    direct = frame[(frame["panel"] == 0) & ((frame["region"] != AGGREGATE) | (len(regions) > 1))]
    return table, direct.drop(columns="panel").reset_index(drop=True)


def _over_time(
    periods: pd.PeriodIndex, regions: np.ndarray, blocks: np.ndarray, sd: np.ndarray
) -> tuple[pd.DataFrame, pd.DataFrame, tuple[float, ...]]:
    scales = np.full(blocks.shape, np.nan)
    for back in range(blocks.shape[1]):
        scales[back:, back] = sd[back:, :, :, None] * sd[: len(sd) - back, :, None, :]
    scales[~(scales > 0)] = np.nan
    ratios = blocks / scales
    known = ~np.isnan(ratios)
    pairs = known.sum(axis=(0, 2))
    average = np.nansum(ratios, axis=(0, 2)) / np.where(pairs > 0, pairs, np.nan)
    t, lag, r, j, k = np.nonzero((known & (blocks != 0))[..., :-1, :-1])
    covariance = pd.DataFrame(
        {
            "period": periods[t],
            "region": regions[r],
            "panel": j + 1,
            "earlier_period": periods[t - lag],
            "earlier_panel": k + 1,
            "covariance": blocks[t, lag, r, j, k],
        }
    )
    lag, j, k = np.nonzero(pairs[:, :-1, :-1])
    correlation = pd.DataFrame(
        {"lag": lag, "panel": j + 1, "earlier_panel": k + 1, "correlation": average[lag, j, k]}
    )
    return covariance, correlation, stationary(average[1:, -1, -1])


def stationary(autocorrelation: np.ndarray) -> tuple[float, ...]:
    """The leading lags of an estimated autocorrelation that some stationary process can have."""
    from scipy.linalg import toeplitz

    kept = np.trim_zeros(np.where(np.cumsum(np.isnan(autocorrelation)) > 0, 0.0, autocorrelation), "b")
    while len(kept) and np.linalg.eigvalsh(toeplitz(np.r_[1.0, kept]))[0] < 1e-6:
        kept = kept[:-1]
    return tuple(map(float, kept))


def _warn_of_competing_panels(sd: np.ndarray) -> None:
    apart, together = np.nansum(sd[..., :-1] ** 2), np.nansum(sd[..., -1] ** 2)
    if together > 0 and apart > 1.2 * together:
        notify(
            f"The panels' totals share one sample, so adding their variances overstates a region's se "
            f"{np.sqrt(apart / together):.2f} times. Quote the direct table, or calibrate each panel to its "
            "share of the population before modelling."
        )
