"""Fay-Herriot with covariates that are themselves estimates (Ybarra and Lohr, 2008)."""

import numpy as np

from lfs_ssm.messages import ConvergenceError, InputError
from lfs_ssm.small_area.area_level.jackknife import jackknife
from lfs_ssm.small_area.shared.arrays import Array
from lfs_ssm.small_area.shared.eblup import Prediction, notify_zero_variance
from lfs_ssm.small_area.shared.formula import check_rank
from lfs_ssm.survey.problems import listing


def ybarra_lohr(y: Array, x: Array, variance: Array, x_variance: Array, names: list[str]) -> Prediction:
    sampled = ~np.isnan(y)

    def predict(used: Array) -> tuple[Array, Array, Array]:
        check_rank(x[used], names, "sampled areas left when the jackknife deletes one")
        beta, area_variance = _fit(y[used], x[used], variance[used], x_variance[used], names)
        unexplained = area_variance + x_variance @ beta**2
        shrinkage = np.where(sampled, unexplained / (unexplained + variance), 0.0)
        estimate = x @ beta + shrinkage * np.nan_to_num(y - x @ beta)
        return estimate, (1 - shrinkage) * unexplained, np.append(beta, area_variance)

    estimate, _, parameters = predict(sampled)
    beta, area_variance = parameters[:-1], parameters[-1]
    if area_variance == 0:
        notify_zero_variance("Check the covariates' standard errors, and smooth raw sampling variances.")
    mse, loadings, covariance = jackknife(y, variance, predict)
    residual = (y - x @ beta) / np.sqrt(area_variance + x_variance @ beta**2 + variance)
    found = {"area_variance": area_variance}
    return Prediction(
        estimate, mse, mse, x @ beta, residual, loadings, beta, covariance[:-1, :-1], found, None
    )


def _fit(y: Array, x: Array, variance: Array, x_variance: Array, names: list[str]) -> tuple[Array, float]:
    lengths = np.linalg.norm(x, axis=0)
    x, x_variance, weight = x / lengths, x_variance / lengths**2, np.ones(len(y))
    for step in range(1000):
        moments = (x.T * weight) @ x - np.diag(weight @ x_variance)
        if np.linalg.eigvalsh(moments)[0] <= 0:
            noisy = listing(np.array(names)[x_variance.any(axis=0)])
            raise InputError(
                f"The errors of {noisy} are as large as the differences between areas, so no slope can be "
                "estimated. Check the standard errors, or leave the covariate out."
            )
        beta = np.linalg.solve(moments, (weight * y) @ x)
        noise = variance + x_variance @ beta**2
        area_variance = max(np.sum((y - x @ beta) ** 2 - noise) / (len(y) - x.shape[1]), 0.0)
        previous, weight = weight, 1 / (area_variance + noise)
        if step and np.abs(weight / previous - 1).max() < 1e-9:
            return beta / lengths, area_variance
        if step > 30:
            weight = np.sqrt(weight * previous)  # damps a cycle between two fits
    raise ConvergenceError("The measurement-error model did not converge. Use fewer covariates with errors.")
