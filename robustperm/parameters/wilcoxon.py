"""The chance that one group's value exceeds the other's, in one sweep over the levels."""

from collections.abc import Callable, Hashable

import numpy as np

from robustperm._jit import kernel
from robustperm._typing import Floats, Integers
from robustperm.design.model import Response
from robustperm.parameters.base import Parameter, Rows
from robustperm.parameters.shared.levels import count_levels
from robustperm.parameters.shared.pool import Pool, middle
from robustperm.parameters.shared.two_sample import TwoSampleParameter, sizes_of


@kernel
def _placements(own: Floats, other: Floats, size: int, mean: Floats, squares: Floats) -> None:
    """The mean and squared deviations of how many of the other group lie below each row.

    The inner loops run over resamples, so they become SIMD.
    """
    below = np.zeros(own.shape[1])
    for level in range(len(own)):
        for i in range(len(below)):
            mean[i] += own[level, i] * (below[i] + 0.5 * other[level, i])
            below[i] += other[level, i]
    for i in range(len(below)):
        mean[i] /= size
        below[i] = 0.0
    for level in range(len(own)):
        for i in range(len(below)):
            deviation = below[i] + 0.5 * other[level, i] - mean[i]
            squares[i] += own[level, i] * deviation * deviation
            below[i] += other[level, i]


class Probability(TwoSampleParameter):
    """A U-statistic that is reported as a probability, with ties counted half."""

    feels_skewness, ignores_origin = False, True
    no_effect = 0.5
    bounds = (0.0, 1.0)
    label = "P({0} > {1})"

    def equalized(self) -> tuple[Parameter, bool]:
        return self.on_changed_samples(lambda sample: sample - middle(sample)[:, None]), False


class Wilcoxon(Probability):
    name = "Wilcoxon probability"
    event = "a value of {level} exceeds one of {reference}"
    degree = 1

    def components(self, response: Response) -> tuple[Hashable, ...]:
        return (0,)  # Ranks need no distances, so ordered categories will do.

    def batched(self) -> Callable[[Pool], Parameter] | None:
        from robustperm.parameters.wilcoxon_columns import MOST_ROWS, WilcoxonColumns

        return WilcoxonColumns if self.pool.n_rows <= MOST_ROWS else None

    def _counted(self, rows: Rows) -> tuple[list[Integers], list[Floats]]:
        """The rows of a stratum are ranked among themselves, which takes far fewer levels."""
        width = rows[0].shape[1] + rows[1].shape[1]
        if 2 * width > len(self.levels):
            return super()._counted(rows)
        both = self.levels.of_row[np.hstack(rows)]
        order = both.argsort(axis=1, kind="stable")
        ordered = np.take_along_axis(both, order, 1)
        ranks = (np.diff(ordered, axis=1, prepend=ordered[:, :1]) > 0).cumsum(axis=1)
        np.put_along_axis(both, order, ranks, 1)
        levels = np.split(both, [rows[0].shape[1]], axis=1)
        return levels, [count_levels(own, width) for own in levels]

    def on_counts(self, first: Floats, second: Floats) -> tuple[Floats, Floats]:
        m, n = sizes_of(first, second)
        means, squares = np.zeros((2, 2, first.shape[1]))
        _placements(first, second, m, means[0], squares[0])
        _placements(second, first, n, means[1], squares[1])
        return means[1] / m - 0.5, squares / [[n * n], [m * m]]

    def level_totals(self, first: Floats, second: Floats) -> Floats:
        counts = np.array([first, second])
        return counts * (counts.cumsum(axis=1) - counts / 2)[::-1]
