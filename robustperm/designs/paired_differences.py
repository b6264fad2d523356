"""Any statistic of one sample, taken of the differences of pairs."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from robustperm._typing import Floats, Words
from robustperm.designs.paired_mean import PairedParameter, Sample
from robustperm.resampling.run import Workload
from robustperm.statistics.base import Parameter
from robustperm.statistics.estimates import Estimates, Moments
from robustperm.statistics.fits import Fit, scaled_influence
from robustperm.statistics.groupwise import GroupwiseParameter
from robustperm.statistics.pool import Pool
from robustperm.statistics.traits import Traits


class OfDifferences(PairedParameter):
    """``make`` binds the statistic to one sample."""

    traits = Traits("statistic")

    def __init__(self, make: Callable[[Pool], Parameter], sample: Sample) -> None:
        super().__init__(sample)
        pool = replace(self.pool, units=None)
        inner = make(pool.with_values(pool.original_values()))
        if not isinstance(inner, GroupwiseParameter) or inner.dimension > 1:
            raise ValueError("A paired test needs a statistic that gives one number of one sample.")
        self._make, self._inner = make, inner
        self.traits = replace(inner.traits, permutes_groups=False)
        rounding = (
            np.ldexp(self.rounding_tolerance, self.exponent - inner.exponent)
            * inner.traits.is_location
        )
        self.prepared = np.ldexp(self.prepared, self.exponent - inner.pool.exponent)
        self.exponent, self.scale, self.rounding_tolerance = (
            inner.exponent,
            inner.scale,
            inner.rounding_tolerance + rounding,
        )
        self.precision = max(inner.precision, self.precision)

    def on_sample(self, sample: Sample) -> PairedParameter:
        return OfDifferences(self._make, sample)

    def _of(self, samples: Floats, moments: Moments) -> Estimates:
        origin = np.zeros((1, 1))
        return Estimates.stack([self._inner.estimate(np.sort(samples)[None], moments, origin)])

    def on_observed(self, moments: Moments) -> Estimates:
        return self._of(self._inner.pool.values, moments)

    def on_splits(self, splits: Any, moments: Moments) -> Estimates:
        found = self._of(self.scheme.resampled(self.prepared, splits), moments)
        if self.scheme.is_centred:
            return found
        return found._replace(theta=found.theta - self.on_observed(Moments.ESTIMATE).theta)

    def fit(self, flips: Words) -> Fit:
        found = self._of(samples := self.scheme.resampled(self.prepared, flips), Moments.VARIANCE)
        order, influences = samples.argsort(), np.empty((1, *samples.shape))
        ordered = self._inner.influence(np.take_along_axis(samples, order, 1)[None])
        np.put_along_axis(influences, order[None], ordered, 2)
        return Fit(found.theta, [scaled_influence(influences, found.variance[0])])

    def weighted(self, flips: Any, shares: list[Floats], sizes: list[Floats]) -> Fit:
        samples, inner = self.scheme.resampled(self.prepared, flips)[None], self._inner
        theta, influences = inner.estimate_weighted(samples, shares[0], sizes[0])
        return Fit(theta[None] + inner.pool.centre * self.traits.is_location, [influences])

    def workload(self, moments: Moments) -> Workload:
        return Workload(self._inner.workload(moments).footprint + 3 * self.pool.n_rows)

    @property
    def is_odd(self) -> bool:
        """Whether it changes sign with the data. Only then do flips make the null true."""
        if self.traits.quantile is not None:
            return self.traits.quantile == 0.5
        x = self._inner.pool.values[0]
        mixed = np.abs(x) * np.resize([1, -1, -1], len(x))  # The data alone might be symmetric.
        theta = self._of(np.array([x, mixed, -x, -mixed]), Moments.ESTIMATE).theta.reshape(2, 2)
        return bool(
            np.abs(theta.sum(axis=0)).max() <= 1e-6 * self.scale[0] + self.rounding_tolerance[0]
        )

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
