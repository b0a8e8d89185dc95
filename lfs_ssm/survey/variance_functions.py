"""Smooth noisy sampling variances (You and Hidiroglou, 2022). Arrays in, arrays out."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from lfs_ssm.messages import InputError

Array = NDArray[np.float64]
Correction = Literal["hby", "rb", "none"]
Z95 = 1.959963984540054
"""Standard errors on each side of a 95% interval."""


@dataclass(frozen=True)
class VarianceFunction:
    """A generalised variance function: variance = factor * exp(predictors @ coefficients).

    Its fields are plain numbers, so that it can be stored and applied unchanged to later data.
    """

    coefficients: tuple[float, ...]
    factor: float = 1.0

    def predict(self, predictors: ArrayLike) -> Array:
        """Smoothed variances; the last axis of `predictors` follows the coefficients. NaN gives NaN."""
        values = np.asarray(predictors, dtype=float)
        if values.shape[-1:] != (len(self.coefficients),):
            raise InputError(
                f"The variance function has {len(self.coefficients)} coefficients, but the predictors have "
                f"shape {values.shape}. Give the columns that it was fitted with."
            )
        return self.factor * np.exp(values @ np.array(self.coefficients))


def fit_variance_function(
    variance: ArrayLike, predictors: ArrayLike, *, correction: Correction = "hby"
) -> VarianceFunction:
    """Regress log variance on `predictors` (one row a variance, with a column of ones if one is wanted).

    The exponential of a fitted log is too small on average. `rb` (Rivest and Belmonte) multiplies it by
    exp(residual variance / 2); `hby` (Hidiroglou, Beaumont and Yung) keeps the sum of the variances.

    Rows with a zero or missing variance or a non-finite predictor take no part: callers who care say so.
    Redundant predictors (a constant sample size, say) get the smallest coefficients that fit.
    """
    if correction not in ("hby", "rb", "none"):
        raise InputError(f"Unknown correction {correction!r}. Use hby, rb or none.")
    raw, design = np.asarray(variance, dtype=float), np.asarray(predictors, dtype=float)
    if design.shape[:-1] != raw.shape:
        raise InputError(
            f"Variances of shape {raw.shape} do not match predictors of shape {design.shape}. "
            "Give one row of predictors for each variance."
        )
    if (raw < 0).any():
        raise InputError("A sampling variance is negative. Correct it, or leave it missing.")
    usable = np.isfinite(raw) & (raw > 0) & np.isfinite(design).all(axis=-1)
    raw, design = raw[usable], design[usable]
    lengths = np.linalg.norm(design, axis=0)
    lengths[lengths == 0] = 1.0
    scaled, _, rank, _ = np.linalg.lstsq(design / lengths, np.log(raw), rcond=1e-10)
    if raw.size <= rank:
        raise InputError(
            f"Smoothing needs more positive variances than predictors, but there are {raw.size} for "
            f"{design.shape[1]}. Give more variances, or use them unsmoothed."
        )
    coefficients = scaled / lengths
    fitted = design @ coefficients
    factors = {
        "none": 1.0,
        "rb": np.exp(np.sum((np.log(raw) - fitted) ** 2) / (raw.size - rank) / 2),
        "hby": raw.sum() / np.exp(fitted).sum(),
    }
    return VarianceFunction(tuple(coefficients.tolist()), float(factors[correction]))


def size_predictors(n: ArrayLike) -> Array:
    """The usual predictors, a constant and log n, on a new last axis. NaN where n is not positive."""
    size = np.asarray(n, dtype=float)
    return np.stack([np.ones_like(size), np.log(np.where(size > 0, size, np.nan))], axis=-1)


def design_effect_variance(proportion: ArrayLike, variance: ArrayLike, n: ArrayLike) -> Array:
    """Variances of proportions from the mean design effect and the mean proportion (equations 10 and 13).

    A proportion of 0 or 1 says nothing of the design effect, but counts in the mean proportion.
    """
    p, raw, size = (np.asarray(values, dtype=float) for values in (proportion, variance, n))
    if ((p < 0) | (p > 1)).any():
        raise InputError(
            "Design-effect smoothing is for proportions between 0 and 1. "
            "Divide percentages by 100, or smooth with hby or rb."
        )
    size = np.where(size > 0, size, np.nan)
    usable = (raw > 0) & (p > 0) & (p < 1) & (size > 0)
    if not usable.any():
        raise InputError(
            "Design-effect smoothing needs a proportion strictly between 0 and 1 with a positive variance "
            "and sample size. Give at least one."
        )
    effect = np.mean((raw * (size + 1))[usable] / (p * (1 - p) + raw)[usable])
    mean = np.mean(p[np.isfinite(p) & (size > 0)])
    # Equation 13 has a pole at n = effect - 1. No sample says less than one respondent does.
    return mean * (1 - mean) * effect / np.maximum(size + 1 - effect, effect)


def _chance_of_spread(variance: Array, n: Array) -> Array:
    """The chance 1 - exp(-rate n) that a sample of n has any variance, at the rate that gives the zeros seen."""
    from scipy.optimize import brentq

    known = np.isfinite(variance) & (n > 0)
    sizes, zeros = n[known], np.sum(variance[known] == 0)
    if not 0 < zeros < len(sizes):
        return np.ones(n.shape)
    rate = brentq(lambda rate: np.exp(-rate * sizes).sum() - zeros, 0, np.log(len(sizes) + 1) / sizes.min())
    return -np.expm1(-rate * n)


def _log_linear(variance: ArrayLike, n: ArrayLike, correction: Correction) -> Array:
    """Equations 7 and 8, where small samples may hold no case and so have a variance of zero.

    Zeros have no logarithm, and the other variances alone are too large on average. Each of those, times the
    chance that it is positive, is unbiased again.
    """
    raw, size, predictors = np.asarray(variance, dtype=float), np.asarray(n, dtype=float), size_predictors(n)
    unbiased = raw * _chance_of_spread(raw, size) if raw.shape == size.shape else raw
    smoothed = fit_variance_function(unbiased, predictors, correction=correction).predict(predictors)
    known = np.isfinite(raw + smoothed)
    return smoothed * raw[known].sum() / smoothed[known].sum() if correction == "hby" else smoothed


def smooth_variances(
    variance: ArrayLike, n: ArrayLike, *, method: str = "hby", proportion: ArrayLike | None = None
) -> Array:
    """Fit and apply in one step. `method` is hby, rb, design-effect or average (the mean of those three).

    A variance of zero counts as an estimate like any other. One that is unknown must be NaN.
    """
    if method in ("hby", "rb"):
        return _log_linear(variance, n, "hby" if method == "hby" else "rb")
    if method not in ("design-effect", "average"):
        raise InputError(f"Unknown smoothing {method!r}. Use hby, rb, design-effect or average.")
    if proportion is None:
        raise InputError(f"Smoothing by {method} needs the estimated proportions. Give `proportion`.")
    by_effect = design_effect_variance(proportion, variance, n)
    if method == "design-effect":
        return by_effect
    return (by_effect + smooth_variances(variance, n) + smooth_variances(variance, n, method="rb")) / 3
