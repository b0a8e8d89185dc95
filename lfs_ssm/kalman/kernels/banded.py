"""The Cholesky factor of a banded precision with a border, taken backwards in time, and its derivative.

`front` is the precision of the band and the border. Period t has place t modulo the band, so nothing is shifted.
"""

from typing import NamedTuple

import numpy as np

from lfs_ssm.kalman.compiling import compiled, inlined
from lfs_ssm.kalman.kernels.vectors import clear, combine, dot, multiple, padded_zeros

_DEPENDENT = 1e-13


class Layout(NamedTuple):
    """Each series and period has some rows (observations); each row has some terms; each term has a place."""

    series: int
    periods: int
    band: int
    width: int
    period_start: np.ndarray
    row_start: np.ndarray
    terms: np.ndarray
    place: np.ndarray

    def empty_factor(self) -> np.ndarray:
        """Each series has a row for each period, then one for each place in the border."""
        return padded_zeros(self.series * (self.periods + self.width - self.band), self.width)


def _workspace(layout: Layout) -> tuple[np.ndarray, ...]:
    most = max(int(np.diff(layout.period_start).max(initial=0)), layout.width)
    return (
        padded_zeros(layout.width + 1, layout.width),
        padded_zeros(most, layout.width),
        np.arange(most),
        np.zeros(most),
    )


def factorise(layout: Layout, coefficient: np.ndarray, variance: np.ndarray, U: np.ndarray) -> None:
    _factorise(layout, coefficient, 1 / variance, U, *_workspace(layout))


def differentiate_factor(
    layout: Layout,
    coefficient: np.ndarray,
    variance: np.ndarray,
    U: np.ndarray,
    d_U: np.ndarray,
    d_coefficient: np.ndarray,
) -> np.ndarray:
    """For a function of U with slope `d_U`, less sum(log variance)/2: fills in `d_coefficient`, and returns
    the derivative for the variances."""
    d_variance = np.empty(len(variance))
    _differentiate(
        layout, coefficient, 1 / variance, U, d_U, d_coefficient, d_variance, *_workspace(layout)[:3]
    )
    return d_variance


@inlined
def _turn(layout: Layout, turn: int) -> tuple[int, int]:
    """The row of U that is made in this turn, and its pivot."""
    if turn < layout.periods:
        return layout.periods - 1 - turn, (layout.periods - 1 - turn) % layout.band
    return turn, layout.band + turn - layout.periods


@inlined
def _load_period(
    layout: Layout, period: int, coefficient: np.ndarray, X: np.ndarray
) -> tuple[np.int64, np.int64]:
    """Put a period's rows into X; return the first and their number."""
    first = np.int64(layout.period_start[period])
    count = np.int64(layout.period_start[period + 1]) - first
    for row in range(count):
        clear(X, row, 0, layout.width)
        for term in range(layout.row_start[first + row], layout.row_start[first + row + 1]):
            X[row, layout.place[term]] += coefficient[layout.terms[term]]
    return first, count


@compiled
def _factorise(
    layout: Layout,
    coefficient: np.ndarray,
    precision: np.ndarray,
    U: np.ndarray,
    front: np.ndarray,
    X: np.ndarray,
    counting: np.ndarray,
    weight: np.ndarray,
) -> None:
    """The last row of `front` is its diagonal before elimination."""
    width, turns = layout.width, len(U) // layout.series
    for series in range(layout.series):
        for turn in range(turns):
            t, pivot = _turn(layout, turn)
            if turn < layout.periods:
                first, count = _load_period(layout, series * layout.periods + t, coefficient, X)
                for i in range(width):
                    gross = 0.0
                    for row in range(count):
                        weight[row] = precision[first + row] * X[row, i]
                        gross += weight[row] * X[row, i]
                    front[width, i] += gross
                    combine(front, i, True, X, counting, weight, count, 0, width)
            if front[pivot, pivot] > _DEPENDENT * front[width, pivot]:
                out = series * turns + t
                multiple(U, out, False, 1.0 / np.sqrt(front[pivot, pivot]), front, pivot, 0, width)
                for i in range(width):
                    multiple(front, i, True, -U[out, i], U, out, 0, width)
            for i in range(width + 1):
                front[i, pivot] = 0.0
            clear(front, pivot, 0, width)


@compiled
def _differentiate(
    layout: Layout,
    coefficient: np.ndarray,
    precision: np.ndarray,
    U: np.ndarray,
    d_U: np.ndarray,
    d_coefficient: np.ndarray,
    d_variance: np.ndarray,
    d_front: np.ndarray,
    X: np.ndarray,
    counting: np.ndarray,
) -> None:
    """Reverse-mode derivative of `_factorise`. The last row of `d_front` is to work in."""
    width, turns = layout.width, len(U) // layout.series
    for series in range(layout.series):
        for i in range(width):
            clear(d_front, i, 0, width)
        for turn in range(turns - 1, -1, -1):
            t, pivot = _turn(layout, turn)
            out = series * turns + t
            root = U[out, pivot]
            clear(d_front, pivot, 0, width)
            if root > 0.0:
                combine(d_front, width, False, d_front, counting, U[out], width, 0, width)
                multiple(d_front, width, True, -0.5, d_U, out, 0, width)
                others = dot(d_front, width, U, out, 0, width) - d_front[width, pivot] * root
                multiple(d_front, pivot, False, -1.0 / root, d_front, width, 0, width)
                d_front[pivot, pivot] = (0.5 * d_U[out, pivot] + others / root) / root
            for i in range(width):
                d_front[i, pivot] = d_front[pivot, i]
            if turn < layout.periods:
                first, count = _load_period(layout, series * layout.periods + t, coefficient, X)
                for row in range(count):
                    weight = precision[first + row]
                    combine(d_front, width, False, d_front, counting, X[row], width, 0, width)
                    d_variance[first + row] = -(weight * dot(d_front, width, X, row, 0, width) + 0.5) * weight
                    for term in range(layout.row_start[first + row], layout.row_start[first + row + 1]):
                        d_coefficient[layout.terms[term]] = 2.0 * weight * d_front[width, layout.place[term]]
