"""A linear Gaussian model written as equations: each variable is a sum of earlier ones plus a shock.

A state-space model is the special case in which the same equations repeat every period. Writing it this way
means that no transition matrix is ever formed, and that a variable is carried only while something needs it.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from lfs_ssm.kalman.kernels.steps import INDEX, ONE, differentiate_values, multiply_values

STATE = 0
"""variable = terms + shock"""
OBSERVED = 1
"""0 = terms + noise; the datum is the term on the constant."""
PROBE = 2
"""A sum of terms whose estimate may be asked for."""
DIFFUSE = 3
"""A constant with a flat prior."""
TRIAL = 4
"""A shift whose score the real-time pass can test, period by period. Otherwise it is zero."""
CONSTANT = 5

ABSENT = -1
COMMON = 0
"""The only block whose variables other blocks may depend on."""


@dataclass(frozen=True)
class Numbers:
    """A graph's coefficients, one for each term, and variances, one for each variable."""

    coefficient: np.ndarray
    variance: np.ndarray


@dataclass(frozen=True)
class Graph:
    """Variables (first five arrays) and terms (last five).

    Parameters enter through a vector of values: a variance is `variance_base * values[variance_value]` and a
    coefficient is `base * values[value] * values[second_value]`.
    """

    kind: np.ndarray
    time: np.ndarray
    block: np.ndarray
    variance_base: np.ndarray
    variance_value: np.ndarray
    child: np.ndarray
    parent: np.ndarray
    base: np.ndarray
    value: np.ndarray
    second_value: np.ndarray

    def numbers(self, values: np.ndarray) -> Numbers:
        coefficient = np.empty(len(self.base))
        multiply_values(self.base, self.value, self.second_value, values, coefficient)
        return Numbers(coefficient, self.variance_base * values[self.variance_value])

    def pull_back(self, values: np.ndarray, gradient: Numbers) -> np.ndarray:
        """Turn a gradient with respect to the numbers into one with respect to the values."""
        total = np.bincount(self.variance_value, self.variance_base * gradient.variance, len(values))
        differentiate_values(self.base, self.value, self.second_value, values, gradient.coefficient, total)
        return total

    def terms_of(self, variables: np.ndarray) -> np.ndarray:
        if not len(variables):
            return np.empty(0, dtype=INDEX)
        wanted = np.zeros(len(self.kind), dtype=bool)
        wanted[variables] = True
        return np.flatnonzero(wanted[self.child]).astype(INDEX)

    def with_kind(self, variables: np.ndarray, kind: int) -> "Graph":
        kinds = self.kind.copy()
        kinds[variables] = kind
        return replace(self, kind=kinds)

    def with_late_observations(self) -> "Graph":
        """Every observation arrives a period late, which turns real-time estimates into predictions."""
        return replace(self, time=self.time + (self.kind == OBSERVED))


_VARIABLE_TYPES = (np.int8, np.int64, np.int64, np.float64, np.uint32)
_TERM_TYPES = (INDEX, INDEX, np.float64, np.uint32, np.uint32)


class GraphBuilder:
    """Collects whole arrays of variables and terms. All arguments broadcast.

    Within a period, a variable may depend only on variables that were added before it.
    """

    def __init__(self, start: Graph | None = None) -> None:
        self._variables: list[tuple[np.ndarray, ...]] = []
        self._terms: list[tuple[np.ndarray, ...]] = []
        self._count = 0
        if start is None:
            self.add(CONSTANT, 0, COMMON)
            self.link(ABSENT, ABSENT)
        else:
            fields = tuple(vars(start).values())
            self._variables.append(fields[:5])
            self._terms.append(fields[5:])
            self._count = len(start.kind)

    def add(
        self,
        kind: ArrayLike,
        time: ArrayLike,
        block: ArrayLike,
        variance: ArrayLike = 0.0,
        value: ArrayLike = ONE,
        *,
        where: ArrayLike = True,
    ) -> np.ndarray:
        """Add variables and return their numbers, or ABSENT where `where` is false."""
        wanted, *fields = np.broadcast_arrays(where, kind, time, block, variance, value)
        numbers = np.full(wanted.shape, ABSENT)
        count = int(wanted.sum())
        numbers[wanted] = np.arange(self._count, self._count + count)
        self._count += count
        self._variables.append(tuple(field[wanted] for field in fields))
        return numbers

    def link(
        self,
        child: ArrayLike,
        parent: ArrayLike,
        base: ArrayLike = 1.0,
        value: ArrayLike = ONE,
        second_value: ArrayLike = ONE,
    ) -> None:
        """Add a term to each child. Terms with an ABSENT end or a zero base are left out."""
        fields = np.broadcast_arrays(child, parent, base, value, second_value)
        wanted = (fields[0] != ABSENT) & (fields[1] != ABSENT) & (fields[2] != 0)
        self._terms.append(
            tuple(
                field[wanted].astype(dtype, copy=False)
                for field, dtype in zip(fields, _TERM_TYPES, strict=True)
            )
        )

    def copy_terms(self, graph: Graph, child: np.ndarray, source: np.ndarray, weight: ArrayLike) -> None:
        """Give each child the terms of its `source`, times `weight`. No source may be named twice."""
        child, source, weights = np.broadcast_arrays(child, source, weight)
        wanted = source != ABSENT
        heir, factor = np.full(len(graph.kind), ABSENT), np.zeros(len(graph.kind))
        heir[source[wanted]], factor[source[wanted]] = child[wanted], weights[wanted]
        base = graph.base * factor[graph.child]
        self.link(heir[graph.child], graph.parent, base, graph.value, graph.second_value)

    def build(self) -> Graph:
        def join(chunks: list[tuple[np.ndarray, ...]], types: tuple[type, ...]) -> list[np.ndarray]:
            return [
                np.concatenate([chunk[i] for chunk in chunks], dtype=dtype, casting="unsafe")
                for i, dtype in enumerate(types)
            ]

        variables, terms = join(self._variables, _VARIABLE_TYPES), join(self._terms, _TERM_TYPES)
        # The pieces would otherwise live as long as the builder.
        self._variables, self._terms = [tuple(variables)], [tuple(terms)]
        return Graph(*variables, *terms)
