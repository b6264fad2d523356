"""Group means of within-subject contrasts, for resamples that keep subjects in their groups.

Let y_i be subject i's vector of contrasts of the visits, minus the null value. A resample
multiplies it by a sign s_i of +1 or -1. In a group of n subjects, the mean and its estimated
covariance are

    m = sum_i s_i * y_i / n,    cov(m) = (sum_i y_i y_i' / n - m m') / (n - 1).

The signs enter only through m. With one group and one contrast, m / sqrt(var(m)) is the paired t
statistic under scheme II of Konietschke and Pauly (2014, equation 2.1). `ShuffledMeans` computes
the same mean and covariance after permuting all the values (Friedrich, Brunner and Pauly 2017).
"""

from __future__ import annotations

import copy
from functools import cached_property
from typing import Any, Self

import numpy as np

from robustperm._caution import Caution, Invalidates
from robustperm._typing import Booleans, Floats, Words
from robustperm.resampling.run import Workload
from robustperm.resampling.splits import signed_sums, unpack_bits
from robustperm.statistics.base import Parameter, in_data_units, recomputed
from robustperm.statistics.capabilities import CanBeProportion
from robustperm.statistics.derived_pools import combined, storage_error
from robustperm.statistics.estimates import (
    CANCELLATION_THRESHOLD,
    Estimates,
    Moments,
    centre_samples,
    packed_pairs,
)
from robustperm.statistics.fits import Fit
from robustperm.statistics.mean import estimate_mean
from robustperm.statistics.pool import EPS, Pool, middle
from robustperm.statistics.skewness import Cumulants
from robustperm.statistics.traits import Cost, Kind, Traits


class FlippedMeans(Parameter, CanBeProportion):
    """Each group's uncentred means, when a resample flips the signs of whole subjects."""

    traits = Traits("mean", Kind.MEAN, cost=Cost.SUMS, is_location=True, permutes_groups=False)

    def __init__(self, pool: Pool) -> None:
        super().__init__(pool)
        self.contrasts = pool.values  # y, as (component, subject).
        self.scale = np.maximum(np.abs(pool.values).mean(axis=1), pool.mad)
        self.rounding_tolerance = pool.rounding_tolerance + 64 * EPS * self.scale

    @classmethod
    def of_pairs(cls, values: Floats) -> FlippedMeans:
        """Build from ``values`` (column, condition, pair), or differences as a single condition."""
        differences = values[:, 1] - values[:, 0] if values.shape[1] == 2 else values[:, 0]
        rounding = storage_error(values.reshape(len(values), -1))
        n = values.shape[2]
        rounding = rounding.reshape(values.shape).sum(axis=1)
        differences = np.where(np.abs(differences) <= rounding, 0.0, differences)
        return cls(
            Pool.from_rows(differences, np.zeros(n, np.intp), (n,), ("pairs",), middle(rounding))
        )

    def shifted(self, offsets: Floats) -> Self:
        other = copy.copy(self)
        shifts = in_data_units(offsets, -self.exponent)
        if np.abs(shifts).max() > 1e12:  # The data would keep only about 4 of their digits.
            raise ValueError("The null value dwarfs the data. Is it in their units?")
        other.contrasts = self.contrasts - shifts.T[:, self.pool.codes]
        other.rounding_tolerance = self.rounding_tolerance + 64 * EPS * np.abs(shifts).max(axis=0)
        return other

    def _by_group(self, contrasts: Floats) -> list[Floats]:
        return [contrasts[..., self.pool.codes == g] for g in range(len(self.pool.sizes))]

    def _flipped(self, flips: Words) -> Floats:
        """Return s_i * y_i, as (component, resample, subject)."""
        signs = 1 - 2 * unpack_bits(flips, self.pool.n_rows).view(np.int8)
        return self.contrasts[:, None] * signs

    def _two_pass(self, contrasts: Floats, moments: Moments) -> Estimates:
        """Estimate from ``contrasts`` (component, resample, subject), in two passes."""
        groups = self._by_group(contrasts)
        return Estimates.stack(estimate_mean(group, moments, np.zeros((1, 1))) for group in groups)

    def on_observed(self, moments: Moments) -> Estimates:
        return self._two_pass(self.contrasts[:, None], moments)

    def fit(self, flips: Words) -> Fit:
        groups = list(map(centre_samples, self._by_group(self._flipped(flips))))
        influence = [x / np.sqrt(x.shape[-1] * (x.shape[-1] - 1)) for *_, x in groups]
        return Fit(np.array([anchor + offset for anchor, offset, _ in groups]), influence)

    def on_splits(self, splits: Any, moments: Moments) -> Estimates:
        """Estimate from signed sums. This equals `_two_pass`, which is used where digits cancel."""
        sizes = np.array(self.pool.sizes, float)[:, None, None]
        d, n = self.contrasts.shape
        x = self.contrasts * (self.pool.codes == np.arange(len(sizes))[:, None, None])
        means = signed_sums(splits, x.reshape(-1, n)).reshape(len(sizes), d, -1) / sizes
        if moments == Moments.ESTIMATE:
            return Estimates(means)
        squares = np.vecdot(x, x)[..., None] / sizes
        cov = means * means
        np.subtract(squares, cov, out=cov)
        has_cancellation = (cov < CANCELLATION_THRESHOLD * squares).any(axis=(0, 1))
        if moments == Moments.COVARIANCE:
            first, second = packed_pairs(d)
            products = (x @ x.mT)[:, first, second, None] / sizes
            cov = products - means[:, first] * means[:, second]
        cov /= sizes - 1
        return recomputed(
            Estimates(means, cov),
            has_cancellation,
            4 * d * n,
            lambda indices: self._two_pass(self._flipped(splits[indices]), moments),
        )

    def are_binary(self) -> Booleans:
        """Return whether each contrast is always 0, c or -c, as in McNemar's test."""
        magnitudes = np.abs(self.contrasts)
        return ((magnitudes == 0) | (magnitudes == magnitudes.max(axis=1, keepdims=True))).all(
            axis=1
        )

    def workload(self, moments: Moments) -> Workload:
        return Workload(4 * self.estimates_footprint(moments), at_least=256)

    @cached_property
    def residuals(self) -> list[Floats]:
        return [centre_samples(sample)[2] for sample in self.pool.samples()]


class ShuffledMeans(FlippedMeans):
    """The same means, when a resample permutes all values over subjects and visits.

    ``visits`` is the pool of the values, and ``matrix`` (visit, component) forms the contrasts.
    """

    def __init__(self, visits: Pool, matrix: Floats) -> None:
        super().__init__(combined(visits, matrix))
        self._visits = visits
        self._matrix = matrix
        values = visits.original_values()
        # A common origin cancels in contrasts of visits. Subtracting a data value keeps the digits.
        self._values = values - np.quantile(values, 0.5, method="lower")

    def shifted(self, offsets: Floats) -> Self:
        other = super().shifted(offsets)
        other._values = (
            self._values - (offsets @ np.linalg.pinv(self._matrix)).T[:, self._visits.codes]
        )
        return other

    def component(self, index: int) -> Parameter:
        return ShuffledMeans(self._visits, self._matrix[:, [index]])

    def cautions(self, moments: Moments) -> list[Caution]:
        """Caution if groups differ in variance, since pooling gives all one covariance.

        That matters in small groups, for which a size below 50 is a heuristic.
        """
        if (
            min(self.pool.sizes) >= 50
            or not Cumulants.of(self.residuals).differ_in_variance().any()
        ):
            return []
        text = (
            "The sample variances differ. If the true ones do, scheme='pooled' can reject a true "
            "null two or three times too often at these sizes. scheme='auto' does not."
        )
        return [Caution(text, Invalidates.AT_THESE_SIZES, warns=False)]

    def redrawn(self, rng: np.random.Generator) -> Parameter:
        return ShuffledMeans(self._visits.redrawn(rng), self._matrix)

    def on_splits(self, splits: Any, moments: Moments) -> Estimates:
        shuffled = self._values.take(splits).reshape(len(splits), *self._values.shape)
        weights = np.ldexp(self._matrix, -self.exponent).T
        return self._two_pass((weights @ shuffled).swapaxes(0, 1), moments)

    def workload(self, moments: Moments) -> Workload:
        return Workload(
            self._values.size + 3 * self.contrasts.size + self.estimates_footprint(moments),
            at_least=16,
        )
