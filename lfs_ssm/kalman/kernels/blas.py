"""BLAS and LAPACK on parts of row-major matrices, in place.

SciPy's Python wrappers copy any matrix that is not contiguous, and hold the interpreter's lock. The addresses that it
exports for Cython do neither. A symmetric matrix is its upper triangle, and a Cholesky factor is U in U'U.
"""

from collections.abc import Callable
from ctypes import CFUNCTYPE, byref, c_double, c_int64, c_void_p
from functools import cache
from typing import Any

import numpy as np
from numba.extending import get_cython_function_address


@cache
def _routine(library: str, name: str, arguments: int) -> Callable[..., None]:
    address = get_cython_function_address(f"scipy.linalg.cython_{library}", name)
    return CFUNCTYPE(None, *[c_void_p] * arguments)(address)


def _integer(value: int) -> Any:
    # On the little-endian machines that numba supports, this serves libraries with 32-bit integers too.
    return byref(c_int64(value))


def _matrix(matrix: np.ndarray) -> tuple[int, Any]:
    """The address, and the distance between rows. Fortran sees the transpose."""
    rows, columns = matrix.shape
    stride = matrix.strides[0] // 8 if rows > 1 else columns
    assert matrix.dtype == np.float64 and (columns == 1 or matrix.strides[1] == 8) and stride >= columns
    return matrix.ctypes.data, _integer(stride)


def add_products(out: np.ndarray, weight: float, X: np.ndarray, *, of_rows: bool = False) -> None:
    """out += weight X'X, or weight XX' with `of_rows`."""
    if X.size:
        inner, size = X.shape[::-1] if of_rows else X.shape
        assert out.shape == (size, size)
        _routine("blas", "dsyrk", 10)(
            *(b"L", b"T" if of_rows else b"N", _integer(size), _integer(inner)),
            *(byref(c_double(weight)), *_matrix(X), byref(c_double(1.0)), *_matrix(out)),
        )


def _lapack(name: str, matrix: np.ndarray) -> bool:
    failed = c_int64(0)
    if matrix.size:
        _routine("lapack", name, 5)(b"L", _integer(len(matrix)), *_matrix(matrix), byref(failed))
    return not failed.value


def factorise(matrix: np.ndarray) -> bool:
    """Replace a symmetric matrix by its Cholesky factor, and say whether it has one."""
    return _lapack("dpotrf", matrix)


def inverse(factor: np.ndarray) -> np.ndarray:
    """(U'U)^-1, with both triangles."""
    upper = np.triu(factor)
    _lapack("dpotri", upper)
    return upper + np.triu(upper, 1).T


def divide(rows: np.ndarray, factor: np.ndarray, *, transposed: bool = False) -> np.ndarray:
    """Replace `rows` by rows U^-1, or by rows U^-T, and return them."""
    if not rows.size:
        return rows
    assert factor.shape == (rows.shape[1],) * 2
    how, size = b"T" if transposed else b"N", _integer(len(factor))
    if len(rows) == 1:
        _routine("blas", "dtrsv", 8)(b"L", how, b"N", size, *_matrix(factor), _matrix(rows)[0], _integer(1))
    else:
        _routine("blas", "dtrsm", 11)(
            *(b"L", b"L", how, b"N", size, _integer(len(rows))),
            *(byref(c_double(1.0)), *_matrix(factor), *_matrix(rows)),
        )
    return rows
