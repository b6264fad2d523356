"""The compiled loops of `joint_screening`, which work on `LANES` bootstrap draws at once.

numba makes SIMD of innermost loops only, and here those run along short sums. So the draws are
held in one of LLVM's vectors, which it maps to the registers of whatever processor it is on.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils

from robustperm._jit import kernel, summing_kernel
from robustperm._typing import Floats, Integers

LANES = 32
_VECTOR = ir.VectorType(ir.FloatType(), LANES)
_FUSED = ("contract",)


class _Lanes(types.Type):
    """A single-precision number for each draw."""


@extending.register_model(_Lanes)
class _LanesModel(extending.models.PrimitiveModel):
    def __init__(self, manager: Any, own: Any) -> None:
        super().__init__(manager, own, _VECTOR)


_LANES = _Lanes(f"float32x{LANES}")


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """Of the row ``args[1]`` of the contiguous array ``args[0]``."""
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    return builder.gep(builder.bitcast(data, _VECTOR.as_pointer()), [args[1]])


@extending.intrinsic
def _load(typing_context: Any, array: Any, row: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args), align=4)

    return _LANES(array, types.intp), generate


@extending.intrinsic
def _store(typing_context: Any, array: Any, row: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, signature, args), align=4)

    return types.void(array, types.intp, _LANES), generate


@extending.intrinsic
def _all(typing_context: Any, number: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first = builder.insert_element(_VECTOR(None), args[0], ir.IntType(32)(0))
        return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))

    return _LANES(types.float32), generate


@extending.intrinsic
def _times(typing_context: Any, a: Any, b: Any) -> Any:
    return _LANES(a, b), lambda context, builder, signature, args: builder.fmul(*args)


@extending.intrinsic
def _plus_product(typing_context: Any, total: Any, a: Any, b: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.fadd(args[0], builder.fmul(*args[1:], flags=_FUSED), flags=_FUSED)

    return _LANES(total, a, b), generate


@extending.intrinsic
def _minus_product(typing_context: Any, total: Any, a: Any, b: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.fsub(args[0], builder.fmul(*args[1:], flags=_FUSED), flags=_FUSED)

    return _LANES(total, a, b), generate


@extending.intrinsic
def _inverse_root(typing_context: Any, x: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR])
        root = cgutils.get_or_insert_function(builder.module, kind, f"llvm.sqrt.v{LANES}f32")
        return builder.fdiv(_VECTOR([1.0] * LANES), builder.call(root, args))

    return _LANES(x), generate


@kernel
def empty_lanes(count: int) -> Floats:
    """``[count, lane]``, which starts on a cache line so that no load straddles two."""
    spare = np.empty(count * LANES + 16, np.float32)
    start = -np.int64(spare.ctypes.data) % 64 // 4
    return spare[start : start + count * LANES].reshape(count, LANES)


@summing_kernel
def deviations(values: Floats, rows: Integers, start: int, x: Floats) -> None:
    """Fill ``x[split, response, start + i]`` with one group's deviations from its mean."""
    own = np.empty(rows.shape[1])
    for split in range(len(rows)):
        for response in range(len(values)):
            total = 0.0
            for i in range(len(own)):
                own[i] = values[response, np.uint64(rows[split, i])]
                total += own[i]
            for i in range(len(own)):
                x[split, response, np.uint64(start + i)] = own[i] - total / len(own)


@kernel
def _weighted_sums(terms: Floats, start: int, stop: int, weights: Floats, sums: Floats) -> None:
    """``sums[i]`` of ``terms[i, row] * weights[row]`` over some rows; three for each load."""
    last = len(terms) - 1
    for i in range(0, len(terms), 3):
        j, k = min(i + 1, last), min(i + 2, last)
        a = b = c = _all(0.0)
        for row in range(np.uint64(start), np.uint64(stop)):
            weight = _load(weights, row)
            a = _plus_product(a, weight, _all(terms[np.uint64(i), row]))
            b = _plus_product(b, weight, _all(terms[np.uint64(j), row]))
            c = _plus_product(c, weight, _all(terms[np.uint64(k), row]))
        _store(sums, i, a)
        _store(sums, j, b)
        _store(sums, k, c)


@kernel
def _bound_gram(
    squares: Floats, means: Floats, contrasts: Floats, terms: Floats, work: Floats, found: Floats
) -> None:
    """Fill ``found`` with G, packed, and then with how far its eigenvalues can be from the truth.

    S is ``squares[packed entry]`` less the outer product of each ``means[group, :]``. A pivot that
    is not positive leaves a bound that is not finite.
    """
    (k, d, _), rank = means.shape, len(contrasts)
    share, floor, one = _all(terms[0]), _all(terms[1]), _all(1.0)
    sizes = (d + rank) * d  # In `work`, after Cholesky's factor with its diagonal inverted.
    for i in range(d + rank):
        for j in range(min(i + 1, d)):
            if i < d:
                entry = _load(squares, i * (i + 1) // 2 + j)
                if i == j:
                    _store(work, sizes + i, _times(share, _plus_product(entry, floor, one)))
                    entry = _minus_product(entry, _load(work, sizes + i), one)
                for g in range(k):
                    entry = _minus_product(entry, _load(means, g * d + i), _load(means, g * d + j))
            else:
                entry = _all(0.0)
                for g in range(k):
                    entry = _plus_product(entry, _all(contrasts[i - d, g]), _load(means, g * d + j))
            for c in range(j):
                entry = _minus_product(entry, _load(work, i * d + c), _load(work, j * d + c))
            entry = _inverse_root(entry) if i == j else _times(entry, _load(work, j * d + j))
            _store(work, i * d + j, entry)
    slack = _all(terms[2])
    for e in range(rank):
        for f in range(e + 1):
            entry = _all(0.0)
            for c in range((d + f) * d, (d + f + 1) * d):
                entry = _plus_product(entry, _load(work, c), _load(work, c + (e - f) * d))
            _store(found, e * (e + 1) // 2 + f, entry)
        slack = _plus_product(slack, share, entry)
    for effect in range(d * d, sizes, d):  # Substituting backwards gives V.
        for i in range(d - 1, -1, -1):
            entry = _load(work, effect + i)
            for j in range(d - 1, i, -1):
                entry = _minus_product(entry, _load(work, j * d + i), _load(work, effect + j))
            entry = _times(entry, _load(work, i * d + i))
            _store(work, effect + i, entry)
            twice = _plus_product(entry, entry, one)
            slack = _plus_product(slack, _times(entry, twice), _load(work, sizes + i))
    _store(found, len(found) - 1, slack)


@kernel
def bound_grams(
    x: Floats, edges: Integers, weights: Floats, contrasts: Floats, terms: Floats, found: Floats
) -> None:
    """`_bound_gram` of ``x[split, response, row]``, drawn by ``weights[part, row, lane]``.

    Each group's rows lie between its edges. The result is ``found[:, split, part, lane]``.
    """
    (_, d, n_rows), k = x.shape, len(edges) - 1
    products = np.empty((d * (d + 1) // 2, n_rows), np.float32)
    squares, means = empty_lanes(len(products)), empty_lanes(k * d).reshape(k, d, LANES)
    work, gram = empty_lanes((d + len(contrasts) + 1) * d), empty_lanes(len(found))
    for split, own in enumerate(x):
        for i in range(d):
            for j in range(i + 1):
                entry = np.uint64(i * (i + 1) // 2 + j)
                for row in range(n_rows):
                    products[entry, row] = own[i, row] * own[j, row]
        for part, drawn in enumerate(weights):
            _weighted_sums(products, 0, n_rows, drawn, squares)
            for g in range(k):
                _weighted_sums(own, edges[g], edges[g + 1], drawn, means[g])
            _bound_gram(squares, means, contrasts, terms, work, gram)
            for i in range(len(found)):
                _store(found, (i * len(x) + split) * len(weights) + part, _load(gram, i))
