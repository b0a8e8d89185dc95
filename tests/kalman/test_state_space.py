"""Random time-varying systems against a dense Gaussian calculation."""

import numpy as np
import pytest
from scipy.stats import multivariate_normal

from lfs_ssm.kalman import StateSpace

PERIODS, STATES, SERIES, SHOCKS = 9, 3, 2, 2


def random_system(seed):
    random = np.random.default_rng(seed)

    def variances(size, rank):
        root = random.standard_normal((PERIODS, size, rank))
        return root @ root.transpose(0, 2, 1)

    y = random.standard_normal((PERIODS, SERIES))
    y[random.random(y.shape) < 0.25] = np.nan
    return y, {
        "Z": random.standard_normal((PERIODS, SERIES, STATES)),
        "H": variances(SERIES, 1 + seed % 2),
        "T": 0.6 * random.standard_normal((PERIODS, STATES, STATES)),
        "R": random.standard_normal((PERIODS, STATES, SHOCKS)),
        "Q": variances(SHOCKS, SHOCKS),
        "a1": random.standard_normal(STATES),
        "P1": variances(STATES, STATES)[0],
    }


def dense(y, Z, H, T, R, Q, a1, P1, *, diffuse=False, last=PERIODS):
    """The mean and covariance of all the states, and the log-likelihood, with the first state perhaps diffuse."""
    size = PERIODS * STATES
    equations, shocks = np.eye(size), np.zeros((size, size))
    design, noise = np.zeros((y.size, size)), np.zeros((y.size, y.size))
    for t in range(PERIODS):
        now, before, rows = (
            slice(t * STATES, (t + 1) * STATES),
            slice((t - 1) * STATES, t * STATES),
            slice(t * SERIES, (t + 1) * SERIES),
        )
        shocks[now, now] = R[t - 1] @ Q[t - 1] @ R[t - 1].T if t else P1
        if t:
            equations[now, before] = -T[t - 1]
        design[rows, now], noise[rows, rows] = Z[t], H[t]
    response = np.linalg.inv(equations)
    seen = (~np.isnan(y) & (np.arange(PERIODS) < last)[:, None]).ravel()
    mean, prior, design = response[:, :STATES] @ a1, response @ shocks @ response.T, design[seen]
    variance, residual = (
        design @ prior @ design.T + noise[np.ix_(seen, seen)],
        y.ravel()[seen] - design @ mean,
    )
    gain = np.linalg.solve(variance, design @ prior).T
    mean, posterior = mean + gain @ residual, prior - gain @ design @ prior
    if diffuse:
        x = design @ response[:, 0]
        left, weighted = response[:, 0] - gain @ x, np.linalg.solve(variance, x)
        mean, posterior = (
            mean + left * (weighted @ residual) / (weighted @ x),
            posterior + np.outer(left, left) / (weighted @ x),
        )
    return mean.reshape(PERIODS, STATES), posterior, multivariate_normal(cov=variance).logpdf(residual)


@pytest.mark.parametrize("diffuse", [False, True])
@pytest.mark.parametrize("seed", range(12))
def test_filter_smoother_and_likelihood(seed, diffuse):
    y, system = random_system(seed)
    model = StateSpace(y, **system, diffuse=[diffuse, False, False])
    mean, covariance, loglik = dense(y, **system, diffuse=diffuse)
    smoothed, filtered = model.smooth(), model.filter()[0]
    np.testing.assert_allclose(smoothed.mean, mean, atol=1e-8)
    np.testing.assert_allclose(smoothed.variance.ravel(), covariance.diagonal(), atol=1e-8)
    np.testing.assert_allclose(model.covariance(2), covariance[6:9, 6:9], atol=1e-8)
    mean, covariance, _ = dense(y, **system, diffuse=diffuse, last=5)
    np.testing.assert_allclose(filtered.mean[4], mean[4], atol=1e-8)
    np.testing.assert_allclose(filtered.variance[4], covariance.diagonal()[12:15], atol=1e-8)
    if not diffuse:
        assert model.loglik() == pytest.approx(loglik, rel=1e-9)


def test_draws_have_the_joint_posterior():
    y, system = random_system(1)
    draws = StateSpace(y, **system, diffuse=[True, False, False]).draw(500).reshape(500, -1)
    mean, covariance, _ = dense(y, **system, diffuse=True)
    se = np.sqrt(covariance.diagonal())
    assert (np.abs(draws.mean(axis=0) - mean.ravel()) < 4 * se / np.sqrt(500)).all()
    assert (np.abs(np.cov(draws.T) - covariance) < 0.25 * np.outer(se, se)).all()


@pytest.mark.parametrize("unit", [1e-8, 1.0, 1e8])
def test_a_variance_is_never_negative(unit):
    """With no noise the level is known exactly, and plain subtraction would leave rounding error of either sign."""
    y = unit * np.random.default_rng(0).standard_normal(200).cumsum()
    model = StateSpace(y, Z=[1, 0], H=0, T=[[1, 1], [0, 1]], R=np.eye(2), Q=unit**2 * np.diag([1 / 3, 1e-9]))
    for estimates in (model.smooth(), model.filter()[0]):
        assert np.nanmin(estimates.variance) >= 0 and estimates.variance[:, 0].max() < 1e-12 * unit**2
        np.testing.assert_allclose(estimates.mean[:, 0], y, rtol=1e-9)


def test_a_masked_value_is_missing():
    y, system = random_system(3)
    masked = np.ma.masked_equal(np.nan_to_num(y, nan=-999.0), -999.0)
    assert StateSpace(masked, **system).loglik() == StateSpace(y, **system).loglik()
