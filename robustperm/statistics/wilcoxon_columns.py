"""A fast path for the Wilcoxon (Brunner-Munzel) statistic of many columns at once.

An observation's placement is the number of the other group's values below it, with ties counted
half. With P the placements of a group of size m, and Q those of the other group, of size n,

    U = sum(P) / (m n) - 1/2,    se(U)**2 = s**2(P / n) / m + s**2(Q / m) / n,

where s**2 is the sample variance (Chung and Romano 2016, example 3.1). Since sum(Q) = m n - sum(P),
three sums suffice: of P, P**2 and Q**2. The result equals `Wilcoxon` on each column.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from robustperm._jit import kernel
from robustperm._typing import Booleans, Floats, Integers, Words
from robustperm.resampling.run import Workload
from robustperm.resampling.splits import Splits
from robustperm.statistics.base import Parameter
from robustperm.statistics.capabilities import CanBeProportion, HasPooledInfluence
from robustperm.statistics.estimates import Estimates, Moments
from robustperm.statistics.pool import Pool
from robustperm.statistics.traits import Traits

# Up to this many observations, counts fit 16 bits and the sums of squared placements are exact.
MAX_EXACT_ROWS = 2**16 - 1
MAX_EXACT_PRODUCTS = 10_000  # Up to this many, so are those sums times a group's size.
# Among s observations, a group's sum of (2 P)**2 is at most 16 s**3 / 27, which must fit 16 bits.
_SEGMENT = 47
# A table that casts to 16 bits. After a plain cast of a scalar, LLVM still computes in 64.
_UINT16 = np.arange(256, dtype=np.uint16)


def octets_of(masks: Words) -> NDArray[np.uint8]:
    """Return masks (..., permutation, word) as bytes (..., byte, permutation).

    Observation i is in bit i % 8 of byte i // 8.
    """
    return np.ascontiguousarray(masks, "<u8").view(np.uint8).mT.copy()


@kernel
def _placement_sums(
    octets: NDArray[np.uint8], order: Integers, run_ends: Integers, sums: Floats
) -> None:
    """Add the sums of P, P**2 and Q**2 to ``sums``, for the group whose masks are ``octets``.

    ``order`` sorts each column, and ``run_ends`` holds the end of the run of ties at each rank.
    The ranks are cut into segments, between runs. Twice the placements within a segment are summed
    in 16 bits, which SIMD does four times as fast as in 64. The observations below the segment then
    add a constant to each group's placements. A run that is too long is a segment by itself.

    Shapes: octets (byte, permutation); order and run_ends (column, rank); sums (3, column,
    permutation).
    """
    n_rows = order.shape[1]
    width = octets.shape[1]
    below = np.empty(width)  # The group's count below the segment.
    work = np.zeros((5, width), np.uint16)
    tied = work[0]  # The group's count in the run, before its last rank.
    counts = work[1]  # Its count in the segment.
    total = work[2]
    squares = work[3]
    other_squares = work[4]
    for column in range(len(order)):
        for i in range(width):
            below[i] = 0.0
        start = 0
        while start < n_rows:
            base = start
            is_long_run = run_ends[column, start] - base > _SEGMENT
            if is_long_run:
                start = run_ends[column, start]
                for rank in range(base, start):
                    row = order[column, rank]
                    bit = _UINT16[1 << (row & 7)]
                    for i in range(width):
                        counts[i] += octets[row >> 3, i] & bit != 0
            while start < n_rows and run_ends[column, start] - base <= _SEGMENT:
                end = run_ends[column, start]
                for rank in range(start, end - 1):
                    row = order[column, rank]
                    bit = _UINT16[1 << (row & 7)]
                    for i in range(width):
                        tied[i] += octets[row >> 3, i] & bit != 0
                row = order[column, end - 1]
                bit = _UINT16[1 << (row & 7)]
                size = _UINT16[end - start]
                p_plus_q = _UINT16[start + end - 2 * base]
                for i in range(width):  # Without the casts, numba would compute in 64 bits.
                    count = np.uint16(tied[i] + np.uint16(octets[row >> 3, i] & bit != 0))
                    q = np.uint16(counts[i] + counts[i] + count)
                    p = np.uint16(p_plus_q - q)
                    term = np.uint16(count * p)
                    total[i] += term
                    squares[i] += np.uint16(term * p)
                    other_squares[i] += np.uint16(np.uint16(size - count) * np.uint16(q * q))
                    counts[i] += count
                    tied[i] = 0
                start = end
            half = 0.5 if is_long_run else 0.0  # The weight of the segment in the constants.
            for i in range(width):
                m = float(counts[i])
                n = start - base - m
                p_shift = base - below[i] + half * n
                q_shift = below[i] + half * m
                p_sum = 0.5 * total[i]
                q_sum = (1 - 2 * half) * m * n - p_sum
                sums[0, column, i] += m * p_shift + p_sum
                sums[1, column, i] += p_shift * (m * p_shift + 2 * p_sum) + 0.25 * squares[i]
                sums[2, column, i] += q_shift * (n * q_shift + 2 * q_sum) + 0.25 * other_squares[i]
                below[i] += m
            work.fill(0)


def _variance_term(total: Floats, squares: Floats, m: int, n: int) -> Floats:
    """Return s**2(P / n) / m, from the sums of the m placements P and of their squares."""
    if m + n > MAX_EXACT_PRODUCTS:  # Centre P at a whole number, which is exact.
        centre = np.rint(total / m)
        squares = squares - centre * (2 * total - m * centre)
        total = total - m * centre
    return (m * squares - total * total) / (float(m * n) ** 2 * max(m - 1, 1))


def from_placement_sums(
    sums: Floats, sizes: tuple[int, ...], group: int, moments: Moments
) -> Estimates:
    """Return the estimates U/2 of ``group`` and -U/2 of the other, with their variance terms.

    ``sums`` (3, column, permutation) are those of `_placement_sums`.
    """
    total, squares, other_squares = sums
    m = sizes[group]
    n = sizes[1 - group]
    half_u = total / (2 * m * n) - 0.25
    variance = _variance_term(total, squares, m, n)
    other_variance = _variance_term(m * n - total, other_squares, n, m)
    step = -1 if group else 1  # This restores the order of the groups.
    return Estimates(
        *np.array([[half_u, -half_u], [variance, other_variance]])[: moments.n_fields, ::step]
    )


class WilcoxonColumns(Parameter, HasPooledInfluence, CanBeProportion):
    """The Wilcoxon statistic with one component for each response. The pool need not be sorted."""

    def __init__(self, pool: Pool, traits: Traits) -> None:
        d, n_rows = pool.values.shape
        self.traits = traits
        super().__init__(replace(pool, resolution=np.zeros(d)))
        self._set_unitless(1e-14, self.precision, d)
        self._order = pool.values.argsort(axis=1)
        ordered = np.take_along_axis(pool.values, self._order, 1)
        is_first = np.diff(ordered, prepend=-np.inf) > 0
        ranks = np.arange(n_rows)
        self._run_starts = np.maximum.accumulate(is_first * ranks, axis=1)
        ends = np.where(np.roll(is_first, -1, axis=1), ranks + 1, n_rows)
        self._run_ends = np.minimum.accumulate(ends[:, ::-1], axis=1)[:, ::-1].copy()

    def workload(self, moments: Moments) -> Workload:
        return Workload(8 * self.dimension + self.pool.n_rows // 32, at_least=256)

    def on_splits(self, splits: Splits, moments: Moments) -> Estimates:
        sums = np.zeros((3, self.dimension, len(splits)))
        octets = octets_of(splits.masks[splits.smaller_group])
        _placement_sums(octets, self._order, self._run_ends, sums)
        return from_placement_sums(sums, splits.sizes, splits.smaller_group, moments)

    def are_binary(self) -> Booleans:
        return self.pool.are_binary()

    def observed_influences(self) -> list[Floats]:
        codes = self.pool.codes[self._order]
        return [self._placements(codes != group)[:, self.pool.codes == group] for group in range(2)]

    def pooled_influence(self) -> Floats:
        return self._placements(np.ones(self._order.shape, bool))

    def _placements(self, is_counted: np.ndarray) -> Floats:
        """Return the number of counted observations below each, with ties counted half.

        Shapes: is_counted (column, rank), in sorted order; the result (column, observation).
        """
        cumulative = np.hstack([np.zeros((self.dimension, 1)), is_counted.cumsum(axis=1)])
        at_run_edges = (
            np.take_along_axis(cumulative, x, 1) for x in (self._run_starts, self._run_ends)
        )
        return np.take_along_axis(sum(at_run_edges) / 2, self._order.argsort(axis=1), 1)
