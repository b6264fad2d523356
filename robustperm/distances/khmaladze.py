"""The martingale transform of the two-sample empirical process (Chung and Olivares, section 3).

Each increment is replaced by its residual from a regression on (1, score) over the increments
from there to the end. That removes, to first order, what an error in the shift adds.
"""

from collections.abc import Sequence

import numpy as np

from robustperm._jit import kernel
from robustperm._typing import Floats
from robustperm.distances.alignment import Alignment
from robustperm.distances.density_score import pooled_score
from robustperm.engine.run import Workload
from robustperm.engine.tails import Scores, SortKey, Tail, Tolerance
from robustperm.schemes.splits import Splits

_STOP = 0.98  # The share of the sample over which the process is read.
_RIDGE = 3.0  # Over the root of N, the share of the score's sum of squares that damps its slope.
_REACH = 1.0  # In standard errors, the shifts that are tried.
_REACH_OF_EDGES = 4.0


@kernel
def _sweep(counts: Floats, terms: Floats, slopes: Floats, found: Floats) -> None:
    """The largest absolute partial sum of the residuals, in one pass from the last level back.

    ``terms[level]`` is the score, whether the level is read, the weights of the two remaining
    sums in the fitted value, and what the damping leaves of the score's own increment.
    """
    width = counts.shape[1]
    count_sum, score_sum, total = np.zeros(width), np.zeros(width), np.zeros(width)
    largest, smallest = np.zeros(width), np.zeros(width)
    for step in range(len(counts)):
        level = np.uint64(len(counts) - 1 - step)
        score, is_read, left = terms[level, 0], terms[level, 1], terms[level, 4]
        first, second = terms[level, 2], terms[level, 3]
        for i in range(width):
            count = counts[level, i]
            counted, scored = count_sum[i] + count, score_sum[i] + score * count
            fitted = first * counted + second * scored + left * slopes[i]
            value = total[i] + (is_read * count - fitted)
            count_sum[i], score_sum[i], total[i] = counted, scored, value
            largest[i] = value if value > largest[i] else largest[i]
            smallest[i] = value if value < smallest[i] else smallest[i]
    for i in range(width):
        found[i] = max(total[i] - smallest[i], largest[i] - total[i])


def _residuals(counts: Floats, terms: Sequence[Floats]) -> Floats:
    score, is_read, first, second = terms[:4]
    return is_read * counts - first * _from_here_on(counts) - second * _from_here_on(score * counts)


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
        self._score = np.add.reduceat(score, starts) / self.totals
        self._terms = self._regression(self._score)
        self._scale = np.sqrt(len(labels) / (self.sizes[0] * self.sizes[1]))
        self._level_of_row = np.repeat(np.arange(len(starts)), self.totals)

    @classmethod
    def best_aligned(cls, alignment: Alignment) -> "Khmaladze":
        """Of the plausible shifts, the one with the least statistic.

        At a sharp edge, or on a lattice, no smooth score removes the effect of a wrong shift.
        The least statistic is at most the true shift's, which is what holds the level there.
        """
        from scipy.optimize import isotonic_regression

        score = pooled_score(alignment.samples)
        falling = isotonic_regression(score, increasing=False).x
        if falling[0] - falling[-1] <= 1e-6 * np.ptp(score):
            falling = -np.arange(len(score), dtype=float)
        plausible = alignment.plausible_shifts(falling, _REACH)
        shifts = np.unique([*plausible, *alignment.edge_shifts(_REACH_OF_EDGES)])
        # Rounded, so that equal statistics are told apart by their order and not by noise.
        candidates = (cls(alignment, score, shift) for shift in shifts)
        return min(candidates, key=lambda each: round(each.score_observed().statistic[0], 8))

    def _regression(self, score: Floats) -> Floats:
        totals, n_rows = self.totals, self.totals.sum()
        remaining = _from_here_on(totals)
        mean = _from_here_on(totals * score) / remaining
        squares = np.maximum(_from_here_on(totals * score * score) - remaining * mean * mean, 0.0)
        whole = squares[0] if squares[0] > 1e-9 else np.inf
        # Where the remaining score is nearly flat, an undamped slope would fit noise or signal.
        slope = (score - mean) / (squares + _RIDGE / np.sqrt(n_rows) * whole)
        is_read = 1.0 * (n_rows - remaining + totals / 2 <= _STOP * n_rows)
        weights = totals * is_read
        terms = [score, is_read, weights * (1 / remaining - slope * mean), weights * slope]
        # What the damping lets through is taken out by one regression over the whole sample.
        return np.column_stack([*terms, _residuals(totals * score, terms) / whole])

    @property
    def workload(self) -> Workload:
        return Workload(2 * len(self.totals), at_least=32)

    def key(self, values: Floats) -> SortKey:
        return SortKey(values[None], Tolerance(1e-9, 1e-9))

    def _scores(self, counts: Floats) -> Scores:
        found = np.empty(counts.shape[1])
        _sweep(counts, self._terms, self._score @ counts, found)
        values = self._scale * found
        return Scores(values, (self.key(values),))

    def score(self, resamples: Splits) -> Scores:
        return self._scores(resamples.count_levels(1, self._level_of_row))

    def score_observed(self) -> Scores:
        return self._scores(self._observed)

    def process(self) -> tuple[Floats, Floats]:
        """The share of the sample passed at each level that is read, and the process there."""
        counts, terms = self._observed[:, 0], self._terms.T
        steps = _residuals(counts, list(terms)) - terms[4] * (self._score @ counts)
        shares, read = self.totals.cumsum() / self.totals.sum(), terms[1] > 0
        return shares[read], self._scale * steps.cumsum()[read]
