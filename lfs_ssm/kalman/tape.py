"""Turns a graph into the list of steps that the recursions execute.

The filter is augmented (de Jong): it estimates the variables given a vector of unknown constants, with one
column of means for each. The columns are, from left to right:

    tilts, latest first | a block's own diffuse constants | trial shifts | the data | common variables by time

A tilt column holds covariances with one chosen sum of variables. Common variables get columns when the blocks are
kept *apart*: given them, blocks are independent and each has its own small filter. Tilts, the data and common
variables are *shared* by all blocks. The columns in use grow outwards with time, so they are always one range.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lfs_ssm.kalman.graph import COMMON, DIFFUSE, OBSERVED, ONE, STATE, TRIAL, Graph, Numbers
from lfs_ssm.kalman.grouping import Layout
from lfs_ssm.kalman.kernels.steps import (
    ASSIGN,
    INDEX,
    OBSERVE,
    READ,
    TILT,
    Steps,
    allocate_slots,
    gather,
    group,
    number_pairs,
)

NONE = np.empty(0, dtype=np.int64)


@dataclass(frozen=True)
class Columns:
    own: int
    trial: int
    data: int
    width: int
    of_tilt: np.ndarray
    of_variable: np.ndarray  # -1 for a variable that has none
    time: np.ndarray  # when each comes into use

    def in_use(self, periods: int) -> tuple[np.ndarray, np.ndarray]:
        """Each period's first column, and the one past its last."""
        tilts, others = self.time[: self.own][::-1], self.time[self.own :]
        left, right = (np.searchsorted(time, np.arange(periods), "right") for time in (tilts, others))
        return self.own - left, self.own + right


@dataclass(frozen=True)
class Segment:
    """The steps of some blocks in one span of periods: `first` to `last` in each.

    Its output rows are observations, then tilts, then readings, each in the order of the blocks.
    """

    span: int
    blocks: slice
    first: np.ndarray
    last: np.ndarray
    observed: slice
    tilted: slice
    read: slice
    row_step: np.ndarray
    output: np.ndarray  # for every step of the tape, its row in its own segment


@dataclass(frozen=True)
class Tape:
    """Steps are in order of block, then of time."""

    steps: Steps
    columns: Columns
    blocks: int
    periods: int
    slots: np.ndarray  # of each block
    most_terms: int  # in one step
    block: np.ndarray  # of each variable
    step_block: np.ndarray
    step_time: np.ndarray
    step_variable: np.ndarray  # for a tilt or a reading, its position in the list that was asked for
    step_variance: np.ndarray  # index into the variances; past their end: 0
    term: np.ndarray  # index into the coefficients; past their end: 1, -1

    def load(self, numbers: Numbers) -> Numbers:
        """The numbers in the order of the steps."""
        coefficient = np.empty(len(self.term))
        gather(numbers.coefficient, self.term, coefficient)
        return Numbers(coefficient, np.append(numbers.variance, 0.0).take(self.step_variance))

    def unload(self, gradient: Numbers, like: Numbers) -> Numbers:
        terms, variables = len(like.coefficient), len(like.variance)
        return Numbers(
            np.bincount(self.term, gradient.coefficient, terms + 2)[:terms],
            np.bincount(self.step_variance, gradient.variance, variables + 1)[:variables],
        )

    def by_period(self) -> list[Segment]:
        return self.cut(np.arange(self.periods), [0, self.blocks])[0]

    def by_block(self) -> list[Segment]:
        return [segment for (segment,) in self.cut(np.zeros(self.periods, dtype=int), range(self.blocks + 1))]

    def cut(self, span_of_period: np.ndarray, batch_edges: Sequence[int]) -> list[list[Segment]]:
        """Segments [batch of blocks][span]."""
        spans, batches = int(span_of_period[-1]) + 1, len(batch_edges) - 1
        batch_of_block = np.repeat(np.arange(batches), np.diff(batch_edges))
        span = span_of_period[self.step_time]
        edges = np.searchsorted(self.step_block * spans + span, np.arange(self.blocks * spans + 1))
        first, last = (bound.reshape(self.blocks, spans).T.copy() for bound in (edges[:-1], edges[1:]))
        writing = np.flatnonzero(self.steps.action != ASSIGN)
        segment = batch_of_block[self.step_block[writing]] * spans + span[writing]
        start, order = group(3 * segment + self.steps.action[writing] - OBSERVE, 3 * batches * spans)
        row_step, output = writing[order], np.zeros(len(span), dtype=np.int64)
        output[row_step] = np.arange(len(order)) - start[3 * segment[order]]

        def describe(batch: int, span: int) -> Segment:
            blocks = slice(batch_edges[batch], batch_edges[batch + 1])
            top, *ends = start[3 * (batch * spans + span) :][:4].tolist()
            observed, tilted, read = (end - top for end in ends)
            return Segment(
                *(span, blocks, first[span, blocks], last[span, blocks]),
                *(slice(0, observed), slice(observed, tilted), slice(tilted, read)),
                *(row_step[top : top + read], output),
            )

        return [[describe(batch, span) for span in range(spans)] for batch in range(batches)]


def _lay_out_columns(layout: Layout, tilts: np.ndarray, *, trials: bool, common_columns: bool) -> Columns:
    graph, common = layout.graph, layout.common if common_columns else NONE
    column, edges = np.full(len(graph.kind), -1), [len(tilts)]
    for kind in (DIFFUSE, TRIAL):
        members = np.flatnonzero((graph.kind == kind) & (trials or kind != TRIAL))
        start, order = group(layout.block[members], layout.blocks)
        column[members[order]] = edges[-1] + np.arange(len(order)) - start[layout.block[members[order]]]
        edges.append(edges[-1] + int(np.diff(start).max()))
    own, trial, data = edges
    column[ONE], column[common] = data, data + 1 + np.arange(len(common))
    latest_first = np.argsort(graph.time[tilts], kind="stable")[::-1]
    time = np.concatenate(
        (graph.time[tilts[latest_first]], np.zeros(data + 1 - own, int), graph.time[common])
    )
    return Columns(own, trial, data, len(time), np.argsort(latest_first), column, time)


class _Draft(NamedTuple):
    """Some steps, and their terms, in no particular order."""

    action: np.ndarray
    block: np.ndarray
    variable: np.ndarray
    label: np.ndarray  # becomes `step_variable`
    variance: np.ndarray
    term_step: np.ndarray
    term: np.ndarray
    source: np.ndarray  # an equation's step, or -1 - column

    def without_unknown_columns(self) -> "_Draft":
        """A constant that was given no column is zero, so its terms go."""
        kept = self.source != _NO_COLUMN
        return self if kept.all() else _Draft(*self[:5], *(field[kept] for field in self[5:]))


_NO_COLUMN = np.iinfo(INDEX).min


class _Drafter:
    def __init__(self, layout: Layout, columns: Columns) -> None:
        self._layout, self._graph = layout, layout.graph
        self._equations = np.flatnonzero(self._graph.kind <= OBSERVED)
        self._step_of = np.full(len(self._graph.kind), -1, dtype=INDEX)
        self._step_of[self._equations] = np.arange(len(self._equations))
        self._in_column = np.where(columns.of_variable >= 0, -1 - columns.of_variable, _NO_COLUMN).astype(
            INDEX
        )
        self._block = layout.block.astype(INDEX)
        self._in_block = np.where(self._graph.kind == STATE, self._step_of, self._in_column)

    def _no_variance(self, steps: np.ndarray) -> np.ndarray:
        return np.full(len(steps), len(self._graph.kind))

    def equations(self) -> _Draft:
        graph, block, variables = self._graph, self._block, self._equations
        term = graph.terms_of(variables)
        child, parent = graph.child[term], graph.parent[term]
        source = self._in_block[parent]
        if len(self._layout.common):
            crossing = np.flatnonzero(block[parent] != block[child])
            source[crossing] = self._in_column[parent[crossing]]
        steps = graph.kind[variables], block[variables], variables, variables, variables
        return _Draft(*steps, self._step_of[child], term, source)

    def links(self) -> _Draft:
        """The exact observations "a common variable less its column is zero"."""
        common = self._layout.common[self._graph.kind[self._layout.common] == STATE]
        count, plus_one = len(common), len(self._graph.child)
        return _Draft(
            *(np.full(count, OBSERVE), np.full(count, COMMON), common, common, self._no_variance(common)),
            np.tile(np.arange(count), 2),
            np.repeat([plus_one, plus_one + 1], count),
            np.concatenate((self._step_of[common], self._in_column[common])),
        )

    def parts(self, probes: np.ndarray, action: int) -> _Draft:
        """A step for each probe in each block that it touches."""
        graph, position = self._graph, np.full(len(self._graph.kind), -1, dtype=INDEX)
        position[probes] = np.arange(len(probes))
        term = graph.terms_of(probes)
        parent, probe = graph.parent[term], position[graph.child[term]]
        block, part = self._block[parent], np.empty_like(term)
        latest = np.full(self._layout.blocks, -1)
        count = number_pairs(group(probe, len(probes))[1], probe, block, latest, part)
        part_probe, part_block = np.empty((2, count), dtype=np.int64)
        part_probe[part], part_block[part] = probe, block
        steps = (
            np.full(count, action),
            part_block,
            probes[part_probe],
            part_probe,
            self._no_variance(part_probe),
        )
        return _Draft(*steps, part, term, self._in_block[parent])


def _join(drafts: list[_Draft]) -> _Draft:
    offsets = np.cumsum([0] + [len(draft.action) for draft in drafts[:-1]]).tolist()
    drafts = [
        draft._replace(term_step=draft.term_step + offset).without_unknown_columns()
        for draft, offset in zip(drafts, offsets, strict=True)
    ]
    types = [np.int64] * 5 + [INDEX] * 3
    return _Draft(*(np.concatenate(field, dtype=kind) for *field, kind in zip(*drafts, types, strict=True)))


def _put_in_order(draft: _Draft, graph: Graph) -> tuple[_Draft, np.ndarray]:
    """By block, time and action. Also returns where each step's terms start."""
    key = (draft.block * (graph.time.max() + 1) + graph.time[draft.variable]) * 4 + draft.action
    # Where blocks are filtered as one, they still take turns, which needs fewer slots.
    order = np.argsort(key * (graph.block.max() + 1) + graph.block[draft.variable], kind="stable")
    position = np.empty(len(order), dtype=INDEX)
    position[order] = np.arange(len(order))
    start, term_order = group(position[draft.term_step], len(order))
    source = draft.source[term_order]
    in_slot = source >= 0
    source[in_slot] = position[source[in_slot]]
    return _Draft._make((*(field[order] for field in draft[:5]), NONE, draft.term[term_order], source)), start


def make_tape(
    layout: Layout,
    *,
    tilts: np.ndarray = NONE,
    readings: np.ndarray = NONE,
    trials: bool = False,
    common_columns: bool = True,
) -> Tape:
    """Order the steps and give each variable a slot for as long as it is needed.

    `tilts` and `readings` name probes. Without `trials`, the trial shifts are held at zero, and without
    `common_columns` the common variables are.
    """
    graph, columns = (
        layout.graph,
        _lay_out_columns(layout, tilts, trials=trials, common_columns=common_columns),
    )
    drafter = _Drafter(layout, columns)
    draft = _join(
        [drafter.equations(), drafter.links(), drafter.parts(tilts, TILT), drafter.parts(readings, READ)]
    )
    draft, start = _put_in_order(draft, graph)
    place, size, last_use, busy = np.zeros((4, len(draft.action)), dtype=np.int64)
    allocate_slots(draft.action, start, draft.source, place, size, last_use, busy)
    tilting = draft.action == TILT
    place[tilting] = columns.of_tilt[draft.label[tilting]]
    time, periods = graph.time[draft.variable], int(graph.time.max()) + 1
    low, high = columns.in_use(periods)
    slots = np.ones(layout.blocks, dtype=np.int64)
    np.maximum.at(slots, draft.block, size)
    return Tape(
        steps=Steps(draft.action, place, size, low[time], high[time], start, draft.source),
        columns=columns,
        blocks=layout.blocks,
        periods=periods,
        slots=slots,
        most_terms=int(np.diff(start).max(initial=1)),
        block=layout.block,
        step_block=draft.block,
        step_time=time,
        step_variable=draft.label,
        step_variance=draft.variance,
        term=draft.term,
    )
