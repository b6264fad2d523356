"""Fast paths of Lin's (2013) estimator without clusters: intervals, and large samples.

Intervals. Let m be a shift of the groups that raises the effect by 1, and r = y - estimate * m.
At the null value estimate - delta, the test permutes r + delta * m. The effect L is linear in the
response and its covariance V is bilinear, so fitting r and m gives each permutation's t at every
null value:

    t(delta) = (L(r) + delta * L(m)) / sqrt(V(r, r) + 2 * delta * V(r, m) + delta**2 * V(m, m)).

Large samples. For a group of size n with p covariates, let xbar and ybar be its means, and Sxx,
Sxy and Syy its centred sums of products, with x centred at its mean over all groups. Its intercept
and classical variance estimate need only those:

    theta = ybar - b'xbar,    where b = inv(Sxx) Sxy,
    var(theta) = (1 / n + xbar' inv(Sxx) xbar) * (Syy - b'Sxy) / (n - p - 1).

Both equal what `LinEstimator.fit_of` computes from the observations, the second with is_hc2=False.
"""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from robustperm._typing import Booleans, Floats, Integers
from robustperm.designs.lin import LinEstimator
from robustperm.designs.strata import Stratified
from robustperm.resampling.run import Workload
from robustperm.resampling.scheme import Scheme
from robustperm.resampling.splits import Splits, masked_sums
from robustperm.statistics.base import recomputed
from robustperm.statistics.capabilities import HasCurves
from robustperm.statistics.curves import Curves
from robustperm.statistics.estimates import Estimates, Moments, divide_or_zero, kept_pairs

_MIN_GROUP_SIZE = 5000  # The smallest group for which `LargeSampleLin` is used.
_MAX_LEVERAGE = 0.1  # Its limit on the pooled leverages, times pooled size / smallest group size.
# A residual sum of squares below this fraction of the pooled one has lost too many digits.
_MIN_RESIDUAL_FRACTION = 2.0**-16


class UnclusteredLin(Stratified, HasCurves):
    """Lin's estimator with its HC2 variance, and with t as a function of the null value."""

    inner: LinEstimator

    def has_curves(self, scheme: Scheme) -> bool:
        # Enumerated assignments have many ties, which only the test itself detects reliably.
        return not scheme.exact

    def curves_of(self, contrast: Floats) -> Callable[[Splits], Curves]:
        unit_shift = (contrast / (contrast @ contrast))[self.units.groups]
        effect = contrast @ self.on_observed(Moments.ESTIMATE).theta.ravel()
        y = np.array([self.inner.y[0] - effect * unit_shift, unit_shift])  # r and m.
        return partial(self._curves, y, contrast)

    def _curves(self, y: Floats, contrast: Floats, splits: Splits) -> Curves:
        estimates = self._estimates_of(y, splits, Moments.COVARIANCE)
        effects = np.tensordot(contrast, estimates.theta, 1)
        return Curves(*effects, *np.tensordot(contrast**2, estimates.covariance, 1))

    def _estimates_of(self, y: Floats, splits: Splits, moments: Moments) -> Estimates:
        return self.inner.fit_of(y, splits.rows()).estimates(moments)


class LargeSampleLin(UnclusteredLin):
    """Lin's estimator in large samples, studentized by each group's classical variance.

    That variance needs no leverages. At the covariates' pooled mean the observations' weights in
    the intercept tend to 1 / n, so it has the limit of HC2 even under heteroscedasticity.
    `estimates` still reports HC2.
    """

    @cached_property
    def _basis(self) -> Floats:
        return _orthonormal(self.inner.x)

    def estimates(self, moments: Moments) -> Estimates:
        return self.on_rows(self.pool.observed.rows(), moments)

    def workload(self, moments: Moments) -> Workload:
        if moments == Moments.THIRD_CUMULANT:
            return super().workload(moments)
        width = len(self.inner.x) + self.dimension + 1
        return Workload(3 * len(self.pool.sizes) * width**2, at_least=1024)

    def on_splits(self, splits: Splits, moments: Moments) -> Estimates:
        if len(splits) == 1 or moments == Moments.THIRD_CUMULANT:
            return self.zero_rounding_errors(self._refitted(self.inner.y, splits, moments))
        return self.zero_rounding_errors(self._estimates_of(self.inner.y, splits, moments))

    def _refitted(self, y: Floats, splits: Splits, moments: Moments) -> Estimates:
        """Compute the same estimates from the observations, which is slower but more precise."""
        return self.inner.fit_of(y, splits.rows(), is_hc2=False).estimates(moments)

    def _estimates_of(self, y: Floats, splits: Splits, moments: Moments) -> Estimates:
        # Removing the pooled slopes changes no estimate, and reduces cancellation in the sums.
        x = self._basis
        estimates, has_cancellation = _from_sums(x, y - (y @ x.T) @ x, splits, moments)

        def recompute(indices: Integers) -> Estimates:
            return self._refitted(y, splits.select(indices), moments)

        return recomputed(estimates, has_cancellation, self.rows_footprint, recompute)


def can_use_sums(lin: LinEstimator) -> bool:
    """Return whether the group sizes and the leverages suit `LargeSampleLin`.

    The choice is the same in every permutation, so it does not affect whether the test is exact.
    """
    smallest = min(lin.pool.sizes)
    if smallest < _MIN_GROUP_SIZE:
        return False
    leverage = np.square(_orthonormal(lin.x)).sum(axis=0).max() * lin.pool.n_rows / smallest
    return bool(leverage <= _MAX_LEVERAGE)


def _orthonormal(x: Floats) -> Floats:
    """Return orthonormal rows that span the rows of ``x`` (covariate, observation)."""
    return np.ascontiguousarray(np.linalg.qr(x.T)[0].T)


def _from_sums(
    x: Floats, y: Floats, splits: Splits, moments: Moments
) -> tuple[Estimates, Booleans]:
    """Return each group's fit at x = 0, and whether each permutation lost too many digits.

    Shapes: x (covariate, observation); y (response, observation).
    """
    p = len(x)
    columns = [*x, *y]
    sizes = np.array(splits.sizes, float)[:, None]
    n_columns = len(columns)
    first, second = kept_pairs(len(y), moments)
    pairs = [(i, j) for j in range(p) for i in range(j, n_columns)]
    pairs += zip((p + first).tolist(), (p + second).tolist(), strict=True)
    sums = _group_sums(
        [(z, 1.0) for z in columns] + [(columns[i], columns[j]) for i, j in pairs], splits
    )
    means = sums[:n_columns] / sizes
    products = np.zeros((n_columns, n_columns, *sums.shape[1:]))
    for (i, j), product_sum in zip(pairs, sums[n_columns:], strict=True):
        products[i, j] = product_sum - sizes * means[i] * means[j]
    variance_factor = np.zeros_like(means[0]) + 1 / sizes  # Becomes 1 / n + xbar' inv(Sxx) xbar.
    for j in range(p):  # Partial each covariate out of the later columns.
        inverse = divide_or_zero(np.ones(1), products[j, j])
        slopes = products[j + 1 :, j] * inverse
        variance_factor += means[j] ** 2 * inverse
        means[j + 1 :] -= slopes * means[j]
        products[j + 1 :, j + 1 :] -= slopes[:, None] * products[j + 1 :, j]
    thresholds = _MIN_RESIDUAL_FRACTION * np.array([z @ z for z in columns])
    has_cancellation = (products.diagonal() < thresholds).any(axis=(0, 2))
    cov = products[p + first, p + second] * (variance_factor / (sizes - p - 1))
    theta = means[p:].swapaxes(0, 1)
    cov = cov.swapaxes(0, 1)
    return Estimates(theta, None if moments == Moments.ESTIMATE else cov), has_cancellation


def _group_sums(factors: list[tuple[Floats, Floats | float]], splits: Splits) -> Floats:
    """Sum the product of each pair of factors over each group, as (product, group, permutation).

    The largest group's sum comes by subtraction. Products are formed two at a time to save memory.
    """
    sums = np.zeros((len(factors), len(splits.sizes), len(splits)))
    *others, largest = np.argsort(splits.sizes, kind="stable")
    masks = splits.masks[others].reshape(-1, splits.masks.shape[-1])
    for i in range(0, len(factors), 2):
        terms = [a * b for a, b in factors[i : i + 2]]
        partial_sums = masked_sums(masks, terms[0], terms[-1]).reshape(2, len(others), -1)
        for by_group, term, part in zip(sums[i:], terms, partial_sums, strict=False):
            by_group[others] = part
            by_group[largest] = term.sum() - part.sum(axis=0)
    return sums
