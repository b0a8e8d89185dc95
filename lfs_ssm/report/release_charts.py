"""The release report's charts. Each takes the rows of one region."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lfs_ssm.analysis.cycles import provisional_periods, revision_se
from lfs_ssm.report.chart import Chart
from lfs_ssm.report.figures import interval

if TYPE_CHECKING:
    from lfs_ssm.structural import Fit

Rows = list[dict[str, Any]]


def level_chart(fit: "Fit", rows: pd.DataFrame, future: Rows) -> dict | None:
    """Direct and model estimates, running on into the forecast."""
    estimate = rows["estimate"].to_numpy(float)
    low, high = interval(fit, estimate, rows["se"].to_numpy(float))
    chart = Chart(pd.period_range(fit.survey.periods[0], periods=len(rows) + len(future)))
    chart.band("model", low, high)
    chart.dots("direct", rows["direct"].to_numpy(float))
    chart.line("model", estimate)
    if future:
        lead = np.full(len(rows) - 1, np.nan)
        ahead = {
            column: np.r_[lead, past[-1], [row[column] for row in future]]
            for column, past in (("estimate", estimate), ("lower", low), ("upper", high))
        }
        chart.band("forecast", ahead["lower"], ahead["upper"])
        chart.line("forecast", ahead["estimate"])
    return chart.drawn()


def cycle_chart(fit: "Fit", rows: pd.DataFrame, turns: Rows) -> dict | None:
    """The whole trend-cycle with its interval and its likely turns."""
    chart, cycle = Chart(fit.survey.periods), rows["trend_cycle"].to_numpy(float)
    chart.band("trend", *interval(fit, cycle, rows["trend_cycle_se"].to_numpy(float)))
    chart.line("adjusted", rows["adjusted"].to_numpy(float))
    _add_cycle(chart, fit, cycle)
    for turn in turns:
        chart.mark(turn["kind"], chart.periods.get_loc(turn["period"]), turn["trend_cycle"])
    return chart.drawn()


def latest_chart(fit: "Fit", rows: pd.DataFrame) -> dict | None:
    """The last three years, with the range within which the last year should settle."""
    year = fit.survey.periods_per_year
    rows = rows.assign(revision_se=revision_se(rows, year)).tail(max(3 * year, 10))
    chart, cycle = Chart(pd.PeriodIndex(rows["period"])), rows["trend_cycle"].to_numpy(float)
    chart.band("provisional", *interval(fit, cycle, rows["revision_se"].to_numpy()))
    chart.line("adjusted", rows["adjusted"].to_numpy(float))
    _add_cycle(chart, fit, cycle)
    return chart.drawn()


def composite_chart(rows: Rows) -> dict | None:
    if not rows:
        return None
    table = pd.DataFrame(rows)
    chart = Chart(pd.PeriodIndex(table["period"]))
    chart.dots("direct", table["direct"].to_numpy(float))
    chart.line("composite", table["estimate"].to_numpy(float))
    chart.line("model", table["model"].to_numpy(float))
    return chart.drawn()


def spark_chart(fit: "Fit", rows: pd.DataFrame) -> dict | None:
    rows = rows.tail(max(5 * fit.survey.periods_per_year, 10))
    chart = Chart(pd.PeriodIndex(rows["period"]))
    _add_cycle(chart, fit, rows["trend_cycle"].to_numpy(float))
    return chart.drawn(axes=False)


def _add_cycle(chart: Chart, fit: "Fit", cycle: np.ndarray) -> None:
    chart.line("trend", cycle[: -provisional_periods(fit)])
    chart.line("provisional", _provisional(fit, cycle))


def _provisional(fit: "Fit", cycle: np.ndarray) -> np.ndarray:
    """Blank before the last settled point, from which the provisional line starts."""
    return np.where(np.arange(len(cycle)) >= len(cycle) - 1 - provisional_periods(fit), cycle, np.nan)
