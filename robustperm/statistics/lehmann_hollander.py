"""Lehmann's and Hollander's statistics: Wilcoxon's, on the pairs within each group.

The pooled pairs are ordered once, so a resample costs one sweep over them.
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
from robustperm.statistics.shapes import spread_cautions
from robustperm.statistics.two_sample import sizes_of, squared_deviations
from robustperm.statistics.variance import with_the_common_spread
from robustperm.statistics.wilcoxon import Probability, chance

MAX_DISTINCT = 3000


@kernel
def _pair_placements(
    own: Floats, other: Floats, low: Integers, high: Integers, ends: Integers, totals: Floats
) -> None:
    """Add, to both levels of each of a group's pairs, how many of the other's pairs lie below.

    ``low`` and ``high`` are the levels of the ordered pairs; ties end at ``ends``.
    """
    below, tied = np.zeros(own.shape[1]), np.zeros(own.shape[1])
    start = 0
    for end in ends:
        for pair in range(start, end):
            i, j = np.uint64(low[pair]), np.uint64(high[pair])
            same, share = (1.0, 0.5) if i == j else (0.0, 1.0)
            for r in range(len(tied)):
                tied[r] += share * other[i, r] * (other[j, r] - same)
        for pair in range(start, end):
            i, j = np.uint64(low[pair]), np.uint64(high[pair])
            same, share = (1.0, 0.5) if i == j else (0.0, 1.0)
            for level in (i, j):
                for r in range(len(tied)):
                    count = share * own[i, r] * (own[j, r] - same)
                    totals[level, r] += count * (below[r] + 0.5 * tied[r])
        for r in range(len(tied)):
            below[r] += tied[r]
            tied[r] = 0.0
        start = end


class PairRanks(Probability):
    def __init__(self, pool: Pool) -> None:
        super().__init__(pool)
        if len(self.levels) > MAX_DISTINCT:
            raise ValueError(
                f"The {self.traits.name} orders all pairs of values, so its limit is "
                f"{MAX_DISTINCT:,} distinct values; the data have {len(self.levels):,}. Round them "
                "to fewer digits."
            )

    @abstractmethod
    def pair_value(self, low: Floats, high: Floats) -> Floats: ...

    def workload(self, moments: Moments) -> Workload:
        # Blocks as wide as SIMD wants, but short enough in time for Ctrl-C.
        return Workload(16 * len(self.levels), at_least=32)

    @cached_property
    def _pairs(self) -> tuple[Integers, Integers, Integers]:
        pool = self.pool
        x = self.levels.values - pool.centre[0]
        low, high = (index.astype(np.int16) for index in np.triu_indices(len(x)))
        values = self.pair_value(x[low], x[high])
        order = values.argsort()
        low, high = low[order], high[order]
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
        (m, n), totals = sizes_of(first, second), self.level_totals(first, second)
        first_tuples, second_tuples = (m - 1) * n * (n - 1) / 2, (n - 1) * m * (m - 1) / 2
        squares = [
            squared_deviations(totals[0], first, first_tuples),
            squared_deviations(totals[1], second, second_tuples),
        ]
        return totals[1].sum(axis=0) / (n * second_tuples) - 0.5, np.array(squares)


class Lehmann(PairRanks):
    traits = chance(
        "Lehmann",
        2,
        is_sensitive_to_location=True,
    )
    printed = "P(|{0} - {0}'| > |{1} - {1}'|)"

    def pair_value(self, low: Floats, high: Floats) -> Floats:
        return high - low

    def cautions(self, moments: Moments) -> list[Caution]:
        return spread_cautions(self.pool)

    def equalized(self) -> tuple[Parameter, bool]:
        return self.on_pool(
            self.pool.with_samples(partial(with_the_common_spread, pool=self.pool))
        ), False


class Hollander(PairRanks):
    traits = chance(
        "Hollander",
        2,
        is_sensitive_to_location=True,
    )
    printed = "P({0} + {0}' > {1} + {1}')"

    def pair_value(self, low: Floats, high: Floats) -> Floats:
        return low + high
