"""Linearized resampling of any statistic in any design: fit once, and resample influence values.

To first order, a group's estimate is the mean of its units' influence values r_i. So the
permutation distribution of a studentized statistic has the same limit as that of the same statistic
for the means of the r_i (Chung and Romano 2013, theorem 2.2). The observed statistic is computed in
full, and compared with the means' statistic when the values

    x_i = r_i + d_g,    d_g = theta_g - the mean of the groups' estimates theta,

are permuted. A unit is an observation or a cluster. For a mean, the x_i are the data, so this is
the full test. Where the full test keeps the units in their groups, the signs of the x_i are flipped
instead, and d_g = theta_g. Each d_g is limited to `_MAX_SHIFT` pooled standard errors, so that a
large effect does not hide the shape of the r_i. The x_i do not depend on the null value, so one
reference distribution serves the p-value and the intervals.

Units are permuted within strata. If those are many or small, the strata with similar proportions in
each group are merged. The r_i are centred in each stratum, so that changes only terms of order 1/n.
Large samples take the approximation of `statistics.top_k`.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from robustperm._typing import Floats, Integers
from robustperm.designs.subject_means import FlippedMeans
from robustperm.inputs.units import Units
from robustperm.resampling.pairs import SignFlips
from robustperm.resampling.permutations import Permutations
from robustperm.resampling.scheme import Requested, Scheme
from robustperm.statistics.base import Parameter, in_data_units
from robustperm.statistics.mean import Mean
from robustperm.statistics.pool import Pool
from robustperm.statistics.top_k import TopKFlippedMeans, TopKMeans, canonical_order, n_top_units

_MAX_SHIFT = 8.0
_MAX_STRATA = 8  # Each stratum that is kept costs about as much as an unstratified sample.


class Linearized:
    """The influence values of ``parameter``, whose observed estimates are ``theta``.

    `means` and `top_k_means` are statistics of the x_i, in the same data units as the parameter.

    Shapes: theta (group, component), in working units.
    """

    def __init__(self, parameter: Parameter, theta: Floats) -> None:
        self._parameter = parameter
        self._permutes = parameter.traits.permutes_groups
        self._residuals = parameter.residuals
        self._sizes = np.array([x.shape[1] for x in self._residuals])
        sizes = self._sizes[:, None]
        variance = sum(np.vecdot(x, x) for x in self._residuals) / sizes.sum()
        limit = _MAX_SHIFT * np.sqrt(variance / sizes)
        shifts = theta - self._sizes @ theta / sizes.sum() if self._permutes else theta
        self._shifts = shifts.clip(-limit, limit)[..., None]
        self._schemes: dict[tuple[Parameter, Requested, int], Scheme] = {}

    def statistic(self, needs_rows: bool) -> Parameter:
        """Return the fastest statistic. One whose resamples have rows ignores any strata."""
        return self.top_k_means if self._is_large_or_stratified and not needs_rows else self.means

    @cached_property
    def _is_large_or_stratified(self) -> bool:
        n_top = n_top_units(self._sizes, self._parameter.dimension)
        return n_top < self._sizes.sum() or len(self._counts) > 1

    def scheme(self, statistic: Parameter, requested: Requested, seed: int) -> Scheme:
        """Return the scheme that resamples a result of `statistic`."""
        if (key := (statistic, requested, seed)) not in self._schemes:
            if isinstance(statistic, TopKMeans):
                self._schemes[key] = statistic.scheme(requested, seed)
            elif self._permutes:
                self._schemes[key] = Permutations(statistic.pool.sizes, requested, seed)
            else:
                self._schemes[key] = SignFlips(statistic.pool.n_rows, requested, seed)
        return self._schemes[key]

    def _values(self) -> Floats:
        """Return the x_i of one group after another, of shape (component, unit)."""
        values = np.empty((self._parameter.dimension, self._sizes.sum()))
        groups = np.split(values, self._sizes.cumsum()[:-1], axis=1)
        for residuals, shift, out in zip(self._residuals, self._shifts, groups, strict=True):
            np.add(residuals, shift, out=out)
        return values

    @cached_property
    def means(self) -> Parameter:
        """The groups' means of the x_i."""
        k = len(self._sizes)
        values = self._values()
        groups = np.repeat(np.arange(k), self._sizes)
        order = canonical_order(values) if self._permutes else np.arange(len(groups))
        return self._means_of(values.take(order, axis=1), groups[order])

    def means_in_order(self, groups: Integers) -> Parameter:
        """Return `means` for permutations of units that have these observed groups."""
        values = np.empty((self._parameter.dimension, len(groups)))
        values[:, groups.argsort(kind="stable")] = self._values()
        return self._means_of(values, groups)

    def _means_of(self, values: Floats, groups: Integers) -> Parameter:
        """Return the means of the x_i, which are given in the parameter's working units."""
        sizes = tuple(self._sizes.tolist())
        pool = Pool.from_rows(values, groups, sizes, tuple(range(len(sizes))))
        pool = replace(pool, exponent=pool.exponent + self._parameter.exponent)
        return self._with_precision(Mean(pool) if self._permutes else FlippedMeans(pool))

    @cached_property
    def top_k_means(self) -> Parameter:
        """The same means, by the approximation for large samples and within strata."""
        values = self._values()
        source = self._parameter
        if not self._permutes:
            groups = np.split(values, self._sizes.cumsum()[:-1], axis=1)
            return self._with_precision(TopKFlippedMeans(groups, np.diag(self._sizes), source))
        counts = self._counts
        strata = [values]
        if len(counts) > 1:
            units = self._parameter.pool.units
            assert units is not None
            # A group's mean is the sum of its strata's means, each times its part of the group.
            cell_sizes = units.counts.T.ravel()
            values *= (counts / self._sizes)[self._merged].T.ravel().repeat(cell_sizes)
            merged = np.tile(self._merged, len(self._sizes)).repeat(cell_sizes)
            strata = [values.compress(merged == s, axis=1) for s in range(len(counts))]
        return self._with_precision(TopKMeans(strata, counts, source))

    def _with_precision(self, means: Parameter) -> Parameter:
        """Give the means the tolerances of the parameter, which they stand in for."""
        parameter = self._parameter
        means.precision = max(means.precision, parameter.precision)
        tolerance = in_data_units(parameter.rounding_tolerance, parameter.exponent - means.exponent)
        means.rounding_tolerance = np.maximum(means.rounding_tolerance, tolerance)
        return means

    @cached_property
    def _merged(self) -> Integers:
        units = self._parameter.pool.units
        return merged_strata(units) if units and self._permutes else np.zeros(1, np.intp)

    @cached_property
    def _counts(self) -> Integers:
        """The number of units in each merged stratum and group."""
        units = self._parameter.pool.units
        if units is None or not self._merged.any():
            return self._sizes[None]
        return np.array([np.bincount(self._merged, x) for x in units.counts.T], np.intp).T


def merged_strata(units: Units) -> Integers:
    """Number at most `_MAX_STRATA` sets of strata, in each of which every group has two units.

    A few strata are kept. Many are ordered by their proportion of units in the smallest group, and
    cut into sets of about equal size, which never part strata with equal proportions.
    """
    counts = units.counts
    if len(counts) <= _MAX_STRATA and counts.min() > 1:
        return np.arange(len(counts))
    sizes = counts.sum(axis=1)
    _, rank = np.unique(counts[:, np.argmin(units.sizes)] / sizes, return_inverse=True)
    totals = np.bincount(rank, sizes)
    midpoints = (totals.cumsum() - totals / 2) / sizes.sum()
    _, merged = np.unique((midpoints * _MAX_STRATA).astype(int)[rank], return_inverse=True)
    has_variances = min(np.bincount(merged, x).min() for x in counts.T) > 1
    return merged if has_variances else np.zeros_like(merged)
