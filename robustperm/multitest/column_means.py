"""Welch's t for many columns of two groups, from one matrix product.

Let S and Q be a column's sum and sum of squares in the smaller group, of size m, and let S' and Q'
be those in the other group, of size n, which follow from the column's totals. Then

    t = (S / m - S' / n) / sqrt((Q - S^2 / m) / (m (m - 1)) + (Q' - S'^2 / n) / (n (n - 1))).

If m = n, only Q + Q' matters, so Q is not computed. Where the subtractions lose too many digits,
t is recomputed from the deviations. A numerator within rounding error of 0 gives t = 0, even if
the variance is 0. This is a fast path for the `Columnwise` form of a `Mean`.
"""

import numpy as np

from robustperm._jit import kernel
from robustperm._typing import Floats
from robustperm.multitest.column_sums import ColumnSums
from robustperm.resampling.splits import Splits
from robustperm.statistics.pool import Pool

# A variance below this fraction of its uncentred terms is recomputed. The constant is a copy of
# `estimates.CANCELLATION_THRESHOLD`, because numba's cache would miss an edit in another file.
_CANCELLATION_THRESHOLD = 2.0**-8


@kernel
def _two_pass_t(x: Floats, in_smaller: Floats, rounding_tolerance: float) -> float:
    """Return t for one column and permutation, from deviations about each group's first value."""
    effect = 0.0
    variance = 0.0
    for group in (0.0, 1.0):
        size = 0
        origin = 0.0
        total = 0.0
        squares = 0.0
        for row in range(len(x)):
            if in_smaller[row] == group:
                origin = x[row] if size == 0 else origin
                size += 1
                total += x[row] - origin
        for row in range(len(x)):
            if in_smaller[row] == group:
                squares += (x[row] - origin - total / size) ** 2
        effect = (origin + total / size) - effect  # At the end, group 1 minus group 0.
        variance += squares / (size * (size - 1))
    return effect / np.sqrt(variance) if abs(effect) > rounding_tolerance else 0.0


@kernel
def _t_from_sums(
    sums: Floats,
    totals: Floats,
    x: Floats,
    in_smaller: Floats,
    m: int,
    rounding_tolerance: Floats,
    t: Floats,
) -> None:
    """Write to ``t`` (column, resample) the statistic of the smaller group minus the other.

    ``sums`` has a row of S for each column and then, unless m = n, a row of Q for each.

    Shapes: totals (2, column); x (column, observation); in_smaller (resample, observation).
    """
    n_columns = len(x)
    n = x.shape[1] - m
    inverse_m = 1 / m
    inverse_n = 1 / n
    factor_m = 1 / (m * (m - 1))
    factor_n = 1 / (n * (n - 1))
    for j in range(n_columns):
        total_s = totals[0, j]
        total_q = totals[1, j]
        q_row = j if m == n else n_columns + j
        tolerance = rounding_tolerance[j]
        n_cancelled = 0
        for i in range(t.shape[1]):
            s = sums[j, i]
            q = total_q / 2 if m == n else sums[q_row, i]
            mean_m = s * inverse_m
            mean_n = (total_s - s) * inverse_n
            variance = (q - s * mean_m) * factor_m
            variance += (total_q - q - (total_s - s) * mean_n) * factor_n
            effect = mean_m - mean_n
            ratio = effect / np.sqrt(variance) if abs(effect) > tolerance else 0.0
            has_cancelled = variance < _CANCELLATION_THRESHOLD * (q * factor_m + total_q * factor_n)
            t[j, i] = np.nan if has_cancelled else ratio
            n_cancelled += has_cancelled
        for i in range(t.shape[1] if n_cancelled else 0):
            if np.isnan(t[j, i]):
                t[j, i] = _two_pass_t(x[j], in_smaller[i], tolerance)


class ColumnMeans:
    """A function from several permutations to Welch's t for every column of ``pool``.

    ``sign`` is 1 for the second group minus the first, and -1 for the reverse.
    """

    def __init__(self, pool: Pool, sign: float) -> None:
        smaller_is_second = pool.sizes[1] < pool.sizes[0]
        x = (pool.values - pool.centre[:, None]) * (sign if smaller_is_second else -sign)
        self._x = x
        self._rounding_tolerance = 2 * pool.rounding_tolerance  # That of a difference of two means.
        self._smaller_size = min(pool.sizes)
        self._totals = np.array([x.sum(axis=1), np.vecdot(x, x)])
        self._sums = ColumnSums(x if pool.sizes[0] == pool.sizes[1] else np.vstack([x, x * x]))

    def __call__(self, splits: Splits) -> Floats:
        """Return t, of shape (column, resample)."""
        in_smaller = splits.in_smaller_group
        t = np.empty((len(self._x), len(splits)))
        _t_from_sums(
            self._sums(splits),
            self._totals,
            self._x,
            in_smaller,
            self._smaller_size,
            self._rounding_tolerance,
            t,
        )
        return t
