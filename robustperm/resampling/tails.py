"""Tail counts of a resampling distribution, and the p-values that follow from them.

Let c be the number of resamples whose statistic is at least as extreme as the observed one. Then

    p = max(c, 1) / M        if all M distinct resamples are enumerated,
    p = (1 + c) / (1 + B)    for B random resamples.

With two tails, the p-value is twice the smaller one, and at most 1. That is the rule of Konietschke
and Pauly (2014, section 2.1), except that here ties count in both tails and the observed sample
counts as a resample. Values that differ only by rounding error are ties; see `Tolerance`.
"""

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
    """Return the tails to count for a signed statistic. Two tails give the doubled p-value."""
    if alternative != "two-sided":
        return (Tail(alternative),)
    return (Tail.GREATER, Tail.LESS) if two_sided == "doubled" else (Tail.ABSOLUTE,)


# For compiled code: with the signs (a, b), max(a * x, b * x) orients x as `orient` does.
TAIL_SIGNS = {Tail.GREATER: (1.0, 1.0), Tail.LESS: (-1.0, -1.0), Tail.ABSOLUTE: (1.0, -1.0)}
_ORIENT = {Tail.GREATER: np.positive, Tail.LESS: np.negative, Tail.ABSOLUTE: np.absolute}


def orient(values: Floats, tails: Tails) -> Floats:
    """Stack x, -x or |x| for each tail on a new first axis, so that larger is more extreme."""
    oriented = np.empty((len(tails), *values.shape))
    for tail, row in zip(tails, oriented, strict=True):
        _ORIENT[tail](values, out=row)
    return oriented


class Tolerance(NamedTuple):
    """A bound on the rounding error between two values that are equal in exact arithmetic."""

    relative: Any  # A number, or an array that broadcasts with the values.
    absolute: Any

    def band(self, values: Floats) -> tuple[Floats, Floats]:
        """Return the limits of the ties with each value. Infinity ties only with itself."""
        width = np.where(np.isinf(values), 0.0, np.abs(values)) * self.relative + self.absolute
        return values - width, values + width


class SortKey(NamedTuple):
    """Values that rank resamples, of shape (tail, resample). Larger is more extreme."""

    values: Floats
    tolerance: Tolerance


# Resamples are ranked by the first key; each later key breaks the ties left so far.
SortKeys = tuple[SortKey, ...]


class Scores(NamedTuple):
    """The test statistic on a block of resamples, and the keys by which they are ranked."""

    statistic: Floats
    sort_keys: SortKeys


def at_least(sort_keys: SortKeys, reference: SortKeys, *, strictly: bool = False) -> Booleans:
    """Flag the resamples that are at least as extreme as the reference, or strictly more so.

    The keys are compared lexicographically, each with the reference's tolerance for ties.
    """
    flags = None
    for key, reference_key in zip(sort_keys[::-1], reference[::-1], strict=True):
        low, high = reference_key.tolerance.band(reference_key.values)
        if flags is None:
            flags = key.values > high if strictly else key.values >= low
        else:
            flags = (key.values > high) | ((key.values >= low) & flags)
    assert flags is not None
    return flags


def count_true(flags: Booleans) -> Integers:
    """Return ``flags.sum(axis=-1)``, several times faster, by packing the flags into bits."""
    return np.bitwise_count(np.packbits(flags, axis=-1)).sum(axis=-1, dtype=np.int64)


def extremes(sort_keys: SortKeys, observed: SortKeys) -> Booleans:
    """Flag the resamples that are [0] more extreme than the data, and [1] at least as extreme.

    Shapes: result (2, tail, resample).
    """
    if any(np.isnan(key.values).any() for key in (*sort_keys, *observed)):
        raise FloatingPointError("The statistic is NaN in a resample, so no p-value exists.")
    return np.array([at_least(sort_keys, observed, strictly=flag) for flag in (True, False)])


@dataclass(frozen=True)
class TailCounts:
    """The counts behind a p-value, among ``total`` resamples that include the observed sample."""

    beyond: tuple[int, ...]  # For each tail, the resamples more extreme than the data.
    reached: tuple[int, ...]  # For each tail, those at least as extreme.
    total: int
    exact: bool  # Whether the resamples were enumerated.
    stopped_early: bool = False  # Whether the sequential stopping rule was met.
    is_capped: bool = False  # Whether a sequential run hit its limit before the rule was met.

    @classmethod
    def from_counts(cls, counts: Integers, n_resamples: int, exact: bool) -> "TailCounts":
        """Add the observed sample to the counts of `extremes`, which have the shape (2, tail)."""
        beyond, reached = counts.tolist()
        # An enumeration already includes the observed sample. Its count can still be 0 if a null
        # value has shifted the observed statistic, and is then raised to 1.
        reached = [max(count, 1) if exact else count + 1 for count in reached]
        return cls(tuple(beyond), tuple(reached), n_resamples + (not exact), exact)

    @property
    def pvalue(self) -> float:
        """The smallest tail proportion times the number of tails, and at most 1."""
        return min(1.0, len(self.reached) * min(self.reached) / self.total)

    @property
    def pvalue_se(self) -> float:
        """The Monte Carlo standard error of the p-value, from the binomial variance."""
        if self.exact:
            return 0.0
        p = min(self.reached) / self.total
        return len(self.reached) * math.sqrt(p * (1 - p) / (self.total - 1))

    def rejection_probability(self, alpha: float) -> float:
        """Return the probability with which the randomized test rejects at level ``alpha``.

        Each tail contributes (alpha * total / n_tails - beyond) / max(reached - beyond, 1), clipped
        to [0, 1], and the sum is capped at 1. With one tail and an enumeration, this is the test
        function phi of Chung and Olivares (2019, section 2.3).
        """
        n_to_reject = alpha * self.total / len(self.reached)
        probabilities = (
            min(1.0, max(0.0, (n_to_reject - beyond) / max(reached - beyond, 1)))
            for beyond, reached in zip(self.beyond, self.reached, strict=True)
        )
        return min(1.0, sum(probabilities))


def critical_rank(alpha: float, n_tails: int, n_resamples: int, exact: bool) -> int:
    """Return the rank of the critical value among the resamples, where 1 is the most extreme.

    The p-value is at most ``alpha`` < 1 if and only if, in some tail, the data are strictly more
    extreme than the resample of this rank. A rank of 0 means that the test cannot reject.
    """
    total = n_resamples + (not exact)  # Random resamples are joined by the observed sample.
    max_count = int(alpha * total / n_tails) + 1
    while n_tails * max_count / total > alpha:  # This rounds just as `TailCounts.pvalue` does.
        max_count -= 1
    # Up to max_count enumerated resamples may reach the data, but one fewer random ones.
    return max_count + exact if max_count else 0


def orient_to_alternative(values: Floats, alternative: str) -> Floats:
    """Return |x|, x or -x, so that larger values are stronger evidence for the alternative."""
    return {"two-sided": np.abs, "greater": np.positive, "less": np.negative}[alternative](values)
