"""Changes over any span and averages over quarters or years, from the errors' covariance over time."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from lfs_ssm.analysis.results import (
    Printable,
    Regions,
    choose_regions,
    counted,
    one_of,
    period_name,
    whole_number,
    wide,
)
from lfs_ssm.messages import InputError, notify
from lfs_ssm.survey import parse_period
from lfs_ssm.survey.problems import listing
from lfs_ssm.survey.variance_functions import Z95

if TYPE_CHECKING:
    from lfs_ssm.structural import Fit

COMPONENTS = ("estimate", "adjusted", "trend", "trend_cycle", "seasonal")


@dataclass(frozen=True, repr=False, eq=False)
class Spans(Printable):
    table: pd.DataFrame
    description: str

    def _heading(self) -> str:
        return self.description


def changes(
    fit: "Fit",
    *,
    span: int | None = None,
    since: str | pd.Period | None = None,
    component: str = "adjusted",
    regions: Regions = None,
) -> Spans:
    """The smoothed change over a span of periods, or since a fixed period.

    Parameters
    ----------
    fit : Fit
    span : int, optional
        In periods. By default a year, unless `since` is given.
    since : str or Period, optional
    component : {"adjusted", "estimate", "trend_cycle", "trend", "seasonal"}, default "adjusted"
    regions : str or iterable of str, optional
        By default every region and the aggregate.

    Returns
    -------
    Spans
        Its `table` has `period, region, since, change, se, significant`; significant is at the 5% level.

    Raises
    ------
    InputError
        If both `span` and `since` are given, either is outside the series, or a name is unknown.
    """
    one_of("component", component, COMPONENTS)
    periods = fit.survey.periods
    if since is not None and span is not None:
        raise InputError("Give either span or since, not both.")
    if since is None:
        span = fit.survey.periods_per_year if span is None else whole_number("span", span)
        if span >= len(periods):
            raise InputError(f"span is {span}, but the fit has {len(periods)} periods. Give a shorter span.")
        ends = np.arange(span, len(periods))
        starts, words = ends - span, f"over {counted(span, period_name(fit))}"
    else:
        base = parse_period(since, periods_per_year=fit.survey.periods_per_year)
        if not periods[0] <= base < periods[-1]:
            raise InputError(f"since is {base}. Give a period from {periods[0]} to {periods[-1] - 1}.")
        ends = np.arange(periods.get_loc(base) + 1, len(periods))
        starts, words = np.full_like(ends, ends[0] - 1), f"since {base}"
    if component == "adjusted" and span is not None:
        table = _adjusted_changes(fit, span, regions)
    else:
        identity = np.eye(len(periods))
        table = _combine(fit, component, regions, identity[ends] - identity[starts])
    table = pd.DataFrame(
        {
            "period": periods[ends[table["row"]]],
            "region": table["region"],
            "since": periods[starts[table["row"]]],
            "change": table["value"],
            "se": table["se"],
            "significant": significant(table["value"], table["se"]),
        }
    )
    return Spans(table, f"Change in the {_WORDS[component]} {words}.")


def averages(
    fit: "Fit", *, over: str = "year", component: str = "estimate", regions: Regions = None
) -> Spans:
    """Smoothed means over each complete calendar "quarter" or "year", and their change on the one before.

    The table has `period, region, estimate, se, change, change_se`. Every period has the same weight.
    """
    one_of("over", over, ("quarter", "year"))
    one_of("component", component, COMPONENTS)
    length = fit.survey.periods_per_year // (4 if over == "quarter" else 1)
    if length < 2:
        raise InputError(f"The data have one value a {period_name(fit)}, so a {over} has nothing to average.")
    codes, labels = pd.factorize(fit.survey.periods.asfreq("Q" if over == "quarter" else "Y"))
    members = codes == np.arange(len(labels))[:, None]
    complete = members.sum(axis=1) == length
    if not complete.any():
        raise InputError(f"The data cover no complete calendar {over}. Add periods, or use changes().")
    if not complete.all():
        notify(f"The averages leave out {listing(labels[~complete])}, which the data cover only in part.")
    means = members[complete] / length
    table = _combine(fit, component, regions, np.vstack([means, means - np.roll(means, 1, axis=0)]))
    level = table[table["row"] < len(means)].reset_index(drop=True)
    change = table[table["row"] >= len(means)].reset_index(drop=True)
    table = pd.DataFrame(
        {
            "period": labels[complete][level["row"]],
            "region": level["region"],
            "estimate": level["value"],
            "se": level["se"],
            "change": change["value"].where(level["row"] > 0),
            "change_se": change["se"].where(level["row"] > 0),
        }
    )
    return Spans(table, f"Mean of the {_WORDS[component]} over each {over}.")


def significant(change: pd.Series, se: pd.Series) -> pd.Series:
    """Whether each change differs from zero at the 5% level; missing where it is not identified."""
    return (change.abs() > Z95 * se).astype("boolean").mask(change.isna() | se.isna())


_WORDS = {
    "estimate": "population value",
    "adjusted": "seasonally adjusted value",
    "trend": "trend",
    "trend_cycle": "trend-cycle",
    "seasonal": "seasonal effect",
}


def _adjusted_changes(fit: "Fit", span: int, regions: Regions) -> pd.DataFrame:
    """What `_combine` would give, from one pass of the model in place of a covariance matrix a region."""
    table, names = fit.changes(span), choose_regions(fit, regions)
    value, se = (wide(table, column)[names].to_numpy() for column in ("change", "change_se"))
    rows = np.arange(len(value)).repeat(len(names))
    return pd.DataFrame({"row": rows, "region": names * len(value), "value": value.ravel(), "se": se.ravel()})


def _combine(fit: "Fit", component: str, regions: Regions, weights: np.ndarray) -> pd.DataFrame:
    """Each row of `weights` applied to each region's series; blank if it uses a blank period."""
    series = wide(fit.smoothed, component)
    parts = []
    for region in choose_regions(fit, regions):
        values = series[region].to_numpy()
        covariance = fit.covariance(component, region).to_numpy()
        known = np.isfinite(values) & np.isfinite(np.diag(covariance))
        usable = np.where((weights[:, ~known] != 0).any(axis=1), np.nan, 1.0)
        used = weights[:, known]
        variance = ((used @ covariance[np.ix_(known, known)]) * used).sum(axis=1)
        columns = {"value": usable * (used @ values[known]), "se": usable * np.sqrt(variance.clip(min=0))}
        parts.append(pd.DataFrame({"row": np.arange(len(weights)), "region": region, **columns}))
    return pd.concat(parts).sort_values("row", kind="stable", ignore_index=True)
