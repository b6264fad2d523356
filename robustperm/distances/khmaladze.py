"""The statistic of the transformed process, and the shift at which it is read."""

import numpy as np

from robustperm._typing import Floats
from robustperm.distances.alignment import Alignment
from robustperm.distances.transform import DAMPED, Transform, Variant
from robustperm.resampling.run import Workload
from robustperm.resampling.splits import Splits
from robustperm.resampling.tails import Scores, SortKey, Tail, Tolerance

_REACH = 1.0  # In standard errors, the shifts that are tried.
_REACH_OF_EDGES = 4.0


class Khmaladze:
    """Scores the splits of the samples as aligned by one shift. A run of ties is one step."""

    tails: tuple[Tail, ...] = (Tail.GREATER,)

    def __init__(
        self, alignment: Alignment, score: Floats, shift: float, statistic: str, variant: Variant
    ) -> None:
        self.shift, self._statistic, (m, n) = shift, statistic, alignment.sizes
        _, labels, starts = alignment.merge(shift)
        totals = np.diff(starts, append=len(labels))
        self._observed = np.add.reduceat(labels, starts).astype(float)[:, None]
        self._transform = Transform(totals, np.add.reduceat(score, starts) / totals, variant)
        self._scale = np.sqrt((m + n) / (m * n))
        self._level_of_row = np.repeat(np.arange(len(starts)), totals)

    @classmethod
    def best_aligned(cls, alignment: Alignment, score: Floats, statistic: str) -> "Khmaladze":
        """Of the plausible shifts, the one with the least statistic.

        At a sharp edge, or on a lattice, no smooth score removes the effect of a wrong shift.
        The least statistic is at most the true shift's, which is what holds the level there.
        """
        from scipy.optimize import isotonic_regression

        falling = isotonic_regression(score, increasing=False).x
        if falling[0] - falling[-1] <= 1e-6 * np.ptp(score):
            falling = -np.arange(len(score), dtype=float)
        plausible = alignment.plausible_shifts(falling, _REACH)
        shifts = np.unique([*plausible, *alignment.edge_shifts(_REACH_OF_EDGES)])
        # Rounded, so that equal statistics are told apart by their order and not by noise.
        candidates = (cls(alignment, score, shift, statistic, DAMPED) for shift in shifts)
        return min(candidates, key=lambda each: round(each.score_observed().statistic[0], 8))

    @property
    def workload(self) -> Workload:
        return Workload(2 * len(self._observed), at_least=32)

    def key(self, values: Floats) -> SortKey:
        return SortKey(values[None], Tolerance(1e-9, 1e-9))

    def _scores(self, counts: Floats) -> Scores:
        values = self._transform.statistics(counts, self._statistic, self._scale)
        return Scores(values, (self.key(values),))

    def score(self, resamples: Splits) -> Scores:
        return self._scores(resamples.count_levels(1, self._level_of_row))

    def score_observed(self) -> Scores:
        return self._scores(self._observed)

    def process(self) -> tuple[Floats, Floats]:
        """The share of the sample passed at each level that is read, and the process there."""
        shares = self._transform.shares
        path = self._scale * self._transform.paths(self._observed)[:, 0]
        return shares.cumsum()[shares > 0], path[shares > 0]

    def asymptotic_pvalue(self) -> float:
        return self._transform.tail(self.score_observed().statistic.item(), self._statistic)
