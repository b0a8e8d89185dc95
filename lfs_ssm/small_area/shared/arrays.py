"""Small array helpers."""

import numpy as np
from scipy import sparse

Array = np.ndarray


def qr_triangle(matrix: Array) -> Array:
    """R with R'R = matrix'matrix, without the loss of precision that forming the product brings."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def group_sums(group: Array, values: Array, count: int) -> Array:
    """Sums of the rows of `values` in each of `count` groups."""
    if values.ndim == 1:
        return np.bincount(group, values, count)
    rows = np.arange(len(group) + 1)
    return sparse.csc_array((np.ones(len(group)), group, rows), (count, len(group))) @ values
