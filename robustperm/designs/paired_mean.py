"""The mean difference of pairs. A paired test is a test of one sample: the differences."""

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
from robustperm.statistics.derived_pools import restore_ties, stored_error
from robustperm.statistics.estimates import (
    Estimates,
    Moments,
    centre_samples,
)
from robustperm.statistics.fits import Fit
from robustperm.statistics.mean import estimate_mean
from robustperm.statistics.pool import EPS, Pool, middle
from robustperm.statistics.traits import Kind, Traits
from robustperm.statistics.weighted import centred


def one_order(values: Floats) -> Integers:
    """Of the pairs. It depends neither on the user's rows nor on which condition is first."""
    differences = values[-1] - values[0] if len(values) == 2 else values[0]
    sizes = np.abs(differences)
    restore_ties(sizes, stored_error(values).sum(axis=0), sizes.max())
    return np.lexsort((np.sign(differences), values.sum(axis=0), sizes))


class Sample(NamedTuple):
    """``values[condition, pair]``, the reference first; or the differences as the one condition."""

    values: Floats
    scheme: PairScheme
    units: Units | None = None  # The pairs' clusters.
    null: float = 0.0  # It is taken off the differences.


class PairedParameter(Parameter, TakesColumn):
    """It has one group, the pairs, and its pool holds their differences."""

    pairs: Floats

    def __init__(self, sample: Sample) -> None:
        self.sample, (values, scheme, units, null) = sample, sample
        self.pairs, self.scheme = values, scheme
        raw = values[1] - values[0] if len(values) == 2 else values[0]
        rounding = stored_error(values).sum(axis=0) + 2 * EPS * abs(null)
        # The user may have computed the values, from numbers whose rounding was far larger.
        sizes = np.append(np.abs(raw), raw.min())[None]  # The least keeps the range of -1 and 1.
        rounding += 4 * np.abs(with_ties_restored(sizes) - sizes).max()
        differences = _with_ties_restored(raw - null, rounding)
        n_pairs, typical = len(raw), middle(rounding[None])
        codes = np.zeros(n_pairs, np.intp)
        pool = Pool.from_rows(differences[None], codes, (n_pairs,), ("pairs",), typical)
        super().__init__(pool if units is None else replace(pool, units=units))
        used = scheme.prepare(values, differences)
        self.exponent = np.frexp([max(np.abs(used).max(), np.abs(differences).max())])[1]
        self.prepared, self.differences = (np.ldexp(x, -self.exponent) for x in (used, differences))
        self.scale = np.abs(self.prepared).mean()[None]
        self.rounding_tolerance = 64 * EPS * self.scale + np.ldexp(typical, -self.exponent)

    def on_sample(self, sample: Sample) -> PairedParameter:
        return type(self)(sample)

    def on_column(self, values: Floats) -> Parameter:
        return self.on_sample(self.sample._replace(values=values.reshape(self.pairs.shape)))

    def shifted(self, offsets: Floats) -> Parameter:
        return self.on_sample(self.sample._replace(null=offsets.item()))

    def redrawn(self, rng: np.random.Generator) -> Parameter:
        (n,), units = self.pool.n_units, self.pool.units
        drawn: Integers = rng.integers(n, size=n)
        if units is not None:
            units, drawn = units.from_units(drawn)
        return self.on_sample(Sample(self.pairs[:, drawn], self.scheme, units))

    @property
    def observed_resample(self) -> Words:
        return np.zeros((1, n_words(self.pool.n_rows)), np.uint64)


class PairedMean(PairedParameter, TakesBatches, HasCurves, HasClassicalTest):
    traits = Traits("mean", Kind.MEAN, is_location=True, permutes_groups=False)

    def __init__(self, sample: Sample) -> None:
        super().__init__(sample)
        self.takes_batches = self.scheme.flips_signs

    def on_batch(self, values: Floats, codes: Integers) -> Parameter:
        return FlippedMeans.of_pairs(values.reshape(len(values), *self.pairs.shape))

    @cached_property
    def _flipped(self) -> FlippedMeans:
        return FlippedMeans(self.pool)

    def fit(self, flips: Words) -> Fit:
        return self._flipped.fit(flips)

    def weighted(self, flips: Any, shares: list[Floats], sizes: list[Floats]) -> Fit:
        theta, deviations = centred(self.scheme.resampled(self.prepared, flips)[None], shares[0])
        return Fit(theta[None], [deviations])

    def _of(self, differences: Floats, moments: Moments) -> Estimates:
        found = Estimates.stack([estimate_mean(differences[None], moments, np.zeros((1, 1)))])
        if found.cov is not None:
            found.cov[found.cov <= (self.rounding_tolerance / 8) ** 2 / (self.pool.n_rows - 1)] = (
                0.0
            )
        return found

    def on_splits(self, splits: Any, moments: Moments) -> Estimates:
        if self.scheme.flips_signs:
            return self._flipped.on_splits(splits, moments)
        return self._of(self.scheme.resampled(self.prepared, splits), moments)

    def on_observed(self, moments: Moments) -> Estimates:
        return self._of(self.differences[None], moments)

    @cached_property
    def residuals(self) -> list[Floats]:
        return [centre_samples(self.differences[None])[2]]

    def has_curves(self, scheme: Scheme) -> bool:
        return scheme.flips_signs and not scheme.exact

    def curves_of(self, contrast: Floats) -> Callable[[Any], Curves]:
        return self._curves

    def _curves(self, flips: Words) -> Curves:
        r, size = self.residuals[0][0], len(self.differences)
        flipped, count = masked_sums(flips, r, np.ones(size))
        sums = np.empty((1, 5, len(flips)))
        sums[0, 0], sums[0, 1] = r.sum() - 2 * flipped, size - 2 * count
        sums[0, 2:] = [[r @ r], [0.0], [size]]
        return curves_of_means(sums, np.array([float(size)]), np.ones(1))

    def workload(self, moments: Moments) -> Workload:
        return Workload(8, at_least=1024) if self.scheme.flips_signs else super().workload(moments)

    def described(self, found: Estimates) -> tuple[Floats, Floats]:
        """Each condition's mean, with the pairs' clusters and weights."""
        exponent, units = np.frexp(np.abs(self.pairs).max())[1], self.pool.units
        scaled = np.ldexp(self.pairs, -exponent)
        mass: Floats = np.ones(self.pool.n_rows)
        if units is not None:
            scaled, mass = units.sums(scaled) / units.total_weights, units.total_weights
        means, deviations = centred(scaled[:, None], shares := mass[None] / mass.sum())
        errors = np.linalg.norm(deviations * shares / np.sqrt(np.maximum(1 - shares, EPS)), axis=-1)
        return in_data_units(means, exponent), in_data_units(errors, exponent)

    def classical_test(self, requested: Requested, seed: int) -> tuple[Parameter, Scheme]:
        flips = SignFlips(self.pool.n_rows, requested, seed)
        return PairedMean(Sample(self.pairs, flips)), flips


def _with_ties_restored(differences: Floats, rounding: Floats) -> Floats:
    """0.7 - 0.5 and 0.9 - 1.1 have one size, and 0.3 - 0.1 - 0.2 has none."""
    sizes = np.where(np.abs(differences) <= rounding, 0.0, np.abs(differences))
    if rounding.any():
        restore_ties(sizes, rounding, sizes.max())
    return np.copysign(sizes, differences)


def pairs_of(parameter: Parameter) -> Floats | None:
    """Return the values (condition, pair) of a statistic of pairs, and None for any other."""
    statistic = layers(parameter)[-1]
    return statistic.pairs if isinstance(statistic, PairedParameter) else None
