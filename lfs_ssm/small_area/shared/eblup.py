"""The Fay-Herriot predictor and its mean squared errors, on arrays."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from lfs_ssm.messages import notify
from lfs_ssm.small_area.shared.arrays import Array
from lfs_ssm.small_area.shared.one_way import ADJUSTED, OneWay, OneWayFit

LIKELIHOODS = ("reml", "ml", "moments", *ADJUSTED)
COMBINED = ("pretest", "pretest-aml", "reml-aml")


@dataclass(frozen=True, eq=False)
class Prediction:
    """An area-level fit on the model's scale. Intervals rest on `interval_mse`."""

    estimate: Array
    mse: Array
    interval_mse: Array
    synthetic: Array
    residual: Array
    loadings: Array
    beta: Array
    beta_covariance: Array
    parameters: dict[str, float]
    loglik: float | None


def notify_zero_variance(remedy: str) -> None:
    notify(
        "The area variance is estimated at zero, so the estimates rest on the covariates and hardly on each "
        f"area's own sample, and the errors of areas with no sample may be too small. {remedy}"
    )


def corrected(mse: Array, correction: Array, floor: Array) -> Array:
    """Subtract a second-order correction, except where it is so large that the expansion has broken down."""
    broken = (correction > 0) & (mse - correction <= floor) | (correction < -10 * mse)
    if broken.any():
        notify(
            "The area variance is too poorly known for the MSE's bias correction, which is left out in "
            f"{broken.sum():,} rows. Prefer method reml, with fewer parameters."
        )
    return np.where(broken, mse, mse - correction)


def eblup(
    y: Array, x: Array, variance: Array, *, method: str, mse: str = "standard", test_level: float = 0.2
) -> Prediction:
    """`y` is NaN with no sample. Equation numbers are those of Molina, Rao and Datta (2015)."""
    sampled = ~np.isnan(y)
    model = OneWay.of_areas(y[sampled], x[sampled], variance[sampled])
    first_method = "reml" if method in COMBINED else method
    first, null = model.fit(first_method), model.at(0.0)
    statistic = np.sum(null.residual**2 / model.noise)
    p_value = chdtrc(sampled.sum() - x.shape[1], statistic)
    at_zero, no_evidence = first.ratio == 0, p_value >= test_level

    fit, used = first, first_method
    if method == "pretest" and no_evidence:
        fit = null
    elif (method == "reml-aml" and at_zero) or (method == "pretest-aml" and (at_zero or no_evidence)):
        fit, used = model.fit("ampl"), "ampl"  # (6.2) and (6.1)
        notify("The data show little area variance, so it comes from the adjusted profile likelihood.")
    if fit.ratio == 0:
        notify_zero_variance("Smooth raw sampling variances (smooth='hby'), or use method reml-aml or amrl.")

    synthetic_mse = ((x @ null.root) ** 2).sum(axis=1)
    if mse == "standard":
        error = interval_error = _second_order_mse(fit, used, model, x, sampled)  # (3.2), (5.1), (6.3)
    else:
        usual = synthetic_mse if at_zero else _second_order_mse(first, first_method, model, x, sampled)
        interval_error = usual  # (3.3), (6.4)
        error = synthetic_mse if mse == "pretest" and no_evidence else usual  # (4.1), (6.5)
        if mse == "pretest" and no_evidence:
            notify(
                "The test finds no area effects, so `se` allows for none and understates any that exist. "
                "For intervals use `lower` and `upper`, or set mse to standard."
            )

    synthetic = x @ fit.beta
    shrinkage, residual = np.zeros(len(y)), np.full(len(y), np.nan)
    shrinkage[sampled], residual[sampled] = fit.shrinkage, fit.residual / np.sqrt(fit.ratio + model.noise)
    return Prediction(
        synthetic + shrinkage * np.nan_to_num(y - synthetic),
        error,
        interval_error,
        synthetic,
        residual,
        (1 - shrinkage)[:, None] * (x @ fit.root),
        fit.beta,
        fit.root @ fit.root.T,
        {"area_variance": fit.ratio, "area_effects_p_value": p_value},
        fit.loglik,
    )


def _second_order_mse(fit: OneWayFit, method: str, model: OneWay, x: Array, sampled: Array) -> Array:
    weight = np.zeros(len(x))
    weight[sampled] = 1 / (fit.ratio + model.noise)
    kept = 1 - fit.ratio * weight
    spread = ((x @ fit.root) ** 2).sum(axis=1)
    m, first, second = int(sampled.sum()), float(weight.sum()), float(weight @ weight)
    uncertainty, bias = 2 / second, 0.0
    if method == "moments":
        uncertainty, bias = 2 * m / first**2, 2 * (m * second - first**2) / first**3
    if method in ("ml", "ampl", "ampl-yl"):
        bias -= float(weight**2 @ spread / second)
    if method in ("amrl", "ampl"):
        bias += 2 / fit.ratio / second
    g1, g2, g3 = fit.ratio * kept, kept**2 * spread, kept**2 * weight * uncertainty
    if bias <= 0:
        return g1 + g2 + 2 * g3 - kept**2 * bias
    return corrected(g1 + g2 + 2 * g3, kept**2 * bias, g2)
