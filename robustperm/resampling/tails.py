"""Comparing resamples with the observed data, and turning the counts into p-values."""

import math
from dataclasses import dataclass
from enum import Enum
from typing import Any, NamedTuple

import numpy as np

from robustperm._typing import Booleans, Floats, Integers


class Tail(Enum):
    """The direction in which a statistic is extreme."""

    GREATER = "greater"
    LESS = "less"
    ABSOLUTE = "absolute"


Tails = tuple[Tail, ...]


def signed_tails(alternative: str, two_sided: str) -> Tails:
    """The tails to count for a statistic with a sign. Two tails mean the doubled p-value."""
    if alternative != "two-sided":
        return (Tail(alternative),)
    return (Tail.GREATER, Tail.LESS) if two_sided == "doubled" else (Tail.ABSOLUTE,)


# For kernels: a statistic x is turned towards a tail as the larger of a * x and b * x.
TAIL_SIGNS = {Tail.GREATER: (1.0, 1.0), Tail.LESS: (-1.0, -1.0), Tail.ABSOLUTE: (1.0, -1.0)}
_ORIENT = {Tail.GREATER: np.positive, Tail.LESS: np.negative, Tail.ABSOLUTE: np.absolute}


def orient(values: Floats, tails: Tails) -> Floats:
    """A copy of the values for each tail, turned so that larger is more extreme."""
    oriented = np.empty((len(tails), *values.shape))
    for tail, row in zip(tails, oriented, strict=True):
        _ORIENT[tail](values, out=row)
    return oriented


class Tolerance(NamedTuple):
    """How far rounding can part two values that are equal in exact arithmetic."""

    relative: Any  # A number, or an array that broadcasts with the values.
    absolute: Any

    def band(self, values: Floats) -> tuple[Floats, Floats]:
        """The limits of what ties with each value. An infinite value ties only with itself."""
        width = np.where(np.isinf(values), 0.0, np.abs(values)) * self.relative + self.absolute
        return values - width, values + width


class SortKey(NamedTuple):
    """``values[tail, resample]``, larger where a resample is more extreme."""

    values: Floats
    tolerance: Tolerance


# Resamples are ranked by the first key; each later key breaks the ties left so far.
SortKeys = tuple[SortKey, ...]


class Scores(NamedTuple):
    """A block's statistics, and the keys by which its resamples are ranked."""

    statistic: Floats
    sort_keys: SortKeys


def at_least(sort_keys: SortKeys, reference: SortKeys, *, strictly: bool = False) -> Booleans:
    """Whether each resample is at least as extreme as the reference, or strictly more so."""
    verdict = None
    for key, reference_key in zip(sort_keys[::-1], reference[::-1], strict=True):
        low, high = reference_key.tolerance.band(reference_key.values)
        if verdict is None:
            verdict = key.values > high if strictly else key.values >= low
        else:
            verdict = (key.values > high) | ((key.values >= low) & verdict)
    assert verdict is not None
    return verdict


def count_true(flags: Booleans) -> Integers:
    """Along the last axis. Packing the flags first is several times faster than summing them."""
    return np.bitwise_count(np.packbits(flags, axis=-1)).sum(axis=-1, dtype=np.int64)


def extremes(sort_keys: SortKeys, observed: SortKeys) -> Booleans:
    """For each tail, which resamples lie beyond the observed data, and at or beyond them."""
    if any(np.isnan(key.values).any() for key in (*sort_keys, *observed)):
        raise FloatingPointError("The statistic is NaN in a resample, so no p-value exists.")
    return np.array([at_least(sort_keys, observed, strictly=flag) for flag in (True, False)])


def count_extremes(sort_keys: SortKeys, observed: SortKeys) -> Integers:
    return count_true(extremes(sort_keys, observed))


@dataclass(frozen=True)
class TailCounts:
    """For each tail, where the observed data stand among ``total`` resamples, theirs included."""

    beyond: tuple[int, ...]
    reached: tuple[int, ...]
    total: int
    exact: bool
    stopped_early: bool = False
    is_capped: bool = False  # It would have gone on.

    @classmethod
    def from_counts(cls, counts: Integers, n_resamples: int, exact: bool) -> "TailCounts":
        beyond, reached = counts.tolist()
        # An enumeration holds the observed split, unless a null value has moved its statistic.
        reached = [max(count, 1) if exact else count + 1 for count in reached]
        return cls(tuple(beyond), tuple(reached), n_resamples + (not exact), exact)

    @property
    def pvalue(self) -> float:
        return min(1.0, len(self.reached) * min(self.reached) / self.total)

    @property
    def pvalue_se(self) -> float:
        if self.exact:
            return 0.0
        tail = min(self.reached) / self.total
        return len(self.reached) * math.sqrt(tail * (1 - tail) / (self.total - 1))

    def rejection_probability(self, alpha: float) -> float:
        """Each tail spends its share of alpha, splitting what is left among the tied resamples."""
        budget = alpha * self.total / len(self.reached)
        chances = (
            min(1.0, max(0.0, (budget - beyond) / max(reached - beyond, 1)))
            for beyond, reached in zip(self.beyond, self.reached, strict=True)
        )
        return min(1.0, sum(chances))


def critical_rank(alpha: float, n_tails: int, n_resamples: int, exact: bool) -> int:
    """A test rejects just when the data are beyond the resample of this rank; 0 is never."""
    total = n_resamples + (not exact)
    allowed = int(alpha * total / n_tails) + 1
    while n_tails * allowed / total > alpha:  # The p-value's own arithmetic.
        allowed -= 1
    return allowed + exact if allowed else 0


def turned(values: Floats, alternative: str) -> Floats:
    """Signed statistics, turned to grow with the evidence for this alternative."""
    return {"two-sided": np.abs, "greater": np.positive, "less": np.negative}[alternative](values)
