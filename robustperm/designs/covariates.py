"""Any statistic, adjusted for covariates (Ye, Shao, Yi and Zhao 2023).

In each group, regress the scores on those of the covariates' means. Take the slopes times the
group's imbalance off the estimate, and keep the residuals as the scores. For a ratio this is CUPED.
For a mean in large strata it is the weighted fit of Liu and Yang (2020), and in pairs the
regression of the differences on the covariates' differences.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from robustperm._typing import Floats
from robustperm.designs.cluster_sums import ClusterSums
from robustperm.designs.strata import Stratified
from robustperm.designs.wrapper import Wrapper
from robustperm.resampling.run import Workload
from robustperm.statistics.base import Parameter, Rows
from robustperm.statistics.estimates import Estimates, Moments, divide_or_zero
from robustperm.statistics.fits import Fit
from robustperm.statistics.traits import Scope

_SINGULAR = 1e-12
_FITTING_PRECISION = 1e-9  # What is left of the digits after a least-squares fit.


class Adjusted(Wrapper):
    inner: Stratified

    def __init__(self, inner: Stratified) -> None:
        super().__init__(inner)
        units, lacking = inner.units, inner.lacks_own_variance
        self._n_covariates = len(units.covariates)
        self._means = Stratified(ClusterSums(inner.inner.inner, self.pool, units.covariates))
        # A square root of the covariance of the covariates' pooled mean.
        by_unit = units.sums(units.covariates) / units.total_weights.sum()
        self._error_of_the_centre = np.linalg.qr(by_unit.T).R.T
        # Each group's degrees of freedom before the slopes.
        self._n_spare = (units.counts[~lacking] - 1.0).sum(axis=0)
        if lacking.all() or (lacking.any() and self.traits.scope is not Scope.ALL):
            self._n_spare += max(lacking.sum() - 1, 1)
        allow_for_slopes(self, self._n_spare, self._n_covariates)

    def around(self, inner: Any) -> Parameter:
        return Adjusted(inner)

    def on_rows(self, rows: Rows, moments: Moments) -> Estimates:
        fit, slopes = self._fit(rows)
        if not self.traits.is_linear:  # A mean is compared at the sample's covariates, as Lin's is.
            parts = [self._scores_of_the_centre(slopes), fit.between]
            fit = fit._replace(between=np.concatenate([x for x in parts if x is not None], axis=-1))
        return self.zero_rounding_errors(fit.estimates(moments))

    def _scores_of_the_centre(self, slopes: Floats) -> Floats:
        """The covariates' pooled mean is an estimate too. Unequal slopes pass its error on."""
        return (slopes - slopes.mean(axis=0)).swapaxes(2, 3) @ self._error_of_the_centre

    def fit(self, rows: Rows) -> Fit:
        return self._fit(rows)[0]

    def _fit(self, rows: Rows) -> tuple[Fit, Floats]:
        """With each estimate's ``slopes[group, component, covariate, resample]``."""
        y, x, p = self.inner.fit(rows), self._means.fit(rows), self._n_covariates
        k, has_between = len(rows), y.between is not None and not y.is_joint
        slopes, stretches, scores = [], [], []
        for g, df in enumerate(self._n_spare):
            products = _products(x.influence[g], y.influence[g])
            if has_between and x.between is not None and y.between is not None:
                products += _products(x.between[g], y.between[g]) * (k / (k - 1))
            own, distance = _sweep(products, x.theta[g], self.pool.n_rows)
            slopes.append(own)
            # The slopes use up degrees of freedom, and their error grows with the imbalance.
            stretches.append(np.sqrt((df + distance) / (df - p))[:, None])
            scores.append(_left(y.influence[g], _predicted(own, x.influence[g])) * stretches[g])

        def moves(field: Floats) -> Floats:
            parts = np.array(list(map(_predicted, slopes, field)))
            return parts.sum(axis=0).reshape(k, -1, *field.shape[2:]) if y.is_joint else parts

        theta, between = y.theta - moves(x.theta[..., None])[..., 0], None
        if x.between is not None and y.between is not None:
            between = _left(y.between, moves(x.between)) * np.array(stretches)[:, None]
        total = (
            np.sum(slopes, axis=0).reshape(k, -1, p, len(rows[0]))
            if y.is_joint
            else np.array(slopes)
        )
        return Fit(theta, scores, between), total

    def observed_influences(self) -> list[Floats]:
        return self.inner.by_unit(self.fit(self.pool.observed.rows()))

    @cached_property
    def degrees_of_freedom(self) -> Floats:
        return self.inner.degrees_of_freedom * (1 - self._n_covariates / self._n_spare)

    @property
    def rows_footprint(self) -> int:
        return self.inner.rows_footprint + self._means.rows_footprint

    def workload(self, moments: Moments) -> Workload:
        """Scores need the rows, so the blocks of a fast path over masks would be too long."""
        footprint = self.rows_footprint + self.inner.estimates_footprint(moments)
        return Workload(footprint, self.inner.inner.least_block)


def _products(x: Floats, y: Floats) -> Floats:
    """``[variable, covariate, resample]``: sums over the units, with the covariates first."""
    both = np.concatenate([x, y]).swapaxes(0, 1)
    return np.moveaxis(both @ both[:, : len(x)].swapaxes(1, 2), 0, -1)


def _predicted(slopes: Floats, x: Floats) -> Floats:
    return (slopes.transpose(2, 0, 1) @ x.swapaxes(0, 1)).swapaxes(0, 1)


def _left(scores: Floats, predicted: Floats) -> Floats:
    """The residuals; 0 where the covariates explain all but rounding."""
    left = scores - predicted
    left[np.vecdot(left, left) <= _SINGULAR * np.vecdot(scores, scores)] = 0.0
    return left


def _sweep(products: Floats, gaps: Floats, n_rows: int) -> tuple[Floats, Floats]:
    """``slopes[component, covariate, resample]``, and the squared imbalance in standard errors.

    ``products[variable, covariate, resample]`` has the covariates first. As in R's lm, one that
    earlier ones explain is left out.
    """
    (v, p, count), products, gaps = products.shape, products.copy(), gaps.copy()
    weights, distance = np.tile(np.eye(v, p)[..., None], count), np.zeros(count)
    for j in range(p):
        inverse = divide_or_zero(1.0 * (products[j, j] > _SINGULAR / n_rows), products[j, j])
        slopes = products[j + 1 :, j] * inverse
        distance += gaps[j] ** 2 * inverse
        gaps[j + 1 :] -= slopes[: p - j - 1] * gaps[j]
        for matrix in (products, weights):
            matrix[j + 1 :] -= slopes[:, None] * matrix[j]
    return -weights[p:], distance


def allow_for_slopes(parameter: Wrapper, n_spare: Floats, n_slopes: int) -> None:
    """Refuse more slopes than a group has degrees of freedom, and allow for a fit's rounding."""
    pool, units = parameter.pool, parameter.pool.units
    assert units is not None
    if n_spare.min() <= n_slopes:
        group = int(n_spare.argmin())
        where = f" in {len(units.stratum_weights)} strata" * (len(units.stratum_weights) > 1)
        raise ValueError(
            f"The group {pool.labels[group]!r} has {units.sizes[group]} {units.noun}s{where}, too "
            f"few to fit {len(units.covariates)} covariate columns and estimate its error. Use "
            "fewer covariates; a categorical one takes a column for each level but the first."
        )
    parameter.precision = max(parameter.precision, _FITTING_PRECISION)
    parameter.rounding_tolerance = parameter.inner.rounding_tolerance + 1e-12 * parameter.scale


def with_covariate_uncertainty(parameter: Parameter, found: Estimates) -> Estimates:
    """With what the groups' estimates share through the covariates' pooled mean.

    A difference hardly feels that, but a ratio does.
    """
    units, base = parameter.pool.units, parameter.base_statistic
    if units is None or not len(units.covariates) or found.cov is None:
        return found
    (k, d, _), x = found.theta.shape, units.covariates
    if base.dimension != d or len(base.pool.sizes) != k or not base.has_influences:
        return found
    groups = (x[:, parameter.pool.codes == g] for g in range(k))
    slopes = [
        np.linalg.lstsq((own - own.mean(axis=1, keepdims=True)).T, y.T)[0].T
        for own, y in zip(groups, base.residuals, strict=True)
    ]
    shared, joint = units.sums(np.vstack(slopes) @ x) / units.total_weights.sum(), found.joint
    if joint is None:
        blocks = (
            np.array([found.covariances_with(c)[g, :, 0] for c in range(d)]) for g in range(k)
        )
        joint = block_diag(*blocks)[..., None]
    more = shared @ shared.T
    if not parameter.traits.is_linear:  # `Adjusted` has counted the part that contrasts feel.
        unequal = shared - np.tile(shared.reshape(k, d, -1).mean(axis=0), (k, 1))
        more -= unequal @ unequal.T
    return found._replace(joint=joint + more[..., None])
