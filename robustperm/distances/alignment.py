"""Two sorted samples on a scale of their own, and the shifts that might align them."""

from bisect import bisect_left, bisect_right
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from robustperm._typing import Floats, Integers
from robustperm.statistics.derived_pools import stored_error
from robustperm.statistics.pool import Pool

_HALF_GRID = 5
_MOST_ORDER_STATISTICS = 512  # Of each sample, among whose differences the shifts are sought.


@dataclass(frozen=True)
class Alignment:
    """``samples`` are each measured from its own least value, reference first.

    Where the data are skewed to the left they are mirrored, so that the sharp edge comes first.
    So nothing here depends on the data's units, origin or sign, nor on the true shift.
    """

    samples: list[Floats]
    tolerance: float  # Values no further apart than this are tied.
    unit: float  # Negative if mirrored.
    origin: float  # The shift, in the data's units, that 0 stands for.

    @classmethod
    def of(cls, pool: Pool, reference: int, may_mirror: bool = True) -> "Alignment":
        samples = [x[0] for x in pool.samples()[:: -1 if reference else 1]]
        sign = _orientation([(x - x[0]) - (x - x[0]).mean() for x in samples]) if may_mirror else 1
        turned = [sign * x[::sign] for x in samples]
        scale = max(x[-1] - x[0] for x in turned) or 1.0
        gaps = np.concatenate([np.diff(x) for x in turned])
        usual_gap = np.median(gaps[gaps > 0]) if gaps.any() else scale
        rounding = np.ldexp(np.median(stored_error(pool.original_values())), -pool.exponent[0])
        tolerance = min(4 * rounding + 1e-13 * scale + 1e-9 * usual_gap, usual_gap / 100) / scale
        unit, origin = np.ldexp([scale, turned[1][0] - turned[0][0]], pool.exponent[0]) * sign
        return cls([(x - x[0]) / scale for x in turned], tolerance, unit, origin)

    @property
    def sizes(self) -> tuple[int, int]:
        return len(self.samples[0]), len(self.samples[1])

    @property
    def mean_difference(self) -> float:
        return float(self.samples[1].mean() - self.samples[0].mean())

    def in_data_units(self, shift: float) -> float:
        return self.origin + self.unit * shift

    @cached_property
    def differences(self) -> Floats:
        """Sorted differences between the samples. On a lattice, the true shift is one of them."""
        first, second = (_thinned(x) for x in self.samples)
        return np.sort((second[:, None] - first).ravel())

    def plausible_shifts(self, score: Floats, reach: float) -> Floats:
        """Evenly spread over the shifts that the rank test with this falling score accepts.

        It accepts up to ``reach`` standard deviations. Both ends are treated alike, so that the
        order of the groups does not matter.
        """
        (m, n), places = self.sizes, range(len(self.differences))
        limit = reach * score.std() * np.sqrt(m * n / (m + n - 1))

        def statistic(place: int) -> float:
            _, labels, starts = self.merge(self.differences[place])
            shares = np.add.reduceat(labels, starts) / np.diff(starts, append=m + n)
            return float(np.add.reduceat(score, starts) @ (shares - n / (m + n)))

        ends = (
            bisect_left(places, -limit, key=statistic),
            bisect_right(places, limit, key=statistic) - 1,
        )
        low, high = np.clip(sorted(ends), 0, len(places) - 1)
        steps = (high - low) * np.arange(_HALF_GRID + 1) // (2 * _HALF_GRID)
        return self.differences[np.concatenate([low + steps, high - steps])]

    def edge_shifts(self, reach: float) -> list[float]:
        """The shifts that align the least or the largest values, if Wilcoxon's test allows."""
        (m, n), (first, second) = self.sizes, self.samples
        cut = int(
            max(0.0, 0.5 - reach * np.sqrt((m + n + 1) / (12 * m * n))) * len(self.differences)
        )
        low, high = (
            self.differences[cut] - self.tolerance,
            self.differences[-1 - cut] + self.tolerance,
        )
        return [shift for shift in (0.0, second[-1] - first[-1]) if low <= shift <= high]

    def merge(self, shift: float) -> tuple[Floats, Integers, Integers]:
        """The aligned values in order, the sample of each, and where each run of ties starts."""
        values = np.concatenate([self.samples[0], self.samples[1] - shift])
        order = values.argsort(kind="stable")
        ordered = values[order]
        starts = np.flatnonzero(np.diff(ordered, prepend=-np.inf) > self.tolerance)
        return ordered, (order >= self.sizes[0]).astype(np.intp), starts

    def is_discrete(self) -> bool:
        """Whether over a tenth of the values repeat an earlier one in their sample."""
        repeats = sum(np.count_nonzero(np.diff(x) <= self.tolerance) for x in self.samples)
        return bool(10 * repeats > sum(self.sizes))


def _thinned(x: Floats) -> Floats:
    count = min(len(x), _MOST_ORDER_STATISTICS)
    return x[((np.arange(count) + 0.5) * len(x) / count).astype(int)]


def _orientation(deviations: list[Floats]) -> int:
    """The sign of the skewness. If there is none, of the first asymmetry."""
    scale = max(np.abs(x).max() for x in deviations) or 1.0
    cubes = np.concatenate([(x / scale) ** 3 for x in deviations])
    asymmetries = [x + x[::-1] for x in deviations]
    signs = np.concatenate([[cubes.sum()], *(x / scale for x in asymmetries)])
    clear = signs[np.abs(signs) > 1e-7]
    return -1 if len(clear) and clear[0] < 0 else 1
