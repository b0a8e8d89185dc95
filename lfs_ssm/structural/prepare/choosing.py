"""Makes the choices that a model leaves to the data."""

import numpy as np
import pandas as pd

from lfs_ssm.messages import InputError
from lfs_ssm.structural.components.seasonal import PERSISTENCE, Seasonal
from lfs_ssm.structural.components.trend import GROWTH, STEADY_GROWTH
from lfs_ssm.structural.spec.specification import Specification
from lfs_ssm.structural.toolkit.averages import is_positive, masked_mean
from lfs_ssm.structural.toolkit.choices import Choices, Scale
from lfs_ssm.survey import Survey

_EVIDENCE, _GAIN = 3.0, 0.03
"""The log-likelihood by which the multiplicative scale must win: so much, and so much more for each estimate."""


def choose(model: Specification, survey: Survey, has_errors: bool) -> Choices:
    count, seasonals = survey.kind == "total", model.parts(Seasonal)
    # A model with fixed sizes, or without priors, is a textbook one that says what it wants.
    textbook = not model.priors or any(name.endswith("_sd") for name in model.fixed)
    adaptive = not textbook and all(part.shrink for part in seasonals)
    return Choices(
        scale=_choose_scale(model, survey, has_errors, textbook),
        growth=count or GROWTH.sd.name in model.fixed or not (has_errors or textbook),
        floor=count and model.bounds is None and not (survey.direct < 0).any(),
        seasonal_form="adaptive" if adaptive or PERSISTENCE.name in model.fixed else "dummy",
    )


def _choose_scale(model: Specification, survey: Survey, has_errors: bool, textbook: bool) -> Scale:
    positive = is_positive(survey.direct)
    if model.scale == "multiplicative" and not positive:
        raise InputError(
            f"{survey.source} has a region whose estimates are often negative, or never positive, so it has no "
            "logarithm. Use the additive scale."
        )
    if model.scale != "auto":
        return model.scale
    if positive and STEADY_GROWTH.name in model.fixed:
        return "multiplicative"
    if textbook or not positive:
        return "additive"
    seasonal = bool(model.parts(Seasonal)) and not survey.seasonally_adjusted
    gain, count = evidence_for_logs(survey, seasonal=seasonal, spread=not has_errors)
    return "multiplicative" if gain > _EVIDENCE + _GAIN * count else "additive"


def evidence_for_logs(survey: Survey, *, seasonal: bool, spread: bool) -> tuple[float, int]:
    """The gain in log-likelihood, and over how many changes, from sizes that are proportional to the level.

    Each change is its season's usual one plus Laplace noise. The usual one is constant, or proportional. With
    `spread`, so is the noise; otherwise it is mostly survey error, whose size the model follows on either scale.
    """
    year, change = survey.periods_per_year, np.diff(survey.direct)
    level = (
        pd.DataFrame(survey.direct.T).rolling(max(year, 3), center=True, min_periods=1).mean().to_numpy().T
    )
    level = np.maximum(level[:, 1:], 0.01 * masked_mean(level, 1)[:, None])
    seasons = year if seasonal else 1

    def log_likelihood(power: float) -> np.ndarray:
        size, noise = level**power, level ** (power if spread else 0.5)
        weight = np.where(np.isnan(change), np.nan, size / noise**2)
        usual = np.empty(change.shape)
        for season in range(seasons):
            at = np.s_[:, season::seasons]
            usual[at] = (masked_mean((weight * change)[at], 1) / masked_mean((weight * size)[at], 1))[:, None]
        distance = masked_mean(np.abs(change - usual * size) / noise, 1)
        least = 1e-9 * masked_mean(level / noise, 1)
        return np.asarray(
            -np.log(distance + least) - masked_mean(np.where(np.isnan(change), np.nan, np.log(noise)), 1)
        )

    counts = np.isfinite(change).sum(axis=1)
    return float(np.nansum((log_likelihood(1.0) - log_likelihood(0.0)) * counts)), int(counts.sum())
