"""The scheme of every test on independent groups: relabel the pooled rows."""

import math

import numpy as np

from robustperm._typing import Integers
from robustperm.engine.seeds import Purpose, stream
from robustperm.schemes.base import MAX_RESAMPLES, plan_count
from robustperm.schemes.mask_kernels import draw_masks, unrank_masks
from robustperm.schemes.splits import Splits, pack_bits

_MAX_DIGITS = 12
_WORDS_PER_TRY = 3  # Trying to move one row costs about as much as this many random words.


def count_splits(sizes: tuple[int, ...]) -> float:
    """The number of distinct splits, or infinity once it passes `MAX_RESAMPLES`."""
    *others, placed = sorted(sizes)
    total = 1
    for size in others:
        for taken in range(1, size + 1):
            placed += 1
            total = total * placed // taken
            if total > MAX_RESAMPLES:
                return math.inf
    return total


def _cheapest_rate(size: int, unplaced: int, n_rows: int) -> tuple[int, int]:
    """The rate numerator / 2**digits that draws a group fastest. Any rate would be correct."""

    def cost(rate: tuple[int, int]) -> float:
        numerator, digits = rate
        expected = unplaced * numerator / 2**digits
        moves = math.sqrt((expected - size) ** 2 + expected)
        tries_per_move = n_rows / (size if numerator else unplaced - size)
        return digits * math.ceil(n_rows / 64) + _WORDS_PER_TRY * moves * tries_per_move

    return min(((round(size / unplaced * 2**d), d) for d in range(_MAX_DIGITS)), key=cost)


def _drawing_steps(sizes: tuple[int, ...]) -> Integers:
    """Smallest group first, so that the order of unequal groups does not change the draws."""
    *drawn, last = sorted(range(len(sizes)), key=sizes.__getitem__)
    steps, n_rows = [], sum(sizes)
    unplaced = n_rows
    for group in drawn:
        steps.append((group, sizes[group], *_cheapest_rate(sizes[group], unplaced, n_rows)))
        unplaced -= sizes[group]
    return np.array([*steps, (last, unplaced, 0, 0)], np.int64)


class Permutations:
    """All splits into groups of these sizes if ``requested`` allows, else a uniform sample."""

    def __init__(self, sizes: tuple[int, ...], requested: float, seed: int) -> None:
        self.sizes = sizes
        self.count, self.exact = plan_count(count_splits(sizes), requested)
        self._key = stream(seed, Purpose.RESAMPLES).generate_state(1, np.uint64)[0]
        self._steps = _drawing_steps(sizes)
        self._all_rows = pack_bits(np.ones(sum(sizes), bool))

    @property
    def footprint(self) -> int:
        return len(self.sizes) * len(self._all_rows)

    def take(self, indices: Integers) -> Splits:
        shape = (len(self.sizes), len(indices), len(self._all_rows))
        if self.exact:
            masks = np.zeros(shape, np.uint64)
            unrank_masks(masks, indices, np.array(self.sizes), self.count)
        else:
            masks = np.empty(shape, np.uint64)
            draw_masks(masks, indices, self._key, self._steps, self._all_rows)
        return Splits(masks, self.sizes)

    def renewed(self, requested: float, seed: int) -> "Permutations":
        return Permutations(self.sizes, requested, seed)
