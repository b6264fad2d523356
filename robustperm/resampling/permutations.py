"""Permutations of the group labels of pooled observations, for tests on independent groups.

A statistic does not depend on the order within a group, so the N! permutations of N observations
reduce to the

    N! / (n_1! ... n_k!)

assignments to groups of sizes n_1, ..., n_k. These are enumerated if ``n_resamples`` allows, and
otherwise drawn uniformly and independently. The statistic's values on them form the permutation
distribution (Chung and Olivares 2019, section 2.3, equation 6).
"""

import math
from functools import cached_property, lru_cache

import numpy as np

from robustperm._typing import Integers, Words
from robustperm.resampling.mask_kernels import draw_masks, unrank_masks
from robustperm.resampling.scheme import MAX_RESAMPLES, Scheme
from robustperm.resampling.splits import Splits, n_words, pack_bits

_MAX_DIGITS = 12  # An inclusion probability of `draw_masks` has fewer binary digits than this.
_WORDS_PER_TRY = 3  # One attempt to move an observation costs about this many random words.


def count_splits(sizes: tuple[int, ...]) -> float:
    """Return the multinomial coefficient N! / (n_1! ... n_k!), or inf above `MAX_RESAMPLES`."""
    *others, placed = sorted(sizes)
    total = 1
    for size in others:
        for taken in range(1, size + 1):
            placed += 1
            total = total * placed // taken
            if total > MAX_RESAMPLES:
                return math.inf
    return total


def _fastest_probability(size: int, unassigned: int, n_rows: int) -> tuple[int, int]:
    """Return the (numerator, digits) of the inclusion probability that draws a group fastest.

    `draw_masks` is uniform with any probability numerator / 2**digits. More digits cost more random
    words, but leave fewer observations to move one by one. The cost is a rough count of random
    words, and affects only the speed and which permutations a seed gives.
    """

    def cost(probability: tuple[int, int]) -> float:
        numerator, digits = probability
        expected = unassigned * numerator / 2**digits
        moves = math.sqrt((expected - size) ** 2 + expected)
        tries_per_move = n_rows / (size if numerator else unassigned - size)
        return digits * math.ceil(n_rows / 64) + _WORDS_PER_TRY * moves * tries_per_move

    return min(((round(size / unassigned * 2**d), d) for d in range(_MAX_DIGITS)), key=cost)


@lru_cache(maxsize=1024)
def _drawing_steps(sizes: tuple[int, ...]) -> tuple[Integers, Words]:
    """Return the arguments ``steps`` and ``rows`` of `draw_masks`.

    Groups are drawn from the smallest up, so the order of unequal groups does not change the draws.
    """
    *drawn, last = sorted(range(len(sizes)), key=sizes.__getitem__)
    steps = []
    n_rows = sum(sizes)
    unassigned = n_rows
    for group in drawn:
        steps.append((group, *_fastest_probability(sizes[group], unassigned, n_rows)))
        unassigned -= sizes[group]
    return np.array([*steps, (last, 0, 0)], np.int64), pack_bits(np.ones(n_rows, bool))


def drawn_masks(
    sizes: tuple[int, ...], indices: Integers, key: np.uint64, counts: Integers | None = None
) -> Words:
    """Return the random permutations with these indices, as masks (group, resample, word).

    If the groups' sizes vary, ``counts`` (resample, group) has them, and ``sizes`` typical ones.
    """
    steps, all_rows = _drawing_steps(sizes)
    masks = np.empty((len(sizes), len(indices), len(all_rows)), np.uint64)
    counts = np.array([sizes]) if counts is None else counts
    draw_masks(masks, indices, key, steps, counts, all_rows)
    return masks


def enumerated_masks(sizes: tuple[int, ...], indices: Integers) -> Words:
    """Return the assignments with these lexicographic ranks, as masks (group, resample, word)."""
    masks = np.zeros((len(sizes), len(indices), n_words(sum(sizes))), np.uint64)
    unrank_masks(masks, indices, np.array(sizes), int(count_splits(sizes)))
    return masks


class Permutations(Scheme):
    """The assignments of the pooled observations to groups of the given sizes."""

    noun = "permutations"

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
