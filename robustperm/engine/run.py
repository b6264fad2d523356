"""The loop that every test shares: take a block of resamples, score it, count the tails."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from robustperm._typing import Floats, Integers
from robustperm.engine.tails import Evidence, Scores, Tails, Tally, count_extremes
from robustperm.engine.workers import Execution, run_tasks
from robustperm.schemes.base import Scheme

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


class Scorer(Protocol):
    """A fixed function of a resample, which is what makes a permutation test exact."""

    tails: Tails

    @property
    def workload(self) -> Workload: ...

    def score(self, resamples: Any) -> Scores: ...

    def score_observed(self) -> Scores: ...


@dataclass(frozen=True)
class Outcome:
    """Everything that the resampling found."""

    statistic: float
    null_distribution: Floats
    tally: Tally


@dataclass(frozen=True)
class _BlockJob(Generic[Output]):
    scheme: Scheme
    function: Callable[[Any], Output]
    subset: Integers | None

    def __call__(self, task: range) -> Output:
        numbers = np.arange(task.start, task.stop)
        return self.function(
            self.scheme.take(numbers if self.subset is None else self.subset[numbers])
        )


def blocks_of(count: int, size: int) -> list[range]:
    return [range(start, min(start + size, count)) for start in range(0, count, size)]


def keep_freed_memory() -> None:
    """Freeing one large, untouched array makes glibc keep freed memory for reuse.

    Otherwise it returns each block's arrays to the system, and page faults cost a third more.
    """
    np.empty(31 * 2**20, np.uint8)


def map_blocks(
    function: Callable[[Any], Output],
    scheme: Scheme,
    workload: Workload,
    execution: Execution,
    subset: Integers | None = None,
) -> Iterator[Output]:
    """Yield ``function(block)`` over all resamples, or a subset, whatever the worker count."""
    keep_freed_memory()
    tasks = blocks_of(
        scheme.count if subset is None else len(subset), workload.block_size(scheme.footprint)
    )
    return run_tasks(_BlockJob(scheme, function, subset), tasks, execution)


def _score_and_count(scorer: Scorer, observed: Evidence, block: Any) -> tuple[Floats, Integers]:
    statistic, evidence = scorer.score(block)
    return statistic, count_extremes(evidence, observed)


def run_test(scheme: Scheme, scorer: Scorer, execution: Execution) -> Outcome:
    observed = scorer.score_observed()
    null_distribution = np.empty(scheme.count)
    counts = np.zeros((2, len(scorer.tails)), np.int64)
    function = partial(_score_and_count, scorer, observed.evidence)
    filled = 0
    for statistics, block_counts in map_blocks(function, scheme, scorer.workload, execution):
        null_distribution[filled : filled + len(statistics)] = statistics
        filled += len(statistics)
        counts += block_counts
    tally = Tally.from_counts(counts, scheme.count, scheme.exact)
    return Outcome(float(observed.statistic[0]), null_distribution, tally)
