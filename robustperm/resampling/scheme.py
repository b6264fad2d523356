"""What every way of resampling has, and the choice between enumerating and sampling."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from robustperm._caution import Caution, Doubt
from robustperm._typing import Integers
from robustperm.resampling.seeds import Purpose, stream
from robustperm.resampling.stopping import Sequential

# The null distribution is kept, at eight bytes a resample.
MAX_RESAMPLES = 20_000_000
_USUAL = 9999
_CHUNK_WORDS = 2**15

Requested = float | Sequential


class Scheme(ABC):
    """A numbered list of resamples: all the distinct ones if ``requested`` allows, else a sample.

    ``sizes`` counts the units in each group. Where a unit is a cluster, the rows in a group vary
    from resample to resample. If ``sequential``, a p-value takes as many resamples as it needs,
    and all else, such as an interval, takes the first ``count``.
    """

    unit = "row"  # What is exchanged.
    kind = "permutation"  # Or "bootstrap".
    flips_signs = False
    doubts: tuple[Doubt, ...] = ()  # What always calls for a second opinion.
    noun: str  # As in "9,999 random splits".

    def __init__(self, sizes: tuple[int, ...], requested: Requested, seed: int) -> None:
        self.sizes, self._seed = sizes, seed
        self._key = stream(seed, Purpose.RESAMPLES).generate_state(1, np.uint64)[0]
        self.sequential: Sequential | None = None
        if isinstance(requested, Sequential):
            sequential, requested = requested, min(requested.most, _USUAL)
            self.sequential = sequential if self.n_distinct > requested else None
        count = min(self.n_distinct, requested)
        if count > MAX_RESAMPLES:
            raise ValueError(
                f"n_resamples={requested} asks for more than the limit of {MAX_RESAMPLES:,} "
                "resamples on these data. Pass a smaller n_resamples, such as 99_999, to sample."
            )
        self.count, self.exact = int(count), self.n_distinct <= requested

    @property
    def budget(self) -> Requested:
        """What another scheme must ask for to resample as much."""
        return self.sequential or self.count

    @property
    def n_distinct(self) -> float:
        """How many resamples `take` can enumerate. Past `MAX_RESAMPLES` it may be infinite."""
        return math.inf

    @property
    @abstractmethod
    def footprint(self) -> int:
        """The memory that one resample takes, in 8-byte words."""

    @abstractmethod
    def take(self, indices: Integers) -> Any:
        """The block of resamples with these numbers. Each is the same in any block."""

    def cautions(self) -> list[Caution]:
        return []

    @property
    def unmoved(self) -> Any:
        """For a scheme that keeps each unit in its group: the resample that changes nothing."""
        raise NotImplementedError

    def for_members(self, block: Any, of_row: Integers) -> Any:
        """For such a scheme of clusters: the block in which each row follows its cluster."""
        raise NotImplementedError

    def exactness(self, shift: str) -> str:
        """The summary's sentence on when the test is exact. ``shift`` is what the null moves."""
        return "Not exact at any sample size."

    def bootstrap(self, rng: np.random.Generator, n_draws: int) -> list[Integers]:
        """For each group, ``counts[draw, unit]``: how often a bootstrap draw picks each unit."""
        # By size, so that the order of unequal groups does not change their draws.
        by_size = sorted(range(len(self.sizes)), key=self.sizes.__getitem__)
        counts = {group: draw_counts(rng, n_draws, self.sizes[group]) for group in by_size}
        return [counts[group] for group in range(len(self.sizes))]

    def renewed(self, requested: Requested, seed: int) -> Self:
        """The same scheme with other random draws."""
        other = copy.copy(self)
        Scheme.__init__(other, self.sizes, requested, seed)
        return other


def draw_counts(rng: np.random.Generator, n_draws: int, size: int) -> Integers:
    """``counts[draw, i]``: how often a draw with replacement picks the i-th of ``size`` rows."""
    starts = np.arange(0, n_draws * size, size)[:, None]
    picks = rng.integers(size, size=(n_draws, size), dtype=np.int32) + starts
    return np.bincount(picks.ravel(), minlength=n_draws * size).reshape(n_draws, size)


def drawn_in_chunks(indices: Integers, footprint: int, seed: int, draw: Callable[..., Any]) -> Any:
    """Resamples from ``draw(rng, (count, footprint))``. Each chunk has its own stream."""
    shape = min(max(1, _CHUNK_WORDS // footprint), 512), footprint
    chunks, places = np.divmod(indices, shape[0])
    cuts, parts = np.flatnonzero(np.diff(chunks, prepend=-1)), []
    for chunk, wanted in zip(chunks[cuts].tolist(), np.split(places, cuts[1:]), strict=True):
        rng = np.random.default_rng(stream(seed, Purpose.RESAMPLES, chunk))
        parts.append(draw(rng, shape)[wanted])
    return np.concatenate(parts)
