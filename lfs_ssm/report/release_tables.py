"""The tables that a release hands to its report: checked against the fit, and put in the form that is shown."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lfs_ssm.analysis.cycles import revision_se, rising_probability
from lfs_ssm.messages import InputError
from lfs_ssm.report.figures import moves, rounded_decimals
from lfs_ssm.survey.problems import listing
from lfs_ssm.survey.variance_functions import Z95

if TYPE_CHECKING:
    from lfs_ssm.structural import Fit

VALUES = ("direct", "estimate", "trend_cycle", "adjusted", "change")
_SES = ("direct_se", "se", "trend_cycle_se", "adjusted_se", "change_se")
_NEEDED = {
    "published": ("period", "region", "estimate"),
    "forecast": ("period", "region", "estimate", "se", "lower", "upper"),
    "revisions": ("period", "region", "table", "column", "previous", "current", "revision"),
    "composite": ("period", "region", "direct", "direct_se", "estimate", "se"),
}
_MOST_REVISIONS = 12


def check_columns(**given: pd.DataFrame | None) -> None:
    for name, table in given.items():
        if table is None:
            continue
        if not isinstance(table, pd.DataFrame):
            raise InputError(f"{name} is a {type(table).__name__}. Give a DataFrame or None.")
        if absent := [column for column in _NEEDED[name] if column not in table]:
            raise InputError(f"{name} has no column {listing(absent)}. Add it, or leave {name} out.")


def _with_periods(fit: "Fit", name: str, table: pd.DataFrame) -> pd.DataFrame:
    """Periods may have come back from a file as text."""
    try:
        return table.astype({"period": fit.survey.periods.dtype})
    except (ValueError, TypeError):
        raise InputError(
            f"{name} has a period that is not like {fit.survey.periods[-1]}. Correct it."
        ) from None


def shown_figures(fit: "Fit", published: pd.DataFrame | None) -> pd.DataFrame:
    """The figures for the tables. Significance is judged before rounding."""
    exact = fit.smoothed
    table = exact[["period", "region", *VALUES, *_SES]]
    table = table.assign(
        move=moves(exact["change"], exact["change_se"], exact),
        rising=rising_probability(exact),
        revisable=Z95 * revision_se(exact, fit.survey.periods_per_year),
    )
    if published is None:
        return table
    given = [column for column in (*VALUES, *_SES) if column in published]
    published = _with_periods(fit, "published", published[["period", "region", *given]])
    latest = published["region"][published["period"] == fit.survey.periods[-1]]
    if sorted(latest) != sorted(exact["region"].unique()):
        raise InputError(
            f"published does not have one row for each region in {fit.survey.periods[-1]}. "
            "Give the table that was published from this fit."
        )
    return table.drop(columns=given).merge(published, on=["period", "region"])


def digits_by_column(published: pd.DataFrame | None, decimals: int) -> dict[str, int]:
    """Decimals by column. A rounded table is shown as it is, with neither more digits nor fewer."""
    digits: dict[str, int] = {}
    for group in (VALUES, _SES):
        found = None if published is None else rounded_decimals(published.filter(items=group))
        digits |= dict.fromkeys(group, decimals if found is None else found)
    return digits


def checked_forecast(fit: "Fit", forecast: pd.DataFrame | None) -> pd.DataFrame:
    if forecast is None:
        return pd.DataFrame(columns=list(_NEEDED["forecast"]))
    table = _with_periods(fit, "forecast", forecast).sort_values("period", kind="stable")
    due = fit.survey.periods[-1] + 1
    steps = table.groupby("region").cumcount().to_numpy()
    if (table["period"].array.asi8 != due.ordinal + steps).any():
        raise InputError(f"forecast does not run on from {due}. Give the result of this fit's forecast().")
    return table


def beside_composite(fit: "Fit", composite: pd.DataFrame | None) -> pd.DataFrame:
    """The last three years of the composite's table, with the model's real-time estimates."""
    if composite is None:
        return pd.DataFrame()
    keys, last = ["period", "region"], fit.survey.periods[-1]
    table = _with_periods(fit, "composite", composite[list(_NEEDED["composite"])])
    if table["period"].max() != last or table.duplicated(keys).any():
        raise InputError(
            f"composite needs one row for each period and region up to {last}. Give this release's."
        )
    model = fit.filtered[[*keys, "estimate", "se"]].rename(columns={"estimate": "model", "se": "model_se"})
    recent = model["period"] > last - max(3 * fit.survey.periods_per_year, 10)
    return model[recent & model["region"].isin(table["region"])].merge(table, how="left", on=keys)


def is_fitted_to(fit: "Fit", composite: pd.DataFrame | None) -> bool:
    if composite is None:
        return False
    both = _with_periods(fit, "composite", composite[["period", "region", "estimate"]]).merge(
        fit.smoothed.loc[
            lambda table: table["region"].isin(fit.survey.regions), ["period", "region", "direct"]
        ]
    )
    return bool(np.allclose(both["estimate"], both["direct"], equal_nan=True))


def summed_revisions(revisions: pd.DataFrame | None) -> dict[str, Any] | None:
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
