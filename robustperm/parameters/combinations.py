"""Combinations of a parameter's components: the ``response_contrasts`` argument."""

from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Any

import numpy as np

from robustperm._typing import Floats, Integers
from robustperm.engine.run import Workload
from robustperm.parameters.base import Estimator, Rows, in_data_units
from robustperm.parameters.shared.derived_pools import combined
from robustperm.parameters.shared.estimates import Estimates, Order, kept_pairs, packed_positions
from robustperm.parameters.shared.pool import EPS, Pool
from robustperm.schemes.splits import Splits


def combine_components(estimator: Estimator, matrix: Floats) -> Estimator:
    """The estimator of ``theta @ matrix``."""
    if estimator.is_linear:
        return estimator.on_pool(combined(estimator.pool, matrix))
    return Combination(estimator, matrix)


def one_component(estimator: Estimator, component: int) -> Estimator:
    if estimator.dimension == 1:
        return estimator
    choice = (np.arange(estimator.dimension) == component)[:, None].astype(float)
    if isinstance(estimator, Combination):
        return Combination(estimator._inner, estimator._matrix @ choice)
    if not estimator.is_per_response:
        return Combination(estimator, choice)
    pool = estimator.pool
    samples = [sample[[component]] for sample in pool.original_samples()]
    return estimator.on_pool(Pool.from_samples(samples, pool.labels))


class Combination(Estimator):
    """Combines the estimates, since a difference of medians is no median of differences."""

    def __init__(self, inner: Estimator, matrix: Floats) -> None:
        super().__init__(inner.pool)
        self._inner, self._matrix = inner, matrix
        self.name, self.has_variance = inner.name, inner.has_variance
        self.is_per_response, self.is_smooth = inner.is_per_response, inner.is_smooth
        self.feels_skewness = inner.feels_skewness
        # Groups can be shifted to meet any null only if the combinations are independent.
        self.is_location = inner.is_location and np.linalg.matrix_rank(matrix) == matrix.shape[1]
        exponents = np.frexp(matrix)[1] + inner.exponent[:, None]
        self.exponent = np.where(matrix != 0, exponents, exponents.min()).max(axis=0)
        self._weights = np.ldexp(matrix, inner.exponent[:, None] - self.exponent).T
        self.precision = 16 * inner.precision
        self.scale = np.abs(self._weights) @ inner.scale
        self.noise = np.abs(self._weights) @ inner.noise
        self._only_selects = bool((np.count_nonzero(matrix, axis=0) == 1).all())

    def _inner_order(self, order: Order) -> Order:
        return order if order == Order.ESTIMATE or self._only_selects else Order.COVARIANCE

    def _combine(self, estimates: Estimates, order: Order) -> Estimates:
        weights = self._weights
        theta = np.einsum("ci,gi...->gc...", weights, estimates.theta)
        if order == Order.ESTIMATE:
            return Estimates(theta)
        apart = np.einsum("ci,gi...->gc...", weights**2, estimates.variance)
        if self._inner_order(order) < Order.COVARIANCE:
            return Estimates(theta, apart)
        full = estimates.covariance[:, packed_positions(weights.shape[1])]
        cov = np.einsum("ci,gij...,ej->gce...", weights, full, weights, optimize=True)
        each = np.arange(self.dimension)
        cancelled = cov[:, each, each] <= 1024 * EPS * apart
        cov[cancelled[:, :, None] | cancelled[:, None]] = 0.0
        rows, columns = kept_pairs(self.dimension, order)
        return Estimates(theta, cov[:, rows, columns])

    def workload(self, order: Order) -> Workload:
        return self._inner.workload(self._inner_order(order))

    def draws_workload(self, n_draws: int, order: Order) -> Workload:
        return self._inner.draws_workload(n_draws, self._inner_order(order))

    def on_rows(self, rows: Rows, order: Order) -> Estimates:
        return self._combine(self._inner.on_rows(rows, self._inner_order(order)), order)

    def on_splits(self, splits: Splits, order: Order) -> Estimates:
        return self._combine(self._inner.on_splits(splits, self._inner_order(order)), order)

    def prepare_draws(self, counts: Integers) -> Any:
        return self._inner.prepare_draws(counts)

    def on_draws(
        self, rows: Rows, chunks: Iterable[list[Any]], order: Order
    ) -> Iterator[Estimates]:
        for estimates in self._inner.on_draws(rows, chunks, self._inner_order(order)):
            yield self._combine(estimates, order)

    def describe(self, order: Order) -> tuple[Floats, Floats]:
        errors = np.sqrt(self.on_observed(order).variance[..., 0])
        estimates = self._inner.describe(Order.ESTIMATE)[0] @ self._matrix
        return estimates, in_data_units(errors, self.exponent)

    def shifted(self, offsets: Floats) -> Estimator:
        moved = self._inner.shifted(offsets @ np.linalg.pinv(self._matrix))
        return Combination(moved, self._matrix)

    def on_pool(self, pool: Pool) -> Estimator:
        return Combination(self._inner.on_pool(pool), self._matrix)

    @property
    def uncombined(self) -> Estimator:
        return self._inner

    @property
    def degrees_of_freedom(self) -> Floats:
        return self._inner.degrees_of_freedom

    @cached_property
    def residuals(self) -> list[Floats] | None:
        inner = self._inner.residuals
        return inner and [self._weights @ group for group in inner]
