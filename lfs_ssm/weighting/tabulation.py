"""Person records to panel estimates, with their design covariances between panels and over time."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from lfs_ssm.messages import InputError, notify
from lfs_ssm.survey.periods import frequency_of
from lfs_ssm.survey.problems import listing
from lfs_ssm.survey.validation import AGGREGATE
from lfs_ssm.weighting.calibration import calibrate
from lfs_ssm.weighting.cells import Cells, Deviations, estimate_cells
from lfs_ssm.weighting.waves import (
    Measure,
    PanelDesign,
    Part,
    Remarks,
    Wave,
    by_period,
    summarise_by_period,
    waves,
)

YEARS_OF_LAGS = 2
OnWeights = Callable[[Wave, np.ndarray], None]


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
        return f"Tabulation\n{self.table}"


def tabulate(
    persons: pd.DataFrame, measure: Measure | str, *, design: PanelDesign | None = None
) -> Tabulation:
    """Estimate a total, mean or ratio for every period, region and panel of some records.

    Parameters
    ----------
    persons : DataFrame
        One row an interview, with `period`, and `region` and `panel` if there is more than one.
    measure : Measure or str
        A column's name stands for its mean.
    design : PanelDesign, optional
        By default, independent records with the column `weight`.

    Returns
    -------
    Tabulation
        `table` has period, region, panel, estimate, se, labour_force and n.

    Raises
    ------
    InputError
        With the row of the first bad record.
    ConvergenceError
        If a period cannot be calibrated.
    """
    measure = Measure(measure) if isinstance(measure, str) else measure
    weights = np.empty(len(persons))

    def keep(wave: Wave, final: np.ndarray) -> None:
        weights[wave.rows] = final

    result = tabulate_parts([(persons, design or PanelDesign())], measure, on_weights=keep)
    return replace(result, weights=pd.Series(weights, index=persons.index, name="weight"))


def panel_estimates(parts: Iterable[Part], measure: Measure, *, regions: Iterable[str] = ()) -> pd.DataFrame:
    """A tabulation's `table` alone, which is much quicker than the covariances."""
    cells = [cells for _, cells, _ in _each_period(parts, measure, regions, deviations=False)]
    return _table(_Grid.of(cells), measure)


def tabulate_parts(
    parts: Iterable[Part], measure: Measure, *, on_weights: OnWeights | None = None
) -> Tabulation:
    """`tabulate`, with one part in memory at a time. Each period's weights go to `on_weights` and are not kept."""
    cells, pairs, recent = [], [], deque[tuple[Cells, Deviations]]()
    for wave, now, deviations in _each_period(parts, measure, (), deviations=True):
        assert deviations is not None
        if on_weights:
            on_weights(wave, wave.design.weights)
        linked = bool(wave.plan.linking) or not isinstance(wave.plan.replicates, int | None)
        longest = YEARS_OF_LAGS * frequency_of(now.period) if linked else 0
        cells.append(now)
        recent.append((now, deviations))
        while now.period.ordinal - recent[0][0].period.ordinal > longest:
            recent.popleft()
        pairs += [_Pair.of(now, earlier, deviations.covariance(before)) for earlier, before in recent]
    grid = _Grid.of(cells)
    if not linked and len(grid.periods) > 1:
        notify(
            "No cluster, household or person is named: records count as independent, and changes get no se."
        )
    blocks, whole = _on_grid(pairs, grid, min(longest, len(grid.periods) - 1))
    table, direct = _table(grid, measure), _direct(grid, blocks, whole)
    covariance, correlation, autocorrelation = _over_time(grid.periods, grid.regions, blocks, grid.sd)
    if not grid.has_panels:
        covariance, correlation = (
            frame.drop(columns=["panel", "earlier_panel"]) for frame in (covariance, correlation)
        )
    unkept = pd.Series([], dtype=float, name="weight")
    return Tabulation(table, direct, covariance, correlation, autocorrelation, unkept, measure.kind)


def _each_period(
    parts: Iterable[Part], measure: Measure, regions: Iterable[str], *, deviations: bool
) -> Iterator[tuple[Wave, Cells, Deviations | None]]:
    remarks: Remarks = {}
    for wave in waves(parts, regions=regions):
        with by_period(wave.period, remarks):
            wave = _calibrated(wave)
        yield wave, *estimate_cells(wave, measure, deviations=deviations)
    summarise_by_period(remarks)


def _calibrated(wave: Wave) -> Wave:
    plan = wave.plan
    if plan.totals is None:
        if plan.method != "linear" or plan.bounds:
            raise InputError("A calibration method or bounds need totals to calibrate to. Give them too.")
        return wave
    totals = plan.totals_in(wave.period)
    result = calibrate(wave.design, totals, method=plan.method, bounds=plan.bounds, household=plan.household)
    return replace(wave, design=result.design)


@dataclass(frozen=True, eq=False)
class _Grid:
    """Every period's cells, among those of all regions and panels: `values` are [period, cell]."""

    periods: pd.PeriodIndex
    regions: np.ndarray
    width: int
    has_panels: bool
    values: dict[str, np.ndarray]

    @classmethod
    def of(cls, cells: list[Cells]) -> "_Grid":
        periods = pd.period_range(cells[0].period, cells[-1].period)
        regions = np.array(sorted({name for own in cells for name in own.regions}), dtype=object)
        width = max(own.width for own in cells)
        shape = len(periods), len(regions) * width + 1
        values = {name: np.full(shape, np.nan) for name in ("estimate", "variance", "base", "n", "lone")}
        for own in cells:
            start = np.searchsorted(regions, own.regions)[:, None] * width
            places = np.append(start + _columns(own.width, width), -1)
            for name, array in values.items():
                array[own.period.ordinal - periods[0].ordinal, places] = getattr(own, name)
        return cls(periods, regions, width, cells[0].has_panels, values)

    @property
    def sd(self) -> np.ndarray:
        """[period, region, panel and then the region]"""
        variance = np.where(np.isnan(self.values["estimate"]), np.nan, self.values["variance"])
        return np.sqrt(variance)[:, :-1].reshape(len(self.periods), -1, self.width)

    def frame(self, **measures: np.ndarray) -> pd.DataFrame:
        """The cells that have an estimate. A region and the whole are in panel 0."""
        estimate, width, count = self.values["estimate"], self.width, len(self.periods)
        frame = pd.DataFrame(
            {
                "period": self.periods.repeat(estimate.shape[1]),
                "region": np.tile([*np.repeat(self.regions, width), AGGREGATE], count),
                "panel": np.tile([*np.tile([*range(1, width), 0], len(self.regions)), 0], count),
                "estimate": estimate.ravel(),
                **{name: array.ravel() for name, array in measures.items()},
                "labour_force": self.values["base"].ravel(),
                "n": np.nan_to_num(self.values["n"]).ravel().astype(int),
            }
        )
        frame = frame[frame["estimate"].notna()]
        if frame.empty:
            raise InputError("No record has both a weight and a denominator above zero. Check those columns.")
        return frame


def _columns(own_width: int, width: int) -> np.ndarray:
    """Where a period's panels, and then the region, stand among those of all periods."""
    return np.append(np.arange(own_width - 1), width - 1)


@dataclass(frozen=True, eq=False)
class _Pair:
    """The covariances of two periods: a block for each region that both have, and the aggregate's."""

    period: pd.Period
    lag: int
    regions: np.ndarray
    blocks: np.ndarray
    whole: float

    @classmethod
    def of(cls, now: Cells, earlier: Cells, covariance: np.ndarray) -> "_Pair":
        regions, here, there = np.intersect1d(now.regions, earlier.regions, return_indices=True)
        cube = covariance[:-1, :-1].reshape(len(now.regions), now.width, len(earlier.regions), earlier.width)
        lag = now.period.ordinal - earlier.period.ordinal
        return cls(now.period, lag, regions, cube[here, :, there], covariance[-1, -1])


def _on_grid(pairs: list[_Pair], grid: _Grid, lags: int) -> tuple[np.ndarray, np.ndarray]:
    """The blocks, [period, lag, region, panel, earlier panel], and the aggregate's, [period, lag]."""
    blocks = np.full((len(grid.periods), lags + 1, len(grid.regions), grid.width, grid.width), np.nan)
    whole = np.full(blocks.shape[:2], np.nan)
    for pair in pairs:
        at = pair.period.ordinal - grid.periods[0].ordinal, pair.lag
        panels = (_columns(width, grid.width) for width in pair.blocks.shape[1:])
        blocks[at][np.ix_(np.searchsorted(grid.regions, pair.regions), *panels)] = pair.blocks
        whole[at] = pair.whole
    return blocks, whole


def _table(grid: _Grid, measure: Measure) -> pd.DataFrame:
    frame = grid.frame(se=np.sqrt(grid.values["variance"]))
    table = frame[frame["panel"] > 0].reset_index(drop=True)
    observed = int((~np.isnan(grid.values["base"][:, -1])).sum())
    if absent := observed * len(grid.regions) * (grid.width - 1) - len(table):
        notify(f"Cells of period, region and panel with nobody to estimate from, left out: {absent:,}.")
    if len(flat := table[table["se"] == 0]):
        notify(
            f"Panel estimates with no variation between clusters, and so an se of 0: {len(flat):,}, the first "
            f"for {_places(flat)[0]}."
        )
    if measure.total:
        _warn_of_competing_panels(grid.sd)
    return table if grid.has_panels else table.drop(columns="panel")


def _places(rows: pd.DataFrame) -> list[str]:
    return [f"{region} in {period}" for region, period in zip(rows["region"], rows["period"], strict=True)]


def _direct(grid: _Grid, blocks: np.ndarray, whole: np.ndarray) -> pd.DataFrame:
    estimate, variance = (
        grid.values["estimate"],
        np.where(grid.values["lone"], np.nan, grid.values["variance"]),
    )
    lagged = np.full(variance.shape, np.nan)
    if whole.shape[1] > 1:
        lagged = np.c_[np.einsum("trjj->trj", blocks[:, 1]).reshape(len(variance), -1), whole[:, 1]]
    before = np.vstack([np.full_like(variance[:1], np.nan), variance[:-1]])
    change = np.diff(estimate, axis=0, prepend=np.nan)
    # The aggregate has no change where it covers other regions than in the period before.
    covered = ~np.isnan(estimate[:, grid.width - 1 : -1 : grid.width])
    change[1:, -1][(covered[1:] != covered[:-1]).any(axis=1)] = np.nan
    change_se = np.where(np.isnan(change), np.nan, np.sqrt(np.maximum(variance + before - 2 * lagged, 0)))
    frame = grid.frame(se=np.sqrt(variance), change=change, change_se=change_se)
    direct = frame[(frame["panel"] == 0) & ((frame["region"] != AGGREGATE) | (len(grid.regions) > 1))]
    if len(lone := direct[direct["se"].isna()]):
        notify(f"One cluster gives no standard error, so it is left blank for {listing(_places(lone))}.")
    return direct.drop(columns="panel").reset_index(drop=True)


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
