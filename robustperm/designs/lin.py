"""Each group's own least-squares fit, read at the covariates' pooled mean (Lin 2013).

As in R's lm, a fit leaves out a covariate that is constant in its group, or that earlier ones
explain there. A unit that the fit passes through exactly has no residual, and a score of 0.
"""

from typing import cast

import numpy as np

from robustperm._jit import summing_kernel
from robustperm._typing import Floats, Integers
from robustperm.designs.clusters import OfUnits
from robustperm.designs.covariates import allow_for_slopes
from robustperm.statistics.base import Parameter, Rows
from robustperm.statistics.capabilities import RatioOfSums
from robustperm.statistics.fits import Fit
from robustperm.statistics.pool import Pool

_MOST_TERMS = 5000  # Enough for a cluster with a leverage of 0.995.


@summing_kernel
def _centred_entries(column: Floats, units: Integers, out: Floats) -> float:
    total = 0.0
    for i in range(len(out)):
        out[i] = column[np.uint64(units[i])]
        total += out[i]
    mean = total / len(out)
    for i in range(len(out)):
        out[i] -= mean
    return mean


@summing_kernel
def _project_out(basis: Floats, at_centre: Floats, n_kept: int, v: Floats) -> float:
    """Leave in ``v`` its residuals on the basis, and give its fitted value at the centre."""
    fitted = 0.0
    for j in range(n_kept):
        slope = 0.0
        for i in range(len(v)):
            slope += basis[j, i] * v[i]
        for i in range(len(v)):
            v[i] -= slope * basis[j, i]
        fitted += slope * at_centre[j]
    return fitted


@summing_kernel
def _fit_rows(
    units: Integers,
    x: Floats,
    y: Floats,
    is_hc2: bool,
    theta: Floats,
    scores: Floats,
    squares: Floats,
) -> None:
    """By Gram and Schmidt. The estimate is a weighted sum of the rows.

    The scores are HC2's, or else those of the classical variance of least squares.
    """
    size = units.shape[1]
    basis, at_centre = np.empty((len(x), size)), np.empty(len(x))
    room, weight = np.empty(size), np.empty(size)  # Room is 1 less the leverage.
    for r in range(len(units)):
        for i in range(size):
            room[i], weight[i] = 1 - 1 / size, 1 / size
        n_kept = 0
        for j in range(len(x)):
            v, length = basis[n_kept], 0.0
            centre = -_centred_entries(x[j], units[r], v)
            centre -= _project_out(basis, at_centre, n_kept, v)
            for i in range(size):
                length += v[i] * v[i]
            if length > 1e-14 * size:
                inverse = 1 / np.sqrt(length)
                centre *= inverse
                for i in range(size):
                    v[i] *= inverse
                    room[i] -= v[i] * v[i]
                    weight[i] += centre * v[i]
                at_centre[n_kept], n_kept = centre, n_kept + 1
        for i in range(size):
            squares[r, i] = weight[i] * weight[i]
            weight[i] = weight[i] / np.sqrt(abs(room[i])) if room[i] > 1e-9 else 0.0
        if not is_hc2:
            weight[:] = np.sqrt(squares[r].sum() / (size - n_kept - 1))
        for c in range(len(y)):
            v = scores[c, r]
            mean = _centred_entries(y[c], units[r], v)
            theta[c, r] = mean + _project_out(basis, at_centre, n_kept, v)
            for i in range(size):
                v[i] *= weight[i]


@summing_kernel
def _invert(matrix: Floats) -> None:
    """In place, by Gauss and Jordan. A column that earlier ones explain gets zeros."""
    floor = 1e-10 * matrix[0, 0]
    for j in range(len(matrix)):
        inverse = 1 / matrix[j, j] if matrix[j, j] > floor else 0.0
        matrix[j, j] = 1.0
        for k in range(len(matrix)):
            matrix[j, k] *= inverse
        for i in range(len(matrix)):
            if i != j:
                factor, matrix[i, j] = matrix[i, j], 0.0
                for k in range(len(matrix)):
                    matrix[i, k] -= factor * matrix[j, k]


@summing_kernel
def _multiply(matrix: Floats, v: Floats, out: Floats) -> float:
    """Also gives the product's size."""
    size = 0.0
    for i in range(len(out)):
        total = 0.0
        for j in range(len(v)):
            total += matrix[i, j] * v[j]
        out[i], size = total, size + abs(total)
    return size


@summing_kernel
def _fit_clusters(
    units: Integers, xx: Floats, xy: Floats, theta: Floats, scores: Floats, squares: Floats
) -> None:
    """From each cluster's X'X and X'y.

    With M the group's inverse X'X, and e the residuals, a cluster's CR2 score is the intercept's
    entry of (I - M X'X)^(-1/2) M X'e. That root is summed as a binomial series.
    """
    q = xx.shape[1]
    inverse, slopes, term, work = np.empty((q, q)), np.empty(q), np.empty(q), np.empty(q)
    for r in range(len(units)):
        inverse[:] = 0.0
        for unit in units[r]:
            for j in range(q):
                for k in range(q):
                    inverse[j, k] += xx[unit, j, k]
        _invert(inverse)
        for i, unit in enumerate(units[r]):
            _multiply(xx[unit], inverse[0], work)
            squares[r, i] = 0.0
            for j in range(q):
                squares[r, i] += inverse[0, j] * work[j]
        for c in range(len(xy)):
            work[:] = 0.0
            for unit in units[r]:
                for j in range(q):
                    work[j] += xy[c, unit, j]
            rounding = 1e-14 * _multiply(inverse, work, slopes)
            theta[c, r] = slopes[0]
            for i, unit in enumerate(units[r]):
                _multiply(xx[unit], slopes, work)
                for j in range(q):
                    work[j] = xy[c, unit, j] - work[j]
                floor = 1e-11 * _multiply(inverse, work, term) + rounding
                score, coefficient = term[0], 1.0
                for power in range(1, _MOST_TERMS):
                    _multiply(xx[unit], term, work)
                    if _multiply(inverse, work, term) <= floor:
                        break
                    coefficient *= 1 - 0.5 / power
                    score += coefficient * term[0]
                scores[c, r, i] = score


class LinsMean(OfUnits):
    """A statistic of its own, since its variance is the HC2 or CR2 of the whole fit.

    ``x`` and ``y`` are ``[column, unit]``. Of clusters, they hold each one's X'X and X'y instead.
    """

    def __init__(self, inner: Parameter, pool: Pool) -> None:
        super().__init__(inner, pool)
        units, (y, _) = self.units, cast(RatioOfSums, inner).ratio_terms()
        x = units.covariates
        self.x, self.y = units.sums(x), units.sums(y)
        # Covariates that vary within clusters cost the clusters few degrees of freedom.
        self.n_fitted = 1 + float((self.x**2 / units.n_rows).sum() / (x * x).sum(1).mean())
        allow_for_slopes(self, np.array(units.sizes) - 1, int(self.n_fitted - 1 + 1e-6))
        allow_for_slopes(self, np.array(pool.sizes) - 1, len(x))
        if units.are_clusters:
            x = np.vstack([np.ones(y.shape[1]), x])
            xx, xy = (np.array([units.sums(column * x).T for column in each]) for each in (x, y))
            self.x, self.y = xx.swapaxes(0, 1).copy(), xy.copy()

    @property
    def rows_footprint(self) -> int:
        return (2 + self.dimension) * len(self.units)

    def _run(self, units: Integers, y: Floats, is_hc2: bool) -> tuple[Floats, Floats, Floats]:
        theta, squares = np.empty((len(y), len(units))), np.empty(units.shape)
        units, scores = np.ascontiguousarray(units), np.empty((len(y), *units.shape))
        if self.units.are_clusters:
            _fit_clusters(units, self.x, y, theta, scores, squares)
        else:
            _fit_rows(units, self.x, y, is_hc2, theta, scores, squares)
        return theta, scores, squares

    def fit_of(self, y: Floats, units: Rows, is_hc2: bool = True) -> Fit:
        """Of other responses, laid out as `y` is."""
        theta, scores, _ = zip(*(self._run(own, y, is_hc2) for own in units), strict=True)
        return Fit(np.array(theta), list(scores))

    def fit(self, units: Rows) -> Fit:
        return self.fit_of(self.y, units)

    def expected_squares(self, units: Integers) -> Floats:
        return self._run(units, self.y, is_hc2=True)[2]
