"""The release report: the latest figures, what needs attention, then each region."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from lfs_ssm.analysis import diagnose, misfits
from lfs_ssm.analysis.cycles import (
    dated_turns,
    default_spans,
    provisional_periods,
)
from lfs_ssm.analysis.diagnostics import ATTENTION, SKIPPED, Diagnostics
from lfs_ssm.analysis.results import TOTAL, choose_regions, period_name
from lfs_ssm.report import release_tables as tables
from lfs_ssm.report.figures import (
    has_sampling_errors,
    moves,
    period_words,
    unit_of,
    useful_decimals,
)
from lfs_ssm.report.page import write_page
from lfs_ssm.report.release_charts import composite_chart, cycle_chart, latest_chart, level_chart, spark_chart
from lfs_ssm.survey.problems import listing

if TYPE_CHECKING:
    from lfs_ssm.structural import Fit

# Turning points take a covariance matrix a region; beyond this only aggregates get them.
MOST_REGIONS_DATED = 60
_DRAWS, _YEARS_DATED, _FEWEST_DATED = 400, 10, 80
_LIKELY = 0.5
_RECENT_PERIODS = 5
_MOST_EVENTS, _MOST_TURNS = 40, 4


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
    composite: pd.DataFrame | None = None,
    composite_name: str = "Composite",
) -> Path:
    """Write one self-contained HTML page about a fit, replacing the file whole or not at all.

    Parameters
    ----------
    fit : Fit
    path : str or path
    title : str, optional
        By default "Survey estimates".
    published : pandas.DataFrame, optional
        A rounded or frozen version of `fit.smoothed` for the tables to show. It needs `period`, `region` and
        `estimate`; any other column that it lacks comes from the fit.
    forecast : pandas.DataFrame, optional
        The result of `fit.forecast`. Without it the page has no forecasts.
    revisions : pandas.DataFrame, optional
        With the columns `period, region, table, column, previous, current, revision`.
    flags : iterable of str, default ()
        Sentences for the list of what needs attention.
    vintage : optional
        Shown under the title.
    simulated : bool, default False
        Adds a banner that says so.
    composite : pandas.DataFrame, optional
        A composite estimator's series, to show beside the direct and the model's real-time estimates:
        `period, region, direct, direct_se, estimate, se`.
    composite_name : str, default "Composite"
        That estimator's name on the page.

    Returns
    -------
    pathlib.Path
        The file written.

    Raises
    ------
    InputError
        If a table lacks a column or belongs to another release.
    """
    tables.check_columns(published=published, forecast=forecast, revisions=revisions, composite=composite)
    survey, last = fit.survey, fit.survey.periods[-1]
    names = sorted(choose_regions(fit, None), key=lambda name: (name != TOTAL, name in survey.regions))
    # Loading STL would take longer than all the rest of the page.
    checks = diagnose(fit, holdout=0, adjustment=None)
    dated = [
        name for name in names if len(survey.regions) <= MOST_REGIONS_DATED or name not in survey.regions
    ]
    min_phase, window = default_spans(fit)
    latest = max(_YEARS_DATED * survey.periods_per_year, _FEWEST_DATED)
    turns = dated_turns(fit, dated, min_phase, window, _DRAWS, seed=0, latest=latest)[0]
    shown = tables.shown_figures(fit, published)
    future = tables.checked_forecast(fit, forecast)
    parts = {
        "recent": _by_region(shown[shown["period"] > last - _RECENT_PERIODS]),
        "yearly": _by_region(_yearly(fit)),
        "forecast": _by_region(future),
        "turns": _by_region(turns[turns["probability"] >= _LIKELY]),
        "three": _by_region(tables.beside_composite(fit, composite)),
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
        digits=tables.digits_by_column(published, decimals),
        is_altered=not shown[list(tables.VALUES)].equals(fit.smoothed[list(tables.VALUES)]),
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
        revisions=tables.summed_revisions(revisions),
        checks=checks.summary.to_dict("records"),
        latest_chart=latest_chart(fit, series[names[0]]),
        composite_name=None if composite is None else composite_name,
        is_on_composite=tables.is_fitted_to(fit, composite),
        provisional=provisional_periods(fit),
        min_phase=min_phase,
        window=window,
        dated_from=survey.periods[-latest:][0],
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


def _yearly(fit: "Fit") -> pd.DataFrame:
    """The latest change on the year, if the series is long enough."""
    periods, year = fit.survey.periods, fit.survey.periods_per_year
    if year == 1 or len(periods) <= year:
        return pd.DataFrame()
    table = fit.latest_change(year)
    return table.assign(move=moves(table["change"], table["change_se"], fit.smoothed))


def _by_region(table: pd.DataFrame) -> dict[str, list[dict[str, Any]]]:
    rows: dict[str, list[dict[str, Any]]] = {}
    for row in table.to_dict("records"):
        rows.setdefault(row["region"], []).append(row)
    return rows


def _in_order(table: pd.DataFrame, names: list[str]) -> list[dict[str, Any]]:
    rows = _by_region(table)
    return [row for name in names for row in rows.get(name, [])]


def _region(fit: "Fit", at: int, name: str, table: pd.DataFrame, parts: dict[str, list]) -> dict[str, Any]:
    future, year = parts["forecast"], fit.survey.periods_per_year
    cycle = table.set_index("period")["trend_cycle"]
    turns = [turn | {"trend_cycle": cycle[turn["period"]]} for turn in parts["turns"]]
    return {
        **parts,
        "name": name,
        "anchor": f"region-{at}",
        "aggregate": name not in fit.survey.regions,
        "latest": parts["recent"][-1],
        "yearly": parts["yearly"][0] if parts["yearly"] else None,
        "forecast": [row for step, row in enumerate(future, 1) if step in (1, 2, 3, year, len(future))],
        "turns": turns[-_MOST_TURNS:],
        "level": level_chart(fit, table, future),
        "cycle": cycle_chart(fit, table, turns),
        "three": parts["three"][-1] if parts["three"] else None,
        "three_chart": composite_chart(parts["three"]),
        "spark": spark_chart(fit, table),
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
