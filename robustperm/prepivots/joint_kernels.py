"""Compiled single-precision loops that compute G = Z inv(S) Z' for `LANES` bootstrap draws at once.

Z (contrast, response) holds a draw's effects, and S is its covariance matrix of d responses. With
the Cholesky factor L of S - r D, the loops compute

    W = Z inv(L'),    G = W W',    V = inv(L') W',    error = c + r trace(G) + 2 r trace(V' D V),

where D is diagonal and holds the responses' mean squares plus a floor. No eigenvalue of this G is
further than ``error`` from that of Z inv(S) Z' in exact arithmetic. `joint_screening` derives the
bound and its small constants r and c. The method is the library's own.

numba vectorizes only innermost loops, and here those are short sums. So each number is held as an
LLVM vector with one lane for each draw, which LLVM maps to the SIMD registers of any processor.
Indices are cast to uint64 so that numba omits its check for negative ones.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils

from robustperm._jit import kernel, summing_kernel
from robustperm._typing import Floats, Integers

LANES = 32  # The number of draws in a vector.
_VECTOR = ir.VectorType(ir.FloatType(), LANES)
_FUSED = ("contract",)  # LLVM's flag that permits a fused multiply-add.


class _Lanes(types.Type):
    """The numba type of a vector with one float32 for each draw."""


@extending.register_model(_Lanes)
class _LanesModel(extending.models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


_LANES = _Lanes(f"float32x{LANES}")


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """Return a pointer to vector number ``args[1]`` of the contiguous array ``args[0]``."""
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    return builder.gep(builder.bitcast(data, _VECTOR.as_pointer()), [args[1]])


@extending.intrinsic
def _load(typing_context: Any, array: Any, row: Any) -> Any:
    """Return ``array.reshape(-1, LANES)[row]``."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args), align=4)

    return _LANES(array, types.intp), generate


@extending.intrinsic
def _store(typing_context: Any, array: Any, row: Any, lanes: Any) -> Any:
    """Set ``array.reshape(-1, LANES)[row] = lanes``."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, signature, args), align=4)

    return types.void(array, types.intp, _LANES), generate


@extending.intrinsic
def _broadcast(typing_context: Any, number: Any) -> Any:
    """Return a vector with ``number`` in every lane."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first = builder.insert_element(_VECTOR(None), args[0], ir.IntType(32)(0))
        return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))

    return _LANES(types.float32), generate


@extending.intrinsic
def _times(typing_context: Any, a: Any, b: Any) -> Any:
    """Return a * b."""
    return _LANES(a, b), lambda context, builder, signature, args: builder.fmul(*args)


@extending.intrinsic
def _plus_product(typing_context: Any, total: Any, a: Any, b: Any) -> Any:
    """Return total + a * b."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.fadd(args[0], builder.fmul(*args[1:], flags=_FUSED), flags=_FUSED)

    return _LANES(total, a, b), generate


@extending.intrinsic
def _minus_product(typing_context: Any, total: Any, a: Any, b: Any) -> Any:
    """Return total - a * b."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.fsub(args[0], builder.fmul(*args[1:], flags=_FUSED), flags=_FUSED)

    return _LANES(total, a, b), generate


@extending.intrinsic
def _inverse_root(typing_context: Any, x: Any) -> Any:
    """Return 1 / sqrt(x)."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR])
        root = cgutils.get_or_insert_function(builder.module, kind, f"llvm.sqrt.v{LANES}f32")
        return builder.fdiv(_VECTOR([1.0] * LANES), builder.call(root, args))

    return _LANES(x), generate


@kernel
def empty_lanes(count: int) -> Floats:
    """Allocate a (count, LANES) array that starts on a cache line, so no load straddles two."""
    buffer = np.empty(count * LANES + 16, np.float32)  # A line has 64 bytes: 16 floats of 4.
    start = -np.int64(buffer.ctypes.data) % 64 // 4
    return buffer[start : start + count * LANES].reshape(count, LANES)


@summing_kernel
def deviations(values: Floats, rows: Integers, start: int, x: Floats) -> None:
    """Write one group's deviations from its mean to ``x``, from observation ``start`` on.

    Shapes: values (response, observation); rows (permutation, observation);
    x (permutation, response, observation).
    """
    sample = np.empty(rows.shape[1])
    for split in range(len(rows)):
        for response in range(len(values)):
            total = 0.0
            for i in range(len(sample)):
                sample[i] = values[response, np.uint64(rows[split, i])]
                total += sample[i]
            for i in range(len(sample)):
                x[split, response, np.uint64(start + i)] = sample[i] - total / len(sample)


@kernel
def _weighted_sums(terms: Floats, start: int, stop: int, weights: Floats, sums: Floats) -> None:
    """Set ``sums[i]`` to the sum of ``terms[i, row] * weights[row]`` over start <= row < stop.

    Three sums are formed at once, so that each load of the weights serves three.
    Shapes: terms (sum, observation); weights (observation, lane); sums (sum, lane).
    """
    last = len(terms) - 1
    for i in range(0, len(terms), 3):
        j = min(i + 1, last)
        k = min(i + 2, last)
        a = b = c = _broadcast(0.0)
        for row in range(np.uint64(start), np.uint64(stop)):
            weight = _load(weights, row)
            a = _plus_product(a, weight, _broadcast(terms[np.uint64(i), row]))
            b = _plus_product(b, weight, _broadcast(terms[np.uint64(j), row]))
            c = _plus_product(c, weight, _broadcast(terms[np.uint64(k), row]))
        _store(sums, i, a)
        _store(sums, j, b)
        _store(sums, k, c)


@kernel
def _bound_gram(
    squares: Floats, means: Floats, contrasts: Floats, constants: Floats, work: Floats, gram: Floats
) -> None:
    """Fill ``gram`` with G's lower triangle, and then with the bound on its eigenvalues' error.

    S is ``squares`` less the outer product of each group's means, and Z is ``contrasts @ means``.
    ``constants`` holds r, a floor that is added to D, and c. A pivot that is not positive leaves a
    bound that is not finite.

    Shapes: squares and gram (entry, lane); means (group, response, lane). ``work`` is a flattened
    matrix of d columns: the d rows of L with its diagonal inverted, the rows of W, and r D.
    """
    k, d, _ = means.shape
    rank = len(contrasts)
    r = _broadcast(constants[0])
    floor = _broadcast(constants[1])
    one = _broadcast(1.0)
    ridge_start = (d + rank) * d  # Where r D begins in `work`.
    # Cholesky's recursion on the rows of S - r D gives L, and on the rows of Z it gives W.
    for i in range(d + rank):
        for j in range(min(i + 1, d)):
            if i < d:
                entry = _load(squares, i * (i + 1) // 2 + j)
                if i == j:
                    _store(work, ridge_start + i, _times(r, _plus_product(entry, floor, one)))
                    entry = _minus_product(entry, _load(work, ridge_start + i), one)
                for g in range(k):
                    entry = _minus_product(entry, _load(means, g * d + i), _load(means, g * d + j))
            else:
                entry = _broadcast(0.0)
                for g in range(k):
                    weight = _broadcast(contrasts[i - d, g])
                    entry = _plus_product(entry, weight, _load(means, g * d + j))
            for m in range(j):
                entry = _minus_product(entry, _load(work, i * d + m), _load(work, j * d + m))
            entry = _inverse_root(entry) if i == j else _times(entry, _load(work, j * d + j))
            _store(work, i * d + j, entry)
    # G = W W'. The error starts as c + r trace(G).
    error = _broadcast(constants[2])
    for e in range(rank):
        for f in range(e + 1):
            entry = _broadcast(0.0)
            for m in range((d + f) * d, (d + f + 1) * d):
                entry = _plus_product(entry, _load(work, m), _load(work, m + (e - f) * d))
            _store(gram, e * (e + 1) // 2 + f, entry)
        error = _plus_product(error, r, entry)
    # Back substitution overwrites W with V', and the error gains 2 r trace(V' D V).
    for effect in range(d * d, ridge_start, d):
        for i in range(d - 1, -1, -1):
            entry = _load(work, effect + i)
            for j in range(d - 1, i, -1):
                entry = _minus_product(entry, _load(work, j * d + i), _load(work, effect + j))
            entry = _times(entry, _load(work, i * d + i))
            _store(work, effect + i, entry)
            twice = _plus_product(entry, entry, one)
            error = _plus_product(error, _times(entry, twice), _load(work, ridge_start + i))
    _store(gram, len(gram) - 1, error)


@kernel
def bound_grams(
    x: Floats, edges: Integers, weights: Floats, contrasts: Floats, constants: Floats, grams: Floats
) -> None:
    """Fill ``grams`` with the output of `_bound_gram`, for every permutation and bootstrap draw.

    Group g has the observations from ``edges[g]`` up to ``edges[g + 1]``. ``x`` comes from
    `deviations`, and ``weights`` are the draws' bootstrap counts over the size of the group.
    Shapes: x (permutation, response, observation); weights (batch, observation, lane);
    grams (entry, permutation, batch * lane).
    """
    _, d, n_rows = x.shape
    k = len(edges) - 1
    products = np.empty((d * (d + 1) // 2, n_rows), np.float32)
    squares = empty_lanes(len(products))
    means = empty_lanes(k * d).reshape(k, d, LANES)
    work = empty_lanes((d + len(contrasts) + 1) * d)
    gram = empty_lanes(len(grams))
    for split, sample in enumerate(x):
        for i in range(d):
            for j in range(i + 1):
                entry = np.uint64(i * (i + 1) // 2 + j)
                for row in range(n_rows):
                    products[entry, row] = sample[i, row] * sample[j, row]
        for batch, batch_weights in enumerate(weights):
            _weighted_sums(products, 0, n_rows, batch_weights, squares)
            for g in range(k):
                _weighted_sums(sample, edges[g], edges[g + 1], batch_weights, means[g])
            _bound_gram(squares, means, contrasts, constants, work, gram)
            for i in range(len(grams)):
                _store(grams, (i * len(x) + split) * len(weights) + batch, _load(gram, i))
