"""The ways to resample n pairs (Konietschke and Pauly 2014)."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from robustperm._typing import Floats, Integers, Words
from robustperm.engine.seeds import Purpose, stream
from robustperm.schemes.base import plan_count
from robustperm.schemes.mask_kernels import draw_words
from robustperm.schemes.splits import pack_bits

Shape = tuple[int, int]
Sampler = Callable[[np.random.Generator, Shape], NDArray]

_CHUNK_WORDS = 2**15


class SignFlips:
    """A resample is a bit mask of the pairs whose difference changes sign."""

    def __init__(self, n_pairs: int, requested: float, seed: int) -> None:
        self._n_pairs = n_pairs
        self.count, self.exact = plan_count(2**n_pairs if n_pairs < 63 else math.inf, requested)
        self._key = stream(seed, Purpose.RESAMPLES).generate_state(1, np.uint64)[0]
        self._all_rows = pack_bits(np.ones(n_pairs, bool))

    @property
    def footprint(self) -> int:
        return len(self._all_rows)

    def take(self, indices: Integers) -> Words:
        if self.exact:
            return indices.astype(np.uint64)[:, None]
        words = np.empty((len(indices), len(self._all_rows)), np.uint64)
        draw_words(words, indices, self._key)
        words[:, -1] &= self._all_rows[-1]
        return words

    def renewed(self, requested: float, seed: int) -> "SignFlips":
        return SignFlips(self._n_pairs, requested, seed)


class Draws:
    """A resample is a row of ``width`` numbers from a sampler. Each chunk has its own stream."""

    def __init__(self, sampler: Sampler, width: int, requested: float, seed: int) -> None:
        self._sampler, self._width, self._seed = sampler, width, seed
        self.count, self.exact = plan_count(self._distinct(), requested)
        self._chunk = min(max(1, _CHUNK_WORDS // width), 512)

    def _distinct(self) -> float:
        return math.inf

    @property
    def footprint(self) -> int:
        return self._width

    def take(self, indices: Integers) -> NDArray:
        chunks, places = np.divmod(indices, self._chunk)
        cuts = np.flatnonzero(np.diff(chunks, prepend=-1))
        runs = zip(chunks[cuts].tolist(), np.split(places, cuts[1:]), strict=True)
        return np.concatenate([self._draw(chunk)[wanted] for chunk, wanted in runs])

    def _draw(self, chunk: int) -> NDArray:
        rng = np.random.default_rng(stream(self._seed, Purpose.RESAMPLES, chunk))
        return self._sampler(rng, (self._chunk, self._width))

    def renewed(self, requested: float, seed: int) -> "Draws":
        return type(self)(self._sampler, self._width, requested, seed)


class Orderings(Draws):
    """Permutations of ``width`` positions; all of them, if they fit."""

    def _distinct(self) -> float:
        return math.factorial(self._width) if self._width < 20 else math.inf

    def take(self, indices: Integers) -> NDArray:
        if not self.exact:
            return super().take(indices)
        orders, rows = np.tile(np.arange(self._width), (len(indices), 1)), np.arange(len(indices))
        for last in range(self._width - 1, 0, -1):  # A shuffle driven by the index's digits.
            indices, other = np.divmod(indices, last + 1)
            orders[rows, other], orders[:, last] = orders[:, last].copy(), orders[rows, other]
        return orders


def shuffled(rng: np.random.Generator, shape: Shape) -> Integers:
    return rng.permuted(np.broadcast_to(np.arange(shape[1]), shape), axis=1)


def with_replacement(rng: np.random.Generator, shape: Shape) -> Integers:
    return rng.integers(shape[1], size=shape)


def mammen(rng: np.random.Generator, shape: Shape) -> Floats:
    """Two points with mean 0, variance 1 and third moment 1."""
    root = math.sqrt(5)
    return (1 - root) / 2 + root * (rng.random(shape) < (root - 1) / (2 * root))


def normal(rng: np.random.Generator, shape: Shape) -> Floats:
    return rng.standard_normal(shape)
