"""The chance that one group's value exceeds the other's, in one sweep over the levels."""

from typing import Any

import numpy as np

from robustperm._jit import kernel
from robustperm._typing import Booleans, Floats, Integers
from robustperm.resampling.run import Workload
from robustperm.resampling.splits import Splits
from robustperm.statistics.base import Parameter, Rows
from robustperm.statistics.capabilities import CanBeProportion, CanEqualize, TakesBatches
from robustperm.statistics.estimates import Estimates, Moments
from robustperm.statistics.fits import Fit
from robustperm.statistics.levels import count_levels
from robustperm.statistics.pool import Pool, middle
from robustperm.statistics.traits import Kind, Traits
from robustperm.statistics.two_sample import TwoSampleParameter, sizes_of, two_sample_traits
from robustperm.statistics.weighted import centred, placements
from robustperm.statistics.wilcoxon_columns import MOST_ROWS, WilcoxonColumns, from_placement_sums


@kernel
def _placements(own: Floats, other: Floats, size: int, mean: Floats, squares: Floats) -> None:
    """The mean and squared deviations of how many of the other group lie below each row.

    The inner loops run over resamples, so they become SIMD.
    """
    below = np.zeros(own.shape[1])
    for level in range(len(own)):
        for i in range(len(below)):
            mean[i] += own[level, i] * (below[i] + 0.5 * other[level, i])
            below[i] += other[level, i]
    for i in range(len(below)):
        mean[i] /= size
        below[i] = 0.0
    for level in range(len(own)):
        for i in range(len(below)):
            deviation = below[i] + 0.5 * other[level, i] - mean[i]
            squares[i] += own[level, i] * deviation * deviation
            below[i] += other[level, i]


@kernel
def _rows_below(own: Integers, other: Integers, n_levels: int, found: Floats) -> None:
    """For each of ``own[resample, i]``, the other levels below it, with ties counted half."""
    below = np.empty(n_levels)
    for r in range(len(own)):
        below[:] = 0.0
        for level in other[r]:
            below[level] += 1
        passed = 0.0
        for level in range(n_levels):
            below[level], passed = passed + 0.5 * below[level], passed + below[level]
        for i in range(own.shape[1]):
            found[r, i] = below[own[r, i]]


def chance(name: str, degree: int, **more: Any) -> Traits:
    """Of a U-statistic that is reported as a probability, with ties counted half."""
    more |= {"bounds": (0.0, 1.0), "no_effect": 0.5}
    return two_sample_traits(f"{name} probability", degree, kind=Kind.RANK, **more)


class Probability(TwoSampleParameter, CanEqualize):
    label = "P({0} > {1})"

    def equalized(self) -> tuple[Parameter, bool]:
        return self.on_pool(
            self.pool.with_samples(lambda sample: sample - middle(sample)[:, None])
        ), False


class Wilcoxon(Probability, TakesBatches, CanBeProportion):
    traits = chance("Wilcoxon", 1)

    def __init__(self, pool: Pool) -> None:
        super().__init__(pool)
        self.takes_batches = pool.n_rows <= MOST_ROWS

    def on_batch(self, values: Floats, codes: Integers) -> Parameter:
        return WilcoxonColumns(self.pool.of_columns(values, codes), self.traits)

    def are_binary(self) -> Booleans:
        return self.pool.are_binary()

    def workload(self, moments: Moments) -> Workload:
        if self.pool.n_rows > MOST_ROWS:
            return super().workload(moments)
        return Workload(64 + self.pool.n_rows // 16, at_least=256)

    def on_splits(self, splits: Splits, moments: Moments) -> Estimates:
        if self.pool.n_rows > MOST_ROWS:
            return super().on_splits(splits, moments)
        sums = self.pool.align(splits).placement_sums(0, self.levels.of_row)
        return from_placement_sums(sums[:, None], splits.sizes, 0, moments)

    def _counted(self, rows: Rows) -> tuple[list[Integers], list[Floats]]:
        levels, n_levels = self.levels.of_samples(rows)
        return levels, [count_levels(own, n_levels) for own in levels]

    def influences(self, rows: Rows) -> list[Floats]:
        levels, n_levels = self.levels.of_samples(rows)
        found: list[Floats] = [np.empty((1, *own.shape)) for own in levels]
        for own, other, out in zip(levels, levels[::-1], found, strict=True):
            _rows_below(np.ascontiguousarray(own), np.ascontiguousarray(other), n_levels, out[0])
        return found

    def weighted(self, rows: Rows, shares: list[Floats], sizes: list[Floats]) -> Fit:
        first, second = placements(*self.levels.of_samples(rows), shares)
        (_, ours), (chance, theirs) = centred(first[1:], shares[0]), centred(second[:1], shares[1])
        return Fit(np.array([0.5 - chance, chance - 0.5]) / 2, [ours, theirs])

    def on_counts(self, first: Floats, second: Floats) -> tuple[Floats, Floats]:
        m, n = sizes_of(first, second)
        means, squares = np.zeros((2, 2, first.shape[1]))
        _placements(first, second, m, means[0], squares[0])
        _placements(second, first, n, means[1], squares[1])
        return means[1] / m - 0.5, squares / [[n * n], [m * m]]

    def level_totals(self, first: Floats, second: Floats) -> Floats:
        counts = np.array([first, second])
        return counts * (counts.cumsum(axis=1) - counts / 2)[::-1]
