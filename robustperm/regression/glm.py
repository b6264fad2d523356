"""A generalized linear model, fitted in full or under a null hypothesis.

With g the link and V the variance function, g(mean) = offset + x'b. Near a fit the model is least
squares on the rows times ``slopes``, with Pearson's residuals (McCullagh and Nelder 1989).
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from robustperm._typing import Booleans, Floats, Integers
from robustperm.inputs.glm_families import GlmFamily
from robustperm.regression.least_squares import LeastSquares

_MAX_ITERATIONS, _MAX_HALVINGS = 200, 30
# These three are on the scale of the deviance.
_TOLERANCE = 1e-11
_LARGEST_STEP = 1e-7  # What one more step of a converged fit may gain.
_PERFECT = 1e-8  # The gap to a response on a bound, at which a row is fitted perfectly.


class NoConvergence(ValueError):
    """A model has no fit, or none that can be found."""


class WorkingFit(NamedTuple):
    """By row. One that is fitted perfectly carries no information, and has a slope of 0."""

    linear: Floats  # x'b, without the offset.
    slopes: Floats  # The mean's derivative by x'b, over the response's standard deviation.
    residuals: Floats  # Pearson's.
    variance: Floats


@dataclass(frozen=True, eq=False)
class GeneralizedModel:
    """``x[column, row]`` has independent columns, and any sampling ``weights`` have a mean of 1."""

    y: Floats
    x: Floats
    distribution: GlmFamily
    offset: Floats
    weights: Floats | None
    cov_type: str
    starts: Integers | None  # The first row of each cluster.

    @cached_property
    def design(self) -> LeastSquares:
        """Fits run on its orthonormal basis, so that the regressors' units do not matter."""
        return LeastSquares(self.x, self.cov_type, None, self.starts)

    @cached_property
    def row_weights(self) -> Floats:
        return np.ones(len(self.y)) if self.weights is None else self.weights

    @cached_property
    def counts_events(self) -> bool:
        """Whether the family fixes the response's variance, as it does for whole numbers."""
        return self.distribution.is_discrete and bool((self.y == np.rint(self.y)).all())

    @cached_property
    def full(self) -> WorkingFit:
        if (found := self.fit(self.design.basis, 0.0)) is None:
            raise NoConvergence(
                f"The {self.distribution.name} model does not converge. {self.distribution.advice}"
            )
        return found

    @cached_property
    def dispersion(self) -> float:
        """Pearson's estimate of the variance, over the family's. Yes-or-no data show none."""
        if self.counts_events and self.distribution.bounds[1] == 1:
            return 1.0
        return float(self.row_weights @ self.full.residuals**2) / (len(self.y) - len(self.x))

    def deviance(self, fit: WorkingFit) -> float:
        family = self.distribution.family
        with np.errstate(all="ignore"):
            return float(family.deviance(self.y, family.fitted(self.offset + fit.linear)))

    @cached_property
    def working(self) -> LeastSquares:
        """The least squares whose sandwich is that of the full fit."""
        slopes = np.maximum(self.full.slopes, 1e-7 * (self.full.slopes.max() or 1.0))
        return LeastSquares(self.x * slopes, self.cov_type, None, self.starts, self.weights)

    def on_basis(self, matrix: Floats) -> Floats:
        """Combinations of the coefficients, as combinations of those of the orthonormal basis."""
        design = self.design
        return np.ldexp(matrix, design.exponent) @ (design.weights @ design.basis.T)

    def estimate(self, matrix: Floats) -> Floats:
        """Combinations of the coefficients. Separation makes some infinite, or NaN if signless."""
        combinations = self.on_basis(matrix)
        found = combinations @ (self.design.basis @ self.full.linear)
        if not (self.full.slopes == 0).any():
            return found
        return found + np.array([self._divergence(own) for own in combinations])

    def _divergence(self, combination: Floats) -> float:
        """Where it goes along directions that fit no row worse (Albert and Anderson 1984)."""
        from scipy.optimize import linprog

        basis, is_perfect = self.design.basis, self.full.slopes == 0
        lengths, axes = np.linalg.eigh(basis[:, ~is_perfect] @ basis[:, ~is_perfect].T)
        free = axes[:, lengths < 1e-12]
        along = combination @ free / np.linalg.norm(combination)
        if not (np.abs(along) > 1e-7).any():
            return 0.0
        rises = self.distribution.family.link.deriv(self.y.mean(keepdims=True)) >= 0
        outward = np.where((self.y > 0) == rises, 1.0, -1.0)
        gains = (basis * outward)[:, is_perfect].T @ free * np.sqrt(len(self.y))
        up, down = (
            linprog(-sign * along, -gains, np.zeros(len(gains)), bounds=(-1, 1)).fun < -1e-6
            for sign in (1, -1)
        )
        return np.nan if up and down else np.inf if up else -np.inf if down else 0.0

    def fit(self, columns: Floats, shift: Floats | float) -> WorkingFit | None:
        """On orthonormal ``columns``, with ``shift`` added to the offset. None if it fails."""
        with np.errstate(all="ignore"), suppress(ValueError, np.linalg.LinAlgError):
            found = self._at(shift + self._maximize(columns, self.offset + shift))
            if self._has_converged(found, columns):
                return found
        return None

    def _maximize(self, columns: Floats, offset: Floats) -> Floats:
        """x'b by iteratively reweighted least squares, halving steps that raise the deviance.

        statsmodels' own loop warns of separation, and threads cannot safely silence a warning.
        """
        if not len(columns):
            return np.zeros(len(self.y))
        y, family, (low, high) = self.y, self.distribution.family, self.distribution.bounds

        def deviance_at(linear: Floats) -> float:
            mean = family.fitted(offset + linear)
            if not ((mean >= low) & (mean <= high)).all():
                return np.inf
            return np.nan_to_num(
                family.deviance(y, mean, self.row_weights), nan=np.inf, posinf=np.inf
            )

        linear = columns @ (family.predict(y.mean(keepdims=True)) - offset) @ columns
        deviance, mean = np.inf, family.starting_mu(y)
        predictor, tolerance = family.predict(mean), _TOLERANCE * self._spread
        for _ in range(_MAX_ITERATIONS):
            roots = np.sqrt(self.row_weights * family.weights(mean))
            working = predictor - offset + family.link.deriv(mean) * (y - mean)
            step = np.linalg.lstsq((columns * roots).T, working * roots)[0] @ columns - linear
            for _ in range(_MAX_HALVINGS):
                if (reached := deviance_at(linear + step)) < deviance + tolerance:
                    break
                step /= 2
            linear, gain, deviance = linear + step, deviance - reached, reached
            if not gain > tolerance + 1e-13 * deviance:
                break
            predictor = offset + linear
            mean = family.fitted(predictor)
        return linear

    def _at(self, linear: Floats) -> WorkingFit:
        family, predictor = self.distribution.family, self.offset + linear
        mean = family.fitted(predictor)
        variance, derivative = family.variance(mean), family.link.inverse_deriv(predictor)
        is_near = np.abs(self.y - mean) * self.row_weights <= _PERFECT * min(self._spread, 1.0)
        is_perfect: Booleans = is_near & np.isin(self.y, self.distribution.bounds)
        scale = np.where(is_perfect, 0.0, variance**-0.5)
        derivative = np.where(is_perfect, 0.0, derivative)  # Far out, a link's own may overflow.
        residuals = (self.y - mean) * scale * np.where(derivative < 0, -1, 1)
        return WorkingFit(linear, np.abs(derivative) * scale, residuals, variance)

    def _has_converged(self, found: WorkingFit, columns: Floats) -> bool:
        family = self.distribution.family
        mean, (low, high) = family.fitted(self.offset + found.linear), self.distribution.bounds
        # A slope that underflows would hide a row that is fitted as badly as can be.
        is_hidden = (found.slopes < 1e-150) & (found.residuals != 0)
        if not np.isfinite(found).all() or (is_hidden | (mean < low) | (mean > high)).any():
            return False
        step = self.weighted_basis(found, columns) @ (found.residuals * np.sqrt(self.row_weights))
        return bool(step @ step <= _LARGEST_STEP * self._spread)

    def weighted_basis(self, found: WorkingFit, columns: Floats) -> Floats:
        """``[i, row]``: orthonormal, and spanning these columns in a fit's least squares."""
        roots = found.slopes * np.sqrt(self.row_weights)
        _, lengths, basis = np.linalg.svd(columns * roots, full_matrices=False)
        # Of a column that lies in the perfectly fitted rows, only rounding is left.
        return basis[lengths > 1e-11 * roots.max()]

    @cached_property
    def _spread(self) -> float:
        """The size of one row's deviance about the overall mean."""
        variance = self.distribution.family.variance(self.y.mean(keepdims=True))
        return float(self.y.var() / variance[0])

    def redrawn(self, rng: np.random.Generator) -> GeneralizedModel:
        """On a bootstrap sample of the rows or clusters."""
        units = np.arange(len(self.y)) if self.starts is None else self.starts
        chosen = rng.integers(len(units), size=len(units))
        sizes = np.diff(units, append=len(self.y))[chosen]
        starts = sizes.cumsum() - sizes
        rows = np.arange(sizes.sum()) + (units[chosen] - starts).repeat(sizes)
        if np.linalg.matrix_rank(self.design.basis[:, rows]) < len(self.x):
            raise ValueError("Some regressor rests on too few rows to draw new data from.")
        self.distribution.check(self.y[rows], "of a bootstrap sample")
        return replace(
            self,
            y=self.y[rows],
            x=self.x[:, rows],
            offset=self.offset[rows],
            weights=None if self.weights is None else self.weights[rows],
            starts=None if self.starts is None else starts,
        )
