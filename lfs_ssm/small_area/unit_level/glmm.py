"""Poisson and logistic regressions with a normal intercept for each area, on arrays.

statsmodels has these mixed models only in Bayesian form, and its GLM is too slow to refit in a bootstrap.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, gammaln, logsumexp

from lfs_ssm.messages import ConvergenceError, InputError
from lfs_ssm.small_area.shared.arrays import Array, qr_triangle
from lfs_ssm.small_area.shared.one_way import OneWay
from lfs_ssm.survey.problems import listing

NODES = {"laplace": 1, "quadrature": 25}


class Poisson:
    """Each function is for one unit of exposure, or one trial."""

    @staticmethod
    def mean(eta: Array) -> Array:
        return np.exp(np.minimum(eta, 200))

    cumulant = mean

    @staticmethod
    def variance(mean: Array) -> Array:
        return mean

    @staticmethod
    def skew(mean: Array) -> Array:
        return mean

    @staticmethod
    def start(y: Array, size: Array) -> Array:
        return np.log((y + 0.1 * y.mean()) / size)

    @staticmethod
    def constant(y: Array, size: Array) -> Array:
        return y * np.log(size) - gammaln(y + 1)

    @staticmethod
    def draw(rng: np.random.Generator, mean: Array, size: Array, dispersion: float) -> Array:
        return dispersion * rng.poisson(np.minimum(size * mean / dispersion, 1e18))


class Binomial:
    mean = staticmethod(expit)

    @staticmethod
    def cumulant(eta: Array) -> Array:
        return np.logaddexp(0, eta)

    @staticmethod
    def variance(mean: Array) -> Array:
        return mean * (1 - mean)

    @staticmethod
    def skew(mean: Array) -> Array:
        return mean * (1 - mean) * (1 - 2 * mean)

    @staticmethod
    def start(y: Array, size: Array) -> Array:
        return np.log((y + 0.5) / (size - y + 0.5))

    @staticmethod
    def constant(y: Array, size: Array) -> Array:
        return gammaln(size + 1) - gammaln(y + 1) - gammaln(size - y + 1)

    @staticmethod
    def draw(rng: np.random.Generator, mean: Array, size: Array, dispersion: float) -> Array:
        trials = np.rint(size / dispersion).clip(1)
        return size * rng.binomial(trials.astype(np.int64), mean) / trials


Family = type[Poisson] | type[Binomial]


@dataclass(frozen=True, eq=False)
class GlmmFit:
    """`effects` are the areas' conditional modes."""

    beta: Array
    covariance: Array
    area_variance: float
    dispersion: float
    effects: Array
    loglik: float | None


@dataclass(frozen=True, eq=False)
class Glmm:
    """`y` counts events in `size` trials or units of exposure. Groups are numbered from 0 without gaps."""

    family: Family
    y: Array
    size: Array
    x: Array
    group: Array
    weights: Array
    names: list[str]

    def _sums(self, values: Array) -> Array:
        return np.bincount(self.group, values)

    def _working(self, eta: Array) -> tuple[Array, Array]:
        mean = self.family.mean(eta)
        variance = self.size * np.maximum(self.family.variance(mean), 1e-300)
        return eta + (self.y - self.size * mean) / variance, self.weights * variance

    def _loglik(self, eta: Array) -> Array:
        return self.y * eta - self.size * self.family.cumulant(eta)

    def _constant(self, dispersion: float) -> float:
        return self.weights @ self.family.constant(self.y, self.size) / dispersion

    def fixed(self, dispersion: float | None) -> GlmmFit:
        """No area effects. A dispersion of None is estimated from Pearson's residuals."""
        lengths = np.linalg.norm(self.x, axis=0)
        x, beta, p = self.x / lengths, np.zeros(len(lengths)), len(lengths)
        with np.errstate(divide="ignore"):
            eta = self.family.start(self.y, self.size).clip(-50)
        best, step = -np.inf, beta
        # Newton's method needs about eight steps. Under separation it would walk on by about 1 for ever.
        for _ in range(28):
            z, weight = self._working(eta)
            triangle = qr_triangle(np.column_stack([x, z]) * np.sqrt(weight)[:, None])
            step = np.linalg.lstsq(triangle[:p, :p], triangle[:p, p], rcond=1e-30)[0] - beta
            moved = np.abs(x @ (beta + step) - eta).max()
            for _ in range(30):
                value = self.weights @ self._loglik(x @ (beta + step))
                if value >= best - 1e-10 * abs(best):
                    break
                step = step / 2
            beta, best = beta + step, value
            eta = x @ beta
            if moved < 1e-7:
                scale = dispersion or triangle[p, p] ** 2 / (len(eta) - p)
                root = np.linalg.inv(triangle[:p, :p]) / lengths[:, None]
                loglik = best / dispersion + self._constant(dispersion) if dispersion else None
                return GlmmFit(beta / lengths, scale * root @ root.T, 0.0, scale, 0 * self._sums(eta), loglik)
        pull = np.abs(step) * x.std(axis=0)
        culprits = np.array(self.names)[pull >= 0.2 * pull.max()]
        raise InputError(
            f"Separation: the outcome never or always occurs at some values of {listing(culprits)}, so the "
            "coefficient is infinite. Merge that level with another, or leave the covariate out."
        )

    def pql(self, dispersion: float | None, tolerance: float = 1e-8) -> GlmmFit:
        """Penalised quasi-likelihood: a linear mixed model, fitted by ML, for the working response."""
        eta = self.x @ self.fixed(dispersion).beta
        for count in range(300):
            z, weight = self._working(eta)
            fit = OneWay.of_records(z, self.x, self.group, weight, dispersion).fit("ml")
            effects = fit.shrinkage * fit.residual
            step = self.x @ fit.beta + effects[self.group] - eta
            if np.abs(step).max() < tolerance:
                return GlmmFit(fit.beta, fit.root @ fit.root.T, fit.area_variance, fit.scale, effects, None)
            eta = eta + step.clip(-1, 1) * (1.0 if count < 30 else 0.5)
        raise ConvergenceError(
            "The quasi-likelihood fit did not converge. Give `dispersion`, or fit by laplace."
        )

    def likelihood(self, dispersion: float, nodes: int, *, precise: bool = True) -> GlmmFit:
        """Maximum likelihood by adaptive Gauss-Hermite quadrature; one node is Laplace's approximation."""
        start = self.fixed(dispersion)
        eta = self.x @ start.beta
        weight = self._working(eta)[1] / dispersion
        # The optimiser works in units of the standard errors at a typical area variance.
        root = OneWay.of_records(eta, self.x, self.group, weight, 1.0).at(0.25).root
        x, information = self.x @ root, self._sums(weight)
        sd_unit = 1 / np.sqrt(0.5 * np.sum((0.25 + 1 / information) ** -2.0))
        modes = np.zeros(len(information))

        def objective(point: Array) -> tuple[float, Array]:
            value, by_eta, by_sd = self._marginal(
                eta + x @ point[:-1], sd_unit * point[-1], modes, dispersion, nodes
            )
            return -value, -np.append(by_eta @ x, sd_unit * by_sd)

        first = np.append(np.zeros(x.shape[1]), 0.5 / sd_unit)
        found = minimize(
            objective, first, jac=True, method="BFGS", options={"gtol": 1e-7 if precise else 1e-3}
        )
        loglik = -objective(found.x)[0] + self._constant(dispersion)
        sd = sd_unit * found.x[-1]
        if not np.abs(found.jac).max() < 1e-2 or abs(sd) > 20:
            raise ConvergenceError(
                "The mixed model did not converge: the outcome may never or always occur in most areas. "
                "Fit by quadrature, merge areas, or leave out the area effects (fit fixed)."
            )
        if start.loglik is not None and loglik <= start.loglik + 1e-8:
            return start
        effects, covariance = sd * modes, found.hess_inv
        if precise:
            shifts = 1e-3 * np.eye(len(first))
            hessian = np.array([objective(found.x + h)[1] - objective(found.x - h)[1] for h in shifts]) / 2e-3
            covariance = np.linalg.pinv((hessian + hessian.T) / 2)
        beta = start.beta + root @ found.x[:-1]
        return GlmmFit(beta, root @ covariance[:-1, :-1] @ root.T, sd**2, dispersion, effects, loglik)

    def _marginal(
        self, eta: Array, sd: float, modes: Array, dispersion: float, nodes: int
    ) -> tuple[float, Array, float]:
        """The log-likelihood and its slopes in each record's `eta` and in `sd`. Updates `modes`."""
        family, group, weights = self.family, self.group, self.weights / dispersion
        count, exposure = self._sums(weights * self.y), weights * self.size
        for attempt in range(200):
            mean = family.mean(eta + sd * modes[group])
            variance = exposure * family.variance(mean)
            residual, information = count - self._sums(exposure * mean), self._sums(variance)
            curvature = 1 + sd**2 * information
            step = (sd * residual - modes) / curvature
            if np.abs(step).max() < 1e-10:
                break
            modes += step / np.maximum(1, np.abs(sd * step) * (1 + attempt / 20))

        z, node_weights = np.polynomial.hermite_e.hermegauss(nodes)
        offsets = z[:, None] / np.sqrt(curvature)
        u = modes + offsets
        at_nodes = eta + sd * u[:, group]
        logs = np.array([self._sums(weights * row) for row in self._loglik(at_nodes)]) - u**2 / 2
        logs += (np.log(node_weights / np.sqrt(2 * np.pi)) + z**2 / 2)[:, None]
        totals = logsumexp(logs, axis=0)
        posterior = np.exp(logs - totals)
        scores = weights * self.y - exposure * family.mean(at_nodes)
        area_scores = np.array([self._sums(row) for row in scores])

        # The nodes move with the parameters, through the mode and through the curvature there.
        slope, skew = sd * area_scores - u, exposure * family.skew(mean)
        by_curvature = -0.5 * (1 + (posterior * slope * offsets).sum(axis=0)) / curvature
        area_skew = self._sums(skew)
        by_mode = ((posterior * slope).sum(axis=0) + by_curvature * sd**3 * area_skew) / curvature
        by_eta = (posterior[:, group] * scores).sum(axis=0)
        by_eta += sd**2 * by_curvature[group] * skew - sd * by_mode[group] * variance
        by_sd = np.sum(posterior * u * area_scores) + by_mode @ (residual - sd * information * modes)
        by_sd += by_curvature @ (2 * sd * information + sd**2 * area_skew * modes)
        return float(np.sum(totals - 0.5 * np.log(curvature))), by_eta, float(by_sd)
