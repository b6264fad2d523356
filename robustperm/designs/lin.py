"""Lin's (2013) covariate-adjusted means, with their HC2 or CR2 variances.

Each group has a separate least-squares fit. Let X have a row (1, x_i) for each of the group's n
observations, where the p covariates x_i are centred at their mean over all groups. Let M be the
inverse of X'X, H = X M X' the hat matrix and e the residuals. The estimate is the intercept:

    theta = (M X'y)[0] = sum_i a_i * y_i,    where a = (M X')[0].

Its variance is estimated by the sum of the squared influence values u of the observations i, or of
the clusters c:

    HC2          u_i = a_i * e_i / sqrt(1 - H_ii)
    CR2          u_c = a_c' (I - H_cc)**(-1/2) e_c    (Bell and McCaffrey 2002)

As in R's lm, a fit drops a covariate that is constant in its group, or collinear there with earlier
ones. A unit that the fit passes through exactly has no residual, and an influence value of 0.
"""

from typing import cast

import numpy as np

from robustperm._jit import summing_kernel
from robustperm._typing import Floats, Integers
from robustperm.designs.clusters import UnitStatistic
from robustperm.designs.covariates import allow_for_slopes
from robustperm.statistics.base import Parameter, Rows
from robustperm.statistics.capabilities import RatioOfSums
from robustperm.statistics.fits import Fit
from robustperm.statistics.pool import Pool

# The longest binomial series for CR2. It suffices for a cluster with a leverage of 0.995.
_MAX_SERIES_TERMS = 5000


@summing_kernel
def _centred_entries(column: Floats, units: Integers, out: Floats) -> float:
    """Write ``column[units]`` minus its mean to ``out``, and return the mean."""
    total = 0.0
    for i in range(len(out)):
        out[i] = column[np.uint64(units[i])]  # Unsigned, to spare the check for a negative index.
        total += out[i]
    mean = total / len(out)
    for i in range(len(out)):
        out[i] -= mean
    return mean


@summing_kernel
def _project_out(basis: Floats, basis_at_zero: Floats, n_kept: int, v: Floats) -> float:
    """Replace ``v`` by its residuals on the first ``n_kept`` rows of an orthonormal basis.

    Return the fitted value at x = 0, where the basis vectors take the values ``basis_at_zero``.
    """
    fitted = 0.0
    for j in range(n_kept):
        slope = 0.0
        for i in range(len(v)):
            slope += basis[j, i] * v[i]
        for i in range(len(v)):
            v[i] -= slope * basis[j, i]
        fitted += slope * basis_at_zero[j]
    return fitted


@summing_kernel
def _fit_rows(
    units: Integers,
    x: Floats,
    y: Floats,
    theta: Floats,
    influence: Floats,
    squared_weights: Floats,
) -> None:
    """Fit one unclustered group in each resample, by Gram-Schmidt orthogonalization.

    Write the intercepts to ``theta``, the u_i to ``influence``, and a_i**2 to ``squared_weights``.

    Shapes: x (covariate, unit); y (response, unit); units and squared_weights (resample, n);
    theta (response, resample); influence (response, resample, n).
    """
    n = units.shape[1]
    basis = np.empty((len(x), n))
    basis_at_zero = np.empty(len(x))
    one_minus_leverage = np.empty(n)
    weight = np.empty(n)  # First a_i, and then the factor that turns e_i into u_i.
    for r in range(len(units)):
        # Start from the intercept alone, and add one orthonormalized covariate at a time.
        for i in range(n):
            one_minus_leverage[i] = 1 - 1 / n
            weight[i] = 1 / n
        n_kept = 0
        for j in range(len(x)):
            v = basis[n_kept]
            squared_norm = 0.0
            v_at_zero = -_centred_entries(x[j], units[r], v)
            v_at_zero -= _project_out(basis, basis_at_zero, n_kept, v)
            for i in range(n):
                squared_norm += v[i] * v[i]
            if squared_norm > 1e-14 * n:  # Not collinear. The pooled covariate has variance 1.
                inverse_norm = 1 / np.sqrt(squared_norm)
                v_at_zero *= inverse_norm
                for i in range(n):
                    v[i] *= inverse_norm
                    one_minus_leverage[i] -= v[i] * v[i]
                    weight[i] += v_at_zero * v[i]
                basis_at_zero[n_kept] = v_at_zero
                n_kept = n_kept + 1
        for i in range(n):
            squared_weights[r, i] = weight[i] * weight[i]
            if one_minus_leverage[i] > 1e-9:
                weight[i] = weight[i] / np.sqrt(abs(one_minus_leverage[i]))
            else:
                weight[i] = 0.0
        for c in range(len(y)):
            v = influence[c, r]
            mean = _centred_entries(y[c], units[r], v)
            theta[c, r] = mean + _project_out(basis, basis_at_zero, n_kept, v)
            for i in range(n):
                v[i] *= weight[i]


@summing_kernel
def _invert(matrix: Floats) -> None:
    """Invert in place by Gauss-Jordan elimination. A collinear column gets zeros."""
    min_pivot = 1e-10 * matrix[0, 0]
    for j in range(len(matrix)):
        inverse = 1 / matrix[j, j] if matrix[j, j] > min_pivot else 0.0
        matrix[j, j] = 1.0
        for k in range(len(matrix)):
            matrix[j, k] *= inverse
        for i in range(len(matrix)):
            if i != j:
                factor = matrix[i, j]
                matrix[i, j] = 0.0
                for k in range(len(matrix)):
                    matrix[i, k] -= factor * matrix[j, k]


@summing_kernel
def _multiply(matrix: Floats, v: Floats, out: Floats) -> float:
    """Write ``matrix @ v`` to ``out``, and return its L1 norm."""
    norm = 0.0
    for i in range(len(out)):
        total = 0.0
        for j in range(len(v)):
            total += matrix[i, j] * v[j]
        out[i] = total
        norm = norm + abs(total)
    return norm


@summing_kernel
def _fit_clusters(
    units: Integers,
    xx: Floats,
    xy: Floats,
    theta: Floats,
    influence: Floats,
    squared_weights: Floats,
) -> None:
    """Fit one clustered group in each resample, from each cluster's X_c'X_c and X_c'y_c.

    With A = M X_c'X_c, the CR2 influence value needs only matrices of order q = p + 1:

        u_c = ((I - A)**(-1/2) M X_c'e_c)[0],
        (I - A)**(-1/2) = sum_j b_j * A**j,    b_0 = 1,    b_j = b_(j-1) * (1 - 1 / (2 j)).

    The series ends when a term is negligible, or after `_MAX_SERIES_TERMS`. The outputs are those
    of `_fit_rows`, by cluster: ``squared_weights`` gets a_c'a_c.

    Shapes: xx (cluster, q, q); xy (response, cluster, q).
    """
    q = xx.shape[1]
    inverse = np.empty((q, q))
    beta = np.empty(q)
    term = np.empty(q)
    work = np.empty(q)
    for r in range(len(units)):
        inverse[:] = 0.0
        for unit in units[r]:
            for j in range(q):
                for k in range(q):
                    inverse[j, k] += xx[unit, j, k]
        _invert(inverse)
        for i, unit in enumerate(units[r]):
            _multiply(xx[unit], inverse[0], work)
            squared_weights[r, i] = 0.0
            for j in range(q):
                squared_weights[r, i] += inverse[0, j] * work[j]
        for c in range(len(xy)):
            work[:] = 0.0
            for unit in units[r]:
                for j in range(q):
                    work[j] += xy[c, unit, j]
            rounding = 1e-14 * _multiply(inverse, work, beta)
            theta[c, r] = beta[0]
            for i, unit in enumerate(units[r]):
                # The series starts at M X_c'e_c, where X_c'e_c = X_c'y_c - X_c'X_c beta.
                _multiply(xx[unit], beta, work)
                for j in range(q):
                    work[j] = xy[c, unit, j] - work[j]
                tolerance = 1e-11 * _multiply(inverse, work, term) + rounding
                total = term[0]
                coefficient = 1.0
                for power in range(1, _MAX_SERIES_TERMS):
                    _multiply(xx[unit], term, work)
                    if _multiply(inverse, work, term) <= tolerance:
                        break
                    coefficient *= 1 - 0.5 / power
                    total += coefficient * term[0]
                influence[c, r, i] = total


class LinEstimator(UnitStatistic):
    """Lin's estimator. It replaces the mean that it wraps, since HC2 and CR2 need the whole fit.

    ``x`` is (covariate, unit) and ``y`` is (response, unit). With clusters they hold X_c'X_c and
    X_c'y_c instead, in the shapes of `_fit_clusters`.
    """

    def __init__(self, inner: Parameter, pool: Pool) -> None:
        super().__init__(inner, pool)
        units = self.units
        y, _ = cast(RatioOfSums, inner).ratio_terms()
        x = units.covariates
        self.x = units.sums(x)
        self.y = units.sums(y)
        # The intercept costs one degree of freedom, and each covariate its between-unit fraction of
        # variance. So covariates that vary within clusters cost the clusters little.
        between = self.x / units.n_rows if units.are_clusters else self.x
        self.n_fitted = 1 + float(np.vecdot(self.x, between).sum() / np.vecdot(x, x).mean())
        # Both the units and the observations must suffice. 1e-6 keeps int() from losing a slope.
        allow_for_slopes(self, np.array(units.sizes) - 1, int(self.n_fitted - 1 + 1e-6))
        allow_for_slopes(self, np.array(pool.sizes) - 1, len(x))
        if units.are_clusters:
            x = np.vstack([np.ones(y.shape[1]), x])
            xx = np.array([units.sums(column * x).T for column in x])
            xy = np.array([units.sums(column * x).T for column in y])
            self.x = xx.swapaxes(0, 1).copy()
            self.y = xy.copy()

    @property
    def rows_footprint(self) -> int:
        return (2 + self.dimension) * len(self.units)

    def fit_group(self, units: Integers, y: Floats) -> tuple[Floats, Floats, Floats]:
        """Return one group's intercepts, influence values and squared weights."""
        theta = np.empty((len(y), len(units)))
        squared_weights = np.empty(units.shape)
        units = np.ascontiguousarray(units)
        influence = np.empty((len(y), *units.shape))
        if self.units.are_clusters:
            _fit_clusters(units, self.x, y, theta, influence, squared_weights)
        else:
            _fit_rows(units, self.x, y, theta, influence, squared_weights)
        return theta, influence, squared_weights

    def fit_of(self, y: Floats, units: Rows) -> Fit:
        """Fit other responses ``y``, in the layout of ``self.y``, on the same covariates."""
        fits = (self.fit_group(group_units, y) for group_units in units)
        theta, influence, _ = zip(*fits, strict=True)
        return Fit(np.array(theta), list(influence))

    def fit(self, units: Rows) -> Fit:
        return self.fit_of(self.y, units)

    def expected_squared_influence(self, units: Integers) -> Floats:
        """Return a_i**2, or a_c'a_c: E(u**2) under independent errors of variance 1."""
        _, _, squared_weights = self.fit_group(units, self.y)
        return squared_weights
