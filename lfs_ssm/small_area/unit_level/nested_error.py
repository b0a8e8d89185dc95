"""Area means from unit records, by the nested-error model y = x'beta + area effect + error."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.optimize import minimize_scalar

from lfs_ssm.checks import choose
from lfs_ssm.messages import InputError, collect_notices, notify
from lfs_ssm.small_area.result import AreaEstimates, JointErrors, assemble, coefficient_table, within_limits
from lfs_ssm.small_area.shared.arrays import Array, qr_triangle
from lfs_ssm.small_area.shared.columns import Table
from lfs_ssm.small_area.shared.eblup import Prediction, corrected, eblup, notify_zero_variance
from lfs_ssm.small_area.shared.formula import Formula, Regressors, check_rank
from lfs_ssm.small_area.shared.one_way import OneWay, OneWayFit
from lfs_ssm.small_area.unit_level.population import Areas, Population, PopulationLike, limits_of_means

_TITLES = {
    "unit": "Nested-error EBLUP (reml)",
    "unit-ml": "Nested-error EBLUP (ml)",
    "unit-amrl": "Nested-error EBLUP (amrl)",
    "eblup-b": "EBLUP-B",
    "obp": "Observed best prediction",
}
METHODS = tuple(_TITLES)


def nested_error(
    data: pd.DataFrame,
    formula: str,
    *,
    population: PopulationLike,
    method: str = "unit",
    replicates: int | None = None,
    seed: int = 0,
) -> AreaEstimates:
    """Predict each area's finite-population mean. Survey weights are not used.

    Parameters
    ----------
    data : DataFrame
        One row for each respondent, with `region`.
    formula : str
        Such as `"y ~ x + C(group)"`.
    population : DataFrame, Series or iterable of DataFrame
        A row for each `region` with its size `N` and the covariates' means, or a census, which may come in
        chunks.
    method : str, default "unit"
        unit (REML), unit-ml or unit-amrl (adjusted REML, never zero) for the EBLUP; eblup-b for Ardilly's
        model of the areas' sample means; obp for observed best prediction.
    replicates : int, default 200
        Bootstrap samples for the MSE of obp.
    seed : int, default 0
        For that bootstrap.

    Returns
    -------
    AreaEstimates
        Its `table` has `region, direct, direct_se, estimate, se, lower, upper, cv, flag`, `n`, `synthetic`
        and `residual`.

    Raises
    ------
    InputError
        If a value is unusable, the covariates are collinear, or an option does not fit the method.
    """
    choose("method", method, METHODS)
    if replicates is not None and method != "obp":
        raise InputError(f"The MSE of method {method} is a formula, not a bootstrap. Omit replicates.")
    parsed = Formula.parse(formula)
    known = Population(population, Table.of(data, "data"), parsed)
    y, regressors = known.sample.numbers(parsed.response), Regressors(parsed, known.sample)
    areas, population_x = known.covariate_means(regressors)
    sampled, sample = areas.n > 0, NestedSample(y, regressors.x, areas, population_x)
    if sampled.sum() < 3:
        raise InputError("An area variance needs at least three sampled areas. Use a design-based method.")
    if "weight" in known.sample and known.sample["weight"].nunique() > 1:
        notify(
            "The nested-error model does not use the column 'weight'. "
            "Put the design's variables in the formula."
        )
    within = areas.within_variance(y)
    if within <= (1e-12 * np.abs(y).max()) ** 2:
        raise InputError(f"{parsed.response} is constant within every area. Use an area-level method.")
    direct, n = np.where(sampled, areas.means(y), np.nan), np.where(sampled, areas.n, np.nan)
    if method == "eblup-b":
        check_rank(population_x[sampled], regressors.names, "sampled areas")
        fit = eblup(direct, population_x, within / n, method="reml")
        fit.parameters["error_variance"] = within
    else:
        check_rank(regressors.x, regressors.names, "records", spare=2)
        if method == "obp":
            fit = sample.observed_best(bootstrap_size(replicates), np.random.default_rng(seed))
        else:
            fit = sample.eblup(method.removeprefix("unit").lstrip("-") or "reml")
    sampling_variance = (1 - sample.fraction) * within / n
    limits = limits_of_means(y)
    return assemble(
        method=_TITLES[method],
        formula=parsed.text,
        areas=areas.frame,
        keys=areas.keys,
        direct=direct,
        direct_se=np.sqrt(sampling_variance),
        estimate=within_limits(fit.estimate, limits, areas.keys["region"]),
        mse=fit.mse,
        limits=limits,
        errors=JointErrors(fit.loadings, sampling_variance),
        coefficients=coefficient_table(regressors.names, fit.beta, fit.beta_covariance),
        parameters=fit.parameters,
        loglik=fit.loglik,
        extra={"n": areas.n, "synthetic": fit.synthetic, "residual": fit.residual},
    )


def bootstrap_size(replicates: int | None) -> int:
    if replicates is not None and not 2 <= replicates <= 100_000:
        raise InputError(f"replicates is {replicates}. Give between 2 and 100,000; 200 is usual.")
    return replicates or 200


@dataclass(frozen=True, eq=False)
class NestedSample:
    y: Array
    x: Array
    areas: Areas
    population_x: Array

    @property
    def fraction(self) -> Array:
        return self.areas.n / self.areas.size

    @cached_property
    def triangle(self) -> Array:
        return qr_triangle(self.x)

    def own_weight(self, ratio: float | Array) -> Array:
        """The weight of an area's own residual, for a ratio of area variance to error variance."""
        return 1 - (1 - self.fraction) / (1 + self.areas.n * ratio)

    def fit(self, method: str) -> OneWayFit:
        group = np.unique(self.areas.of_record, return_inverse=True)[1]
        model = OneWay.of_records(self.y, self.x, group, np.ones(len(group)), None)
        left = qr_triangle(np.vstack([model.means, model.within]))[-1, -1]
        if abs(left) <= 1e-11 * np.linalg.norm(self.y):
            raise InputError("The covariates give the response exactly. Leave out the one that repeats it.")
        return model.fit(method)

    def eblup(self, method: str) -> Prediction:
        """Battese, Harter and Fuller's predictor, with Prasad and Rao's MSE for a finite population."""
        fit, n, rest = self.fit(method), self.areas.n, 1 - self.fraction
        if fit.ratio == 0:
            notify_zero_variance("Method unit-amrl keeps it positive.")
        between, within = fit.area_variance, fit.scale
        own, mean_x = self.own_weight(fit.ratio), self.areas.means(self.x)
        residual, synthetic = self.areas.means(self.y) - mean_x @ fit.beta, self.population_x @ fit.beta
        loadings = (self.population_x - own[:, None] * mean_x) @ fit.root

        total = within + n * between
        slopes = np.array([n, n > 0]) / total
        information = slopes @ slopes.T + np.diag([0, np.sum((n - 1).clip(0)) / within**2])
        covariance = 2 * np.linalg.inv(information * within**2) * within**2
        contrast = np.array([within, -between])
        g1, g3 = between * within / total, n * (contrast @ covariance @ contrast) / total**3
        g2 = (loadings**2).sum(axis=1)
        mse = rest**2 * (g1 + 2 * g3) + g2 + rest * within / self.areas.size
        if method != "reml":
            by_area = slopes[0] ** 2 @ ((mean_x @ fit.root) ** 2).sum(axis=1)
            by_error = (len(fit.beta) - between * by_area) / within
            score_bias = (
                -0.5 * np.array([by_area, by_error]) if method == "ml" else contrast / (between * within)
            )
            bias = covariance @ score_bias
            mse = corrected(mse, rest**2 * (bias[0] * within**2 + bias[1] * n * between**2) / total**2, g2)
        return Prediction(
            synthetic + own * residual,
            mse,
            mse,
            synthetic,
            np.where(n > 0, residual * np.sqrt(n / total), np.nan),
            loadings,
            fit.beta,
            fit.root @ fit.root.T,
            {"area_variance": between, "error_variance": within},
            fit.loglik if method == "ml" else fit.restricted_loglik,
        )

    def best_predictive(self, y: Array, x: Array) -> tuple[Array, Array, float]:
        """The estimates, coefficients and variance ratio that minimise Jiang, Nguyen and Rao's (1.7)."""
        areas, used = self.areas, self.areas.n > 0
        # Orthonormal covariates, so that neither their units nor their origins cost digits.
        basis = np.linalg.inv(self.triangle)
        x, population_x = x @ basis, self.population_x @ basis
        # As published, the criterion's noise grows with the response's level. A constant term absorbs it.
        constant = np.linalg.lstsq(x, np.ones(len(y)), rcond=None)[0]
        level = y.mean() if np.abs(x @ constant - 1).max() < 1e-8 else 0.0
        y = y - level
        mean_y, mean_x = areas.means(y), areas.means(x)
        squares = areas.sums((y - mean_y[areas.of_record]) ** 2)
        spread = np.where(areas.n > 1, squares / (areas.n - 1).clip(1), areas.within_variance(y))
        squared_mean = (mean_y**2 - (1 - self.fraction) * spread / areas.n.clip(1))[used]
        known_x, seen_x, seen_y, typical = (
            population_x[used],
            mean_x[used],
            mean_y[used],
            areas.n[used].mean(),
        )

        def solve(shrinkage: Array) -> tuple[Array, Array]:
            own = self.own_weight((shrinkage / (1 - shrinkage) / typical)[:, None])[:, used]
            z = known_x - own[:, :, None] * seen_x
            pull = ((1 - own) * seen_y) @ known_x - np.einsum("gi,gij->gj", own * seen_y, z)
            beta = (np.linalg.pinv(z.transpose(0, 2, 1) @ z, rcond=1e-13) @ pull[:, :, None])[:, :, 0]
            return (own**2 @ seen_y**2) + (1 - 2 * own) @ squared_mean - (beta * pull).sum(axis=1), beta

        grid = np.linspace(0, 0.999, 21)
        values = solve(grid)[0]
        k = int(np.argmin(values))
        bracket = grid[max(k - 1, 0)], grid[min(k + 1, len(grid) - 1)]
        found = minimize_scalar(
            lambda at: solve(np.array([at]))[0][0], bounds=bracket, options={"xatol": 1e-6}
        )
        best = found.x if found.fun < values[k] else grid[k]
        beta, ratio = solve(np.array([best]))[1][0], best / (1 - best) / typical
        estimate = level + population_x @ beta + self.own_weight(ratio) * (mean_y - mean_x @ beta)
        return estimate, basis @ (beta + level * constant), ratio

    def observed_best(self, replicates: int, rng: np.random.Generator) -> Prediction:
        """The MSE resamples records within areas (3.3), so it does not rest on the model."""
        areas, n = self.areas, self.areas.n
        estimate, beta, ratio = self.best_predictive(self.y, self.x)
        if ratio == 0:
            notify_zero_variance("Compare with method unit-amrl, which keeps it positive.")
        ranks, order = areas.drawing_order(self.y, self.x)
        rank, place = ranks[areas.of_record[order]], np.argsort(order)
        first, count = np.searchsorted(rank, rank), n[areas.of_record[order]]
        picks = (order[first + rng.integers(count)][place] for _ in range(replicates))
        draws, betas, _ = map(
            np.array, zip(*(self.best_predictive(self.y[k], self.x[k]) for k in picks), strict=True)
        )
        loadings = (draws - estimate).T / np.sqrt(replicates)
        mse = np.mean((draws - areas.means(self.y)) ** 2, axis=0)

        with collect_notices(quiet=True):
            model, own = self.eblup("reml"), self.own_weight(ratio)
        spread = areas.sums((self.y - areas.means(self.y)[areas.of_record]) ** 2)
        flat = (n > 0) & (spread <= n * (1e-12 * np.abs(self.y).max()) ** 2)
        if flat.any():
            notify("Resampling needs two different values, so the MSE rests on the model in areas with one.")
        between, within = model.parameters["area_variance"], model.parameters["error_variance"]
        unseen = (own - self.fraction) ** 2 / n.clip(1) + (1 - self.fraction) / areas.size
        mse = np.where(flat, (1 - own) ** 2 * between + unseen * within + (loadings**2).sum(axis=1), mse)
        # The coefficients suit sampled areas only: when these keep most of their own mean, they can be wild.
        if not n.all():
            notify("Observed best prediction needs a sample, so areas with none get the nested-error EBLUP.")
        mse = np.where((n > 0) & (self.fraction < 1), mse, model.mse)
        return replace(
            model,
            estimate=np.where(n > 0, estimate, model.estimate),
            mse=mse,
            interval_mse=mse,
            loadings=np.column_stack([loadings * (n > 0)[:, None], model.loadings * (n == 0)[:, None]]),
            beta=beta,
            beta_covariance=np.atleast_2d(np.cov(betas.T)),
            parameters={"variance_ratio": ratio},
            loglik=None,
        )
