"""What is measured on the data before estimation and then held with the parameters: scales and smoothers."""

from dataclasses import dataclass

import numpy as np

from lfs_ssm.messages import InputError, notify
from lfs_ssm.structural.prepare.design_se import (
    SeRegression,
    SeSmoother,
    fit_regression,
    fit_smoother,
    panel_estimates,
    panel_shares,
)
from lfs_ssm.structural.spec.specification import Specification
from lfs_ssm.structural.toolkit.averages import masked_mean, opening_mean, yearly_movement
from lfs_ssm.survey import Survey


@dataclass(frozen=True)
class Baseline:
    """Inside the model, data are (estimate - centre[region]) / unit, so that no tolerance depends on the unit.

    `size` is each region's level relative to the others, and `columns` holds each auxiliary column's centre and
    scale. There is one smoother for all regions, or one each when they are fitted separately.
    """

    unit: float
    centre: np.ndarray
    size: np.ndarray
    typical_se: np.ndarray
    panel_spread: np.ndarray
    columns: dict[str, np.ndarray]
    smoothers: tuple[SeSmoother, ...]
    regression: SeRegression | None


def _pools(survey: Survey, count: int) -> list[Survey]:
    return [survey] if count == 1 else [survey.select(region) for region in survey.regions]


def raw_variances(smoothers: tuple[SeSmoother, ...], survey: Survey) -> np.ndarray:
    pools = zip(smoothers, _pools(survey, len(smoothers)), strict=True)
    return np.concatenate([smoother.raw_variance(pool) for smoother, pool in pools])


def design_se(
    model: Specification, survey: Survey, smoothers: tuple[SeSmoother, ...], regression: SeRegression | None
) -> np.ndarray:
    """The standard errors that the model uses, for each panel's estimate of its whole region."""
    if regression is not None:
        return regression.apply(survey, raw_variances(smoothers, survey))
    pools = zip(smoothers, _pools(survey, len(smoothers)), strict=True)
    smooth = np.concatenate([smoother.apply(pool) for smoother, pool in pools])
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


def measure_baseline(
    model: Specification, survey: Survey, source: str | None, binomial_top: float
) -> Baseline:
    direct, regions = survey.direct, len(survey.regions)
    smoothers: tuple[SeSmoother, ...] = ()
    regression, typical_se, spread = None, np.zeros(regions), np.ones(regions)
    if model.errors is not None and source is not None:
        if model.design_se != "smooth" and source == "spread":
            raise InputError(f"design_se = {model.design_se!r} needs a column se. Add it, or use 'smooth'.")
        pools = _pools(survey, 1 if model.joint else regions)
        smoothers = tuple(fit_smoother(pool, source, binomial_top) for pool in pools)
        if model.design_se == "regression":
            regression = fit_regression(survey, raw_variances(smoothers, survey))
        se = design_se(model, survey, smoothers, regression)
        variance = np.nansum((panel_shares(survey) * se) ** 2, axis=2)
        typical_se = np.sqrt(masked_mean(np.where(np.isnan(direct), np.nan, variance), 1))
        squares = np.minimum(panel_surprises(survey, se, smoothers) ** 2, 16)
        spread = np.fmax(np.sqrt(masked_mean(squares, (1, 2))), 1.0)
    level = masked_mean(direct, 1)
    positive = np.nanmin(direct) >= 0 and (level > 0).all()
    size = level / np.exp(np.log(level).mean()) if positive else np.ones(regions)
    square = masked_mean(yearly_movement(direct, survey.periods_per_year) / size**2, None)
    if not square > 0:
        square = masked_mean((direct - level[:, None]) ** 2, None) + np.mean(typical_se**2)
    if not square > 0:
        raise InputError(f"{survey.source}: the estimates never change, so there is nothing to model.")
    return Baseline(
        unit=float(np.sqrt(square)),
        centre=opening_mean(direct, survey.periods_per_year),
        size=size,
        typical_se=typical_se,
        panel_spread=spread,
        columns=_column_scales(model, survey, size),
        smoothers=smoothers,
        regression=regression,
    )
