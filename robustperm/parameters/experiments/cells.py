"""Estimates from the units of one group in one stratum, which may be rows or clusters.

A unit's score is its part in the estimate's error, with the small-sample correction that makes
the sum of squared scores the variance: HC2 for rows, and CR2 for clusters.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np

from robustperm._jit import summing_kernel
from robustperm._typing import Floats, Integers, Words
from robustperm.design.units import Units
from robustperm.parameters.base import Parameter, Rows
from robustperm.parameters.ratio import over
from robustperm.parameters.shared.estimates import (
    Estimates,
    Moments,
    centre_samples,
    cross_products,
    quotient,
)
from robustperm.schemes.splits import Splits, masked_sums


class CellEstimator(ABC):
    """Its methods take, for each group, ``units[resample, i]``."""

    n_fitted = 1.0  # The degrees of freedom that an estimate uses up.

    def __init__(self, units: Units) -> None:
        self.units = units

    @abstractmethod
    def point(self, units: Rows) -> Floats:
        """``theta[group, component, resample]``."""

    @abstractmethod
    def with_scores(self, units: Rows) -> tuple[Floats, list[Floats]]:
        """As `point`, and each group's ``scores[component, resample, i]``."""

    def estimates(self, units: Rows, moments: Moments) -> Estimates:
        if moments == Moments.ESTIMATE:
            return Estimates(self.point(units))
        theta, scores = self.with_scores(units)
        cov = np.array([cross_products(own, moments) for own in scores])
        if moments != Moments.THIRD_CUMULANT:
            return Estimates(theta, cov)
        return Estimates(theta, cov, np.array([(x * x * x).sum(axis=-1) for x in scores]))

    def expected_squares(self, units: Integers) -> Floats:
        """Of one group's scores, if its rows were independent with a variance of 1."""
        n_rows = self.units.n_rows[units]
        return n_rows / n_rows.sum(axis=1, keepdims=True) ** 2.0


@summing_kernel
def _ratios(units: Integers, y: Floats, x: Floats, leverage: float, found: Floats) -> None:
    """Each resample's ratio of sums, and its variance, in two passes."""
    for r in range(len(units)):
        top = bottom = extent = squares = 0.0
        for i in range(units.shape[1]):
            unit = np.uint64(units[r, i])
            top, bottom, extent = top + y[unit], bottom + x[unit], extent + abs(x[unit])
        inverse = 1 / bottom if abs(bottom) > 1e-12 * extent else 0.0
        ratio, slope = top * inverse, leverage * inverse
        for i in range(units.shape[1]):
            unit = np.uint64(units[r, i])
            squares += (y[unit] - ratio * x[unit]) ** 2 / (1 - slope * x[unit])
        found[0, r], found[1, r] = ratio, squares * inverse * inverse


@summing_kernel
def _add_squares(
    by_word: Words, y: Floats, x: Floats, ratios: Floats, slopes: Floats, squares: Floats
) -> None:
    """The second pass of `_ratios`, for the masks ``by_word[:, i]``, many at a time."""
    for unit in range(len(y)):
        word, bit = np.uint64(unit >> 6), np.uint64(1) << np.uint64(unit & 63)
        top, bottom = y[unit], x[unit]
        for i in range(len(squares)):
            term = (top - ratios[i] * bottom) ** 2 / (1 - slopes[i] * bottom)
            squares[i] += term if by_word[word, i] & bit else 0.0


class RatioOfSums(CellEstimator):
    """A mean is the sum of ``y[component, row]`` over the number of rows; a ratio, over ``x``."""

    def __init__(self, units: Units, y: Floats, x: Floats | None = None) -> None:
        super().__init__(units)
        self.y, self._is_mean = units.sums(y), x is None
        self.x = units.n_rows.astype(float) if x is None else units.sums(x[None])[0]

    def point(self, units: Rows) -> Floats:
        return np.array(
            [self.y.take(own, axis=1).sum(axis=-1) * self._inverse(own) for own in units]
        )

    def _inverse(self, units: Integers) -> Floats:
        x = self.x[units]
        return over(1.0, x.sum(axis=1), np.abs(x).sum(axis=1))

    def with_scores(self, units: Rows) -> tuple[Floats, list[Floats]]:
        theta, scores = [], []
        for own in units:
            y, x, inverse = self.y.take(own, axis=1), self.x[own], self._inverse(own)[:, None]
            theta.append(y.sum(axis=-1) * inverse[:, 0])
            y -= theta[-1][..., None] * x
            y *= inverse / np.sqrt(1 - (x * inverse if self._is_mean else 1 / own.shape[1]))
            scores.append(y)
        return np.array(theta), scores

    def estimates(self, units: Rows, moments: Moments) -> Estimates:
        if len(self.y) > 1 or moments != Moments.VARIANCE:
            return super().estimates(units, moments)
        found = np.empty((len(units), 2, len(units[0])))
        for own, out in zip(units, found, strict=True):
            _ratios(np.ascontiguousarray(own), self.y[0], self.x, float(self._is_mean), out)
            out[1] *= 1.0 if self._is_mean else own.shape[1] / (own.shape[1] - 1)
        return Estimates(found[:, :1], found[:, 1:])

    def on_masks(self, splits: Splits) -> Estimates:
        """As `estimates` of one response and its variance, for all the units as one stratum."""
        found = np.zeros((len(splits.sizes), 2, len(splits)))
        (y,), usual = self.y, np.abs(self.x).mean()
        for masks, size, (ratios, squares) in zip(splits.masks, splits.sizes, found, strict=True):
            top, bottom = masked_sums(masks, y, self.x)
            inverse = over(1.0, bottom, size * usual)
            ratios[:] = top * inverse
            _add_squares(masks.T.copy(), y, self.x, ratios, self._is_mean * inverse, squares)
            squares *= inverse * inverse * (1.0 if self._is_mean else size / (size - 1))
        return Estimates(found[:, :1], found[:, 1:])


class OfSamples(CellEstimator):
    """Any parameter, on the units' rows.

    Its own variance is shared among the rows by their influences, which are then summed by cluster.
    """

    def __init__(self, units: Units, plain: Parameter) -> None:
        super().__init__(units)
        self._plain = plain

    def point(self, units: Rows) -> Floats:
        theta = np.empty((len(units), self._plain.dimension, len(units[0])))
        for chosen, rows, _ in self._samples(units):
            theta[..., chosen] = self._plain.on_rows(rows, Moments.ESTIMATE).theta
        return theta

    def estimates(self, units: Rows, moments: Moments) -> Estimates:
        if self.units.are_clusters:
            return super().estimates(units, moments)
        ((_, rows, _),) = self._samples(units)
        return self._plain.on_rows(rows, moments)

    def with_scores(self, units: Rows) -> tuple[Floats, list[Floats]]:
        d = self._plain.dimension
        theta = np.empty((len(units), d, len(units[0])))
        scores: list[Floats] = [np.empty((d, *own.shape)) for own in units]
        for chosen, rows, places in self._samples(units):
            estimates = self._plain.on_rows(rows, Moments.VARIANCE)
            theta[..., chosen] = estimates.theta
            for g, influence in enumerate(self._plain.influences_on(rows)):
                x, size = centre_samples(influence)[2], rows[g].shape[1]
                by_rows = cross_products(x, Moments.VARIANCE) * (size / (size - 1))
                x *= np.sqrt(quotient(estimates.variance[g], by_rows))[..., None]
                shares = self.units.n_rows[units[g][chosen]] / size
                sums = [np.bincount(places[g].ravel(), column.ravel()) for column in x]
                scores[g][:, chosen] = np.reshape(sums, (d, *shares.shape)) / np.sqrt(1 - shares)
        return theta, scores

    def _samples(self, units: Rows) -> Iterator[tuple[Integers, Rows, Rows]]:
        """Resamples whose groups have the same numbers of rows go together.

        With them come their rows in rising order, and each row's unit as a place among theirs.
        """
        batches = [np.arange(len(units[0]))]
        if self.units.are_clusters:
            sizes = np.array([self.units.n_rows[own].sum(axis=1) for own in units])
            order = np.lexsort(sizes)
            batches = np.split(order, np.flatnonzero(np.diff(sizes[:, order]).any(axis=0)) + 1)
        for chosen in batches:
            rows: Rows = []
            places: Rows = []
            for own in units:
                flat = own[chosen].ravel()
                place = np.repeat(np.arange(len(flat)), self.units.n_rows[flat])
                keys = (self.units.rows_of(flat) * len(flat) + place).reshape(len(chosen), -1)
                row, place = np.divmod(np.sort(keys), len(flat))
                rows.append(row)
                places.append(place)
            yield chosen, rows, places
