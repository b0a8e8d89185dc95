"""Replaces a block's many observations a period by one, with the same likelihood and smoothed estimates.

Observations that involve only the last few values of one series, and some constants, have a banded precision
with a border. Its Cholesky factor, taken backwards in time, is one observation a period with unit noise.
The factor looks ahead, so the reduced graph is of no use in real time.
"""

import numpy as np

from lfs_ssm.kalman.graph import ABSENT, CONSTANT, DIFFUSE, OBSERVED, ONE, PROBE, Graph, GraphBuilder, Numbers
from lfs_ssm.kalman.kernels.banded import Layout, differentiate_factor, factorise
from lfs_ssm.kalman.kernels.steps import group
from lfs_ssm.kalman.likelihood import LOG_2PI


class Reduction:
    def __init__(self, graph: Graph, series: np.ndarray, constants: np.ndarray, loose: np.ndarray) -> None:
        """`series[i, t]` are the variables of one block each; `constants` do not change over time.

        Observations that involve anything else, or have no noise, stay as they are. Constants that are `loose`, with
        a variance matrix far from singular, are tied to diffuse twins: a column costs less than a slot.
        """
        count, periods = series.shape
        variables = len(graph.kind)
        series_of_block = np.full(graph.block.max() + 1, ABSENT)
        series_of_block[graph.block[series[:, 0]]] = np.arange(count)
        in_series, fixed = np.zeros(variables, dtype=bool), np.isin(graph.kind, (CONSTANT, DIFFUSE))
        in_series[series], fixed[constants] = True, True
        reducible = (graph.kind == OBSERVED) & (graph.variance_base > 0) & (series_of_block[graph.block] >= 0)
        reducible[graph.child[~(in_series | fixed)[graph.parent]]] = False
        if reducible.sum() < 1.5 * series.size:
            reducible[:] = False
        rows = np.flatnonzero(reducible)
        period_start, order = group(
            series_of_block[graph.block[rows]] * periods + graph.time[rows], series.size
        )
        self._rows = rows = rows[order]
        row_of = np.full(variables, -1)
        row_of[rows] = np.arange(len(rows))
        terms = np.flatnonzero(reducible[graph.child])
        row_start, order = group(row_of[graph.child[terms]], len(rows))
        terms = terms[order]
        child, parent = graph.child[terms], graph.parent[terms]

        on_border = fixed[parent]
        band = int((graph.time[child] - graph.time[parent])[~on_border].max(initial=0)) + 1
        place = graph.time[parent] % band
        # The data come last in each border, so that they are the last to be eliminated.
        keys = (
            series_of_block[graph.block[child[on_border]]] * variables + (parent[on_border] - 1) % variables
        )
        distinct, which = np.unique(keys, return_inverse=True)
        owner = distinct // variables
        rank = np.arange(len(distinct)) - np.searchsorted(owner, owner)
        border = np.full((count, int(rank.max(initial=-1)) + 1), ABSENT)
        border[owner, rank] = (distinct + 1) % variables
        place[on_border] = band + rank[which]
        width = band + border.shape[1]
        self._layout = Layout(
            count,
            periods,
            band,
            width,
            *(part.astype(np.uint32) for part in (period_start, row_start, terms, place)),
        )

        parents = np.full((count, periods + width - band, self._layout.empty_factor().shape[1]), ABSENT)
        if len(rows):
            for lag in range(band):
                parents[:, np.arange(lag, periods), np.arange(periods - lag) % band] = series[
                    :, : periods - lag
                ]
            parents[:, :, band:width] = border[:, None, :]
            parents[:, periods:, :width][:, np.tri(width, k=-1, dtype=bool)[band:]] = ABSENT
        self._entries = np.flatnonzero(parents != ABSENT)
        self._kept = np.flatnonzero(~reducible[graph.child])
        fields = list(vars(graph.with_kind(rows, PROBE)).values())
        builder = GraphBuilder(Graph(*fields[:5], *(field[self._kept] for field in fields[5:])))
        time = np.minimum(np.arange(parents.shape[1]), periods - 1)
        reduced = builder.add(
            OBSERVED, time, graph.block[series[:, :1]], 1.0, where=(parents != ABSENT).any(axis=2)
        )
        self._added = int((reduced != ABSENT).sum())
        self.twins = len(loose) if len(rows) else 0
        loose, twin = loose[: self.twins], np.append(np.arange(variables), ABSENT)
        twin[loose] = builder.add(DIFFUSE, 0, graph.block[loose])
        builder.link(reduced[:, :, None], twin[parents])
        ties = builder.add(OBSERVED, 0, graph.block[loose])
        builder.link(ties, [loose, twin[loose]], [[1.0], [-1.0]])
        self.graph = builder.build()
        self.varying = (self.graph.value != ONE) | (self.graph.second_value != ONE)
        self._made = slice(len(self._kept), len(self._kept) + len(self._entries))
        self.varying[self._made] = True

    def reduce(self, numbers: Numbers) -> tuple[Numbers, float]:
        """The reduced graph's numbers, and what to add to its log-likelihood."""
        variance, factor = numbers.variance[self._rows], self._layout.empty_factor()
        factorise(self._layout, numbers.coefficient, variance, factor)
        ties = self.graph.base[self._made.stop :]
        reduced = Numbers(
            np.concatenate((numbers.coefficient[self._kept], factor.ravel()[self._entries], ties)),
            np.concatenate((numbers.variance, self.graph.variance_base[len(numbers.variance) :])),
        )
        return reduced, -0.5 * float(np.log(variance).sum() + (len(variance) - self._added) * LOG_2PI)

    def pull_back(self, numbers: Numbers, reduced: Numbers, gradient: Numbers) -> Numbers:
        """The gradient of the whole log-likelihood with respect to the original numbers."""
        factor, d_factor = self._layout.empty_factor(), self._layout.empty_factor()
        factor.ravel()[self._entries] = reduced.coefficient[self._made]
        d_factor.ravel()[self._entries] = gradient.coefficient[self._made]
        d_coefficient = np.zeros(len(numbers.coefficient))
        d_coefficient[self._kept] = gradient.coefficient[: len(self._kept)]
        d_variance = gradient.variance[: len(numbers.variance)].copy()
        d_variance[self._rows] = differentiate_factor(
            self._layout, numbers.coefficient, numbers.variance[self._rows], factor, d_factor, d_coefficient
        )
        return Numbers(d_coefficient, d_variance)
