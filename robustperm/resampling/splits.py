"""Blocks of permutations held as bit masks, and the sums, samples and counts read from them.

A mask has one bit for each pooled observation, set if the observation is in the group: bit
``r % 64`` of word ``r // 64`` for observation ``r``. A block is a batch of permutations that are
evaluated together. Up to rounding, the functions here equal the NumPy operations on the unpacked
bits, ``flags[resample, observation]``. Their loops are in `mask_kernels.py`.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from robustperm._typing import Booleans, Floats, Integers, Words
from robustperm.resampling.mask_kernels import (
    add_masked_sums,
    count_masked,
    gather_masked,
    reorder_bits,
    sum_placements,
)

# From this many columns on, unpacking the masks for a matrix product beats the lookup tables.
_MIN_COLUMNS_FOR_MATMUL = 64


def n_words(n_rows: int) -> int:
    """Return the number of 64-bit words in a mask of ``n_rows`` bits."""
    return -(-n_rows // 64)


def pack_bits(flags: Booleans) -> Words:
    """Pack the last axis into 64-bit words, with the first flag in the lowest bit."""
    n_rows = flags.shape[-1]
    packed = np.zeros((*flags.shape[:-1], n_words(n_rows) * 8), np.uint8)
    packed[..., : -(-n_rows // 8)] = np.packbits(flags, axis=-1, bitorder="little")
    return packed.view("<u8").astype(np.uint64, copy=False)


def unpack_bits(words: Words, n_rows: int) -> Booleans:
    """Unpack the last axis into ``n_rows`` flags; the inverse of `pack_bits`."""
    octets = np.ascontiguousarray(words, "<u8").view(np.uint8)
    return np.unpackbits(octets, axis=-1, count=n_rows, bitorder="little").view(np.bool_)


def masked_sums(masks: Words, first: Floats, second: Floats) -> Floats:
    """Return ``[flags @ first, flags @ second]``, of shape (2, resample)."""
    sums = np.zeros((2, len(masks)))
    add_masked_sums(np.ascontiguousarray(masks), first, second, sums)
    return sums


def masked_column_sums(masks: Words, terms: Floats | list[Floats]) -> Floats:
    """Return ``terms @ flags.T``, by applying `masked_sums` to two columns at a time.

    Shapes: terms (column, observation), each column contiguous; result (column, resample).
    """
    if len(terms) >= _MIN_COLUMNS_FOR_MATMUL:
        return terms @ unpack_bits(masks, len(terms[0])).T.astype(float)
    sums = np.empty((len(terms) + 1, len(masks)))  # An odd last column is paired with itself.
    for i in range(0, len(terms), 2):
        sums[i : i + 2] = masked_sums(masks, terms[i], terms[min(i + 1, len(terms) - 1)])
    return sums[:-1]


def signed_sums(flips: Words, terms: Floats) -> Floats:
    """Return ``terms @ (1 - 2 * flags).T``: the sums with the masked observations negated.

    Shapes: flips (resample, word); terms (column, observation); result (column, resample).
    """
    if len(terms) >= _MIN_COLUMNS_FOR_MATMUL:
        signs = 1 - 2 * unpack_bits(flips, terms.shape[1]).view(np.int8)
        return terms @ signs.T.astype(float)
    terms = np.ascontiguousarray(terms)
    return terms.sum(axis=1, keepdims=True) - 2 * masked_column_sums(flips, terms)


@dataclass(frozen=True)
class Splits:
    """A block of permutations, each an assignment of the pooled observations to groups.

    Shapes: masks (group, resample, word); sizes (group,).
    """

    masks: Words
    sizes: tuple[int, ...]

    @classmethod
    def from_codes(cls, codes: Integers, sizes: tuple[int, ...]) -> Splits:
        """Return the block of one assignment, which puts observation i in group ``codes[i]``."""
        masks = np.array([pack_bits(codes == group) for group in range(len(sizes))])
        return cls(masks[:, None], sizes)

    def __len__(self) -> int:
        return self.masks.shape[1]

    @property
    def smaller_group(self) -> int:
        """The index of the smaller of two groups, or 0 if their sizes are equal."""
        return int(self.sizes[1] < self.sizes[0])

    @cached_property
    def in_smaller_group(self) -> Floats:
        """The 0/1 indicator of the smaller of two groups, of shape (resample, observation)."""
        return unpack_bits(self.masks[self.smaller_group], sum(self.sizes)).astype(float)

    def select(self, chosen: Integers) -> Splits:
        """Return the permutations at these positions in the block."""
        return Splits(self.masks.take(chosen, axis=1), self.sizes)

    def reorder_rows(self, order: Integers) -> Splits:
        """Return the same permutations for reordered data, whose row ``i`` was row ``order[i]``."""
        reordered = np.empty(self.masks.shape, np.uint64)
        reordered[-1] = pack_bits(np.ones(len(order), bool))  # The last group takes the rest.
        for masks, out in zip(self.masks[:-1], reordered, strict=False):
            reorder_bits(masks, order, out)
            reordered[-1] ^= out
        return Splits(reordered, self.sizes)

    def gather(self, column: NDArray[Any]) -> list[NDArray[Any]]:
        """Return each group's entries of ``column`` in row order, of shape (resample, size)."""
        return [self.gather_ranks(group, column, slice(0, n)) for group, n in enumerate(self.sizes)]

    def gather_ranks(self, group: int, column: NDArray[Any], ranks: slice) -> NDArray[Any]:
        """Return ``gather(column)[group][:, ranks]``, without gathering the other entries."""
        sample = np.empty((len(self), ranks.stop - ranks.start), column.dtype)
        gather_masked(self.masks[group], column, ranks.start, sample)
        return sample

    def rows(self) -> list[Integers]:
        """Return each group's row indices in ascending order, of shape (resample, size)."""
        return self.gather(np.arange(sum(self.sizes)))

    def count_levels(self, group: int, level_of_row: Integers) -> Floats:
        """Count a group's observations at each level (distinct value), as (level, resample).

        ``level_of_row`` must be sorted.
        """
        counts = np.empty((level_of_row[-1] + 1, len(self)))
        count_masked(np.ascontiguousarray(self.masks[group].T), level_of_row, counts)
        return counts

    def placement_sums(self, group: int, level_of_row: Integers) -> Floats:
        """Return the three sums of placements that `sum_placements` defines, as (3, resample)."""
        sums = np.zeros((3, len(self)))
        sum_placements(np.ascontiguousarray(self.masks[group].T), level_of_row, sums)
        return sums
