"""Decides whether a graph's blocks are filtered apart or as one. The recursions and the results are the same.

Apart, the work is linear in blocks, but the common variables of all periods are solved for together. As one, it is
linear in periods and cubic in blocks. That is quicker only for a few blocks with many common variables.
"""

import numpy as np

from lfs_ssm.kalman.graph import COMMON, DIFFUSE, OBSERVED, STATE, Graph
from lfs_ssm.kalman.tape import Layout


def _mean_slots(graph: Graph) -> float:
    """How many variables the equations carry from one period to the next, over all blocks."""
    last_use = graph.time.copy()
    np.maximum.at(last_use, graph.parent, np.where(graph.kind <= OBSERVED, graph.time, 0)[graph.child])
    return float((last_use - graph.time)[graph.kind == STATE].sum() / (graph.time.max() + 1))


def choose_layout(
    graph: Graph, *, tilts: int = 0, real_time_probes: int | None = None, apart: bool | None = None
) -> Layout:
    """The layout that is likely to be quicker, unless `apart` says which."""
    if apart is not None:
        return Layout(graph, apart=apart)
    blocks = np.count_nonzero(np.bincount(graph.block[graph.block != COMMON]))
    if blocks < 2:
        return Layout(graph, apart=False)
    layout = Layout(graph, apart=True)
    observations, constants = (np.count_nonzero(graph.kind == kind) for kind in (OBSERVED, DIFFUSE))
    slots, shared = _mean_slots(graph) + 2.0 * blocks, len(layout.common) + tilts
    # The factors are fitted to timings of a gradient and of a real-time pass.
    as_one = 3 * (observations + 0.1 * len(graph.child) / blocks) * slots * (slots + constants + tilts / 2)
    if real_time_probes is None:
        by_block = 3.5 * (slots + constants) * shared**2 + shared**3 - tilts**3
        by_block += 5000 * np.count_nonzero(graph.kind <= OBSERVED)
    else:
        periods = int(graph.time.max()) + 1
        rows = observations + constants * periods + real_time_probes
        by_block = rows * (shared**2 - tilts**2) / 6 + periods * (shared**3 - tilts**3) / 18
        by_block += 3 * observations * (2 * slots / blocks + 20) * shared
    return layout if by_block <= as_one else Layout(graph, apart=False)
