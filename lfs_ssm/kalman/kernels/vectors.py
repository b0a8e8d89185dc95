"""Row operations for compiled code, eight numbers at a time.

The recursions work on rows of 15 to 500 numbers. The compiler's own vectorised loops spend such short rows on
overlap checks and scalar remainders. Here every row is padded to whole vectors, so a range of columns is simply
widened to cover them, and sums stay in registers. Matrices must come from `padded_zeros`.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

from lfs_ssm.kalman.compiling import inlined

LANES = 8
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
# Callers leave out the first argument of an intrinsic, which its type hints do not say.
_instruction: Any = intrinsic


def padded_zeros(rows: int, columns: int) -> np.ndarray:
    """A matrix with whole vectors in a row, none of which straddles two cache lines."""
    columns += -columns % LANES
    memory = np.zeros(rows * columns + LANES)
    skipped = -(memory.__array_interface__["data"][0] // 8) % LANES
    return memory[skipped : skipped + rows * columns].reshape(rows, columns)


def room(count: int) -> tuple[np.ndarray, np.ndarray]:
    """For compiled code to list the rows and weights of `combine` in."""
    return np.zeros(count, dtype=np.int64), np.zeros(count)


class _Vector(types.Type):
    def __init__(self) -> None:
        super().__init__(name="lfs_ssm.vector")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector_type: Any) -> None:
        super().__init__(manager, vector_type, _VECTOR)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    kind = signature.args[0]
    assert (kind.ndim, kind.layout, kind.dtype) == (2, "C", types.float64)
    matrix = context.make_array(kind)(context, builder, arguments[0])
    pointer = cgutils.get_item_pointer(context, builder, kind, matrix, arguments[1:3])
    return builder.bitcast(pointer, _VECTOR.as_pointer())


@_instruction
def _load(typing: Any, matrix: Any, row: Any, column: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=8)

    return _Vector()(matrix, types.intp, types.intp), generate


@_instruction
def _store(typing: Any, matrix: Any, row: Any, column: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[3], _address(context, builder, signature, arguments), align=8)

    return types.void(matrix, types.intp, types.intp, vector), generate


@_instruction
def _repeat(typing: Any, number: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = builder.insert_element(_VECTOR(ir.Undefined), arguments[0], ir.IntType(32)(0))
        return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))

    return _Vector()(types.float64), generate


@_instruction
def _add_product(typing: Any, total: Any, first: Any, second: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fadd(
            arguments[0], builder.fmul(*arguments[1:], flags=["contract"]), flags=["contract"]
        )

    return total(total, first, second), generate


@_instruction
def _sum(typing: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        total = arguments[0]
        for step in (4, 2, 1):
            partners = ir.VectorType(ir.IntType(32), LANES)([lane ^ step for lane in range(LANES)])
            total = builder.fadd(total, builder.shuffle_vector(total, total, partners))
        return builder.extract_element(total, ir.IntType(32)(0))

    return types.float64(vector), generate


@inlined
def combine(
    out: np.ndarray,
    row: int,
    adding: bool,
    M: np.ndarray,
    which: np.ndarray,
    weight: np.ndarray,
    count: int,
    low: int,
    high: int,
) -> None:
    """out[row] = (or, if `adding`, +=) weight[:count] @ M[which[:count]]. It may be one of those rows."""
    j = low & -LANES
    # Four sums at once hide the latency of each.
    while j + 3 * LANES < high:
        a = b = c = d = _repeat(0.0)
        if adding:
            a, b = _load(out, row, j), _load(out, row, j + LANES)
            c, d = _load(out, row, j + 2 * LANES), _load(out, row, j + 3 * LANES)
        for term in range(np.uint64(count)):
            z, source = _repeat(weight[term]), which[term]
            a = _add_product(a, z, _load(M, source, j))
            b = _add_product(b, z, _load(M, source, j + LANES))
            c = _add_product(c, z, _load(M, source, j + 2 * LANES))
            d = _add_product(d, z, _load(M, source, j + 3 * LANES))
        _store(out, row, j, a)
        _store(out, row, j + LANES, b)
        _store(out, row, j + 2 * LANES, c)
        _store(out, row, j + 3 * LANES, d)
        j += 4 * LANES
    while j < high:
        a = _load(out, row, j) if adding else _repeat(0.0)
        for term in range(np.uint64(count)):
            a = _add_product(a, _repeat(weight[term]), _load(M, which[term], j))
        _store(out, row, j, a)
        j += LANES


@inlined
def multiple(
    out: np.ndarray, row: int, adding: bool, z: float, M: np.ndarray, source: int, low: int, high: int
) -> None:
    """out[row] = (or, if `adding`, +=) z * M[source]."""
    j = low & -LANES
    while j < high:
        start = _load(out, row, j) if adding else _repeat(0.0)
        _store(out, row, j, _add_product(start, _repeat(z), _load(M, source, j)))
        j += LANES


@inlined
def clear(out: np.ndarray, row: int, low: int, high: int) -> None:
    j = low & -LANES
    while j < high:
        _store(out, row, j, _repeat(0.0))
        j += LANES


@inlined
def dot(M: np.ndarray, row: int, N: np.ndarray, other: int, low: int, high: int) -> float:
    j = low & -LANES
    a = b = _repeat(0.0)
    while j + LANES < high:
        a = _add_product(a, _load(M, row, j), _load(N, other, j))
        b = _add_product(b, _load(M, row, j + LANES), _load(N, other, j + LANES))
        j += 2 * LANES
    if j < high:
        a = _add_product(a, _load(M, row, j), _load(N, other, j))
    return float(_sum(_add_product(a, _repeat(1.0), b)))


@inlined
def multiply_both_ways(
    M: np.ndarray,
    origin: int,
    n: int,
    left: np.ndarray,
    right: np.ndarray,
    first: int,
    count: int,
    low: int,
    high: int,
    out: np.ndarray,
) -> None:
    """With B = M[origin:][:n], add left[first + q] @ B to M[q - len(out)] and B @ right[first + q] to out[q]."""
    for i in range(0, n, 2):
        # An odd row out is paired with itself, at no weight.
        other = min(i + 1, n - 1)
        for q in range(count):
            y, z = _repeat(left[first + q, i]), _repeat(left[first + q, other] * (other - i))
            a = b = _repeat(0.0)
            j, to = low & -LANES, len(M) - len(out) + q
            while j < high:
                upper, lower, x = (
                    _load(M, origin + i, j),
                    _load(M, origin + other, j),
                    _load(right, first + q, j),
                )
                a, b = _add_product(a, upper, x), _add_product(b, lower, x)
                _store(M, to, j, _add_product(_add_product(_load(M, to, j), y, upper), z, lower))
                j += LANES
            out[q, i] += _sum(a)
            out[q, other] += _sum(b) * (other - i)
