"""The base class of resampling schemes, and the choice between enumeration and random sampling."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from robustperm._caution import Caution, Diagnostic
from robustperm._typing import Integers
from robustperm.resampling.seeds import Purpose, stream
from robustperm.resampling.stopping import Sequential

MAX_RESAMPLES = 20_000_000  # A limit on memory: the null distribution takes 8 bytes a resample.
DEFAULT_RESAMPLES = 9999  # Also, with n_resamples="auto", the number for all but p-values.
_CHUNK_WORDS = 2**15  # The 8-byte words drawn from one stream, unless one resample needs more.

Requested = float | Sequential  # The validated ``n_resamples``; infinity asks for enumeration.


class Scheme(ABC):
    """An indexed sequence of ``count`` resamples.

    If `n_distinct` is at most ``requested``, all resamples are enumerated and ``exact`` is True.
    That says nothing of the test's level; see `exactness`. Otherwise they are drawn independently
    at random, as they always are by a scheme that leaves `n_distinct` infinite.

    A `Sequential` request is treated as one for min(9,999, its limit) resamples. Unless those
    are enumerated, ``sequential`` is set: a p-value uses as many resamples as its stopping rule
    needs, and everything else, such as an interval, uses the first ``count``.

    ``sizes`` has the number of units in each group. If the units are clusters, the number of
    observations in a group varies between resamples.
    """

    unit = "observation"  # What is resampled, as the summary names it.
    kind = "permutation"  # Or "bootstrap".
    flips_signs = False
    shuffles_visits = False
    # The diagnostics that always call for a safeguard test (see `safeguards.rule`).
    diagnostics: tuple[Diagnostic, ...] = ()
    noun: str  # The summary's name for the resamples.

    def __init__(self, sizes: tuple[int, ...], requested: Requested, seed: int) -> None:
        self.sizes = sizes
        self.seed = seed
        # The seed of the compiled generators in `mask_kernels.py`.
        self._key = stream(seed, Purpose.RESAMPLES).generate_state(1, np.uint64)[0]
        self.sequential: Sequential | None = None
        if isinstance(requested, Sequential):
            sequential = requested
            requested = min(sequential.max_resamples, DEFAULT_RESAMPLES)
            self.sequential = sequential if self.n_distinct > requested else None
        count = min(self.n_distinct, requested)
        if count > MAX_RESAMPLES:
            raise ValueError(
                f"n_resamples={requested} asks for more than the limit of {MAX_RESAMPLES:,} "
                "resamples on these data. Pass a smaller n_resamples, such as 99_999, to sample."
            )
        self.count = int(count)
        self.exact = self.n_distinct <= requested

    @property
    def budget(self) -> Requested:
        """The value of ``requested`` that gives another scheme as many resamples as this one."""
        return self.sequential or self.count

    @property
    def n_distinct(self) -> float:
        """The number of resamples in a full enumeration; may be inf if above `MAX_RESAMPLES`."""
        return math.inf

    @property
    @abstractmethod
    def footprint(self) -> int:
        """The memory that one resample takes, in 8-byte words."""

    @abstractmethod
    def take(self, indices: Integers) -> Any:
        """Return the resamples with these indices, as a block: a batch to be evaluated together.

        Resample ``i`` is the same in whichever block it is requested.
        """

    def cautions(self) -> list[Caution]:
        """Return the cautions about using this scheme at this sample size."""
        return []

    @property
    def observed_resample(self) -> Any:
        """The observed sample as a block of one, for schemes that resample within units."""
        raise NotImplementedError

    def expand_to_members(self, block: Any, of_row: Integers) -> Any:
        """Expand a block over clusters to their members; member i is in cluster ``of_row[i]``.

        Only schemes that resample within units define this.
        """
        raise NotImplementedError

    def exactness(self, shift: str) -> str:
        """Return the summary's sentence on when the test is exact.

        ``shift`` describes the shift between the groups under H0, and is empty if there is none.
        """
        return "Not exact at any sample size."

    def bootstrap(self, rng: np.random.Generator, n_draws: int) -> list[Integers]:
        """Draw a within-group bootstrap: for each group, multinomial counts (draw, unit)."""
        # Smallest group first, so that the order of unequal groups does not change their draws.
        by_size = sorted(range(len(self.sizes)), key=self.sizes.__getitem__)
        counts = {group: draw_counts(rng, n_draws, self.sizes[group]) for group in by_size}
        return [counts[group] for group in range(len(self.sizes))]

    def renewed(self, requested: Requested, seed: int) -> Self:
        """Return a copy of the scheme with a new seed and number of resamples."""
        other = copy.copy(self)
        Scheme.__init__(other, self.sizes, requested, seed)
        return other


def draw_counts(rng: np.random.Generator, n_draws: int, size: int) -> Integers:
    """Draw bootstrap counts from Multinomial(size; 1/size, ..., 1/size), of shape (draw, size)."""
    starts = np.arange(0, n_draws * size, size)[:, None]
    picks = rng.integers(size, size=(n_draws, size), dtype=np.int32) + starts
    return np.bincount(picks.ravel(), minlength=n_draws * size).reshape(n_draws, size)


def drawn_in_chunks(
    indices: Integers, footprint: int, seed: int, draw: Callable[..., Any], max_chunk: int = 512
) -> Any:
    """Return the resamples with these indices, from ``draw(rng, (chunk_size, footprint))``.

    Resamples are generated in fixed chunks, each from a separate random stream, so that resample
    ``i`` does not depend on which others are requested. A chunk holds at most ``max_chunk``
    resamples, to limit the unused draws.
    """
    chunk_size = min(max(1, _CHUNK_WORDS // footprint), max_chunk)
    chunks, offsets = np.divmod(indices, chunk_size)
    starts = np.flatnonzero(np.diff(chunks, prepend=-1))
    parts = []
    for chunk, wanted in zip(chunks[starts].tolist(), np.split(offsets, starts[1:]), strict=True):
        rng = np.random.default_rng(stream(seed, Purpose.RESAMPLES, chunk))
        parts.append(draw(rng, (chunk_size, footprint))[wanted])
    return np.concatenate(parts)
