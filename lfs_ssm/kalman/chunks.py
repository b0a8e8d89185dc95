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

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import sparse

from lfs_ssm.kalman.compiling import in_threads
from lfs_ssm.kalman.filtering import EMPTY, NO_RECORD, Filter, Output, Record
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


class Batch:
    """Blocks that are worked on together. Their s has `lasting` entries, the first `carried` for slots."""

    def __init__(self, tape: Tape, segments: list[Segment], chunks: int) -> None:
        """The `segments` after the first `chunks` are left to the caller."""
        self.segments, self.blocks = segments[:chunks], segments[0].blocks
        self.count, self.slots = len(segments[0].first), int(tape.slots[self.blocks].max())
        self.is_empty = bool((segments[0].first == segments[-1].last).all())
        self.carried = 0
        for segment in segments[1:]:
            unfinished = segment.first[segment.first < segments[-1].last]
            self.carried = int(tape.steps.size[unfinished].max(initial=self.carried))
        self.lasting = self.carried + tape.columns.data + 1 - tape.columns.own
        self.observed_rows = [self._rows_by_block(tape, segment) for segment in self.segments]
        """Each block's rows of each segment's output."""

    def _rows_by_block(self, tape: Tape, segment: Segment) -> list[slice]:
        block = tape.step_block[segment.row_step[segment.observed]]
        edges = np.searchsorted(block, np.arange(self.blocks.start, self.blocks.stop + 1)).tolist()
        return list(map(slice, edges[:-1], edges[1:]))


def _shared_by_time(tape: Tape) -> np.ndarray:
    columns = tape.columns
    shared = np.concatenate((np.arange(columns.own)[::-1], np.arange(columns.data + 1, columns.width)))
    return shared[np.argsort(columns.time[shared], kind="stable")]


def _chunk_of_period(tape: Tape, shared: np.ndarray, periods: int) -> np.ndarray:
    before = np.searchsorted(tape.columns.time[shared], np.arange(periods + 1))
    slots = tape.steps.size.mean() if len(tape.steps.size) else 0
    chunks = round(before[-1] / (_COLUMNS_A_SLOT * max(slots, 8)))
    if chunks < 3:
        return np.zeros(periods, dtype=int)
    return np.unique(np.minimum(before[:-1] * chunks // before[-1], chunks - 1), return_inverse=True)[1]


def _batch_edges(tape: Tape, shared: int) -> list[int]:
    """The blocks of a batch all get as many slots, so a large common block goes by itself."""
    slots = int(tape.slots[1:].max(initial=1))
    first = int(tape.blocks > 1 and tape.slots[0] > 1.5 * slots)
    together = max(_BATCH_NUMBERS // (slots * max(shared, 4 * slots)), 1)
    batches = -(-(tape.blocks - first) // together)
    return sorted({0, *np.linspace(first, tape.blocks, batches + 1).round().astype(int).tolist()})


class Chunks:
    """`edges` divides the chunks' u, laid end to end, and `column` gives the tape's column for each entry."""

    def __init__(self, tape: Tape, until: int | None = None) -> None:
        """With `until`, that period and the later ones are left to a filter that `catch_up` prepares."""
        self.tape, shared, periods = tape, _shared_by_time(tape), until or tape.periods
        chunk_of_period = _chunk_of_period(tape, shared, periods)
        count = int(chunk_of_period[-1]) + 1
        chunk_of_period = np.append(chunk_of_period, np.full(tape.periods - periods, count))
        self._goes_on = periods < tape.periods
        cut = tape.cut(chunk_of_period, _batch_edges(tape, len(shared)))
        self.batches = [Batch(tape, segments, count) for segments in cut]
        self.steps, used = self._with_local_columns(shared, chunk_of_period)
        self.column = shared[used[:count].nonzero()[1]]
        self.edges = np.concatenate(([0], used[:count].sum(axis=1).cumsum())).tolist()
        self._widest = int(np.diff(self.edges).max())
        self.in_threads = len(self.batches) > 1 and len(tape.step_block) > 20_000

    def _with_local_columns(
        self, shared: np.ndarray, chunk_of_period: np.ndarray
    ) -> tuple[Steps, np.ndarray]:
        """The steps with their chunks' columns, and which shared columns each chunk uses."""
        tape, steps, columns = self.tape, self.tape.steps, self.tape.columns
        carried = np.repeat(
            [batch.carried for batch in self.batches], [batch.count for batch in self.batches]
        )
        carried, chunk = carried[tape.step_block], chunk_of_period[tape.step_time]
        rank = np.full(columns.width, -1)
        rank[shared] = np.arange(len(shared))
        terms, tilting = np.flatnonzero(steps.source < 0), np.flatnonzero(steps.action == TILT)
        user = np.concatenate((np.searchsorted(steps.start, terms, "right") - 1, tilting))
        column = np.concatenate((-1 - steps.source[terms], steps.place[tilting]))
        used = np.zeros((chunk_of_period[-1] + 1, len(shared) + 1), dtype=bool)
        used[chunk[user], rank[column]] = True
        used[:, -1] = False
        before = columns.data + 1 - columns.own + used.cumsum(axis=1) - used
        local = carried[user] + np.where(
            rank[column] < 0, column - columns.own, before[chunk[user], rank[column]]
        )
        source, place = steps.source.copy(), steps.place.copy()
        source[terms], place[tilting] = -1 - local[: len(terms)], local[len(terms) :]
        in_use = np.searchsorted(columns.time[shared], np.arange(tape.periods), "right")
        high = carried + before[chunk, in_use[tape.step_time]]
        return steps._replace(place=place, source=source, low=np.zeros_like(high), high=high), used[:, :-1]

    def width(self, batch: Batch) -> int:
        return batch.lasting + self._widest

    def new_filter(self, batch: Batch) -> Filter:
        return Filter(self.steps, np.full(batch.count, batch.slots), self.width(batch), self.tape.most_terms)

    def filter(
        self, batch: Batch, chunk: int, kalman: Filter, loaded: Numbers, keep_gains: bool, record: Record
    ) -> Output:
        """Run a chunk from the present P, with each slot's mean in its own column."""
        kalman.A.fill(0.0)
        kalman.by_block(kalman.A)[:, : batch.carried, : batch.carried] = np.eye(batch.carried)
        return kalman.run(batch.segments[chunk], loaded, keep_gains=keep_gains, record=record)

    def _own_information(self, batch: Batch, chunk: int, output: Output) -> np.ndarray:
        """Q, [block, column, column]."""
        segment, width = batch.segments[chunk], batch.lasting + self.edges[chunk + 1] - self.edges[chunk]
        Q, rows = np.empty((batch.count, width, width)), output.rows[:, :width]
        for block, own in enumerate(batch.observed_rows[chunk]):
            np.dot(rows[own].T, rows[own], out=Q[block])
        tilting = segment.row_step[segment.tilted]
        if len(tilting):
            block, column = self.tape.step_block[tilting] - batch.blocks.start, self.steps.place[tilting]
            Q[block, column] -= rows[segment.tilted]
            Q[block, :, column] -= rows[segment.tilted]
            Q[block, column, column] -= output.variance[segment.tilted]
        return Q

    def _forwards(
        self, batch: Batch, loaded: Numbers, keep_gains: bool, record: Record
    ) -> tuple[Sweep, list[np.ndarray]]:
        sweep, informations, kalman, carried = Sweep(), [], self.new_filter(batch), batch.carried
        for chunk in range(len(batch.segments)):
            sweep.P.append(kalman.P.copy())
            output = self.filter(batch, chunk, kalman, loaded, keep_gains, record)
            informations.append(self._own_information(batch, chunk, output))
            sweep.outputs.append(
                output if record is not NO_RECORD else Output(EMPTY, output.variance, output.gains)
            )
            if chunk + 1 < len(batch.segments) or self._goes_on:
                width = informations[-1].shape[1]
                M = np.empty((batch.count, batch.lasting, width))
                M[:, :carried] = kalman.by_block(kalman.A)[:, :carried, :width]
                M[:, carried:] = np.eye(batch.lasting - carried, width, carried)
                sweep.M.append(M)
        sweep.P.append(kalman.P)
        return sweep, informations

    def _backwards(self, s: int, sweep: Sweep, informations: list[np.ndarray]) -> tuple[np.ndarray, ...]:
        """The upper block triangle of H, and N and f for the whole of the blocks."""
        H, X = np.zeros((len(self.column),) * 2), informations[-1]
        H[self.edges[-2] :, self.edges[-2] :] = X[:, s:, s:].sum(axis=0)
        N, f = X[:, :s, :s], np.ascontiguousarray(X[:, :s, s:])
        for chunk in reversed(range(len(informations) - 1)):
            sweep.N.insert(0, N.copy())
            sweep.f.insert(0, f)
            (first, last), M, X = self.edges[chunk : chunk + 2], sweep.M[chunk], informations[chunk]
            X += M.mT @ (N @ M)
            H[first:last, first:last] = X[:, s:, s:].sum(axis=0)
            np.matmul(M.reshape(len(M) * s, -1)[:, s:].T, f.reshape(len(M) * s, -1), out=H[first:last, last:])
            N, later, f = X[:, :s, :s], f, np.empty((len(M), s, len(H) - first))
            f[:, :, : last - first] = X[:, :s, s:]
            np.matmul(M[:, :, :s].mT, later, out=f[:, :, last - first :])
        return H, N, f

    def sweeps(
        self, loaded: Numbers, into: Information, *, keep_gains: bool = False, record: Record = NO_RECORD
    ) -> Iterator[tuple[Batch, Sweep]]:
        """After the last, `into` has all the information. Outputs keep their rows only if there is a `record`."""

        def sweep_over(batch: Batch) -> tuple[Batch, Sweep, tuple[np.ndarray, ...]]:
            sweep, informations = self._forwards(batch, loaded, keep_gains, record)
            return batch, sweep, self._backwards(batch.lasting, sweep, informations)

        columns, total = self.tape.columns, np.zeros((len(self.column),) * 2)
        with_u = np.zeros((self.tape.blocks, columns.data + 1 - columns.own, len(self.column)))
        batches = [batch for batch in self.batches if not batch.is_empty]
        for batch, sweep, (H, N, f) in in_threads(sweep_over, batches, worthwhile=self.in_threads):
            total += H
            into.own[batch.blocks, :, columns.own : columns.data + 1] = N[
                :, batch.carried : -1, batch.carried :
            ]
            into.shared[columns.data, columns.data] += N[:, -1, -1].sum()
            with_u[batch.blocks] = f[:, batch.carried :]
            yield batch, sweep
        self._put_in_columns(total, with_u, into)

    @cached_property
    def _adding(self) -> sparse.csr_array:
        """A variable that several chunks use has an entry of u in each, and they add up."""
        count = len(self.column)
        return sparse.csr_array(
            (np.ones(count), (self.column, np.arange(count))), (self.tape.columns.width, count)
        )

    def _in_columns(self, by_u: np.ndarray) -> np.ndarray:
        """From [..., entry of u] to [..., the tape's column]."""
        rows = by_u.reshape(math.prod(by_u.shape[:-1]), len(self.column))
        return np.asarray((self._adding @ rows.T).T.reshape(*by_u.shape[:-1], self.tape.columns.width))

    def _put_in_columns(self, H: np.ndarray, with_u: np.ndarray, into: Information) -> None:
        data, width = self.tape.columns.data, self.tape.columns.width
        into.low, into.high = int(self.column.min(initial=into.low)), int(self.column.max(initial=data)) + 1
        if not self._goes_on:
            into.low, into.high = 0, width
        if np.array_equal(self.column, np.arange(data + 1, width)):
            into.shared[data + 1 :, data + 1 :] = H
            into.shared[data, data + 1 :] = with_u[:, -1].sum(axis=0)
            into.own[:, :, data + 1 :] = with_u[:, :-1]
            return
        for first, last in zip(self.edges, self.edges[1:], strict=False):
            H[last:, first:last] = H[first:last, last:].T
        into.shared += self._adding @ np.ascontiguousarray((self._adding @ H).T)
        into.own += self._in_columns(with_u[:, :-1])
        with_data = self._adding @ with_u[:, -1].sum(axis=0)
        into.shared[data] += with_data
        into.shared[:, data] += with_data

    def inform(self, loaded: Numbers, *, keep_gains: bool = False) -> tuple[Information, list[Output]]:
        """The information, and each segment's F, with its g if `keep_gains`."""
        information = Information(self.tape)
        sweeps = self.sweeps(loaded, information, keep_gains=keep_gains)
        return information, [output for _, sweep in sweeps for output in sweep.outputs]

    def catch_up(self, loaded: Numbers, kalman: Filter, information: Information) -> None:
        """Put a new filter of the whole tape, and its information, where the periods before `until` would."""
        columns = self.tape.columns
        for batch, sweep in self.sweeps(loaded, information):
            s, carried, constants = batch.lasting, batch.carried, batch.lasting - batch.carried
            # The present s in terms of the constants and of every u so far.
            means = np.broadcast_to(np.eye(s, constants, -carried), (batch.count, s, constants))
            for M in sweep.M:
                means = np.concatenate((M[:, :, :s] @ means, M[:, :, s:]), axis=2)
            A = self._in_columns(means[:, :carried, constants:])
            A[:, :, columns.own : columns.data + 1] = means[:, :carried, :constants]
            for i, block in enumerate(range(batch.blocks.start, batch.blocks.stop)):
                count = min(carried, self.tape.slots[block])
                rows = slice(kalman.origins[block], kalman.origins[block] + count)
                kalman.A[rows, : columns.width] = A[i, :count]
                kalman.P[rows, :count] = sweep.P[-1][i * batch.slots :][:count, :count]
