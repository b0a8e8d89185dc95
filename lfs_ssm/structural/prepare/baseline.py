"""What is measured on the data before estimation and then held with the parameters: scales and smoothers."""

from dataclasses import dataclass

import numpy as np

from lfs_ssm.messages import InputError, notify
from lfs_ssm.structural.components.seasonal import Seasonal
from lfs_ssm.structural.prepare.design_se import (
    SeRegression,
    SeSmoother,
    fit_regression,
    fit_smoother,
    panel_estimates,
    panel_shares,
    pseudo_errors,
)
from lfs_ssm.structural.spec.specification import Specification
from lfs_ssm.structural.toolkit.averages import is_positive, masked_mean, opening_mean, yearly_movement
from lfs_ssm.structural.toolkit.scale import LogScale
from lfs_ssm.survey import Survey


@dataclass(frozen=True)
class Baseline:
    """Inside the model, data are (estimate - centre[region]) / unit, so that no tolerance depends on the unit.

    `size` is each region's magnitude relative to the others, and `columns` holds each auxiliary column's centre and
    scale. There is one smoother for all regions, or one each when they are fitted separately. `se_factor` is 1
    unless the panels show the given standard errors to be far out.
    """

    unit: float
    centre: np.ndarray
    size: np.ndarray
    typical_se: np.ndarray
    se_factor: float
    panel_spread: np.ndarray
    columns: dict[str, np.ndarray]
    smoothers: tuple[SeSmoother, ...]
    regression: SeRegression | None
    log_scale: LogScale | None


def _pools(survey: Survey, count: int) -> list[Survey]:
    return [survey] if count == 1 else [survey.select(region) for region in survey.regions]


def raw_variances(smoothers: tuple[SeSmoother, ...], survey: Survey) -> np.ndarray:
    pools = zip(smoothers, _pools(survey, len(smoothers)), strict=True)
    return np.concatenate([smoother.raw_variance(pool) for smoother, pool in pools])


def design_se(
    model: Specification,
    survey: Survey,
    smoothers: tuple[SeSmoother, ...],
    regression: SeRegression | None,
    first: np.ndarray | None = None,
) -> np.ndarray:
    """The standard errors that the model uses, for each panel's estimate of its whole region."""
    if regression is not None:
        return regression.apply(survey, raw_variances(smoothers, survey))
    pools = zip(smoothers, _pools(survey, len(smoothers)), strict=True)
    firsts = [None] * len(smoothers) if first is None else np.split(first, len(smoothers))
    smooth = np.concatenate(
        [smoother.apply(pool, own) for (smoother, pool), own in zip(pools, firsts, strict=True)]
    )
    if model.design_se == "smooth":
        return smooth
    given = np.sqrt(raw_variances(smoothers, survey))
    if zeros := int((given == 0).sum()):
        notify(
            f"{survey.source}: se is 0 in {zeros} rows, which would pin the model; they take a smoothed value."
        )
    return np.where(given > 0, given, smooth)


def panel_surprises(survey: Survey, se: np.ndarray, smoothers: tuple[SeSmoother, ...]) -> np.ndarray:
    """Each panel against the precision-weighted mean of the others, in standard errors, its usual bias aside."""
    value = panel_estimates(survey) - np.concatenate([smoother.panel_bias for smoother in smoothers])[:, None]
    precision = np.nan_to_num(se**-2.0)
    weighted = np.nan_to_num(value) * precision
    others = precision.sum(axis=2, keepdims=True) - precision
    others = np.where((precision > 0).sum(axis=2, keepdims=True) >= 3, others, np.nan)
    return np.asarray(
        (value - (weighted.sum(axis=2, keepdims=True) - weighted) / others) / np.sqrt(se**2 + 1 / others)
    )


def _column_scales(model: Specification, survey: Survey, size: np.ndarray) -> dict[str, np.ndarray]:
    scales: dict[str, np.ndarray] = {}
    for part in model.components:
        for name, scale in part.column_scales(survey, size, model.pooled and model.joint).items():
            if name in scales:
                raise InputError(f"Two auxiliary columns are named {name!r}. Rename one.")
            scales[name] = scale
    return scales


def direct_variance(survey: Survey, se: np.ndarray) -> np.ndarray:
    """[region, period], from the panels' standard errors; 0 where there is no estimate."""
    return np.asarray(np.nansum((panel_shares(survey) * se) ** 2, axis=2))


def _spread_over_se(survey: Survey, se: np.ndarray, smoothers: tuple[SeSmoother, ...]) -> float:
    """How many times further apart the panels lie than their standard errors allow, where that is far from 1."""
    bias = np.concatenate([smoother.panel_bias for smoother in smoothers])[:, None]
    distance = np.abs(pseudo_errors(survey) - bias) / (
        se * np.sqrt(np.maximum(1 - panel_shares(survey), 1e-12))
    )
    distance = distance[np.isfinite(distance)]
    ratio = float(np.median(distance) / 0.6745) if len(distance) >= 20 else 1.0
    return ratio if ratio > 2 or 1e-6 < ratio < 0.2 else 1.0


def working_direct(survey: Survey, scale: LogScale | None, first: np.ndarray) -> np.ndarray:
    """The direct estimates on the working scale, by the tangents at their `first` estimates."""
    if scale is None:
        return survey.direct
    return np.asarray(scale.working(first) + scale.reference[:, None] * (survey.direct / first - 1))


def measure_baseline(
    model: Specification, survey: Survey, source: str | None, binomial_top: float
) -> Baseline:
    direct, regions = survey.direct, len(survey.regions)
    smoothers: tuple[SeSmoother, ...] = ()
    regression, variance, spread, se_factor = None, np.zeros(direct.shape), np.ones(regions), 1.0
    if model.errors is not None and source is not None:
        if model.design_se != "smooth" and source == "spread":
            raise InputError(f"design_se = {model.design_se!r} needs a column se. Add it, or use 'smooth'.")
        pools = _pools(survey, 1 if model.joint else regions)
        smoothers = tuple(fit_smoother(pool, source, binomial_top) for pool in pools)
        if model.design_se == "regression":
            regression = fit_regression(survey, raw_variances(smoothers, survey))
        se = design_se(model, survey, smoothers, regression)
        se_factor = _spread_over_se(survey, se, smoothers)
        variance = direct_variance(survey, se * se_factor)
        squares = np.minimum(panel_surprises(survey, se * se_factor, smoothers) ** 2, 16)
        spread = np.fmax(np.sqrt(masked_mean(squares, (1, 2))), 1.0) * se_factor
    log_scale, magnitude = None, masked_mean(direct, 1)
    if not is_positive(direct):
        # The level of a balance or a net flow says nothing of its size, but its spread does.
        magnitude = np.sqrt(masked_mean((direct - magnitude[:, None]) ** 2, 1))
    if model.scale == "multiplicative":
        log_scale = LogScale.measure(
            direct, variance, survey.periods_per_year if model.parts(Seasonal) else 1
        )
        first, magnitude = log_scale.first_estimates(direct, variance), log_scale.reference
        direct, variance = (
            working_direct(survey, log_scale, first),
            variance * (magnitude[:, None] / first) ** 2,
        )
    typical_se = np.sqrt(masked_mean(np.where(np.isnan(direct), np.nan, variance), 1))
    magnitude = np.maximum(magnitude, np.maximum(0.3 * typical_se, 1e-6 * magnitude.max()))
    size = magnitude / np.exp(np.log(magnitude).mean()) if magnitude.all() else np.ones(regions)
    square = masked_mean(yearly_movement(direct, survey.periods_per_year) / size**2, None)
    whole = masked_mean((direct - masked_mean(direct, 1)[:, None]) ** 2 / size[:, None] ** 2, None)
    if not square > 1e-20 * whole:
        square = whole + np.mean(typical_se**2)
    if not square > 0:
        raise InputError(f"{survey.source}: the estimates never change, so there is nothing to model.")
    return Baseline(
        unit=float(np.sqrt(square)),
        centre=opening_mean(direct, survey.periods_per_year),
        size=size,
        typical_se=typical_se,
        se_factor=se_factor,
        panel_spread=spread,
        columns=_column_scales(model, survey, size),
        smoothers=smoothers,
        regression=regression,
        log_scale=log_scale,
    )
