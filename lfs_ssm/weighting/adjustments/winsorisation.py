"""Winsorisation at the threshold that minimises the largest conditional bias (Favre-Martinoz and others)."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from lfs_ssm.checks import choose
from lfs_ssm.editing import reconcile
from lfs_ssm.messages import ConvergenceError, InputError, notify
from lfs_ssm.survey.validation import AGGREGATE
from lfs_ssm.weighting import records
from lfs_ssm.weighting.adjustments.adjusted import divide
from lfs_ssm.weighting.design import Design, are_relative, groups_of
from lfs_ssm.weighting.records import Columns


@dataclass(frozen=True, eq=False, repr=False)
class Winsorisation:
    """`table` has a row for each domain and the `Total`.

    Either `values` with the old weights, or `weights` with the old values, gives its estimates.
    `conditional_bias` is the pull of each record's cluster on the overall total.
    """

    table: pd.DataFrame
    values: pd.Series
    weights: pd.Series
    conditional_bias: pd.Series

    def __repr__(self) -> str:
        return f"Winsorisation of {self.values.name}\n{self.table.to_string(index=False, max_rows=40)}"


def winsorise(
    design: Design,
    column: str,
    *,
    by: Columns = None,
    method: str = "dalen-tambay",
    poisson: bool = False,
    flexibility: str | Mapping[str, float] = "cv",
) -> Winsorisation:
    """Cut back the largest weighted values of `column`, so that no unit pulls the total far.

    Parameters
    ----------
    design : Design
        The sample, with population weights. A unit of weight 1 is in every sample, so it is never cut.
    column : str
        The values.
    by : str or list of str, optional
        Columns whose combinations are domains. Each gets its own threshold, and they add up to the overall
        robust total, which is less biased than the sum of separate ones.
    method : {"dalen-tambay", "standard"}, default "dalen-tambay"
        The standard form cuts to the threshold; the other lets a record still stand for itself.
    poisson : bool, default False
        The records were drawn independently, not with a fixed number in each stratum.
    flexibility : {"cv", "equal"} or mapping, default "cv"
        How readily each domain moves to make them add up: by its coefficient of variation, equally, or by a
        number for each domain's label.

    Returns
    -------
    Winsorisation
        Its `table` has `domain, direct, direct_se, separate, estimate, threshold, winsorised`.

    Raises
    ------
    InputError
        If a value is blank or an option does not fit the design.
    ConvergenceError
        If no threshold gives the robust total.
    """
    choose("winsorisation method", method, ("standard", "dalen-tambay"))
    if not by and not (isinstance(flexibility, str) and flexibility == "cv"):
        raise InputError("flexibility shares the cut among domains. Name them in `by`, or leave it out.")
    data, weights = design.data, design.weights
    values, domain = design._values(column), records.codes(data, by)
    if poisson and (design.calibrations or len(design.stratum) != len(data)):
        raise InputError("poisson needs design weights and no clusters. Leave it out.")
    if poisson:
        too_small = (weights > 0) & (weights < 1)
        records.refuse(data, too_small, "the weight is under 1", "With poisson, give population weights.")
    chance = _chance_if_pull_is_known(design, column, poisson)
    members, weighted = groups_of(domain), weights * values
    labels = records.labels(data.iloc[records.first_rows(domain)], by)
    cut = np.ones(len(data)) if method == "standard" else np.maximum(divide(weights - 1, weights), 0)
    cut = cut * (weights > 0) * (chance[design.cluster] > 0)

    bias = _conditional_bias(design, chance, values, poisson)
    sampled = weights != 0
    direct, overall = np.bincount(domain, weighted), _reduction(bias[sampled])
    if bias[sampled].min() + bias[sampled].max() < -1e-9 * np.abs(weighted).max():
        notify(f"{column}: the most influential unit pulls the total down, which winsorising cannot mend.")
    separate, direct_se = np.empty((2, len(members)))
    for number in range(len(members)):
        inside = values * (domain == number)
        separate[number] = _reduction(_conditional_bias(design, chance, inside, poisson)[sampled])
        direct_se[number] = _se(design, inside, poisson)
    capacity = np.bincount(domain, cut * np.maximum(weighted, 0))
    if overall <= 1e-12 * np.abs(weighted).sum():
        overall = 0.0  # equal values leave a pull of rounding size
    if overall > capacity.sum() * (1 + 1e-9):
        raise ConvergenceError(
            f"No threshold lowers the total of {column} by {overall:,.6g}. "
            'Give population weights, or use method="standard".'
        )
    separate = np.minimum(separate, capacity)
    ease = _flexibility(flexibility, labels, divide(direct_se, np.abs(direct)))
    reductions = _make_consistent(direct, separate, capacity, overall, ease) if by else separate

    thresholds, removed = np.empty(len(members)), np.zeros(len(data))
    for number, rows in enumerate(members):
        thresholds[number] = _threshold(weighted[rows], cut[rows], reductions[number])
        removed[rows] = cut[rows] * np.maximum(weighted[rows] - thresholds[number], 0)
    new_values = values - divide(removed, weights)
    table = pd.DataFrame(
        {
            "domain": labels,
            "direct": direct,
            "direct_se": direct_se,
            "separate": direct - separate,
            "estimate": np.bincount(domain, weights * new_values),
            "threshold": np.where(np.isfinite(thresholds), thresholds, np.nan),
            "winsorised": np.bincount(domain, removed > 0).astype(int),
        }
    )
    if by:
        sums = table[["direct", "separate", "estimate", "winsorised"]].sum()
        total = {"domain": AGGREGATE, **sums, "direct_se": _se(design, values, poisson)}
        table = pd.concat([table, pd.DataFrame([total])], ignore_index=True).astype({"winsorised": int})
    return Winsorisation(
        table,
        pd.Series(new_values, index=data.index, name=column),
        pd.Series(weights - divide(removed, values), index=data.index, name="weight"),
        pd.Series(bias, index=data.index, name="conditional_bias"),
    )


def _chance_if_pull_is_known(design: Design, column: str, poisson: bool) -> np.ndarray:
    """Each cluster's chance of absence, and 0 for one that has no other to be compared with."""
    chance = _chance_of_absence(design)
    if not chance.any():
        notify(f"Every record is taken with certainty, as a weight of 1 says, so no {column} is cut.")
    alone = (chance > 0) & (np.bincount(design.stratum, chance > 0)[design.stratum] == 1)
    if poisson or not alone.any():
        return chance
    notify(f"Sampled clusters with no other in their stratum show no pull, and are not cut: {alone.sum():,}.")
    return np.where(alone, 0.0, chance)


def _chance_of_absence(design: Design) -> np.ndarray:
    """One minus each cluster's chance of selection: from its stratum's size if known, else from its weights.

    It is 0 too for a cluster with no weight, which is no part of the sample.
    """
    weights = design.calibrations[0][1] if design.calibrations else design.weights
    if weights.max() <= 1 or are_relative(weights):
        weights = design.weights  # only calibration took them to the population
    largest = np.zeros(len(design.stratum))
    np.maximum.at(largest, design.cluster, weights)
    # A cluster whose records have all been reweighted away still counts in its stratum's mean.
    emptied = np.bincount(design.cluster, minlength=len(largest)) == 0
    if are_relative(weights):
        return design.unsampled * ((largest > 0) | emptied)
    implied = np.maximum(divide(largest - 1, largest), 0)
    chance = np.where(design.unsampled < 1, design.unsampled * (implied > 0), implied)
    stratum_mean = divide(np.bincount(design.stratum, chance), np.bincount(design.stratum, ~emptied))
    return np.where(emptied, stratum_mean[design.stratum], chance)


def _conditional_bias(design: Design, chance: np.ndarray, values: np.ndarray, poisson: bool) -> np.ndarray:
    """B = c (t - mean) n / (n - 1), for a cluster's total t and its `chance` c of being left out.

    The stratum's mean is weighted by c, as in Hajek's approximation. With equal chances this is the paper's
    estimator for stratified simple random sampling, and with `poisson` it is its (2.4).
    """
    if poisson:
        return np.maximum(design.weights - 1, 0) * values
    totals, stratum = design._cluster_totals(values)[:, 0], design.stratum
    size = np.bincount(stratum, chance > 0)
    mean = divide(np.bincount(stratum, chance * totals), np.bincount(stratum, chance))
    return (chance * (totals - mean[stratum]) * (size / np.maximum(size - 1, 1))[stratum])[design.cluster]


def _se(design: Design, values: np.ndarray, poisson: bool) -> float:
    variance = (
        design.weights * (design.weights - 1) @ values**2 if poisson else design.covariance(values)[0, 0]
    )
    return float(np.sqrt(variance))


def _reduction(bias: np.ndarray) -> float:
    reduction = (bias.min() + bias.max()) / 2
    return float(reduction) if reduction > 1e-12 * bias.max() else 0.0


def _threshold(weighted: np.ndarray, cut: np.ndarray, reduction: float) -> float:
    """The K at which the sum of cut * max(0, weighted - K) is `reduction`. That sum is piecewise linear."""
    if reduction <= 1e-12 * np.abs(weighted[cut > 0]).sum():
        return np.inf
    order = np.argsort(-weighted)[: (weighted > 0).sum()]
    order = order[cut[order] > 0]
    # Each piece lies under the convex sum, so the solution is the largest of the pieces' own.
    return float(np.max((np.cumsum(cut[order] * weighted[order]) - reduction) / np.cumsum(cut[order])))


def _flexibility(choice: str | Mapping[str, float], labels: list[str], cv: np.ndarray) -> np.ndarray:
    if isinstance(choice, str):
        if choice not in ("cv", "equal"):
            raise InputError(f"flexibility is {choice!r}. Use cv, equal or a number for each domain.")
        return cv if choice == "cv" else np.ones(len(labels))
    given = dict(zip(records.text(pd.Series(list(choice.keys()))), dict(choice).values(), strict=True))
    if unknown := [label for label in given if label not in labels]:
        raise InputError(f"flexibility names {unknown[0]!r}, which is not a domain. Remove it.")
    for label in labels:
        if not 0 <= given.get(label, np.nan) < np.inf:
            raise InputError(f"flexibility needs a number of 0 or more for the domain {label!r}. Add it.")
    return np.array([given[label] for label in labels], float)


def _make_consistent(
    direct: np.ndarray, separate: np.ndarray, capacity: np.ndarray, overall: float, ease: np.ndarray
) -> np.ndarray:
    """The domains' reductions that sum to `overall` and are nearest to their own, by chi-square distance."""
    spread = ease * np.abs(direct - separate)
    names = [f"d{number}" for number in range(len(direct))]
    rules = [f"{' + '.join(names)} = {overall!r}"]
    rules += [f"0 <= {name} <= {float(limit)!r}" for name, limit in zip(names, capacity, strict=True)]
    try:
        adjusted = reconcile(
            pd.DataFrame([separate], columns=names),
            rules,
            distance="ls",
            fixed=[name for name, room in zip(names, spread, strict=True) if room == 0],
            reliability={name: 1 / room for name, room in zip(names, spread, strict=True) if room > 0},
        )
    except InputError as error:
        raise ConvergenceError(
            'The domains that may move cannot add up to the robust total. Use flexibility="equal".'
        ) from error
    return adjusted.to_numpy()[0]
