"""Choose covariates, and compare methods."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from lfs_ssm.checks import as_text, choose
from lfs_ssm.messages import ConvergenceError, InputError, collect_notices, notify
from lfs_ssm.small_area.methods import estimate_areas
from lfs_ssm.small_area.result import AreaEstimates
from lfs_ssm.small_area.shared.columns import Table
from lfs_ssm.small_area.shared.eblup import COMBINED, LIKELIHOODS
from lfs_ssm.small_area.shared.formula import Formula, quoted
from lfs_ssm.survey.variance_functions import Z95

# Restricted likelihoods of different formulas cannot be compared, so each method selects by its full one.
_SELECTS_BY = {
    **dict.fromkeys((*LIKELIHOODS, *COMBINED), "ml"),
    **dict.fromkeys(("rao-yu", "rao-yu-ml"), "rao-yu-ml"),
    **dict.fromkeys(("unit", "unit-ml", "unit-amrl", "obp"), "unit-ml"),
    **{name: name for name in ("poisson", "logistic")},
}


@dataclass(frozen=True, eq=False, repr=False)
class Selection:
    """`formula` is the one chosen. `table` lists each step with the criterion after it."""

    formula: str
    table: pd.DataFrame

    def __repr__(self) -> str:
        return f"{self.formula}\n{self.table.to_string(index=False, float_format='{:.2f}'.format)}"


def select_covariates(
    data: pd.DataFrame, formula: str, *, method: str = "reml", criterion: str = "bic", **options: Any
) -> Selection:
    """Start from a constant, and add or drop one term at a time while the criterion falls.

    Parameters
    ----------
    data : DataFrame
        Areas or records, as the method needs.
    formula : str
        Its terms are the candidates.
    method : str, default "reml"
        As in `estimate_areas`. Formulas are compared by its full likelihood.
    criterion : {"bic", "aic"}, default "bic"
        The penalty on coefficients.
    **options
        The method's own.

    Returns
    -------
    Selection
        The `formula` chosen, and a `table` with each `step`, its `term` and the criterion after it.

    Raises
    ------
    InputError
        If the method has no likelihood, or the formula no constant.
    """
    choose("criterion", criterion, ("aic", "bic"))
    if method not in _SELECTS_BY:
        raise InputError(f"Method {method} has no likelihood to select by. Select with reml or unit instead.")
    parsed = Formula.parse(formula)
    candidates, constant = [term for term in parsed.terms() if term != "1"], "1" in parsed.terms()
    if not constant:
        raise InputError("Selection starts from a constant. Remove '- 1' from the formula.")
    if not isinstance(options.get("population"), pd.DataFrame | pd.Series | None):
        raise InputError(
            "Selection reads the population many times. Give it as one table, or select without it."
        )
    options = {
        name: value for name, value in options.items() if name not in ("mse", "test_level", "replicates")
    }
    if method in ("poisson", "logistic"):
        # One dispersion for every formula keeps their quasi-likelihoods comparable.
        options["replicates"] = 10
        with collect_notices(quiet=True):
            full = estimate_areas(data, formula, method=method, **options)
        fit = options.get("fit") if options.get("fit") in ("fixed", "quadrature") else "laplace"
        options |= {"dispersion": full.parameters["dispersion"], "fit": fit, "replicates": 4}
    observations = Table.of(data, "data").numbers(parsed.response, blanks=True)
    penalty = 2.0 if criterion == "aic" else np.log(max(np.isfinite(observations).sum(), 1))
    skipped: dict[str, str] = {}

    def written(terms: frozenset[str]) -> str:
        return f"{quoted(parsed.response)} ~ {' + '.join(term for term in candidates if term in terms) or 1}"

    @cache
    def score(terms: frozenset[str]) -> float:
        with collect_notices(quiet=True):
            result = estimate_areas(data, written(terms), method=_SELECTS_BY[method], **options)
        assert result.loglik is not None
        return -2 * result.loglik + penalty * len(result.coefficients)

    def score_with_change(term: str) -> float:
        try:
            return score(chosen ^ {term})
        except (InputError, ConvergenceError) as error:
            if not chosen and isinstance(error, InputError):
                raise  # alone, the term can only fail through a mistake in the input
            skipped.setdefault(term, str(error))
            return np.inf

    chosen: frozenset[str] = frozenset()
    steps = [("start", "1", score(chosen))]
    while candidates:
        value, term = min((score_with_change(term), term) for term in candidates)
        if value >= steps[-1][2]:
            break
        steps.append(("drop" if term in chosen else "add", term, value))
        chosen ^= {term}
    for term, reason in skipped.items():
        notify(f"Selection passed over {term}. {reason}")
    return Selection(written(chosen), pd.DataFrame(steps, columns=["step", "term", criterion]))


def compare_methods(results: Mapping[str, AreaEstimates], *, truth: pd.Series | None = None) -> pd.DataFrame:
    """Each result's precision, and its agreement with the direct estimates.

    Parameters
    ----------
    results : mapping
        Results of any methods, by name.
    truth : Series, optional
        True values, indexed by region, or by period and region.

    Returns
    -------
    DataFrame
        `method`; the numbers `estimated` and `publishable`; `median_cv`; `se_ratio`, the median of se over
        direct se; `slope`, of the direct estimates on the method's, which should be near 1; `agreement`, the
        share of direct estimates within 1.96 standard errors of the gap; and, with `truth`, `rmse` and
        `coverage`.

    Raises
    ------
    InputError
        If `truth` lacks an area or has it twice.
    """
    rows = []
    for name, result in results.items():
        table = result.table
        both = table[(table["direct_se"] > 0) & table["estimate"].notna()]
        weight = 1 / (both["direct_se"] ** 2 + both["se"] ** 2)
        centred = (
            both["estimate"] - (weight @ both["estimate"]) / weight.sum() if len(both) else both["estimate"]
        )
        varies = len(both) > 2 and np.ptp(both["estimate"]) > 1e-9 * both["estimate"].abs().max()
        row = {
            "method": name,
            "estimated": int(table["estimate"].notna().sum()),
            "publishable": int((table["flag"] == "publish").sum()),
            "median_cv": table["cv"].median(),
            "se_ratio": (both["se"] / both["direct_se"]).median(),
            "slope": (weight * centred) @ both["direct"] / (weight @ centred**2) if varies else np.nan,
            "agreement": ((both["direct"] - both["estimate"]).abs() * np.sqrt(weight) <= Z95).mean(),
        }
        if truth is not None:
            row |= _against(truth, table.dropna(subset="estimate"))
        rows.append(row)
    return pd.DataFrame(rows)


def _against(truth: pd.Series, table: pd.DataFrame) -> dict[str, float]:
    keys = ["period", "region"] if "period" in table else ["region"]
    if truth.index.nlevels != len(keys) or truth.index.has_duplicates:
        raise InputError(f"The truth needs one value for each {' and '.join(keys)}. Index it so.")
    known = truth.rename_axis(keys).rename("truth").reset_index()
    known = known.assign(**{key: as_text(known[key]) for key in keys})
    values = Table(table[keys].merge(known, how="left"), "truth").numbers("truth")
    covered = (table["lower"] <= values) & (values <= table["upper"])
    return {"rmse": float(np.sqrt(np.mean((table["estimate"] - values) ** 2))), "coverage": covered.mean()}
