"""The loop that every test shares: take a block of resamples, score it, count the tails."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from robustperm._typing import Booleans, Floats, Integers
from robustperm.resampling.progress import share
from robustperm.resampling.stopping import Sequential, rounds, stopping_place
from robustperm.resampling.tails import Scores, SortKeys, TailCounts, Tails, count_true, extremes
from robustperm.resampling.workers import Execution, run_tasks

Output = TypeVar("Output")

# Sizes in 8-byte words: what a core's cache holds, and the most that one block may take.
CACHE_WORDS = 2**18
MEMORY_WORDS = 2**24


class Workload(NamedTuple):
    """What scoring one resample takes in words of memory, and the block size that pays."""

    footprint: int
    at_least: int = 1

    def block_size(self, extra_footprint: int = 0) -> int:
        footprint = self.footprint + extra_footprint
        wanted = max(CACHE_WORDS // footprint, self.at_least)
        return max(1, min(wanted, MEMORY_WORDS // footprint))


class Resamples(Protocol):
    """A numbered list. Resample ``i`` is the same in whatever block it is made."""

    count: int
    exact: bool  # Whether the list holds every distinct resample.
    sequential: Sequential | None

    @property
    def footprint(self) -> int:
        """The memory that one resample takes, in 8-byte words."""

    def take(self, indices: Integers) -> Any:
        """The block of resamples with these numbers."""


class Scorer(Protocol):
    """A fixed function of a resample, which is what makes a permutation test exact."""

    tails: Tails

    @property
    def workload(self) -> Workload: ...

    def score(self, resamples: Any) -> Scores: ...

    def score_observed(self) -> Scores: ...


class NullDistribution(NamedTuple):
    """The statistic on the data, its values on the resamples, and where it stands among them."""

    statistic: float
    values: Floats
    counts: TailCounts


def blocks_of(count: int, size: int) -> list[range]:
    return [range(start, min(start + size, count)) for start in range(0, count, size)]


def keep_freed_memory() -> None:
    """Freeing one large, untouched array makes glibc keep freed memory for reuse.

    Otherwise it returns each block's arrays to the system, and page faults cost a third more.
    """
    np.empty(31 * 2**20, np.uint8)


def _on_block(
    function: Callable[[Any], Output], scheme: Resamples, subset: Integers | range, task: range
) -> Output:
    own = subset[task.start : task.stop]
    return function(scheme.take(np.arange(own.start, own.stop) if isinstance(own, range) else own))


def map_blocks(
    function: Callable[[Any], Output],
    scheme: Resamples,
    workload: Workload,
    execution: Execution,
    subset: Integers | range | None = None,
) -> Iterator[Output]:
    """Yield ``function(block)`` over all resamples, or a subset, whatever the worker count."""
    keep_freed_memory()
    subset = range(scheme.count) if subset is None else subset
    tasks = blocks_of(len(subset), workload.block_size(scheme.footprint))
    return run_tasks(partial(_on_block, function, scheme, subset), tasks, execution)


def _score(scorer: Scorer, observed: SortKeys, block: Any) -> tuple[Floats, Booleans]:
    statistic, sort_keys = scorer.score(block)
    return statistic, extremes(sort_keys, observed)


def run_test(
    scheme: Resamples, scorer: Scorer, execution: Execution, observed: Scores | None = None
) -> NullDistribution:
    observed = scorer.score_observed() if observed is None else observed
    score = partial(_score, scorer, observed.sort_keys)
    if scheme.sequential is not None:
        found = _until_known(score, scheme, scheme.sequential.most, scorer, execution)
        return NullDistribution(float(observed.statistic[0]), *found)
    values, counts, n_run = np.empty(scheme.count), np.zeros((2, len(scorer.tails)), np.int64), 0
    for statistics, flags in map_blocks(score, scheme, scorer.workload, execution):
        values[n_run : (n_run := n_run + len(statistics))] = statistics
        counts += count_true(flags)
    tails = TailCounts.from_counts(counts, scheme.count, scheme.exact)
    return NullDistribution(float(observed.statistic[0]), values, tails)


def _until_known(
    score: Callable[[Any], Any], scheme: Resamples, most: int, scorer: Scorer, execution: Execution
) -> tuple[Floats, TailCounts]:
    values, counts = [], np.zeros((2, len(scorer.tails)), np.int64)
    for part in rounds(most):
        with share(len(part) / (most - part.start)):
            blocks = list(map_blocks(score, scheme, scorer.workload, execution, part))
        statistics, flags = (np.concatenate(each, axis=-1) for each in zip(*blocks, strict=True))
        place = int(stopping_place(counts[1], flags[1]))
        counts += count_true(flags[..., :place])
        values.append(statistics[: place + 1])
        if place < len(part):
            tails = TailCounts.from_counts(counts, part.start + place, exact=False)
            return np.concatenate(values), replace(tails, stopped_early=True)
    tails = TailCounts.from_counts(counts, most, exact=False)
    return np.concatenate(values), replace(tails, is_capped=True)
