"""Bootstrap draws within groups, shared by every permutation."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from robustperm._typing import Floats, Integers
from robustperm.engine.run import MEMORY_WORDS, blocks_of
from robustperm.engine.seeds import Purpose, stream

_MOST_DRAWS_IN_A_CHUNK = 512
_CHUNK_WORDS = 2**20


def draw_counts(rng: np.random.Generator, n_draws: int, size: int) -> Integers:
    """``counts[draw, i]``: how often a draw with replacement picks the i-th of ``size`` rows."""
    starts = np.arange(0, n_draws * size, size)[:, None]
    picks = rng.integers(size, size=(n_draws, size), dtype=np.int32) + starts
    return np.bincount(picks.ravel(), minlength=n_draws * size).reshape(n_draws, size)


def counts_to_positions(counts: Integers | Floats) -> Integers:
    """The picked rows of each draw, in rising order, so that sorted samples stay sorted."""
    n_draws, size = counts.shape
    repeats = counts.ravel().astype(np.intp, copy=False)
    return np.repeat(np.tile(np.arange(size), n_draws), repeats).reshape(n_draws, size)


class SharedDraws:
    """Chunks of draws. A chunk has, for each group, what ``prepare`` makes of its counts.

    Chunks are kept while memory allows. The others are drawn again from their seeds.
    """

    def __init__(
        self,
        sizes: tuple[int, ...],
        n_draws: int,
        seed: int,
        layer: int,
        prepare: Callable[[Integers], Any],
        words_per_draw: int = 0,
    ) -> None:
        fitting = _CHUNK_WORDS // max(sum(sizes), words_per_draw)
        self.chunk_size = max(1, min(n_draws, _MOST_DRAWS_IN_A_CHUNK, fitting))
        self._sizes, self._seed, self._layer, self._prepare = sizes, seed, layer, prepare
        self._chunks = blocks_of(n_draws, self.chunk_size)
        self._kept: list[list[Any]] = []
        kept_words = 0
        while len(self._kept) < len(self._chunks) and kept_words < MEMORY_WORDS // 2:
            self._kept.append(self._draw(len(self._kept)))
            kept_words += sum(prepared.size for prepared in self._kept[-1])

    def __iter__(self) -> Iterator[list[Any]]:
        yield from self._kept
        for index in range(len(self._kept), len(self._chunks)):
            yield self._draw(index)

    def _draw(self, index: int) -> list[Any]:
        rng = np.random.default_rng(stream(self._seed, Purpose.BOOTSTRAP, self._layer, index))
        # By size, so that the order of unequal groups does not change their draws.
        by_size = sorted(range(len(self._sizes)), key=self._sizes.__getitem__)
        n_draws = len(self._chunks[index])
        counts = {group: draw_counts(rng, n_draws, self._sizes[group]) for group in by_size}
        return [self._prepare(counts[group]) for group in range(len(self._sizes))]
