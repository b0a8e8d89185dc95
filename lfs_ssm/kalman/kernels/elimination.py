"""Integrates out a block's diffuse constants, and finds what they leave unidentified."""

import numpy as np

from lfs_ssm.kalman.compiling import compiled

DEPENDENT = 1e-10
"""A constant is unidentified when the others explain all but this share of its information."""
VISIBLE = 1e-6
"""An estimate is unidentified when an unidentified constant moves it by more than this."""


@compiled
def add_own_information(
    rows: np.ndarray, block: np.ndarray, own: np.ndarray, first: int, low: np.uint64, high: np.uint64
) -> None:
    """Add the rows' cross-products to `own[block]`, the rows of the information matrix from column `first`."""
    for row in range(len(rows)):
        b = block[row]
        for i in range(own.shape[1]):
            x = rows[row, first + i]
            if x != 0.0:
                for j in range(low, high):
                    own[b, i, j] += x * rows[row, j]


@compiled
def eliminate(
    own: np.ndarray, first: int, count: int, low: np.uint64, high: np.uint64, unidentified: np.ndarray
) -> None:
    """Replace the first `count` rows of each `own[block]` by rows of the Cholesky factor, and reduce the rest.

    The row of an unidentified constant becomes zero, and the tilts that depend on it are marked.
    """
    for b in range(len(own)):
        largest = 0.0
        for i in range(count):
            if own[b, i, first + i] > largest:
                largest = own[b, i, first + i]
        for i in range(own.shape[1]):
            before = own[b, i, first + i]
            for k in range(i if i < count else count):
                x = own[b, k, first + i]
                if x != 0.0:
                    for j in range(low, high):
                        own[b, i, j] -= x * own[b, k, j]
            if i >= count:
                continue
            pivot, scale = own[b, i, first + i], 0.0
            if pivot > DEPENDENT * (before + DEPENDENT * largest):
                scale = 1.0 / np.sqrt(pivot)
            else:
                for j in range(low, np.uint64(first)):
                    if abs(own[b, i, j]) > VISIBLE:
                        unidentified[j] = True
            for j in range(low, high):
                own[b, i, j] *= scale
            for k in range(i):
                own[b, i, first + k] = 0.0


@compiled
def absorb(
    rows: np.ndarray,
    variance: np.ndarray,
    block: np.ndarray,
    target: np.ndarray,
    factor: np.ndarray,
    first: int,
    count: int,
    low: np.uint64,
    high: np.uint64,
    total_rows: np.ndarray,
    total_variance: np.ndarray,
) -> None:
    """Integrate each block's constants out of its parts of the targets, and add the parts up.

    An unidentified target gets an infinite variance.
    """
    for row in range(len(rows)):
        b, to = block[row], target[row]
        total_variance[to] += variance[row]
        for i in range(count):
            x = rows[row, first + i]
            if factor[b, i, first + i] == 0.0:
                if abs(x) > VISIBLE:
                    total_variance[to] = np.inf
            elif x != 0.0:
                x /= factor[b, i, first + i]
                total_variance[to] += x * x
                for j in range(low, high):
                    rows[row, j] -= x * factor[b, i, j]
        for j in range(low, high):
            total_rows[to, j] += rows[row, j]


@compiled
def rotate_in(factor: np.ndarray, largest: np.ndarray, row: np.ndarray) -> float:
    """Givens update of a triangular factor. Returns the product of the cosines, or NaN if the rank grew."""
    shrinkage = 1.0
    for i in range(len(factor)):
        largest[i] = max(largest[i], abs(row[i]))
    for i in range(len(factor)):
        if factor[i, i] == 0.0:
            if abs(row[i]) > 1e-9 * largest[i]:
                for j in range(i, len(row)):
                    factor[i, j] = row[j] * np.sign(row[i])
                return np.nan
            continue
        length = np.hypot(factor[i, i], row[i])
        cosine, sine = factor[i, i] / length, row[i] / length
        shrinkage *= cosine
        for j in range(i, len(row)):
            factor[i, j], row[j] = (
                cosine * factor[i, j] + sine * row[j],
                cosine * row[j] - sine * factor[i, j],
            )
    return shrinkage
