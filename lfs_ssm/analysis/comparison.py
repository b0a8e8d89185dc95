"""Composite estimators and the structural model: combined, and side by side."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.linalg import solve_toeplitz

from lfs_ssm.composite.estimates import Composite, composite_estimates
from lfs_ssm.composite.panel_errors import Correlation
from lfs_ssm.composite.regression import ModifiedRegression
from lfs_ssm.messages import InputError, collect_notices, notify
from lfs_ssm.structural import Benchmark, DirectErrors
from lfs_ssm.structural.model import Model
from lfs_ssm.survey import Survey
from lfs_ssm.survey.validation import AGGREGATE

if TYPE_CHECKING:
    from lfs_ssm.structural.fit import Fit

METHODS = ("direct", "ak", "blue", "mr", "model", "model-on-composite", "model-benchmarked-to-blue")
_COLUMNS = ["period", "region", "estimate", "se", "change", "change_se"]
_CLOSE_CORRELATION = 0.02


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """`series` has each method's real-time estimates; `table` sums them up by region and method.

    `se` and `change_se` in `table` are root mean squares over the periods that all methods have, after the
    first year of a series longer than two, and the ratios divide them by the direct estimator's. `difference`
    is the mean gap to the direct estimate. A model's change is seasonally adjusted, as `change_of` says.
    """

    table: pd.DataFrame
    series: pd.DataFrame

    def __repr__(self) -> str:
        return self.table.to_string(index=False, float_format=lambda value: f"{value:z,.3f}", na_rep="")


def fit_composite(composite: Composite | ModifiedRegression, *, model: Model | None = None) -> "Fit":
    """Fit `model` to a composite series, with the autocorrelation that the estimator's error really has."""
    with collect_notices(quiet=True):
        survey = composite.survey
    return model_for_composite(composite, model=model).fit(survey)


def model_for_composite(composite: Composite | ModifiedRegression, *, model: Model | None = None) -> Model:
    """`model`, or the default, with the errors of the composite series."""
    model = model or Model()
    benchmark = model.benchmark and model.benchmark.model_copy(update={"panel_weights": None})
    errors = DirectErrors(autocorrelation=_leading_lags(composite.autocorrelation))
    return model.replace(errors=errors, benchmark=benchmark)


def _leading_lags(autocorrelation: tuple[float, ...]) -> tuple[float, ...]:
    """The model keeps one state for each lag given, and extends them as an autoregression. Few may do."""
    given = np.r_[1.0, autocorrelation]
    for order in range(1, len(autocorrelation)):
        coefficients, implied = solve_toeplitz(given[:order], given[1 : order + 1]), given.copy()
        for lag in range(order + 1, len(given)):
            implied[lag] = coefficients[::-1] @ implied[lag - order : lag]
        if np.abs(implied - given).max() < _CLOSE_CORRELATION:
            return autocorrelation[:order]
    return autocorrelation or (0.0,)


def benchmark_to_composite(composite: Composite, *, model: Model | None = None) -> Model:
    """`model`, with the regions held to the composite's aggregate and that aggregate's error in each se."""
    if not isinstance(composite, Composite):
        raise InputError("Modified regression has no weights on panels to benchmark to. Use fit_composite.")
    model = model or Model()
    settings = dict(model.benchmark or Benchmark()) | {"panel_weights": composite.panel_weights.tolist()}
    return model.replace(benchmark=Benchmark(**settings))


def compare_estimators(
    survey: Survey,
    *,
    regression: ModifiedRegression | None = None,
    model: Model | None = None,
    rho: Correlation = None,
    methods: Iterable[str] | None = None,
) -> Comparison:
    """Put the direct, composite and model estimates side by side, each from the data up to its period.

    `regression` is modified regression on the records behind `survey`; the model on a composite uses it, or
    else the BLUE. AK has the best coefficients for level, and the BLUE weights by smoothed se.
    """
    wanted = choose_methods(methods, records=regression is not None, regions=len(survey.regions))
    model = model or Model()
    direct = composite_estimates(survey, method="direct", rho=rho)
    results: dict[str, Composite | ModifiedRegression | Fit] = {"direct": direct}
    with collect_notices(quiet=True):
        lags = direct.correlation[1:] or None
        blue = composite_estimates(survey, method="blue", rho=lags, smooth_se=True)
        if "ak" in wanted:
            results["ak"] = composite_estimates(survey, method="ak", rho=lags)
    results["blue"] = blue
    if regression is not None:
        results["mr"] = regression
    fits = {
        "model": lambda: model.fit(survey),
        "model-on-composite": lambda: fit_composite(regression or blue, model=model),
        "model-benchmarked-to-blue": lambda: benchmark_to_composite(blue, model=model).fit(survey),
    }
    given: list[str] = []
    for name in (name for name in wanted if name in fits):
        with collect_notices(quiet=True) as notices:
            results[name] = fits[name]()
        for notice in (notice for notice in notices if notice not in given):
            notify(f"{name}: {notice}")
        given += notices
    series = pd.concat([_series(name, results[name]) for name in wanted], ignore_index=True)
    if len(survey.regions) == 1:
        series = series[series["region"] != AGGREGATE].reset_index(drop=True)
    return Comparison(_summary(series, survey, wanted), series.drop(columns="rotation_bias"))


def choose_methods(methods: Iterable[str] | None, *, records: bool, regions: int) -> list[str]:
    lacking = {} if records else {"mr": "person records"}
    lacking |= {} if regions > 1 else {"model-benchmarked-to-blue": "more than one region"}
    if methods is None:
        return [name for name in METHODS if name not in lacking]
    asked = {methods} if isinstance(methods, str) else set(methods)
    for name in sorted(asked):
        if name not in METHODS:
            raise InputError(f"There is no method {name!r} to compare. Choose from {', '.join(METHODS)}.")
        if name in lacking:
            raise InputError(f"The method {name} needs {lacking[name]}. Leave it out.")
    return [name for name in METHODS if name in asked or name == "direct"]


def _series(name: str, result: "Composite | ModifiedRegression | Fit") -> pd.DataFrame:
    if isinstance(result, Composite | ModifiedRegression):
        table, change_of = pd.concat([result.table, result.aggregate]), "estimate"
    else:
        table, change_of = result.filtered, "adjusted"
    table = table.reindex(columns=[*_COLUMNS, "rotation_bias"]).assign(change_of=change_of)
    table.insert(2, "method", name)
    return table.sort_values("period", kind="stable")


def _summary(series: pd.DataFrame, survey: Survey, methods: list[str]) -> pd.DataFrame:
    year = survey.periods_per_year
    settled = series[series["period"] >= survey.periods[year if len(survey.periods) > 2 * year else 0]]

    def average(column: str, power: int = 1, *, common: bool = True) -> pd.DataFrame:
        wide = settled.pivot(index=["region", "period"], columns="method", values=column)[methods]
        # A method with nothing to show must not empty the others' rows.
        wide = wide.dropna(subset=wide.columns[wide.notna().any()]) if common else wide
        return (wide**power).groupby("region").mean() ** (1 / power)

    columns = {}
    for name in ("se", "change_se"):
        columns[name] = average(name, 2)
        columns[f"{name}_ratio"] = columns[name].div(columns[name]["direct"].replace(0, np.nan), axis=0)
    level = average("estimate")
    columns["difference"] = level.sub(level["direct"], axis=0)
    columns["rotation_bias"] = average("rotation_bias", common=False)
    regions = [*survey.regions, *[AGGREGATE] * (len(survey.regions) > 1)]
    table = pd.MultiIndex.from_product([regions, methods], names=["region", "method"]).to_frame(index=False)
    table = table.assign(**{name: wide.reindex(regions).to_numpy().ravel() for name, wide in columns.items()})
    return table.assign(change_of=table["method"].map(series.groupby("method")["change_of"].first()))
