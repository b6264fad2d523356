"""Bootstrap draws within groups, shared by every permutation."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from robustperm._typing import Floats, Integers
from robustperm.resampling.run import MEMORY_WORDS, blocks_of
from robustperm.resampling.scheme import Scheme
from robustperm.resampling.seeds import Purpose, stream

_MOST_DRAWS_IN_A_CHUNK = 512
_CHUNK_WORDS = 2**20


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
        scheme: Scheme,
        n_draws: int,
        seed: int,
        layer: int,
        prepare: Callable[[Integers], Any],
        words_per_draw: int = 0,
    ) -> None:
        fitting = _CHUNK_WORDS // max(sum(scheme.sizes), words_per_draw)
        self.chunk_size = max(1, min(n_draws, _MOST_DRAWS_IN_A_CHUNK, fitting))
        self._scheme, self._seed, self._layer, self._prepare = scheme, seed, layer, prepare
        self._chunks = blocks_of(n_draws, self.chunk_size)
        self.count = n_draws
        self._kept: list[list[Any]] = []
        kept_words = 0
        while len(self._kept) < len(self._chunks) and kept_words < MEMORY_WORDS // 2:
            self._kept.append(self._draw(len(self._kept)))
            kept_words += sum(prepared.size for prepared in self._kept[-1])

    def __iter__(self) -> Iterator[list[Any]]:
        yield from self._kept
        for index in range(len(self._kept), len(self._chunks)):
            yield self._draw(index)

    def between(self, start: int, stop: int) -> Iterator[list[Any]]:
        """The chunks, cut down to the draws with these numbers."""
        for index, numbers in enumerate(self._chunks):
            if start < numbers.stop and numbers.start < stop:
                chunk = self._kept[index] if index < len(self._kept) else self._draw(index)
                cut = slice(max(start - numbers.start, 0), stop - numbers.start)
                yield [prepared[..., cut, :] for prepared in chunk]

    def _draw(self, index: int) -> list[Any]:
        rng = np.random.default_rng(stream(self._seed, Purpose.BOOTSTRAP, self._layer, index))
        drawn = self._scheme.bootstrap(rng, len(self._chunks[index]))
        return [self._prepare(counts) for counts in drawn]
