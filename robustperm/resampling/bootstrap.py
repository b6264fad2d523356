"""Within-group bootstrap draws, made once and reused for every permutation.

A draw says how often each position in a group is picked, whatever observations a permutation puts
there. A bootstrap p-value is then a fixed function of the permutation, so the permutation test of
that p-value stays exact under exchangeability. Reusing the draws is this library's own device.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from robustperm._typing import Floats, Integers
from robustperm.resampling.run import MEMORY_WORDS, blocks_of
from robustperm.resampling.scheme import Scheme
from robustperm.resampling.seeds import Purpose, stream

_MOST_DRAWS_IN_A_CHUNK = 512
_CHUNK_WORDS = 2**20  # The memory for one chunk of draws, in 8-byte words.


def counts_to_positions(counts: Integers | Floats) -> Integers:
    """Convert bootstrap counts to the positions drawn, ascending so that samples stay sorted.

    Shapes: counts and the result (draw, observation).
    """
    n_draws, size = counts.shape
    repeats = counts.ravel().astype(np.intp, copy=False)
    return np.repeat(np.tile(np.arange(size), n_draws), repeats).reshape(n_draws, size)


class SharedDraws:
    """An iterable over chunks of bootstrap draws, which gives the same draws in every pass.

    A chunk is a list with ``prepare(counts)`` for each group, where counts has the shape
    (draw, unit); for `Assignments` it holds positions instead. Chunks are cached while memory
    allows, and the rest are regenerated from their seeds. ``layer`` gives each level of a nested
    bootstrap an independent random stream. ``words_per_draw`` is the memory that the caller needs
    for one draw, in 8-byte words, and can only shrink the chunks.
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
        draws_that_fit = _CHUNK_WORDS // max(sum(scheme.sizes), words_per_draw)
        self.chunk_size = max(1, min(n_draws, _MOST_DRAWS_IN_A_CHUNK, draws_that_fit))
        self._scheme = scheme
        self._seed = seed
        self._layer = layer
        self._prepare = prepare
        self._chunks = blocks_of(n_draws, self.chunk_size)
        self.count = n_draws
        self._cache: list[list[Any]] = []
        cached_words = 0
        while len(self._cache) < len(self._chunks) and cached_words < MEMORY_WORDS // 2:
            self._cache.append(self._draw(len(self._cache)))
            cached_words += sum(prepared.size for prepared in self._cache[-1])

    def __iter__(self) -> Iterator[list[Any]]:
        yield from self._cache
        for index in range(len(self._cache), len(self._chunks)):
            yield self._draw(index)

    def between(self, start: int, stop: int) -> Iterator[list[Any]]:
        """Yield the chunks, trimmed to the draws numbered ``start`` to ``stop - 1``."""
        for index, draws in enumerate(self._chunks):
            if start < draws.stop and draws.start < stop:
                chunk = self._cache[index] if index < len(self._cache) else self._draw(index)
                selected = slice(max(start - draws.start, 0), stop - draws.start)
                yield [prepared[..., selected, :] for prepared in chunk]

    def _draw(self, index: int) -> list[Any]:
        rng = np.random.default_rng(stream(self._seed, Purpose.BOOTSTRAP, self._layer, index))
        drawn = self._scheme.bootstrap(rng, len(self._chunks[index]))
        return [self._prepare(counts) for counts in drawn]
