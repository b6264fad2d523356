"""The Wilcoxon probability of many columns at once, each in its own order of the rows."""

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

MOST_ROWS = 10_000  # Up to here the sums of squared placements are exact, so nothing cancels.


@kernel
def _placement_sums(inside: Floats, order: Integers, run_ends: Integers, sums: Floats) -> None:
    """Of ``inside[row, split]``: its rows' placements, their squares, and the others' squares.

    A row's placement is how many of the other group lie below it, with ties counted half.
    """
    width = inside.shape[1]
    below, tied = np.empty(width), np.empty(width)
    for column in range(len(order)):
        total, squares, others = sums[0, column], sums[1, column], sums[2, column]
        start = 0
        for i in range(width):
            below[i] = 0.0
        while start < order.shape[1]:
            end, counts = run_ends[column, start], inside[order[column, start]]
            for place in range(start + 1, end):
                row = inside[order[column, place]]
                for i in range(width):
                    tied[i] = counts[i] + row[i]
                counts = tied
            size, middle = end - start, (start + end) / 2
            for i in range(width):
                count = counts[i]
                theirs = below[i] + 0.5 * count
                own = middle - theirs
                total[i] += count * own
                squares[i] += count * own * own
                others[i] += (size - count) * theirs * theirs
                below[i] += count
            start = end


def from_placement_sums(
    sums: Floats, sizes: tuple[int, ...], group: int, moments: Moments
) -> Estimates:
    """From one group's ``sums[:, column, split]``, as `_placement_sums` gives them."""
    (total, squares, others), m, n = sums, sizes[group], sizes[1 - group]
    half = total / (2 * m * n) - 0.25
    own = (m * squares - total * total) / (m * m * max(m - 1, 1) * n * n)
    theirs = (n * others - (m * n - total) ** 2) / (n * n * max(n - 1, 1) * m * m)
    step = -1 if group else 1
    return Estimates(*np.array([[half, -half], [own, theirs]])[: moments.n_fields, ::step])


class WilcoxonColumns(Parameter, HasPooledInfluence, CanBeProportion):
    """It has a component for each of the pool's responses, whose rows need not be sorted."""

    def __init__(self, pool: Pool, traits: Traits) -> None:
        (d, n_rows), self.traits = pool.values.shape, traits
        super().__init__(replace(pool, resolution=np.zeros(d)))
        self._set_unitless(1e-14, self.precision, d)
        self._order = pool.values.argsort(axis=1)
        ordered = np.take_along_axis(pool.values, self._order, 1)
        is_first, places = np.diff(ordered, prepend=-np.inf) > 0, np.arange(n_rows)
        self._run_starts = np.maximum.accumulate(is_first * places, axis=1)
        ends = np.where(np.roll(is_first, -1, axis=1), places + 1, n_rows)
        self._run_ends = np.minimum.accumulate(ends[:, ::-1], axis=1)[:, ::-1].copy()

    def workload(self, moments: Moments) -> Workload:
        return Workload(8 * self.dimension + 2 * self.pool.n_rows, at_least=256)

    def on_splits(self, splits: Splits, moments: Moments) -> Estimates:
        sums = np.zeros((3, self.dimension, len(splits)))
        inside = np.ascontiguousarray(splits.in_smaller_group.T)
        _placement_sums(inside, self._order, self._run_ends, sums)
        return from_placement_sums(sums, splits.sizes, splits.smaller_group, moments)

    def are_binary(self) -> Booleans:
        return self.pool.are_binary()

    def observed_influences(self) -> list[Floats]:
        codes = self.pool.codes[self._order]
        return [self._placements(codes != group)[:, self.pool.codes == group] for group in range(2)]

    def pooled_influence(self) -> Floats:
        return self._placements(np.ones(self._order.shape, bool))

    def _placements(self, is_counted: np.ndarray) -> Floats:
        """``[column, row]``: how many counted rows lie below, from flags in sorted order."""
        passed = np.hstack([np.zeros((self.dimension, 1)), is_counted.cumsum(axis=1)])
        both = (np.take_along_axis(passed, x, 1) for x in (self._run_starts, self._run_ends))
        return np.take_along_axis(sum(both) / 2, self._order.argsort(axis=1), 1)
