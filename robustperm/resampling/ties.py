"""A fast form of `Permutations` for heavily tied data, which draws only counts of the tied values.

The pooled observations fall into parts: each long run of equal values, and then all the others.
The number that each group gets from each part is multivariate hypergeometric. A sum over a run is
its value times that count, so only the other observations need bit masks.

Which members of a run a group gets is drawn only if the full masks are requested. Each resample is
therefore a uniformly random permutation of all the observations, and suits any statistic on any
data. The method is this library's own.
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
    masked_column_sums,
    n_words,
    pack_bits,
    unpack_bits,
)


class TiedPermutations(Permutations):
    """Random permutations of data with runs of ties.

    ``runs`` has a slice of rows for each run, and ``other_rows`` has the rows that are in no run.
    `take` never enumerates, so the scheme must not be used where ``exact`` would be True.
    """

    def __init__(
        self, sizes: tuple[int, ...], runs: list[slice], requested: Requested, seed: int
    ) -> None:
        super().__init__(sizes, requested, seed)
        is_outside_runs = np.ones(sum(sizes), bool)
        for run in runs:
            is_outside_runs[run] = False
        self.runs = runs
        self.other_rows = np.flatnonzero(is_outside_runs)

    def take(self, indices: Integers) -> Splits:
        footprint = len(self.sizes) * (len(self.runs) + 1)
        counts = drawn_in_chunks(indices, footprint, self._seed, self._draw_counts)
        return TiedSplits(self, indices, counts)

    def renewed(self, requested: Requested, seed: int) -> Any:
        """Return ordinary `Permutations`, which are faster for new data with ties elsewhere."""
        return Permutations(self.sizes, requested, seed)

    def _draw_counts(self, rng: np.random.Generator, shape: tuple[int, int]) -> Integers:
        """Draw each group's count from each part, of shape (resample, part, group)."""
        lengths = [*(run.stop - run.start for run in self.runs), len(self.other_rows)]
        counts = np.empty((shape[0], len(lengths), len(self.sizes)), np.intp)
        vacancies = np.tile(self.sizes, (shape[0], 1))
        for part, length in enumerate(lengths):
            unassigned = np.full(shape[0], length)
            for group in range(len(self.sizes)):
                later_vacancies = vacancies[:, group + 1 :].sum(axis=1)
                count = rng.hypergeometric(vacancies[:, group], later_vacancies, unassigned)
                counts[:, part, group] = count
                unassigned = unassigned - count
            vacancies -= counts[:, part]
        return counts

    def masks_within(self, part: int, indices: Integers, counts: Integers) -> Words:
        """Assign one part's observations to the groups at random, given the part's counts.

        Shapes: counts (resample, group); result (group, resample, word).
        """
        masks = np.empty((len(self.sizes), len(indices), n_words(counts[0].sum())), np.uint64)
        part_indices = indices * (len(self.runs) + 1) + part
        order = np.lexsort(counts.T)
        starts = np.flatnonzero(np.diff(counts[order], axis=0, prepend=-1).any(axis=1)).tolist()
        for start, stop in pairwise([*starts, len(order)]):  # Equal counts are drawn together.
            batch = order[start:stop]
            sizes = tuple(counts[batch[0]].tolist())
            masks[:, batch] = drawn_masks(sizes, part_indices[batch], self._key)
        return masks


class TiedSplits(Splits):
    """A block (batch) of `TiedPermutations`, held as counts. The masks are built on first use."""

    def __init__(self, scheme: TiedPermutations, indices: Integers, counts: Integers) -> None:
        self.scheme = scheme
        self._indices = indices
        self._counts = counts
        object.__setattr__(self, "sizes", scheme.sizes)  # `Splits` is frozen.

    def __len__(self) -> int:
        return len(self._indices)

    def select(self, chosen: Integers) -> Splits:
        return TiedSplits(self.scheme, self._indices[chosen], self._counts[chosen])

    def _masks_within(self, part: int) -> Words:
        return self.scheme.masks_within(part, self._indices, self._counts[:, part])

    @cached_property
    def masks(self) -> Words:
        scheme = self.scheme
        n_rows = sum(self.sizes)
        masks = np.zeros((len(self.sizes), len(self), n_words(n_rows)), np.uint64)
        for part, run in enumerate(scheme.runs):
            for group_masks, within in zip(masks, self._masks_within(part), strict=True):
                place_bits(within[:, None], run.start, run.stop - run.start, group_masks)
        if len(scheme.other_rows):
            flags = np.zeros((len(self.sizes), n_rows), bool)
            within = self._masks_within(len(scheme.runs))
            for i in range(len(self)):
                flags[:, scheme.other_rows] = unpack_bits(within[:, i], len(scheme.other_rows))
                masks[:, i] |= pack_bits(flags)
        return masks

    def sums(self, terms: Floats) -> Floats:
        """Return each group's sum of each term, of shape (group, term, resample).

        Each row of ``terms`` has one value for each run, then one for each other observation.
        """
        n_runs = len(self.scheme.runs)
        sums = terms[:, :n_runs] @ self._counts[:, :n_runs].T
        if len(self.scheme.other_rows):
            other_terms = np.ascontiguousarray(terms[:, n_runs:])
            for group_sums, masks in zip(sums, self._masks_within(n_runs), strict=True):
                group_sums += masked_column_sums(masks, other_terms)
        return sums
