"""Regression adjustment of any statistic for covariates, through its influence values.

This adapts the adjustment of means by Ye, Shao, Yi and Zhao (2023). In one group, let theta be the
estimate and u_i its scaled influence values, whose squares sum to its variance. Let xbar be the
means of the p covariates, which are centred at their pooled mean in each stratum, and v_i the
scaled influence values of xbar. A stratum that is too small for a variance counts as one unit i
(see `strata`). With S = sum_i v_i v_i', and df the group's degrees of freedom before adjustment,

    slopes                b = inv(S) sum_i v_i * u_i,
    adjusted estimate     theta - b'xbar,
    adjusted influence    (u_i - b'v_i) * sqrt((df + D2) / (df - p)),    D2 = xbar' inv(S) xbar.

The square root is a small-sample correction for the error of the slopes. The variance is estimated
by the sum of the squared adjusted influence values. For a statistic other than the mean, it also
includes the error of the covariates' pooled mean, which enters through unequal slopes. If a unit
affects every group's estimate, each estimate is adjusted by the sum of b'xbar over the groups.

For a ratio this is CUPED with a slope for each group. For a mean in large strata it corresponds to
the weighted fit of Liu and Yang (2020), and in matched pairs to the regression of the differences
on the covariates' differences. A mean without strata or weights uses `lin` instead.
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

_SINGULAR = 1e-12  # A relative sum of squares that counts as 0.
_FITTING_PRECISION = 1e-9  # The relative precision of an estimate after a least-squares fit.


class Adjusted(Wrapper):
    """A statistic in strata (perhaps only one), adjusted for the pool's covariates."""

    inner: Stratified

    def __init__(self, inner: Stratified) -> None:
        super().__init__(inner)
        units = inner.units
        is_small = inner.is_small
        self._n_covariates = len(units.covariates)
        self._means = Stratified(ClusterSums(inner.inner.inner, self.pool, units.covariates))
        # Each group's df: n - 1 from each large stratum. Small strata add their number minus 1 (at
        # least 1), unless `_fit` takes the slopes of a joint statistic from the large strata alone.
        self._unadjusted_df = (units.counts[~is_small] - 1.0).sum(axis=0)
        if is_small.all() or (is_small.any() and self.traits.scope is not Scope.ALL):
            self._unadjusted_df += max(is_small.sum() - 1, 1)
        allow_for_slopes(self, self._unadjusted_df, self._n_covariates)

    def around(self, inner: Any) -> Parameter:
        return Adjusted(inner)

    def on_rows(self, rows: Rows, moments: Moments) -> Estimates:
        return self._estimates(*self._fit(rows), moments)

    def on_observed(self, moments: Moments) -> Estimates:
        return self._estimates(*self._observed_fit, moments).map(np.copy)

    @cached_property
    def _observed_fit(self) -> tuple[Fit, Floats]:
        return self._fit(self.pool.observed_rows)

    def _estimates(self, fit: Fit, slopes: Floats, moments: Moments) -> Estimates:
        # Means are compared conditionally on the sample's covariates, as in Lin's estimator.
        if not self.traits.is_linear:
            parts = [self._centre_influence(slopes), fit.between]
            fit = fit._replace(between=np.concatenate([x for x in parts if x is not None], axis=-1))
        return self.zero_rounding_errors(fit.estimates(moments))

    def _centre_influence(self, slopes: Floats) -> Floats:
        """Return the influence of the covariates' pooled mean: (b - mean(b))' times its cov's root.

        mean(b) is the average over the groups. The result is shaped like `Fit.between`.
        """
        return (slopes - slopes.mean(axis=0)).swapaxes(
            2, 3
        ) @ self.inner.units.centre_covariance_root

    def fit(self, rows: Rows) -> Fit:
        return self._fit(rows)[0]

    def _fit(self, rows: Rows) -> tuple[Fit, Floats]:
        """Return the adjusted fit, and its slopes (group, component, covariate, resample)."""
        y = self.inner.fit(rows)
        x = self._means.fit(rows)
        p = self._n_covariates
        k = len(rows)
        has_between = y.between is not None and not y.is_joint
        slopes = []
        corrections = []
        influence = []
        for g, df in enumerate(self._unadjusted_df):
            products = _products(x.influence[g], y.influence[g])
            if has_between and x.between is not None and y.between is not None:
                products += _products(x.between[g], y.between[g]) * (k / (k - 1))
            group_slopes, imbalance = _sweep(products, x.theta[g], self.pool.n_rows)
            slopes.append(group_slopes)
            # The slopes use up degrees of freedom, and their error grows with the imbalance.
            corrections.append(np.sqrt((df + imbalance) / (df - p))[:, None])
            residuals = _residuals(y.influence[g], _predicted(group_slopes, x.influence[g]))
            influence.append(residuals * corrections[g])

        def adjustment(field: Floats) -> Floats:
            """Return b'field, for a field (group, covariate, resample, unit) of the fit ``x``."""
            parts = np.array(list(map(_predicted, slopes, field)))
            return parts.sum(axis=0).reshape(k, -1, *field.shape[2:]) if y.is_joint else parts

        theta = y.theta - adjustment(x.theta[..., None])[..., 0]
        between = None
        if x.between is not None and y.between is not None:
            between = _residuals(y.between, adjustment(x.between)) * np.array(corrections)[:, None]
        total_slopes = (
            np.sum(slopes, axis=0).reshape(k, -1, p, len(rows[0]))
            if y.is_joint
            else np.array(slopes)
        )
        return Fit(theta, influence, between), total_slopes

    def observed_influences(self) -> list[Floats]:
        return self.inner.by_unit(self._observed_fit[0])

    @cached_property
    def degrees_of_freedom(self) -> Floats:
        return self.inner.degrees_of_freedom * (1 - self._n_covariates / self._unadjusted_df)

    @property
    def rows_footprint(self) -> int:
        return self.inner.rows_footprint + self._means.rows_footprint

    def workload(self, moments: Moments) -> Workload:
        """Size blocks of resamples for row indices, even where ``inner`` would read bit masks."""
        footprint = self.rows_footprint + self.inner.estimates_footprint(moments)
        return Workload(footprint, self.inner.inner.min_block)


def _products(x: Floats, y: Floats) -> Floats:
    """Sum products over the units, as (variable, covariate, resample). Variables are x, then y."""
    both = np.concatenate([x, y]).swapaxes(0, 1)
    return np.moveaxis(both @ both[:, : len(x)].swapaxes(1, 2), 0, -1)


def _predicted(slopes: Floats, x: Floats) -> Floats:
    """Multiply slopes (component, covariate, resample) by x (covariate, resample, unit)."""
    return (slopes.transpose(2, 0, 1) @ x.swapaxes(0, 1)).swapaxes(0, 1)


def _residuals(influence: Floats, predicted: Floats) -> Floats:
    """Subtract the predictions. Residuals that are only rounding error become exactly 0."""
    residuals = influence - predicted
    residuals[np.vecdot(residuals, residuals) <= _SINGULAR * np.vecdot(influence, influence)] = 0.0
    return residuals


def _sweep(products: Floats, means: Floats, n_rows: int) -> tuple[Floats, Floats]:
    """Return the slopes (component, covariate, resample) and D2, by Gaussian elimination.

    ``products`` is from `_products`, and ``means`` (covariate, resample) is xbar. As in R's lm, a
    covariate that is collinear with earlier ones is dropped. The covariates have variance 1, so
    the diagonal of S is of the order of 1 / ``n_rows``, which scales that test.
    """
    n_variables, p, n_resamples = products.shape
    products = products.copy()
    means = means.copy()
    weights = np.tile(np.eye(n_variables, p)[..., None], n_resamples)
    imbalance = np.zeros(n_resamples)
    for j in range(p):
        inverse = divide_or_zero(1.0 * (products[j, j] > _SINGULAR / n_rows), products[j, j])
        slopes = products[j + 1 :, j] * inverse
        imbalance += means[j] ** 2 * inverse
        means[j + 1 :] -= slopes[: p - j - 1] * means[j]
        for matrix in (products, weights):
            matrix[j + 1 :] -= slopes[:, None] * matrix[j]
    return -weights[p:], imbalance


def allow_for_slopes(parameter: Wrapper, df: Floats, n_slopes: int) -> None:
    """Raise unless each group's ``df`` exceeds ``n_slopes``, and widen the tolerances for a fit."""
    pool = parameter.pool
    units = parameter.pool.units
    assert units is not None
    if df.min() <= n_slopes:
        group = int(df.argmin())
        n_strata = len(units.stratum_weights)
        where = f" in {n_strata} strata" if n_strata > 1 else ""
        raise ValueError(
            f"The group {pool.labels[group]!r} has {units.sizes[group]} {units.noun}s{where}, too "
            f"few to fit {len(units.covariates)} covariate columns and estimate its error. Use "
            "fewer covariates; a categorical one takes a column for each level but the first."
        )
    parameter.precision = max(parameter.precision, _FITTING_PRECISION)
    parameter.rounding_tolerance = parameter.inner.rounding_tolerance + 1e-12 * parameter.scale


def with_covariate_uncertainty(parameter: Parameter, estimates: Estimates) -> Estimates:
    """Add the covariance that the groups' estimates have through the covariates' pooled mean.

    It is B cov(pooled mean) B', where B stacks the groups' slopes. It nearly cancels in a
    difference, but not in a ratio.
    """
    units = parameter.pool.units
    base = parameter.base_statistic
    if units is None or not len(units.covariates) or estimates.cov is None:
        return estimates
    k, d, _ = estimates.theta.shape
    x = units.covariates
    if base.dimension != d or len(base.pool.sizes) != k or not base.has_influences:
        return estimates
    slopes = []
    for rows, y in zip(base.pool.group_rows, base.residuals, strict=True):
        group_x = x.take(rows, axis=1)
        group_x -= group_x.mean(axis=1, keepdims=True)
        slopes.append(np.linalg.lstsq(group_x @ group_x.T, group_x @ y.T, _SINGULAR)[0].T)
    centre_influence = np.vstack(slopes) @ units.centre_covariance_root
    joint = estimates.joint
    if joint is None:
        blocks = (
            np.array([estimates.covariances_with(c)[g, :, 0] for c in range(d)]) for g in range(k)
        )
        joint = block_diag(*blocks)[..., None]
    extra_cov = centre_influence @ centre_influence.T
    if not parameter.traits.is_linear:  # `Adjusted` already includes the part of unequal slopes.
        average = centre_influence.reshape(k, d, -1).mean(axis=0)
        unequal = centre_influence - np.tile(average, (k, 1))
        extra_cov -= unequal @ unequal.T
    return estimates._replace(joint=joint + extra_cov[..., None])
