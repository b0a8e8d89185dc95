"""The diffuse log-likelihood of a graph, and its gradient from one backward pass.

With F the innovation variances, and H the information about the columns' constants, of which the data's is one,

    -2 log L = sum(log F) + log det H[others] + min c'Hc + (observations - identified constants) log(2 pi)

As in KFAS, an observation that identifies a diffuse constant adds no log(2 pi) term. The derivative of the middle
two terms is that of E[c'Hc], with the posterior of c held.
"""

from collections.abc import Iterator

import numpy as np

from lfs_ssm.kalman.chunks import Chunks, Sweep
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
        split: bool | None = None,
    ) -> None:
        """`varying` marks the terms whose derivatives are wanted; by default, those that have a value."""
        self.tape = tape = make_tape(choose_layout(graph, apart=apart))
        self._chunks = chunks = Chunks(tape)
        if varying is None:
            varying = (graph.value != ONE) | (graph.second_value != ONE)
        terms = np.flatnonzero(np.append(varying, (False, False))[tape.term] & (tape.steps.source >= 0))
        self._keeps_record = len(terms) * (tape.slots + chunks.width) < _RECORD_NUMBERS
        row = np.full(len(tape.term), -1)
        row[terms] = np.arange(len(terms)) if self._keeps_record else self._rank_in_segment(terms)
        count = int(row.max(initial=0)) + 1
        self._record = Record(row, padded_zeros(count, tape.slots), padded_zeros(count, chunks.width))
        self.identified = 0
        """How many diffuse constants the data identified in the last evaluation."""

    def _rank_in_segment(self, terms: np.ndarray) -> np.ndarray:
        rank, start = np.empty(len(terms), dtype=int), self.tape.steps.start
        for segment in (segment for batch in self._chunks.batches for segment in batch):
            ends = np.searchsorted(terms, start[[segment.first, segment.last]])
            own = np.concatenate([np.arange(first, last) for first, last in ends.T])
            rank[own] = np.arange(len(own))
        return rank

    def value(self, numbers: Numbers) -> float:
        return self._forwards(self.tape.load(numbers), for_gradient=False)[0]

    def _forwards(self, loaded: Numbers, *, for_gradient: bool) -> tuple[float, Posterior, list[Sweep]]:
        information, recording = Information(self.tape), for_gradient and self._keeps_record
        deviance, sweeps = 0.0, []
        for sweep in self._chunks.sweeps(
            loaded, information, keep_gains=recording, record=self._record if recording else NO_RECORD
        ):
            deviance += sum(np.log(one.variance).sum() + len(one.variance) * LOG_2PI for one in sweep.outputs)
            if not recording:
                sweep.outputs.clear()
            if for_gradient:
                sweeps.append(sweep)
        posterior = Posterior(information)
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
        for batch, sweep in enumerate(sweeps):
            if sweep.P:
                blocks = chunks.batches[batch][0].blocks
                moments = self._moments(
                    sweep, of_constants[blocks], with_shared[blocks].take(u, axis=2), of_u
                )
                self._backwards(batch, sweep, list(moments), loaded, gradient)
        return value, self.tape.unload(gradient, numbers)

    def _moments(
        self, sweep: Sweep, of_constants: np.ndarray, constants_with_u: np.ndarray, of_u: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray | None]]:
        """For each chunk, with c = (s, u) and in the letters of `chunks`: E[cc'] and E[(N M c + f later) c'].

        Minus the rows times the first is the slope for the rows, and minus the second is the slope for M.
        """
        chunks, blocks = self._chunks, len(of_constants)
        carried, s = chunks.carried, chunks.lasting
        of_s, s_with_u = np.zeros((blocks, s, s)), np.zeros((blocks, s, len(of_u)))
        of_s[:, carried:, carried:], s_with_u[:, carried:] = of_constants, constants_with_u
        for chunk in range(len(sweep.P)):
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
        batch: int,
        sweep: Sweep,
        moments: list[tuple[np.ndarray, np.ndarray | None]],
        loaded: Numbers,
        gradient: Numbers,
    ) -> None:
        chunks = self._chunks
        derivatives, kalman = chunks.new_filter(), None if sweep.outputs else chunks.new_filter()
        for chunk, (moment, with_future) in reversed(list(enumerate(moments))):
            segment, width = chunks.batches[batch][chunk], moment.shape[1]
            if kalman is None:
                output = sweep.outputs[chunk]
            else:
                kalman.P[...] = sweep.P[chunk]
                output = chunks.filter(kalman, segment, loaded, True, self._record)
            d_rows = padded_zeros(len(output.rows), chunks.width)
            for block, rows in enumerate(chunks.observed_rows(batch, chunk)):
                np.matmul(output.rows[rows, :width], moment[block], out=d_rows[rows, :width])
            np.negative(d_rows, out=d_rows)
            derivatives.A.fill(0.0)
            if with_future is not None:
                derivatives.by_block(derivatives.A, segment)[:, : chunks.carried, :width] = -with_future
            derivatives.run_backwards(segment, loaded, output, self._record, d_rows, gradient)
