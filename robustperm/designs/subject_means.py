"""Each group's means of its subjects' contrasts, when the subjects stay in their groups."""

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
from robustperm.statistics.derived_pools import combined, stored_error
from robustperm.statistics.estimates import (
    CANCELLATION_THRESHOLD,
    Cumulants,
    Estimates,
    Moments,
    centre_samples,
    packed_pairs,
)
from robustperm.statistics.fits import Fit
from robustperm.statistics.mean import estimate_mean
from robustperm.statistics.pool import EPS, Pool, middle
from robustperm.statistics.traits import Kind, Traits


class FlippedMeans(Parameter, CanBeProportion):
    """A resample flips the signs of whole rows. The means are measured from 0."""

    traits = Traits("mean", Kind.MEAN, is_location=True, permutes_groups=False)

    def __init__(self, pool: Pool) -> None:
        super().__init__(pool)
        self.contrasts = pool.values  # [component, subject], less any null value.
        self.scale = np.maximum(np.abs(pool.values).mean(axis=1), pool.mad)
        self.rounding_tolerance = pool.rounding_tolerance + 64 * EPS * self.scale

    @classmethod
    def of_pairs(cls, values: Floats) -> FlippedMeans:
        """From ``values[column, condition, pair]``, or from differences as the one condition."""
        differences = values[:, 1] - values[:, 0] if values.shape[1] == 2 else values[:, 0]
        rounding, n = stored_error(values.reshape(len(values), -1)), values.shape[2]
        rounding = rounding.reshape(values.shape).sum(axis=1)
        differences = np.where(np.abs(differences) <= rounding, 0.0, differences)
        return cls(
            Pool.from_rows(differences, np.zeros(n, np.intp), (n,), ("pairs",), middle(rounding))
        )

    def shifted(self, offsets: Floats) -> Self:
        other, moves = copy.copy(self), in_data_units(offsets, -self.exponent)
        if np.abs(moves).max() > 1e12:
            raise ValueError("The null value dwarfs the data. Is it in their units?")
        other.contrasts = self.contrasts - moves.T[:, self.pool.codes]
        other.rounding_tolerance = self.rounding_tolerance + 64 * EPS * np.abs(moves).max(axis=0)
        return other

    def _by_group(self, contrasts: Floats) -> list[Floats]:
        return [contrasts[..., self.pool.codes == g] for g in range(len(self.pool.sizes))]

    def _flipped(self, flips: Words) -> Floats:
        """``contrasts[component, resample, subject]``."""
        return self.contrasts[:, None] * (
            1 - 2 * unpack_bits(flips, self.pool.n_rows).view(np.int8)
        )

    def _directly(self, contrasts: Floats, moments: Moments) -> Estimates:
        groups = self._by_group(contrasts)
        return Estimates.stack(estimate_mean(own, moments, np.zeros((1, 1))) for own in groups)

    def on_observed(self, moments: Moments) -> Estimates:
        return self._directly(self.contrasts[:, None], moments)

    def fit(self, flips: Words) -> Fit:
        groups = list(map(centre_samples, self._by_group(self._flipped(flips))))
        scores = [x / np.sqrt(x.shape[-1] * (x.shape[-1] - 1)) for *_, x in groups]
        return Fit(np.array([anchor + offset for anchor, offset, _ in groups]), scores)

    def on_splits(self, splits: Any, moments: Moments) -> Estimates:
        """Flips leave the sums of squares and products as they are."""
        sizes, (d, n) = np.array(self.pool.sizes, float)[:, None, None], self.contrasts.shape
        x = self.contrasts * (self.pool.codes == np.arange(len(sizes))[:, None, None])
        means = signed_sums(splits, x.reshape(-1, n)).reshape(len(sizes), d, -1) / sizes
        if moments == Moments.ESTIMATE:
            return Estimates(means)
        squares, spreads = np.vecdot(x, x)[..., None] / sizes, means * means
        np.subtract(squares, spreads, out=spreads)
        is_doubtful = (spreads < CANCELLATION_THRESHOLD * squares).any(axis=(0, 1))
        if moments == Moments.COVARIANCE:
            first, second = packed_pairs(d)
            products = (x @ x.mT)[:, first, second, None] / sizes
            spreads = products - means[:, first] * means[:, second]
        spreads /= sizes - 1
        return recomputed(
            Estimates(means, spreads),
            is_doubtful,
            4 * d * n,
            lambda chosen: self._directly(self._flipped(splits[chosen]), moments),
        )

    def are_binary(self) -> Booleans:
        """Flips of such differences are McNemar's exact test."""
        sizes = np.abs(self.contrasts)
        return ((sizes == 0) | (sizes == sizes.max(axis=1, keepdims=True))).all(axis=1)

    def workload(self, moments: Moments) -> Workload:
        return Workload(4 * self.estimates_footprint(moments), at_least=256)

    @cached_property
    def residuals(self) -> list[Floats]:
        return [centre_samples(sample)[2] for sample in self.pool.samples()]


class ShuffledMeans(FlippedMeans):
    """A resample shuffles all values over subjects and visits (Friedrich, Brunner and Pauly 2017).

    ``visits`` pools the values themselves, and ``matrix[visit, component]`` makes the contrasts.
    """

    def __init__(self, visits: Pool, matrix: Floats) -> None:
        super().__init__(combined(visits, matrix))
        self._visits, self._matrix = visits, matrix
        values = visits.original_values()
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
        """Shuffling all values gives every group one covariance, which small groups then belie."""
        if (
            min(self.pool.sizes) >= 50
            or not Cumulants.of(self.residuals).differ_in_variance().any()
        ):
            return []
        text = (
            "The groups differ in spread, and at these sizes scheme='pooled' can then reject a "
            "true null two or three times too often. scheme='auto' holds the level."
        )
        return [Caution(text, Invalidates.AT_THESE_SIZES, warns=False)]

    def redrawn(self, rng: np.random.Generator) -> Parameter:
        return ShuffledMeans(self._visits.redrawn(rng), self._matrix)

    def on_splits(self, splits: Any, moments: Moments) -> Estimates:
        shuffled = self._values.take(splits).reshape(len(splits), *self._values.shape)
        weights = np.ldexp(self._matrix, -self.exponent).T
        return self._directly((weights @ shuffled).swapaxes(0, 1), moments)

    def workload(self, moments: Moments) -> Workload:
        return Workload(
            self._values.size + 3 * self.contrasts.size + self.estimates_footprint(moments), 16
        )
