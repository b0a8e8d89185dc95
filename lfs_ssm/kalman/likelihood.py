"""The diffuse log-likelihood of a graph, and its gradient from one backward pass.

With F the innovation variances, and H the information about the columns' constants, of which the data's is one,

    -2 log L = sum(log F) + log det H[others] + min c'Hc + (observations - identified constants) log(2 pi)

As in KFAS, an observation that identifies a diffuse constant adds no log(2 pi) term. The derivative of the middle
two terms is that of E[c'Hc], with the posterior of c held.
"""

from collections.abc import Iterator

import numpy as np

from lfs_ssm.kalman.chunks import Batch, Chunks, Sweep
from lfs_ssm.kalman.compiling import in_threads
from lfs_ssm.kalman.filtering import NO_RECORD, Record
from lfs_ssm.kalman.graph import ONE, Graph, Numbers
from lfs_ssm.kalman.grouping import choose_layout
from lfs_ssm.kalman.information import Information, Posterior
from lfs_ssm.kalman.kernels.vectors import padded_zeros
from lfs_ssm.kalman.tape import make_tape

LOG_2PI = float(np.log(2 * np.pi))
_RECORD_NUMBERS = 3_000_000
"""Past this size, filtering a chunk again costs less than keeping its record."""


class Likelihood:
    def __init__(
        self,
        graph: Graph,
        *,
        varying: np.ndarray | None = None,
        apart: bool | None = None,
    ) -> None:
        """`varying` marks the terms whose derivatives are wanted; by default, those that have a value."""
        self.tape = tape = make_tape(choose_layout(graph, apart=apart))
        self._chunks = chunks = Chunks(tape)
        if varying is None:
            varying = (graph.value != ONE) | (graph.second_value != ONE)
        terms = np.flatnonzero(np.append(varying, (False, False))[tape.term] & (tape.steps.source >= 0))
        slots, width = int(tape.slots.max()), max(map(chunks.width, chunks.batches))
        self._record, self._record_row = NO_RECORD, np.full(len(tape.term), -1)
        if len(terms) * (slots + width) < _RECORD_NUMBERS:
            self._record_row[terms] = np.arange(len(terms))
            self._record = Record(
                self._record_row, padded_zeros(len(terms), slots), padded_zeros(len(terms), width)
            )
        else:
            self._record_row[terms] = self._rank_in_segment(terms)
        self.identified = 0
        """How many diffuse constants the data identified in the last evaluation."""

    def _rank_in_segment(self, terms: np.ndarray) -> np.ndarray:
        rank, start = np.empty(len(terms), dtype=int), self.tape.steps.start
        for segment in (segment for batch in self._chunks.batches for segment in batch.segments):
            ends = np.searchsorted(terms, start[[segment.first, segment.last]])
            own = np.concatenate([np.arange(first, last) for first, last in ends.T])
            rank[own] = np.arange(len(own))
        return rank

    def value(self, numbers: Numbers) -> float:
        return self._forwards(self.tape.load(numbers), for_gradient=False)[0]

    def _forwards(
        self, loaded: Numbers, *, for_gradient: bool
    ) -> tuple[float, Posterior, list[tuple[Batch, Sweep]]]:
        information, record = Information(self.tape), self._record if for_gradient else NO_RECORD
        deviance, sweeps = 0.0, []
        for batch, sweep in self._chunks.sweeps(
            loaded, information, keep_gains=record is not NO_RECORD, record=record
        ):
            deviance += sum(np.log(one.variance).sum() + len(one.variance) * LOG_2PI for one in sweep.outputs)
            if for_gradient:
                sweeps.append((batch, sweep))
        posterior = Posterior(information.known())
        pivots = posterior.factor.diagonal(axis1=1, axis2=2)
        self.identified = int(np.count_nonzero(pivots))
        pivots = np.append(pivots[pivots > 0], posterior.common_factor.diagonal())
        deviance += 2 * np.log(pivots).sum() - len(pivots) * LOG_2PI - posterior.moments[-1, -1]
        return -0.5 * float(deviance), posterior, sweeps

    def gradient(self, numbers: Numbers) -> tuple[float, Numbers]:
        loaded, chunks, data = self.tape.load(numbers), self._chunks, self.tape.columns.data
        value, posterior, sweeps = self._forwards(loaded, for_gradient=True)
        gradient = Numbers(np.zeros_like(loaded.coefficient), np.zeros_like(loaded.variance))
        moment, (regression, noise) = posterior.second_moment(), posterior.own_regression()
        # The data's column is one more constant of each block.
        loading = np.zeros((len(regression), data + 1, len(moment)))
        loading[:, :data], loading[:, data, 0] = regression[:, :, data:], 1.0
        with_shared = (loading.reshape(-1, len(moment)) @ moment).reshape(loading.shape)
        of_constants = with_shared @ loading.mT
        of_constants[:, :data, :data] += noise @ noise.mT
        u = chunks.column - data
        of_u = moment[1:, 1:] if np.array_equal(u, np.arange(1, len(moment))) else moment[np.ix_(u, u)]

        def differentiate(task: tuple[Batch, Sweep]) -> None:
            batch, sweep = task
            with_u = with_shared[batch.blocks].take(u, axis=2)
            moments = list(self._moments(batch, sweep, of_constants[batch.blocks], with_u, of_u))
            self._backwards(batch, sweep, moments, loaded, gradient)

        list(in_threads(differentiate, sweeps, worthwhile=chunks.in_threads))
        return value, self.tape.unload(gradient, numbers)

    def _moments(
        self,
        batch: Batch,
        sweep: Sweep,
        of_constants: np.ndarray,
        constants_with_u: np.ndarray,
        of_u: np.ndarray,
    ) -> Iterator[tuple[np.ndarray, np.ndarray | None]]:
        """For each chunk, with c = (s, u) and in the letters of `chunks`: E[cc'] and E[(N M c + f later) c'].

        Minus the rows times the first is the slope for the rows, and minus the second is the slope for M.
        """
        chunks, blocks, carried, s = self._chunks, batch.count, batch.carried, batch.lasting
        of_s, s_with_u = np.zeros((blocks, s, s)), np.zeros((blocks, s, len(of_u)))
        of_s[:, carried:, carried:], s_with_u[:, carried:] = of_constants, constants_with_u
        for chunk in range(len(batch.segments)):
            first, last = chunks.edges[chunk : chunk + 2]
            own, s_with_later = s_with_u[:, :, : last - first], s_with_u[:, :, last - first :]
            moment = np.empty((blocks, s + last - first, s + last - first))
            moment[:, :s, :s], moment[:, s:, s:] = of_s, of_u[first:last, first:last]
            moment[:, :s, s:], moment[:, s:, :s] = own, own.mT
            if chunk == len(sweep.M):
                yield moment, None
                return
            M, N, f, u_with_later = sweep.M[chunk], sweep.N[chunk], sweep.f[chunk], of_u[first:last, last:]
            moved = M @ moment
            with_future = N[:, :carried] @ moved
            with_future[:, :, :s] += f[:, :carried] @ s_with_later.mT
            with_future[:, :, s:] += (f.reshape(blocks * s, -1) @ u_with_later.T).reshape(blocks, s, -1)[
                :, :carried
            ]
            yield moment, with_future
            of_s, s_with_u = moved @ M.mT, M[:, :, :s] @ s_with_later
            s_with_u += (M.reshape(blocks * s, -1)[:, s:] @ u_with_later).reshape(s_with_u.shape)

    def _backwards(
        self,
        batch: Batch,
        sweep: Sweep,
        moments: list[tuple[np.ndarray, np.ndarray | None]],
        loaded: Numbers,
        gradient: Numbers,
    ) -> None:
        chunks, record = self._chunks, self._record
        derivatives = chunks.new_filter(batch)
        if refiltering := record is NO_RECORD:
            terms = self.tape.steps.start[[batch.segments[0].first[0], batch.segments[-1].last[-1]]]
            count = int(self._record_row[slice(*terms)].max(initial=0)) + 1
            record = Record(
                self._record_row, padded_zeros(count, batch.slots), padded_zeros(count, derivatives.width)
            )
            kalman = chunks.new_filter(batch)
        for chunk, (moment, with_future) in reversed(list(enumerate(moments))):
            output, width = sweep.outputs[chunk], moment.shape[1]
            if refiltering:
                kalman.P[...] = sweep.P[chunk]
                output = chunks.filter(batch, chunk, kalman, loaded, True, record)
            d_rows = padded_zeros(len(output.rows), derivatives.width)
            for block, rows in enumerate(batch.observed_rows[chunk]):
                np.matmul(output.rows[rows, :width], moment[block], out=d_rows[rows, :width])
            np.negative(d_rows, out=d_rows)
            derivatives.A.fill(0.0)
            if with_future is not None:
                derivatives.by_block(derivatives.A)[:, : batch.carried, :width] = -with_future
            derivatives.run_backwards(batch.segments[chunk], loaded, output, record, d_rows, gradient)
