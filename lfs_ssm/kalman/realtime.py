"""Estimates from the data up to each period."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lfs_ssm.kalman.chunks import Chunks
from lfs_ssm.kalman.compiling import in_threads
from lfs_ssm.kalman.filtering import Filter, Output
from lfs_ssm.kalman.graph import TRIAL, Graph, Numbers
from lfs_ssm.kalman.grouping import choose_layout
from lfs_ssm.kalman.information import Constraints, Information, Known, Posterior, Solution
from lfs_ssm.kalman.kernels.blas import add_products
from lfs_ssm.kalman.kernels.elimination import absorb, add_own_information, eliminate
from lfs_ssm.kalman.kernels.steps import ASSIGN
from lfs_ssm.kalman.tape import NONE, Segment, make_tape

_FEW_PERIODS = 3
_FEW_CONSTANTS = 64
_MANY_COLUMNS = 300
"""With fewer, a period's work is mostly in Python, which threads cannot share."""
Decision = Callable[[int, np.ndarray, np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
"""(period, score, within, spread) -> states of that period, each named once, and the variance to add to each.

The trial shifts come in the order of their variables, and their information is diag(within) - spread spread'.
Only that difference has a meaning. `spread` has at most as many columns as rows.
"""


class _Period(NamedTuple):
    segment: Segment
    output: Output
    probes: np.ndarray
    target: np.ndarray
    known: Known
    allowed: np.ndarray | None


class RealTime:
    """Each probe is estimated from the observations and constraints up to its own period."""

    def __init__(
        self,
        graph: Graph,
        probes: np.ndarray,
        *,
        constrained: np.ndarray = NONE,
        apart: bool | None = None,
    ) -> None:
        first = int(graph.time[probes].min()) if len(probes) else 0
        # A few periods at the end cost little beside the chunks that lead up to them.
        is_late = graph.time.max() - first < _FEW_PERIODS
        layout = choose_layout(
            graph, tilts=len(constrained), real_time_probes=None if is_late else len(probes), apart=apart
        )
        self._tape = tape = make_tape(layout, tilts=constrained, readings=probes)
        self._before = Chunks(tape, until=first) if first and layout.apart else None
        self._count, self._first = len(probes), first if self._before else 0
        self._is_plain = tape.blocks == 1 and not len(constrained) and tape.columns.data < _FEW_CONSTANTS

    @cached_property
    def _segments(self) -> list[tuple[Segment, np.ndarray, np.ndarray]]:
        """Each period's, with its probes and each reading's place among them."""
        tape = self._tape
        return [
            (segment, *np.unique(tape.step_variable[segment.row_step[segment.read]], return_inverse=True))
            for segment in tape.by_period()[self._first :]
        ]

    def _all_periods_at_once(self, numbers: Numbers) -> tuple[np.ndarray, np.ndarray]:
        """Means and variances, where a single block's constants are all that there is to solve for.

        Each period's information then stands in for that of a block.
        """
        tape, (segment,), count = self._tape, self._tape.by_block(), self._tape.columns.data
        output, time = Filter.of(tape).run(segment, tape.load(numbers)), tape.step_time[segment.row_step]
        own, every = np.zeros((tape.periods, count, count + 1)), (np.uint64(0), np.uint64(count + 1))
        add_own_information(output.rows[segment.observed], time[segment.observed], own, 0, *every)
        np.cumsum(own, axis=0, out=own)
        eliminate(own, 0, count, *every, np.zeros(1, dtype=bool))
        rows, variance = np.zeros((self._count, count + 1)), np.zeros(self._count)
        readings = output.rows[segment.read], output.variance[segment.read], time[segment.read]
        absorb(
            *readings,
            tape.step_variable[segment.row_step[segment.read]],
            own,
            0,
            count,
            *every,
            rows,
            variance,
        )
        unknown = np.isinf(variance)
        return np.where(unknown, np.nan, rows[:, -1]), np.where(unknown, np.nan, variance)

    def _periods(self, numbers: Numbers, gaps: list[np.ndarray] | None) -> Iterator[_Period]:
        tape, allowed = self._tape, iter(gaps or ())
        loaded, kalman, information = tape.load(numbers), Filter.of(tape), Information(tape)
        if self._before:
            self._before.catch_up(loaded, kalman, information)
        for segment, probes, target in self._segments:
            output = kalman.run(segment, loaded)
            information.add(segment, output)
            if len(probes):
                yield _Period(segment, output, probes, target, information.known(), next(allowed, None))

    def _estimates(
        self,
        numbers: Numbers,
        constraints: Constraints | None,
        gaps: list[np.ndarray] | None,
        estimate: Callable[[Posterior, np.ndarray, np.ndarray], np.ndarray],
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Each period's probes, their estimates and the gap. The filter does not wait for them."""
        columns = self._tape.columns

        def solve(period: _Period) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            posterior = Posterior(period.known, constraints, period.allowed)
            total = np.zeros((len(period.probes), columns.width)), np.zeros(len(period.probes))
            posterior.add_parts(self._tape, period.segment, period.output, period.target, total)
            return period.probes, estimate(posterior, *total), posterior.gap

        return in_threads(solve, self._periods(numbers, gaps), worthwhile=columns.width > _MANY_COLUMNS)

    def run(self, numbers: Numbers, constraints: Constraints | None = None) -> Solution:
        if self._is_plain:
            mean, variance = self._all_periods_at_once(numbers)
            return Solution.of(np.array([mean, mean, variance, variance, np.zeros(self._count)]), [])
        estimates, gaps = np.zeros((5, self._count)), []
        for probes, found, gap in self._estimates(numbers, constraints, None, Posterior.estimates):
            estimates[:, probes] = found
            gaps.append(gap)
        return Solution.of(estimates, gaps)

    def means(
        self,
        numbers: Numbers,
        constraints: Constraints | None = None,
        gaps: list[np.ndarray] | None = None,
        free: np.ndarray | bool = False,
    ) -> np.ndarray:
        """The means alone. The constraints are allowed another solution's `gaps`, and `free` probes ignore them."""
        if self._is_plain:
            return self._all_periods_at_once(numbers)[0]
        means = np.zeros((2, self._count))
        for probes, found, _ in self._estimates(numbers, constraints, gaps, Posterior.means):
            means[:, probes] = found
        return np.where(free, means[1], means[0])


class ShiftMonitor:
    """Tests the trial shifts each period, and lets the caller widen that period's shocks before going on."""

    def __init__(self, graph: Graph, *, apart: bool | None = None) -> None:
        self._tape = tape = make_tape(choose_layout(graph, real_time_probes=0, apart=apart), trials=True)
        self._segments, shifts = tape.by_period(), np.flatnonzero(graph.kind == TRIAL)
        self._trial_place = tape.block[shifts], tape.columns.of_variable[shifts] - tape.columns.trial
        assigning = np.flatnonzero(tape.steps.action == ASSIGN)
        self._step_of = np.zeros(len(graph.kind), dtype=int)
        self._step_of[tape.step_variable[assigning]] = assigning

    def scan(self, numbers: Numbers, decide: Decision) -> np.ndarray:
        """The variance that was added to each variable."""
        tape = self._tape
        loaded, kalman, information = tape.load(numbers), Filter.of(tape), Information(tape)
        added, trial = np.zeros(len(numbers.variance)), slice(tape.columns.trial, tape.columns.data)
        for segment in self._segments:
            live = (kalman.P, kalman.A[:, : information.high], information.own)
            before = [array.copy() for array in live]
            rows = information.add_own(segment, kalman.run(segment, loaded))
            known = information.known()
            add_products(known.shared, 1.0, rows)
            widened, extra = decide(segment.span, *Posterior(known).trial_shifts(*self._trial_place))
            if len(widened):
                added[widened] = extra
                loaded.variance[self._step_of[widened]] += extra
                for array, saved in zip(live, before, strict=True):
                    array[...] = saved
                kalman.A[:, before[1].shape[1] : information.high] = 0.0
                rows = information.add_own(segment, kalman.run(segment, loaded))
            add_products(information.shared[: information.high, : information.high], 1.0, rows)
            kalman.A[:, trial] = information.own[:, :, trial] = 0.0
            information.own[:, tape.columns.trial - tape.columns.own :] = 0.0
        return added
