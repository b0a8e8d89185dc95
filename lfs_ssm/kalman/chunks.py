"""The information from all periods, with the filter restarted in chunks so that it carries few columns.

A block's filter would need a column for every common variable and tilt so far. But the earlier ones reach a chunk
only through the means of the slots at its start. So those means get columns instead, and the chunk's columns are

    s = (slots' means at the start, own constants, data)        u = the shared columns that the chunk uses

The filter gives the chunk's information Q about (s, u), and the map M from (s, u) to the next chunk's s. All that
follows a chunk says s'N s + 2 s'f u + terms in the later u alone, and going backwards

    X = Q + M'N M        H[u, u] += X[u, u]        H[u, later] += M[:, u]'f
    N = X[s, s]          f = (X[s, u], M[:, s]'f)

Nothing is approximated. The part that is quadratic in periods is left in a few large matrix products.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from lfs_ssm.kalman.filtering import NO_RECORD, Filter, Output, Record
from lfs_ssm.kalman.graph import Numbers
from lfs_ssm.kalman.information import Information
from lfs_ssm.kalman.kernels.steps import TILT, Steps
from lfs_ssm.kalman.tape import Segment, Tape

_COLUMNS_A_SLOT = 2.5
"""Shared columns in a chunk. More slow the filter down, and fewer slow the joining of chunks."""
_BATCH_NUMBERS = 250_000
"""Blocks go together in batches whose f has about this many numbers, which keeps it in the processor's cache."""


@dataclass
class Sweep:
    """For each chunk of a batch: the filter's P at its start, its output and M, and the N and f of what follows."""

    P: list[np.ndarray] = field(default_factory=list)
    outputs: list[Output] = field(default_factory=list)
    M: list[np.ndarray] = field(default_factory=list)
    N: list[np.ndarray] = field(default_factory=list)
    f: list[np.ndarray] = field(default_factory=list)


def _shared_by_time(tape: Tape) -> np.ndarray:
    columns = tape.columns
    shared = np.concatenate((np.arange(columns.own)[::-1], np.arange(columns.data + 1, columns.width)))
    return shared[np.argsort(columns.time[shared], kind="stable")]


def _chunk_of_period(tape: Tape, shared: np.ndarray) -> np.ndarray:
    slots = tape.steps.size.mean() if len(tape.steps.size) else 0
    chunks = round(len(shared) / (_COLUMNS_A_SLOT * max(slots, 8)))
    if chunks < 3:
        return np.zeros(tape.periods, dtype=int)
    before = np.searchsorted(tape.columns.time[shared], np.arange(tape.periods))
    return np.unique(np.minimum(before * chunks // len(shared), chunks - 1), return_inverse=True)[1]


class Chunks:
    """`edges` divides the chunks' u, laid end to end, and `column` gives the tape's column for each entry."""

    def __init__(self, tape: Tape) -> None:
        self.tape, columns, shared = tape, tape.columns, _shared_by_time(tape)
        chunk_of_period = _chunk_of_period(tape, shared)
        count = int(chunk_of_period[-1]) + 1
        together = max(_BATCH_NUMBERS // (tape.slots * max(len(shared), 4 * tape.slots)), 1)
        batches = -(-tape.blocks // together)
        self.batches = tape.cut(chunk_of_period, -(-tape.blocks // batches))
        starts = [segment.first for batch in self.batches for segment in batch[1:]]
        self.carried = int(tape.steps.size.take(np.concatenate(starts), mode="clip").max()) if starts else 0
        self.lasting = self.carried + columns.data + 1 - columns.own
        """The length of s."""
        self.steps, used = self._with_local_columns(shared, chunk_of_period[tape.step_time], count)
        self.column = shared[used.nonzero()[1]]
        self.edges = np.concatenate(([0], used.sum(axis=1).cumsum())).tolist()
        self.width = self.lasting + int(np.diff(self.edges).max())
        self._observed_rows = [[self._rows_by_block(segment) for segment in batch] for batch in self.batches]

    def _with_local_columns(
        self, shared: np.ndarray, chunk: np.ndarray, count: int
    ) -> tuple[Steps, np.ndarray]:
        """The steps with their chunks' columns, and which shared columns each chunk uses."""
        steps, columns = self.tape.steps, self.tape.columns
        rank = np.full(columns.width, -1)
        rank[shared] = np.arange(len(shared))
        terms = np.flatnonzero(steps.source < 0)
        tilting = np.flatnonzero(steps.action == TILT)
        user = chunk[np.concatenate((np.searchsorted(steps.start, terms, "right") - 1, tilting))]
        column = np.concatenate((-1 - steps.source[terms], steps.place[tilting]))
        used = np.zeros((count, len(shared) + 1), dtype=bool)
        used[user, rank[column]] = True
        used[:, -1] = False
        before = self.lasting + used.cumsum(axis=1) - used
        local = np.where(rank[column] >= 0, before[user, rank[column]], self.carried + column - columns.own)
        source, place = steps.source.copy(), steps.place.copy()
        source[terms], place[tilting] = -1 - local[: len(terms)], local[len(terms) :]
        in_use = np.searchsorted(columns.time[shared], np.arange(self.tape.periods), "right")
        high = before[chunk, in_use[self.tape.step_time]]
        return steps._replace(place=place, source=source, low=np.zeros_like(high), high=high), used[:, :-1]

    def _rows_by_block(self, segment: Segment) -> list[slice]:
        block = self.tape.step_block[segment.row_step[segment.observed]]
        edges = np.searchsorted(block, np.arange(segment.blocks.start, segment.blocks.stop + 1)).tolist()
        return list(map(slice, edges[:-1], edges[1:]))

    def observed_rows(self, batch: int, chunk: int) -> list[slice]:
        """Each block's rows of a segment's output."""
        return self._observed_rows[batch][chunk]

    def new_filter(self) -> Filter:
        return Filter(self.steps, len(self.batches[0][0].first), self.tape.slots, self.width)

    def filter(
        self, kalman: Filter, segment: Segment, loaded: Numbers, keep_gains: bool, record: Record
    ) -> Output:
        """Run a chunk from the present P, with each slot's mean in its own column."""
        kalman.A.fill(0.0)
        kalman.by_block(kalman.A, segment)[:, : self.carried, : self.carried] = np.eye(self.carried)
        return kalman.run(segment, loaded, keep_gains=keep_gains, record=record)

    def _own_information(self, batch: int, chunk: int, output: Output) -> np.ndarray:
        """Q, [block, column, column]."""
        segment, width = self.batches[batch][chunk], self.lasting + self.edges[chunk + 1] - self.edges[chunk]
        Q, rows = np.empty((len(segment.first), width, width)), output.rows[:, :width]
        for block, own in enumerate(self.observed_rows(batch, chunk)):
            np.dot(rows[own].T, rows[own], out=Q[block])
        tilting = segment.row_step[segment.tilted]
        if len(tilting):
            at = self.tape.step_block[tilting] - segment.blocks.start, self.steps.place[tilting]
            Q[at] -= rows[segment.tilted]
            Q[at[0], :, at[1]] -= rows[segment.tilted]
            Q[*at, at[1]] -= output.variance[segment.tilted]
        return Q

    def _forwards(
        self, batch: int, kalman: Filter, loaded: Numbers, keep_gains: bool, record: Record
    ) -> tuple[Sweep, list[np.ndarray]]:
        sweep, informations, carried = Sweep(), [], self.carried
        kalman.P.fill(0.0)
        for chunk, segment in enumerate(self.batches[batch]):
            sweep.P.append(kalman.P.copy())
            sweep.outputs.append(self.filter(kalman, segment, loaded, keep_gains, record))
            informations.append(self._own_information(batch, chunk, sweep.outputs[-1]))
            if segment is not self.batches[batch][-1]:
                blocks, _, width = informations[-1].shape
                M = np.empty((blocks, self.lasting, width))
                M[:, :carried] = kalman.by_block(kalman.A, segment)[:, :carried, :width]
                M[:, carried:] = np.eye(self.lasting - carried, width, carried)
                sweep.M.append(M)
        return sweep, informations

    def _backwards(
        self, sweep: Sweep, informations: list[np.ndarray], H: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Add to the upper block triangle of H, and return N and f for the whole of the blocks."""
        s, X = self.lasting, informations[-1]
        H[self.edges[-2] :, self.edges[-2] :] += X[:, s:, s:].sum(axis=0)
        N, f = X[:, :s, :s], np.ascontiguousarray(X[:, :s, s:])
        for chunk in reversed(range(len(sweep.M))):
            sweep.N.insert(0, N.copy())
            sweep.f.insert(0, f)
            (first, last), M, X = self.edges[chunk : chunk + 2], sweep.M[chunk], informations[chunk]
            X += M.mT @ (N @ M)
            H[first:last, first:last] += X[:, s:, s:].sum(axis=0)
            H[first:last, last:] += M.reshape(len(M) * s, -1)[:, s:].T @ f.reshape(len(M) * s, -1)
            N, later, f = X[:, :s, :s], f, np.empty((len(M), s, len(H) - first))
            f[:, :, : last - first] = X[:, :s, s:]
            np.matmul(M[:, :, :s].mT, later, out=f[:, :, last - first :])
        return N, f

    def sweeps(
        self, loaded: Numbers, into: Information, *, keep_gains: bool = False, record: Record = NO_RECORD
    ) -> Iterator[Sweep]:
        """Each batch's sweep. After the last, `into` has all the information."""
        columns, kalman = self.tape.columns, self.new_filter()
        lasting, constants = slice(columns.own, columns.data + 1), slice(self.carried, self.lasting)
        H, with_u = (
            np.zeros((len(self.column),) * 2),
            np.zeros((self.tape.blocks, columns.data + 1 - columns.own, len(self.column))),
        )
        for batch, (segment, *_) in enumerate(self.batches):
            if (segment.first == self.batches[batch][-1].last).all():
                yield Sweep()
                continue
            sweep, informations = self._forwards(batch, kalman, loaded, keep_gains, record)
            N, f = self._backwards(sweep, informations, H)
            into.own[segment.blocks, :, lasting] = N[:, self.carried : -1, constants]
            into.shared[columns.data, columns.data] += N[:, -1, -1].sum()
            with_u[segment.blocks] = f[:, constants]
            yield sweep
        into.low, into.high = 0, columns.width
        self._put_in_columns(H, with_u, into)

    def _put_in_columns(self, H: np.ndarray, with_u: np.ndarray, into: Information) -> None:
        """A variable that several chunks use has an entry of u in each, and they add up."""
        data, width, count = self.tape.columns.data, self.tape.columns.width, len(self.column)
        if np.array_equal(self.column, np.arange(data + 1, width)):
            into.shared[data + 1 :, data + 1 :] = H
            into.shared[data, data + 1 :] = with_u[:, -1].sum(axis=0)
            into.own[:, :, data + 1 :] = with_u[:, :-1]
            return
        adding = sparse.csr_array((np.ones(count), (self.column, np.arange(count))), (width, count))
        into.shared += adding @ (adding @ (np.triu(H) + np.triu(H, 1).T)).T
        with_columns = (adding @ with_u.reshape(len(with_u) * with_u.shape[1], count).T).T
        with_columns = with_columns.reshape(len(with_u), -1, width)
        into.own += with_columns[:, :-1]
        into.shared[data] += with_columns[:, -1].sum(axis=0)
        into.shared[:, data] += with_columns[:, -1].sum(axis=0)

    def inform(self, loaded: Numbers, *, keep_gains: bool = False) -> tuple[Information, list[Output]]:
        """The information, and with `keep_gains` each segment's F and g."""
        information, kept = Information(self.tape), []
        for sweep in self.sweeps(loaded, information, keep_gains=keep_gains):
            if keep_gains:
                kept += [Output(NO_RECORD.A, output.variance, output.gains) for output in sweep.outputs]
        return information, kept
