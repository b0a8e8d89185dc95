"""The filter, the smoother and the likelihood's backward pass, one step of a tape at a time.

Letters follow Durbin and Koopman: P is the variance of the variables in the slots, A their means (one column
for each constant), F an innovation variance, and r and N the smoothing cumulants. A step's terms are z, so
that g = P z, a = z'A and F = z'g + its own variance; a term on a column adds its coefficient to that entry of a.
`which` and `weight` are room for a list of rows to combine.

A call runs the steps `first[b]` to `last[b]` of several blocks. Block b has the rows of P and A from `origins[b]` on.
"""

import numpy as np

from lfs_ssm.kalman.compiling import compiled
from lfs_ssm.kalman.kernels.steps import ASSIGN, OBSERVE, READ, TILT, Steps
from lfs_ssm.kalman.kernels.vectors import clear, combine, dot, multiple, multiply_both_ways

PENDING = 8
"""Observations' rank-one updates are applied this many at a time, which saves most of the memory traffic."""


@compiled
def filter_steps(
    steps: Steps,
    first: np.ndarray,
    last: np.ndarray,
    origins: np.ndarray,
    output: np.ndarray,
    coefficient: np.ndarray,
    variance: np.ndarray,
    P: np.ndarray,
    A: np.ndarray,
    which: np.ndarray,
    weight: np.ndarray,
    rows: np.ndarray,
    F: np.ndarray,
    gains: np.ndarray,
    record: np.ndarray,
    parents_P: np.ndarray,
    parents_A: np.ndarray,
) -> None:
    """Filter, and write each output's a and F (and g, if `gains` has rows).

        ASSIGN to slot s    A[s] = a        P[s] = P[:, s] = g,  P[s, s] = F
        OBSERVE             A -= g a / F    P -= g g' / F
        TILT of column c    A[:, c] += g

    An observation's a and g are divided by the root of F; one with no variance left is skipped, with F = 0.
    Where `record[term]` is not negative, the term's rows of P and A are kept for the gradient.
    The last rows of P and A hold g and a of the pending updates.
    """
    action, place, size, lows, highs, start, source = steps
    queue = end = len(P) - PENDING
    block, step = 0, first[0] - 1
    while True:
        step += 1
        while step == last[block]:
            block += 1
            if block == len(first):
                return
            step = first[block]
        origin, n, low, high = origins[block], size[step], lows[step], highs[step]
        if step == first[block] and block and (low > lows[last[block] - 1] or high < highs[last[block] - 1]):
            # The block before has left numbers in columns that this one has yet to reach.
            for q in range(queue, len(A)):
                clear(A, q, 0, A.shape[1])
        assigning = action[step] == ASSIGN
        terms, magnitude = 0, 0.0
        if len(record):
            for term in range(start[step], start[step + 1]):
                if record[term] >= 0:
                    which[0], weight[0] = origin + source[term], 1.0
                    for q in range(end - queue):
                        which[1 + q], weight[1 + q] = queue + q, -P[queue + q, source[term]]
                    combine(parents_P, record[term], False, P, which, weight, 1 + end - queue, 0, n)
                    combine(parents_A, record[term], False, A, which, weight, 1 + end - queue, low, high)
        for term in range(start[step], start[step + 1]):
            slot, z = source[term], coefficient[term]
            if slot >= 0:
                which[terms], weight[terms] = origin + slot, z
                magnitude += z * z * P[origin + slot, slot]
                terms += 1
        count = terms
        for q in range(queue, end):
            k = 0.0
            for i in range(terms):
                k += weight[i] * P[q, which[i] - origin]
            if assigning:
                P[q, place[step]] = k
            else:
                which[count], weight[count] = q, -k
                count += 1
        row = origin + place[step] if assigning else end
        combine(P, row, False, P, which, weight, count, 0, n)
        combine(A, row, False, A, which, weight, count, low, high)
        f = 0.0
        for term in range(start[step], start[step + 1]):
            if source[term] >= 0:
                f += coefficient[term] * P[row, source[term]]
            else:
                A[row, -1 - source[term]] += coefficient[term]
        if f < 0.0:
            f = 0.0

        if assigning:
            slot = place[step]
            for i in range(n):
                P[origin + i, slot] = P[row, i]
            P[row, slot] = f + variance[step]
        else:
            if action[step] == OBSERVE:
                if variance[step] == 0.0 and f <= 1e-14 * magnitude:
                    f = scale = 0.0
                else:
                    f += variance[step]
                    scale = 1.0 / np.sqrt(f)
                multiple(P, row, False, scale, P, row, 0, n)
                multiple(A, row, False, scale, A, row, low, high)
                end += 1
            elif action[step] == TILT:
                for i in range(n):
                    A[origin + i, place[step]] += P[row, i]
            F[output[step]] = f
            multiple(rows, output[step], False, 1.0, A, row, low, high)
            if len(gains):
                multiple(gains, output[step], False, 1.0, P, row, 0, n)

        if end == len(P) or (end > queue and step + 1 == last[block]):
            for i in range(n):
                for q in range(end - queue):
                    which[q], weight[q] = queue + q, -P[queue + q, i]
                combine(P, origin + i, True, P, which, weight, end - queue, 0, n)
                combine(A, origin + i, True, A, which, weight, end - queue, low, high)
            end = queue


@compiled
def smooth_steps(
    steps: Steps,
    first: int,
    last: int,
    output: np.ndarray,
    coefficient: np.ndarray,
    rows: np.ndarray,
    F: np.ndarray,
    gains: np.ndarray,
    r: np.ndarray,
    N: np.ndarray,
    every_slot: np.ndarray,
) -> None:
    """Turn the filter's readings of one block, in `rows` and `F`, into smoothed ones. There must be no tilts.

        READ                a += g'r                  F -= g'N g
        OBSERVE             r -= z (a + g'r) / F      N = L'N L + z z' / F,   L = I - g z' / F
        ASSIGN to slot s    r = L'r                   N = L'N L,              L = I, with z' for row s

    r and N have a last row to work in, for the step's own a and for u = N g.
    """
    action, place, size, _, _, start, source = steps
    work, width = len(r) - 1, r.shape[1]
    for step in range(last - 1, first - 1, -1):
        n, out = size[step], output[step]
        scale, own = 1.0, 0.0
        if action[step] == ASSIGN:
            slot = place[step]
            multiple(r, work, False, 1.0, r, slot, 0, width)
            clear(r, slot, 0, width)
            own = N[slot, slot]
            for i in range(n):
                N[i, slot] = 0.0
            multiple(N, work, False, 1.0, N, slot, 0, n)
            clear(N, slot, 0, n)
        else:
            combine(rows, out, True, r, every_slot, gains[out], n, 0, width)
            combine(N, work, False, N, every_slot, gains[out], n, 0, n)
            own = dot(N, work, gains, out, 0, n)
            if action[step] == READ:
                F[out] = F[out] - own if F[out] > own else 0.0
                continue
            multiple(r, work, False, 1.0, rows, out, 0, width)
            scale = -1.0 / np.sqrt(F[out])
            own += 1.0
        # With y = scale * z: r += y a' and N += y u' + u y' + own * y y'.
        for term in range(start[step], start[step + 1]):
            if source[term] >= 0:
                N[work, source[term]] += 0.5 * own * scale * coefficient[term]
        for term in range(start[step], start[step + 1]):
            slot, y = source[term], scale * coefficient[term]
            if slot >= 0:
                multiple(r, slot, True, y, r, work, 0, width)
                multiple(N, slot, True, y, N, work, 0, n)
                for i in range(n):
                    N[i, slot] += y * N[work, i]


@compiled
def differentiate_steps(
    steps: Steps,
    first: np.ndarray,
    last: np.ndarray,
    origins: np.ndarray,
    output: np.ndarray,
    coefficient: np.ndarray,
    rows: np.ndarray,
    F: np.ndarray,
    gains: np.ndarray,
    record: np.ndarray,
    parents_P: np.ndarray,
    parents_A: np.ndarray,
    d_rows: np.ndarray,
    d_P: np.ndarray,
    d_A: np.ndarray,
    by_row: np.ndarray,
    d_coefficient: np.ndarray,
    d_variance: np.ndarray,
) -> None:
    """Reverse-mode derivative of `filter_steps`, for -sum(log F)/2 plus a function of `rows` with slope `d_rows`.

    With d_ for the derivative with respect to a quantity, a step first takes what it wrote:

        ASSIGN to slot s    d_F = d_P[s, s]    d_g = d_P[s] + d_P[:, s]    d_a = d_A[s]
        OBSERVE             d_g = -((d_P + d_P') g + d_A a') / F           d_a = d_rows / sqrt(F) - g'd_A / F
                            d_F = -(g'd_g + a d_a' + 1) / 2F

    Then d_P += z (d_g + d_F z)', d_A += z d_a and d_z = P d_g + A d_a' + 2 d_F g.

    Only the symmetric part of `d_P` counts, so it is updated by rows alone. Its products with a run of observations
    are taken in one pass, into `by_row` and the last rows of `d_P` and `d_A`, and then kept up to date.
    """
    action, place, size, lows, highs, start, source = steps
    queue, waiting = len(d_P) - PENDING, 0
    block, step = 0, last[0]
    while True:
        while step == first[block]:
            block += 1
            if block == len(first):
                return
            step = last[block]
        step -= 1
        origin, n, low, high, out = origins[block], size[step], lows[step], highs[step], output[step]
        if action[step] == ASSIGN:
            work, slot = queue, place[step]
            d_f = d_P[origin + slot, slot]
            multiple(d_P, work, False, 1.0, d_P, origin + slot, 0, n)
            clear(d_P, origin + slot, 0, n)
            multiple(d_A, work, False, 1.0, d_A, origin + slot, low, high)
            clear(d_A, origin + slot, low, high)
            d_P[work, slot] = 0.0
            for i in range(n):
                d_P[work, i] += d_P[origin + i, slot]
                d_P[origin + i, slot] = 0.0
        else:
            if not waiting:
                while (
                    waiting < PENDING and step - waiting >= first[block] and action[step - waiting] == OBSERVE
                ):
                    waiting += 1
                widest, earliest = size[step - waiting + 1], out - waiting + 1
                for q in range(waiting):
                    clear(d_P, queue + q, 0, widest)
                    clear(by_row, q, 0, widest)
                    multiple(d_A, queue + q, False, -1.0, d_rows, earliest + q, low, high)
                multiply_both_ways(d_P, origin, n, gains, gains, earliest, waiting, 0, n, by_row)
                multiply_both_ways(d_A, origin, n, gains, rows, earliest, waiting, low, high, by_row)
            waiting -= 1
            work, scale = queue + waiting, -1.0 / np.sqrt(F[out])
            multiple(d_P, work, True, 1.0, by_row, waiting, 0, n)
            d_f = 0.5 * (dot(d_P, work, gains, out, 0, n) + dot(d_A, work, rows, out, low, high) - 1) / F[out]
            multiple(d_P, work, False, scale, d_P, work, 0, n)
            multiple(d_A, work, False, scale, d_A, work, low, high)
        d_variance[step] = d_f
        for term in range(start[step], start[step + 1]):
            if source[term] >= 0:
                d_P[work, source[term]] += d_f * coefficient[term]
        for term in range(start[step], start[step + 1]):
            slot, z, kept = source[term], coefficient[term], record[term]
            if slot < 0:
                d_coefficient[term] = d_A[work, -1 - slot]
                continue
            if kept >= 0:
                total = dot(d_P, work, parents_P, kept, 0, n) + dot(d_A, work, parents_A, kept, low, high)
                for other in range(start[step], start[step + 1]):
                    if source[other] >= 0:
                        total += d_f * coefficient[other] * parents_P[kept, source[other]]
                d_coefficient[term] = total
            multiple(d_P, origin + slot, True, z, d_P, work, 0, n)
            multiple(d_A, origin + slot, True, z, d_A, work, low, high)
        for q in range(waiting):
            earlier, k = out - waiting + q, 0.0
            product = dot(d_P, work, gains, earlier, 0, n) + dot(d_A, work, rows, earlier, low, high)
            for term in range(start[step], start[step + 1]):
                if source[term] >= 0:
                    k += coefficient[term] * gains[earlier, source[term]]
                    by_row[q, source[term]] += coefficient[term] * product
            multiple(d_P, queue + q, True, k, d_P, work, 0, n)
            multiple(d_A, queue + q, True, k, d_A, work, low, high)
