"""The signed-rank and Wilcoxon probabilities of n pairs (X_i1, X_i2), with ties counted half.

`SignedRank` is the U-statistic for p = P(D + D' > 0), where D_i = X_i2 - X_i1:

    t_i = sum(sign(D_i + D_j) for j != i),
    p = 1/2 + mean(t) / (2 * (n - 1)),    var(p) = var(t) / (n * (n - 1)**2).

`PairedWilcoxon` is the relative effect p = P(X_i1 < X_j2) of Konietschke and Pauly (2012). With F1
and F2 the mid-distribution functions of the two samples,

    t_i = n * (F1(X_i2) - F2(X_i1)),
    p = 1/2 + mean(t) / (2 * n),    var(p) = var(t) / n**3.

In the formulas, p and var(p) are estimates, F1 and F2 are empirical, and var(t) is the sample
variance. A resample swaps the two values of some pairs. The estimates are held as p - 1/2.
"""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import replace

import numpy as np

from robustperm._jit import kernel
from robustperm._typing import Floats, Integers, Words
from robustperm.designs.paired_mean import PairedParameter, PairedSample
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
    """Write the signed-rank terms t_i to ``sums``.

    The sign of D_i + D_j is that of the larger in absolute value. So the pairs come in decreasing
    order of |D|, and ``edges`` bound the runs of ties. The inner loops run over resamples, which
    lets them be vectorized.

    Shapes: flipped and sums (pair, resample); signs (pair,).
    """
    larger_signs, tied_signs = np.zeros((2, flipped.shape[1]))
    for tie in range(len(edges) - 1):
        start = edges[tie]
        stop = edges[tie + 1]
        # D_i's sign counts once for each smaller |D_j|. A tie adds the average of the two signs;
        # `tied_signs` includes D_i's own half, hence the 2.
        weight = len(signs) - stop + (stop - start - 2) / 2
        tied_signs[:] = 0.0
        for row in range(start, stop):
            for i in range(len(tied_signs)):
                sign = signs[row] * (1.0 - 2.0 * flipped[row, i])
                tied_signs[i] += sign
                sums[row, i] = larger_signs[i] + weight * sign
        for row in range(start, stop):
            for i in range(len(tied_signs)):
                sums[row, i] += tied_signs[i] / 2
        for i in range(len(tied_signs)):
            larger_signs[i] += tied_signs[i]


@kernel
def _placements(flipped: Integers, ranks: Integers, pooled_cdf: Floats, terms: Floats) -> None:
    """Write the Wilcoxon terms t_i to ``terms``.

    ``ranks`` (condition, pair) number the distinct values from 0. At each of them, ``pooled_cdf``
    is n * (F1 + F2), which no swap changes, and ``first_cdf`` becomes n * F1.

    Shapes: flipped and terms (pair, resample).
    """
    first_cdf = np.empty(len(pooled_cdf))
    for i in range(flipped.shape[1]):
        first_cdf[:] = 0.0
        for pair in range(len(flipped)):
            first_cdf[ranks[flipped[pair, i], pair]] += 1
        cumulative = 0.0
        for rank in range(len(first_cdf)):
            cumulative += first_cdf[rank]
            first_cdf[rank] = cumulative - first_cdf[rank] / 2
        for pair in range(len(flipped)):
            first = ranks[flipped[pair, i], pair]
            second = ranks[1 - flipped[pair, i], pair]
            terms[pair, i] = first_cdf[second] - (pooled_cdf[first] - first_cdf[first])


@kernel
def _mean_and_squares(terms: Floats, out: Floats) -> None:
    """Write each column's mean to ``out[0]``, and its centred sum of squares to ``out[1]``.

    The first term is subtracted from all, so that equal terms give a sum of squares of exactly 0.
    """
    for row in range(len(terms)):
        for i in range(terms.shape[1]):
            deviation = terms[row, i] - terms[0, i]
            out[0, i] += deviation
            out[1, i] += deviation * deviation
    for i in range(terms.shape[1]):
        out[1, i] -= out[0, i] ** 2 / len(terms)
        out[0, i] = terms[0, i] + out[0, i] / len(terms)


class PairedProbability(PairedParameter, CanEqualize):
    """A probability that is 1/2 plus a multiple of the mean of one term t_i for each pair."""

    traits = Traits(
        "probability", Kind.RANK, bounds=(0.0, 1.0), no_effect=0.5, degree=2, permutes_groups=False
    )
    # (a, b), such that p - 1/2 = mean(t) / a and var(p) = var(t) / (n * b**2).
    _divisors: tuple[float, float]
    _positions: Integers | slice = slice(None)  # Where each pair's term is among the terms.

    def __init__(self, sample: PairedSample) -> None:
        super().__init__(sample)
        self._set_unitless(1e-14, self.pool.arithmetic_precision)

    @abstractmethod
    def _terms(self, flipped: Integers) -> Floats:
        """Return the terms t_i. Shapes: flipped and the result (pair, resample)."""

    def on_splits(self, splits: Words, moments: Moments) -> Estimates:
        n = self.pool.n_rows
        results = np.zeros((2, len(splits)))
        _mean_and_squares(self._terms(unpack_bits(splits, n).view(np.int8).T), results)
        results /= [[self._divisors[0]], [self._divisors[1] ** 2 * n * (n - 1)]]
        return Estimates(*results[: moments.n_fields, None, None])

    def fit(self, flips: Words) -> Fit:
        n = self.pool.n_rows
        anchor, offset, x = centre_samples(self._terms(unpack_bits(flips, n).view(np.int8).T).T)
        influence = x[None, :, self._positions] / (self._divisors[1] * np.sqrt(n * (n - 1)))
        return Fit((anchor + offset)[None, None] / self._divisors[0], [influence])

    def workload(self, moments: Moments) -> Workload:
        return Workload(2 * self.pool.n_rows, at_least=32)

    def effect_range(self, contrasts: Floats) -> tuple[Floats, Floats]:
        return np.zeros((1, 1)), np.ones((1, 1))

    def described(self, estimates: Estimates) -> tuple[Floats, Floats]:
        """Return each condition's probability of exceeding the other, and its standard error."""
        theta, variance = (x.item() for x in estimates.fields)
        effects = np.array([[0.5 - theta], [0.5 + theta]])[-len(self.pairs) :]
        return effects, np.full_like(effects, np.sqrt(variance))

    def equalized(self) -> tuple[Parameter, bool]:
        """Centre each condition, which need not make the null hypothesis hold exactly."""
        values = self.pairs - middle(self.pairs)[:, None]
        return self.on_sample(self.sample._replace(values=values)), False


class SignedRank(PairedProbability):
    """The probability that the sum of two pairs' differences is positive."""

    traits = replace(
        PairedProbability.traits,
        name="signed-rank probability",
    )

    def __init__(self, sample: PairedSample) -> None:
        super().__init__(sample)
        differences = self.differences
        n = self.pool.n_rows
        self._order = np.argsort(-np.abs(differences), kind="stable")
        self._signs = np.sign(differences[self._order])
        magnitudes = np.abs(differences[self._order])
        self._edges = np.flatnonzero(np.diff(magnitudes, prepend=np.inf, append=-1))
        self._divisors = (2.0 * (n - 1), n - 1.0)
        self._positions = self._order.argsort()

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

    def __init__(self, sample: PairedSample) -> None:
        super().__init__(sample)
        pooled = with_ties_restored(self.pairs.reshape(1, -1))
        _, ranks, counts = np.unique(pooled, return_inverse=True, return_counts=True)
        self._ranks = ranks.reshape(self.pairs.shape)
        self._pooled_cdf = counts.cumsum() - counts / 2
        self._divisors = 2.0 * self.pool.n_rows, float(self.pool.n_rows)

    def _terms(self, flipped: Integers) -> Floats:
        terms = np.empty(flipped.shape)
        _placements(np.asfortranarray(flipped), self._ranks, self._pooled_cdf, terms)
        return terms
