"""Maximises the likelihood times the priors, and measures the curvature at the top."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize

from lfs_ssm.kalman.filtering import DegenerateError
from lfs_ssm.structural.equations.system import System
from lfs_ssm.structural.prepare.error_process import UnstableError
from lfs_ssm.structural.search.parameters import ParameterSpace

MAX_ITERATIONS = 1000
_INFEASIBLE = 1e10
_DIFFERENCE = 1e-3
_FLATTEST = 0.04
"""Stands in for a missing prior, so that a parameter the data say nothing of still has a finite variance."""


class Objective:
    """Minus the log posterior, in the parameter space's scaled coordinates."""

    def __init__(self, system: System, space: ParameterSpace, tick: Callable[[], None]) -> None:
        self.system, self.space, self._tick = system, space, tick
        self.jumps: np.ndarray | None = None
        self.evaluations = 0

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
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

    def descend(self, x: np.ndarray, tolerance: float, inverse: np.ndarray | None = None) -> np.ndarray:
        """A quasi-Newton search from `x`, helped by the inverse curvature if that is known."""
        options = {"gtol": tolerance, "maxiter": MAX_ITERATIONS}
        if inverse is None or len(x) > 300:
            # The limited-memory method finds its own scale, and stays cheap with many regions.
            result = minimize(
                self, x, jac=True, method="L-BFGS-B", options=options | {"ftol": 0.0, "maxcor": 40}
            )
            return np.asarray(result.x)
        result = minimize(
            self, x, jac=True, method="BFGS", options=options | {"hess_inv0": (inverse + inverse.T) / 2}
        )
        return np.asarray(result.x)

    def probes(self) -> tuple[np.ndarray, np.ndarray]:
        """A group and a sign for each free parameter. A group is perturbed at once, so it has one in each region.

        That costs the same for any number of regions, and neglects only the curvature between regions. Among a few
        regions with their own variances that matters, so those are perturbed alone.
        """
        space, sample = self.space, self.system.sample
        model, regions = sample.model, sample.shape[0]
        # By size and not by name, so that renaming the regions changes nothing.
        rank = np.argsort(np.lexsort((sample.baseline.centre, sample.baseline.size)))[space.region_of]
        sizes = np.array([space.parameters[name].has_unit for name in space.free])[space.name_of]
        alone = sizes & (model.joint and not model.pooled and regions <= 12)
        group = np.unique(
            space.name_of * regions + rank * alone * (space.region_of >= 0), return_inverse=True
        )[1]
        return group, np.where((rank % 2 == 1) & (np.bincount(group)[group] > 1), -1.0, 1.0)

    def curvature(self, x: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """The Hessian, by differences of the gradient."""
        (group, sign), region = self.probes(), self.space.region_of
        alone = np.bincount(group)[group] == 1
        hessian = np.zeros((len(x), len(x)))
        for members in group == np.arange(group.max() + 1)[:, None]:
            change = (self(x + _DIFFERENCE * sign * members)[1] - gradient) / _DIFFERENCE
            reached = np.equal.outer(region, region[members]) | alone[members]
            hessian[:, members] = reached * np.outer(change, sign[members])
        hessian[np.ix_(alone, ~alone)] = hessian[np.ix_(~alone, alone)].T
        return (hessian + hessian.T) / 2


def invert(hessian: np.ndarray, prior_precision: np.ndarray) -> np.ndarray:
    """The covariance matrix that a curvature implies, with at most twice the priors' variance in any direction."""
    prior_sd = np.maximum(prior_precision, _FLATTEST) ** -0.5
    strength, axes = np.linalg.eigh(hessian * np.outer(prior_sd, prior_sd))
    axes = axes * prior_sd[:, None]
    return np.asarray((axes / np.maximum(np.abs(strength), 0.5)) @ axes.T)
