"""Two standardized samples, and the candidate shifts between them, for tests of a constant effect.

Under H0, the reference sample x (of size m) and the other sample y (of size n) are such that x and
y - delta have one distribution, for an unknown shift delta (Chung and Olivares 2019, equation 3).
`Alignment` pools x and y - delta for any delta, and takes candidates for delta from the pairwise
differences y_j - x_i, by inverting the linear rank test

    |L(delta)| <= z * sd(a) * sqrt(m n / (N - 1)),
    L(delta) = sum_k a_k * (I_k - n / N).

Here N = m + n, a_k is the score of rank k, and I_k is 1 if the k-th smallest pooled value is from y
and otherwise 0, averaged over ties. sd(a) has the divisor N and no correction for ties, and the
caller chooses z. The standardization and the choice of candidates are this library's own.
"""

from bisect import bisect_left, bisect_right
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from robustperm._typing import Floats, Integers
from robustperm.statistics.derived_pools import storage_error
from robustperm.statistics.pool import Pool

_HALF_GRID = 5  # The steps from each end of the interval of shifts to its middle.
_MOST_ORDER_STATISTICS = 512  # Larger samples are thinned before pairwise differences are taken.


@dataclass(frozen=True)
class Alignment:
    """Two sorted samples, the reference first, each as (value - its minimum) / the larger range.

    The samples do not depend on the units or origin of the data, nor on the true shift. Unless
    ``may_mirror`` is False, left-skewed data are negated first, so that the sharp edge of the
    density is the lower one. Shifts are on this standardized scale, where 0 aligns the minima, and
    `in_data_units` converts them back.
    """

    samples: list[Floats]
    tolerance: float  # Values that differ by at most this much are tied.
    unit: float  # The length of 1 in the data's units; negative if mirrored.
    origin: float  # The shift, in the data's units, that 0 stands for.

    @classmethod
    def of(cls, pool: Pool, reference: int, may_mirror: bool = True) -> "Alignment":
        """Standardize the two groups of ``pool``, of which group ``reference`` becomes x."""
        # The pool's one response is sorted, and in working units: the data times 2**-exponent.
        samples = [x[0] for x in pool.samples()[:: -1 if reference else 1]]
        sign = _skew_sign([(x - x[0]) - (x - x[0]).mean() for x in samples]) if may_mirror else 1
        oriented = [sign * x[::sign] for x in samples]
        scale = max(x[-1] - x[0] for x in oriented) or 1.0
        spacings = np.concatenate([np.diff(x) for x in oriented])
        spacing = np.median(spacings[spacings > 0]) if spacings.any() else scale
        rounding = np.ldexp(np.median(storage_error(pool.original_values())), -pool.exponent[0])
        # Heuristic margins for rounding error, capped at a hundredth of the median spacing.
        tolerance = min(4 * rounding + 1e-13 * scale + 1e-9 * spacing, spacing / 100) / scale
        unit, origin = np.ldexp([scale, oriented[1][0] - oriented[0][0]], pool.exponent[0]) * sign
        return cls([(x - x[0]) / scale for x in oriented], tolerance, unit, origin)

    @property
    def sizes(self) -> tuple[int, int]:
        return len(self.samples[0]), len(self.samples[1])

    @property
    def mean_difference(self) -> float:
        """The difference mean(y) - mean(x), on the standardized scale."""
        return float(self.samples[1].mean() - self.samples[0].mean())

    def in_data_units(self, shift: float) -> float:
        return self.origin + self.unit * shift

    @cached_property
    def differences(self) -> Floats:
        """The sorted differences y_j - x_i, after `_thinned` has reduced large samples.

        For data on a lattice, they include the true shift if some pair is tied at that shift.
        """
        first, second = (_thinned(x) for x in self.samples)
        return np.sort((second[:, None] - first).ravel())

    def plausible_shifts(self, rank_scores: Floats, z: float) -> Floats:
        """Return a grid over the shifts whose rank statistic is within ``z`` standard deviations.

        ``rank_scores`` must be non-increasing, so that L(delta) is monotone and bisection applies.
        The grid is evenly spaced in the index of `differences`, and built from both ends so that
        the order of the groups does not matter. If no shift qualifies, it holds the nearest ones.
        """
        m, n = self.sizes
        indices = range(len(self.differences))
        limit = z * rank_scores.std() * np.sqrt(m * n / (m + n - 1))

        def rank_statistic(index: int) -> float:
            _, labels, starts = self.merge(self.differences[index])
            proportions = np.add.reduceat(labels, starts) / np.diff(starts, append=m + n)
            return float(np.add.reduceat(rank_scores, starts) @ (proportions - n / (m + n)))

        ends = (
            bisect_left(indices, -limit, key=rank_statistic),
            bisect_right(indices, limit, key=rank_statistic) - 1,
        )
        low, high = np.clip(sorted(ends), 0, len(indices) - 1)
        steps = (high - low) * np.arange(_HALF_GRID + 1) // (2 * _HALF_GRID)
        return self.differences[np.concatenate([low + steps, high - steps])]

    def edge_shifts(self, z: float) -> list[float]:
        """Return the shifts that align the two minima or the two maxima, where plausible.

        A shift is kept if it lies in the Wilcoxon rank-sum interval of ``z`` standard deviations.
        """
        m, n = self.sizes
        first, second = self.samples
        null_sd = np.sqrt((m + n + 1) / (12 * m * n))  # Of the Mann-Whitney U / (m n).
        n_trimmed = int(max(0.0, 0.5 - z * null_sd) * len(self.differences))
        low = self.differences[n_trimmed] - self.tolerance
        high = self.differences[-1 - n_trimmed] + self.tolerance
        return [shift for shift in (0.0, second[-1] - first[-1]) if low <= shift <= high]

    def merge(self, shift: float) -> tuple[Floats, Integers, Integers]:
        """Pool and sort x and y - shift.

        Returns the sorted values, their labels (0 for x and 1 for y), and the index at which each
        run of ties starts.
        """
        values = np.concatenate([self.samples[0], self.samples[1] - shift])
        order = values.argsort(kind="stable")
        ordered = values[order]
        starts = np.flatnonzero(np.diff(ordered, prepend=-np.inf) > self.tolerance)
        return ordered, (order >= self.sizes[0]).astype(np.intp), starts

    def is_discrete(self) -> bool:
        """Return whether over a tenth of the values repeat an earlier one in their sample."""
        repeats = sum(np.count_nonzero(np.diff(x) <= self.tolerance) for x in self.samples)
        return bool(10 * repeats > sum(self.sizes))


def _thinned(x: Floats) -> Floats:
    """Return evenly spaced order statistics of a sorted sample, or all of a small one."""
    count = min(len(x), _MOST_ORDER_STATISTICS)
    return x[((np.arange(count) + 0.5) * len(x) / count).astype(int)]


def _skew_sign(deviations: list[Floats]) -> int:
    """Return the sign of the pooled third moment of sorted, centred samples.

    If that moment is 0, the first sum x_(i) + x_(n + 1 - i) that is not 0 decides. Symmetric
    samples give 1. With the largest deviation scaled to 1, sums within 1e-7 of 0 count as 0.
    """
    scale = max(np.abs(x).max() for x in deviations) or 1.0
    cubes = np.concatenate([(x / scale) ** 3 for x in deviations])
    asymmetries = [x + x[::-1] for x in deviations]
    measures = np.concatenate([[cubes.sum()], *(x / scale for x in asymmetries)])
    nonzero = measures[np.abs(measures) > 1e-7]
    return -1 if len(nonzero) and nonzero[0] < 0 else 1
