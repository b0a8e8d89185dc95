"""The engine in the usual matrix form, for any linear Gaussian state-space model."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from lfs_ssm.kalman.filtering import Filter
from lfs_ssm.kalman.graph import COMMON, DIFFUSE, OBSERVED, ONE, PROBE, STATE, Graph, GraphBuilder, Numbers
from lfs_ssm.kalman.grouping import Layout
from lfs_ssm.kalman.kernels.elimination import absorb, rotate_in
from lfs_ssm.kalman.likelihood import Likelihood
from lfs_ssm.kalman.smoothing import Smoother
from lfs_ssm.kalman.tape import make_tape


@dataclass(frozen=True)
class Estimates:
    """What `StateSpace` estimates.

    Attributes
    ----------
    mean, variance : numpy.ndarray
        [period, combination]; NaN where the data do not identify the combination.
    """

    mean: np.ndarray
    variance: np.ndarray


def _numbers(array: ArrayLike) -> np.ndarray:
    """Floats, with NaN in place of whatever is masked."""
    return np.asarray(np.ma.asarray(array, dtype=float).filled(np.nan))


def _root(variance: np.ndarray) -> np.ndarray:
    """A square root of each variance matrix, singular or not."""
    values, vectors = np.linalg.eigh(variance)
    if (values < -1e-12 * np.abs(values).max(axis=-1, keepdims=True)).any():
        raise ValueError("a variance matrix has a negative eigenvalue")
    return np.asarray(vectors * np.sqrt(np.maximum(values, 0.0))[..., None, :])


class StateSpace:
    """A linear Gaussian state-space model, with an exact diffuse start.

        y[t] = Z a[t] + e,  e ~ N(0, H)        a[t+1] = T a[t] + R u,  u ~ N(0, Q)        a[0] ~ N(a1, P1)

    Parameters
    ----------
    y : array_like
        [period, series], or [period] for one series. A missing value is NaN or masked, so a forecast is the
        estimate for rows of NaN at the end.
    Z, H, T, R, Q : array_like
        The matrices above. Any of them may have a leading axis of periods.
    a1, P1 : array_like, default 0
        The first state's mean and variance matrix.
    diffuse : bool or array_like of bool, default True
        Which of the first states have a flat prior besides.

    Raises
    ------
    ValueError
        From the methods, if a variance matrix has a negative eigenvalue.
    """

    def __init__(
        self,
        y: ArrayLike,
        *,
        Z: ArrayLike,
        H: ArrayLike,
        T: ArrayLike,
        R: ArrayLike,
        Q: ArrayLike,
        a1: ArrayLike = 0.0,
        P1: ArrayLike = 0.0,
        diffuse: ArrayLike = True,
    ) -> None:
        observations = _numbers(y)
        self.y = observations.reshape(len(observations), -1)
        self.Z, self.H, self.T, self.R, self.Q = (self._by_period(matrix) for matrix in (Z, H, T, R, Q))
        states = self.T.shape[1]
        self.a1, self.P1 = np.broadcast_to(a1, states), np.broadcast_to(P1, (states, states))
        self.diffuse = np.broadcast_to(diffuse, states)

    def _by_period(self, matrix: ArrayLike) -> np.ndarray:
        array = np.atleast_2d(_numbers(matrix))
        return np.broadcast_to(array, (len(self.y), *array.shape[-2:]))

    def _graph(self, combinations: ArrayLike | None) -> tuple[Graph, Numbers, np.ndarray]:
        periods, states = self.T.shape[:2]
        time, builder = np.arange(periods)[:, None], GraphBuilder()
        start = builder.add(DIFFUSE, 0, COMMON, where=self.diffuse)
        start_shock = builder.add(STATE, 0, COMMON, np.ones(states))
        shock = builder.add(STATE, time[1:], COMMON, np.ones(self.Q.shape[1]))
        # A flat prior absorbs this variance, which keeps the first innovation variances positive when H is 0.
        variance = np.zeros((periods, states))
        variance[0] = self.diffuse * self.Q.max() * (not self.H[0].diagonal().all())
        state = builder.add(STATE, time, COMMON, variance)
        builder.link(state[0], start)
        builder.link(state[0], ONE, self.a1)
        builder.link(state[0, :, None], start_shock, _root(self.P1))
        builder.link(state[1:, :, None], state[:-1, None, :], self.T[:-1])
        builder.link(state[1:, :, None], shock[:, None, :], self.R[:-1] @ _root(self.Q[:-1]))
        noise = builder.add(STATE, time, COMMON, np.ones(self.y.shape[1]))
        independent = not (self.H * (1 - np.eye(self.y.shape[1]))).any()
        own_variance = self.H.diagonal(axis1=1, axis2=2) * independent
        observed = builder.add(OBSERVED, time, COMMON, own_variance, where=~np.isnan(self.y))
        builder.link(observed, ONE, self.y)
        builder.link(observed[:, :, None], state[:, None, :], -self.Z)
        builder.link(observed[:, :, None], noise[:, None, :], -_root(self.H) * (not independent))
        weights = self._by_period(np.eye(states) if combinations is None else combinations)
        probes = builder.add(PROBE, time, COMMON, np.zeros(weights.shape[1]))
        builder.link(probes[:, :, None], state[:, None, :], weights)
        graph = builder.build()
        return graph, graph.numbers(np.ones(1)), probes

    def loglik(self) -> float:
        graph, numbers, _ = self._graph(None)
        return Likelihood(graph).value(numbers)

    def smooth(self, combinations: ArrayLike | None = None) -> Estimates:
        """Estimates of `combinations @ a[t]` (by default the states) from all the data."""
        graph, numbers, probes = self._graph(combinations)
        solution = Smoother(graph, probes.ravel()).run(numbers)
        return Estimates(solution.mean.reshape(probes.shape), solution.variance.reshape(probes.shape))

    def covariance(self, period: int) -> np.ndarray:
        """The variance matrix of one period's states, given all the data."""
        graph, numbers, probes = self._graph(None)
        return Smoother(graph, probes[period]).covariances(numbers)(probes[period])

    def filter(self, combinations: ArrayLike | None = None) -> tuple[Estimates, Estimates]:
        """Estimates from the data up to each period, and the innovations, taken one series at a time.

        Only an observation that identifies a diffuse state has no innovation. The diffuse states are solved
        by rotations and not by normal equations, so nearly collinear regressors lose half as many digits.
        """
        graph, numbers, probes = self._graph(combinations)
        tape = make_tape(Layout.as_one(graph), readings=probes.ravel())
        loaded, kalman, count = tape.load(numbers), Filter.of(tape), tape.columns.data
        factor, largest = np.zeros((1, count, count + 1)), np.zeros(count)
        rows, variance = np.zeros((probes.size, count + 1)), np.zeros(probes.size)
        innovations = Estimates(*np.full((2, *self.y.shape), np.nan))
        for segment in tape.by_period():
            output = kalman.run(segment, loaded)
            for row, series in enumerate(np.flatnonzero(~np.isnan(self.y[segment.span]))):
                shrinkage = rotate_in(factor[0], largest, output.rows[row, : count + 1])
                se = np.sqrt(output.variance[row]) / shrinkage
                innovations.mean[segment.span, series] = output.rows[row, count] * se
                innovations.variance[segment.span, series] = se**2
            steps = segment.row_step[segment.read]
            absorb(
                *(output.rows[segment.read], output.variance[segment.read], tape.step_block[steps]),
                *(
                    tape.step_variable[steps],
                    factor,
                    0,
                    count,
                    np.uint64(0),
                    np.uint64(count + 1),
                    rows,
                    variance,
                ),
            )
        blank = np.where(np.isinf(variance), np.nan, 0.0).reshape(probes.shape)
        return Estimates(
            rows[:, -1].reshape(probes.shape) + blank, variance.reshape(probes.shape) + blank
        ), innovations

    def draw(self, count: int, *, seed: int = 0) -> np.ndarray:
        """Draws [draw, period, state] given the data, by Durbin and Koopman's mean correction."""
        random = np.random.default_rng(seed)

        def noise(root: np.ndarray) -> np.ndarray:
            return np.asarray(random.standard_normal((count, root.shape[1])) @ root.T)

        states = [noise(_root(self.P1))]
        for transition, loading in zip(self.T[:-1], self.R[:-1] @ _root(self.Q[:-1]), strict=True):
            states.append(states[-1] @ transition.T + noise(loading))
        paths = np.stack(states, axis=1)
        data = np.einsum("tij,dtj->dti", self.Z, paths) + np.stack(
            [noise(root) for root in _root(self.H)], axis=1
        )
        system = {name: getattr(self, name) for name in ("Z", "H", "T", "R", "Q", "a1", "P1", "diffuse")}
        return paths + np.stack(
            [StateSpace(self.y - simulated, **system).smooth().mean for simulated in data]
        )
