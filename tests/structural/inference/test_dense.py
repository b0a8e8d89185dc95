"""The whole model against a dense Gaussian calculation that has no recursion and shares no code with it.

Every variable is written as a linear function of all the shocks. Estimators are explicit matrices applied to the
data, and their mean squared errors come from multiplying out their errors.
"""

import numpy as np
import pytest
from scipy.linalg import block_diag

from lfs_ssm import Benchmark, Irregular, Model, PanelErrors, RotationBiases, Seasonal, Survey, Trend
from tests.structural.support import small_table, wide

R, T, P, AHEAD = 3, 14, 3, 2
SD = {
    "level": [0.3, 0.2, 0.4],
    "slope": [0.05, 0.08, 0.04],
    "seasonal": [0.1, 0.05, 0.12],
    "irregular": [0.2, 0.1, 0.15],
}
CORRELATION = {"level": 0.5, "slope": 0.25, "seasonal": 0.8, "irregular": 0.1}
AR = [[0.2, 0.0], [0.5, 0.1], [0.45, 0.2]]
INNOVATION = [0.95, 0.7, 0.65]
BIAS_SD, BIAS_CORRELATION = 0.5, 0.6
POWER = {"A": -0.5, "B": 0.5, "C": 0.0}
COMPOSITE = ((0.2, 0.4, 0.4), (-0.15, -0.15, 0.3))


def equicorrelated(sd, correlation):
    return np.outer(sd, sd) * (correlation + (1 - correlation) * np.eye(len(sd)))


@pytest.fixture(scope="module")
def survey():
    table = small_table(R, T, "3", seed=4)
    period = table["period"].astype(str)
    gone = (period == "2011Q2") | ((period == "2012Q1") & (table["region"] == "B"))
    gone |= (period.isin(["2010Q4", "2013Q2"]) & (table["region"] == "A")) & (table["panel"] == 2)
    return Survey.from_table(table[~gone], rotation="3")


def model(benchmark, solver):
    fixed = {f"{name}_sd": dict(zip("ABC", sd, strict=True)) for name, sd in SD.items()}
    fixed |= {f"{name}_correlation": value for name, value in CORRELATION.items()}
    fixed |= {
        f"ar_{j + 1}_{k + 1}": value for j, row in enumerate(AR) for k, value in enumerate(row) if value
    }
    fixed |= {f"innovation_variance_{j + 1}": value for j, value in enumerate(INNOVATION)}
    return Model(
        Trend(slope="random") + Seasonal(shrink=False, variance_power=POWER) + Irregular(),
        errors=PanelErrors(order=(1, 2, 2), by_panel=True),
        biases=RotationBiases(),
        design_se="given",
        pooled=False,
        shocks=None,
        benchmark=benchmark,
        solver=solver,
        fixed=fixed | {"error_scale": 1.0, "bias_sd": BIAS_SD, "bias_correlation": BIAS_CORRELATION},
    )


class Dense:
    """Rows of loadings on [diffuse constants, unit shocks]."""

    def __init__(self, survey):
        periods, time = T + AHEAD, np.arange(T + AHEAD)
        gap = time[:, None] - time
        later = time > 0
        response = {
            "level": (gap >= 0) * later,
            "slope": np.maximum(gap, 0) * later,
            "seasonal": (gap >= 0) * later * ((gap % 4 == 0) * 1.0 - (gap % 4 == 1)),
            "irregular": np.eye(periods),
        }
        parts = {}
        for name in SD:
            root = np.linalg.cholesky(equicorrelated(SD[name], CORRELATION[name]))
            scale = (time + 1.0) ** (np.array(list(POWER.values()))[:, None] / 2 * (name == "seasonal"))
            parts[name] = np.einsum("ab,ts,as->atbs", root, response[name], scale).reshape(R * periods, -1)
        # Errors that began long ago are stationary.
        burn = 60
        equations = np.eye((burn + T) * P)
        for t in range(2, burn + T):
            for j, k in np.ndindex(P, 2):
                equations[t * P + j, (t - k - 1) * P + (j - k - 1) % P] = -AR[j][k]
        errors = (np.linalg.inv(equations) * np.sqrt(np.tile(INNOVATION, burn + T)))[burn * P :]
        errors = np.kron(np.eye(R), np.linalg.cholesky(errors @ errors.T)) * np.nan_to_num(survey.se).reshape(
            -1, 1
        )
        bias = np.kron(np.linalg.cholesky(equicorrelated([BIAS_SD] * R, BIAS_CORRELATION)), np.eye(P) - 1 / P)
        bias = np.broadcast_to(bias.reshape(R, 1, P, -1), (R, T, P, R * P)).reshape(R * T * P, -1)
        start = {
            "trend": np.kron(np.eye(R), np.column_stack((time * 0 + 1, time))),
            "seasonal": np.kron(np.eye(R), np.vstack((np.eye(3), -np.ones(3)))[(time + 2) % 4]),
        }
        self.diffuse = 5 * R
        rows = block_diag(start["trend"], start["seasonal"], *parts.values(), np.hstack((errors, bias)))
        start_trend, start_seasonal, level, slope, seasonal, irregular = rows[: 6 * R * periods].reshape(
            6, R, periods, -1
        )
        self.target = {"trend": start_trend + level + slope, "seasonal": start_seasonal + seasonal}
        self.target["adjusted"] = self.target["trend"] + irregular
        self.target["estimate"] = value = self.target["adjusted"] + self.target["seasonal"]
        self.data = value[:, :T, None] + rows[6 * R * periods :].reshape(R, T, P, -1)
        self.survey, self.seen = survey, ~np.isnan(survey.estimate)
        weight = survey.weight.sum(axis=2)
        for t in range(1, T):
            weight[:, t] = np.where(weight[:, t] > 0, weight[:, t], weight[:, t - 1])
        weight = (weight / weight.sum(axis=0))[:, np.minimum(time, T - 1)]
        for name, rows in self.target.items():
            self.target[name] = np.concatenate((rows, np.einsum("at,atk->tk", weight, rows)[None]))
        self.target["change"] = np.diff(self.target["adjusted"], axis=1, prepend=0)

    def benchmarks(self, benchmark, last):
        """What each benchmark is meant to measure, its value, and what it really is."""
        for members in [] if benchmark is None else [[0, 1], [0, 1, 2]] if benchmark.groups else [[0, 1, 2]]:
            for t in range(last + 1):
                weight = self.survey.weight[:, t] * np.isin(np.arange(R), members)[:, None]
                if not weight.any():
                    continue
                cells = np.zeros((R, T, P))
                cells[:, t] = weight / weight.sum()
                share = cells.sum(axis=(1, 2))
                for lag, row in enumerate((benchmark.panel_weights or ())[: t + 1]):
                    seen = self.seen[:, t - lag]
                    rest = ((lag == 0) - (seen * row).sum(axis=1)) / np.maximum(seen.sum(axis=1), 1)
                    cells[:, t - lag] = share[:, None] * seen * (row + rest[:, None])
                value = np.nansum(cells * self.survey.estimate)
                yield (
                    share @ self.target["estimate"][:R, t],
                    value,
                    np.einsum("atj,atjk->k", cells, self.data),
                )

    def estimate(self, targets, benchmark=None, last=T - 1, seen=None):
        """Means, and the loadings of their errors."""
        seen = self.seen & (np.arange(T) <= last)[:, None] if seen is None else seen
        pretend = list(self.benchmarks(benchmark, last))
        meant = np.vstack((self.data[seen], *(row[0] for row in pretend)))
        values = np.append(self.survey.estimate[seen], [row[1] for row in pretend])
        real = np.vstack((self.data[seen], *(row[2] for row in pretend)))
        X, L = meant[:, : self.diffuse], meant[:, self.diffuse :]
        kriging = np.block([[L @ L.T, X], [X.T, np.zeros((self.diffuse, self.diffuse))]])
        wanted = np.hstack((targets[:, self.diffuse :] @ L.T, targets[:, : self.diffuse]))
        gain = np.linalg.solve(kriging, wanted.T).T[:, : len(values)]
        self.gain = gain
        return gain @ values, targets - gain @ real

    def loglik(self):
        X, L = np.split(self.data[self.seen], [self.diffuse], axis=1)
        y, precision = self.survey.estimate[self.seen], np.linalg.inv(L @ L.T)
        information = X.T @ precision @ X
        residual = y - X @ np.linalg.solve(information, X.T @ precision @ y)
        logdets = np.linalg.slogdet(information)[1] - np.linalg.slogdet(precision)[1]
        return -0.5 * (
            (len(y) - self.diffuse) * np.log(2 * np.pi) + logdets + residual @ precision @ residual
        )


@pytest.fixture(scope="module")
def dense(survey):
    return Dense(survey)


BENCHMARKS = {
    "none": None,
    "total": Benchmark(),
    "groups": Benchmark(groups={"AB": ("A", "B")}),
    "composite": Benchmark(panel_weights=COMPOSITE),
}


@pytest.fixture(
    scope="module", params=[(name, solver) for name in BENCHMARKS for solver in ("joint", "split")], ids=str
)
def fit(request, survey):
    return model(BENCHMARKS[request.param[0]], request.param[1]).fit(survey)


def assert_agrees(table, name, periods, mean, error):
    table = table[table["region"] != "AB"]
    se = "se" if name == "estimate" else f"{name}_se"
    np.testing.assert_allclose(wide(table, name)[:, periods].ravel(), mean, rtol=1e-7, atol=1e-8)
    np.testing.assert_allclose(wide(table, se)[:, periods].ravel(), np.linalg.norm(error, axis=1), rtol=1e-7)


def flat(rows):
    return rows.reshape(-1, rows.shape[-1])


def test_likelihood(fit, dense):
    assert fit.loglik == pytest.approx(dense.loglik(), rel=1e-10)


def test_smoothed(fit, dense):
    for name, rows in dense.target.items():
        periods = slice(1 if name == "change" else 0, T)
        assert_agrees(
            fit.smoothed, name, periods, *dense.estimate(flat(rows[:, periods]), fit.model.benchmark)
        )


def test_real_time(fit, dense):
    for last in (4, 5, 8, 9, T - 1):
        for name, rows in dense.target.items():
            assert_agrees(fit.filtered, name, last, *dense.estimate(rows[:, last], fit.model.benchmark, last))
    assert np.isnan(wide(fit.filtered, "trend")[:, :4]).all()
    assert np.isfinite(wide(fit.filtered, "estimate")[:, :4]).all()


def test_forecast_and_covariance(fit, dense):
    forecast = fit.forecast(AHEAD)
    for name in ("estimate", "trend"):
        assert_agrees(
            forecast, name, slice(None), *dense.estimate(flat(dense.target[name][:, T:]), fit.model.benchmark)
        )
    for row, region in ((1, "B"), (3, "Total")):
        error = dense.estimate(dense.target["adjusted"][row, :T], fit.model.benchmark)[1]
        np.testing.assert_allclose(fit.covariance("adjusted", region), error @ error.T, atol=1e-9)


def test_innovations_and_contributions(survey, dense):
    fit = model(None, "split").fit(survey)
    latest = dense.seen[:, -1]
    predicted, error = dense.estimate(dense.data[:, -1][latest], last=T - 2)
    innovations = fit.innovations.query("panel > 0").tail(R * P).dropna()
    np.testing.assert_allclose(innovations["predicted"], predicted, rtol=1e-8)
    np.testing.assert_allclose(innovations["se"], np.linalg.norm(error, axis=1), rtol=1e-8)

    value = dense.target["estimate"][:R, T - 1]
    forecast = dense.estimate(value, last=T - 2)[0]
    dense.estimate(value)
    region, period, _ = np.nonzero(dense.seen)
    parts = dense.gain[:, period == T - 1] * (survey.estimate[:, -1][latest] - predicted)
    own = region[period == T - 1] == np.arange(R)[:, None]
    moved = fit.contributions().head(R)
    np.testing.assert_allclose(moved["forecast"], forecast, rtol=1e-8)
    np.testing.assert_allclose(moved["own_panels"], (parts * own).sum(axis=1), atol=1e-8)
    np.testing.assert_allclose(moved["other_regions"], (parts * ~own).sum(axis=1), atol=1e-8)
    np.testing.assert_allclose(moved["benchmark"], 0, atol=1e-8)


def test_trend_cycle(fit, dense):
    """Henderson's filter of the true adjusted series, whose last two values are still to come."""
    weights = np.array([-21, 84, 160, 84, -21]) / 286
    adjusted = dense.target["adjusted"]
    cycle = np.stack(
        [np.einsum("k,aks->as", weights, adjusted[:, t - 2 : t + 3]) for t in range(2, T)], axis=1
    )
    # The Total's weights stop moving after the last period that is known.
    for name, rows, first in (("trend_cycle", cycle, 2), ("trend_cycle_change", np.diff(cycle, axis=1), 3)):
        assert_agrees(fit.smoothed, name, slice(first, T), *dense.estimate(flat(rows)))
        regions = fit.filtered[fit.filtered["region"] != "Total"]
        for last in (5, 9, T - 1):
            assert_agrees(regions, name, last, *dense.estimate(rows[:R, last - first], last=last))
    error = dense.estimate(cycle[1])[1]
    np.testing.assert_allclose(fit.covariance("trend_cycle", "B", first="2010Q3"), error @ error.T, atol=1e-9)
