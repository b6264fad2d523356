"""Combinations of a linear model's coefficients, with their sandwich covariance.

A resample rearranges the residuals of the model in which the null holds, and fits the full model.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from robustperm._caution import Caution, Diagnostic
from robustperm._typing import Booleans, Floats, Integers, Words
from robustperm.regression.least_squares import LeastSquares, first_rows
from robustperm.regression.leverage import FEW_UNITS, leverage_cautions, unevenness_cautions
from robustperm.regression.one_sample import OneSampleParameter
from robustperm.resampling.rearrangements import Flips, Orders, Rearrangement
from robustperm.resampling.run import Workload
from robustperm.resampling.scheme import Requested, Scheme
from robustperm.resampling.splits import unpack_bits
from robustperm.statistics.base import Parameter, batches
from robustperm.statistics.capabilities import HasClassicalTest, HasCumulants, HasCurves
from robustperm.statistics.curves import Curves
from robustperm.statistics.estimates import (
    CANCELLATION_THRESHOLD,
    Cumulants,
    Estimates,
    Moments,
    cross_products,
    divide_or_zero,
    kept_pairs,
    z_scores,
    zero_rounding_errors,
)
from robustperm.statistics.pool import EPS
from robustperm.statistics.traits import Kind, Scope, Traits

_ROUNDING_SHARE = 2.0**-40  # Of the squares that a variance is computed from.


class Coefficients(OneSampleParameter, HasCurves, HasCumulants, HasClassicalTest):
    """``matrix[effect, coefficient]`` of one response, or one effect of each of many responses."""

    traits = Traits(
        "coefficient", Kind.AVERAGE, Scope.MODEL, is_location=True, permutes_groups=False
    )
    takes_batches = True

    def __init__(
        self, y: Floats, model: LeastSquares, matrix: Floats, scheme: Rearrangement
    ) -> None:
        super().__init__(y)
        self.model, self.matrix, self.scheme = model, matrix, scheme
        self.weights, self._adjusted, exponent = _scaled_weights(model, matrix)
        self.exponent, y = exponent + self.pool.exponent, self.pool.values * model.roots
        self._rounding = 64 * EPS * np.abs(y).max(axis=1)
        # The second pass removes the rounding of the first, which a distant response would leave.
        self.errors = zero_rounding_errors(model.residuals(model.residuals(y)), self._rounding)
        self._effects = (y @ self.weights.T).ravel()
        # Adding a multiple of one of these to the response moves that effect alone.
        self._directions = np.linalg.pinv(self.weights).T
        self.precision = model.precision + float(self.pool.resolution.max())
        self.scale = np.linalg.norm(self.weights, axis=1) * self.pool.mad
        self.rounding_tolerance = np.abs(self.weights).sum(axis=1) * self._rounding / 16

    def on_columns(self, values: Floats) -> Coefficients:
        return Coefficients(values, self.model, self.matrix, self.scheme)

    def of_effects(self, matrix: Floats, scheme: Rearrangement | None = None) -> Coefficients:
        """Other combinations, of the same model."""
        return Coefficients(self.pool.original_values(), self.model, matrix, scheme or self.scheme)

    def one_coefficient(
        self, place: int, budget: Requested, seed: int
    ) -> tuple[Coefficients, Scheme]:
        """A coefficient of the model, and its scheme: sign flips if permuting cannot test it."""
        one = self.of_effects(np.eye(1, self.matrix.shape[1], place))
        if not (self.scheme.flips_signs or is_permutable(one.model, one.weights)):
            one = one.of_effects(one.matrix, Flips(self.pool.n_rows, budget, seed))
        return one, one.scheme

    def component(self, index: int) -> Parameter:
        if len(self.pool.values) > 1:
            return self.on_columns(self.pool.original_values()[[index]])
        return self.of_effects(self.matrix[[index]])

    def shifted(self, offsets: Floats) -> Coefficients:
        other = copy.copy(self)
        other._effects = self._effects - np.ldexp(offsets[0], -self.exponent)
        if np.abs(other._effects).max() > 1e100:
            raise ValueError("The null value dwarfs every estimate. Is it in the data's units?")
        return other

    @property
    def _restricted(self) -> Floats:
        """``[response, row]``: the residuals of the model in which these effects are zero."""
        return self.errors + self._effects.reshape(len(self.errors), -1) @ self._directions

    def on_observed(self, moments: Moments) -> Estimates:
        covariance = cross_products(self._scores(self.errors)[:, None], moments)
        return Estimates(self._effects[None, :, None].copy(), covariance[None])

    def _scores(self, errors: Floats) -> Floats:
        """``[effect or response, unit]``: each unit's part in the estimate's error."""
        return self.model.by_unit(self._adjusted * errors)

    def observed_influences(self) -> list[Floats]:
        return [self._scores(self.errors)]

    def on_splits(self, splits: Any, moments: Moments) -> Estimates:
        if len(self.matrix) > 1:
            return self._jointly(self.scheme.apply(splits, self._restricted[0]), moments)
        each = np.arange(len(self.errors))
        theta, variance = self._one_effect(splits, self._restricted, each, each)
        return Estimates(theta[None], variance[None])

    def has_curves(self, scheme: Scheme) -> bool:
        return True

    def curves_of(self, contrast: Floats) -> Callable[[Any], Curves]:
        return self._curves

    def _curves(self, splits: Any) -> Curves:
        vectors = np.vstack([self.errors, self._directions])
        pairs = np.array([0, 0, 1]), np.array([0, 1, 1])
        return Curves(*np.vstack(self._one_effect(splits, vectors, *pairs)))

    def _refitted(self, y: Floats) -> tuple[Floats, Floats]:
        """The estimates and the residuals of ``y[resample, row]``."""
        errors = self.model.residuals(y)
        return self.weights @ y.T, zero_rounding_errors(errors, 256 * EPS * np.abs(y[0]).max())

    def _jointly(self, y: Floats, moments: Moments) -> Estimates:
        theta, errors = self._refitted(y)
        if self.model.starts is None:
            first, second = (self._adjusted[i] for i in kept_pairs(self.dimension, moments))
            return Estimates(theta[None], (first * second @ np.square(errors, out=errors).T)[None])
        scores = self.model.by_unit(self._adjusted[:, None] * errors)
        return Estimates(theta[None], cross_products(scores, moments)[None])

    @property
    def _expands(self) -> bool:
        """Whether the variance follows from a few sums. Strata that a resample moves need more."""
        return len(self.matrix) == 1 and (self.model.strata is None or self.scheme.keeps_sums)

    @property
    def _flips_clusters(self) -> bool:
        """Whether strata stand in the way of that, but each cluster's sums in them will do."""
        return len(self.matrix) == 1 and not self._expands and self.model.starts is not None

    @cached_property
    def _expansion(self) -> tuple[Floats, Floats]:
        """The vectors whose products with a resample are needed, and the fitted part's square."""
        model = self.model
        loadings = model.by_unit(self._adjusted * model.basis)
        return np.vstack(
            [model.basis, self._adjusted * model.by_row(loadings)]
        ), loadings @ loadings.T

    def _one_effect(
        self, splits: Any, vectors: Floats, first: Integers, second: Integers
    ) -> tuple[Floats, Floats]:
        """The estimate from each resampled vector, and the covariance of each pair of them.

        A residual is a value less its fit, so its square has three terms, each a plain sum.
        """
        if self._flips_clusters:
            return self._by_clusters(splits, vectors, first, second)
        if not self._expands:
            return self._directly(splits, vectors, first, second)
        fixed, square = self._expansion
        fits, cross = np.split(self.scheme.products(splits, fixed, vectors), 2)
        theta = np.tensordot(self.model.basis @ self.weights[0], fits, 1)
        own = self.scheme.cross_sums(splits, self._adjusted[0], vectors[first], vectors[second])
        half = np.tensordot(square / 2, fits, 1) - cross
        if first is second:
            covariance = own + 2 * np.einsum("pjr,pjr->jr", half, fits)
        else:
            both = np.einsum("pir,pjr->ijr", half, fits)
            covariance = own + both[first, second] + both[second, first]
        is_doubtful = (covariance < CANCELLATION_THRESHOLD * own) & (first == second)[:, None]
        for pair in np.flatnonzero(is_doubtful.any(axis=1)):
            # Pairs of different vectors are redone with all of them.
            used = np.array([pair]) if first is second else np.arange(len(first))
            for chosen in batches(np.flatnonzero(is_doubtful[pair]), 4 * self.model.n_rows):
                recomputed = self._directly(splits[chosen], vectors, first[used], second[used])
                covariance[np.ix_(used, chosen)] = recomputed[1]
        return theta, covariance

    def _by_clusters(
        self, flips: Words, vectors: Floats, first: Integers, second: Integers
    ) -> tuple[Floats, Floats]:
        model, adjusted = self.model, self._adjusted[0]
        signs = np.ascontiguousarray(1.0 - 2.0 * unpack_bits(flips, model.n_units).T)
        theta = model.by_unit(self.weights * vectors) @ signs
        scores = [model.flipped_scores(adjusted, x, signs) for x in vectors]
        pairs = zip(first, second, strict=True)
        covariance = np.array([np.einsum("gr,gr->r", scores[i], scores[j]) for i, j in pairs])
        # Only a refit can tell residuals that are mere rounding.
        floors = _ROUNDING_SHARE * np.square(model.by_unit(np.abs(adjusted * vectors))).sum(axis=1)
        is_doubtful = (covariance < floors[first, None])[first == second].any(axis=0)
        for chosen in batches(np.flatnonzero(is_doubtful), 4 * model.n_rows):
            covariance[:, chosen] = self._directly(flips[chosen], vectors, first, second)[1]
        return theta, covariance

    def _directly(
        self, splits: Any, vectors: Floats, first: Integers, second: Integers
    ) -> tuple[Floats, Floats]:
        theta, scores = [], {}
        for j in np.union1d(first, second):
            own, errors = self._refitted(self.scheme.apply(splits, vectors[j]))
            theta.append(own[0])
            scores[j] = self._scores(errors)
        pairs = zip(first, second, strict=True)
        return np.array(theta), np.array([np.vecdot(scores[i], scores[j]) for i, j in pairs])

    def workload(self, moments: Moments) -> Workload:
        model, n_vectors = self.model, max(len(self.errors), 2)
        if self._expands:
            footprint = self.scheme.products_footprint(3 * len(model.basis), n_vectors)
            is_narrow = not self.scheme.flips_signs and n_vectors == 2
            return Workload(footprint, at_least=1 if is_narrow else 512)
        if self._flips_clusters:
            return Workload((3 + n_vectors) * model.n_units + model.n_parameters, at_least=256)
        width = len(self.errors) if model.starts is None else self.dimension
        return Workload((2 + width) * model.n_rows + self.estimates_footprint(moments), 16)

    @property
    def row_loadings(self) -> Floats:
        """``[effect, row]``, orthonormal: how the rows' errors, before any weighting, count."""
        return np.linalg.qr((self.weights * self.model.roots).T)[0].T

    @cached_property
    def shares(self) -> tuple[Floats, Floats]:
        """By unit: its share in the effects' variance, were errors alike, and its leverage."""
        whitened = np.linalg.qr(self.weights.T)[0].T
        shares = self.model.by_unit(np.sum(self.row_loadings**2, axis=0)) / len(whitened)
        return shares, self.model.leverage_along(whitened)

    @property
    def is_fitted_exactly(self) -> bool:
        """Whether the units that the effects rest on leave no residual, whatever the response."""
        shares, leverage = self.shares
        return bool(shares @ (1 - leverage) < 1e-8)

    @property
    def effective_units(self) -> float:
        """Satterthwaite's degrees of freedom, were the errors alike. A mean gets n - 1."""
        (shares, leverage), rank = self.shares, len(self.matrix)
        return float((rank + 1) / (2 * rank * np.sum(shares**2 / np.maximum(1 - leverage, 0.01))))

    @property
    def degrees_of_freedom(self) -> Floats:
        """For rows, twice Satterthwaite's, which cost power for errors that flips allow for."""
        factor = 2 if self.model.starts is None else 1
        most = min(self.model.n_units - 1, self.model.n_rows - self.model.n_parameters)
        return np.array([max(min(factor * self.effective_units, most), len(self.matrix))], float)

    @cached_property
    def _shape(self) -> Floats:
        """By response: the skewness of the units' errors."""
        model = self.model
        spreads = model.roots * np.sqrt(np.maximum(1 - model.leverage, 0.01))
        errors = model.by_unit(self.errors / spreads)
        return np.mean(z_scores(errors / model.by_unit(np.ones(model.n_rows))) ** 3, axis=1)

    def skewness(self, weights: Floats) -> Floats:
        """Of the estimates with ``weights[i, row]``, if all the units' errors had one shape.

        The skewness of the estimate's own terms would rest on a few rows, and be mostly noise.
        """
        model, weights = self.model, weights * self.model.roots
        cubes, squares = np.sum(model.by_unit(weights) ** 3, axis=1), model.by_unit(weights**2)
        return self._shape * divide_or_zero(
            cubes, (squares @ model.by_unit(np.ones(model.n_rows))) ** 1.5
        )

    @cached_property
    def cumulants(self) -> Cumulants:
        """Several effects share one skewness, which does not depend on how the term is coded."""
        own, is_one = Cumulants.of(self.residuals), len(self.matrix) == 1
        skewness = (
            self.skewness(self.weights) if is_one else self._shape * np.sum(self.shares[0] ** 1.5)
        )
        return own._replace(third=skewness * own.variance**1.5)

    def skewness_along(self, weights: Floats) -> Floats:
        return self.skewness(weights @ self.weights)

    def diagnostics(self) -> dict[Diagnostic, Booleans]:
        return {Diagnostic.FEW_UNITS: np.full(self.dimension, self.effective_units < FEW_UNITS)}

    def cautions(self, moments: Moments) -> list[Caution]:
        unit, n_units = "row" if self.model.starts is None else "cluster", self.effective_units
        found = leverage_cautions(*self.shares, unit) if n_units < FEW_UNITS else []
        if not self.scheme.flips_signs and n_units <= 5 * FEW_UNITS:
            found += unevenness_cautions(self.errors, self.shares[0])
        return found

    def redrawn(self, rng: np.random.Generator) -> Coefficients:
        """The regressors stay. Each unit's residuals get a skewed weight (Mammen 1993)."""
        model, root = self.model, np.sqrt(5)
        weights = (1 - root) / 2 + root * (rng.random(model.n_units) < (root - 1) / (2 * root))
        errors = self.errors / np.sqrt(np.maximum(1 - model.leverage, 0.01))
        y = self.pool.values - self.errors / model.roots
        y += errors * model.by_row(weights) / model.roots
        return self.on_columns(np.ldexp(y, self.pool.exponent[:, None]))

    def classical_test(self, requested: Requested, seed: int) -> tuple[Parameter, Scheme] | None:
        """Freedman and Lane's permutations, where they are defined."""
        model = self.model
        if model.starts is not None or model.is_weighted or not is_permutable(model, self.weights):
            return None
        orders = Orders(self.model.n_rows, requested, seed, first_rows(model.strata))
        return self.of_effects(self.matrix, orders), orders


def is_permutable(model: LeastSquares, weights: Floats) -> bool:
    """Permuting keeps the residuals' mean, so it cannot test an effect that depends on it."""
    sums = np.abs(weights.sum(axis=1))
    return bool((sums <= 1e3 * model.precision * np.abs(weights).sum(axis=1)).all())


def _scaled_weights(model: LeastSquares, matrix: Floats) -> tuple[Floats, Floats, Integers]:
    """Of each effect: its plain and adjusted weights near 1 in size, and the exponent taken off."""
    exponents = np.frexp(matrix)[1] + model.exponent
    largest = np.where(matrix != 0, exponents, exponents.min()).max(axis=1)
    matrix = np.ldexp(matrix, model.exponent - largest[:, None])
    return matrix @ model.weights, matrix @ model.adjusted_weights, largest
