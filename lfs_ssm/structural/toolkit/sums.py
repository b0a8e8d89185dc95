"""Sums of a graph's variables, one for each region and period."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from lfs_ssm.kalman.graph import ABSENT, ONE, GraphBuilder


class Term(NamedTuple):
    """base * values[value] * variable. The arrays broadcast to [region, period]."""

    variables: np.ndarray
    base: ArrayLike = 1.0
    value: ArrayLike = ONE

    def times(self, factor: ArrayLike) -> "Term":
        return self._replace(base=np.multiply(self.base, factor))


Sum = list[Term]


def add_up(builder: GraphBuilder, total: np.ndarray, terms: Sum, value: ArrayLike = ONE) -> None:
    for term in terms:
        builder.link(total, term.variables, term.base, term.value, value)


def lagged(terms: Sum, shape: tuple[int, ...], lag: int = 1) -> Sum:
    """The same sum `lag` periods before; it has no terms in the first periods."""
    earlier = np.arange(shape[1]) - lag
    shifted = []
    for term in terms:
        variables, base, value = (np.broadcast_to(array, shape)[:, np.maximum(earlier, 0)] for array in term)
        shifted.append(Term(np.where(earlier >= 0, variables, ABSENT), base, value))
    return shifted


def scaled(terms: Sum, factor: ArrayLike) -> Sum:
    return [term.times(factor) for term in terms]
