"""Lin's estimator where rows were assigned: an interval in one pass, and large samples from sums.

The estimate is linear in the response, and its variance quadratic. So the covariance of two
responses, the data less their effect and the observed assignment, gives t at every null.
"""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from robustperm._typing import Booleans, Floats, Integers
from robustperm.designs.lin import LinsMean
from robustperm.designs.strata import Stratified
from robustperm.resampling.run import Workload
from robustperm.resampling.scheme import Scheme
from robustperm.resampling.splits import Splits, masked_sums
from robustperm.statistics.base import recomputed
from robustperm.statistics.capabilities import HasCurves
from robustperm.statistics.curves import Curves
from robustperm.statistics.estimates import Estimates, Moments, divide_or_zero, kept_pairs

_FEWEST_ROWS = 5000  # In each group.
_MOST_LEVERAGE = 0.1  # That a row would have in the smallest group.
_SMALLEST_SHARE = 2.0**-16  # Of a pooled sum of squares, that a group's fit must leave.


class LinOfRows(Stratified, HasCurves):
    inner: LinsMean

    def has_curves(self, scheme: Scheme) -> bool:
        # Few assignments have many ties, which only the test itself can be trusted to find.
        return not scheme.exact

    def curves_of(self, contrast: Floats) -> Callable[[Splits], Curves]:
        moves = (contrast / (contrast @ contrast))[
            self.units.groups
        ]  # They change the effect by 1.
        effect = contrast @ self.on_observed(Moments.ESTIMATE).theta.ravel()
        y = np.array([self.inner.y[0] - effect * moves, moves])
        return partial(self._curves, y, contrast)

    def _curves(self, y: Floats, contrast: Floats, splits: Splits) -> Curves:
        found = self._estimates_of(y, splits, Moments.COVARIANCE)
        effects = np.tensordot(contrast, found.theta, 1)
        return Curves(*effects, *np.tensordot(contrast**2, found.covariance, 1))

    def _estimates_of(self, y: Floats, splits: Splits, moments: Moments) -> Estimates:
        return self.inner.fit_of(y, splits.rows()).estimates(moments)


class LinOfSums(LinOfRows):
    """The test takes each group's classical variance, which needs no row's leverage.

    At the covariates' pooled mean the rows' weights tend to be equal, so this variance has the
    limit of HC2, however the errors' spread varies. `estimates` still reports HC2.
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
        return self.inner.fit_of(y, splits.rows(), is_hc2=False).estimates(moments)

    def _estimates_of(self, y: Floats, splits: Splits, moments: Moments) -> Estimates:
        # A slope that all groups share changes no estimate, and sums keep more digits without it.
        x = self._basis
        found, doubtful = _from_sums(x, y - (y @ x.T) @ x, splits, moments)

        def again(chosen: Integers) -> Estimates:
            return self._refitted(y, splits.select(chosen), moments)

        return recomputed(found, doubtful, self.rows_footprint, again)


def suits_sums(lin: LinsMean) -> bool:
    """It looks at the group sizes and the pooled covariates alone, so the test stays exact."""
    smallest = min(lin.pool.sizes)
    if smallest < _FEWEST_ROWS:
        return False
    leverage = np.square(_orthonormal(lin.x)).sum(axis=0).max() * lin.pool.n_rows / smallest
    return bool(leverage <= _MOST_LEVERAGE)


def _orthonormal(x: Floats) -> Floats:
    return np.ascontiguousarray(np.linalg.qr(x.T)[0].T)


def _from_sums(
    x: Floats, y: Floats, splits: Splits, moments: Moments
) -> tuple[Estimates, Booleans]:
    """Each group's fit at x = 0, and by split whether too many digits cancelled."""
    p, columns, sizes = len(x), [*x, *y], np.array(splits.sizes, float)[:, None]
    v, (first, second) = len(columns), kept_pairs(len(y), moments)
    pairs = [(i, j) for j in range(p) for i in range(j, v)]
    pairs += zip((p + first).tolist(), (p + second).tolist(), strict=True)
    sums = _group_sums(
        [(z, 1.0) for z in columns] + [(columns[i], columns[j]) for i, j in pairs], splits
    )
    means, products = sums[:v] / sizes, np.zeros((v, v, *sums.shape[1:]))
    for (i, j), own in zip(pairs, sums[v:], strict=True):
        products[i, j] = own - sizes * means[i] * means[j]
    factor = np.zeros_like(means[0]) + 1 / sizes  # The sum of the rows' squared weights.
    for j in range(p):  # Take each covariate out of the later columns.
        inverse = divide_or_zero(np.ones(1), products[j, j])
        slopes = products[j + 1 :, j] * inverse
        factor += means[j] ** 2 * inverse
        means[j + 1 :] -= slopes * means[j]
        products[j + 1 :, j + 1 :] -= slopes[:, None] * products[j + 1 :, j]
    floors = _SMALLEST_SHARE * np.array([z @ z for z in columns])
    doubtful = (products.diagonal() < floors).any(axis=(0, 2))
    cov = products[p + first, p + second] * (factor / (sizes - p - 1))
    theta, cov = means[p:].swapaxes(0, 1), cov.swapaxes(0, 1)
    return Estimates(theta, None if moments == Moments.ESTIMATE else cov), doubtful


def _group_sums(factors: list[tuple[Floats, Floats | float]], splits: Splits) -> Floats:
    """``sums[product, group, split]``. The largest group has what the others leave.

    The products are made two at a time, since all at once might not fit.
    """
    sums = np.zeros((len(factors), len(splits.sizes), len(splits)))
    *others, largest = np.argsort(splits.sizes, kind="stable")
    masks = splits.masks[others].reshape(-1, splits.masks.shape[-1])
    for i in range(0, len(factors), 2):
        terms = [a * b for a, b in factors[i : i + 2]]
        found = masked_sums(masks, terms[0], terms[-1]).reshape(2, len(others), -1)
        for own, term, part in zip(sums[i:], terms, found, strict=False):
            own[others], own[largest] = part, term.sum() - part.sum(axis=0)
    return sums
