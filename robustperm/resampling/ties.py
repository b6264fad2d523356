"""Splits of rows that are mostly tied: of a long run of equal rows, only a count is drawn.

Each is still a uniformly random split of all the rows. Which rows of a run a group gets is drawn
only if something asks for the masks, so any statistic may meet these splits, on any data.
"""

from __future__ import annotations

from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from robustperm._typing import Floats, Integers, Words
from robustperm.resampling.mask_kernels import place_bits
from robustperm.resampling.permutations import Permutations, drawn_masks
from robustperm.resampling.scheme import Requested, drawn_in_chunks
from robustperm.resampling.splits import (
    Splits,
    masked_sums_of_each,
    n_words,
    pack_bits,
    unpack_bits,
)


class TiedPermutations(Permutations):
    """``runs`` are slices of the rows. Those in none of them are `loose`."""

    def __init__(
        self, sizes: tuple[int, ...], runs: list[slice], requested: Requested, seed: int
    ) -> None:
        super().__init__(sizes, requested, seed)
        is_loose = np.ones(sum(sizes), bool)
        for run in runs:
            is_loose[run] = False
        self.runs, self.loose = runs, np.flatnonzero(is_loose)

    def take(self, indices: Integers) -> Splits:
        footprint = len(self.sizes) * (len(self.runs) + 1)
        counts = drawn_in_chunks(indices, footprint, self._seed, self._draw_counts)
        return TiedSplits(self, indices, counts)

    def renewed(self, requested: Requested, seed: int) -> Any:
        """For other data, whose runs lie elsewhere, plain masks are quicker."""
        return Permutations(self.sizes, requested, seed)

    def _draw_counts(self, rng: np.random.Generator, shape: tuple[int, int]) -> Integers:
        """``counts[split, part, group]``, where the parts are the runs and then the loose rows."""
        lengths = [*(run.stop - run.start for run in self.runs), len(self.loose)]
        counts = np.empty((shape[0], len(lengths), len(self.sizes)), np.intp)
        room = np.tile(self.sizes, (shape[0], 1))
        for part, length in enumerate(lengths):
            left = np.full(shape[0], length)
            for group in range(len(self.sizes)):
                own = rng.hypergeometric(room[:, group], room[:, group + 1 :].sum(axis=1), left)
                counts[:, part, group], left = own, left - own
            room -= counts[:, part]
        return counts

    def masks_within(self, part: int, indices: Integers, counts: Integers) -> Words:
        """``masks[group, split]`` of one part's rows, given its ``counts[split, group]``."""
        masks = np.empty((len(self.sizes), len(indices), n_words(counts[0].sum())), np.uint64)
        numbers, order = indices * (len(self.runs) + 1) + part, np.lexsort(counts.T)
        starts = np.flatnonzero(np.diff(counts[order], axis=0, prepend=-1).any(axis=1)).tolist()
        for start, stop in pairwise([*starts, len(order)]):  # Equal counts are drawn together.
            alike = order[start:stop]
            sizes = tuple(counts[alike[0]].tolist())
            masks[:, alike] = drawn_masks(sizes, numbers[alike], self._key)
        return masks


class TiedSplits(Splits):
    def __init__(self, scheme: TiedPermutations, indices: Integers, counts: Integers) -> None:
        self.scheme, self._indices, self._counts = scheme, indices, counts
        object.__setattr__(self, "sizes", scheme.sizes)

    def __len__(self) -> int:
        return len(self._indices)

    def select(self, chosen: Integers) -> Splits:
        return TiedSplits(self.scheme, self._indices[chosen], self._counts[chosen])

    def _masks_within(self, part: int) -> Words:
        return self.scheme.masks_within(part, self._indices, self._counts[:, part])

    @cached_property
    def masks(self) -> Words:
        scheme, n_rows = self.scheme, sum(self.sizes)
        masks = np.zeros((len(self.sizes), len(self), n_words(n_rows)), np.uint64)
        for part, run in enumerate(scheme.runs):
            for own, within in zip(masks, self._masks_within(part), strict=True):
                place_bits(within[:, None], run.start, run.stop - run.start, own)
        if len(scheme.loose):
            flags = np.zeros((len(self.sizes), n_rows), bool)
            within = self._masks_within(len(scheme.runs))
            for i in range(len(self)):
                flags[:, scheme.loose] = unpack_bits(within[:, i], len(scheme.loose))
                masks[:, i] |= pack_bits(flags)
        return masks

    def sums(self, terms: Floats) -> Floats:
        """``sums[group, term, split]``. Each term has a value for each run, then each loose row."""
        n_runs = len(self.scheme.runs)
        sums = terms[:, :n_runs] @ self._counts[:, :n_runs].T
        if len(self.scheme.loose):
            loose = np.ascontiguousarray(terms[:, n_runs:])
            for own, masks in zip(sums, self._masks_within(n_runs), strict=True):
                own += masked_sums_of_each(masks, loose)
        return sums
