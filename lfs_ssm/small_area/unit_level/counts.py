"""Counts and proportions, by Poisson and logistic regressions with bootstrap MSEs."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from lfs_ssm.checks import choose
from lfs_ssm.messages import ConvergenceError, InputError, notify
from lfs_ssm.small_area.result import AreaEstimates, JointErrors, assemble, coefficient_table
from lfs_ssm.small_area.shared.arrays import Array
from lfs_ssm.small_area.shared.columns import Table
from lfs_ssm.small_area.shared.eblup import notify_zero_variance
from lfs_ssm.small_area.shared.formula import Formula, Regressors
from lfs_ssm.small_area.unit_level.census import Cells, sum_over_census
from lfs_ssm.small_area.unit_level.glmm import NODES, Binomial, Family, Glmm, GlmmFit, Poisson
from lfs_ssm.small_area.unit_level.nested_error import bootstrap_size
from lfs_ssm.small_area.unit_level.population import Areas, Population, PopulationLike
from lfs_ssm.survey.problems import quote


def poisson(
    data: pd.DataFrame,
    formula: str,
    *,
    population: PopulationLike | None = None,
    exposure: str | None = None,
    dispersion: float | str | None = None,
    fit: str | None = None,
    replicates: int = 200,
    seed: int = 0,
) -> AreaEstimates:
    """Estimate each area's count. The response may be a survey's weighted count.

    Parameters
    ----------
    data : DataFrame
        Records, cells or areas, with `region`.
    formula : str
        Such as `"unemployed ~ x"`.
    population : DataFrame or iterable of DataFrame, optional
        A census whose `N` is the exposure. Without it the counts are summed over the rows of `data`, where a
        blank response means no sample.
    exposure : str, optional
        The column to which the expected count is proportional.
    dispersion : float or "estimate", optional
        Variance over mean. By default it comes from `se` if there is one row for each area, and is otherwise
        estimated (or is 1, if fitted by laplace or quadrature).
    fit : {"pql", "laplace", "quadrature", "fixed"}, optional
        The last has no area effects. By default pql if the dispersion is estimated, and otherwise laplace
        (quadrature for proportions in very small samples).
    replicates : int, default 200
        Bootstrap samples for the MSE.
    seed : int, default 0
        For the bootstrap.

    Returns
    -------
    AreaEstimates
        Its `table` has `region, direct, direct_se, estimate, se, lower, upper, cv, flag`, `n`, `synthetic`
        and `residual`.

    Raises
    ------
    InputError
        If a value is unusable, or the outcome never or always occurs at some level of a covariate.
    ConvergenceError
        If no fit is found.
    """
    return _estimate(Poisson, data, formula, population, exposure, None, dispersion, fit, replicates, seed)


def logistic(
    data: pd.DataFrame,
    formula: str,
    *,
    population: PopulationLike | None = None,
    trials: str | None = None,
    weight: str | None = None,
    dispersion: float | str = 1.0,
    fit: str | None = None,
    replicates: int = 200,
    seed: int = 0,
) -> AreaEstimates:
    """Estimate each area's proportion, from 0 to 1.

    Parameters
    ----------
    data : DataFrame
        Records, cells or areas, with `region`. The response is 0 or 1, or counts successes.
    formula : str
        Such as `"unemployed ~ age + C(sex)"`.
    trials : str, optional
        The column with each row's number of trials; by default 1.
    weight : str, optional
        A column of survey weights. They are scaled to each area's effective sample size, because raw ones
        pass for a huge sample and inflate the area variance.
    dispersion : float or "estimate", default 1
        The variance over that of a binomial.
    population, fit, replicates, seed
        As in `poisson`.

    Returns
    -------
    AreaEstimates
        As from `poisson`.

    Raises
    ------
    InputError, ConvergenceError
        As `poisson` does.
    """
    return _estimate(Binomial, data, formula, population, trials, weight, dispersion, fit, replicates, seed)


@dataclass(frozen=True)
class _Fitter:
    """A dispersion of None is estimated."""

    name: str
    dispersion: float | None

    def __call__(self, model: Glmm, *, precise: bool = True) -> GlmmFit:
        if self.name == "fixed":
            return model.fixed(self.dispersion)
        if self.name == "pql" or self.dispersion is None:
            return model.pql(self.dispersion, 1e-8 if precise else 1e-3)
        return model.likelihood(self.dispersion, NODES[self.name], precise=precise)


def _estimate(
    family: Family,
    data: pd.DataFrame,
    formula: str,
    population: PopulationLike | None,
    size_column: str | None,
    weight_column: str | None,
    dispersion: float | str | None,
    fit_name: str | None,
    replicates: int,
    seed: int,
) -> AreaEstimates:
    parsed, table, replicates = Formula.parse(formula), Table.of(data, "data"), bootstrap_size(replicates)
    census = None if population is None else Population(population, table, parsed)
    if census is not None:
        table = census.sample
        if census.summary is not None:
            census.summary.numbers("N")
    y = table.numbers(parsed.response, blanks=census is None, sign="not negative")
    seen = ~np.isnan(y)
    size = (
        np.ones(len(y))
        if size_column is None
        else table.numbers(size_column, blanks=True, sign="not negative")
    )
    if family is Binomial:
        size = np.where(~seen & ~(size > 0), 1.0, size)
        table.refuse(
            y > size, f"{quote(parsed.response)} exceeds the number of trials. Give 0 or 1, or `trials`."
        )
        table.refuse(
            seen & (y % 1 > 0), f"{quote(parsed.response)} is not a whole number. Give counts of successes."
        )
    table.refuse(~(size > 0), f"{quote(size_column)} is zero or blank. Give the row's size.")
    regressors, regions = Regressors(parsed, table), table.labels("region")
    regressors.require_estimable(table, seen, "sampled rows", spare=2)
    if not y[seen].any() or (family is Binomial and (y == size)[seen].all()):
        raise InputError(f"{quote(parsed.response)} never or always occurs in the sample. Check the column.")
    group, sampled_regions = pd.factorize(regions[seen])
    survey_weights = np.ones(len(group))
    if weight_column is None and "weight" in table and table["weight"].nunique() > 1:
        remedy = "Name it in `weight`" if family is Binomial else "Give weighted counts"
        notify(f"The column 'weight' is not used. {remedy}, or put the design's variables in the formula.")
    if weight_column is not None:
        survey_weights = Table(table.frame[seen], table.name).numbers(weight_column, sign="positive")
    effective = np.bincount(group, survey_weights * size[seen]) / np.bincount(
        group, survey_weights**2 * size[seen]
    )
    model = Glmm(
        family,
        y[seen],
        size[seen],
        regressors.x[seen],
        group,
        survey_weights * effective[group],
        regressors.names,
    )

    given_se = None
    if family is Poisson and "se" in table and census is None and len(set(regions)) == len(table):
        given_se = table.standard_errors(y)
        if size_column is None:
            notify(
                "No exposure is given, so the counts do not follow the areas' sizes unless the formula does."
            )
    fitter = _choose_fitter(model, dispersion, fit_name, None if given_se is None else given_se[seen])
    fit = fitter(model)
    truth = _model_of_truth(model, fitter, fit)

    effects = pd.Series(fit.effects, index=sampled_regions)
    if census is None:
        areas, cells = _own_rows(table, regressors.x, size, seen)
    else:
        expected, cells = sum_over_census(census, regressors, family, fit.beta, effects)
        areas = census.areas(size)
    target = _Target(model, areas, cells, survey_weights, finite=census is not None)
    estimate = target.predict(model.y, fit, None if census is None else expected)
    errors, unseen_variance = target.bootstrap(fitter, truth, replicates, np.random.default_rng(seed))

    units = areas.size if family is Binomial else np.ones(len(areas.size))
    direct, direct_variance, residual = _direct(model, fit, truth, areas, survey_weights)
    direct_se = np.sqrt(direct_variance) / units
    loadings = errors.T / np.sqrt(len(errors)) / units[:, None]
    kind = "Poisson" if family is Poisson else "Logistic" if weight_column is None else "Weighted logistic"
    return assemble(
        method=f"{kind} ({fitter.name})",
        formula=parsed.text,
        areas=areas.frame,
        keys=areas.keys,
        direct=direct / units,
        direct_se=direct_se if given_se is None else given_se,
        estimate=estimate / units,
        mse=(loadings**2).sum(axis=1) + unseen_variance / units**2,
        limits=(0.0, 1.0 if family is Binomial else np.inf),
        errors=JointErrors(loadings, direct_se**2),
        coefficients=coefficient_table(regressors.names, fit.beta, fit.covariance),
        parameters={"area_variance": truth.area_variance, "dispersion": fit.dispersion},
        loglik=fit.loglik,
        extra={
            "n": areas.n,
            "synthetic": cells.totals(family, fit.beta, 0 * units)[0] / units,
            "residual": residual,
        },
    )


def _choose_fitter(
    model: Glmm, dispersion: float | str | None, name: str | None, se: Array | None
) -> _Fitter:
    if name is not None:
        choose("fit", name, ("pql", *NODES, "fixed"))
    if dispersion is None and se is not None and (known := (se > 0) & (model.y > 0)).any():
        dispersion = float(np.sum(se[known] ** 2) / model.y[known].sum())
        notify(f"The dispersion is {dispersion:.4g}, the sampling variances' sum over the counts' sum.")
    elif dispersion is None:
        dispersion = 1.0 if name in NODES else "estimate"
    if dispersion == "estimate":
        if name in NODES:
            raise InputError(
                f"A fit by {name} cannot estimate the dispersion. Give its value, or fit by pql."
            )
        fitter = _Fitter(name or "pql", None)
    elif isinstance(dispersion, str) or not 0 < dispersion < np.inf:
        raise InputError(f"dispersion is {quote(dispersion)}. Give a positive number, or 'estimate'.")
    else:
        fitter = _Fitter(name or _integration(model), float(dispersion))
    if fitter.name != "fixed" and model.group.max() < 2:
        raise InputError("An area variance needs at least three sampled areas. Set fit to fixed.")
    one_row_each = model.group.max() + 1 == len(model.y)
    if model.family is Poisson and fitter.dispersion == 1 and (one_row_each or (model.y % 1 > 0).any()):
        notify(
            "Dispersion 1 suits counts of respondents. If these are weighted, their noise passes for area "
            "effects and the errors are far too small: set dispersion to 'estimate'."
        )
    return fitter


def _integration(model: Glmm) -> str:
    """Laplace's approximation is quick, but can diverge on a few yes-or-no answers an area."""
    few = model.family is Binomial and np.median(np.bincount(model.group, model.size)) < 20
    return "quadrature" if few else "laplace"


def _model_of_truth(model: Glmm, fitter: _Fitter, fit: GlmmFit) -> GlmmFit:
    """What the bootstrap draws from. A fixed model's errors still hold the area effects."""
    truth = fit
    if fitter.name == "fixed":
        try:
            truth = replace(fitter, name=_integration(model))(model)
        except (InputError, ConvergenceError):
            notify("Area effects could not be estimated, so the errors assume that there are none.")
            return fit
    if truth.area_variance == 0:
        notify_zero_variance("Compare with Fay-Herriot by method amrl, which keeps it positive.")
    mean = model.family.mean(model.x @ truth.beta + truth.effects[model.group])
    variance = truth.dispersion * model.size * model.family.variance(mean)
    pearson = np.sum((model.y - model.size * mean) ** 2 / np.maximum(variance, 1e-300))
    binary = model.family is Binomial and model.size.max() == 1
    if fitter.dispersion and not binary and pearson > 1.5 * len(mean) and chdtrc(len(mean), pearson) < 1e-3:
        notify(
            f"The data vary {pearson / len(mean):.3g} times as much as dispersion {fitter.dispersion:.4g} "
            "allows, "
            "so the errors are too small. Set dispersion to 'estimate'."
        )
    return truth


def _own_rows(table: Table, x: Array, size: Array, seen: Array) -> tuple[Areas, Cells]:
    area, labels = table.coded_regions()
    grouped = table.frame.groupby(area)
    frame = grouped.first().loc[:, grouped.nunique().max() <= 1].assign(region=labels)
    n = np.bincount(area[seen], minlength=len(labels))
    return Areas(frame, np.bincount(area, size), area[seen], n), Cells(area, x, size)


def _direct(
    model: Glmm, fit: GlmmFit, truth: GlmmFit, areas: Areas, weights: Array
) -> tuple[Array, Array, Array]:
    """Each area's direct count, its variance under the model, and its standardised residual."""
    family = model.family
    weights = (
        weights * (areas.size / np.where(areas.n > 0, areas.sums(weights * model.size), 1))[areas.of_record]
    )
    blank = np.where(areas.n > 0, 1.0, np.nan)
    direct = areas.sums(weights * model.y) * blank
    local = areas.means(family.mean(model.x @ truth.beta + truth.effects[model.group]), weights * model.size)
    variance = truth.dispersion * family.variance(local) * areas.sums(weights**2 * model.size) * blank
    mean = family.mean(model.x @ fit.beta)
    spread = model.size * family.variance(mean)
    total = (
        truth.dispersion * areas.sums(weights**2 * spread)
        + truth.area_variance * areas.sums(weights * spread) ** 2
    )
    return (
        direct,
        variance,
        (direct - areas.sums(weights * model.size * mean)) / np.sqrt(np.where(total > 0, total, np.nan)),
    )


@dataclass(frozen=True, eq=False)
class _Target:
    """The areas' counts. In a `finite` population the sample is part of them, and the rest is random."""

    model: Glmm
    areas: Areas
    cells: Cells
    survey_weights: Array
    finite: bool

    def predict(self, y: Array, fit: GlmmFit, expected: Array | None = None) -> Array:
        effects = np.zeros(len(self.areas.n))
        effects[self.areas.of_record] = fit.effects[self.model.group]
        return self._count(y, fit.beta, effects, expected)

    def _count(self, y: Array, beta: Array, effects: Array, expected: Array | None = None) -> Array:
        if expected is None:
            expected = self.cells.totals(self.model.family, beta, effects)[0]
        if not self.finite:
            return expected
        fitted = self.areas.sums(self.model.size * self._means(beta, effects))
        return self.areas.sums(y) + (expected - fitted).clip(0)

    def _means(self, beta: Array, effects: Array) -> Array:
        return self.model.family.mean(self.model.x @ beta + effects[self.areas.of_record])

    def bootstrap(
        self, fitter: _Fitter, truth: GlmmFit, replicates: int, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """The errors of refits to samples drawn from `truth`, and the variance of the unsampled units."""
        model, errors, unseen = self.model, [], np.zeros(len(self.areas.n))
        ranks, order = self.areas.drawing_order(model.y, model.size, model.x, self.survey_weights)
        place = np.argsort(order)
        for _ in range(replicates):
            effects = rng.normal(0, np.sqrt(truth.area_variance), len(unseen))[ranks]
            mean = self._means(truth.beta, effects)
            y = model.family.draw(rng, mean[order], model.size[order], truth.dispersion)[place]
            try:
                refit = fitter(replace(model, y=y), precise=False)
            except (InputError, ConvergenceError):
                continue
            expected, variance = self.cells.totals(model.family, truth.beta, effects)
            errors.append(self.predict(y, refit) - self._count(y, truth.beta, effects, expected))
            if self.finite:
                unseen += (variance - self.areas.sums(model.size * model.family.variance(mean))).clip(0)
        if failed := replicates - len(errors):
            remedy = "Merge rare levels, use fewer covariates, or give `dispersion`."
            if 2 * failed > replicates:
                raise ConvergenceError(
                    f"{failed} of {replicates} bootstrap samples could not be fitted. {remedy}"
                )
            notify(
                f"{failed} of {replicates} bootstrap samples could not be fitted and are left out. {remedy}"
            )
        return np.array(errors), truth.dispersion * unseen / len(errors)
