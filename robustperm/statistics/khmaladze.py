"""The martingale transform of the two-sample empirical process (Chung and Olivares, section 3).

Each increment is replaced by its residual from a regression on (1, score) over the increments
from there to the end. That removes, to first order, what an error in the shift adds.
"""

import numpy as np

from robustperm._jit import kernel
from robustperm._typing import Floats
from robustperm.resampling.engine import Workload
from robustperm.resampling.splits import Splits
from robustperm.resampling.tails import Key, Scores, Tail, Tolerance
from robustperm.statistics.alignment import Alignment
from robustperm.statistics.density_score import pooled_score

_STOP = 0.98  # The share of the sample over which the process is read.
_RIDGE = 1.2  # Over the root of N, the share of the score's sum of squares that damps its slope.
_REACH = np.linspace(0, 1.5, 7)  # In standard errors, the shifts that are tried.
_REACH_OF_EDGES = np.array([4.0])


@kernel
def _sweep(counts: Floats, terms: Floats, found: Floats) -> None:
    """From the last level back: the sum of the residuals so far, and its extremes.

    ``terms[level]`` is the score, the weights of the two remaining sums in the fitted value, and
    whether the level is read.
    """
    count_sum, score_sum, total, largest, smallest = (
        found[0],
        found[1],
        found[2],
        found[3],
        found[4],
    )
    for level in range(len(counts) - 1, -1, -1):
        score, first, second, is_read = terms[level]
        row = counts[level]
        for i in range(len(row)):
            counted, scored = count_sum[i] + row[i], score_sum[i] + score * row[i]
            value = total[i] + (is_read * row[i] - first * counted - second * scored)
            count_sum[i], score_sum[i], total[i] = counted, scored, value
            largest[i] = value if value > largest[i] else largest[i]
            smallest[i] = value if value < smallest[i] else smallest[i]


def _from_here_on(values: Floats) -> Floats:
    return values[::-1].cumsum()[::-1]


class Khmaladze:
    """Scores the splits of the samples as aligned by one shift. A run of ties is one step."""

    tails: tuple[Tail, ...] = (Tail.GREATER,)

    def __init__(self, alignment: Alignment, score: Floats, shift: float) -> None:
        self.shift, self.sizes = shift, alignment.sizes
        _, labels, starts = alignment.merge(shift)
        self.totals = np.diff(starts, append=len(labels))
        self._observed = np.add.reduceat(labels, starts).astype(float)[:, None]
        self._terms = self._regression(np.add.reduceat(score, starts) / self.totals)
        self._scale = np.sqrt(len(labels) / (self.sizes[0] * self.sizes[1]))
        self._level_of_row = np.repeat(np.arange(len(starts)), self.totals)

    @classmethod
    def best_aligned(cls, alignment: Alignment) -> "Khmaladze":
        """Of the plausible shifts, the one with the least statistic.

        At a sharp edge, or on a lattice, no smooth score removes the effect of a wrong shift.
        The least statistic is at most the true shift's, which is what holds the level there.
        """
        low, high = alignment.around_the_median(_REACH_OF_EDGES)
        first, second = alignment.samples
        edges = [shift for shift in (0.0, second[-1] - first[-1]) if low <= shift <= high]
        shifts = np.unique([*alignment.around_the_median(_REACH), *edges])
        score = pooled_score(alignment.samples)
        # Rounded, so that equal statistics are told apart by their order and not by noise.
        candidates = (cls(alignment, score, shift) for shift in shifts)
        return min(candidates, key=lambda each: round(each.score_observed().statistic[0], 8))

    def _regression(self, score: Floats) -> Floats:
        totals, n_rows = self.totals, self.totals.sum()
        remaining = _from_here_on(totals)
        mean = _from_here_on(totals * score) / remaining
        squares = np.maximum(_from_here_on(totals * score * score) - remaining * mean * mean, 0.0)
        # Where the remaining score is nearly flat, an undamped slope would fit noise or signal.
        squares += _RIDGE / np.sqrt(n_rows) * squares[0]
        slope = np.divide(score - mean, squares, out=np.zeros_like(score), where=squares > 1e-9)
        is_read = n_rows - remaining + totals / 2 <= _STOP * n_rows
        weights = totals * is_read
        return np.column_stack(
            [score, weights * (1 / remaining - slope * mean), weights * slope, is_read]
        )

    @property
    def workload(self) -> Workload:
        return Workload(2 * len(self.totals), at_least=32)

    def key(self, values: Floats) -> Key:
        return Key(values[None], Tolerance(1e-9, 1e-9))

    def _scores(self, counts: Floats) -> Scores:
        found = np.zeros((5, counts.shape[1]))
        _sweep(counts, self._terms, found)
        total, largest, smallest = found[2:]
        values = self._scale * np.maximum(total - smallest, largest - total)
        return Scores(values, (self.key(values),))

    def score(self, resamples: Splits) -> Scores:
        return self._scores(resamples.count_levels(1, self._level_of_row))

    def score_observed(self) -> Scores:
        return self._scores(self._observed)

    def process(self) -> tuple[Floats, Floats]:
        """The share of the sample passed at each level that is read, and the process there."""
        counts, (score, first, second, is_read) = self._observed[:, 0], self._terms.T
        fitted = first * _from_here_on(counts) + second * _from_here_on(score * counts)
        shares, read = self.totals.cumsum() / self.totals.sum(), is_read > 0
        return shares[read], self._scale * (counts - fitted).cumsum()[read]
