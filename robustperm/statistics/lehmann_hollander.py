"""Lehmann's and Hollander's two-sample U-statistics: Wilcoxon's, applied to within-group pairs.

For pairs X, X' of the first group and Y, Y' of the second (Chung and Romano 2016),

    Lehmann (example 3.2):    U = P(|Y - Y'| > |X - X'|) - 1/2,
    Hollander (example 3.3):  U = P(Y + Y' > X + X') - 1/2,

where P is the proportion among all pairs of distinct observations, with ties counted half,
which the paper does not do. For groups of sizes m and n, the variance is estimated by
4 (s_x**2 / m + s_y**2 / n), as theorem 3.2 allows. Here s**2 is a group's sample variance of the
mean of the kernel over the terms that include one observation. The paper's examples sum only over
later observations, which would depend on the order of the data.

A level is a distinct pooled value. The pairs of levels are sorted once, so a resample costs one
sweep over them.
"""

from abc import abstractmethod
from functools import cached_property, partial
from typing import Any

import numpy as np

from robustperm._caution import Caution
from robustperm._jit import kernel
from robustperm._typing import Floats, Integers
from robustperm.inputs.rounding import are_whole
from robustperm.resampling.run import Workload
from robustperm.statistics.base import Parameter
from robustperm.statistics.estimates import Moments
from robustperm.statistics.levels import run_starts
from robustperm.statistics.pool import EPS, Pool
from robustperm.statistics.shapes import dispersion_cautions
from robustperm.statistics.traits import Cost
from robustperm.statistics.two_sample import sizes_of, squared_deviations
from robustperm.statistics.variance import with_pooled_variance
from robustperm.statistics.wilcoxon import Probability, probability_traits

MAX_DISTINCT = 3000  # The most levels, since time and memory grow with their square.


@kernel
def _pair_placements(
    counts: Floats,
    other_counts: Floats,
    low: Integers,
    high: Integers,
    ends: Integers,
    totals: Floats,
) -> None:
    """Add each pair's placement to the ``totals`` of both of its levels.

    The placement is the number of the other group's pairs below it, with ties counted half. ``low``
    and ``high`` are the levels of the sorted pairs, whose runs of ties end at ``ends``. Levels with
    counts a and b form a * b pairs, and a level forms a (a - 1) / 2 with itself.

    Shapes: counts, other_counts and totals (level, resample).
    """
    below = np.zeros(counts.shape[1])
    tied = np.zeros(counts.shape[1])
    start = 0
    # Unsigned indices let numba skip the check for negative ones.
    for end in ends:
        for pair in range(start, end):
            i = np.uint64(low[pair])
            j = np.uint64(high[pair])
            same, factor = (1.0, 0.5) if i == j else (0.0, 1.0)
            for r in range(len(tied)):
                tied[r] += factor * other_counts[i, r] * (other_counts[j, r] - same)
        for pair in range(start, end):
            i = np.uint64(low[pair])
            j = np.uint64(high[pair])
            same, factor = (1.0, 0.5) if i == j else (0.0, 1.0)
            for level in (i, j):
                for r in range(len(tied)):
                    count = factor * counts[i, r] * (counts[j, r] - same)
                    totals[level, r] += count * (below[r] + 0.5 * tied[r])
        for r in range(len(tied)):
            below[r] += tied[r]
            tied[r] = 0.0
        start = end


class PairRanks(Probability):
    """The probability that a pair of the second group has a larger `pair_value` than the first."""

    def __init__(self, pool: Pool) -> None:
        super().__init__(pool)
        if len(self.levels) > MAX_DISTINCT:
            raise ValueError(
                f"The {self.traits.name} orders all pairs of values, so its limit is "
                f"{MAX_DISTINCT:,} distinct values; the data have {len(self.levels):,}. Round them "
                "to fewer digits."
            )

    @abstractmethod
    def pair_value(self, low: Floats, high: Floats) -> Floats:
        """Return the value by which a pair of observations, ``low <= high``, is ranked."""

    def workload(self, moments: Moments) -> Workload:
        # Take enough resamples at once for SIMD, but few enough for Ctrl-C to respond.
        return Workload(16 * len(self.levels), at_least=32)

    @cached_property
    def _pairs(self) -> tuple[Integers, Integers, Integers]:
        """The lower and upper level of each pair, in sorted order, and the ends of their ties."""
        pool = self.pool
        x = self.levels.values - pool.centre[0]
        # int16 saves memory, and holds `MAX_DISTINCT`.
        low, high = (index.astype(np.int16) for index in np.triu_indices(len(x)))
        values = self.pair_value(x[low], x[high])
        order = values.argsort()
        low = low[order]
        high = high[order]
        # Pairs of decimals that tie, such as 0.3 - 0.1 and 0.5 - 0.3, differ as floats.
        error = 0 * x if are_whole(pool.original_values()) else 2 * EPS * np.abs(self.levels.values)
        starts = run_starts(values[order], 2 * (error[low] + error[high]), pool.mad[0])
        return low, high, np.append(np.flatnonzero(starts)[1:], len(order))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_pairs"}

    def level_totals(self, first: Floats, second: Floats) -> Floats:
        totals = np.zeros((2, *first.shape))
        _pair_placements(first, second, *self._pairs, totals[0])
        _pair_placements(second, first, *self._pairs, totals[1])
        return totals

    def on_counts(self, first: Floats, second: Floats) -> tuple[Floats, Floats]:
        m, n = sizes_of(first, second)
        totals = self.level_totals(first, second)
        # The numbers of terms of U that include one given observation of each group.
        first_tuples = (m - 1) * n * (n - 1) / 2
        second_tuples = (n - 1) * m * (m - 1) / 2
        squares = [
            squared_deviations(totals[0], first, first_tuples),
            squared_deviations(totals[1], second, second_tuples),
        ]
        return totals[1].sum(axis=0) / (n * second_tuples) - 0.5, np.array(squares)


class Lehmann(PairRanks):
    """Lehmann's statistic, which compares dispersions."""

    traits = probability_traits(
        "Lehmann",
        degree=2,
        cost=Cost.ITERATION,
        is_sensitive_to_location=True,
    )
    printed = "P(|{0} - {0}'| > |{1} - {1}'|)"

    def pair_value(self, low: Floats, high: Floats) -> Floats:
        return high - low

    def cautions(self, moments: Moments) -> list[Caution]:
        return dispersion_cautions(self.pool)

    def equalized(self) -> tuple[Parameter, bool]:
        return self.on_pool(
            self.pool.with_samples(partial(with_pooled_variance, pool=self.pool))
        ), False


class Hollander(PairRanks):
    """Hollander's statistic, which compares locations."""

    traits = probability_traits(
        "Hollander",
        degree=2,
        cost=Cost.ITERATION,
        is_sensitive_to_location=True,
    )
    printed = "P({0} + {0}' > {1} + {1}')"

    def pair_value(self, low: Floats, high: Floats) -> Floats:
        return low + high
