"""Estimators that rest on the survey weights: direct, synthetic, their compromise, and calibration."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from lfs_ssm.checks import choose
from lfs_ssm.messages import InputError, notify
from lfs_ssm.small_area.result import AreaEstimates, JointErrors, assemble, coefficient_table
from lfs_ssm.small_area.shared.arrays import Array, group_sums, qr_triangle
from lfs_ssm.small_area.shared.columns import Table
from lfs_ssm.small_area.shared.formula import Formula, Regressors, check_rank
from lfs_ssm.small_area.shared.one_way import OneWay
from lfs_ssm.small_area.unit_level.calibrating import calibrate_to_areas
from lfs_ssm.small_area.unit_level.population import Areas, Population, PopulationLike, limits_of_means
from lfs_ssm.survey.problems import listing, quote

METHODS = ("direct", "synthetic", "sample-size-dependent", "calibration", "local-calibration")


def design_based(
    data: pd.DataFrame,
    formula: str,
    *,
    population: PopulationLike,
    method: str = "direct",
    weight: str | None = None,
    cluster: str | None = None,
    known_sizes: bool = False,
    delta: float | None = None,
    distance: str | None = None,
    bounds: tuple[float, float] | None = None,
) -> AreaEstimates:
    """Estimate each area's mean from weighted records.

    Parameters
    ----------
    data : DataFrame
        One row for each respondent, with `region`.
    formula : str
        `"y ~ 1"` for the direct estimator; otherwise the regression or the margins.
    population : DataFrame, Series or iterable of DataFrame
        A row for each `region` with its size `N` and the covariates' means, or a census, which may come in
        chunks.
    method : str, default "direct"
        direct; synthetic, a national regression, post-stratified for `y ~ C(group)`; sample-size-dependent;
        calibration, of the national sample to each area's margins; or local-calibration, of each area's own
        sample.
    weight : str, optional
        The column of survey weights; by default `weight`, and failing that a simple random sample.
    cluster : str, optional
        The column of primary sampling units, for the standard errors.
    known_sizes : bool, default False
        Divide weighted sums by the known sizes (Horvitz-Thompson), not by sums of weights (Hajek).
    delta : float, default 1
        The sample-size-dependent estimate is direct where the weights reach this times the area's size.
    distance, bounds
        For calibration, as `method` and `bounds` in `lfs_ssm.weighting.calibrate`.

    Returns
    -------
    AreaEstimates
        Its `table` has `region, direct, direct_se, estimate, se, lower, upper, cv, flag`, `n` and the
        method's own columns. Calibration also gives `weights`.

    Raises
    ------
    InputError
        If a value is unusable, the covariates are collinear, or an option does not fit the method.
    """
    choose("method", method, METHODS)
    parsed = Formula.parse(formula)
    _check_options(method, parsed, known_sizes, cluster, delta, distance is not None or bounds is not None)
    known = Population(population, Table.of(data, "data"), parsed)
    table = known.sample
    y, regressors = table.numbers(parsed.response), Regressors(parsed, table)
    areas, population_x = known.covariate_means(regressors)
    if not np.isfinite(areas.size).all() and (known_sizes or method not in ("direct", "synthetic")):
        raise InputError("This estimator needs the areas' sizes. Add a column 'N' to the population.")
    weight = weight or ("weight" if "weight" in table else None)
    if weight is None:
        notify(f"{table.name} has no column 'weight', so it is taken as a simple random sample.")
        d = np.full(len(y), areas.size.sum() / len(y) if np.isfinite(areas.size).all() else 1.0)
    else:
        d = table.numbers(weight, sign="positive")
        if known_sizes or method == "sample-size-dependent":
            _require_population_weights(d, areas, weight)
    units = np.arange(len(y)) if cluster is None else table.coded(cluster)[0]
    if units.max() < 1:
        raise InputError("Standard errors need at least two records or clusters. Give more.")
    sample = _Sample(y, d, units, areas, simple=weight is None and cluster is None)
    direct, direct_variance, freedom = sample.direct(known_sizes)

    estimate, mse, with_direct, loadings = (
        direct,
        direct_variance,
        direct_variance,
        np.zeros((len(direct), 0)),
    )
    extra: dict[str, Any] = {"n": areas.n}
    own = np.full(len(direct), float(method == "direct"))
    coefficients, parameters, calibrated = coefficient_table([], np.zeros(0), np.zeros((0, 0))), {}, None
    if method == "direct" and not areas.n.all():
        notify(f"With no sample there is no direct estimate: {listing(areas.frame['region'][areas.n == 0])}.")
    if method != "direct":
        used = regressors.x.any(axis=0)
        names, x = np.array(regressors.names), regressors.x[:, used]
        if not used.all():
            notify(f"{listing(names[~used])} is zero throughout the sample, so it is left out.")
        check_rank(x, list(names[used]), "records")
        fit = sample.regression(x, population_x[:, used], known_sizes)
        coefficients = coefficient_table(list(names[used]), fit.beta, fit.root @ fit.root.T)
        parameters = {"squared_bias": fit.squared_bias}
        extra |= {"synthetic": fit.estimate, "residual": fit.residual}
        estimate, mse, with_direct, loadings = fit.estimate, fit.mse, np.zeros(len(direct)), fit.loadings
    if method == "sample-size-dependent":
        own = extra["direct_weight"] = np.minimum(1, areas.sums(d) / ((delta or 1.0) * areas.size))
        with_direct, loadings = own * np.nan_to_num(direct_variance), (1 - own)[:, None] * loadings
        estimate = own * np.nan_to_num(direct) + (1 - own) * fit.estimate
        mse = own * with_direct + (1 - own) ** 2 * fit.mse
    if method.endswith("calibration"):
        local = method == "local-calibration"
        found, extra["note"] = calibrate_to_areas(
            d, areas, regressors, population_x, local, distance or "linear", bounds
        )
        estimate = y @ found / areas.size
        calibrated = pd.DataFrame(found, index=table.frame.index, columns=areas.keys["region"], copy=False)
        if local:
            missed = (regressors.x[:, used].T @ found / areas.size).T @ fit.beta - fit.estimate
            squares = np.einsum("ij,ij->j", found, found) / areas.size**2 - 1 / areas.size
            with_direct, loadings = fit.unit_variance * squares.clip(0), loadings[:, :0]
            mse = with_direct + missed**2
        else:
            mse = mse + (estimate - fit.estimate) ** 2
    # Student's limits, with Satterthwaite's degrees of freedom for the part that one area's sample estimates.
    own_share = np.nan_to_num(own**2 * direct_variance / np.where(mse > 0, mse, 1))
    margin = stdtrit(freedom / np.maximum(own_share**2, 1e-9), 0.975) * np.sqrt(mse)
    limits = limits_of_means(y)
    if (outside := (estimate < limits[0] - 1e-9) | (estimate > limits[1] + 1e-9)).any():
        notify(
            f"The proportion is outside 0 to 1 in {listing(areas.frame['region'][outside])}, so it is flagged "
            "suppress. Method logistic stays inside."
        )
    return assemble(
        method=method.replace("local-", "local ").capitalize(),
        formula=parsed.text,
        areas=areas.frame,
        keys=areas.keys,
        direct=direct,
        direct_se=np.sqrt(direct_variance),
        estimate=estimate,
        mse=mse,
        interval=(estimate - margin, estimate + margin),
        limits=limits,
        errors=JointErrors(loadings, direct_variance, with_direct),
        coefficients=coefficients,
        parameters=parameters,
        weights=calibrated,
        extra=extra,
    )


def _check_options(
    method: str, formula: Formula, known_sizes: bool, cluster: str | None, delta: float | None, distance: bool
) -> None:
    if method == "direct" and formula.columns:
        raise InputError(f"The direct estimator uses no covariates. Write '{formula.response} ~ 1'.")
    if delta is not None and (method != "sample-size-dependent" or not 0 < delta < np.inf):
        raise InputError(
            "delta is a positive number, for method sample-size-dependent only. Correct or omit it."
        )
    if distance and not method.endswith("calibration"):
        raise InputError("distance and bounds belong to the calibration methods. Omit them.")
    if known_sizes and (cluster is not None or method.endswith("calibration")):
        raise InputError("known_sizes goes with neither cluster nor calibration. Omit it.")


def _require_population_weights(d: Array, areas: Areas, column: str) -> None:
    if not areas.size[areas.n > 0].sum() / 3 < d.sum() < 3 * areas.size.sum():
        raise InputError(
            f"This estimator sets the weights against the areas' sizes, but {quote(column)} adds up to "
            f"{d.sum():,.6g} and N to {areas.size.sum():,.6g}. Give weights and sizes in the same unit."
        )


@dataclass(frozen=True, eq=False)
class _Regression:
    beta: Array
    root: Array
    estimate: Array
    mse: Array
    loadings: Array
    residual: Array
    squared_bias: float
    unit_variance: float


@dataclass(frozen=True, eq=False)
class _Sample:
    y: Array
    d: Array
    units: Array
    areas: Areas
    simple: bool

    def _variance_of_means(self, values: Array) -> tuple[Array, Array]:
        """Each area's linearised variance with replacement, and how many sampling units it rests on."""
        areas, count = self.areas, self.units.max() + 1
        scores = (
            self.d
            * (values - areas.means(values, self.d)[areas.of_record])
            / areas.sums(self.d)[areas.of_record]
        )
        codes, pairs = pd.factorize(areas.of_record * count + self.units)
        squares = np.bincount(pairs // count, np.bincount(codes, scores) ** 2, len(areas.n))
        return squares * count / (count - 1), np.bincount(pairs // count, minlength=len(areas.n))

    def _pooled(self, values: Array) -> tuple[float, Array]:
        """The pooled variance for one effective record, and one over each area's effective size."""
        variance, units = self._variance_of_means(values)
        weight = np.where(self.areas.n > 0, self.areas.sums(self.d), np.nan)
        share, several = self.areas.sums(self.d**2) / weight**2, units > 1
        if not several.any():
            raise InputError(
                "No area has two records or clusters, so no error can be estimated. Merge areas."
            )
        count = self.units.max() + 1
        pooled = np.sum((units * variance / share)[several]) / np.sum(units[several] - 1)
        return float(pooled * (count - 1) / count), share

    def direct(self, known_sizes: bool) -> tuple[Array, Array, Array]:
        """Each area's estimate, its variance, and that variance's degrees of freedom."""
        areas, y, d = self.areas, self.y, self.d
        estimate, (variance, units) = areas.means(y, d), self._variance_of_means(y)
        unknown = (units == 1) | (variance <= (1e-12 * estimate) ** 2)
        if known_sizes:
            estimate = areas.sums(d * y) / areas.size
            variance = areas.sums(d * (d - 1).clip(0) * y**2) / areas.size**2
            unknown = variance == 0
        elif self.simple:
            variance = (
                (1 - areas.n / areas.size)
                * variance
                * self.units.max()
                / len(y)
                * areas.n
                / (areas.n - 1).clip(1)
            )
        if (unknown := unknown & (areas.n > 0) & (areas.n < areas.size)).any():
            notify(
                "The sample shows no spread, so the variance is a pooled one. Areas: "
                f"{listing(areas.frame['region'][unknown])}."
            )
            pooled, share = self._pooled(y)
            variance = np.where(unknown, pooled * share, variance)
        variance[areas.n == areas.size] = 0.0  # nobody is left to vary
        blank = np.where(areas.n > 0, 1.0, np.nan)
        return estimate * blank, variance * blank, np.where(unknown | (units < 2), np.inf, units - 1)

    def regression(self, x: Array, population_x: Array, known_sizes: bool) -> _Regression:
        """The synthetic estimator. Its MSE adds the squared bias, averaged over areas, to its variance.

        One area's own estimate of that bias is mostly noise, and often negative.
        """
        areas, y, d, count = self.areas, self.y, self.d, self.units.max() + 1
        inverse = np.linalg.inv(qr_triangle(x * np.sqrt(d)[:, None]))
        bread = inverse @ inverse.T
        beta = inverse @ (inverse.T @ (x.T @ (d * y)))
        residual = y - x @ beta
        scores = group_sums(self.units, x * (d * residual)[:, None], count) * np.sqrt(count / (count - 1))
        if known_sizes:
            strata = np.unique(x, axis=0)
            if len(strata) != x.shape[1]:
                raise InputError("known_sizes needs post-strata. Write the formula like 'y ~ C(group)'.")
            sizes = np.linalg.solve(strata.T, areas.size @ population_x)
            if (sizes < 1e-9 * sizes.sum()).any():
                raise InputError("A post-stratum has a sample but no population. Correct the counts.")
            bread = np.linalg.inv(strata.T * sizes @ strata)
            beta, scores = bread @ (x.T @ (d * y)), x * (np.sqrt(d * (d - 1).clip(0)) * y)[:, None]
        root = bread @ qr_triangle(scores).T
        unit_variance, share = self._pooled(residual)
        sampled, gap = areas.n > 0, areas.means(residual, d)
        if sampled.sum() < 3 or unit_variance <= (1e-10 * np.abs(y).max()) ** 2:
            raise InputError(
                "The synthetic estimator's bias needs three sampled areas, and residuals. Give more data."
            )
        gaps = OneWay.of_areas(gap[sampled], np.ones((sampled.sum(), 1)), (unit_variance * share)[sampled])
        bias = gaps.fit("reml")
        shared = max(bias.beta[0] ** 2 - bias.root[0, 0] ** 2, 0.0)
        squared_bias = shared + (bias.ratio or gaps.fit("ampl").ratio)
        loadings = population_x @ root
        mse = (loadings**2).sum(axis=1) + squared_bias + unit_variance / areas.size
        standardised = gap / np.sqrt(squared_bias + unit_variance * share)
        return _Regression(
            beta, root, population_x @ beta, mse, loadings, standardised, squared_bias, unit_variance
        )
