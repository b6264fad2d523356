"""Any one-sample statistic, such as the median, of the differences of pairs.

For a location such as the median, let D_i be the difference of pair i minus the null value. Then

    T = theta(D) / se(theta(D)),

with the statistic's usual standard error. Sign flips and other centred schemes compute T from the
resampled differences D*. The bootstrap of pairs uses (theta(D*) - theta(D)) / se(theta(D*)). This
is the library's extension of the paired t statistic (Konietschke and Pauly 2014, equation 1.2).
For any other statistic, the null value is subtracted from the observed theta(D) instead.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from robustperm._typing import Floats, Words
from robustperm.designs.paired_mean import PairedParameter, PairedSample
from robustperm.resampling.run import Workload
from robustperm.statistics.base import Parameter
from robustperm.statistics.estimates import Estimates, Moments
from robustperm.statistics.fits import Fit, scaled_influence
from robustperm.statistics.groupwise import GroupwiseParameter
from robustperm.statistics.pool import Pool
from robustperm.statistics.traits import Traits


class DifferenceStatistic(PairedParameter):
    """A statistic of the differences. ``make`` binds it to a pool of one group."""

    traits = Traits("statistic")  # A placeholder, until the inner statistic is bound.

    def __init__(self, make: Callable[[Pool], Parameter], sample: PairedSample) -> None:
        super().__init__(sample)
        pool = replace(self.pool, units=None)
        inner = make(pool.with_values(pool.original_values()))
        if not isinstance(inner, GroupwiseParameter) or inner.dimension > 1:
            raise ValueError("A paired test needs a statistic that gives one number of one sample.")
        self._make = make
        self._inner = inner
        self.traits = replace(inner.traits, permutes_groups=False)
        # Only a location statistic inherits the rounding error of the differences.
        rounding = np.ldexp(self.rounding_tolerance, self.exponent - inner.exponent)
        rounding = rounding * inner.traits.is_location
        self.prepared = np.ldexp(self.prepared, self.exponent - inner.pool.exponent)
        self.exponent = inner.exponent
        self.scale = inner.scale
        self.rounding_tolerance = inner.rounding_tolerance + rounding
        self.precision = max(inner.precision, self.precision)

    def on_sample(self, sample: PairedSample) -> PairedParameter:
        return DifferenceStatistic(self._make, sample)

    def _estimate(self, samples: Floats, moments: Moments) -> Estimates:
        """Estimate the statistic of ``samples`` (resample, pair)."""
        origin = np.zeros((1, 1))
        return Estimates.stack([self._inner.estimate(np.sort(samples)[None], moments, origin)])

    def on_observed(self, moments: Moments) -> Estimates:
        return self._estimate(self._inner.pool.values, moments)

    def on_splits(self, splits: Any, moments: Moments) -> Estimates:
        estimates = self._estimate(self.scheme.resampled(self.prepared, splits), moments)
        if self.scheme.is_centred:
            return estimates
        return estimates._replace(theta=estimates.theta - self.on_observed(Moments.ESTIMATE).theta)

    def fit(self, flips: Words) -> Fit:
        """Return the estimates with scaled influence values, whose squares sum to the variance."""
        samples = self.scheme.resampled(self.prepared, flips)
        estimates = self._estimate(samples, Moments.VARIANCE)
        order = samples.argsort()
        influences = np.empty((1, *samples.shape))
        ordered = self._inner.influence(np.take_along_axis(samples, order, 1)[None])
        np.put_along_axis(influences, order[None], ordered, 2)
        return Fit(estimates.theta, [scaled_influence(influences, estimates.variance[0])])

    def weighted(self, flips: Any, weights: list[Floats], sizes: list[Floats]) -> Fit:
        samples = self.scheme.resampled(self.prepared, flips)[None]
        inner = self._inner
        # There is one group. A weighted location is measured from the pool's centre.
        theta, influences = inner.estimate_weighted(samples, weights[0], sizes[0])
        return Fit(theta[None] + inner.pool.centre * self.traits.is_location, [influences])

    def workload(self, moments: Moments) -> Workload:
        return Workload(self._inner.workload(moments).footprint + 3 * self.pool.n_rows)

    @property
    def is_odd(self) -> bool:
        """Whether theta(-D) = -theta(D). Only then do sign flips impose the null hypothesis.

        Except for a quantile, this is a numerical check on two samples, and no proof.
        """
        if self.traits.quantile is not None:
            return self.traits.quantile == 0.5
        x = self._inner.pool.values[0]
        # The data might be symmetric, so an asymmetric sample is tried too.
        mixed = np.abs(x) * np.resize([1, -1, -1], len(x))
        samples = np.array([x, mixed, -x, -mixed])
        theta = self._estimate(samples, Moments.ESTIMATE).theta.reshape(2, 2)
        tolerance = 1e-6 * self.scale[0] + self.rounding_tolerance[0]
        return bool(np.abs(theta.sum(axis=0)).max() <= tolerance)

    @property
    def base_statistic(self) -> Parameter:
        return self._inner

    @property
    def degrees_of_freedom(self) -> Floats:
        return self._inner.degrees_of_freedom

    @property
    def has_influences(self) -> bool:
        return self._inner.has_influences

    def observed_influences(self) -> list[Floats]:
        return self._inner.residuals
