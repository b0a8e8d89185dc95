"""Several estimates of each area, linked by structural error models (Kim, Park and Kim, 2015)."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from lfs_ssm.messages import ConvergenceError, InputError, notify
from lfs_ssm.small_area.area_level.jackknife import jackknife
from lfs_ssm.small_area.area_level.scales import DirectEstimates
from lfs_ssm.small_area.result import AreaEstimates
from lfs_ssm.small_area.shared.arrays import Array
from lfs_ssm.small_area.shared.columns import Table, with_covariates
from lfs_ssm.small_area.shared.eblup import Prediction
from lfs_ssm.small_area.shared.formula import Formula, quoted
from lfs_ssm.small_area.shared.one_way import OneWay
from lfs_ssm.survey.problems import quote


@dataclass(frozen=True, eq=False)
class _Source:
    """value = intercept + slope * truth + two errors. `covariance` is with the direct estimate's."""

    name: str
    value: Array
    variance: Array
    covariance: Array

    def noise(self, slope: float, direct: DirectEstimates) -> Array:
        return self.variance - 2 * slope * self.covariance + slope**2 * direct.variance

    def fit(self, direct: DirectEstimates, used: Array, constant: bool) -> tuple[float, float, float]:
        """The intercept, slope and model variance, by equations 3.4, 3.5 and 3.9 in turn."""
        used = used & ~np.isnan(self.value)
        x, y, weight = direct.y[used], self.value[used], np.ones(used.sum())
        for step in range(500):
            x_mean, y_mean = (constant * (weight @ values) / weight.sum() for values in (x, y))
            signal = weight @ ((x - x_mean) ** 2 - direct.variance[used])
            if signal <= 0:
                raise InputError(
                    f"The direct estimates differ no more than their errors explain, so {quote(self.name)} "
                    "cannot be linked to them. End the formula with '- 1', or use Fay-Herriot."
                )
            slope = weight @ ((x - x_mean) * (y - y_mean) - self.covariance[used]) / signal
            squares, noise = (y - y_mean - slope * (x - x_mean)) ** 2, self.noise(slope, direct)[used]
            if slope == 0 or not (noise > 0).all():
                raise InputError(
                    f"{quote(self.name)} is constant, or repeats the direct estimate. Leave it out."
                )
            model_variance = _moment_variance(squares, noise, len(x) - 1 - constant)
            previous, weight = weight, 1 / (model_variance + noise)
            if step and np.abs(weight / previous - 1).max() < 1e-9:
                return y_mean - slope * x_mean, slope, model_variance
            if step > 30:
                weight = np.sqrt(weight * previous)  # damps a cycle between two fits
        raise ConvergenceError(f"The link to {quote(self.name)} did not converge. Leave that source out.")


def combine_sources(
    data: pd.DataFrame, formula: str, *, population: pd.DataFrame | None = None, smooth: str | None = None
) -> AreaEstimates:
    """Combine the direct estimate with other measures of the same thing, each of which may be biased.

    Parameters
    ----------
    data : DataFrame
        One row for each `region`. The sampling error of a source `survey` is in `survey_se`, and that error's
        covariance with the direct estimate's in `survey_covariance`; both are zero if absent. A source may be
        blank in some areas.
    formula : str
        Such as `"estimate ~ survey + census"`. Each term is a source, linear in the truth, or proportional to
        it after `- 1`.
    population : DataFrame, optional
        The covariates of all areas. Those that `data` lacks are unsampled.
    smooth : {"hby", "rb", "design-effect", "average"}, optional
        Replace the sampling variances by a function of the column `n`.

    Returns
    -------
    AreaEstimates
        Its `table` has `region, direct, direct_se, estimate, se, lower, upper, cv, flag`, `synthetic` (from
        the sources alone) and `residual`.

    Raises
    ------
    InputError
        If a value is unusable, or a source cannot be linked to the direct estimates.
    ConvergenceError
        If no fit is found.
    """
    parsed, table = Formula.parse(formula), with_covariates(data, population)
    regions, constant = table.unique_regions(), "1" in parsed.terms()
    if not parsed.columns or set(parsed.terms()) - {"1"} != set(map(quoted, parsed.columns)):
        raise InputError("Each term must be a column of other estimates, as in 'estimate ~ survey + census'.")
    direct = DirectEstimates.read(table, parsed.response, smooth=smooth)
    sources = [_read_source(table, name, direct) for name in parsed.columns]
    seen = ~np.isnan(np.column_stack([direct.y, *(source.value for source in sources)]))
    table.refuse(~seen.any(axis=1), "there is no estimate from any source. Give one, or remove the area.")

    def predict(used: Array) -> tuple[Array, Array, Array]:
        links = np.array([source.fit(direct, used, constant) for source in sources])
        return *_combine(direct, sources, links, seen)[:2], links.ravel()

    estimate, _, found = predict(direct.sampled)
    mse, loadings, covariance = jackknife(direct.y, direct.variance, predict)
    links = found.reshape(-1, 3)
    weights = _combine(direct, sources, links, seen)[2]
    for source, (intercept, slope, model_variance), weight in zip(sources, links, weights.T[1:], strict=True):
        if model_variance == 0:
            notify(
                f"The model variance of {quote(source.name)} is estimated at zero, "
                "so it is trusted up to its "
                "sampling error. The MSEs allow for a positive one, from an adjusted likelihood. Check that "
                "the standard errors are not too large."
            )
            gap = source.value - intercept - slope * direct.y
            used = ~np.isnan(gap)
            gaps = OneWay.of_areas(gap[used], np.ones((used.sum(), 1)), source.noise(slope, direct)[used])
            mse = mse + (weight / slope) ** 2 * gaps.fit("ampl").ratio
    others = seen[:, 1:].any(axis=1)
    alone = np.where(others[:, None], seen & (np.arange(seen.shape[1]) > 0), seen)
    synthetic = np.where(others, _combine(direct, sources, links, alone)[0], np.nan)
    first, (intercept, slope, model_variance) = sources[0], links[0]
    gap = np.sign(slope) * (intercept + slope * direct.y - first.value)
    kept = np.tile([constant, True, False], len(sources))
    fit = Prediction(
        estimate,
        mse,
        mse,
        synthetic,
        gap / np.sqrt(model_variance + first.noise(slope, direct)),
        loadings,
        found[kept],
        covariance[np.ix_(kept, kept)],
        {f"{source.name}_model_variance": link[2] for source, link in zip(sources, links, strict=True)},
        None,
    )
    names = [
        f"{source.name}: {part}" for source in sources for part in ("intercept", "slope")[1 - constant :]
    ]
    return direct.result(
        fit, method="Several sources", formula=parsed.text, names=names, keys={"region": regions}
    )


def _read_source(table: Table, name: str, direct: DirectEstimates) -> _Source:
    value = table.numbers(name, blanks=True)
    given, variance, covariance = ~np.isnan(value), np.zeros(len(table)), np.zeros(len(table))
    if (given & direct.sampled).sum() < 5:
        raise InputError(f"{quote(name)} shares fewer than 5 areas with the direct estimates. Leave it out.")
    if f"{name}_se" in table:
        variance = table.numbers(f"{name}_se", blanks=True, sign="not negative") ** 2
        table.refuse(given & np.isnan(variance), f"'{name}_se' is blank. Fill it in, with 0 for a census.")
    else:
        notify(f"There is no column '{name}_se', so {quote(name)} is taken to have no sampling error.")
    if (column := f"{name}_covariance") in table:
        covariance = np.where(given & direct.sampled, table.numbers(column, blanks=True), 0.0)
        table.refuse(np.isnan(covariance), f"{quote(column)} is blank. Fill it in.")
        too_large = covariance**2 > variance * direct.variance * (1 + 1e-9)
        table.refuse(
            too_large, f"{quote(column)} exceeds the product of the two standard errors. Correct it."
        )
    return _Source(name, value, variance, covariance)


def _moment_variance(squares: Array, noise: Array, freedom: int) -> float:
    def excess(variance: float) -> float:
        return np.sum(squares / (variance + noise)) - freedom

    if excess(0.0) <= 0:
        return 0.0
    return brentq(excess, 0.0, 2 * squares.sum() / freedom, xtol=1e-13 * noise.min(), rtol=1e-13)


def _combine(
    direct: DirectEstimates, sources: list[_Source], links: Array, seen: Array
) -> tuple[Array, Array, Array]:
    """Each area's least-squares mean of the rescaled sources (2.8), its variance, and their weights in it."""
    values, v = np.zeros(seen.shape), np.zeros((*seen.shape, seen.shape[1]))
    values[:, 0], v[:, 0, 0] = direct.y, direct.variance
    for k, (source, (intercept, slope, model_variance)) in enumerate(zip(sources, links, strict=True), 1):
        values[:, k] = (source.value - intercept) / slope
        v[:, k, k] = (model_variance + source.variance) / slope**2
        v[:, 0, k] = v[:, k, 0] = source.covariance / slope
    # Adding a constant to every covariance leaves the weights as they are, and allows a source with no error.
    shift = np.nanmedian(direct.variance)
    both = seen[:, :, None] & seen[:, None, :]
    eigenvalues, vectors = np.linalg.eigh(np.where(both, v + shift, 0.0))
    tolerance = 1e-13 * eigenvalues[:, -1:]
    direct.table.refuse(
        (eigenvalues < -1e3 * tolerance).any(axis=1),
        "the covariances with the direct estimate are together too large for unrelated sources. Keep one.",
    )
    inverse = 1 / np.where(eigenvalues > tolerance, eigenvalues, np.inf)
    weights = np.einsum("aik,ak,ak->ai", vectors, inverse, vectors.sum(axis=1)) * seen
    total = weights.sum(axis=1)
    weights /= total[:, None]
    return (weights * np.nan_to_num(values)).sum(axis=1), (1 / total - shift).clip(0), weights
