"""What a follow-up of nonrespondents bought (after the case study of Vicente, Reis and Rosa)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtr

from lfs_ssm.checks import holds_numbers
from lfs_ssm.messages import InputError, notify
from lfs_ssm.survey.problems import listing
from lfs_ssm.survey.validation import AGGREGATE
from lfs_ssm.weighting import records
from lfs_ssm.weighting.adjustments.adjusted import respondents
from lfs_ssm.weighting.design import ROUNDING, Design
from lfs_ssm.weighting.records import Columns

Classifier = Sequence[float] | Callable[[pd.DataFrame], pd.Series]


@dataclass(frozen=True, eq=False, repr=False)
class FollowUp:
    """`table` has response rates in percent, `tests` sets early against late respondents, and `estimates`
    has means before and after. `classes` and its cross-table `moves` are there if areas were classified.
    """

    table: pd.DataFrame
    tests: pd.DataFrame
    estimates: pd.DataFrame
    classes: pd.DataFrame | None
    moves: pd.DataFrame | None

    def __repr__(self) -> str:
        parts = {"Response": self.table, "Early against late": self.tests, "Areas by class": self.moves}
        shown = {title: part for title, part in parts.items() if part is not None and len(part)}
        return "\n\n".join(
            f"{title}\n{part.round(3).to_string(max_rows=40)}" for title, part in shown.items()
        )


def assess_follow_up(
    design: Design,
    variables: Columns = None,
    *,
    responded: str = "responded",
    late: str = "late",
    by: str | None = None,
    classify: Classifier | None = None,
) -> FollowUp:
    """Compare the survey as it stood before a follow-up with the final one.

    Parameters
    ----------
    design : Design
        The whole sample, nonrespondents included, with its design weights.
    variables : str or list of str, optional
        Numeric columns give means, and others the share of each category. Blanks are left out.
    responded : str, default "responded"
        The column that holds 1 for a respondent and 0 for a nonrespondent.
    late : str, default "late"
        The column that holds 1 for respondents won by the follow-up and 0 for the others.
    by : str, optional
        The column of domains or areas.
    classify : list of float or callable, optional
        Limits between classes of the first variable, or a function from the table of means (areas by
        variables) to each area's class.

    Returns
    -------
    FollowUp
        Response rates, tests, and `estimates` (`domain, variable, before, after, change, change_se`).

    Raises
    ------
    InputError
        If the respondents are all early or all late.
    """
    data, weights = design.data, design.weights
    final, later = respondents(design, responded), np.zeros(len(data), bool)
    later[final] = records.flags(data[final], late)
    early = final & ~later
    if not early.any() or not later.any():
        raise InputError(f"{late} is the same for all respondents, so there is nothing to compare.")
    code = records.codes(data, by)
    labels = records.text(data[by].iloc[records.first_rows(code)]) if by else np.empty(0)
    domains = [(label, code == number) for number, label in enumerate(labels)] + [(AGGREGATE, code >= 0)]

    table = pd.DataFrame(
        {
            "domain": label,
            "n": inside.sum(),
            "early": (inside & early).sum(),
            "late": (inside & later).sum(),
            "rate_before": 100 * early[inside].mean(),
            "rate_after": 100 * final[inside].mean(),
            "weighted_before": 100 * _mean(weights, early, inside)[0],
            "weighted_after": 100 * _mean(weights, final, inside)[0],
        }
        for label, inside in domains
    )
    tests, estimates = [], []
    for name, values in _measures(data[final], variables):
        full = np.full(len(data), np.nan)
        full[final] = values
        known = ~np.isnan(full)
        tests.append((name, *_contrast(design, full, early & known, later & known)))
        for label, inside in domains:
            estimates.append((label, name, *_contrast(design, full, *(early, final) & known & inside)))
    test_table = _with_p_values(
        pd.DataFrame(tests, columns=["variable", "early", "late", "difference", "se"])
    )
    means = pd.DataFrame(estimates, columns=["domain", "variable", "before", "after", "change", "change_se"])
    if missing := list(means["domain"][means["before"].isna()].unique()):
        notify(
            f"With no early answer, these have no estimate before the follow-up: {', '.join(missing[:10])}."
        )
    if len(alone := means["domain"][means["change"].notna() & means["change_se"].isna()].unique()):
        notify(f"One cluster gives no standard error, so it is left blank for {listing(alone)}.")
    if classify is None:
        return FollowUp(table, test_table, means, None, None)
    if by is None or means.empty:
        raise InputError("To classify areas, name them in `by` and give at least one variable.")
    classes = _classes(means.groupby("variable", sort=False).head(len(labels)), classify)
    return FollowUp(table, test_table, means, classes, pd.crosstab(classes["before"], classes["after"]))


def _measures(data: pd.DataFrame, variables: Columns) -> list[tuple[str, np.ndarray]]:
    measures = []
    for name in records.require(data, variables):
        text = records.text(data[name])
        blank = text == ""
        if holds_numbers(data[name]):
            values = np.full(len(data), np.nan)
            values[~blank] = records.numbers(data[~blank], name)
            measures.append((name, values))
        else:
            measures += [
                (f"{name}={kind}", np.where(blank, np.nan, text == kind)) for kind in np.unique(text[~blank])
            ]
    return measures


def _mean(weights: np.ndarray, values: np.ndarray, group: np.ndarray) -> tuple[float, np.ndarray]:
    """A group's mean, and the values whose weighted total varies as it does."""
    size = weights[group].sum()
    if size == 0:
        return np.nan, np.full(len(values), np.nan)
    mean = weights[group] @ values[group] / size
    return mean, np.where(group, values - mean, 0) / size


def _contrast(design: Design, values: np.ndarray, first: np.ndarray, second: np.ndarray) -> tuple[float, ...]:
    (old, old_scores), (new, new_scores) = (_mean(design.weights, values, group) for group in (first, second))
    if np.isnan(new - old):
        return old, new, np.nan, np.nan
    rounding = ROUNDING * np.abs(values[first | second]).max()
    if abs(new - old) <= rounding and np.abs(design.weights * (new_scores - old_scores)).max() <= rounding:
        return old, new, 0.0, 0.0
    if len(np.unique(design.cluster[(first | second) & (design.weights != 0)])) == 1:
        return old, new, new - old, np.nan  # one cluster says nothing of its own error
    se = np.sqrt(design.covariance(new_scores - old_scores)[0, 0])
    return old, new, new - old, float(se) if se > rounding else 0.0


def _with_p_values(tests: pd.DataFrame) -> pd.DataFrame:
    se = tests["se"].to_numpy(float)
    p_values = 2 * ndtr(-np.abs(tests["difference"].to_numpy(float)) / np.where(se > 0, se, np.nan))
    # Holm's steps. statsmodels' multipletests takes a second to import, and collects garbage at every call.
    adjusted, order = p_values.copy(), np.argsort(p_values)[: np.sum(~np.isnan(p_values))]
    adjusted[order] = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1)).clip(max=1)
    return tests.assign(p_value=p_values, p_holm=adjusted)


def _classes(means: pd.DataFrame, classify: Classifier) -> pd.DataFrame:
    classes = {}
    for stage in ("before", "after"):
        wide = means.pivot(index="domain", columns="variable", values=stage)[means["variable"].unique()]
        if callable(classify):
            found = pd.Series(classify(wide.dropna())).reindex(wide.index)
        elif len(classify) and (np.diff(classify) > 0).all():
            found = pd.cut(wide.iloc[:, 0], [-np.inf, *classify, np.inf], right=False)
        else:
            raise InputError("Give the limits in classify in rising order.")
        found = found.astype("category").cat.rename_categories(str).cat.add_categories("unclassified")
        classes[stage] = found.fillna("unclassified")
    table = pd.DataFrame(classes).reset_index()
    return table.assign(changed=table["before"].astype(str) != table["after"].astype(str))
