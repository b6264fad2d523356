"""Resampling until the p-value is known well enough (Besag and Clifford 1991).

A tail that meets its h-th resample as extreme as the data at draw L has the p-value h / L, with a
relative error near 1 / sqrt(h). That is the ordinary p-value of the L - 1 draws before.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from robustperm._typing import Booleans, Integers

EXCEEDANCES = 100
_SMALLEST_ROUND = 256


class Sequential(NamedTuple):
    """What ``n_resamples="auto"`` asks for."""

    most: int


def rounds(most: int, growth: float = 0.25) -> Iterator[range]:
    """Each adds a share to the resamples so far. Counting is by number, so rounds do not matter."""
    start = 0
    while start < most:
        yield range(start, start := min(most, start + max(int(growth * start), _SMALLEST_ROUND)))


def stopping_place(so_far: Integers, reached: Booleans) -> Integers:
    """The place in ``reached[tail, ..., resample]`` at which the last tail meets its quota.

    It is the block's length if some tail falls short.
    """
    is_short = so_far[..., None] + reached.cumsum(axis=-1) < EXCEEDANCES
    return np.count_nonzero(is_short, axis=-1).max(axis=0)
