"""The levels (distinct values) of a sorted column, and each group's count at every level.

Rank statistics depend on a resample only through these counts.
"""

import numpy as np

from robustperm._typing import Floats, Integers
from robustperm.resampling.splits import Splits


class Levels:
    """The distinct ``values`` of a sorted column, each row's level ``of_row``, and their counts."""

    def __init__(self, ordered: Floats) -> None:
        is_first = np.concatenate([[True], ordered[1:] != ordered[:-1]])
        self.values = ordered[is_first]
        self.of_row = np.cumsum(is_first) - 1
        self.totals = np.bincount(self.of_row).astype(float)

    def __len__(self) -> int:
        return len(self.values)

    def of_samples(self, rows: list[Integers]) -> tuple[list[Integers], int]:
        """Return each group's levels (resample, observation), and an exclusive upper bound on them.

        Samples with few observations, such as those of a stratum, are ranked among themselves,
        which takes many fewer levels.
        """
        edges = np.cumsum([group_rows.shape[1] for group_rows in rows])
        if 2 * edges[-1] > len(self):
            return [self.of_row[group_rows] for group_rows in rows], len(self)
        levels = self.of_row[np.hstack(rows)]
        order = levels.argsort(axis=1, kind="stable")
        ordered = np.take_along_axis(levels, order, 1)
        ranks = (np.diff(ordered, axis=1, prepend=ordered[:, :1]) > 0).cumsum(axis=1)
        np.put_along_axis(levels, order, ranks, 1)
        return np.split(levels, edges[:-1], axis=1), int(edges[-1])

    def count_splits(self, splits: Splits) -> list[Floats]:
        """Return the counts (level, permutation) of each of two groups."""
        first = splits.count_levels(0, self.of_row)
        return [first, self.totals[:, None] - first]


def count_levels(levels: Integers, n_levels: int) -> Floats:
    """Return the counts (level, resample) of ``levels`` (resample, observation)."""
    cells = levels * len(levels) + np.arange(len(levels))[:, None]
    counts = np.bincount(cells.ravel(), minlength=n_levels * len(levels))
    return counts.reshape(n_levels, len(levels)).astype(float)


def run_starts(ordered: Floats, rounding: Floats, mad: float) -> np.ndarray:
    """Mark the start of each run of ties in sorted values, whose errors are at most ``rounding``.

    The tolerance is capped at a hundredth of the typical spacing, ``mad / n``, so that ties
    seldom form chains.
    """
    tolerance = np.minimum(np.maximum(rounding[1:], rounding[:-1]), mad / (100 * len(ordered)))
    return np.concatenate([[True], np.diff(ordered) > tolerance])
