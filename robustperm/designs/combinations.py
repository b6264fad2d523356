"""Linear combinations of a statistic's components, as for the ``response_contrasts`` argument.

For a matrix A of shape (component, combination), each group's estimates theta with covariance V
become

    A' theta,    with covariance A' V A.

A mean is linear, so `combine_components` combines its data instead.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from robustperm._typing import Floats, Integers
from robustperm.designs.wrapper import Wrapper, layers
from robustperm.resampling.run import Workload
from robustperm.resampling.splits import Splits
from robustperm.statistics.base import Parameter, Rows, in_data_units
from robustperm.statistics.bootstrap import Draws, draws_of
from robustperm.statistics.derived_pools import combined
from robustperm.statistics.estimates import (
    Estimates,
    Moments,
    kept_pairs,
    packed_positions,
    transformed,
)
from robustperm.statistics.fits import Fit
from robustperm.statistics.pool import EPS


def combine_components(parameter: Parameter, matrix: Floats) -> Parameter:
    """Return the statistic whose estimates are ``theta @ matrix``."""
    if parameter.traits.is_linear:
        return parameter.on_pool(combined(parameter.pool, matrix))
    return Combination(parameter, matrix)


def is_combined(parameter: Parameter) -> bool:
    """Return whether the components are combinations of those of the named statistic."""
    return any(isinstance(layer, Combination) and layer.combines for layer in layers(parameter))


def one_component(parameter: Parameter, component: int) -> Parameter:
    """Return the statistic of a single component."""
    if parameter.dimension == 1:
        return parameter
    if parameter.traits.is_per_response or is_combined(parameter):
        return parameter.component(component)
    return Combination(parameter, np.eye(parameter.dimension)[:, [component]])


class Combination(Wrapper):
    """Combinations of the estimates, since a difference of medians is no median of differences."""

    combines = True  # False in a subclass whose matrix can be the identity.

    def __init__(self, inner: Parameter, matrix: Floats) -> None:
        super().__init__(inner)
        self._matrix = matrix
        traits = inner.traits
        # Groups can be shifted to meet any null only if the combinations are independent.
        is_location = traits.is_location and np.linalg.matrix_rank(matrix) == matrix.shape[1]
        self.traits = replace(
            traits,
            bounds=(-np.inf, np.inf),
            safeguard="Welch",  # The safeguard test (see `safeguards.rule`) for any statistic.
            is_location=bool(is_location),
        )
        # A combination takes the working unit (see `Parameter`) of its largest term. `_weights` is
        # A' between the two sets of working units.
        exponents = np.frexp(matrix)[1] + inner.exponent[:, None]
        self.exponent = np.where(matrix != 0, exponents, exponents.min()).max(axis=0)
        self._weights = np.ldexp(matrix, inner.exponent[:, None] - self.exponent).T
        self.precision = 16 * inner.precision  # A margin for cancellation.
        self.scale = np.abs(self._weights) @ inner.scale
        self.rounding_tolerance = np.abs(self._weights) @ inner.rounding_tolerance
        self._only_selects = bool((np.count_nonzero(matrix, axis=0) == 1).all())

    def inner_moments(self, moments: Moments) -> Moments:
        """Return the moments of the inner statistic that these moments require."""
        return moments if moments == Moments.ESTIMATE or self._only_selects else Moments.COVARIANCE

    def combine(self, estimates: Estimates, moments: Moments) -> Estimates:
        """Apply the matrix to the inner statistic's estimates and covariances."""
        weights = self._weights
        theta = np.einsum("ci,gi...->gc...", weights, estimates.theta)
        if moments == Moments.ESTIMATE:
            return Estimates(theta)
        variance_if_independent = np.einsum("ci,gi...->gc...", weights**2, estimates.variance)
        joint = estimates.joint
        if joint is not None:
            joint = transformed(np.kron(np.eye(len(theta)), weights), joint)
        if self.inner_moments(moments) < Moments.COVARIANCE:
            return Estimates(theta, variance_if_independent, joint=joint)
        full = estimates.covariance[:, packed_positions(weights.shape[1])]
        cov = np.einsum("ci,gij...,ej->gce...", weights, full, weights, optimize=True)
        diagonal = np.arange(self.dimension)
        # A variance that cancels to rounding error is 0, and so are its covariances.
        cancelled = cov[:, diagonal, diagonal] <= 1024 * EPS * variance_if_independent
        cov[cancelled[:, :, None] | cancelled[:, None]] = 0.0
        rows, columns = kept_pairs(self.dimension, moments)
        return Estimates(theta, cov[:, rows, columns], joint=joint)

    def workload(self, moments: Moments) -> Workload:
        return self.inner.workload(self.inner_moments(moments))

    def on_rows(self, rows: Rows, moments: Moments) -> Estimates:
        return self.combine(self.inner.on_rows(rows, self.inner_moments(moments)), moments)

    def fit(self, rows: Rows) -> Fit:
        theta, influence, _ = self.inner.fit(rows)
        return Fit(self._weights @ theta, [np.tensordot(self._weights, x, 1) for x in influence])

    def on_splits(self, splits: Splits, moments: Moments) -> Estimates:
        return self.combine(self.inner.on_splits(splits, self.inner_moments(moments)), moments)

    def describe(self, moments: Moments) -> tuple[Floats, Floats]:
        errors = np.sqrt(self.on_observed(moments).variance[..., 0])
        estimates = self.inner.describe(Moments.ESTIMATE)[0] @ self._matrix
        return estimates, in_data_units(errors, self.exponent)

    def around(self, inner: Parameter) -> Parameter:
        return Combination(inner, self._matrix)

    def shifted(self, offsets: Floats) -> Parameter:
        return self.around(self.inner.shifted(offsets @ np.linalg.pinv(self._matrix)))

    def estimates(self, moments: Moments) -> Estimates:
        return self.combine(self.inner.estimates(self.inner_moments(moments)), moments)

    def component(self, index: int) -> Parameter:
        return Combination(self.inner, self._matrix[:, [index]])

    def effect_range(self, contrasts: Floats) -> tuple[Floats, Floats]:
        low, high = self.inner.traits.bounds
        if np.isinf(high - low):
            return Parameter.effect_range(self, contrasts)
        half_width = (
            (high - low) / 2 * np.outer(abs(contrasts).sum(axis=1), abs(self._matrix).sum(axis=0))
        )
        centre = (high + low) / 2 * np.outer(contrasts.sum(axis=1), self._matrix.sum(axis=0))
        return centre - half_width, centre + half_width

    @property
    def observed_resample(self) -> Any:
        return self.inner.observed_resample

    @cached_property
    def residuals(self) -> list[Floats]:
        return [self._weights @ group for group in self.inner.residuals]


class _CombinedDraws(Draws):
    """The bootstrap of the inner statistic, with the components of each draw combined."""

    parameter: Combination

    def __init__(self, parameter: Combination) -> None:
        super().__init__(parameter)
        self._inner = draws_of(parameter.inner)

    def workload(self, n_draws: int, moments: Moments) -> Workload:
        return self._inner.workload(n_draws, self.parameter.inner_moments(moments))

    def prepare(self, counts: Integers) -> Any:
        return self._inner.prepare(counts)

    def estimates(
        self, rows: Rows, chunks: Iterable[list[Any]], moments: Moments
    ) -> Iterator[Estimates]:
        for estimates in self._inner.estimates(rows, chunks, self.parameter.inner_moments(moments)):
            yield self.parameter.combine(estimates, moments)


draws_of.register(Combination, _CombinedDraws)
