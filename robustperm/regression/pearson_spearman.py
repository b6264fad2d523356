"""Pearson's and Spearman's correlation, studentized as by DiCiccio and Romano (2017).

Let x and y be standardized to mean 0 and variance 1, after any covariates are regressed out. For
Spearman's coefficient, all variables are first replaced by their midranks. Then

    r = mean(x * y),    T = sum_i x_i y_i / sqrt(sum_i (x_i y_i)**2),

and a resample permutes y. Without covariates the test is exact under independence. For Pearson's
coefficient it is also asymptotically valid if x and y are merely uncorrelated, with finite fourth
moments. The reported variance is var(f) / (n - 2 - number of covariates), for the influence values

    f_i = x_i y_i - r (x_i**2 + y_i**2) / 2.

For ranks they have a further term, `Spearman._rank_influence`. T leaves it out. The safeguard
test (see `safeguards.rule`) uses `Pearson.corrected_t`, which allows for it by a variance ratio.
"""

from __future__ import annotations

import copy
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import stats

from robustperm import _thresholds
from robustperm._caution import Diagnostic
from robustperm._jit import summing_kernel
from robustperm._typing import Booleans, Floats, Integers
from robustperm.inputs.rounding import with_ties_restored
from robustperm.regression.one_sample import OneSampleParameter
from robustperm.resampling.run import Workload
from robustperm.statistics.estimates import (
    Estimates,
    Moments,
    centre_samples,
    divide_or_zero,
    studentize,
    z_scores,
    zero_rounding_errors,
)
from robustperm.statistics.pool import EPS
from robustperm.statistics.skewness import shrunken_skewness
from robustperm.statistics.traits import Kind, Traits

_NEARLY_ONE = 1 - 1e-12  # A larger absolute correlation counts as perfect.


@summing_kernel
def _sum_products(orders: Integers, x: Floats, y: Floats, sums: Floats) -> None:
    """Write the sums of x * y and of its square into ``sums`` (2, resample), with y permuted."""
    for i in range(len(orders)):
        order = orders[i]
        total = 0.0
        squares = 0.0
        for row in range(np.uint64(len(x))):  # Unsigned indices need no check for negative values.
            product = x[row] * y[np.uint64(order[row])]
            total = total + product
            squares = squares + product * product
        sums[0, i] = total
        sums[1, i] = squares


class Association(OneSampleParameter):
    """Base class of the correlation coefficients between each column of x and a permuted y.

    Shapes: x (column, observation); y (observation,); covariates (covariate, observation), which
    may be empty.
    """

    traits = Traits("correlation", Kind.ASSOCIATION, bounds=(-1.0, 1.0), permutes_groups=False)
    uses_ranks = False

    def __init__(self, x: Floats, y: Floats, covariates: Floats) -> None:
        super().__init__(x)
        self._data = x, y, covariates
        self._set_unitless(self.pool.arithmetic_precision, self.precision, len(x))

    @property
    def observed_resample(self) -> Integers:
        return np.arange(self.pool.n_rows)[None]

    @property
    def is_undefined(self) -> bool:
        """Whether x is constant."""
        return not self.varies[0]

    def on_columns(self, values: Floats) -> Association:
        return type(self)(values, *self._data[1:])

    def component(self, index: int) -> Association:
        return self.on_columns(self._data[0][[index]])

    def redrawn(self, rng: np.random.Generator) -> Association:
        rows = rng.integers(self.pool.n_rows, size=self.pool.n_rows)
        return type(self)(*(values[..., rows] for values in self._data))

    @property
    def points(self) -> Floats:
        """The values for a scatter plot, x stacked on y; residuals if there are covariates."""
        return np.vstack(self._data[:2])

    @property
    def varies(self) -> Booleans:
        """For each column of x, and then for y, whether it is not constant."""
        return np.ptp(self.points, axis=1) > 0

    @property
    def n_covariates(self) -> int:
        return 0

    @property
    def degrees_of_freedom(self) -> Floats:
        return np.array([self.pool.n_rows - 2.0 - self.n_covariates])

    @property
    def _scores(self) -> Floats:
        """The standardized values that are correlated, x stacked on y. By default, the ranks."""
        from scipy.stats import rankdata  # Slow to import.

        return z_scores(rankdata(self.points, axis=1))

    @property
    def effective_size(self) -> float:
        """The size, divided by the larger kurtosis or by the squared skewness of x * y.

        Permutation allows for both under independence, but sign flips of influence values do not.
        """
        scores = self._scores
        squares = scores * scores
        n = self.pool.n_rows
        skewness = np.abs(np.vecdot(squares, scores)) / n
        kurtosis = np.vecdot(squares, squares).max() / n
        return super().effective_size / max(kurtosis, (skewness[:-1].max() * skewness[-1]) ** 2, 1)


class Pearson(Association):
    """Pearson's r, or the partial correlation if there are covariates."""

    # Treated as a location, since `shifted` turns any null value into zero correlation.
    traits = replace(
        Association.traits, name="Pearson correlation", safeguard="Student", is_location=True
    )
    takes_batches = True

    def __init__(self, x: Floats, y: Floats, covariates: Floats) -> None:
        super().__init__(x, y, covariates)
        xy = np.vstack([self._transform(x), self._transform(y[None])])
        self._standardized = _safe_z_scores(xy)
        self._covariates = _safe_z_scores(self._transform(covariates))
        vectors, singular_values, _ = np.linalg.svd(self._covariates.T, full_matrices=False)
        self._basis = vectors[:, singular_values > 1e-10 * singular_values.max(initial=0)].T
        residuals = self._standardized - self._standardized @ self._basis.T @ self._basis
        standardized_residuals = z_scores(zero_rounding_errors(residuals, np.array(1e-10)))
        self.x = standardized_residuals[:-1]
        self.y = standardized_residuals[-1]
        self._residual_sd = residuals.std(axis=1)
        # Centring and the regression on the covariates magnify the rounding errors of the data.
        residual_range = np.ptp(xy, axis=1) * self._residual_sd
        rounding = EPS * divide_or_zero(np.abs(xy).max(axis=1), residual_range)
        self.precision = self.pool.arithmetic_precision + 64 * float(min(rounding.max(), 1e-6))
        self.rounding_tolerance = np.full(len(x), self.precision)

    @property
    def _scores(self) -> Floats:
        return np.vstack([self.x, self.y])

    @staticmethod
    def _transform(values: Floats) -> Floats:
        """Return the values to be correlated. `Spearman` ranks them."""
        return values

    @property
    def n_covariates(self) -> int:
        return len(self._basis)

    @property
    def points(self) -> Floats:
        return np.vstack([self.x, self.y]) if self.n_covariates else super().points

    def workload(self, moments: Moments) -> Workload:
        if len(self.x) == 1:
            return Workload(4, at_least=256)
        return Workload(self.pool.n_rows + 3 * len(self.x), at_least=256)

    @cached_property
    def _x_squared(self) -> Floats:
        return self.x**2

    def on_splits(self, splits: Integers, moments: Moments) -> Estimates:
        """Return r and its variance under zero correlation, sum((x * y)**2) / n**2."""
        n = self.pool.n_rows
        if len(self.x) == 1:
            sums = np.empty((2, 1, 1, len(splits)))
            _sum_products(splits, self.x[0] / n, self.y, sums[:, 0, 0])
            return Estimates(*sums)
        y = self.y.take(splits, mode="wrap")  # No index wraps; the mode is only for speed.
        theta = self.x @ y.T / n
        return Estimates(theta[None], (self._x_squared @ np.square(y, out=y).T / n**2)[None])

    def shifted(self, offsets: Floats) -> Pearson:
        """Mix x and y so that the null value rho, in ``offsets``, becomes zero correlation.

        The new variables are

            x*, y* = (sqrt(1 - rho) (x + y) +- sqrt(1 + rho) (x - y)) / 2

        The products x* y* are the influence values f at r = rho, so T has the right variance there.
        """
        rho = float(np.clip(offsets.item(), -_NEARLY_ONE, _NEARLY_ONE))
        total = np.sqrt(1 - rho) * (self.x + self.y)
        difference = np.sqrt(1 + rho) * (self.x - self.y)
        other = copy.copy(self)
        other.inflation = self.inflation  # Keep that of the unmixed data.
        vars(other).pop("_x_squared", None)
        other.x = (total + difference) / 2
        other.y = (total - difference)[0] / 2
        return other

    @cached_property
    def inflation(self) -> Floats:
        """For each column, var(f + the term for ranks) / var(f), at least 1; 1 without ranks."""
        return np.ones(len(self.x))

    def corrected_t(self) -> Floats:
        """Return each column's T / sqrt(`inflation` * (n - 1) / (n - 1 - number of covariates))."""
        observed = self.on_observed(Moments.VARIANCE)
        n = self.pool.n_rows
        inflated = observed.variance[0, :, 0] * self.inflation
        variance = inflated * (n - 1) / (n - 1 - self.n_covariates)
        return studentize(observed.theta[0, :, 0], np.sqrt(variance), self.rounding_tolerance)

    @cached_property
    def _correlation(self) -> Floats:
        return (self.x @ self.y / self.pool.n_rows).clip(-1, 1)[:, None]

    def pearson_influence(self) -> Floats:
        """Return the influence values f (column, observation), treating any ranks as fixed."""
        return self.x * self.y - self._correlation / 2 * (self._x_squared + self.y**2)

    def observed_influences(self) -> list[Floats]:
        return [self.pearson_influence()]

    def diagnostics(self) -> dict[Diagnostic, Booleans]:
        has_many_covariates = self.n_covariates > _thresholds.COVARIATES * self.pool.n_rows
        return {
            Diagnostic.FEW_UNITS: np.full(self.dimension, has_many_covariates),
            Diagnostic.SKEWNESS: _is_skewed_and_heteroscedastic(self.x, self.y),
            Diagnostic.CURVATURE: self.inflation > _thresholds.CURVATURE,
        }

    def estimates(self, moments: Moments) -> Estimates:
        """Return r with a variance estimate that, unlike that of T, does not assume rho = 0."""
        influence = zero_rounding_errors(
            centre_samples(self.observed_influences()[0])[2], self.rounding_tolerance
        )
        variance = np.mean(influence**2, axis=1, keepdims=True) / self.degrees_of_freedom
        return Estimates(self._correlation[None], variance[None])


class Spearman(Pearson):
    """Spearman's correlation: Pearson's r of the midranks. Covariates are ranked too."""

    traits = replace(Pearson.traits, name="Spearman correlation", degree=3)
    uses_ranks = True

    def __init__(self, x: Floats, y: Floats, covariates: Floats) -> None:
        super().__init__(
            with_ties_restored(x), with_ties_restored(y[None])[0], with_ties_restored(covariates)
        )
        # Perfectly agreeing ranks, unlike points on a line, do not show that rho is 1 or -1.
        # `shifted` would reject every other value, so it is not used.
        if (np.abs(self._correlation) >= _NEARLY_ONE).any():
            self.traits = replace(self.traits, is_location=False)

    @staticmethod
    def _transform(values: Floats) -> Floats:
        return stats.rankdata(values, axis=1) if len(values) else values

    def observed_influences(self) -> list[Floats]:
        return [self.pearson_influence() + self._rank_influence]

    @cached_property
    def inflation(self) -> Floats:
        variance = self.observed_influences()[0].var(axis=1)
        return np.maximum(divide_or_zero(variance, self.pearson_influence().var(axis=1)), 1)

    @cached_property
    def _rank_influence(self) -> Floats:
        """Each observation's influence on r through the ranks of the others, up to a constant.

        An observation raises the rank of every larger one, so this sums the derivative of r with
        respect to those ranks. The sums cancel if the ranks are linearly related.
        """
        x, y, covariates = self._data
        gradient_x = divide_or_zero(
            self.y - self._correlation * self.x, self._residual_sd[:-1, None]
        )
        gradient_y = divide_or_zero(self.x - self._correlation * self.y, self._residual_sd[-1:])
        total = _sums_above(x, gradient_x) + _sums_above(y[None], gradient_y)
        slopes = self._standardized @ np.linalg.pinv(self._covariates, rcond=1e-10)
        for z, slope in zip(covariates, slopes.T, strict=True):
            total -= _sums_above(z[None], slope[:-1, None] * gradient_x + slope[-1] * gradient_y)
        return total


def _sums_above(values: Floats, terms: Floats) -> Floats:
    """Sum ``terms`` over the larger ``values``, with ties counted half, for each observation.

    The sums are divided by the standard deviation of the midranks.

    Shapes: values (1 or column, observation); terms and result (column, observation).
    """
    first, last = (stats.rankdata(values, kind, axis=1).astype(int) for kind in ("min", "max"))
    ordered = np.take_along_axis(terms, values.argsort(axis=1), axis=1)
    running = np.pad(ordered.cumsum(axis=1), ((0, 0), (1, 0)))
    twice_below = np.take_along_axis(running, first - 1, 1) + np.take_along_axis(running, last, 1)
    rank_sd = (first + last).std(axis=1, keepdims=True) / 2
    return divide_or_zero(running[:, -1:] - twice_below / 2, rank_sd)


def _safe_z_scores(values: Floats) -> Floats:
    """Return z-scores, after rescaling by a power of 2 so that no square overflows."""
    return z_scores(np.ldexp(values, -np.frexp(np.abs(values).max(axis=1))[1][:, None]))


def _is_skewed_and_heteroscedastic(x: Floats, y: Floats) -> Booleans:
    """Flag the columns of x for which the permutation distribution may have the wrong skewness.

    Under permutation, as under independence, r has the skewness skew(x) * skew(y) / sqrt(n). Its
    true skewness differs if the variance of one variable changes with the other.
    """
    n = len(y)
    skewness = shrunken_skewness(x) * shrunken_skewness(y) / np.sqrt(n)
    is_skewed = np.abs(skewness) > _thresholds.SKEWNESS
    x = x[is_skewed]
    r = x @ y[:, None] / n
    # Each ratio is about 1 if b is linear in a with homoscedastic errors, and more if the errors
    # grow with |a|. A column stays flagged only if both exceed 1.
    ratios = [np.mean((a * z_scores(b - r * a)) ** 2, axis=1) for a, b in ((x, y), (y, x))]
    is_skewed[is_skewed] = np.minimum(*ratios) > 1
    return is_skewed
