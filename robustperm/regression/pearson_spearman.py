"""Pearson's and Spearman's correlation, studentized as by DiCiccio and Romano (2017)."""

from __future__ import annotations

import copy
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import stats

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
from robustperm.statistics.traits import Kind, Traits

_INSIDE = 1 - 1e-12
_MOST_COVARIATES = 0.04  # Of the rows.
_MOST_CURVATURE = 1.15
_MOST_SKEWNESS = 0.1  # Of a correlation under permutation.


@summing_kernel
def _sum_products(orders: Integers, x: Floats, y: Floats, sums: Floats) -> None:
    """Of the products and of their squares, without an array of the reordered values."""
    for i in range(len(orders)):
        order, total, squares = orders[i], 0.0, 0.0
        for row in range(np.uint64(len(x))):
            product = x[row] * y[np.uint64(order[row])]
            total, squares = total + product, squares + product * product
        sums[0, i], sums[1, i] = total, squares


class Association(OneSampleParameter):
    """A coefficient between each of ``x[column, row]`` and ``y[row]``, which resamples reorder.

    ``covariates[column, row]`` may have no columns.
    """

    traits = Traits("correlation", Kind.ASSOCIATION, bounds=(-1.0, 1.0), permutes_groups=False)
    uses_ranks = False

    def __init__(self, x: Floats, y: Floats, covariates: Floats) -> None:
        super().__init__(x)
        self._given = x, y, covariates
        self._set_unitless(self.pool.arithmetic_precision, self.precision, len(x))

    @property
    def observed_resample(self) -> Integers:
        return np.arange(self.pool.n_rows)[None]

    @property
    def is_undefined(self) -> bool:
        return not self.varies[0]

    def on_columns(self, values: Floats) -> Association:
        return type(self)(values, *self._given[1:])

    def component(self, index: int) -> Association:
        return self.on_columns(self._given[0][[index]])

    def redrawn(self, rng: np.random.Generator) -> Association:
        rows = rng.integers(self.pool.n_rows, size=self.pool.n_rows)
        return type(self)(*(values[..., rows] for values in self._given))

    @property
    def points(self) -> Floats:
        """``[x or y, row]``, for a plot."""
        return np.vstack(self._given[:2])

    @property
    def varies(self) -> Booleans:
        return np.ptp(self.points, axis=1) > 0

    @property
    def n_covariates(self) -> int:
        return 0

    @property
    def degrees_of_freedom(self) -> Floats:
        return np.array([self.pool.n_rows - 2.0 - self.n_covariates])


class Pearson(Association):
    """T is the sum of the products over the root of the sum of their squares."""

    # A location not by a shift, but `shifted` does make the null one of no correlation.
    traits = replace(
        Association.traits, name="Pearson correlation", safeguard="Student", is_location=True
    )
    takes_batches = True

    def __init__(self, x: Floats, y: Floats, covariates: Floats) -> None:
        super().__init__(x, y, covariates)
        both = np.vstack([self._values(x), self._values(y[None])])
        self._centred, self._z = _unit_scores(both), _unit_scores(self._values(covariates))
        vectors, values, _ = np.linalg.svd(self._z.T, full_matrices=False)
        self._basis = vectors[:, values > 1e-10 * values.max(initial=0)].T
        left = self._centred - self._centred @ self._basis.T @ self._basis
        scores = z_scores(zero_rounding_errors(left, np.array(1e-10)))
        self.x, self.y, self._left = scores[:-1], scores[-1], left.std(axis=1)
        rounding = EPS * divide_or_zero(np.abs(both).max(axis=1), np.ptp(both, axis=1) * self._left)
        self.precision = self.pool.arithmetic_precision + 64 * float(min(rounding.max(), 1e-6))
        self.rounding_tolerance = np.full(len(x), self.precision)

    @staticmethod
    def _values(given: Floats) -> Floats:
        return given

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
    def _squares(self) -> Floats:
        return self.x**2

    def on_splits(self, splits: Integers, moments: Moments) -> Estimates:
        n = self.pool.n_rows
        if len(self.x) == 1:
            sums = np.empty((2, 1, 1, len(splits)))
            _sum_products(splits, self.x[0] / n, self.y, sums[:, 0, 0])
            return Estimates(*sums)
        y = self.y.take(splits, mode="wrap")
        theta = self.x @ y.T / n
        return Estimates(theta[None], (self._squares @ np.square(y, out=y).T / n**2)[None])

    def shifted(self, offsets: Floats) -> Pearson:
        """The symmetric mix of the two that is uncorrelated if they have this correlation.

        Its products are the influences on r at that value, so T has the right variance there.
        """
        rho = float(np.clip(offsets.item(), -_INSIDE, _INSIDE))
        total, gap = np.sqrt(1 - rho) * (self.x + self.y), np.sqrt(1 + rho) * (self.x - self.y)
        other = copy.copy(self)
        other.inflation = self.inflation
        vars(other).pop("_squares", None)
        other.x, other.y = (total + gap) / 2, (total - gap)[0] / 2
        return other

    @cached_property
    def inflation(self) -> Floats:
        """By column: the coefficient's variance, over what T takes it to be."""
        return np.ones(len(self.x))

    def corrected_t(self) -> Floats:
        """By column: T, allowing for `inflation` and for what the covariates have fitted."""
        found, n = self.on_observed(Moments.VARIANCE), self.pool.n_rows
        variance = found.variance[0, :, 0] * self.inflation * (n - 1) / (n - 1 - self.n_covariates)
        return studentize(found.theta[0, :, 0], np.sqrt(variance), self.rounding_tolerance)

    @cached_property
    def _correlation(self) -> Floats:
        return (self.x @ self.y / self.pool.n_rows).clip(-1, 1)[:, None]

    def products(self) -> Floats:
        """``[column, row]``: the influences on r, were the values not ranks."""
        return self.x * self.y - self._correlation / 2 * (self._squares + self.y**2)

    def observed_influences(self) -> list[Floats]:
        return [self.products()]

    def diagnostics(self) -> dict[Diagnostic, Booleans]:
        are_many = self.n_covariates > _MOST_COVARIATES * self.pool.n_rows
        return {
            Diagnostic.COVARIATES: np.full(self.dimension, are_many),
            Diagnostic.UNEVEN_SKEW: _is_unevenly_skewed(self.x, self.y),
            Diagnostic.CURVATURE: self.inflation > _MOST_CURVATURE,
        }

    def estimates(self, moments: Moments) -> Estimates:
        """With the variance that holds at any correlation. T's holds at zero only."""
        influence = zero_rounding_errors(
            centre_samples(self.observed_influences()[0])[2], self.rounding_tolerance
        )
        variance = np.mean(influence**2, axis=1, keepdims=True) / self.degrees_of_freedom
        return Estimates(self._correlation[None], variance[None])


class Spearman(Pearson):
    """Pearson's, on midranks. Covariates are ranked too."""

    traits = replace(Pearson.traits, name="Spearman correlation", degree=3)
    uses_ranks = True

    def __init__(self, x: Floats, y: Floats, covariates: Floats) -> None:
        super().__init__(
            with_ties_restored(x), with_ties_restored(y[None])[0], with_ties_restored(covariates)
        )
        # Unlike points on a line, ranks in perfect agreement do not show that it is perfect.
        if (np.abs(self._correlation) >= _INSIDE).any():
            self.traits = replace(self.traits, is_location=False)

    @staticmethod
    def _values(given: Floats) -> Floats:
        return stats.rankdata(given, axis=1) if len(given) else given

    def observed_influences(self) -> list[Floats]:
        return [self.products() + self._through_ranks]

    @cached_property
    def inflation(self) -> Floats:
        return np.maximum(
            divide_or_zero(self.observed_influences()[0].var(axis=1), self.products().var(axis=1)),
            1,
        )

    @cached_property
    def _through_ranks(self) -> Floats:
        """A row also moves the ranks of those above it. That cancels if the ranks lie on a line."""
        x, y, covariates = self._given
        on_x = divide_or_zero(self.y - self._correlation * self.x, self._left[:-1, None])
        on_y = divide_or_zero(self.x - self._correlation * self.y, self._left[-1:])
        total = _above(x, on_x) + _above(y[None], on_y)
        slopes = self._centred @ np.linalg.pinv(self._z, rcond=1e-10)
        for z, slope in zip(covariates, slopes.T, strict=True):
            total -= _above(z[None], slope[:-1, None] * on_x + slope[-1] * on_y)
        return total


def _above(values: Floats, terms: Floats) -> Floats:
    """For each row, the sum of ``terms`` over larger values and half the ties, per rank spread."""
    first, last = (stats.rankdata(values, kind, axis=1).astype(int) for kind in ("min", "max"))
    ordered = np.take_along_axis(terms, values.argsort(axis=1), axis=1)
    running = np.pad(ordered.cumsum(axis=1), ((0, 0), (1, 0)))
    below = np.take_along_axis(running, first - 1, 1) + np.take_along_axis(running, last, 1)
    spread = (first + last).std(axis=1, keepdims=True) / 2
    return divide_or_zero(running[:, -1:] - below / 2, spread)


def _unit_scores(values: Floats) -> Floats:
    """Standard scores, of data of any size."""
    return z_scores(np.ldexp(values, -np.frexp(np.abs(values).max(axis=1))[1][:, None]))


def _is_unevenly_skewed(x: Floats, y: Floats) -> Booleans:
    """Permuting skews t as independence would. If a spread varies, the true t is not so skewed."""
    n = len(y)
    is_skewed = np.abs(np.mean(x * x * x, axis=1) * np.mean(y**3)) > _MOST_SKEWNESS * np.sqrt(n)
    x = x[is_skewed]
    r = x @ y[:, None] / n
    # Each is 1 if that variable is a line in the other, plus errors of one spread.
    either = [np.mean((a * z_scores(b - r * a)) ** 2, axis=1) for a, b in ((x, y), (y, x))]
    is_skewed[is_skewed] = np.minimum(*either) > 1
    return is_skewed
