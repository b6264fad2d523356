"""The Khmaladze-transformed test statistic for a constant effect, and the choice of its shift.

For a shift delta, and samples of sizes m and n with N = m + n, the two-sample empirical process is

    v(y) = sqrt(m n / N) * (F_1(y + delta) - F_0(y))    (Chung and Olivares 2019, equation 11),

where F_0 is the reference group's empirical distribution function and F_1 the other's. With w its
martingale transform (equation 13, computed in `transform.py`), the statistic is

    "ks":   max |w|       (equation 15)
    "cvm":  sum w² / N,   over the pooled observations.

Both leave out the last 2% (`DAMPED`) or 5% (`UNDAMPED`) of the pooled sample. The shift and the
density score are held fixed while the labels of the aligned sample are permuted. The paper takes
delta as the difference of means. `Khmaladze.best_aligned`, which minimizes over delta, is this
library's own.
"""

import numpy as np

from robustperm._typing import Floats
from robustperm.distances.alignment import Alignment
from robustperm.distances.transform import DAMPED, Transform, Variant
from robustperm.resampling.run import Workload
from robustperm.resampling.splits import Splits
from robustperm.resampling.tails import Scores, SortKey, Tail, Tolerance

# How many standard deviations a rank statistic may be from 0 at a candidate shift (heuristic).
_Z_GRID = 1.0  # For the grid of shifts.
_Z_EDGES = 4.0  # For the two shifts that align the minima or the maxima.


class Khmaladze:
    """The transformed statistic at one shift, as a `resampling.run.Scorer`.

    ``density_score`` has f'/f at each pooled rank. A run of ties (a level) is a single step of the
    process, with the mean score of its ranks. ``shift`` is on the standardized scale of
    ``alignment``.
    """

    tails: tuple[Tail, ...] = (Tail.GREATER,)

    def __init__(
        self,
        alignment: Alignment,
        density_score: Floats,
        shift: float,
        statistic: str,
        variant: Variant,
    ) -> None:
        self.shift = shift
        self._statistic = statistic
        m, n = alignment.sizes
        _, labels, starts = alignment.merge(shift)
        totals = np.diff(starts, append=len(labels))
        self._observed_counts = np.add.reduceat(labels, starts).astype(float)[:, None]
        level_score = np.add.reduceat(density_score, starts) / totals
        self._transform = Transform(totals, level_score, variant)
        self._scale = np.sqrt((m + n) / (m * n))  # From the second group's counts to steps of v.
        self._level_of_row = np.repeat(np.arange(len(starts)), totals)

    @classmethod
    def best_aligned(
        cls, alignment: Alignment, density_score: Floats, statistic: str
    ) -> "Khmaladze":
        """Return the damped statistic at the candidate shift that minimizes its observed value.

        At a sharp edge of the density, or on a lattice, no smooth score removes the effect of an
        error in the shift. If the true shift is a candidate, the minimum is at most the statistic
        at the true shift. That guards the type I error rate in those cases, but does not prove it,
        since the permutation distribution is taken at the chosen shift.
        """
        from scipy.optimize import isotonic_regression

        # The rank test needs monotone scores. If their isotonic fit is flat, use Wilcoxon's.
        rank_scores = isotonic_regression(density_score, increasing=False).x
        if rank_scores[0] - rank_scores[-1] <= 1e-6 * np.ptp(density_score):
            rank_scores = -np.arange(len(density_score), dtype=float)
        grid = alignment.plausible_shifts(rank_scores, _Z_GRID)
        shifts = np.unique([*grid, *alignment.edge_shifts(_Z_EDGES)])
        candidates = (cls(alignment, density_score, shift, statistic, DAMPED) for shift in shifts)
        # Rounding lets the order of the shifts break ties, instead of floating-point error.
        return min(candidates, key=lambda scorer: round(scorer.score_observed().statistic[0], 8))

    @property
    def workload(self) -> Workload:
        return Workload(2 * len(self._observed_counts), at_least=32)

    def key(self, values: Floats) -> SortKey:
        return SortKey(values[None], Tolerance(1e-9, 1e-9))

    def _evaluate(self, counts: Floats) -> Scores:
        """Compute the statistic from the second group's counts, of shape (level, resample)."""
        values = self._transform.statistics(counts, self._statistic, self._scale)
        return Scores(values, (self.key(values),))

    def score(self, resamples: Splits) -> Scores:
        return self._evaluate(resamples.count_levels(1, self._level_of_row))  # The second group.

    def score_observed(self) -> Scores:
        return self._evaluate(self._observed_counts)

    def process(self) -> tuple[Floats, Floats]:
        """Return the pooled ECDF and the observed process w, at the levels in the statistic."""
        weights = self._transform.weights
        path = self._scale * self._transform.paths(self._observed_counts)[:, 0]
        return weights.cumsum()[weights > 0], path[weights > 0]

    def asymptotic_pvalue(self) -> float:
        """Return the p-value from the Gaussian limit of the process (Theorem 5, if undamped)."""
        return self._transform.pvalue(self.score_observed().statistic.item(), self._statistic)
