"""The two-sample Kolmogorov-Smirnov and Cramér-von Mises statistics.

F and G are the empirical distribution functions (ECDFs) of the reference group and the other group,
of sizes m and n. With z running over the N = m + n pooled observations,

    D = max |F(z) - G(z)|                    (Kolmogorov-Smirnov)
    T = m n / N² * sum (F(z) - G(z))²        (Cramér-von Mises).

The one-sided D is max(F - G) for "greater" and max(G - F) for "less". The two-sided D is equation 4
of Chung and Olivares (2019), without its constant factor sqrt(m n / N). Without ties, both
statistics equal scipy's.
"""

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
def _sweep(counts: Floats, totals: Floats, m: int, n_rows: int, out: Floats) -> None:
    """Accumulate m n (F - G) over the levels (distinct values), in ascending order.

    The rows of the zeroed ``out`` receive its running value, its maximum, its minimum, and its sum
    of squares over the observations. Its values are whole numbers, so the extremes are exact.

    ``counts`` is of the reference group, ``totals`` of both groups, and ``n_rows`` is N.

    Shapes: counts (level, resample); totals (level,); out (4, resample).
    """
    difference = out[0]
    largest = out[1]
    smallest = out[2]
    squares = out[3]
    for level in range(len(counts)):
        total = totals[level]
        for i in range(len(difference)):
            value = difference[i] + (n_rows * counts[level, i] - m * total)
            difference[i] = value
            largest[i] = value if value > largest[i] else largest[i]
            smallest[i] = value if value < smallest[i] else smallest[i]
            squares[i] += total * value * value


class Distance(ABC):
    """Base class of the distances between two ECDFs, as a `resampling.run.Scorer`.

    F - G is evaluated only after a whole run of ties, so the order within a run does not matter.
    """

    name: ClassVar[str]
    symbol: ClassVar[str]
    tails: tuple[Tail, ...] = (Tail.GREATER,)

    def __init__(self, pool: Pool, reference: int, alternative: str) -> None:
        self.pool = pool
        self.reference = reference
        self.alternative = alternative
        self.levels = Levels(pool.values[0])
        self._mn = pool.sizes[0] * pool.sizes[1]

    @abstractmethod
    def distance(self, largest: Floats, smallest: Floats, squares: Floats) -> Floats:
        """Return the statistic from the maximum, minimum and sum of squares of m n (F - G)."""

    @abstractmethod
    def _scipy_test(self, stats: Any, reference: Floats, other: Floats) -> Any:
        """Run the matching asymptotic test of ``stats``, which is the module scipy.stats."""

    def asymptotic_pvalue(self) -> float | None:
        """Return scipy's asymptotic p-value, or None if there are ties or a group of one."""
        from scipy import stats  # Slow to import.

        if len(self.levels) < self.pool.n_rows or min(self.pool.sizes) < 2:
            return None
        samples = self.pool.samples()
        reference = samples[self.reference][0]
        other = samples[1 - self.reference][0]
        return float(self._scipy_test(stats, reference, other).pvalue)

    @property
    def workload(self) -> Workload:
        return Workload(2 * len(self.levels), at_least=32)

    def key(self, values: Floats) -> SortKey:
        return SortKey(values[None], Tolerance(self.pool.arithmetic_precision, 0.0))

    def score(self, resamples: Splits) -> Scores:
        splits = self.pool.align(resamples)
        counts = splits.count_levels(self.reference, self.levels.of_row)
        out = np.zeros((4, len(splits)))
        _sweep(counts, self.levels.totals, self.pool.sizes[self.reference], self.pool.n_rows, out)
        values = self.distance(*out[1:])  # The maximum, minimum and sum of squares.
        return Scores(values, (self.key(values),))

    def score_observed(self) -> Scores:
        return self.score(self.pool.observed)


class KolmogorovSmirnov(Distance):
    """The statistic D = max |F - G|, or its one-sided form."""

    name = "Kolmogorov-Smirnov"
    symbol = "D"

    def distance(self, largest: Floats, smallest: Floats, squares: Floats) -> Floats:
        d_plus = largest / self._mn
        d_minus = np.abs(smallest) / self._mn
        sides = {"greater": d_plus, "less": d_minus, "two-sided": np.maximum(d_plus, d_minus)}
        return sides[self.alternative]

    def _scipy_test(self, stats: Any, reference: Floats, other: Floats) -> Any:
        return stats.ks_2samp(reference, other, self.alternative, method="asymp")


class CramerVonMises(Distance):
    """The statistic T = m n / N² * sum (F - G)², which has no one-sided form."""

    name = "Cramér-von Mises"
    symbol = "T"

    def __init__(self, pool: Pool, reference: int, alternative: str) -> None:
        if alternative != "two-sided":
            raise ValueError(
                f"alternative={alternative!r} needs statistic='ks'; 'cvm' has no side."
            )
        super().__init__(pool, reference, alternative)

    def distance(self, largest: Floats, smallest: Floats, squares: Floats) -> Floats:
        return squares / float(self._mn * self.pool.n_rows**2)

    def _scipy_test(self, stats: Any, reference: Floats, other: Floats) -> Any:
        return stats.cramervonmises_2samp(reference, other, method="asymptotic")


DISTANCES: dict[str, type[Distance]] = {"ks": KolmogorovSmirnov, "cvm": CramerVonMises}
