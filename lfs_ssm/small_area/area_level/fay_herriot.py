"""The Fay-Herriot model and its variants: one direct estimate and some covariates for each area."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from lfs_ssm.checks import choose
from lfs_ssm.messages import InputError
from lfs_ssm.small_area.area_level.correlated import spatial_eblup
from lfs_ssm.small_area.area_level.measurement_error import ybarra_lohr
from lfs_ssm.small_area.area_level.neighbours import proximity_matrix
from lfs_ssm.small_area.area_level.scales import DirectEstimates
from lfs_ssm.small_area.result import AreaEstimates
from lfs_ssm.small_area.shared.arrays import Array
from lfs_ssm.small_area.shared.columns import Table, with_covariates
from lfs_ssm.small_area.shared.eblup import COMBINED, LIKELIHOODS, eblup
from lfs_ssm.small_area.shared.formula import Formula, Regressors
from lfs_ssm.survey.problems import quote

METHODS = (*LIKELIHOODS, *COMBINED, "measurement-error")


def fay_herriot(
    data: pd.DataFrame,
    formula: str,
    *,
    method: str = "reml",
    population: pd.DataFrame | None = None,
    smooth: str | None = None,
    scale: str = "linear",
    percent: bool = False,
    mse: str | None = None,
    test_level: float | None = None,
    neighbours: pd.DataFrame | None = None,
    covariate_se: Mapping[str, str] | None = None,
) -> AreaEstimates:
    """Shrink each area's direct estimate towards a regression, the more so the larger its `se`.

    Parameters
    ----------
    data : DataFrame
        One row for each `region`, with the response and its `se`. A blank response means no sample.
    formula : str
        Such as `"estimate ~ x + C(kind)"`.
    method : str, default "reml"
        reml, ml, moments; amrl, ampl, amrl-yl, ampl-yl (adjusted likelihoods, never zero); pretest,
        pretest-aml, reml-aml (combined); or measurement-error, which needs `covariate_se`.
    population : DataFrame, optional
        The covariates of all areas. Those that `data` lacks are unsampled.
    smooth : {"hby", "rb", "design-effect", "average"}, optional
        Replace the sampling variances by a function of the column `n`.
    scale : {"linear", "log", "arcsine"}, default "linear"
        The model's scale. Results are in the data's unit.
    percent : bool, default False
        The estimates are proportions that run from 0 to 100.
    mse : {"standard", "zero", "pretest"}, optional
        With zero, the synthetic estimator's MSE if REML finds no area variance; with pretest, also if a test
        finds none. Combined methods default to pretest, and the others to standard.
    test_level : float, default 0.2
        The level of that test.
    neighbours : DataFrame, optional
        `from`, `to` and perhaps `weight`, for spatially correlated area effects.
    covariate_se : mapping, optional
        For each covariate measured with error, the column that holds its standard error.

    Returns
    -------
    AreaEstimates
        Its `table` has `region, direct, direct_se, estimate, se, lower, upper, cv, flag`, `synthetic`,
        `residual` and, with `smooth`, `smoothed_se`.

    Raises
    ------
    InputError
        If a value is unusable, the covariates are collinear, or an option does not fit the method.
    ConvergenceError
        If no fit is found.
    """
    choose("method", method, METHODS)
    mse = _check_options(method, mse, test_level, neighbours is not None, bool(covariate_se))
    parsed, table = Formula.parse(formula), with_covariates(data, population)
    regions = table.unique_regions()
    direct = DirectEstimates.read(table, parsed.response, scale=scale, smooth=smooth, percent=percent)
    regressors = Regressors(parsed, table)
    x, title = regressors.x, f"Fay-Herriot ({method})"
    regressors.require_estimable(table, direct.sampled, "sampled areas")
    if neighbours is not None:
        proximity = proximity_matrix(neighbours, regions)
        fit = spatial_eblup(direct.y, x, direct.variance, proximity, restricted=method == "reml")
        title = f"Spatial {title}"
    elif covariate_se:
        errors = _covariate_variances(table, regressors, covariate_se)
        fit = ybarra_lohr(direct.y, x, direct.variance, errors, regressors.names)
    else:
        fit = eblup(direct.y, x, direct.variance, method=method, mse=mse, test_level=test_level or 0.2)
    return direct.result(
        fit, method=title, formula=parsed.text, names=regressors.names, keys={"region": regions}
    )


def _check_options(method: str, mse: str | None, test_level: float | None, spatial: bool, noisy: bool) -> str:
    mse = mse or ("pretest" if method in COMBINED else "standard")
    choose("MSE", mse, ("standard", "zero", "pretest"))
    if spatial and method not in ("reml", "ml"):
        raise InputError(f"Spatial effects are fitted by reml or ml, not {method}. Choose one of those.")
    if noisy != (method == "measurement-error"):
        raise InputError("Method measurement-error and covariate_se go together. Give both or neither.")
    if mse != "standard" and (spatial or method not in ("reml", *COMBINED)):
        raise InputError(
            f"The {mse} MSE belongs to reml and the combined methods, without neighbours. Omit it."
        )
    if test_level is not None:
        if not 0 < test_level < 1:
            raise InputError(f"test_level is {test_level}. Give a probability, such as 0.2.")
        if mse != "pretest" and not method.startswith("pretest"):
            raise InputError("test_level has no effect without a pretest method or MSE. Omit it.")
    return mse


def _covariate_variances(table: Table, regressors: Regressors, columns: Mapping[str, str]) -> Array:
    variances = np.zeros(regressors.x.shape)
    for name, column in columns.items():
        if name not in regressors.names or name in regressors.formula.curved_columns():
            raise InputError(
                f"{quote(name)} has a standard error, "
                "so it must stand in the formula as a plain numeric term, "
                "in no function or interaction. Correct the formula or covariate_se."
            )
        variances[:, regressors.names.index(name)] = table.numbers(column, sign="not negative") ** 2
    return variances
