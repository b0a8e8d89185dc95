"""The one result that every small-area method returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from lfs_ssm.messages import ConvergenceError, InputError, notify
from lfs_ssm.small_area.shared.arrays import Array
from lfs_ssm.survey.problems import listing
from lfs_ssm.survey.variance_functions import Z95

CAUTION_CV, SUPPRESS_CV = 16.5, 33.3
FLAGS = ("publish", "caution", "suppress")


@dataclass(frozen=True, eq=False)
class JointErrors:
    """How the estimates' errors hang together, which benchmarking needs and the MSEs alone do not say.

    Errors of two rows have covariance `loadings[i] @ loadings[j]`. `sampling_variance` is that of the direct
    estimate (NaN with no sample). An efficient estimator's error has the same covariance with the direct
    estimate's error as with itself; any other gives that covariance in `with_direct`.
    """

    loadings: Array
    sampling_variance: Array
    with_direct: Array | None = None


@dataclass(frozen=True, eq=False, repr=False)
class AreaEstimates:
    """`table` has a row for every area, sampled or not; its `se` is the root of the mean squared error.

    `coefficients` has the regression's `term`, `estimate` and `se`; `parameters` the variances and the like.
    `weights` (records x areas) is set by calibration only.
    """

    table: pd.DataFrame
    method: str
    formula: str
    coefficients: pd.DataFrame
    parameters: Mapping[str, float]
    loglik: float | None = None
    weights: pd.DataFrame | None = None
    benchmarks: pd.DataFrame | None = None
    _areas: pd.DataFrame = field(default_factory=pd.DataFrame)
    _errors: JointErrors | None = None
    _limits: tuple[float, float] = (-np.inf, np.inf)

    def flagged(self, *, caution: float = CAUTION_CV, suppress: float = SUPPRESS_CV) -> pd.DataFrame:
        """`table`, with `flag` set by your own limits on the coefficient of variation, in percent."""
        return self.table.assign(flag=_flags(self.table["cv"], caution, suppress))

    def quality(self, *, caution: float = CAUTION_CV, suppress: float = SUPPRESS_CV) -> pd.DataFrame:
        """How many rows earn each publication flag, as direct estimates and by this method."""
        direct_se = self.table["direct_se"]
        known_se = direct_se.where((direct_se > 0) | (self.table["se"] == 0))
        direct = _flags(_cv(self.table["direct"], known_se), caution, suppress)
        model = _flags(self.table["cv"], caution, suppress)
        return pd.DataFrame(
            {
                "flag": FLAGS,
                "cv": [f"up to {caution:g}%", f"up to {suppress:g}%", f"over {suppress:g}%, or unknown"],
                "direct": [int((direct == flag).sum()) for flag in FLAGS],
                "model": [int((model == flag).sum()) for flag in FLAGS],
            }
        )

    def __repr__(self) -> str:
        regions = self.table["region"]
        sampled = regions[self.table["direct"].notna()].nunique()
        shown = [
            c
            for c in ("region", "period", "direct", "direct_se", "estimate", "se", "flag")
            if c in self.table
        ]
        lines = [
            f"{self.method}: {self.formula}",
            f"{regions.nunique():,} areas, {sampled:,} with a sample",
            ", ".join(f"{name} {value:.4g}" for name, value in self.parameters.items()),
            self.table[shown].to_string(index=False, max_rows=10, float_format="{:.4g}".format, na_rep=""),
        ]
        return "\n".join(filter(None, lines))


def _cv(estimate: Any, se: Any) -> Array:
    size = np.abs(np.asarray(estimate, dtype=float))
    return 100 * np.asarray(se, dtype=float) / np.where(size > 0, size, np.nan)


def _flags(cv: Any, caution: float, suppress: float) -> Array:
    if not 0 < caution <= suppress:
        raise InputError(
            f"The limits on the CV must rise from 0, unlike {caution:g} and {suppress:g}. Swap them."
        )
    return np.where(cv <= caution, FLAGS[0], np.where(cv <= suppress, FLAGS[1], FLAGS[2]))


def within_limits(estimate: Array, limits: tuple[float, float], regions: Array) -> Array:
    """A model's estimates, moved to the nearest possible value, which can only bring them nearer the truth."""
    if (outside := (estimate < limits[0]) | (estimate > limits[1])).any():
        notify(
            f"The estimate is outside the possible range in {listing(dict.fromkeys(regions[outside]))}, so it "
            "is set to the limit. The arcsine scale and the logistic model stay inside."
        )
    return np.clip(estimate, *limits)


def estimate_columns(
    estimate: Array, mse: Array, interval: tuple[Array, Array] | None, limits: tuple[float, float]
) -> dict[str, Array]:
    if (~np.isnan(estimate) & ~(np.isfinite(estimate) & np.isfinite(mse) & (mse >= 0))).any():
        raise ConvergenceError(
            "The fit gave an area no finite error. Use fewer covariates or a simpler method."
        )
    se = np.sqrt(mse)
    lower, upper = np.clip(interval or (estimate - Z95 * se, estimate + Z95 * se), *limits)
    cv = _cv(estimate, se)
    slack = 1e-9 * np.abs(estimate)
    cv[(estimate + slack < limits[0]) | (estimate - slack > limits[1])] = np.nan  # never to be published
    flag = _flags(cv, CAUTION_CV, SUPPRESS_CV)
    return {"estimate": estimate, "se": se, "lower": lower, "upper": upper, "cv": cv, "flag": flag}


def coefficient_table(names: list[str], beta: Array, covariance: Array) -> pd.DataFrame:
    return pd.DataFrame({"term": names, "estimate": beta, "se": np.sqrt(np.diag(covariance))})


def assemble(
    *,
    method: str,
    formula: str,
    areas: pd.DataFrame,
    keys: Mapping[str, Any],
    direct: Array,
    direct_se: Array,
    estimate: Array,
    mse: Array,
    errors: JointErrors,
    coefficients: pd.DataFrame,
    parameters: Mapping[str, float],
    extra: Mapping[str, Any],
    interval: tuple[Array, Array] | None = None,
    limits: tuple[float, float] = (-np.inf, np.inf),
    loglik: float | None = None,
    weights: pd.DataFrame | None = None,
) -> AreaEstimates:
    """`areas` is the user's table of areas, row for row; `extra` holds the method's own columns."""
    columns = {**keys, "direct": direct, "direct_se": np.where(np.isnan(direct), np.nan, direct_se)}
    table = pd.DataFrame({**columns, **estimate_columns(estimate, mse, interval, limits), **extra})
    return AreaEstimates(
        table,
        method,
        formula,
        coefficients,
        {name: float(value) for name, value in parameters.items()},
        None if loglik is None else float(loglik),
        weights,
        _areas=areas.reset_index(drop=True),
        _errors=errors,
        _limits=limits,
    )
