"""L-statistics, the base of quantiles and trimmed means: weighted sums of order statistics.

For a group's sorted values x_(i), and two sets of weights a and b that each sum to 1,

    theta = sum(a_i x_(i)),    estimated variance = factor * sum(b_i (x_(i) - centre)**2).

A subclass supplies the `Weights`, and the centre through `mean_square`: theta for a quantile, and
sum(b_i x_(i)) for a trimmed mean. Several responses keep these variances, and take their
correlations from the influence values. A bootstrap draw of sorted values only moves the weights, in
the same way in every permutation, so the bootstrap is a matrix product.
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
    """The weights a (``estimate``) and b (``variance``) of the order statistics."""

    estimate: Floats
    variance: Floats
    factor: float  # The variance of the estimate over the weighted mean square.
    anchor: int  # An order statistic near the estimate, to measure distances from.
    ranks: slice  # Outside these, both weights are zero.

    @classmethod
    def of(cls, estimate: Floats, variance: Floats, factor: float, anchor: int) -> "Weights":
        """Build the weights, with the range of ranks at which either is nonzero."""
        used = np.flatnonzero(estimate + variance)
        return cls(estimate, variance, factor, anchor, slice(int(used[0]), int(used[-1]) + 1))


@summing_kernel
def _weighted_sums(x: Floats, anchor: int, a: Floats, b: Floats, sums: Floats) -> None:
    """Fill ``sums`` (3, sample) with sum(a d), sum(b d) and sum(b d**2), for d = x - x[anchor]."""
    for row in range(len(x)):
        origin = x[row, anchor]
        sum_a = 0.0
        sum_b = 0.0
        squares = 0.0
        for i in range(x.shape[1]):
            distance = x[row, i] - origin
            sum_a += a[i] * distance
            sum_b += b[i] * distance
            squares += b[i] * distance * distance
        sums[0, row] = sum_a
        sums[1, row] = sum_b
        sums[2, row] = squares


class OrderStatisticParameter(GroupwiseParameter, TakesBatches):
    """An L-statistic of each response."""

    is_weighted_sum = True  # False if the variance is not given by the weights.

    @property
    def is_sorted_sum(self) -> bool:
        """Whether the weights apply to the pool's order, which sorts only one response."""
        return self.is_weighted_sum and self.dimension == 1

    def on_batch(self, values: Floats, codes: Integers) -> Parameter:
        if len(values) == 1:  # A pool of a single column must be sorted.
            return self.on_pool(self.pool.of_column(values, codes))
        return self.on_pool(self.pool.of_columns(values, codes))

    @abstractmethod
    def weights(self, size: int) -> Weights:
        """Return the weights for a sample of this size."""

    @abstractmethod
    def mean_square(self, estimate: Floats, mean: Floats, square: Floats) -> Floats:
        """Return sum(b (x - centre)**2), from sum(a x), sum(b x) and sum(b x**2) at any origin."""

    @abstractmethod
    def influence_from_sorted(self, samples: Floats, ordered: Floats) -> Floats:
        """Return the influence values of ``samples``, up to a scale and an origin.

        ``ordered`` holds the same samples, sorted along the last axis.
        """

    def influence(self, sample: Floats) -> Floats:
        return self.influence_from_sorted(sample, np.sort(sample))

    def estimate(self, samples: Floats, moments: Moments, origin: Floats) -> GroupEstimates:
        ordered = samples if len(samples) == 1 else np.sort(samples, axis=-1)
        fields = self.on_sorted(ordered, moments, origin)
        if len(samples) == 1 or moments < Moments.COVARIANCE:
            return fields
        return fields[0], _covariance(fields[1], self.influence_from_sorted(samples, ordered))

    def on_sorted(self, ordered: Floats, moments: Moments, origin: Floats) -> GroupEstimates:
        """Return the estimates and variances of sorted samples (response, resample, rank)."""
        weights = self.weights(ordered.shape[-1])
        return self._from_ranks(ordered[..., weights.ranks], weights, moments, origin)

    def _from_ranks(
        self, x: Floats, weights: Weights, moments: Moments, origin: Floats
    ) -> GroupEstimates:
        """Estimate from ``x`` (response, resample, rank), the order statistics that have weight."""
        flat = np.ascontiguousarray(x).reshape(-1, x.shape[-1])
        ranks = weights.ranks
        sums = np.empty((3, len(flat)))
        anchor = weights.anchor - ranks.start
        _weighted_sums(flat, anchor, weights.estimate[ranks], weights.variance[ranks], sums)
        offset, mean, square = sums.reshape(3, *x.shape[:2])
        variance = weights.factor * self.mean_square(offset, mean, square)
        return ((x[..., anchor] - origin) + offset, variance)[: moments.n_fields]

    @cached_property
    def _group_weights(self) -> list[Weights]:
        return [self.weights(size) for size in self.pool.sizes]

    @cached_property
    def _orders(self) -> Integers:
        return self.pool.values.argsort(axis=1)

    def _is_columnwise(self, moments: Moments) -> bool:
        """Return whether each response can be estimated separately, from the ranks with weight."""
        return self.is_weighted_sum and (self.dimension == 1 or moments < Moments.COVARIANCE)

    def workload(self, moments: Moments) -> Workload:
        if not self._is_columnwise(moments):
            return super().workload(moments)
        widest = max(w.ranks.stop - w.ranks.start for w in self._group_weights)
        return Workload(16 * self.dimension + widest, at_least=1 if self.dimension == 1 else 1024)

    def on_splits(self, splits: Splits, moments: Moments) -> Estimates:
        if not self._is_columnwise(moments):
            return super().on_splits(splits, moments)
        splits = self.pool.align(splits)
        values = self.pool.values
        centres = self.pool.centre
        if self.dimension == 1:
            return self._on_column(splits, values[0], centres, moments)
        parts = [
            self._on_column(splits.reorder_rows(order), column[order], centre, moments).fields
            for column, order, centre in zip(values, self._orders, centres, strict=True)
        ]
        return Estimates(*(np.concatenate(field, axis=1) for field in zip(*parts, strict=True)))

    def _on_column(self, splits: Splits, x: Floats, origin: Any, moments: Moments) -> Estimates:
        return Estimates.stack(
            self._from_ranks(splits.gather_ranks(group, x, w.ranks)[None], w, moments, origin)
            for group, w in enumerate(self._group_weights)
        )


def _covariance(variance: Floats, influence: Floats) -> Floats:
    """Return the packed covariance with these variances and the correlations of ``influence``."""
    deviations = centre_samples(influence)[2]
    sums_of_squares = np.einsum("crn,crn->cr", deviations, deviations)
    scale = np.sqrt(
        np.divide(
            variance, sums_of_squares, out=np.zeros_like(sums_of_squares), where=sums_of_squares > 0
        )
    )
    rows, columns = packed_pairs(len(variance))
    covariance = cross_products(deviations, Moments.COVARIANCE) * scale[rows] * scale[columns]
    covariance[rows == columns] = variance
    return covariance
