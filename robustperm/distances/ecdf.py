"""Distances between two groups' empirical distribution functions."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np

from robustperm._jit import kernel
from robustperm._typing import Floats
from robustperm.resampling.run import Workload
from robustperm.resampling.splits import Splits
from robustperm.resampling.tails import Scores, SortKey, Tail, Tolerance
from robustperm.statistics.levels import Levels
from robustperm.statistics.pool import Pool


@kernel
def _sweep(counts: Floats, totals: Floats, size: int, n_rows: int, found: Floats) -> None:
    """The largest, the smallest and the summed squares of m n (F - G), after each level.

    The gaps are whole numbers, so the extremes are exact.
    """
    gap, largest, smallest, squares = found[0], found[1], found[2], found[3]
    for level in range(len(counts)):
        total = totals[level]
        for i in range(len(gap)):
            value = gap[i] + (n_rows * counts[level, i] - size * total)
            gap[i] = value
            largest[i] = value if value > largest[i] else largest[i]
            smallest[i] = value if value < smallest[i] else smallest[i]
            squares[i] += total * value * value


class Distance(ABC):
    """Scores splits by the gap between the reference group's ECDF, F, and the other's, G.

    The gap is read only after each run of ties, where both functions are defined.
    """

    name: ClassVar[str]
    symbol: ClassVar[str]
    tails: tuple[Tail, ...] = (Tail.GREATER,)

    def __init__(self, pool: Pool, reference: int, alternative: str) -> None:
        self.pool, self.reference, self.alternative = pool, reference, alternative
        self.levels = Levels(pool.values[0])
        self.product = pool.sizes[0] * pool.sizes[1]

    @abstractmethod
    def distance(self, largest: Floats, smallest: Floats, squares: Floats) -> Floats: ...

    @abstractmethod
    def _large_sample_test(self, stats: Any, reference: Floats, other: Floats) -> Any: ...

    def asymptotic_pvalue(self) -> float | None:
        from scipy import stats  # Slow to import.

        if len(self.levels) < self.pool.n_rows or min(self.pool.sizes) < 2:
            return None
        samples = self.pool.samples()
        reference, other = samples[self.reference][0], samples[1 - self.reference][0]
        return float(self._large_sample_test(stats, reference, other).pvalue)

    @property
    def workload(self) -> Workload:
        return Workload(2 * len(self.levels), at_least=32)

    def key(self, values: Floats) -> SortKey:
        return SortKey(values[None], Tolerance(self.pool.arithmetic_precision, 0.0))

    def score(self, resamples: Splits) -> Scores:
        splits = self.pool.align(resamples)
        counts = splits.count_levels(self.reference, self.levels.of_row)
        found = np.zeros((4, len(splits)))
        _sweep(counts, self.levels.totals, self.pool.sizes[self.reference], self.pool.n_rows, found)
        values = self.distance(*found[1:])
        return Scores(values, (self.key(values),))

    def score_observed(self) -> Scores:
        return self.score(self.pool.observed)


class KolmogorovSmirnov(Distance):
    name, symbol = "Kolmogorov-Smirnov", "D"

    def distance(self, largest: Floats, smallest: Floats, squares: Floats) -> Floats:
        above, below = largest / self.product, np.abs(smallest) / self.product
        sides = {"greater": above, "less": below, "two-sided": np.maximum(above, below)}
        return sides[self.alternative]

    def _large_sample_test(self, stats: Any, reference: Floats, other: Floats) -> Any:
        return stats.ks_2samp(reference, other, self.alternative, method="asymp")


class CramerVonMises(Distance):
    name, symbol = "Cramér-von Mises", "T"

    def __init__(self, pool: Pool, reference: int, alternative: str) -> None:
        if alternative != "two-sided":
            raise ValueError(
                f"alternative={alternative!r} needs statistic='ks'; 'cvm' has no side."
            )
        super().__init__(pool, reference, alternative)

    def distance(self, largest: Floats, smallest: Floats, squares: Floats) -> Floats:
        return squares / float(self.product * self.pool.n_rows**2)

    def _large_sample_test(self, stats: Any, reference: Floats, other: Floats) -> Any:
        return stats.cramervonmises_2samp(reference, other, method="asymptotic")


DISTANCES: dict[str, type[Distance]] = {"ks": KolmogorovSmirnov, "cvm": CramerVonMises}
