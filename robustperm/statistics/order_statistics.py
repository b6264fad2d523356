"""Quantiles and trimmed means: weighted sums of a group's sorted values.

Their variances are weighted sums of squares. A bootstrap draw of sorted values only moves
the weights, the same way in every split, so the bootstrap is a matrix product here too.
"""

from abc import abstractmethod
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from robustperm._jit import summing_kernel
from robustperm._typing import Floats, Integers
from robustperm.resampling.run import Workload
from robustperm.resampling.splits import Splits
from robustperm.statistics.base import Parameter
from robustperm.statistics.capabilities import TakesBatches
from robustperm.statistics.estimates import (
    Estimates,
    GroupEstimates,
    Moments,
    centre_samples,
    cross_products,
    packed_pairs,
)
from robustperm.statistics.groupwise import GroupwiseParameter


class Weights(NamedTuple):
    """Two sets of weights on the order statistics, each summing to 1."""

    estimate: Floats
    spread: Floats
    factor: float  # The variance of the estimate over the weighted mean square.
    anchor: int  # An order statistic near the estimate, to measure distances from.
    ranks: slice  # Outside these, both weights are zero.

    @classmethod
    def of(cls, estimate: Floats, spread: Floats, factor: float, anchor: int) -> "Weights":
        used = np.flatnonzero(estimate + spread)
        return cls(estimate, spread, factor, anchor, slice(int(used[0]), int(used[-1]) + 1))


@summing_kernel
def _weighted_sums(x: Floats, anchor: int, first: Floats, second: Floats, sums: Floats) -> None:
    """Distances from the anchor under both weights, and their squares under the second."""
    for row in range(len(x)):
        origin, by_first, by_second, squares = x[row, anchor], 0.0, 0.0, 0.0
        for i in range(x.shape[1]):
            distance = x[row, i] - origin
            by_first += first[i] * distance
            by_second += second[i] * distance
            squares += second[i] * distance * distance
        sums[0, row], sums[1, row], sums[2, row] = by_first, by_second, squares


class OrderStatisticParameter(GroupwiseParameter, TakesBatches):
    is_weighted_sum = True

    @property
    def is_sorted_sum(self) -> bool:
        """Whether the pool's rows are in order. Several responses each sort differently."""
        return self.is_weighted_sum and self.dimension == 1

    def on_batch(self, values: Floats, codes: Integers) -> Parameter:
        if len(values) == 1:  # A lone column is taken to be in order.
            return self.on_pool(self.pool.of_column(values, codes))
        return self.on_pool(self.pool.of_columns(values, codes))

    @abstractmethod
    def weights(self, size: int) -> Weights: ...

    @abstractmethod
    def mean_square(self, estimate: Floats, mean: Floats, square: Floats) -> Floats:
        """The weighted mean square about the proper centre, from moments about any origin."""

    @abstractmethod
    def influence_given(self, samples: Floats, ordered: Floats) -> Floats:
        """Each row's influence on the estimate, up to a scale and an origin."""

    def influence(self, sample: Floats) -> Floats:
        return self.influence_given(sample, np.sort(sample))

    def estimate(self, samples: Floats, moments: Moments, origin: Floats) -> GroupEstimates:
        ordered = samples if len(samples) == 1 else np.sort(samples, axis=-1)
        fields = self.on_sorted(ordered, moments, origin)
        if len(samples) == 1 or moments < Moments.COVARIANCE:
            return fields
        return fields[0], _covariance(fields[1], self.influence_given(samples, ordered))

    def on_sorted(self, ordered: Floats, moments: Moments, origin: Floats) -> GroupEstimates:
        weights = self.weights(ordered.shape[-1])
        return self._from_ranks(ordered[..., weights.ranks], weights, moments, origin)

    def _from_ranks(
        self, x: Floats, weights: Weights, moments: Moments, origin: Floats
    ) -> GroupEstimates:
        """From ``x[response, resample, i]``, the order statistics that have weight."""
        flat, ranks = np.ascontiguousarray(x).reshape(-1, x.shape[-1]), weights.ranks
        sums, anchor = np.empty((3, len(flat))), weights.anchor - ranks.start
        _weighted_sums(flat, anchor, weights.estimate[ranks], weights.spread[ranks], sums)
        offset, mean, square = sums.reshape(3, *x.shape[:2])
        variance = weights.factor * self.mean_square(offset, mean, square)
        return ((x[..., anchor] - origin) + offset, variance)[: moments.n_fields]

    @cached_property
    def _group_weights(self) -> list[Weights]:
        return [self.weights(size) for size in self.pool.sizes]

    @cached_property
    def _orders(self) -> Integers:
        return self.pool.values.argsort(axis=1)

    def _goes_by_response(self, moments: Moments) -> bool:
        return self.is_weighted_sum and (self.dimension == 1 or moments < Moments.COVARIANCE)

    def workload(self, moments: Moments) -> Workload:
        if not self._goes_by_response(moments):
            return super().workload(moments)
        widest = max(w.ranks.stop - w.ranks.start for w in self._group_weights)
        return Workload(16 * self.dimension + widest, at_least=1 if self.dimension == 1 else 1024)

    def on_splits(self, splits: Splits, moments: Moments) -> Estimates:
        if not self._goes_by_response(moments):
            return super().on_splits(splits, moments)
        splits, values, centres = self.pool.align(splits), self.pool.values, self.pool.centre
        if self.dimension == 1:
            return self._on_column(splits, values[0], centres, moments)
        parts = [
            self._on_column(splits.reorder_rows(order), column[order], centre, moments).fields
            for column, order, centre in zip(values, self._orders, centres, strict=True)
        ]
        return Estimates(*(np.concatenate(each, axis=1) for each in zip(*parts, strict=True)))

    def _on_column(self, splits: Splits, x: Floats, origin: Any, moments: Moments) -> Estimates:
        return Estimates.stack(
            self._from_ranks(splits.gather_ranks(group, x, w.ranks)[None], w, moments, origin)
            for group, w in enumerate(self._group_weights)
        )


def _covariance(variance: Floats, influence: Floats) -> Floats:
    """Each response keeps its own variance; the correlations are those of the influences."""
    deviations = centre_samples(influence)[2]
    lengths = np.einsum("crn,crn->cr", deviations, deviations)
    stretch = np.sqrt(np.divide(variance, lengths, out=np.zeros_like(lengths), where=lengths > 0))
    rows, columns = packed_pairs(len(variance))
    covariance = cross_products(deviations, Moments.COVARIANCE) * stretch[rows] * stretch[columns]
    covariance[rows == columns] = variance
    return covariance
