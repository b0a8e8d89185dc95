"""The release report: the latest figures, what needs attention, then each region."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lfs_ssm.analysis import diagnose, misfits
from lfs_ssm.analysis.cycles import dated_turns, default_spans, rising_probability
from lfs_ssm.analysis.diagnostics import ATTENTION, SKIPPED, Diagnostics
from lfs_ssm.analysis.results import TOTAL, choose_regions, period_name
from lfs_ssm.messages import InputError
from lfs_ssm.report.chart import Chart
from lfs_ssm.report.figures import (
    has_sampling_errors,
    interval,
    moves,
    period_words,
    rounded_decimals,
    unit_of,
    useful_decimals,
)
from lfs_ssm.report.page import write_page
from lfs_ssm.survey.problems import listing

if TYPE_CHECKING:
    from lfs_ssm.structural import Fit

_VALUES = ("direct", "estimate", "trend", "adjusted", "change")
_SES = ("direct_se", "se", "trend_se", "adjusted_se", "change_se")
_FORECAST = ("period", "region", "estimate", "se", "trend", "lower", "upper")
_REVISIONS = ("period", "region", "table", "column", "previous", "current", "revision")
# Turning points take a covariance matrix a region; beyond this only aggregates get them.
MOST_REGIONS_DATED = 60
_DRAWS = 400
_LIKELY = 0.5
_RECENT_PERIODS = 5
_MOST_REVISIONS, _MOST_EVENTS, _MOST_TURNS = 12, 40, 4


def write_report(
    fit: "Fit",
    path: str | os.PathLike[str],
    *,
    title: str | None = None,
    published: pd.DataFrame | None = None,
    forecast: pd.DataFrame | None = None,
    revisions: pd.DataFrame | None = None,
    flags: Iterable[str] = (),
    vintage: object = None,
    simulated: bool = False,
) -> Path:
    """Write one self-contained HTML page about a fit, replacing the file whole or not at all.

    `published` is a rounded or frozen version of `fit.smoothed` for the tables to show. `forecast` comes
    from `fit.forecast`. `revisions` has `period, region, table, column, previous, current, revision`.
    `flags` are sentences for the list of what needs attention.
    """
    _require("published", published, ("period", "region", "estimate"))
    _require("forecast", forecast, _FORECAST)
    _require("revisions", revisions, _REVISIONS)
    survey, last = fit.survey, fit.survey.periods[-1]
    names = sorted(choose_regions(fit, None), key=lambda name: (name != TOTAL, name in survey.regions))
    # Loading STL would take longer than all the rest of the page.
    checks = diagnose(fit, holdout=0, adjustment=None)
    dated = [
        name for name in names if len(survey.regions) <= MOST_REGIONS_DATED or name not in survey.regions
    ]
    free, (min_phase, window) = fit.without_benchmark(), default_spans(fit)
    turns = dated_turns(free, dated, min_phase, window, _DRAWS, seed=0)[0]
    shown = _shown(fit, published, rising_probability(free.smoothed))
    future = _forecast(fit, forecast)
    parts = {
        "recent": _by_region(shown[shown["period"] > last - _RECENT_PERIODS]),
        "yearly": _by_region(_yearly(fit)),
        "forecast": _by_region(future),
        "turns": _by_region(turns[turns["probability"] >= _LIKELY]),
        "biases": _by_region(checks.biases),
        "checks": _by_region(checks.table),
        "prediction": _by_region(checks.prediction),
    }
    series = dict(list(fit.smoothed.groupby("region", sort=False)))
    regions = [
        _region(fit, at, name, series[name], {key: rows.get(name, []) for key, rows in parts.items()})
        for at, name in enumerate(names)
    ]
    faults = misfits(fit).messages
    decimals, summary = useful_decimals(fit.smoothed), fit.summary()
    return write_page(
        "release.html",
        path,
        title=title or "Survey estimates",
        simulated=simulated,
        vintage=vintage,
        survey=survey,
        period=period_words(last),
        step=period_name(fit),
        annual=survey.periods_per_year == 1,
        unit=unit_of(fit),
        decimals=decimals,
        digits=_digits(published, decimals),
        is_altered=not shown[list(_VALUES)].equals(fit.smoothed[list(_VALUES)]),
        has_errors=has_sampling_errors(fit.smoothed),
        regions=regions,
        moves={span: _regions_by_move(regions, span) for span in ("latest", "yearly")},
        faults=faults,
        basis=_basis(fit),
        attention=[
            item
            for item in _attention(fit, [flags] if isinstance(flags, str) else list(flags), regions)
            if item not in faults
        ],
        doubts=_doubts(checks),
        contributions=_in_order(fit.contributions(), names),
        revisions=_revisions(revisions),
        checks=checks.summary.to_dict("records"),
        min_phase=min_phase,
        window=window,
        all_dated=len(dated) == len(names),
        has_yearly=len(parts["yearly"]) == len(names),
        benchmarked=summary["benchmarked"],
        events=fit.events.sort_values("period", ascending=False, kind="stable").to_dict("records"),
        most_events=_MOST_EVENTS,
        coefficients=fit.coefficients.to_dict("records"),
        parameters=fit.parameters.to_dict("records"),
        notices=list(dict.fromkeys((*survey.notices, *fit.notices))),
        loglik=fit.loglik,
        estimated_to=pd.Period(summary["estimated_to"]),
        converged=fit.converged,
        words=period_words,
    )


def _require(name: str, table: pd.DataFrame | None, columns: Iterable[str]) -> None:
    if table is None:
        return
    if not isinstance(table, pd.DataFrame):
        raise InputError(f"{name} is a {type(table).__name__}. Give a DataFrame or None.")
    if absent := [column for column in columns if column not in table]:
        raise InputError(f"{name} has no column {listing(absent)}. Add it, or leave {name} out.")


def _with_periods(fit: "Fit", name: str, table: pd.DataFrame) -> pd.DataFrame:
    """Periods may have come back from a file as text."""
    try:
        return table.astype({"period": fit.survey.periods.dtype})
    except (ValueError, TypeError):
        raise InputError(
            f"{name} has a period that is not like {fit.survey.periods[-1]}. Correct it."
        ) from None


def _yearly(fit: "Fit") -> pd.DataFrame:
    """The latest change on the year, if the series is long enough."""
    periods, year = fit.survey.periods, fit.survey.periods_per_year
    if year == 1 or len(periods) <= year:
        return pd.DataFrame()
    table = fit.latest_change(year)
    return table.assign(move=moves(table["change"], table["change_se"], fit.smoothed))


def _shown(fit: "Fit", published: pd.DataFrame | None, rising: np.ndarray) -> pd.DataFrame:
    """The figures for the tables. Significance is judged before rounding."""
    exact = fit.smoothed
    table = exact[["period", "region", *_VALUES, *_SES]]
    table = table.assign(move=moves(exact["change"], exact["change_se"], exact), rising=rising)
    if published is None:
        return table
    given = [column for column in (*_VALUES, *_SES) if column in published]
    published = _with_periods(fit, "published", published[["period", "region", *given]])
    latest = published["region"][published["period"] == fit.survey.periods[-1]]
    if sorted(latest) != sorted(exact["region"].unique()):
        raise InputError(
            f"published does not have one row for each region in {fit.survey.periods[-1]}. "
            "Give the table that was published from this fit."
        )
    return table.drop(columns=given).merge(published, on=["period", "region"])


def _digits(published: pd.DataFrame | None, decimals: int) -> dict[str, int]:
    """Decimals by column. A rounded table is shown as it is, with neither more digits nor fewer."""
    digits: dict[str, int] = {}
    for group in (_VALUES, _SES):
        found = None if published is None else rounded_decimals(published.filter(items=group))
        digits |= dict.fromkeys(group, decimals if found is None else found)
    return digits


def _forecast(fit: "Fit", forecast: pd.DataFrame | None) -> pd.DataFrame:
    if forecast is None:
        return pd.DataFrame(columns=list(_FORECAST))
    table = _with_periods(fit, "forecast", forecast).sort_values("period", kind="stable")
    due = fit.survey.periods[-1] + 1
    steps = table.groupby("region").cumcount().to_numpy()
    if (table["period"].array.asi8 != due.ordinal + steps).any():
        raise InputError(f"forecast does not run on from {due}. Give the result of this fit's forecast().")
    return table


def _by_region(table: pd.DataFrame) -> dict[str, list[dict[str, Any]]]:
    rows: dict[str, list[dict[str, Any]]] = {}
    for row in table.to_dict("records"):
        rows.setdefault(row["region"], []).append(row)
    return rows


def _in_order(table: pd.DataFrame, names: list[str]) -> list[dict[str, Any]]:
    rows = _by_region(table)
    return [row for name in names for row in rows.get(name, [])]


def _region(fit: "Fit", at: int, name: str, table: pd.DataFrame, parts: dict[str, list]) -> dict[str, Any]:
    periods, future = fit.survey.periods, parts["forecast"]
    values = {column: table[column].to_numpy(float) for column in (*_VALUES, *_SES)}
    estimate, trend = values["estimate"], values["trend"]
    low, high = interval(fit, estimate, values["se"])
    level = Chart(pd.period_range(periods[0], periods=len(periods) + len(future)))
    level.band("model", low, high)
    level.dots("direct", values["direct"])
    level.line("model", estimate)
    if future:
        lead = np.full(len(periods) - 1, np.nan)
        ahead = {
            column: np.r_[lead, past[-1], [row[column] for row in future]]
            for column, past in (("estimate", estimate), ("lower", low), ("upper", high))
        }
        level.band("forecast", ahead["lower"], ahead["upper"])
        level.line("forecast", ahead["estimate"])
    cycle = Chart(periods)
    cycle.band("trend", *interval(fit, trend, values["trend_se"]))
    cycle.line("adjusted", values["adjusted"])
    cycle.line("trend", trend)
    for turn in parts["turns"]:
        when = periods.get_loc(turn["period"])
        turn["trend"] = trend[when]  # The page shows one trend throughout: the published one.
        cycle.mark(turn["kind"], when, trend[when])
    recent = slice(-max(5 * fit.survey.periods_per_year, 10), None)
    spark = Chart(periods[recent])
    spark.line("trend", trend[recent])
    year = fit.survey.periods_per_year
    return {
        **parts,
        "name": name,
        "anchor": f"region-{at}",
        "aggregate": name not in fit.survey.regions,
        "latest": parts["recent"][-1],
        "yearly": parts["yearly"][0] if parts["yearly"] else None,
        "forecast": [row for step, row in enumerate(future, 1) if step in (1, 2, 3, year, len(future))],
        "turns": parts["turns"][-_MOST_TURNS:],
        "level": level.drawn(),
        "cycle": cycle.drawn(),
        "spark": spark.drawn(axes=False),
    }


def _regions_by_move(regions: list[dict[str, Any]], span: str) -> dict[str, list[str]]:
    found = [region for region in regions if region[span] and not region["aggregate"]]
    return {
        move: [region["name"] for region in found if region[span]["move"] == move]
        for move in ("up", "down", "none")
    }


def _attention(fit: "Fit", flags: list[str], regions: list[dict[str, Any]]) -> list[str]:
    """What concerns this release, the gravest first."""
    last, items = fit.survey.periods[-1], []
    if not fit.converged:
        items.append(
            "The estimation did not converge, so every figure here is in doubt. Do not publish before "
            "checking the data and trying a simpler model."
        )
    items += flags
    latest = [region["latest"] for region in regions if not region["aggregate"]]
    if blank := [row["region"] for row in latest if pd.isna(row["estimate"]) or pd.isna(row["adjusted"])]:
        items.append(f"The data do not yet identify every figure for {listing(blank)}; those are left blank.")
    if unseen := [row["region"] for row in latest if pd.isna(row["direct"]) and row["region"] not in blank]:
        partial = " An aggregate's direct estimate covers only the other regions."
        items.append(
            f"There is no survey estimate in {last} for {listing(unseen)}: the figure is the model's."
            + partial * (fit.survey.kind != "total" and len(unseen) + len(blank) < len(latest))
        )
    events = fit.events["description"][fit.events["period"] == last]
    items += [text for text in events if not any(text in flag for flag in flags)]
    return list(dict.fromkeys(items))


def _basis(fit: "Fit") -> list[str]:
    """What a reader must know of the data to read the headline rightly."""
    survey, step, items = fit.survey, period_name(fit), []
    if survey.window > 1:
        items.append(
            f"Each direct estimate averages {survey.window} {step}s, and is dated by the last of them."
        )
    if survey.aggregate is not None:
        items.append(f"{TOTAL} is the data’s own {survey.aggregate.name}.")
        if survey.recovered_weights:
            items.append("The regions’ weights were worked out from it.")
    elif survey.kind == "rate" and survey.regions[1:] and "labour_force" not in survey.columns:
        items.append(f"{TOTAL} is the unweighted mean of the regions, since the data give no weights.")
    for period in sorted({period for _, period in survey.breaks}):
        regions = [region for region, when in survey.breaks if when == period]
        where = f" for {listing(regions)}" if survey.regions[1:] else ""
        items.append(f"The source flags a break in {period_words(period)}{where}.")
    return items


def _doubts(checks: Diagnostics) -> list[str]:
    """One sentence for each check of the whole history that failed somewhere."""
    items = []
    for check, rows in checks.table[checks.table["status"] == ATTENTION].groupby("check", sort=False):
        first, *others = rows["region"]
        also = f" Also in {listing(others)}." if others else ""
        items.append(f"{check[0].upper()}{check[1:]}, {first}: {rows['verdict'].iloc[0]}{also}")
    untested = checks.table[(checks.table["status"] == SKIPPED) & (checks.table["check"] == "spread")]
    if len(untested):
        items.append(f"There are too few estimates to check the model in {listing(untested['region'])}.")
    return items


def _revisions(revisions: pd.DataFrame | None) -> dict[str, Any] | None:
    """A summary by table and column, and the largest revisions to the headline columns."""
    if revisions is None:
        return None
    changed = revisions["revision"].ne(0) & (revisions["previous"].notna() | revisions["current"].notna())
    rows = revisions[changed].assign(size=revisions["revision"][changed].astype(float).abs())
    summary = rows.groupby(["table", "column"], sort=False, as_index=False).agg(
        count=("size", "size"), first=("period", "min"), mean=("size", "mean"), largest=("size", "max")
    )
    for column, wanted in (("table", ["published"]), ("column", ["estimate", "adjusted"])):
        if rows[column].isin(wanted).any():
            rows = rows[rows[column].isin(wanted)]
    return {
        "summary": summary.to_dict("records"),
        "largest": rows.nlargest(_MOST_REVISIONS, "size").to_dict("records"),
    }
