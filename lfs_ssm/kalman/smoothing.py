"""Estimates from all the data.

Given the shared columns, blocks are independent and each is smoothed by itself. What the uncertainty of those
columns adds comes from the response of the smoothed means to a square root of their variance.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from lfs_ssm.kalman.chunks import Chunks
from lfs_ssm.kalman.compiling import in_threads
from lfs_ssm.kalman.filtering import EMPTY, Filter, Output
from lfs_ssm.kalman.graph import DIFFUSE, OBSERVED, ONE, Graph, Numbers
from lfs_ssm.kalman.grouping import Excerpts, choose_layout
from lfs_ssm.kalman.information import Constraints, Posterior, Solution
from lfs_ssm.kalman.kernels.elimination import absorb
from lfs_ssm.kalman.kernels.responses import add_up_probes, smooth_means
from lfs_ssm.kalman.kernels.steps import ASSIGN, INDEX, gather, group
from lfs_ssm.kalman.kernels.vectors import padded_zeros
from lfs_ssm.kalman.realtime import RealTime
from lfs_ssm.kalman.tape import NONE, Segment, Tape, make_tape

_FARTHEST = 26
"""Reading probes of more periods than this together would take too many slots."""
_FEW_TERMS = 1_000_000
_DIRECTIONS = 32
"""Responses are found for this many directions at a time: four vectors, which the row operations do best."""


class _Probes:
    """Probes as sums of rows of a table that has a row for each variable that they use.

    `start`, `term` and `row` list each probe's terms. `step_row`, `constant_row` and `row_of_one` say where values
    go in the table, and the rest is what `smooth_means` needs of the blocks that have any.
    """

    def __init__(self, graph: Graph, probes: np.ndarray, chunks: Chunks) -> None:
        tape, position = chunks.tape, np.full(len(graph.kind), -1, dtype=INDEX)
        position[probes] = np.arange(len(probes))
        term = graph.terms_of(probes)
        self.start, order = group(position[graph.child[term]], len(probes))
        self.term, used = term[order], np.zeros(len(graph.kind), dtype=bool)
        used[graph.parent[term]] = used[ONE] = True
        row = np.where(used, used.cumsum() - 1, -1).astype(INDEX)
        self.row, self.rows, self.row_of_one = row[graph.parent[self.term]], int(used.sum()), row[ONE]
        self.step_row = np.where(tape.steps.action == ASSIGN, row.take(tape.step_variable, mode="clip"), -1)
        constants = np.flatnonzero(used & (graph.kind == DIFFUSE))
        self.constant_row = row[constants]
        self.constant_place = tape.block[constants], tape.columns.of_variable[constants] - tape.columns.own
        edges = np.searchsorted(tape.step_block, np.arange(tape.blocks + 1)).tolist()
        touched = np.unique(tape.step_block[self.step_row >= 0]).tolist()
        self.ranges = [(block, edges[block], edges[block + 1]) for block in touched]
        self.term_row = np.where(
            tape.steps.source < 0, int(tape.slots.max()) - 1 - tape.steps.source, tape.steps.source
        )
        writing = np.concatenate([segment.row_step for batch in chunks.batches for segment in batch.segments])
        self.output = np.zeros(len(tape.step_block), dtype=np.int64)
        self.output[writing] = np.arange(len(writing))


class _Responses:
    """The probes' smoothed means, for given constants of the shared columns."""

    def __init__(
        self,
        probes: _Probes,
        chunks: Chunks,
        numbers: Numbers,
        constraints: Constraints | None,
        allowed: np.ndarray | None,
    ) -> None:
        self._probes, self._tape = probes, chunks.tape
        self._loaded, self._coefficient = chunks.tape.load(numbers), np.empty(len(probes.term))
        gather(numbers.coefficient, probes.term, self._coefficient)
        information, outputs = chunks.inform(self._loaded, keep_gains=True)
        self.posterior = Posterior(information.known(), constraints, allowed)
        self._regression = self.posterior.own_regression()[0]
        self._filtered = _joined(outputs, int(chunks.tape.slots.max()))

    def _values(self, constants: np.ndarray, values: np.ndarray) -> None:
        """Fill the table of variables, with a column for each row of `constants`."""
        probes, tape, loaded, count = self._probes, self._tape, self._loaded, len(constants)
        slots, columns, width = int(tape.slots.max()), tape.columns, values.shape[1]
        own = (self._regression.reshape(-1, columns.width) @ constants.T).reshape(tape.blocks, -1, count)
        values[probes.constant_row, :count] = own[probes.constant_place]
        values[probes.constant_row, count:] = 0.0
        values[probes.row_of_one, :count] = constants[:, columns.data]
        X, every_slot = padded_zeros(slots + columns.width, width), np.arange(slots, dtype=INDEX)
        X[slots:, :count] = constants.T
        work = padded_zeros(max((last - first for _, first, last in probes.ranges), default=0), width)
        for block, first, last in probes.ranges:
            X[slots + columns.own : slots + columns.trial, :count] = own[block]
            smooth_means(
                *(tape.steps, first, last, slots, probes.output, loaded.coefficient, loaded.variance),
                *(self._filtered.variance, self._filtered.gains, probes.term_row, X, work, every_slot),
                *(probes.step_row, values),
            )

    def means(self, constants: np.ndarray) -> np.ndarray:
        """[row of `constants`, probe]"""
        probes, count = self._probes, len(constants)
        values, out = padded_zeros(probes.rows, count), padded_zeros(len(probes.start) - 1, count)
        self._values(constants, values)
        add_up_probes(probes.start, probes.row, self._coefficient, values, out, np.empty(0))
        return out[:, :count].T.copy()

    def sum_of_squares(self, directions: np.ndarray) -> np.ndarray:
        probes = self._probes

        def of_some(first: int) -> np.ndarray:
            values, total = padded_zeros(probes.rows, _DIRECTIONS), np.zeros(len(probes.start) - 1)
            self._values(directions[first : first + _DIRECTIONS], values)
            add_up_probes(
                probes.start, probes.row, self._coefficient, values, padded_zeros(1, _DIRECTIONS), total
            )
            return total

        parts = in_threads(of_some, range(0, len(directions), _DIRECTIONS), worthwhile=probes.rows > 2000)
        return sum(parts, np.zeros(len(probes.start) - 1))


def _joined(outputs: list[Output], slots: int) -> Output:
    variance = np.concatenate([np.empty(0), *(output.variance for output in outputs)])
    gains, top = padded_zeros(len(variance), slots), 0
    for output in outputs:
        gains[top : top + len(output.gains), : output.gains.shape[1]] = output.gains
        top += len(output.gains)
    return Output(EMPTY, variance, gains)


class Smoother:
    def __init__(
        self,
        graph: Graph,
        probes: np.ndarray,
        *,
        constrained: np.ndarray = NONE,
        apart: bool | None = None,
    ) -> None:
        self._graph, self._probes, self._constrained = graph, probes, constrained
        self._layout = choose_layout(graph, tilts=len(constrained), apart=apart)
        self._small_readings: tuple[Tape, list[Segment]] | None = None

    @cached_property
    def _at_the_end(self) -> RealTime | None:
        """Probes that come after all that is known need no smoothing. Read together, they need one posterior."""
        graph, time = self._graph, self._graph.time.copy()
        if not (self._layout.apart and len(self._probes)):
            return None
        first = time[self._probes].min()
        known_until = max(time[graph.kind == OBSERVED].max(initial=0), time[self._constrained].max(initial=0))
        if first < known_until or time.max() - first > _FARTHEST:
            return None
        time[self._probes] = time.max()
        return RealTime(replace(graph, time=time), self._probes, constrained=self._constrained, apart=True)

    @cached_property
    def _chunks(self) -> Chunks:
        return Chunks(make_tape(self._layout, tilts=self._constrained))

    @cached_property
    def _sums(self) -> _Probes:
        return _Probes(self._graph, self._probes, self._chunks)

    def _readings(self) -> tuple[Tape, list[Segment]]:
        """A large tape is made again when needed, which costs less than the memory to keep it."""
        if self._small_readings is not None:
            return self._small_readings
        tape = make_tape(self._layout, readings=self._probes, common_columns=False)
        readings = tape, [segment for segment in tape.by_block() if segment.read.stop > segment.read.start]
        if len(tape.term) < _FEW_TERMS:
            self._small_readings = readings
        return readings

    def _given_shared(self, numbers: Numbers, posterior: Posterior) -> tuple[np.ndarray, np.ndarray]:
        """The probes' means and variances with the tilts and the common variables at zero."""
        (tape, segments), columns = self._readings(), posterior.columns
        loaded, width = tape.load(numbers), tape.columns.width
        factor = np.ascontiguousarray(posterior.factor[:, :, columns.own : columns.data + 1])
        rows, variance = np.zeros((len(self._probes), width)), np.zeros(len(self._probes))
        for segment in segments:
            output, steps = (
                Filter.of(tape, segment.blocks).smooth(segment, loaded),
                segment.row_step[segment.read],
            )
            absorb(
                *(output.rows[segment.read], output.variance[segment.read], tape.step_block[steps]),
                *(
                    tape.step_variable[steps],
                    factor,
                    0,
                    width - 1,
                    np.uint64(0),
                    np.uint64(width),
                    rows,
                    variance,
                ),
            )
        return rows[:, -1], variance

    def run(self, numbers: Numbers, constraints: Constraints | None = None) -> Solution:
        if self._at_the_end:
            return self._at_the_end.run(numbers, constraints)
        if not len(self._chunks.column):
            posterior = Posterior(self._chunks.inform(self._chunks.tape.load(numbers))[0].known())
            mean, variance = self._given_shared(numbers, posterior)
            estimates = [mean, mean, variance, variance, np.zeros(len(mean))]
        else:
            responses = _Responses(self._sums, self._chunks, numbers, constraints, None)
            posterior = responses.posterior
            mean, variance = self._given_shared(numbers, posterior)
            constants = posterior.both_constants()
            constants[:, posterior.columns.data] = 0.0
            common, constrained, error = map(responses.sum_of_squares, posterior.directions())
            estimates = [
                *(mean + responses.means(constants)),
                variance + common,
                np.maximum(variance + common - constrained, 0),
                error,
            ]
        return Solution.of(np.where(np.isinf(variance), np.nan, estimates), [posterior.gap])

    def means(
        self,
        numbers: Numbers,
        constraints: Constraints | None = None,
        gaps: list[np.ndarray] | None = None,
        free: np.ndarray | bool = False,
    ) -> np.ndarray:
        """As `RealTime.means`, and much quicker than `run`. Unidentified ones are arbitrary."""
        if self._at_the_end:
            return self._at_the_end.means(numbers, constraints, gaps, free)
        responses = _Responses(self._sums, self._chunks, numbers, constraints, gaps[0] if gaps else None)
        bound, unbound = responses.means(responses.posterior.both_constants())
        return np.asarray(np.where(free, unbound, bound))

    def covariances(
        self, numbers: Numbers, constraints: Constraints | None = None
    ) -> Callable[[np.ndarray], np.ndarray]:
        """A function from a few probes to their joint mean squared error matrix.

        Each call filters only the blocks that its probes touch, with a tilt for each probe. That gives the probes'
        rows and covariance given the shared columns, whose posterior is already known.
        """
        posterior = Posterior(self._chunks.inform(self._chunks.tape.load(numbers))[0].known(), constraints)
        excerpts, count, columns = (
            Excerpts(self._layout, self._constrained),
            len(self._constrained),
            posterior.columns,
        )

        def covariance(probes: np.ndarray) -> np.ndarray:
            layout, variables, terms, tilts = excerpts.around(probes)
            tape = make_tape(layout, tilts=tilts)
            loaded = tape.load(Numbers(numbers.coefficient[terms], numbers.variance[variables]))
            own = tape.columns.of_tilt[count:]
            tilted, unknown = Chunks(tape).inform(loaded)[0].tilted_sums(own)
            rows = np.zeros((len(probes), columns.width))
            rows[:, columns.of_tilt] = tilted[:, tape.columns.of_tilt[:count]]
            rows[:, columns.data :] = tilted[:, tape.columns.data :]
            total = tilted[:, own] + posterior.covariance(rows)
            return np.where(unknown | unknown[:, None], np.nan, (total + total.T) / 2)

        return covariance
