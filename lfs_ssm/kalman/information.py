"""What the observations say about the filter's columns, and the estimates that follow.

The log density is -c'Hc/2 in the columns' constants c. Integrating out each block's own constants and then
the common variables is a Schur complement of H. It leaves the mean and covariance of the tilted sums.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from lfs_ssm.kalman.filtering import EMPTY, DegenerateError, Output
from lfs_ssm.kalman.kernels.blas import add_products, divide, factorise, inverse
from lfs_ssm.kalman.kernels.elimination import absorb, add_own_information, eliminate
from lfs_ssm.kalman.tape import NONE, Columns, Segment, Tape


@dataclass(frozen=True)
class Solution:
    """Probes' estimates, NaN where not identified, and the constraints' `gaps` each time that they were imposed."""

    mean: np.ndarray
    unconstrained_mean: np.ndarray
    unconstrained_variance: np.ndarray
    conditional_variance: np.ndarray  # if the constraints were true
    constraint_variance: np.ndarray  # what their own error adds
    gaps: list[np.ndarray]

    @classmethod
    def of(cls, estimates: np.ndarray, gaps: list[np.ndarray]) -> "Solution":
        mean, unconstrained_mean, unconstrained_variance, conditional, added = estimates
        return cls(mean, unconstrained_mean, unconstrained_variance, conditional, added, gaps)

    @property
    def variance(self) -> np.ndarray:
        return np.asarray(self.conditional_variance + self.constraint_variance)


@dataclass(frozen=True)
class Constraints:
    """Probes that the estimates must bring to zero, although their true values have mean square `error`.

    The estimate conditions on the probes being zero. Its mean squared error is that of conditioning on their
    true values, plus K error K' for the gain K, because the two errors are uncorrelated.
    """

    probes: np.ndarray
    error: np.ndarray


def _cholesky(matrix: np.ndarray) -> np.ndarray:
    """In place."""
    if not factorise(matrix):
        raise DegenerateError("a variance matrix is singular")
    return matrix


def _run_of(index: np.ndarray) -> np.ndarray | slice:
    """A slice if one selects the same, since it does so much faster."""
    if len(index) > 1 and abs(step := index[1] - index[0]) == 1 and (np.diff(index) == step).all():
        return slice(index[0], index[-1] + step if index[-1] + step >= 0 else None, step)
    return index


def _squares(rows: np.ndarray) -> np.ndarray:
    return np.asarray(np.einsum("ij,ij->i", rows, rows))


def root(variance: np.ndarray) -> np.ndarray:
    """Rows R with R'R = `variance`, as many as its rank."""
    if not variance.any():
        return np.zeros((0, len(variance)))
    scale = np.sqrt(np.where(variance.diagonal() > 0, variance.diagonal(), 1.0))
    factor, pivots, rank, _ = lapack.dpstrf(variance / scale / scale[:, None])
    return np.asarray(np.triu(factor[:rank])[:, np.argsort(pivots)] * scale)


class Known(NamedTuple):
    """A copy of the information so far, for a `Posterior` to work in. `shared` covers the columns in use."""

    columns: Columns
    low: int
    high: int
    own: np.ndarray
    shared: np.ndarray


class Information:
    """H. `own[block]` has the rows of a block's own columns, and `shared` the upper triangle of the others."""

    def __init__(self, tape: Tape) -> None:
        self.tape, self.columns = tape, tape.columns
        self.own = np.zeros((tape.blocks, self.columns.data - self.columns.own, self.columns.width))
        self.shared = np.zeros((self.columns.width, self.columns.width))
        self.low, self.high = self.columns.own, self.columns.data + 1

    @cached_property
    def _in_use(self) -> list[tuple[int, int]]:
        return list(zip(*(edge.tolist() for edge in self.columns.in_use(self.tape.periods)), strict=True))

    def known(self) -> Known:
        used = slice(self.low, self.high)
        return Known(self.columns, self.low, self.high, self.own.copy(), self.shared[used, used].copy())

    def tilted_sums(self, tilts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The sums' means in each shared column, with the own constants integrated out; and which are unidentified.

        In a tilt's column that is the covariance with its sum.
        """
        columns, factor, unidentified = (
            self.columns,
            self.own.copy(),
            np.zeros(self.columns.width, dtype=bool),
        )
        eliminate(factor, columns.own, factor.shape[1], np.uint64(0), np.uint64(columns.width), unidentified)
        explained = factor.reshape(-1, columns.width)
        return explained[:, tilts].T @ explained - self.shared[tilts], unidentified[tilts]

    def add_own(self, segment: Segment, output: Output) -> np.ndarray:
        """Add a period's observations to `own` alone, and return their rows within the columns in use."""
        observing = segment.row_step[segment.observed]
        self.low, self.high = self._in_use[segment.span]
        add_own_information(
            *(output.rows[segment.observed], self.tape.step_block[observing], self.own, self.columns.own),
            *(np.uint64(self.low), np.uint64(self.high)),
        )
        return output.rows[segment.observed, self.low : self.high]

    def add(self, segment: Segment, output: Output) -> None:
        """An observation adds a'a to H. A tilt takes a from its column's row and column, and F from their entry."""
        rows = self.add_own(segment, output)
        add_products(self.shared[self.low : self.high, self.low : self.high], 1.0, rows)
        tilting = segment.row_step[segment.tilted]
        if len(tilting):
            tilted, column = output.rows[segment.tilted, : self.columns.width], self.tape.steps.place[tilting]
            self.own[self.tape.step_block[tilting], :, column] -= tilted[
                :, self.columns.own : self.columns.data
            ]
            new = np.arange(column.min(), column.max() + 1)
            adding, span = 1.0 * np.equal.outer(new, column), slice(new[0], new[-1] + 1)
            summed = adding @ tilted
            self.shared[span] -= summed
            self.shared[:, span] -= summed.T
            self.shared[new, new] -= adding @ output.variance[segment.tilted]


class Posterior:
    """The distribution of the columns' constants, given the observations so far and any constraints.

    With the own constants integrated out, let z be the common variables and l the other shared columns. Then

        H_zz = U'U        cross = H_lz U^-1        moments = cross cross' - H_ll

    holds the tilted sums' covariance, with their means in the data's column.

    The constraints are the first tilts of the tape, and `gap` is their mean before they bind. They are brought to
    zero, or to `allowed`: allowing the gap of other parameters isolates what the change does to the estimates.
    """

    def __init__(
        self, known: Known, constraints: Constraints | None = None, allowed: np.ndarray | None = None
    ) -> None:
        self.columns, self.low, self.high, self.factor, H = columns, low, high, _, _ = known
        self.common, self.diffuse = slice(columns.data + 1, high), columns.trial - columns.own
        self.unidentified, left = np.zeros(columns.width, dtype=bool), columns.data + 1 - low
        eliminate(self.factor, columns.own, self.diffuse, np.uint64(low), np.uint64(high), self.unidentified)
        self._constraints, self.gap, self._bound_factor = constraints, np.empty(0), EMPTY
        self._bound: np.ndarray | slice = NONE
        add_products(H, -1.0, self.factor[:, : self.diffuse, low:high].reshape(-1, high - low))
        self.common_factor, self.cross, self.moments = H[left:, left:], H[:left, left:], H[:left, :left]
        np.negative(self.moments, out=self.moments)
        if self.cross.size:
            divide(self.cross, _cholesky(self.common_factor))
            add_products(self.moments, 1.0, self.cross, of_rows=True)
        if constraints is not None and len(constraints.probes):
            self._bind(len(constraints.probes))
        self.constants = self._closing(self.gap if allowed is None else self.gap - allowed)

    def _bind(self, count: int) -> None:
        """`_bound` are the binding constraints' places among the columns in use."""
        column = self.columns.of_tilt[:count]
        binding = np.flatnonzero((column >= self.low) & ~self.unidentified[column])
        self._binding = binding[np.argsort(column[binding])]
        self._bound = _run_of(column[self._binding] - self.low)
        self.gap = self.moments[self._bound, -1].copy()
        self._bound_factor = _cholesky(self.moments[self._bound][:, self._bound].copy(order="C"))

    def _error(self) -> np.ndarray:
        assert self._constraints is not None
        binding = _run_of(self._binding)
        return np.ascontiguousarray(self._constraints.error[binding][:, binding])

    def _completed(self, tilts: np.ndarray, data: float) -> np.ndarray:
        """Rows of constants from those of the binding tilts and the data, with the common variables at their means."""
        constants = np.zeros((len(tilts), self.columns.width))
        left = constants[:, self.low : self.columns.data + 1]
        left[:, self._bound], left[:, -1] = tilts, data
        if self.cross.size:
            constants[:, self.common] = divide(-(left @ self.cross), self.common_factor, transposed=True)
        return constants

    def _weights(self, gaps: np.ndarray) -> np.ndarray:
        """Rows times the inverse covariance of the constrained sums, in place."""
        return divide(divide(gaps, self._bound_factor), self._bound_factor, transposed=True)

    def _closing(self, gap: np.ndarray) -> np.ndarray:
        """The shared columns' constants when the constrained sums are moved by minus `gap`."""
        return np.asarray(self._completed(self._weights(-gap[None]), 1.0)[0])

    def directions(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Three sets of rows of constants. The squared responses of an estimate to them sum to what the common
        variables add to its variance, to what the constraints take from it, and to what their error puts back.
        """
        common = np.zeros((len(self.common_factor), self.columns.width))
        common[:, self.common] = divide(np.eye(len(common)), self.common_factor, transposed=True)
        if not len(self.gap):
            return common, common[:0], common[:0]
        constrained = divide(np.eye(len(self.gap)), self._bound_factor, transposed=True)
        error = self._weights(np.ascontiguousarray(root(self._error())))
        return common, self._completed(constrained, 0.0), self._completed(error, 0.0)

    def own_regression(self) -> tuple[np.ndarray, np.ndarray]:
        """B and R for each block, such that its constants are B c plus noise of variance R R'.

        A constant that is not identified is set to zero.
        """
        own = slice(self.columns.own, self.columns.trial)
        rows = self.factor[:, : self.diffuse]
        missing = rows[:, :, own].diagonal(axis1=1, axis2=2) == 0
        noise = np.linalg.inv(rows[:, :, own] + missing[:, None] * np.eye(self.diffuse)) * ~missing[:, None]
        regression = -noise @ rows
        regression[:, :, own] = 0.0
        return regression, noise

    def second_moment(self) -> np.ndarray:
        """E[cc'] of the data's column and the common variables, where there are no constraints."""
        mean = self.constants[self.columns.data :]
        moment = np.outer(mean, mean)
        if len(mean) > 1:
            moment[1:, 1:] += inverse(self.common_factor)
        return moment

    def add_parts(
        self,
        tape: Tape,
        segment: Segment,
        output: Output,
        target: np.ndarray,
        total: tuple[np.ndarray, np.ndarray],
    ) -> None:
        """Add a segment's readings to rows `target` of the totals (rows, variances)."""
        absorb(
            *(output.rows[segment.read], output.variance[segment.read]),
            *(tape.step_block[segment.row_step[segment.read]], target, self.factor),
            *(self.columns.own, self.diffuse, np.uint64(self.low), np.uint64(self.high), *total),
        )

    def both_constants(self) -> np.ndarray:
        """Two rows: with the constraints, and without."""
        if not len(self.gap):
            return np.array([self.constants, self.constants])
        return np.vstack((self.constants, self._completed(np.zeros((1, len(self.gap))), 1.0)))

    def means(self, rows: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """Two rows: with the constraints, and without."""
        used = slice(self.low, self.high)
        return np.where(np.isinf(variance), np.nan, self.both_constants()[:, used] @ rows[:, used].T)

    def _spreads(self, rows: np.ndarray) -> Iterator[np.ndarray]:
        """Rows' loadings on the common variables and the constrained sums, standardised; then their gain."""
        spread = divide(rows[:, self.common].copy(), self.common_factor)
        yield spread
        with_constraints = rows[:, self.low :][:, self._bound] - spread @ self.cross[self._bound].T
        explained = divide(np.ascontiguousarray(with_constraints), self._bound_factor)
        yield explained
        yield divide(explained.copy(), self._bound_factor, transposed=True)

    def estimates(self, rows: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """The five arrays of a `Solution`, for probes with these rows and variances given the columns."""
        spreads = self._spreads(rows)
        conditional = free = variance + _squares(next(spreads))
        added = np.zeros(len(rows))
        if len(self.gap):
            explained, gain = spreads
            conditional = np.maximum(free - _squares(explained), 0.0)
            added = np.einsum("ij,ij->i", gain @ self._error(), gain)
        return np.where(np.isinf(variance), np.nan, [*self.means(rows, variance), free, conditional, added])

    def covariance(self, rows: np.ndarray) -> np.ndarray:
        """What the shared columns add to the mean squared error matrix of probes with these rows."""
        spread, explained, gain = self._spreads(rows)
        added = gain @ self._error() @ gain.T if len(self.gap) else 0.0
        return np.asarray(spread @ spread.T - explained @ explained.T + added)

    def trial_shifts(self, block: np.ndarray, rank: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The trial shifts' score, and their information as diag(within) - spread spread'."""
        rows = self.factor[block, self.diffuse + rank]
        score, spread = -rows @ self.constants, divide(rows[:, self.common].copy(), self.common_factor)
        if not rank.any():
            narrow = root(spread @ spread.T).T if spread.shape[1] > len(spread) else spread
            return score, rows[:, self.columns.trial], narrow
        # Shifts in one block are correlated even given the common variables. Any matrix still has the form,
        # with a diagonal that is large enough.
        information = rows[:, self.columns.trial + rank] * np.equal.outer(block, block) - spread @ spread.T
        size = np.sqrt(np.maximum(information.diagonal(), 0.0))
        inverse_size = np.divide(1.0, size, out=np.zeros_like(size), where=size > 0)
        strength, axes = np.linalg.eigh(information * inverse_size * inverse_size[:, None])
        return score, strength[-1] * size**2, size[:, None] * axes * np.sqrt(strength[-1] - strength)
