"""A block of ways to split the pooled rows into groups, held as bit masks."""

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

_FEWEST_FOR_A_PRODUCT = 64  # Columns. For fewer, tables of sums beat unpacking the masks.


def n_words(n_rows: int) -> int:
    return -(-n_rows // 64)


def pack_bits(flags: Booleans) -> Words:
    """Pack the last axis into 64-bit words, first row in the lowest bit."""
    n_rows = flags.shape[-1]
    packed = np.zeros((*flags.shape[:-1], n_words(n_rows) * 8), np.uint8)
    packed[..., : -(-n_rows // 8)] = np.packbits(flags, axis=-1, bitorder="little")
    return packed.view("<u8").astype(np.uint64, copy=False)


def unpack_bits(words: Words, n_rows: int) -> Booleans:
    """The inverse of `pack_bits`."""
    octets = np.ascontiguousarray(words, "<u8").view(np.uint8)
    return np.unpackbits(octets, axis=-1, count=n_rows, bitorder="little").view(np.bool_)


def masked_sums(masks: Words, first: Floats, second: Floats) -> Floats:
    """``sums[column, mask]`` of two columns."""
    sums = np.zeros((2, len(masks)))
    add_masked_sums(np.ascontiguousarray(masks), first, second, sums)
    return sums


def masked_sums_of_each(masks: Words, terms: Floats | list[Floats]) -> Floats:
    """``sums[column, mask]`` of any number of contiguous columns, two at a time."""
    sums = np.empty((len(terms) + 1, len(masks)))
    for i in range(0, len(terms), 2):
        sums[i : i + 2] = masked_sums(masks, terms[i], terms[min(i + 1, len(terms) - 1)])
    return sums[:-1]


def signed_sums(flips: Words, terms: Floats) -> Floats:
    """``sums[column, mask]`` of ``terms[column, row]``, with the masked rows negated."""
    if len(terms) >= _FEWEST_FOR_A_PRODUCT:
        signs = 1 - 2 * unpack_bits(flips, terms.shape[1]).view(np.int8)
        return terms @ signs.T.astype(float)
    terms = np.ascontiguousarray(terms)
    return terms.sum(axis=1, keepdims=True) - 2 * masked_sums_of_each(flips, terms)


@dataclass(frozen=True)
class Splits:
    """``masks[group, split]`` holds the rows that a split puts in a group."""

    masks: Words
    sizes: tuple[int, ...]

    @classmethod
    def from_codes(cls, codes: Integers, sizes: tuple[int, ...]) -> Splits:
        """The single split that puts each row in the group of its code."""
        masks = np.array([pack_bits(codes == group) for group in range(len(sizes))])
        return cls(masks[:, None], sizes)

    def __len__(self) -> int:
        return self.masks.shape[1]

    @property
    def smaller_group(self) -> int:
        """Of two."""
        return int(self.sizes[1] < self.sizes[0])

    @cached_property
    def in_smaller_group(self) -> Floats:
        """Of two groups: ``[split, row]`` is 1 where the row is in the smaller one, else 0."""
        return unpack_bits(self.masks[self.smaller_group], sum(self.sizes)).astype(float)

    def select(self, chosen: Integers) -> Splits:
        return Splits(self.masks.take(chosen, axis=1), self.sizes)

    def reorder_rows(self, order: Integers) -> Splits:
        """The same splits, for data whose row ``i`` was row ``order[i]``."""
        reordered = np.empty(self.masks.shape, np.uint64)
        reordered[-1] = pack_bits(np.ones(len(order), bool))  # The last group has what is left.
        for masks, out in zip(self.masks[:-1], reordered, strict=False):
            reorder_bits(masks, order, out)
            reordered[-1] ^= out
        return Splits(reordered, self.sizes)

    def gather(self, column: NDArray[Any]) -> list[NDArray[Any]]:
        """For each group, its entries of ``column`` in row order: (splits, size)."""
        return [self.gather_ranks(group, column, slice(0, n)) for group, n in enumerate(self.sizes)]

    def gather_ranks(self, group: int, column: NDArray[Any], ranks: slice) -> NDArray[Any]:
        """As `gather`, for some of one group's entries."""
        sample = np.empty((len(self), ranks.stop - ranks.start), column.dtype)
        gather_masked(self.masks[group], column, ranks.start, sample)
        return sample

    def rows(self) -> list[Integers]:
        """For each group, its row numbers in rising order: (splits, size)."""
        return self.gather(np.arange(sum(self.sizes)))

    def count_levels(self, group: int, level_of_row: Integers) -> Floats:
        """How many rows of each level are in the group: (levels, splits)."""
        counts = np.empty((level_of_row[-1] + 1, len(self)))
        count_masked(np.ascontiguousarray(self.masks[group].T), level_of_row, counts)
        return counts

    def placement_sums(self, group: int, level_of_row: Integers) -> Floats:
        """See `sum_placements`: (3, splits)."""
        sums = np.zeros((3, len(self)))
        sum_placements(np.ascontiguousarray(self.masks[group].T), level_of_row, sums)
        return sums
