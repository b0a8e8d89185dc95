"""Area-level models whose effects are correlated over space or time.

The rows fall into independent blocks of equal size: one for each area in the Rao-Yu model, which is therefore
linear in the areas, and a single one where there are neighbours. G is the covariance of a block's effects,
V that of its direct estimates, and S = I - G V^-1 the share that the EBLUP takes from the regression.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from lfs_ssm.messages import ConvergenceError, notify
from lfs_ssm.small_area.shared.arrays import Array, qr_triangle
from lfs_ssm.small_area.shared.eblup import Prediction, corrected, notify_zero_variance

SPATIAL_RANGE = (-0.99, 0.99)


@dataclass(frozen=True, eq=False)
class Effect:
    """A random effect with covariance `variance * shape(rho)[0]`; the second matrix is the slope in rho."""

    variance_name: str
    shape: Callable[[float], tuple[Array, Array]]
    rho_name: str | None = None
    rho_range: tuple[float, float] = (0.0, 0.0)


def simultaneous_autoregression(proximity: Array, rho: float) -> tuple[Array, Array]:
    spread = np.linalg.inv(np.eye(len(proximity)) - rho * proximity)
    shape = spread @ spread.T
    half = spread @ proximity @ shape
    return shape, half + half.T


def spatial_eblup(y: Array, x: Array, variance: Array, proximity: Array, *, restricted: bool) -> Prediction:
    """With the MSE of Singh, Shukla and Kundu (2005), which corrects for G being curved in rho."""
    effect = Effect(
        "area_variance", lambda rho: simultaneous_autoregression(proximity, rho), "spatial_rho", SPATIAL_RANGE
    )
    model = BlockModel(y[None], x[None], np.diag(np.nan_to_num(variance))[None], [effect], restricted)
    state = model.fit()
    area_variance, rho = state.theta
    shape, slope = effect.shape(rho)
    step = np.linalg.solve(np.eye(len(y)) - rho * proximity, proximity)
    bend = 2 * (step @ slope + slope @ step.T - step @ shape @ step.T)
    covariance = state.parameter_covariance(restricted=True)
    curvature = 2 * covariance[0, 1] * slope + covariance[1, 1] * area_variance * bend
    bias = np.zeros(2) if restricted else -0.5 * covariance @ [np.trace(part) for part in state.projected]
    return model.predict(state, covariance, 0.5 * curvature + np.tensordot(bias, state.slopes, 1))


class _State:
    """Everything that follows from one value of the parameters: (variance, rho) for each effect in turn."""

    def __init__(self, model: "BlockModel", theta: Array, shapes: Sequence[tuple[Array, Array]] = ()) -> None:
        self.theta, self.free = theta, model.free
        shapes = shapes or [effect.shape(rho) for effect, rho in zip(model.effects, theta[1::2], strict=True)]
        self.g = sum(variance * shape for variance, (shape, _) in zip(theta[::2], shapes, strict=True))
        self.slopes = np.array(
            [m for v, (shape, slope) in zip(theta[::2], shapes, strict=True) for m in (shape, v * slope)]
        )
        # A missing row stands alone with variance 1, and then gets no precision.
        v = np.where(model.both_seen, self.g + model.sampling, np.eye(model.y.shape[1]))
        self.variance = np.diagonal(v, axis1=1, axis2=2)
        self.precision = np.linalg.inv(v) * model.both_seen
        self.u = self.precision @ model.x
        information = np.tensordot(model.x, self.u, ([0, 1], [0, 1]))
        self.q = np.linalg.inv(information)
        self.beta = self.q @ np.tensordot(model.y, self.u, 2)
        self.residual = model.y - model.x @ self.beta
        self.a = (self.precision @ self.residual[:, :, None])[:, :, 0]
        log_det = np.linalg.slogdet(v)[1].sum()
        self.loglik = -0.5 * (model.seen.sum() * np.log(2 * np.pi) + log_det + np.vdot(self.a, self.residual))
        self.projected = [
            self.q @ np.tensordot(self.u, slope @ self.u, ([0, 1], [0, 1])) for slope in self.slopes
        ]
        self.criterion = self.loglik - 0.5 * model.restricted * np.linalg.slogdet(information)[1]
        self.score = 0.5 * np.tensordot(self.slopes, self.a.T @ self.a - self.precision.sum(axis=0), 2)
        if model.restricted:
            self.score += 0.5 * np.array([np.trace(part) for part in self.projected])

    def parameter_covariance(self, *, restricted: bool, among: Array | None = None) -> Array:
        """The inverse expected information; zero for a parameter that is fixed or has no effect."""
        used = np.flatnonzero((self.free if among is None else among) & self.slopes.any(axis=(1, 2)))
        products = [self.precision @ self.slopes[k] for k in used]
        information = np.array([[np.einsum("bij,bji->", one, two) for one in products] for two in products])
        covariance = np.zeros((len(self.theta), len(self.theta)))
        if not len(used):
            return covariance
        if restricted:
            moved = [self.slopes[k] @ self.u for k in used]
            for i, j in np.ndindex(information.shape):
                information[i, j] += np.vdot(self.projected[used[i]], self.projected[used[j]].T)
                information[i, j] -= 2 * np.vdot(moved[i] @ self.q, self.precision @ moved[j])
        size = np.sqrt(np.abs(np.diag(information))).clip(np.finfo(float).tiny ** 0.5)
        units = np.outer(size, size)
        covariance[np.ix_(used, used)] = 2 * np.linalg.pinv(information / units, rcond=1e-10) / units
        return covariance


class BlockModel:
    """`y` (blocks x rows) is NaN with no sample, and `sampling` is the covariance of each block's errors."""

    def __init__(
        self, y: Array, x: Array, sampling: Array, effects: Sequence[Effect], restricted: bool
    ) -> None:
        self.seen, self.effects, self.restricted = ~np.isnan(y), effects, restricted
        self.both_seen = self.seen[:, :, None] & self.seen[:, None, :]
        # Inside, the covariates are orthonormal and the residuals about 1 in size, whatever the user's units.
        self.basis = np.linalg.inv(qr_triangle(x[self.seen]))
        self.x = x @ self.basis
        self.least_squares = y[self.seen] @ self.x[self.seen]
        residual = np.nan_to_num(y - self.x @ self.least_squares)
        noise = np.diagonal(sampling, axis1=1, axis2=2)[self.seen]
        self.unit = np.sqrt(np.median(residual[self.seen] ** 2) + np.median(noise))
        self.y, self.sampling = residual / self.unit, sampling / self.unit**2
        self.bounds = np.array([limits for effect in effects for limits in ((0.0, np.inf), effect.rho_range)])
        self.free = self.bounds[:, 0] < self.bounds[:, 1]

    def fit(self) -> _State:
        def state_at(point: Array) -> tuple[_State, Array]:
            """The search moves each effect's average variance, which depends far less on rho."""
            shapes = [effect.shape(rho) for effect, rho in zip(self.effects, point[1::2], strict=True)]
            size, growth = np.array([[np.diag(matrix).mean() for matrix in pair] for pair in shapes]).T
            theta = point.copy()
            theta[::2] /= size
            state = _State(self, theta, shapes)
            slope = state.score.copy()
            slope[::2] /= size
            slope[1::2] -= slope[::2] * theta[::2] * growth
            return state, slope

        def objective(point: Array) -> tuple[float, Array]:
            state, slope = state_at(point)
            return -state.criterion / self.seen.sum(), -slope / self.seen.sum()

        starts = [np.tile([0.3, rho], len(self.effects)) for rho in (0.7, -0.5)]
        options = {"ftol": 1e-11, "gtol": 1e-7, "maxiter": 500}
        runs = [
            minimize(
                objective,
                start.clip(*self.bounds.T),
                jac=True,
                method="L-BFGS-B",
                bounds=self.bounds,
                options=options,
            )
            for start in starts
        ]
        state = self._polish(state_at(min(runs, key=lambda run: run.fun).x)[0])
        for effect, variance, rho in zip(self.effects, state.theta[::2], state.theta[1::2], strict=True):
            if variance == 0 and state.theta[::2].any():
                notify(
                    f"{effect.variance_name} is estimated at zero, so that effect is absent. "
                    "A simpler model may do."
                )
            elif variance and rho in effect.rho_range and effect.rho_range[0] < effect.rho_range[1]:
                notify(
                    f"{effect.rho_name} ends at its limit, {rho:g}, so the errors are rough. "
                    "Check the covariates."
                )
        if not state.theta[::2].any():
            notify_zero_variance("Smooth raw sampling variances (smooth='hby'), or use a simpler model.")
        return state

    def _polish(self, state: _State) -> _State:
        """Fisher scoring finds the last digits, and its step measures the distance from the optimum."""
        gain = np.inf
        for _ in range(50):
            blocked = np.where(
                state.score < 0, state.theta <= self.bounds[:, 0], state.theta >= self.bounds[:, 1]
            )
            step = (
                state.parameter_covariance(restricted=self.restricted, among=self.free & ~blocked)
                @ state.score
            )
            gain = step @ state.score
            if gain < 1e-15:
                break
            trials = (_State(self, (state.theta + step / 4**k).clip(*self.bounds.T)) for k in range(5))
            better = next((trial for trial in trials if trial.criterion >= state.criterion), None)
            if better is None:
                break
            state = better
        if not gain < 1e-2:
            raise ConvergenceError("The variances and correlations did not converge. Use a simpler model.")
        return state

    def predict(self, state: _State, covariance: Array, g_bias: Array | None = None) -> Prediction:
        """The EBLUP with MSE g1 + g2 + 2 g3, less what the bias `g_bias` of the estimated G adds to g1."""
        blocks, size = self.y.shape
        s = np.eye(size) - state.g @ state.precision
        conditional = s @ state.g
        loadings = (s @ self.x @ np.linalg.cholesky(state.q)).reshape(blocks * size, -1)
        g1, g2 = np.diagonal(conditional, axis1=1, axis2=2).ravel().clip(0), (loadings**2).sum(axis=1)
        moved = s @ state.slopes[:, None]
        g3 = (np.tensordot(covariance, moved, 1) * (moved @ state.precision)).sum(axis=(0, 3)).ravel()
        mse = g1 + g2 + 2 * g3.clip(0)
        if g_bias is not None:
            mse = corrected(mse, ((s @ g_bias) * s).sum(axis=2).ravel(), g2)
        if blocks == 1:  # neighbours' errors are correlated through their effects too
            values, vectors = np.linalg.eigh(conditional[0])
            loadings = np.column_stack([loadings, vectors * np.sqrt(values.clip(0))])
        beta = self.least_squares + self.unit * state.beta
        synthetic = (self.x @ beta).ravel()
        parameters = {}
        for effect, variance, rho in zip(self.effects, state.theta[::2], state.theta[1::2], strict=True):
            parameters[effect.variance_name] = variance * self.unit**2
            if effect.rho_name:
                parameters[effect.rho_name] = rho if variance else np.nan
        return Prediction(
            synthetic + self.unit * (state.a @ state.g).ravel(),
            mse * self.unit**2,
            mse * self.unit**2,
            synthetic,
            np.where(self.seen, state.residual / np.sqrt(state.variance), np.nan).ravel(),
            loadings * self.unit,
            self.basis @ beta,
            self.basis @ state.q @ self.basis.T * self.unit**2,
            parameters,
            state.loglik - self.seen.sum() * np.log(self.unit),
        )
