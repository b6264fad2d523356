"""The distinct values of a sorted column, and how many of each a group holds."""

import numpy as np

from robustperm._typing import Floats, Integers
from robustperm.schemes.splits import Splits


class Levels:
    def __init__(self, ordered: Floats) -> None:
        is_first = np.concatenate([[True], ordered[1:] != ordered[:-1]])
        self.values = ordered[is_first]
        self.of_row = np.cumsum(is_first) - 1
        self.totals = np.bincount(self.of_row).astype(float)

    def __len__(self) -> int:
        return len(self.values)

    def count_splits(self, splits: Splits) -> list[Floats]:
        """``counts[level, split]`` for each of two groups."""
        first = splits.count_levels(0, self.of_row)
        return [first, self.totals[:, None] - first]


def count_levels(levels: Integers, n_levels: int) -> Floats:
    """``counts[level, resample]`` of ``levels[resample, i]``."""
    cells = levels * len(levels) + np.arange(len(levels))[:, None]
    counts = np.bincount(cells.ravel(), minlength=n_levels * len(levels))
    return counts.reshape(n_levels, len(levels)).astype(float)


def run_starts(ordered: Floats, rounding: Floats, spread: float) -> np.ndarray:
    """Mark where a new value starts among sorted, computed values that rounding may have parted.

    The gap that counts as a tie stays far below the usual one, so that ties cannot form chains.
    """
    tolerance = np.minimum(np.maximum(rounding[1:], rounding[:-1]), spread / (100 * len(ordered)))
    return np.concatenate([[True], np.diff(ordered) > tolerance])
