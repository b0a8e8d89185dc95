"""Maximises the likelihood times the priors, and measures the curvature at the top."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize

from lfs_ssm.kalman.filtering import DegenerateError
from lfs_ssm.structural.equations.jumps import Jumps
from lfs_ssm.structural.equations.system import System
from lfs_ssm.structural.prepare.error_process import UnstableError
from lfs_ssm.structural.search.curvature import Covariance, Curvature, Pattern
from lfs_ssm.structural.search.parameters import ParameterSpace

MAX_ITERATIONS = 1000
_PATIENCE, _MOST_GUIDES = 30, 10
_INFEASIBLE = 1e10
_DIFFERENCE = 1e-3
_CONVERGED = 0.01
"""The search has converged when a Newton step would gain less log-likelihood than this."""
_STALE = 0.5
"""A curvature that was measured this far below the top is measured again."""


class Objective:
    """Minus the log posterior, in the parameter space's scaled coordinates."""

    _guide: Covariance | None = None
    _last: tuple[object, np.ndarray, tuple[float, np.ndarray]] | None = None

    def __init__(self, system: System, space: ParameterSpace, tick: Callable[[], None]) -> None:
        self.system, self.space, self._tick = system, space, tick
        self.jumps: Jumps | None = None
        self.evaluations = 0

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """The value and the gradient. One stage of a search starts where the last ended, so that is remembered."""
        if self._last is None or self._last[0] is not self.jumps or not np.array_equal(self._last[1], x):
            self._last = self.jumps, x.copy(), self._evaluate(x)
        value, gradient = self._last[2]
        return value, gradient.copy()

    def _evaluate(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        self.evaluations += 1
        self._tick()
        parameters, slope = self.space.natural(x)
        try:
            with np.errstate(all="ignore"):
                loglik, gradient = self.system.gradient(parameters, list(self.space.free), self.jumps)
        except (UnstableError, DegenerateError):
            return _INFEASIBLE, np.zeros(len(x))
        pull = self.space.prior_precision * x
        value, total = 0.5 * x @ pull - loglik, pull - self.space.gather(gradient) * slope
        return (value, total) if np.isfinite(value + total.sum()) else (_INFEASIBLE, np.zeros(len(x)))

    def descend(self, x: np.ndarray, tolerance: float) -> np.ndarray:
        """A rough search from `x`.

        With many regions, some shared parameters are known far better than the rest, and the search crawls. Whenever
        it has cost more than the curvature would, that is measured, to guide this search and the later ones.
        """
        for _ in range(_MOST_GUIDES):
            before = self.evaluations
            x = self._search(x, tolerance, self._guide, _PATIENCE)
            if self.evaluations - before < _PATIENCE:
                break
            self._guide = self.curvature(x, self(x)[1]).invert(self.space.prior_precision)
        return x

    def _search(
        self, x: np.ndarray, tolerance: float, guide: Covariance | None, budget: int | None
    ) -> np.ndarray:
        """Quasi-Newton, in coordinates in which the `guide` is the identity."""

        def point(y: np.ndarray) -> np.ndarray:
            return x + (y if guide is None else guide.root_times(y))

        def whitened(y: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = self(point(y))
            return value, gradient if guide is None else guide.times_root(gradient)

        # The full method is steadier where a variance tends to zero, but is cubic in the parameters.
        method, options = "BFGS", {"gtol": tolerance, "maxiter": MAX_ITERATIONS}
        if budget or len(x) > 300:
            method = "L-BFGS-B"
            options |= {"ftol": 0.0, "maxcor": 40, "maxfun": budget or 2 * MAX_ITERATIONS}
        return point(minimize(whitened, np.zeros(len(x)), jac=True, method=method, options=options).x)

    def settle(self, x: np.ndarray) -> tuple[np.ndarray, Covariance, bool]:
        """From a point near the optimum: the optimum, its covariance, and whether the search converged."""
        prior = self.space.prior_precision
        for _ in range(4):
            measured_at, curvature = x, self.curvature(x, self(x)[1])
            covariance, before = curvature.invert(prior), self(x)[0]
            if (direction := curvature.downhill(prior, -0.05)) is not None:
                # Perhaps a saddle, such as a variance stuck at zero: try stepping off it.
                x = min((x, x + direction, x - direction), key=lambda point: self(point)[0])
            x = self._search(x, 2e-3, covariance, None)
            is_near = (np.abs(x - measured_at) < 1.5 * np.sqrt(covariance.diagonal())).all()
            if is_near and before - self(x)[0] < _STALE:
                break
        value, gradient = self(x)
        gain = 0.5 * (covariance.times_root(gradient) ** 2).sum()
        return x, covariance, bool(value < _INFEASIBLE and gain < _CONVERGED)

    def _pattern(self) -> Pattern:
        """Perturbing all regions at once costs the same for any number, and neglects only the curvature between them.

        Among a few regions with their own variances that matters, so those count as central.
        """
        space, sample = self.space, self.system.sample
        model, regions = sample.model, sample.shape[0]
        sizes = np.array([space.parameters[name].has_unit for name in space.free])[space.name_of]
        central = sizes & (model.joint and not model.pooled and regions <= 12)
        central |= np.bincount(space.name_of)[space.name_of] == 1
        kinds, kind = np.unique(space.name_of[~central], return_inverse=True)
        regional = np.full((regions, len(kinds)), -1)
        regional[space.region_of[~central], kind] = np.flatnonzero(~central)
        # By size and not by name, so that renaming the regions changes nothing.
        rank = np.argsort(np.lexsort((sample.baseline.centre, sample.baseline.size)))
        return Pattern(np.flatnonzero(central), regional, np.where(rank % 2 == 1, -1.0, 1.0)[:, None])

    def curvature(self, x: np.ndarray, gradient: np.ndarray) -> Curvature:
        """By differences of the gradient."""
        pattern = self._pattern()
        count, (regions, kinds) = len(pattern.central), pattern.regional.shape

        def change(step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return pattern.split((self(x + _DIFFERENCE * step)[1] - gradient) / _DIFFERENCE)

        central, crossed = np.zeros((count, count)), np.zeros((regions, kinds, count))
        for i, unit in enumerate(np.eye(count)):
            central[:, i], crossed[:, :, i] = change(pattern.join(unit, 0.0))
        regional = np.zeros((regions, kinds, kinds))
        for i, unit in enumerate(np.eye(kinds)):
            step = unit * pattern.sign * (pattern.regional >= 0)
            regional[:, :, i] = change(pattern.join(0.0, step))[1] * step[:, [i]]
        return Curvature(pattern, (central + central.T) / 2, crossed, (regional + regional.mT) / 2)
