"""Resampling until the p-value is known well enough (Besag and Clifford 1991).

A tail that meets its h-th resample as extreme as the data at draw L has the p-value h / L, with a
relative error near 1 / sqrt(h). That is the ordinary p-value of the L - 1 draws before.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from robustperm._typing import Booleans, Integers

EXCEEDANCES = 100
_ROUND = 256, 2**16  # The fewest and the most resamples between two looks.


class Sequential(NamedTuple):
    """What ``n_resamples="auto"`` asks for."""

    most: int


def rounds(most: int, growth: float = 0.25) -> Iterator[range]:
    """Each adds a share to the resamples so far. Counting is by number, so rounds do not matter."""
    start = 0
    while start < most:
        yield range(start, start := min(most, start + int(np.clip(growth * start, *_ROUND))))


def stopping_place(so_far: Integers, reached: Booleans) -> Integers:
    """The place in ``reached[tail, ..., resample]`` at which the last tail meets its quota.

    It is the block's length if some tail falls short.
    """
    is_short = so_far[..., None] + reached.cumsum(axis=-1) < EXCEEDANCES
    return np.count_nonzero(is_short, axis=-1).max(axis=0)


def count_until_known(
    so_far: Integers, blocks: Iterable[tuple[int, np.ndarray]]
) -> tuple[Integers, Integers]:
    """Add to ``so_far[tail, column]`` until each column stops. Also gives the resamples counted.

    A block is its length and its packed flags, ``[tail, column, byte]``.
    """
    counts, used = so_far.copy(), np.zeros(so_far.shape[1], np.int64)
    is_going = np.ones(len(used), bool)
    for length, packed in blocks:
        added = np.bitwise_count(packed).sum(axis=-1, dtype=np.int64) * is_going
        lengths = length * is_going
        if len(ending := np.flatnonzero(is_going & ((counts + added).min(axis=0) >= EXCEEDANCES))):
            flags = np.unpackbits(packed[:, ending], axis=-1, count=length).view(bool)
            lengths[ending] = places = stopping_place(counts[:, ending], flags)
            added[:, ending] = (flags & (np.arange(length) < places[:, None])).sum(axis=-1)
            is_going[ending] = False
        counts, used = counts + added, used + lengths
    return counts, used
