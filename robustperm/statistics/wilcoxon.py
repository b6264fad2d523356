"""The studentized Wilcoxon-Mann-Whitney statistic, which is that of Brunner and Munzel.

For samples X and Y of sizes m and n, an observation's placement is the number of the other group's
values below it, with ties counted half. With P_i the placements of X and Q_j those of Y,

    U = sum(Q_j) / (m n) - 1/2,    which estimates P(Y > X) + P(Y = X) / 2 - 1/2,
    se(U)**2 = s**2(P / n) / m + s**2(Q / m) / n,    t = U / se(U),

where s**2 is the sample variance. This is example 3.1 of Chung and Romano (2016); for data without
ties, it is their equations 2 and 6 to 8.

`Wilcoxon.on_counts` follows the formula in a sweep over the levels (distinct pooled values).
`Wilcoxon.on_splits` is a fast path with the same result, which sums placements from the bit masks.
"""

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
from robustperm.statistics.wilcoxon_columns import (
    MAX_EXACT_ROWS,
    WilcoxonColumns,
    from_placement_sums,
)


@kernel
def _placement_moments(
    counts: Floats, other_counts: Floats, size: int, mean: Floats, squares: Floats
) -> None:
    """Fill the zeroed ``mean`` and ``squares`` with the placements' mean and squared deviations.

    The inner loops run over resamples, so that they compile to SIMD.

    Shapes: counts and other_counts (level, resample); mean and squares (resample,).
    """
    below = np.zeros(counts.shape[1])
    for level in range(len(counts)):
        for i in range(len(below)):
            mean[i] += counts[level, i] * (below[i] + 0.5 * other_counts[level, i])
            below[i] += other_counts[level, i]
    for i in range(len(below)):
        mean[i] /= size
        below[i] = 0.0
    for level in range(len(counts)):
        for i in range(len(below)):
            deviation = below[i] + 0.5 * other_counts[level, i] - mean[i]
            squares[i] += counts[level, i] * deviation * deviation
            below[i] += other_counts[level, i]


@kernel
def _fill_placements(levels: Integers, other_levels: Integers, n_levels: int, out: Floats) -> None:
    """Fill ``out`` with the placements of ``levels`` (resample, observation) in the other group."""
    below = np.empty(n_levels)
    for r in range(len(levels)):
        below[:] = 0.0
        for level in other_levels[r]:
            below[level] += 1
        cumulative = 0.0
        for level in range(n_levels):
            count = below[level]
            below[level] = cumulative + 0.5 * count
            cumulative = cumulative + count
        for i in range(levels.shape[1]):
            out[r, i] = below[levels[r, i]]


def probability_traits(name: str, degree: int, **fields: Any) -> Traits:
    """Return the traits of a U-statistic that is reported as a probability, U + 1/2."""
    fields |= {"bounds": (0.0, 1.0), "no_effect": 0.5}
    return two_sample_traits(f"{name} probability", degree, kind=Kind.RANK, **fields)


class Probability(TwoSampleParameter, CanEqualize):
    """A two-sample U-statistic that is reported as a probability, with ties counted half."""

    label = "P({0} > {1})"

    def equalized(self) -> tuple[Parameter, bool]:
        """Centre each group at its lower median, which need not make the probability 1/2."""
        return self.on_pool(
            self.pool.with_samples(lambda sample: sample - middle(sample)[:, None])
        ), False


class Wilcoxon(Probability, TakesBatches, CanBeProportion):
    """The probability that a value of one group exceeds a value of the other."""

    traits = probability_traits("Wilcoxon", degree=1)

    def __init__(self, pool: Pool) -> None:
        super().__init__(pool)
        self.takes_batches = pool.n_rows <= MAX_EXACT_ROWS

    def on_batch(self, values: Floats, codes: Integers) -> Parameter:
        return WilcoxonColumns(self.pool.of_columns(values, codes), self.traits)

    def are_binary(self) -> Booleans:
        return self.pool.are_binary()

    def workload(self, moments: Moments) -> Workload:
        if self.pool.n_rows > MAX_EXACT_ROWS:
            return super().workload(moments)
        return Workload(64 + self.pool.n_rows // 16, at_least=256)

    def on_splits(self, splits: Splits, moments: Moments) -> Estimates:
        if self.pool.n_rows > MAX_EXACT_ROWS:
            return super().on_splits(splits, moments)
        sums = self.pool.align(splits).placement_sums(group=0, level_of_row=self.levels.of_row)
        return from_placement_sums(sums[:, None], splits.sizes, group=0, moments=moments)

    def _levels_and_counts(self, rows: Rows) -> tuple[list[Integers], list[Floats]]:
        levels, n_levels = self.levels.of_samples(rows)
        return levels, [count_levels(group_levels, n_levels) for group_levels in levels]

    def influences(self, rows: Rows) -> list[Floats]:
        levels, n_levels = self.levels.of_samples(rows)
        influences: list[Floats] = [np.empty((1, *x.shape)) for x in levels]
        for x, y, out in zip(levels, levels[::-1], influences, strict=True):
            _fill_placements(np.ascontiguousarray(x), np.ascontiguousarray(y), n_levels, out[0])
        return influences

    def weighted(self, rows: Rows, weights: list[Floats], sizes: list[Floats]) -> Fit:
        """Return -U/2 and U/2, where U + 1/2 is the weighted mean of F_x(Y).

        F_x and F_y are the groups' weighted mid-distribution functions. The influence values are
        the centred F_y(X) and F_x(Y).
        """
        first, second = placements(*self.levels.of_samples(rows), weights)
        _, first_influence = centred(first[1:], weights[0])
        probability, second_influence = centred(second[:1], weights[1])
        return Fit(
            np.array([0.5 - probability, probability - 0.5]) / 2,
            [first_influence, second_influence],
        )

    def on_counts(self, first: Floats, second: Floats) -> tuple[Floats, Floats]:
        m, n = sizes_of(first, second)
        means, squares = np.zeros((2, 2, first.shape[1]))
        _placement_moments(first, second, m, means[0], squares[0])
        _placement_moments(second, first, n, means[1], squares[1])
        return means[1] / m - 0.5, squares / [[n * n], [m * m]]

    def level_totals(self, first: Floats, second: Floats) -> Floats:
        counts = np.array([first, second])
        return counts * (counts.cumsum(axis=1) - counts / 2)[::-1]
