"""The two rank statistics for pairs. A resample swaps the values of some pairs."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import replace

import numpy as np

from robustperm._jit import kernel
from robustperm._typing import Floats, Integers, Words
from robustperm.designs.paired_mean import PairedParameter, Sample
from robustperm.inputs.rounding import with_ties_restored
from robustperm.resampling.run import Workload
from robustperm.resampling.splits import unpack_bits
from robustperm.statistics.base import Parameter
from robustperm.statistics.capabilities import CanEqualize
from robustperm.statistics.estimates import Estimates, Moments, centre_samples
from robustperm.statistics.fits import Fit
from robustperm.statistics.pool import middle
from robustperm.statistics.traits import Kind, Traits


@kernel
def _signed_sums(flipped: Integers, signs: Integers, edges: Integers, sums: Floats) -> None:
    """``sums[row, resample]``: the sum over the other rows of the sign of the two differences' sum.

    That sign is the larger one's. The rows fall in size, and ``edges`` bound their ties. The inner
    loops run over resamples, so they become SIMD.
    """
    above, tied = np.zeros((2, flipped.shape[1]))
    for tie in range(len(edges) - 1):
        start, stop = edges[tie], edges[tie + 1]
        weight = len(signs) - stop + (stop - start - 2) / 2
        tied[:] = 0.0
        for row in range(start, stop):
            for i in range(len(tied)):
                sign = signs[row] * (1.0 - 2.0 * flipped[row, i])
                tied[i] += sign
                sums[row, i] = above[i] + weight * sign
        for row in range(start, stop):
            for i in range(len(tied)):
                sums[row, i] += tied[i] / 2
        for i in range(len(tied)):
            above[i] += tied[i]


@kernel
def _placements(flipped: Integers, levels: Integers, totals: Floats, gaps: Floats) -> None:
    """``gaps[pair, resample]``: the second value's place in the first sample, less the reverse."""
    below = np.empty(len(totals))
    for i in range(flipped.shape[1]):
        below[:] = 0.0
        for pair in range(len(flipped)):
            below[levels[flipped[pair, i], pair]] += 1
        passed = 0.0
        for level in range(len(below)):
            passed += below[level]
            below[level] = passed - below[level] / 2
        for pair in range(len(flipped)):
            first, second = levels[flipped[pair, i], pair], levels[1 - flipped[pair, i], pair]
            gaps[pair, i] = below[second] - (totals[first] - below[first])


@kernel
def _mean_and_squares(terms: Floats, found: Floats) -> None:
    """Of each column. Going through its first term makes equal terms give exactly 0."""
    for row in range(len(terms)):
        for i in range(terms.shape[1]):
            gap = terms[row, i] - terms[0, i]
            found[0, i] += gap
            found[1, i] += gap * gap
    for i in range(terms.shape[1]):
        found[1, i] -= found[0, i] ** 2 / len(terms)
        found[0, i] = terms[0, i] + found[0, i] / len(terms)


class PairedProbability(PairedParameter, CanEqualize):
    """A chance, with ties counted half. It is one half, plus the mean of a term for each pair."""

    traits = Traits(
        "chance", Kind.RANK, bounds=(0.0, 1.0), no_effect=0.5, degree=2, permutes_groups=False
    )
    _divisors: tuple[float, float]  # Of the terms, for the estimate and for its influences.
    _places: Integers | slice = slice(None)  # Of the pairs among the terms.

    def __init__(self, sample: Sample) -> None:
        super().__init__(sample)
        self._set_unitless(1e-14, self.pool.arithmetic_precision)

    @abstractmethod
    def _terms(self, flipped: Integers) -> Floats:
        """``[pair, resample]``, from flags laid out alike."""

    def on_splits(self, splits: Words, moments: Moments) -> Estimates:
        n, found = self.pool.n_rows, np.zeros((2, len(splits)))
        _mean_and_squares(self._terms(unpack_bits(splits, n).view(np.int8).T), found)
        found /= [[self._divisors[0]], [self._divisors[1] ** 2 * n * (n - 1)]]
        return Estimates(*found[: moments.n_fields, None, None])

    def fit(self, flips: Words) -> Fit:
        n = self.pool.n_rows
        anchor, offset, x = centre_samples(self._terms(unpack_bits(flips, n).view(np.int8).T).T)
        scores = x[None, :, self._places] / (self._divisors[1] * np.sqrt(n * (n - 1)))
        return Fit((anchor + offset)[None, None] / self._divisors[0], [scores])

    def workload(self, moments: Moments) -> Workload:
        return Workload(2 * self.pool.n_rows, at_least=32)

    def effect_range(self, contrasts: Floats) -> tuple[Floats, Floats]:
        return np.zeros((1, 1)), np.ones((1, 1))

    def described(self, found: Estimates) -> tuple[Floats, Floats]:
        """Each condition's effect against the other."""
        theta, variance = (x.item() for x in found.fields)
        effects = np.array([[0.5 - theta], [0.5 + theta]])[-len(self.pairs) :]
        return effects, np.full_like(effects, np.sqrt(variance))

    def equalized(self) -> tuple[Parameter, bool]:
        values = self.pairs - middle(self.pairs)[:, None]
        return self.on_sample(self.sample._replace(values=values)), False


class SignedRank(PairedProbability):
    traits = replace(
        PairedProbability.traits,
        name="signed-rank probability",
    )

    def __init__(self, sample: Sample) -> None:
        super().__init__(sample)
        differences, n = self.differences, self.pool.n_rows
        self._order = np.argsort(-np.abs(differences), kind="stable")
        self._signs, sizes = np.sign(differences[self._order]), np.abs(differences[self._order])
        self._edges = np.flatnonzero(np.diff(sizes, prepend=np.inf, append=-1))
        self._divisors, self._places = (2.0 * (n - 1), n - 1.0), self._order.argsort()

    def _terms(self, flipped: Integers) -> Floats:
        sums = np.empty(flipped.shape)
        _signed_sums(np.ascontiguousarray(flipped[self._order]), self._signs, self._edges, sums)
        return sums


class PairedWilcoxon(PairedProbability):
    """The relative effect of two dependent samples (Konietschke and Pauly 2012)."""

    traits = replace(
        PairedProbability.traits,
        name="Wilcoxon probability",
    )

    def __init__(self, sample: Sample) -> None:
        super().__init__(sample)
        pooled = with_ties_restored(self.pairs.reshape(1, -1))
        _, levels, counts = np.unique(pooled, return_inverse=True, return_counts=True)
        self._levels, self._totals = levels.reshape(self.pairs.shape), counts.cumsum() - counts / 2
        self._divisors = 2.0 * self.pool.n_rows, float(self.pool.n_rows)

    def _terms(self, flipped: Integers) -> Floats:
        gaps = np.empty(flipped.shape)
        _placements(np.asfortranarray(flipped), self._levels, self._totals, gaps)
        return gaps
