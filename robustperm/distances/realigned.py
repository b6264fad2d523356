"""The shifted Kolmogorov-Smirnov statistic, with the shift re-estimated in every permutation.

For samples x and y of sizes m and n, let F be the empirical distribution function of x, and G that
of y - (mean(y) - mean(x)). With z running over the N = m + n aligned values, the statistic is

    "ks":   max |F(z) - G(z)|                  (Ding, Feller and Miratrix 2016)
    "cvm":  m n / N² * sum (F(z) - G(z))².

The first is equation 10 of Chung and Olivares (2019), without its constant factor sqrt(m n / N).
The permutations are those of x pooled with y - delta, for a hypothesized shift delta, so the test
is exact if delta is the true shift. ``ConstantEffectTest(method="max_pvalue")`` maximizes its
p-value over a grid of delta; see `constant_effect.py`.
"""

import numpy as np

from robustperm._jit import kernel
from robustperm._typing import Booleans, Floats, Integers
from robustperm.distances.alignment import Alignment
from robustperm.resampling.run import Workload
from robustperm.resampling.splits import Splits
from robustperm.resampling.tails import Scores, SortKey, Tail, Tolerance


@kernel
def _merge(
    first: Floats,
    second: Floats,
    shifts: Floats,
    tolerance: float,
    largest: Integers,
    squares: Floats,
) -> None:
    """Merge ``first[r]`` with ``second[r] - shifts[r]``, tracking m n |F - G| between tied runs.

    The zeroed ``largest`` receives its maximum, and ``squares`` its sum of squares over the
    observations. Values within ``tolerance`` of each other are tied.

    Shapes: first (resample, m) and second (resample, n), sorted along the last axis.
    """
    m = first.shape[1]
    n = second.shape[1]
    taken = np.zeros(len(first), np.int64)  # How many values of ``first`` have been merged.
    previous = np.full(len(first), -np.inf)
    run_start = np.zeros(len(first), np.int64)
    # Each step of a merge depends on the last, so 16 merges are interleaved to keep the CPU busy.
    # Unsigned indices spare numba's check for negative ones.
    for start in range(0, len(first), 16):
        for step in range(m + n):
            for r in range(np.uint64(start), np.uint64(min(start + 16, len(first)))):
                i = taken[r]
                j = step - i
                # An exhausted sample offers +inf, so the merge takes from the other.
                x = first[r, np.uint64(min(i, m - 1))] + (np.inf if i == m else 0.0)
                y = second[r, np.uint64(min(j, n - 1))] - (-np.inf if j == n else shifts[r])
                value = min(x, y)
                # The length of the run of ties that has just ended, or 0 if it continues.
                run_length = (step - run_start[r]) * (value - previous[r] > tolerance)
                difference = abs(i * n - j * m) * (run_length > 0)
                largest[r] = max(largest[r], difference)
                run_start[r] = run_start[r] + run_length
                squares[r] += float(run_length) * difference * difference
                previous[r] = value
                taken[r] = i + (x <= y)


@kernel
def _flag_exceedances(
    first: Floats, second: Floats, limits: Floats, max_counts: Integers, flags: Booleans
) -> None:
    """Flag each r with ``second[r, max_counts[i]] - first[r, start + i] > limits[r]`` for some i.

    The samples are sorted, so a count serves as an index: at most c values of ``second[r]`` are
    <= t if and only if ``second[r, c] > t``. ``max_counts`` belongs to the last columns of
    ``first``, which begin at ``start``.
    """
    start = first.shape[1] - len(max_counts)
    for r in range(len(first)):
        count = 0
        for i in range(len(max_counts)):
            difference = second[r, np.uint64(max_counts[i])] - first[r, np.uint64(start + i)]
            count += difference > limits[r]
        flags[r] |= count > 0


class RealignedDistance:
    """The mean-aligned distance, as a `resampling.run.Scorer`.

    ``shift`` is the hypothesized delta, on the standardized scale of ``alignment``.
    """

    tails: tuple[Tail, ...] = (Tail.GREATER,)

    def __init__(self, alignment: Alignment, shift: float, statistic: str) -> None:
        self._statistic = statistic
        self._alignment = alignment
        first, second = alignment.samples
        self._values = np.sort(np.concatenate([first, second - shift]))

    @property
    def workload(self) -> Workload:
        return Workload(2 * len(self._values))

    def key(self, values: Floats) -> SortKey:
        return SortKey(values[None], Tolerance(1e-12, 0.0))

    def _evaluate(self, first: Floats, second: Floats) -> Scores:
        """Compute the statistic from sorted samples, of shapes (resample, m) and (resample, n)."""
        shifts = second.mean(axis=1) - first.mean(axis=1)
        largest = np.zeros(len(first), np.int64)
        squares = np.zeros(len(first))
        _merge(first, second, shifts, self._alignment.tolerance, largest, squares)
        mn = first.shape[1] * second.shape[1]
        is_cvm = self._statistic == "cvm"
        values = squares / float(mn * len(self._values) ** 2) if is_cvm else largest / mn
        return Scores(values, (self.key(values),))

    def score(self, resamples: Splits) -> Scores:
        return self._evaluate(*resamples.gather(self._values))

    def score_observed(self) -> Scores:
        return self._evaluate(*(x[None] for x in self._alignment.samples))

    def count_at_least(self, resamples: Splits, distance: float) -> int:
        """Count the permutations whose statistic is at least ``distance``.

        For "ks", ``distance`` must be a multiple of 1 / (m n), as every value of `score` is.
        Comparing order statistics then replaces the merge of `score`, and is faster.
        """
        if self._statistic == "cvm":
            return int(np.count_nonzero(self.score(resamples).statistic >= distance * (1 - 1e-12)))
        if distance == 0:
            return len(resamples)
        first, second = resamples.gather(self._values)
        shifts = second.mean(axis=1) - first.mean(axis=1)
        flags = np.zeros(len(first), bool)
        for x, y, sign in [(first, second, 1), (second, first, -1)]:
            m = x.shape[1]
            n = y.shape[1]
            # At x_(i), F - G >= distance if at most max_counts[i - 1] aligned values of y are
            # <= x_(i). A negative count means that this cannot happen.
            max_counts = (np.arange(1, m + 1) * n - round(distance * m * n)) // m
            limits = sign * shifts + self._alignment.tolerance
            _flag_exceedances(x, y, limits, max_counts[max_counts >= 0], flags)
        return int(np.count_nonzero(flags))
