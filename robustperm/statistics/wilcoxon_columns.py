"""A fast path for the Wilcoxon (Brunner-Munzel) statistic of many columns at once.

An observation's placement is the number of the other group's values below it, with ties counted
half. With P the placements of a group of size m, and Q those of the other group, of size n,

    U = sum(P) / (m n) - 1/2,    se(U)**2 = s**2(P / n) / m + s**2(Q / m) / n,

where s**2 is the sample variance (Chung and Romano 2016, example 3.1). Since sum(Q) = m n - sum(P),
three sums suffice: of P, P**2 and Q**2. The result equals `Wilcoxon` on each column.
"""

from dataclasses import replace

import numpy as np

from robustperm._jit import kernel
from robustperm._typing import Booleans, Floats, Integers
from robustperm.resampling.run import Workload
from robustperm.resampling.splits import Splits
from robustperm.statistics.base import Parameter
from robustperm.statistics.capabilities import CanBeProportion, HasPooledInfluence
from robustperm.statistics.estimates import Estimates, Moments
from robustperm.statistics.pool import Pool
from robustperm.statistics.traits import Traits

# Up to this many observations the sums of squared placements are exact, so no digits are lost.
MAX_EXACT_ROWS = 10_000


@kernel
def _placement_sums(in_group: Floats, order: Integers, run_ends: Integers, sums: Floats) -> None:
    """Add the sums of P, P**2 and Q**2 to ``sums``, for the group whose indicator is ``in_group``.

    ``order`` sorts each column, and ``run_ends`` holds the end of the run of ties at each rank.

    Shapes: in_group (observation, permutation); order and run_ends (column, rank); sums (3, column,
    permutation).
    """
    n_permutations = in_group.shape[1]
    below = np.empty(n_permutations)
    tied = np.empty(n_permutations)
    for column in range(len(order)):
        total = sums[0, column]
        squares = sums[1, column]
        other_squares = sums[2, column]
        start = 0
        for i in range(n_permutations):
            below[i] = 0.0
        while start < order.shape[1]:
            end = run_ends[column, start]
            counts = in_group[order[column, start]]
            for rank in range(start + 1, end):
                row = in_group[order[column, rank]]
                for i in range(n_permutations):
                    tied[i] = counts[i] + row[i]
                counts = tied
            size = end - start
            middle = (start + end) / 2
            for i in range(n_permutations):
                count = counts[i]
                other_placement = below[i] + 0.5 * count
                placement = middle - other_placement
                total[i] += count * placement
                squares[i] += count * placement * placement
                other_squares[i] += (size - count) * other_placement * other_placement
                below[i] += count
            start = end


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
    variance = (m * squares - total * total) / (m * m * max(m - 1, 1) * n * n)
    other_variance = (n * other_squares - (m * n - total) ** 2) / (n * n * max(n - 1, 1) * m * m)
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
        return Workload(8 * self.dimension + 2 * self.pool.n_rows, at_least=256)

    def on_splits(self, splits: Splits, moments: Moments) -> Estimates:
        sums = np.zeros((3, self.dimension, len(splits)))
        in_group = np.ascontiguousarray(splits.in_smaller_group.T)
        _placement_sums(in_group, self._order, self._run_ends, sums)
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
