"""Smoothed values of every variable, when the columns' constants are given numbers.

Each column of the arrays here is one such set of numbers. Only means move, so the filter's F and g are reused,
and a pass costs no more than the graph has terms.
"""

import numpy as np

from lfs_ssm.kalman.compiling import compiled
from lfs_ssm.kalman.kernels.steps import ASSIGN, OBSERVE, Steps
from lfs_ssm.kalman.kernels.vectors import clear, combine, dot, multiple


@compiled
def smooth_means(
    steps: Steps,
    first: int,
    last: int,
    slots: int,
    output: np.ndarray,
    coefficient: np.ndarray,
    variance: np.ndarray,
    F: np.ndarray,
    gains: np.ndarray,
    term_row: np.ndarray,
    X: np.ndarray,
    work: np.ndarray,
    every_slot: np.ndarray,
    value_row: np.ndarray,
    values: np.ndarray,
) -> None:
    """The disturbance smoother for one block. X has a row for each slot, and then the columns' constants c.

        forwards, x in X     ASSIGN  x[s] = z'x           OBSERVE  v = z'x,  x -= g v / F    TILT  x += g c
        backwards, r in X    ASSIGN  u = r[s],  r = L'r   OBSERVE  r -= z (v + g'r) / F      TILT  r += z c
        forwards again       ASSIGN  x[s] = z'x + variance * u

    `work` keeps each step's v or u. A step's smoothed value goes to its `value_row`, if that is not negative.
    """
    action, place, size, _, _, start, source = steps
    width = X.shape[1]
    for again in range(2):
        for slot in range(slots):
            clear(X, slot, 0, width)
        for step in range(first, last):
            at, own, out = start[step], step - first, output[step]
            terms = start[step + 1] - at
            if action[step] == ASSIGN:
                combine(X, place[step], False, X, term_row[at:], coefficient[at:], terms, 0, width)
                if again and variance[step] != 0.0:
                    multiple(X, place[step], True, variance[step], work, own, 0, width)
                if again and value_row[step] >= 0:
                    multiple(values, value_row[step], False, 1.0, X, place[step], 0, width)
            elif not again:
                if action[step] == OBSERVE:
                    combine(work, own, False, X, term_row[at:], coefficient[at:], terms, 0, width)
                    multiple(work, own, False, 1.0 / np.sqrt(F[out]), work, own, 0, width)
                else:
                    multiple(work, own, False, -1.0, X, slots + place[step], 0, width)
                for slot in range(size[step]):
                    multiple(X, slot, True, -gains[out, slot], work, own, 0, width)
        if again:
            return
        for slot in range(slots):
            clear(X, slot, 0, width)
        for step in range(last - 1, first - 1, -1):
            own, out, scale = step - first, output[step], -1.0
            if action[step] == ASSIGN:
                multiple(work, own, False, 1.0, X, place[step], 0, width)
                clear(X, place[step], 0, width)
                scale = 1.0
            elif action[step] == OBSERVE:
                combine(work, own, True, X, every_slot, gains[out], size[step], 0, width)
                scale /= np.sqrt(F[out])
            for term in range(start[step], start[step + 1]):
                if source[term] >= 0:
                    multiple(X, source[term], True, scale * coefficient[term], work, own, 0, width)


@compiled
def add_up_probes(
    start: np.ndarray,
    row: np.ndarray,
    coefficient: np.ndarray,
    values: np.ndarray,
    out: np.ndarray,
    squares: np.ndarray,
) -> None:
    """Each probe's value into a row of `out`; or, if `squares` has entries, its sum of squares onto them."""
    width = values.shape[1]
    for probe in range(len(start) - 1):
        at, to = start[probe], 0 if len(squares) else probe
        combine(out, to, False, values, row[at:], coefficient[at:], start[probe + 1] - at, 0, width)
        if len(squares):
            squares[probe] += dot(out, 0, out, 0, 0, width)
