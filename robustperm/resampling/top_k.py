"""Resamples of a huge sample, in which only its K most influential units are drawn one by one.

The other units enter through their sums, which `statistics.top_k` computes from the standard normal
variables that each resample carries. In a permutation, the numbers of the K units that go to each
group are multivariate hypergeometric, and given those numbers every assignment is equally likely.
So these units have exactly the distribution that they have in a permutation of all N.
"""

from abc import abstractmethod
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from robustperm._typing import Floats, Integers, Words
from robustperm.resampling.mask_kernels import draw_words
from robustperm.resampling.permutations import drawn_masks
from robustperm.resampling.scheme import Requested, Scheme, drawn_in_chunks
from robustperm.resampling.seeds import Purpose, stream
from robustperm.resampling.splits import n_words


class TopKBlock(NamedTuple):
    """A block of resamples, which is drawn only if its estimates are not already known."""

    scheme: "TopKScheme"
    indices: Integers


class StratumDraws(NamedTuple):
    """One stratum's part of a block of resamples."""

    masks: Words  # Of the K units: (group, resample, word). For sign flips, the units to negate.
    n_others: Floats  # The number of other units in each group: (group, resample).
    indices: Integers
    key: np.uint64

    def normals(self, count: int) -> Floats:
        """Return independent standard normal variables, of shape (group, count, resample)."""
        k = len(self.masks)
        words = np.empty((len(self.indices), count * k), np.uint64)
        draw_words(words, self.indices, self.key)
        uniforms = ((words.T >> np.uint64(12)).view(np.int64) + 0.5) * 2.0**-52
        return special.ndtri(uniforms).reshape(count, k, -1).swapaxes(0, 1)


class TopKScheme(Scheme):
    """Base class. Shapes: ``counts`` of all units (stratum, group); ``n_top``, K (stratum,)."""

    def __init__(self, counts: Integers, n_top: list[int], requested: Requested, seed: int) -> None:
        super().__init__(tuple(counts.sum(axis=0).tolist()), requested, seed)
        self._counts = counts
        self._n_top = n_top
        # For each stratum, the seeds of its counts, its masks and its normal variables.
        keys = stream(seed, Purpose.RESAMPLES).generate_state(3 * len(counts), np.uint64)
        self._keys = keys.reshape(-1, 3)

    @property
    def footprint(self) -> int:
        return len(self.sizes) * sum(n_words(size) + 1 for size in self._n_top)

    def take(self, indices: Integers) -> TopKBlock:
        return TopKBlock(self, indices)

    @abstractmethod
    def draw(self, indices: Integers) -> list[StratumDraws]:
        """Return each stratum's part of the resamples with these indices."""


class TopKPermutations(TopKScheme):
    """Permutations within strata."""

    def draw(self, indices: Integers) -> list[StratumDraws]:
        blocks = []
        for sizes, n_top, keys in zip(self._counts, self._n_top, self._keys, strict=True):
            count_key, mask_key, normal_key = keys
            draw = partial(_draw_counts, sizes, n_top)
            counts = drawn_in_chunks(indices, len(sizes), int(count_key), draw, max_chunk=1024)
            expected = np.diff(sizes.cumsum() * n_top // sizes.sum(), prepend=0)
            masks = drawn_masks(tuple(expected.tolist()), indices, mask_key, counts)
            blocks.append(
                StratumDraws(masks, (sizes - counts).T.astype(float), indices, normal_key)
            )
        return blocks


def _draw_counts(
    sizes: Integers, n_top: int, rng: np.random.Generator, shape: tuple[int, int]
) -> Integers:
    return rng.multivariate_hypergeometric(sizes, n_top, shape[0])


class TopKFlips(TopKScheme):
    """Sign flips. Each group of the data is a stratum."""

    flips_signs = True

    def draw(self, indices: Integers) -> list[StratumDraws]:
        blocks = []
        for sizes, n_top, keys in zip(self._counts, self._n_top, self._keys, strict=True):
            _, mask_key, normal_key = keys
            flips = np.empty((len(indices), n_words(n_top)), np.uint64)
            draw_words(flips, indices, mask_key)
            flips[:, -1] &= np.uint64(2 ** ((n_top - 1) % 64 + 1) - 1)  # Clear the padding.
            n_others = np.full((1, 1), sizes.sum() - float(n_top))
            blocks.append(StratumDraws(flips[None], n_others, indices, normal_key))
        return blocks
