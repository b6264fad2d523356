"""The martingale transform of the two-sample empirical process (Chung and Olivares, section 3).

Each increment is replaced by its residual from a regression on (1, score) over the increments
from there to the end. That removes, to first order, what an error in the shift adds.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from robustperm._jit import kernel
from robustperm._typing import Floats, Integers
from robustperm.distances.brownian import integral_tail, supremum_tail

_MOST_STEPS, _N_PATHS = 256, 2**14  # Of a simulated Brownian motion.
_OVERSHOOT = 0.5826  # In steps: how far a maximum over steps falls short of one over all times.


class Variant(NamedTuple):
    stop: float  # The share of the sample over which the process is read.
    ridge: float  # Over the root of N: the share of the score's sum of squares that damps slopes.


DAMPED, PRINTED = Variant(0.98, 40.0), Variant(0.95, 0.0)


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
    return values[::-1].cumsum(axis=0)[::-1]


class Transform:
    """For levels that hold ``totals`` rows each. It takes ``counts[level, split]`` of one group."""

    def __init__(self, totals: Integers, score: Floats, variant: Variant) -> None:
        self.totals, self._score, self._variant = totals, score, variant
        n_rows, remaining = totals.sum(), totals[::-1].cumsum()[::-1]
        mean = _from_here_on(totals * score) / remaining
        squares = np.maximum(_from_here_on(totals * score * score) - remaining * mean * mean, 0.0)
        whole = squares[0] if squares[0] > 1e-9 else np.inf
        # Where the remaining score is nearly flat, an undamped slope would fit noise or signal.
        damped = squares + (variant.ridge / np.sqrt(n_rows) * whole if variant.ridge else 0.0)
        slope = (score - mean) / np.where(damped > 1e-12 * whole, damped, np.inf)
        is_read = 1.0 * (n_rows - remaining + totals / 2 <= variant.stop * n_rows)
        weights = totals * is_read
        self.shares = weights / n_rows  # Of the sample, at the levels that are read.
        terms = [score, is_read, weights * (1 / remaining - slope * mean), weights * slope]
        # What the damping lets through is taken out by one regression over the whole sample.
        self._terms = np.column_stack([*terms, _residuals(totals * score, terms) / whole])

    def paths(self, counts: Floats) -> Floats:
        """``paths[level, split]``: the partial sums of the residuals."""
        terms = self._terms.T[..., None]
        return (_residuals(counts, list(terms)) - terms[4] * (self._score @ counts)).cumsum(axis=0)

    def statistics(self, counts: Floats, statistic: str, scale: float) -> Floats:
        if statistic == "cvm":
            return scale**2 * (self.shares @ self.paths(counts) ** 2)
        largest = np.empty(counts.shape[1])
        _sweep(counts, self._terms, self._score @ counts, largest)
        return scale * largest

    def tail(self, value: float, statistic: str) -> float:
        """The statistic's tail probability, if the increments are those of a Brownian motion."""
        time = self.shares.sum()
        if time == 0:
            return 1.0
        if self._variant.ridge:
            return self._simulated_tail(value, statistic)
        if statistic == "cvm":  # Undamped, the transformed process is a Brownian motion too.
            return integral_tail(value / time**2)
        return supremum_tail(value / np.sqrt(time))

    def _simulated_tail(self, value: float, statistic: str) -> float:
        """On fixed normal draws, with neighbouring levels merged."""
        n_rows, passed = self.totals.sum(), self.totals.cumsum()
        starts = np.unique((passed - 1) * _MOST_STEPS // n_rows, return_index=True)[1]
        totals = np.add.reduceat(self.totals, starts)
        score = np.add.reduceat(self.totals * self._score, starts) / totals
        steps = np.random.default_rng(0).normal(size=(len(totals), _N_PATHS))
        steps *= np.sqrt(totals)[:, None]
        drawn = Transform(totals, score, self._variant).statistics(steps, statistic, n_rows**-0.5)
        if statistic == "ks":
            drawn += _OVERSHOOT * (len(totals) ** -0.5 - len(self.totals) ** -0.5)
        return (1 + int(np.count_nonzero(drawn >= value - 1e-9))) / (1 + _N_PATHS)
