"""The scheme of every test on independent groups: relabel the pooled rows."""

import math
from functools import cached_property, lru_cache

import numpy as np

from robustperm._typing import Integers, Words
from robustperm.resampling.mask_kernels import draw_masks, unrank_masks
from robustperm.resampling.scheme import MAX_RESAMPLES, Scheme
from robustperm.resampling.splits import Splits, n_words, pack_bits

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


@lru_cache(maxsize=1024)
def _drawing_steps(sizes: tuple[int, ...]) -> tuple[Integers, Words]:
    """Smallest group first, so that the order of unequal groups does not change the draws."""
    *drawn, last = sorted(range(len(sizes)), key=sizes.__getitem__)
    steps, n_rows = [], sum(sizes)
    unplaced = n_rows
    for group in drawn:
        steps.append((group, sizes[group], *_cheapest_rate(sizes[group], unplaced, n_rows)))
        unplaced -= sizes[group]
    return np.array([*steps, (last, unplaced, 0, 0)], np.int64), pack_bits(np.ones(n_rows, bool))


def drawn_masks(sizes: tuple[int, ...], indices: Integers, key: np.uint64) -> Words:
    """``masks[group, split]`` of the uniformly random splits that have these numbers."""
    steps, all_rows = _drawing_steps(sizes)
    masks = np.empty((len(sizes), len(indices), len(all_rows)), np.uint64)
    draw_masks(masks, indices, key, steps, all_rows)
    return masks


def enumerated_masks(sizes: tuple[int, ...], indices: Integers) -> Words:
    """As `drawn_masks`, of the splits that have these places in the lexicographic order."""
    masks = np.zeros((len(sizes), len(indices), n_words(sum(sizes))), np.uint64)
    unrank_masks(masks, indices, np.array(sizes), int(count_splits(sizes)))
    return masks


class Permutations(Scheme):
    """The splits of the pooled rows into groups of these sizes."""

    noun = "splits"

    @cached_property
    def n_distinct(self) -> float:
        return count_splits(self.sizes)

    @property
    def footprint(self) -> int:
        return len(self.sizes) * n_words(sum(self.sizes))

    def take(self, indices: Integers) -> Splits:
        if self.exact:
            return Splits(enumerated_masks(self.sizes, indices), self.sizes)
        return Splits(drawn_masks(self.sizes, indices, self._key), self.sizes)

    def exactness(self, shift: str) -> str:
        if shift:
            return f"Exact if the groups' distributions differ only by {shift}."
        return "Exact if the groups have the same distribution."
