"""The paired t statistic, and the base class of all statistics of pairs.

For n pairs (X_i1, X_i2), let D_i = X_i2 - X_i1 - d0, where d0 is the null value. Then

    T = sqrt(n) * mean(D) / sd(D)    (Konietschke and Pauly 2014, equation 1.2),

where sd has the divisor n - 1. `PairedMean` returns mean(D) and its variance sd(D)**2 / n. A scheme
of `resampling.pairs` gives the resampled differences, from which both are computed anew
(equations 2.1 and 2.5). The paper subtracts in the other order.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from robustperm._typing import Floats, Integers, Words
from robustperm.designs.subject_means import FlippedMeans
from robustperm.designs.wrapper import layers
from robustperm.inputs.rounding import with_ties_restored
from robustperm.inputs.units import Units
from robustperm.resampling.pairs import PairScheme, SignFlips
from robustperm.resampling.run import Workload
from robustperm.resampling.scheme import Requested, Scheme
from robustperm.resampling.splits import masked_sums, n_words
from robustperm.statistics.base import Parameter, in_data_units
from robustperm.statistics.capabilities import (
    HasClassicalTest,
    HasCurves,
    TakesBatches,
    TakesColumn,
)
from robustperm.statistics.curves import Curves, curves_of_means
from robustperm.statistics.derived_pools import restore_ties, storage_error
from robustperm.statistics.estimates import (
    Estimates,
    Moments,
    centre_samples,
)
from robustperm.statistics.fits import Fit
from robustperm.statistics.mean import estimate_mean
from robustperm.statistics.pool import EPS, Pool, middle
from robustperm.statistics.traits import Cost, Kind, Traits
from robustperm.statistics.weighted import centred


def canonical_order(values: Floats) -> Integers:
    """Return an order of the pairs that is independent of their input order.

    ``values`` (condition, pair) are sorted by |difference|, then by the pair's sum, and last by the
    sign of the difference. Only that last key depends on which condition is the reference.
    """
    differences = values[-1] - values[0] if len(values) == 2 else values[0]
    magnitudes = np.abs(differences)
    restore_ties(magnitudes, storage_error(values).sum(axis=0), magnitudes.max())
    return np.lexsort((np.sign(differences), values.sum(axis=0), magnitudes))


class PairedSample(NamedTuple):
    """Paired data, with the scheme that resamples them."""

    values: Floats  # (condition, pair), the reference first. A single condition is the differences.
    scheme: PairScheme
    units: Units | None = None  # The pairs' clusters and weights.
    null: float = 0.0  # The null value d0.


class PairedParameter(Parameter, TakesColumn):
    """A statistic of pairs. Its pool has one group, which holds the differences D_i.

    ``differences`` are the D_i in working units (the data's, divided by 2**exponent), and
    ``prepared`` is what the scheme resamples. ``flips`` (resample, word) has a bit for each pair,
    which is set if its sign is flipped.
    """

    pairs: Floats

    def __init__(self, sample: PairedSample) -> None:
        self.sample = sample
        values, scheme, units, null = sample
        self.pairs = values
        self.scheme = scheme
        raw = values[1] - values[0] if len(values) == 2 else values[0]
        # A bound on the rounding error of each D_i. The small factors here and below are margins.
        rounding = storage_error(values).sum(axis=0) + 2 * EPS * abs(null)
        # The user may have computed the values, from numbers whose rounding was far larger.
        # The minimum is appended so that differences of -1 and 1 still have a nonzero range.
        magnitudes = np.append(np.abs(raw), raw.min())[None]
        rounding += 4 * np.abs(with_ties_restored(magnitudes) - magnitudes).max()
        differences = _with_ties_restored(raw - null, rounding)
        n_pairs = len(raw)
        median_rounding = middle(rounding[None])
        codes = np.zeros(n_pairs, np.intp)
        pool = Pool.from_rows(differences[None], codes, (n_pairs,), ("pairs",), median_rounding)
        super().__init__(pool if units is None else replace(pool, units=units))
        prepared = scheme.prepare(values, differences)
        self.exponent = np.frexp([max(np.abs(prepared).max(), np.abs(differences).max())])[1]
        self.prepared, self.differences = (
            np.ldexp(x, -self.exponent) for x in (prepared, differences)
        )
        self.scale = np.abs(self.prepared).mean()[None]
        self.rounding_tolerance = 64 * EPS * self.scale + np.ldexp(median_rounding, -self.exponent)

    def on_sample(self, sample: PairedSample) -> PairedParameter:
        """Bind the statistic to other pairs."""
        return type(self)(sample)

    def on_column(self, values: Floats) -> Parameter:
        return self.on_sample(self.sample._replace(values=values.reshape(self.pairs.shape)))

    def shifted(self, offsets: Floats) -> Parameter:
        return self.on_sample(self.sample._replace(null=offsets.item()))

    def redrawn(self, rng: np.random.Generator) -> Parameter:
        (n,) = self.pool.n_units
        units = self.pool.units
        drawn: Integers = rng.integers(n, size=n)
        if units is not None:
            units, drawn = units.from_units(drawn)
        return self.on_sample(PairedSample(self.pairs[:, drawn], self.scheme, units))

    @property
    def observed_resample(self) -> Words:
        return np.zeros((1, n_words(self.pool.n_rows)), np.uint64)


class PairedMean(PairedParameter, TakesBatches, HasCurves, HasClassicalTest):
    """The mean difference. Sign flips take the fast path of `FlippedMeans`."""

    traits = Traits("mean", Kind.MEAN, cost=Cost.SUMS, is_location=True, permutes_groups=False)

    def __init__(self, sample: PairedSample) -> None:
        super().__init__(sample)
        self.takes_batches = self.scheme.flips_signs

    def on_batch(self, values: Floats, codes: Integers) -> Parameter:
        return FlippedMeans.of_pairs(values.reshape(len(values), *self.pairs.shape))

    @cached_property
    def _flipped(self) -> FlippedMeans:
        return FlippedMeans(self.pool)

    def fit(self, flips: Words) -> Fit:
        return self._flipped.fit(flips)

    def weighted(self, flips: Any, weights: list[Floats], sizes: list[Floats]) -> Fit:
        theta, deviations = centred(self.scheme.resampled(self.prepared, flips)[None], weights[0])
        return Fit(theta[None], [deviations])

    def _estimate(self, differences: Floats, moments: Moments) -> Estimates:
        """Estimate the mean of ``differences`` (resample, pair). A negligible variance is 0."""
        estimates = Estimates.stack([estimate_mean(differences[None], moments, np.zeros((1, 1)))])
        if estimates.cov is not None:
            threshold = (self.rounding_tolerance / 8) ** 2 / (self.pool.n_rows - 1)
            estimates.cov[estimates.cov <= threshold] = 0.0
        return estimates

    def on_splits(self, splits: Any, moments: Moments) -> Estimates:
        if self.scheme.flips_signs:
            return self._flipped.on_splits(splits, moments)
        return self._estimate(self.scheme.resampled(self.prepared, splits), moments)

    def on_observed(self, moments: Moments) -> Estimates:
        return self._estimate(self.differences[None], moments)

    @cached_property
    def residuals(self) -> list[Floats]:
        return [centre_samples(self.differences[None])[2]]

    def has_curves(self, scheme: Scheme) -> bool:
        return scheme.flips_signs and not scheme.exact

    def curves_of(self, contrast: Floats) -> Callable[[Any], Curves]:
        return self._curves

    def _curves(self, flips: Words) -> Curves:
        """Return t as a function of the null value. Flips change sums, but not sums of squares."""
        residuals = self.residuals[0][0]
        n = len(self.differences)
        flipped_sum, n_flipped = masked_sums(flips, residuals, np.ones(n))
        # The sums of r, o, r**2, r * o and o**2, for the flipped residuals r and the signs o.
        sums = np.empty((1, 5, len(flips)))
        sums[0, 0] = residuals.sum() - 2 * flipped_sum
        sums[0, 1] = n - 2 * n_flipped
        sums[0, 2:] = [[residuals @ residuals], [0.0], [n]]
        return curves_of_means(sums, np.array([float(n)]), np.ones(1))

    def workload(self, moments: Moments) -> Workload:
        return Workload(8, at_least=1024) if self.scheme.flips_signs else super().workload(moments)

    def described(self, estimates: Estimates) -> tuple[Floats, Floats]:
        """Return each condition's mean, with the standard error of `designs.weights`."""
        exponent = np.frexp(np.abs(self.pairs).max())[1]
        units = self.pool.units
        scaled = np.ldexp(self.pairs, -exponent)
        unit_weights: Floats = np.ones(self.pool.n_rows)
        if units is not None:
            scaled = units.sums(scaled) / units.total_weights
            unit_weights = units.total_weights
        weights = unit_weights[None] / unit_weights.sum()
        means, deviations = centred(scaled[:, None], weights)
        influence = deviations * weights / np.sqrt(np.maximum(1 - weights, EPS))
        errors = np.linalg.norm(influence, axis=-1)
        return in_data_units(means, exponent), in_data_units(errors, exponent)

    def classical_test(self, requested: Requested, seed: int) -> tuple[Parameter, Scheme]:
        flips = SignFlips(self.pool.n_rows, requested, seed)
        return PairedMean(PairedSample(self.pairs, flips)), flips


def _with_ties_restored(differences: Floats, rounding: Floats) -> Floats:
    """Undo rounding, so that |0.7 - 0.5| ties with |0.9 - 1.1|, and 0.3 - 0.1 - 0.2 is 0."""
    magnitudes = np.where(np.abs(differences) <= rounding, 0.0, np.abs(differences))
    if rounding.any():
        restore_ties(magnitudes, rounding, magnitudes.max())
    return np.copysign(magnitudes, differences)


def pairs_of(parameter: Parameter) -> Floats | None:
    """Return the values (condition, pair) of a statistic of pairs, and None for any other."""
    statistic = layers(parameter)[-1]
    return statistic.pairs if isinstance(statistic, PairedParameter) else None
