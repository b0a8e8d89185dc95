"""The hand-vectorised row operations against NumPy, at every remainder of the vector length."""

import numba
import numpy as np
import pytest

from lfs_ssm.kalman.kernels.vectors import LANES, combine, dot, multiply_both_ways, padded_zeros


@numba.njit
def everything(M, left, right, n, low, high, which, weight, combined, by_row):
    combine(combined, 0, True, M, which, weight, len(which), low, high)
    multiply_both_ways(M, 0, n, left, right, 1, 2, low, high, by_row)
    return dot(M, 0, right, 0, low, high)


@pytest.mark.parametrize("seed", range(4))
def test_row_operations_agree_with_numpy_and_stay_in_their_range(seed):
    random = np.random.default_rng(seed)
    for high in range(1, 75):
        n, low = int(random.integers(1, 12)), int(random.integers(high))
        M, right, combined = (padded_zeros(rows, 90) for rows in (n + 2, 3, 2))
        left, by_row = padded_zeros(3, n), padded_zeros(2, n)
        for matrix in (M, right, combined, left):
            matrix[:] = random.standard_normal(matrix.shape)
            assert matrix.ctypes.data % (8 * LANES) == 0
        which, weight = random.integers(n, size=5), random.standard_normal(5)
        used = slice(low - low % LANES, high + -high % LANES)
        expected_M, expected = M.copy(), combined.copy()
        expected[0, used] += weight @ M[which, used]
        expected_M[n:, used] += left[1:, :n] @ M[:n, used]

        product = everything(M, left, right, n, low, high, which, weight, combined, by_row)

        assert product == pytest.approx(M[0, used] @ right[0, used])
        np.testing.assert_allclose(combined, expected, atol=1e-12)
        np.testing.assert_allclose(M, expected_M, atol=1e-12)
        np.testing.assert_allclose(by_row[:, :n], right[1:, used] @ M[:n, used].T, atol=1e-12)
