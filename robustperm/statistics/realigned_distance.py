"""The Kolmogorov-Smirnov distance after aligning the means anew in every split."""

import numpy as np

from robustperm._jit import kernel
from robustperm._typing import Floats
from robustperm.resampling.engine import Workload
from robustperm.resampling.splits import Splits
from robustperm.resampling.tails import Key, Scores, Tail, Tolerance
from robustperm.statistics.alignment import Alignment


@kernel
def _largest_gaps(first: Floats, second: Floats, shifts: Floats, tied: float, gaps: Floats) -> None:
    """Merge each pair of sorted rows, reading m n (F - G) wherever a run of ties has ended."""
    m, n = first.shape[1], second.shape[1]
    for row in range(len(first)):
        i, j, largest, last = 0, 0, 0, -np.inf
        while i < m or j < n:
            x = first[row, i] if i < m else np.inf
            y = second[row, j] - shifts[row] if j < n else np.inf
            value = min(x, y)
            largest = max(largest, abs(i * n - j * m) * (value - last > tied))
            last, i, j = value, i + (x <= y), j + (x > y)
        gaps[row] = largest


class RealignedDistance:
    """The statistic of Ding, Feller and Miratrix, with ``shift`` taken as the true one."""

    tails: tuple[Tail, ...] = (Tail.GREATER,)

    def __init__(self, alignment: Alignment, shift: float) -> None:
        self._alignment, self.shift = alignment, shift
        self._values = alignment.merge(shift)[0]

    @property
    def workload(self) -> Workload:
        return Workload(2 * len(self._values))

    def key(self, values: Floats) -> Key:
        return Key(values[None], Tolerance(0.0, 0.0))

    def _scores(self, first: Floats, second: Floats) -> Scores:
        gaps, shifts = np.empty(len(first)), second.mean(axis=1) - first.mean(axis=1)
        _largest_gaps(first, second, shifts, self._alignment.tolerance, gaps)
        values = gaps / (first.shape[1] * second.shape[1])
        return Scores(values, (self.key(values),))

    def score(self, resamples: Splits) -> Scores:
        return self._scores(*resamples.gather(self._values))

    def score_observed(self) -> Scores:
        return self._scores(*(x[None] for x in self._alignment.samples))
