"""Sequential Monte Carlo p-values, for ``n_resamples="auto"`` (Besag and Clifford 1991).

An exceedance is a resample at least as extreme as the data. If a tail's h-th exceedance occurs at
draw L, then

    p = h / L,

with a relative standard error near sqrt((1 - p) / h). This equals the usual p-value
(1 + c) / (1 + B) of the B = L - 1 earlier draws, of which c = h - 1 are exceedances. If the limit
on the number of draws comes first, the usual p-value of all the draws is used. With two tails,
resampling stops when both have h exceedances, and the smaller p-value is doubled.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from robustperm._typing import Booleans, Integers

EXCEEDANCES = 100  # h, for a relative standard error of about 10% at small p.
_ROUND_LIMITS = 256, 2**16  # The fewest and the most resamples between two checks of the rule.


class Sequential(NamedTuple):
    """A request for sequential stopping, with its upper limit on the number of resamples."""

    max_resamples: int


def rounds(max_resamples: int, growth: float = 0.25) -> Iterator[range]:
    """Yield consecutive ranges of indices, each about ``growth`` times as long as all before it.

    Lengths are clipped to `_ROUND_LIMITS`, and the last range ends at ``max_resamples``.

    The stopping point is located within its round, so the rounds do not affect the p-value.
    """
    start = 0
    while start < max_resamples:
        stop = min(max_resamples, start + int(np.clip(growth * start, *_ROUND_LIMITS)))
        yield range(start, stop)
        start = stop


def stopping_index(prior_counts: Integers, is_exceedance: Booleans) -> Integers:
    """Return the index in a block of resamples at which the last tail gets its h-th exceedance.

    The result is the length of the block if some tail falls short.

    Shapes: prior_counts (tail, ...); is_exceedance (tail, ..., resample).
    """
    is_short = prior_counts[..., None] + is_exceedance.cumsum(axis=-1) < EXCEEDANCES
    return np.count_nonzero(is_short, axis=-1).max(axis=0)


def count_until_stopped(
    prior_counts: Integers, blocks: Iterable[tuple[int, np.ndarray]]
) -> tuple[Integers, Integers]:
    """Count the exceedances of many columns, each up to the draw before it stops.

    Each block is a pair of its length and its exceedance flags, packed into bytes. The results are
    ``prior_counts`` plus the new exceedances, and the number of resamples counted for each column.

    Shapes: prior_counts (tail, column); flags (tail, column, byte).
    """
    counts = prior_counts.copy()
    n_counted = np.zeros(prior_counts.shape[1], np.int64)
    is_active = np.ones(len(n_counted), bool)
    for length, packed in blocks:
        added = np.bitwise_count(packed).sum(axis=-1, dtype=np.int64) * is_active
        lengths = length * is_active
        stopping = np.flatnonzero(is_active & ((counts + added).min(axis=0) >= EXCEEDANCES))
        if len(stopping):
            flags = np.unpackbits(packed[:, stopping], axis=-1, count=length).view(bool)
            stops = stopping_index(counts[:, stopping], flags)
            lengths[stopping] = stops
            added[:, stopping] = (flags & (np.arange(length) < stops[:, None])).sum(axis=-1)
            is_active[stopping] = False
        counts = counts + added
        n_counted = n_counted + lengths
    return counts, n_counted
