"""Welch's t for many columns of two groups: one matrix product, and one pass over it."""

import numpy as np

from robustperm._jit import kernel
from robustperm._typing import Floats
from robustperm.multitest.column_sums import ColumnSums
from robustperm.resampling.splits import Splits
from robustperm.statistics.pool import Pool

# As `estimates.CANCELLATION_THRESHOLD`, but here, since the kernel's cache would miss an edit there.
_SMALLEST_SHARE = 2.0**-8


@kernel
def _two_passes(x: Floats, inside: Floats, rounding_tolerance: float) -> float:
    effect = variance = 0.0
    for member in (0.0, 1.0):
        size, anchor, total, squares = 0, 0.0, 0.0, 0.0
        for row in range(len(x)):
            if inside[row] == member:
                anchor = x[row] if size == 0 else anchor
                size, total = size + 1, total + (x[row] - anchor)
        for row in range(len(x)):
            if inside[row] == member:
                squares += (x[row] - anchor - total / size) ** 2
        effect = (anchor + total / size) - effect
        variance += squares / (size * (size - 1))
    return effect / np.sqrt(variance) if abs(effect) > rounding_tolerance else 0.0


@kernel
def _to_ratios(
    sums: Floats,
    totals: Floats,
    x: Floats,
    inside: Floats,
    m: int,
    rounding_tolerance: Floats,
    t: Floats,
) -> None:
    """The t of the ``m`` rows inside against the rest, whose sums follow from the totals.

    Groups of one size need no sums of squares, since only their total counts.
    """
    d, n = len(x), x.shape[1] - m
    per_m, per_n, first, second = 1 / m, 1 / n, 1 / (m * (m - 1)), 1 / (n * (n - 1))
    for j in range(d):
        total, all_squares, place = totals[0, j], totals[1, j], j if m == n else d + j
        n_doubtful, least = 0, rounding_tolerance[j]
        for i in range(t.shape[1]):
            own, squares = sums[j, i], all_squares / 2 if m == n else sums[place, i]
            mean, other = own * per_m, (total - own) * per_n
            variance = (squares - own * mean) * first
            variance += (all_squares - squares - (total - own) * other) * second
            ratio = (mean - other) / np.sqrt(variance) if abs(mean - other) > least else 0.0
            doubtful = variance < _SMALLEST_SHARE * (squares * first + all_squares * second)
            t[j, i] = np.nan if doubtful else ratio
            n_doubtful += doubtful
        for i in range(t.shape[1] if n_doubtful else 0):
            if np.isnan(t[j, i]):
                t[j, i] = _two_passes(x[j], inside[i], least)


class ColumnMeans:
    """``sign`` is 1 for the second group minus the first, and -1 for the reverse."""

    def __init__(self, pool: Pool, sign: float) -> None:
        smaller_is_second = pool.sizes[1] < pool.sizes[0]
        x = (pool.values - pool.centre[:, None]) * (sign if smaller_is_second else -sign)
        self._x, self._rounding_tolerance, self._size = (
            x,
            2 * pool.rounding_tolerance,
            min(pool.sizes),
        )
        self._totals = np.array([x.sum(axis=1), np.vecdot(x, x)])
        self._sums = ColumnSums(x if pool.sizes[0] == pool.sizes[1] else np.vstack([x, x * x]))

    def __call__(self, splits: Splits) -> Floats:
        """``t[column, split]``."""
        inside, t = splits.in_smaller_group, np.empty((len(self._x), len(splits)))
        _to_ratios(
            self._sums(splits),
            self._totals,
            self._x,
            inside,
            self._size,
            self._rounding_tolerance,
            t,
        )
        return t
