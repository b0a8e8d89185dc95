"""Decides whether a graph's blocks are filtered apart or as one. The recursions and the results are the same.

Apart, the work is linear in blocks, but the common variables of all periods are solved for together. As one, it is
linear in periods and cubic in blocks. That is quicker only for a few blocks with many common variables.
"""

from dataclasses import dataclass

import numpy as np

from lfs_ssm.kalman.graph import COMMON, CONSTANT, DIFFUSE, OBSERVED, ONE, PROBE, STATE, Graph
from lfs_ssm.kalman.kernels.steps import INDEX, group


@dataclass(frozen=True)
class Layout:
    """The block in which each variable is filtered, and the `common` variables that join blocks, in order of time."""

    graph: Graph
    block: np.ndarray
    common: np.ndarray

    @classmethod
    def as_one(cls, graph: Graph) -> "Layout":
        return cls(graph, np.zeros_like(graph.block), np.empty(0, dtype=np.int64))

    @classmethod
    def by_block(cls, graph: Graph) -> "Layout":
        """Blocks that depend on anything but the common block's states cannot be kept apart."""
        term = graph.terms_of(np.flatnonzero(graph.kind <= OBSERVED))
        parent, found = graph.parent[term], np.zeros(len(graph.kind), dtype=bool)
        found[parent[graph.block[parent] != graph.block[graph.child[term]]]] = True
        common = np.flatnonzero(found & (graph.kind != CONSTANT))
        if ((graph.block[common] != COMMON) | (graph.kind[common] != STATE)).any():
            return cls.as_one(graph)
        return cls(graph, graph.block, common[np.argsort(graph.time[common], kind="stable")])

    @property
    def blocks(self) -> int:
        return int(self.block.max()) + 1

    @property
    def apart(self) -> bool:
        return bool(self.block.any())


class Excerpts:
    """Cuts out the blocks that some probes touch, in a time that does not grow with the other blocks."""

    def __init__(self, layout: Layout, constrained: np.ndarray) -> None:
        self._layout, self._constrained, graph = layout, constrained, layout.graph
        variables, is_probe = len(graph.kind), graph.kind == PROBE
        self._variables = group(np.where(is_probe, layout.blocks, layout.block), layout.blocks + 1)
        # A term belongs to its equation's block, a constraint's to its parent's, and any other to its probe.
        owner = np.where(is_probe, layout.blocks + np.arange(variables), layout.block)
        owner[constrained] = -1
        owner = owner.astype(INDEX)[graph.child]
        owner[owner < 0] = layout.block[graph.parent[owner < 0]]
        self._terms = group(owner, layout.blocks + variables)
        self._blocks = layout.blocks

    @staticmethod
    def _members(grouped: tuple[np.ndarray, np.ndarray], keys: np.ndarray) -> np.ndarray:
        start, order = grouped
        count = start[keys + 1] - start[keys]
        return np.asarray(order[np.arange(count.sum()) + np.repeat(start[keys + 1] - count.cumsum(), count)])

    def around(self, probes: np.ndarray) -> tuple[Layout, np.ndarray, np.ndarray, np.ndarray]:
        """The excerpt, the original numbers of its variables and terms, and the constraints and probes in it."""
        layout, graph = self._layout, self._layout.graph
        probe_terms = self._members(self._terms, self._blocks + probes)
        blocks = np.unique(layout.block[graph.parent[probe_terms]])
        terms = np.concatenate((self._members(self._terms, blocks), probe_terms))
        asked = np.concatenate((self._constrained, probes))
        variables = np.unique(
            np.concatenate(([ONE], self._members(self._variables, blocks), layout.common, asked))
        )
        kind, time, block, *variances = (field[variables] for field in list(vars(graph).values())[:5])
        common = np.searchsorted(variables, layout.common)
        if COMMON not in blocks:
            kind[common] = CONSTANT
        ends = (np.searchsorted(variables, end[terms]) for end in (graph.child, graph.parent))
        coefficients = graph.base[terms], graph.value[terms], graph.second_value[terms]
        fields = kind, time, block, *variances, *ends, *coefficients
        filtered_in = np.searchsorted(np.union1d(blocks, COMMON), layout.block[variables] * (kind != PROBE))
        return (
            Layout(Graph(*fields), filtered_in, common),
            variables,
            terms,
            np.searchsorted(variables, asked),
        )


def _mean_slots(graph: Graph, term: np.ndarray) -> float:
    """How many variables the equations carry from one period to the next, over all blocks."""
    last_use = graph.time.copy()
    np.maximum.at(last_use, graph.parent[term].astype(np.intp), graph.time[graph.child[term]])
    return float((last_use - graph.time)[graph.kind == STATE].sum() / (graph.time.max() + 1))


def choose_layout(
    graph: Graph, *, tilts: int = 0, real_time_probes: int | None = None, apart: bool | None = None
) -> Layout:
    """The layout that is likely to be quicker, unless `apart` says which."""
    if apart is not None:
        return Layout.by_block(graph) if apart else Layout.as_one(graph)
    blocks = np.count_nonzero(np.bincount(graph.block[graph.block != COMMON]))
    if blocks < 2:
        return Layout.as_one(graph)
    layout = Layout.by_block(graph)
    observations, constants = (np.count_nonzero(graph.kind == kind) for kind in (OBSERVED, DIFFUSE))
    term = graph.terms_of(np.flatnonzero(graph.kind <= OBSERVED))
    slots, shared = _mean_slots(graph, term) + 2.0 * blocks, len(layout.common) + tilts
    # The factors are fitted to timings of a gradient and of a real-time pass.
    as_one = 3 * (observations + 0.1 * len(term) / blocks) * slots * (slots + constants + tilts / 2)
    if real_time_probes is None:
        by_block = 3.5 * (slots + constants) * shared**2 + shared**3 - tilts**3
        by_block += 5000 * np.count_nonzero(graph.kind <= OBSERVED)
    else:
        periods = int(graph.time.max()) + 1
        rows = observations + constants * periods + real_time_probes
        by_block = rows * (shared**2 - tilts**2) / 6 + periods * (shared**3 - tilts**3) / 18
        by_block += 3 * observations * (2 * slots / blocks + 20) * shared
    return layout if by_block <= as_one else Layout.as_one(graph)
