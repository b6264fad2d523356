"""The distance between distribution functions, after aligning the means anew in every split."""

import numpy as np

from robustperm._jit import kernel
from robustperm._typing import Booleans, Floats, Integers
from robustperm.distances.alignment import Alignment
from robustperm.resampling.run import Workload
from robustperm.resampling.splits import Splits
from robustperm.resampling.tails import Scores, SortKey, Tail, Tolerance


@kernel
def _merge(
    first: Floats, second: Floats, shifts: Floats, tied: float, gaps: Integers, squares: Floats
) -> None:
    """Merge each pair of sorted rows, reading m n (F - G) wherever a run of ties has ended.

    ``gaps`` get its largest size, and ``squares`` the sum of its squares over the rows.
    """
    m, n = first.shape[1], second.shape[1]
    taken, last = np.zeros(len(first), np.int64), np.full(len(first), -np.inf)
    run_start = np.zeros(len(first), np.int64)
    # Each step of a merge waits for the one before, so several merges take turns.
    for start in range(0, len(first), 16):
        for step in range(m + n):
            for row in range(np.uint64(start), np.uint64(min(start + 16, len(first)))):
                i = taken[row]
                j = step - i
                x = first[row, np.uint64(min(i, m - 1))] + (np.inf if i == m else 0.0)
                y = second[row, np.uint64(min(j, n - 1))] - (-np.inf if j == n else shifts[row])
                value = min(x, y)
                length = (step - run_start[row]) * (value - last[row] > tied)
                gap = abs(i * n - j * m) * (length > 0)
                gaps[row], run_start[row] = max(gaps[row], gap), run_start[row] + length
                squares[row] += float(length) * gap * gap
                last[row], taken[row] = value, i + (x <= y)


@kernel
def _mark_leads(
    first: Floats, second: Floats, limits: Floats, behind: Integers, marks: Booleans
) -> None:
    """Mark the rows where one of the last values of ``first`` is below its ``second[behind]``."""
    start = first.shape[1] - len(behind)
    for row in range(len(first)):
        count = 0
        for i in range(len(behind)):
            gap = second[row, np.uint64(behind[i])] - first[row, np.uint64(start + i)]
            count += gap > limits[row]
        marks[row] |= count > 0


class RealignedDistance:
    """The statistic of Ding, Feller and Miratrix, with ``shift`` taken as the true one."""

    tails: tuple[Tail, ...] = (Tail.GREATER,)

    def __init__(self, alignment: Alignment, shift: float, statistic: str) -> None:
        self._statistic, self._alignment, (first, second) = statistic, alignment, alignment.samples
        self._values = np.sort(np.concatenate([first, second - shift]))

    @property
    def workload(self) -> Workload:
        return Workload(2 * len(self._values))

    def key(self, values: Floats) -> SortKey:
        return SortKey(values[None], Tolerance(1e-12, 0.0))

    def _scores(self, first: Floats, second: Floats) -> Scores:
        gaps, shifts = np.zeros(len(first), np.int64), second.mean(axis=1) - first.mean(axis=1)
        squares, product = np.zeros(len(first)), first.shape[1] * second.shape[1]
        _merge(first, second, shifts, self._alignment.tolerance, gaps, squares)
        is_cvm = self._statistic == "cvm"
        values = squares / float(product * len(self._values) ** 2) if is_cvm else gaps / product
        return Scores(values, (self.key(values),))

    def score(self, resamples: Splits) -> Scores:
        return self._scores(*resamples.gather(self._values))

    def score_observed(self) -> Scores:
        return self._scores(*(x[None] for x in self._alignment.samples))

    def count_reaching(self, resamples: Splits, distance: float) -> int:
        """How many splits are at least this far apart. For "ks" that needs no merge."""
        if self._statistic == "cvm":
            return int(np.count_nonzero(self.score(resamples).statistic >= distance * (1 - 1e-12)))
        if distance == 0:
            return len(resamples)
        first, second = resamples.gather(self._values)
        shifts, marks = second.mean(axis=1) - first.mean(axis=1), np.zeros(len(first), bool)
        for x, y, sign in [(first, second, 1), (second, first, -1)]:
            m, n = x.shape[1], y.shape[1]
            # After its i-th value, x leads by the distance if y has had no more than this many.
            behind = (np.arange(1, m + 1) * n - round(distance * m * n)) // m
            _mark_leads(x, y, sign * shifts + self._alignment.tolerance, behind[behind >= 0], marks)
        return int(np.count_nonzero(marks))
