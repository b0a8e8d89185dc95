"""The survey errors' parameters: where their search starts, and the values that their equations need."""

from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from lfs_ssm.messages import InputError
from lfs_ssm.structural.prepare.design_se import pseudo_errors
from lfs_ssm.structural.prepare.error_process import (
    ERROR_DECAY,
    ERROR_LASTING,
    ERROR_SCALE,
    ERROR_SHARE,
    FULL_SAMPLE_RATIO,
    PANEL_CORRELATION,
    REGIONAL_ERROR,
    REPLACEMENT,
    ErrorProcess,
    error_variance,
    panel_variances,
)
from lfs_ssm.structural.prepare.sample import Sample
from lfs_ssm.structural.spec.parts import DirectErrors, PanelErrors
from lfs_ssm.structural.toolkit.averages import masked_mean
from lfs_ssm.structural.toolkit.catalogue import Catalogue
from lfs_ssm.structural.toolkit.unknowns import Formula, Unknown, Value


@dataclass(frozen=True)
class ErrorValues:
    """The autoregression's coefficients and innovation variances. For correlated panels, also the factor on the
    standard error of the mean of 1, 2, ... of them, and its reciprocal.
    """

    coefficients: Value
    innovation: Value
    mean_sd: Value | None = None
    mean_precision: Value | None = None


def declare_errors(catalogue: Catalogue, sample: Sample, process: ErrorProcess) -> ErrorValues:
    correlated = isinstance(process.errors, PanelErrors) and bool(process.errors.correlated)
    _add_parameters(catalogue, sample, process, correlated)
    regressions = Formula(process.regressions)
    coefficients = catalogue.value(lambda at: at(regressions)[0])
    if not correlated:
        return ErrorValues(
            coefficients, catalogue.value(lambda at: at(regressions)[1] * error_variance(at)[..., None, None])
        )
    variances = Formula(partial(panel_variances, panels=sample.shape[2]))
    mean_sd = catalogue.value(lambda at: np.sqrt(at(variances)[1]))
    mean_precision = catalogue.value(lambda at: 1 / at(mean_sd))
    innovation = catalogue.value(lambda at: at(regressions)[1] * at(variances)[0][..., None, None])
    return ErrorValues(coefficients, innovation, mean_sd, mean_precision)


def _add_parameters(catalogue: Catalogue, sample: Sample, process: ErrorProcess, correlated: bool) -> None:
    errors, context = process.errors, catalogue.context
    # One estimate a period cannot tell a larger error from a rougher population, so its se is trusted more.
    direct = isinstance(errors, DirectErrors)
    sets = 1 if context.pooled else context.regions
    precision = 0.1 if direct else float(np.sqrt(sets / max(sample.used.sum(), 1)))

    def add(unknown: Unknown, steps: float, widen: float = 1.0, regional: bool | None = None) -> None:
        prior = unknown.prior
        step = min(steps * precision, prior.step)
        prior = replace(prior, sd=prior.sd * widen, step=step, firm=prior.firm or direct)
        catalogue.add(unknown, prior=prior, regional=regional)

    scale = replace(ERROR_SCALE, prior=replace(ERROR_SCALE.prior, centre=sample.baseline.se_factor))
    add(scale, 1, 3.0 if correlated else 0.3 if direct else 1.0)
    if context.pooled and context.joint and not direct:
        add(REGIONAL_ERROR, np.sqrt(context.regions), 3.0 if correlated else 1.0, regional=True)
    if process.has_curve:
        for unknown in (ERROR_SHARE, ERROR_LASTING, ERROR_DECAY):
            add(unknown, 12)
    if process.linked:
        add(REPLACEMENT, 5)
    if process.by_panel:
        _add_by_panel(catalogue, sample, process, 2 * precision)
    if isinstance(errors, PanelErrors) and errors.data is not None:
        ratio = partial(_full_sample_ratio, sample, errors)
        catalogue.add(FULL_SAMPLE_RATIO, regional=True, start=ratio, free=False)
    elif correlated:
        limit = 1 / (sample.shape[2] - 1)
        prior = replace(PANEL_CORRELATION.prior, centre=-0.2 * limit, low=-limit, high=limit)
        catalogue.add(PANEL_CORRELATION, prior=prior)


def _add_by_panel(catalogue: Catalogue, sample: Sample, process: ErrorProcess, step: float) -> None:
    regress = cache(partial(_pseudo_error_regression, sample, process, catalogue.context.pooled))

    def first_estimate(owner: int, lag: int) -> np.ndarray:
        return np.asarray(regress(owner)[:, lag])

    for owner in dict.fromkeys(process.owner(j) for j in range(sample.shape[2])):
        catalogue.add(process.innovation_variance(owner), start=partial(first_estimate, owner, 0), free=False)
        for lag in range(1, int(process.orders[process.members(owner)].max()) + 1):
            unknown = process.coefficient(owner, lag)
            prior = replace(unknown.prior, step=step)
            catalogue.add(unknown, prior=prior, start=partial(first_estimate, owner, lag))


def _pseudo_error_regression(sample: Sample, process: ErrorProcess, pooled: bool, owner: int) -> np.ndarray:
    """[region or 1, 1 + order]: the paper's relative innovation variance, then its first coefficients."""
    pseudo = pseudo_errors(sample.survey)
    spread = sample.sd * sample.baseline.unit * np.sqrt(np.maximum(1 - sample.shares, 1e-6))
    errors = np.where(sample.used, (pseudo - masked_mean(pseudo, 1, keepdims=True)) / spread, np.nan)
    longest, periods = int(process.lag.max()), sample.shape[1]
    padded = np.pad(errors, ((0, 0), (longest, 0), (0, 0)), constant_values=np.nan)
    # [region, period, panel, step]: each error, then its predecessors.
    chains = padded[:, (longest + np.arange(periods))[:, None, None] - process.lag, process.panel]
    members = process.members(owner)
    order = int(process.orders[members].max())
    rows = chains[:, :, members, : order + 1].reshape(1 if pooled else len(chains), -1, order + 1)
    complete = np.isfinite(rows).all(axis=2, keepdims=True)
    rows = np.where(complete, rows, 0.0)
    # Five imaginary uncorrelated errors keep a short series' regression tame.
    products = rows.transpose(0, 2, 1) @ rows + 5 * np.eye(order + 1)
    coefficients = np.linalg.solve(products[:, 1:, 1:], products[:, 1:, :1])[:, :, 0]
    residual = products[:, 0, 0] - (coefficients * products[:, 0, 1:]).sum(axis=1)
    coefficients /= np.maximum(np.abs(coefficients).sum(axis=1, keepdims=True) / 0.95, 1.0)
    return np.column_stack((residual / (complete.sum(axis=(1, 2)) + 5), coefficients))


def _full_sample_ratio(sample: Sample, errors: PanelErrors) -> np.ndarray:
    """Each region's full-sample variance over what independent panels would give."""
    assert errors.data is not None
    survey, panels = sample.survey, sample.shape[2]
    full = errors.data.grid("se", survey.regions, survey.periods, "PanelErrors")
    independent = ((sample.shares * sample.raw_se) ** 2).sum(axis=2)
    both = np.isfinite(full + independent)
    ratio = masked_mean(np.where(both, full**2, np.nan), 1) / masked_mean(
        np.where(both, independent, np.nan), 1
    )
    if not (usable := (ratio > 0) & (ratio < panels)).all():
        raise InputError(
            f"PanelErrors: the full-sample se of {survey.regions[usable.argmin()]} is missing, or larger than its "
            "panels allow. Give it in the estimates' unit, for periods that have all their panels."
        )
    return np.asarray(ratio)
