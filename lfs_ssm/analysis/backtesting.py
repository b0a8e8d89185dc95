"""Forecasts from past origins, beside those of two standard methods."""

import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lfs_ssm.analysis.results import Printable, Regions, choose_regions, counted, whole_number, wide
from lfs_ssm.io import read_table
from lfs_ssm.messages import ConvergenceError, InputError, notify
from lfs_ssm.parallel import run_tasks
from lfs_ssm.survey import Survey
from lfs_ssm.survey.problems import listing
from lfs_ssm.survey.variance_functions import Z95

if TYPE_CHECKING:
    from lfs_ssm.structural import Fit, Model

MODEL, NAIVE, UNOBSERVED = METHODS = ("model", "seasonal naive", "UnobservedComponents")
_KEYS = ["origin", "period", "region"]


@dataclass(frozen=True, repr=False, eq=False)
class Backtest(Printable):
    """`table`: horizon, method, forecasts, rmse, mae, bias, ratio (of the RMSE to seasonal naive's) and
    coverage of the 95% intervals, over the forecasts that every method made.

    `forecasts`: method, origin, horizon, period, region, estimate, se, actual, actual_se.
    `problems`: the fits that failed or did not converge, in words.
    """

    table: pd.DataFrame
    forecasts: pd.DataFrame
    problems: tuple[str, ...]
    target: str

    def _heading(self) -> str:
        origins = self.forecasts["origin"]
        trouble = f" See .problems for {counted(len(self.problems), 'problem')}." if self.problems else ""
        return f"Forecasts from {origins.min()} to {origins.max()}, scored against {self.target}.{trouble}"

    def _shown(self) -> pd.DataFrame:
        horizons = self.table["horizon"]
        return self.table[horizons.isin([1, 2, 3, 4, 6, 12, horizons.max()])]


@dataclass(frozen=True)
class _Block:
    """Origins that share one estimation, made at the first of them. No data come after the last."""

    method: str
    origins: pd.PeriodIndex
    steps: int
    model: "Model"
    survey: Survey
    direct: pd.DataFrame


def backtest(
    fit: "Fit",
    *,
    steps: int | None = None,
    origins: int | None = None,
    refit_every: int | None = None,
    regions: Regions = None,
    truth: Any = None,
    workers: int | None = 1,
    scheduler: str | None = None,
) -> Backtest:
    """Forecast `steps` periods from each of the `origins` periods before the last, with the data of the time.

    The defaults are a year ahead, three years of origins (fewer if the series is short) and new parameters
    every year. The fit's own parameters, which have seen the future, are not used. Forecasts are scored
    against the direct estimates, or against `truth`, a table of `period, region, estimate`.
    """
    survey, year = fit.survey, fit.survey.periods_per_year
    steps = year if steps is None else whole_number("steps", steps)
    refit_every = year if refit_every is None else whole_number("refit_every", refit_every)
    first_fit = max(3 * year, 8)
    room = len(survey.periods) - first_fit
    if room < 1:
        raise InputError(
            f"A back-test needs over {first_fit} periods, and the fit has {len(survey.periods)}."
        )
    origins = min(max(3 * year, steps), room) if origins is None else whole_number("origins", origins)
    if origins > room:
        raise InputError(
            f"origins is {origins}, but the first fit needs {first_fit} periods. Give at most {room}."
        )
    if steps > origins:
        raise InputError(f"steps is {steps}, but only {origins} periods follow the first origin. Give fewer.")
    direct = wide(fit.filtered, "direct")[choose_regions(fit, regions)]
    actual = _actual(fit, truth, list(direct.columns))
    starts = survey.periods[-origins - 1 : -1]
    blocks = [
        _Block(method, group, steps, fit.model, survey.until(group[-1]), direct.loc[: group[-1]])
        for method in METHODS
        for group in (starts[at : at + refit_every] for at in range(0, origins, refit_every))
    ]
    workers = None if scheduler is not None and workers == 1 else workers
    parts, problems = [], []
    for outcome in run_tasks(_forecast, blocks, workers=workers, scheduler=scheduler):
        block = blocks[outcome.index]
        found = [str(outcome.error)]
        if outcome.ok:
            table, found = outcome.result()
            parts.append(table.assign(method=block.method))
        problems += [f"{block.method}, fitted to {block.origins[0]}: {text}" for text in found]
    forecasts = pd.concat(parts, ignore_index=True).merge(actual, on=["period", "region"])
    forecasts["horizon"] = forecasts["period"].array.asi8 - forecasts["origin"].array.asi8
    forecasts = forecasts[
        ["method", "origin", "horizon", "period", "region", "estimate", "se", "actual", "actual_se"]
    ]
    table = _score(forecasts)
    if table.empty:
        reason = problems[0] if problems else "the periods forecast have nothing to score against."
        raise ConvergenceError(f"No forecast was made by all three methods: {reason}")
    if problems:
        notify(f"The back-test had {counted(len(problems), 'problem')}. The first: {problems[0]}")
    return Backtest(
        table, forecasts, tuple(problems), "the direct estimates" if truth is None else "the truth"
    )


def known_at(model: "Model", period: pd.Period) -> "Model":
    """The model without events declared for after `period`, and with its companion series cut there."""
    from lfs_ssm.structural import Companion, Discontinuity, LevelShift, Outlier

    parts = []
    for part in model.components:
        if isinstance(part, LevelShift | Outlier | Discontinuity) and pd.Period(part.period) > period:
            continue
        if isinstance(part, Companion):
            data = part.data
            table = pd.DataFrame({name: np.array(cells, dtype=float) for name, cells in data.columns.items()})
            table = table.assign(period=data.period, **({"region": data.region} if data.region else {}))
            part = Companion(data=table[pd.PeriodIndex(data.period, freq=period.freq) <= period])
        parts.append(part)
    return model.replace(components=tuple(parts))


def _actual(fit: "Fit", truth: Any, regions: list[str]) -> pd.DataFrame:
    if truth is None:
        table = fit.filtered[["period", "region", "direct", "direct_se"]]
        table = table.rename(columns={"direct": "actual", "direct_se": "actual_se"}).fillna(
            {"actual_se": 0.0}
        )
        return table[table["region"].isin(regions)]
    table = read_table(truth, text=["region"], numbers=["estimate"], periods=["period"])
    if absent := [name for name in ("period", "region", "estimate") if name not in table]:
        raise InputError(f"truth has no column {listing(absent)}. It needs period, region and estimate.")
    if table["period"].dtype != fit.survey.periods.dtype:
        raise InputError(
            f"truth has periods like {table['period'].iloc[0]}. Give it at the survey's frequency."
        )
    if absent := [name for name in regions if name not in set(table["region"])]:
        raise InputError(f"truth has no rows for {listing(absent)}. Add them, or choose regions=[...].")
    if len(twice := table[table.duplicated(["period", "region"])]):
        raise InputError(
            f"truth has {twice['region'].iloc[0]} twice in {twice['period'].iloc[0]}. Remove one."
        )
    table = table[["period", "region"]].assign(actual=table["estimate"], actual_se=0.0)
    return table[table["region"].isin(regions)]


def _score(forecasts: pd.DataFrame) -> pd.DataFrame:
    rows = forecasts.dropna(subset=["estimate", "se", "actual"])
    rows = rows[rows.groupby(_KEYS)["method"].transform("size") == len(METHODS)]
    error = rows["estimate"] - rows["actual"]
    # The model forecasts the population value, so the target's own sampling error widens its interval.
    se = np.hypot(rows["se"], rows["actual_se"].where(rows["method"] == MODEL, 0))
    rows = rows.assign(error=error, square=error**2, size=error.abs(), covered=error.abs() <= Z95 * se)
    table = rows.groupby(["horizon", "method"], sort=False, as_index=False).agg(
        forecasts=("error", "size"),
        rmse=("square", "mean"),
        mae=("size", "mean"),
        bias=("error", "mean"),
        coverage=("covered", "mean"),
    )
    table["rmse"] **= 0.5
    naive = table[table["method"] == NAIVE].set_index("horizon")["rmse"]
    table.insert(6, "ratio", table["rmse"] / table["horizon"].map(naive))
    return table.sort_values("horizon", kind="stable", ignore_index=True)


def _forecast(block: _Block) -> tuple[pd.DataFrame, list[str]]:
    """One method's forecasts from a block's origins, and what went wrong on the way."""
    if block.method == MODEL:
        first = known_at(block.model, block.origins[0]).fit(block.survey.until(block.origins[0]))
        fits = [first] + [
            first.apply(block.survey.until(origin), model=known_at(block.model, origin))
            for origin in block.origins[1:]
        ]
        parts = [fit.forecast(block.steps).assign(origin=fit.survey.periods[-1]) for fit in fits]
        return pd.concat(parts)[[*_KEYS, "estimate", "se"]], [] if first.converged else ["no convergence."]
    year = block.survey.periods_per_year
    lengths = block.direct.index.get_indexer(block.origins) + 1
    origin = block.origins.repeat(block.steps)
    period = origin + np.tile(np.arange(1, block.steps + 1), len(block.origins))
    parts, short, unsettled = [], [], []
    for region, series in block.direct.items():
        values = series.to_numpy()
        if np.isfinite(values[: lengths[0]]).sum() < 2 * year + 2:
            short.append(region)
            paths = np.full((len(lengths), 2, block.steps), np.nan)
        elif block.method == NAIVE:
            paths = np.array([seasonal_naive(values[:length], year, block.steps) for length in lengths])
        else:
            paths, converged = unobserved_components(values, lengths, year, block.steps)
            unsettled += [] if converged else [region]
        columns = {"estimate": paths[:, 0].ravel(), "se": paths[:, 1].ravel()}
        parts.append(pd.DataFrame({"origin": origin, "period": period, "region": region, **columns}))
    faults = {"too few estimates": short, "no convergence": unsettled}
    return pd.concat(parts), [f"{fault} in {listing(names)}." for fault, names in faults.items() if names]


def seasonal_naive(values: np.ndarray, year: int, steps: int) -> tuple[np.ndarray, np.ndarray]:
    """The last value seen in the same season, and its standard error as a seasonal random walk."""
    seen = np.flatnonzero(np.isfinite(values))
    latest = np.full(year, -1)
    np.maximum.at(latest, seen % year, seen)
    targets = len(values) + np.arange(steps)
    sources = latest[targets % year]
    variance = pd.Series((values[year:] - values[:-year]) ** 2).mean()
    return np.where(sources < 0, np.nan, values[sources]), np.sqrt(variance * ((targets - sources) // year))


def unobserved_components(
    values: np.ndarray, lengths: np.ndarray, year: int, steps: int
) -> tuple[np.ndarray, bool]:
    """statsmodels' local linear trend with a seasonal: [origin, estimate or se, step], and convergence."""
    from statsmodels.tools.sm_exceptions import ConvergenceWarning
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    # Its optimiser and its approximate diffuse start both depend on the unit, so it gets a standard one.
    centre, scale = np.nanmean(values[: lengths[0]]), np.nanstd(values[: lengths[0]]) or 1.0

    def build(length: int) -> Any:
        series = (values[:length] - centre) / scale
        return UnobservedComponents(series, level="local linear trend", seasonal=year if year > 1 else None)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        fitted = build(lengths[0]).fit(disp=False, maxiter=200, cov_type="none")
    paths = [build(length).filter(fitted.params, cov_type="none").get_forecast(steps) for length in lengths]
    found = np.array([(centre + scale * path.predicted_mean, scale * path.se_mean) for path in paths])
    return found, bool(fitted.mle_retvals["converged"])
