"""A median, quantile, trimmed mean or user's function of the differences of pairs."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from robustperm._typing import Floats
from robustperm.engine.run import Workload
from robustperm.parameters.base import GroupwiseParameter, Parameter
from robustperm.parameters.paired import PairedMean, PairedParameter
from robustperm.parameters.quantile import QuantileParameter
from robustperm.parameters.shared.estimates import Estimates, Moments
from robustperm.parameters.shared.pool import Pool
from robustperm.schemes.pairs import PairBootstrap, PairScheme

_FACTS = "name exponent has_variance is_smooth feels_skewness is_location fewest_for_a_variance"


class OfDifferences(PairedParameter):
    """``make`` binds the statistic to one sample, here the differences less ``null``."""

    def __init__(
        self, make: Callable[[Pool], Parameter], values: Floats, scheme: PairScheme, null: float = 0
    ) -> None:
        self._mean = mean = PairedMean(values, scheme, null)
        inner = make(mean.pool.with_values(mean.pool.original_values()))
        if not isinstance(inner, GroupwiseParameter) or inner.dimension > 1:
            raise ValueError("A paired test needs a statistic that gives one number of one sample.")
        super().__init__(inner.pool)
        self._make, self._inner, self.values, self._scheme = make, inner, values, scheme
        vars(self).update({fact: getattr(inner, fact) for fact in _FACTS.split()})
        self.precision, self.scale = max(inner.precision, mean.precision), inner.scale
        self.noise = (
            inner.noise + np.ldexp(mean.noise, mean.exponent - self.exponent) * self.is_location
        )
        self._prepared = np.ldexp(mean.prepared, mean.exponent - inner.pool.exponent)

    def on_pairs(self, values: Floats) -> OfDifferences:
        return OfDifferences(self._make, values, self._scheme)

    def shifted(self, offsets: Floats) -> OfDifferences:
        return OfDifferences(self._make, self.values, self._scheme, offsets.item())

    def _estimates(self, samples: Floats, moments: Moments) -> Estimates:
        origin = np.zeros((1, 1))
        return Estimates.stack([self._inner.estimate(np.sort(samples)[None], moments, origin)])

    def on_observed(self, moments: Moments) -> Estimates:
        return self._estimates(self.pool.values, moments)

    def on_splits(self, splits: Any, moments: Moments) -> Estimates:
        found = self._estimates(self._scheme.resampled(self._prepared, splits), moments)
        if not isinstance(self._scheme, PairBootstrap):
            return found
        return found._replace(theta=found.theta - self.on_observed(Moments.ESTIMATE).theta)

    def workload(self, moments: Moments) -> Workload:
        return Workload(self._inner.workload(moments).footprint + 3 * self.pool.n_rows)

    @property
    def is_odd(self) -> bool:
        """Whether it changes sign with the data. Only then do flips make the null true."""
        if isinstance(self._inner, QuantileParameter):
            return self._inner.q == 0.5
        one, other = (
            self._estimates(s * self.pool.values, Moments.ESTIMATE).theta for s in (1, -1)
        )
        signs = np.resize([1, -1, -1], self.pool.n_rows)  # The data alone might be symmetric.
        mixed = self._estimates(np.abs(self.pool.values) * [signs, -signs], Moments.ESTIMATE).theta
        return bool(
            max(abs(one + other).max(), abs(mixed.sum())) <= 1e-6 * self.scale[0] + self.noise[0]
        )

    def describe(self, moments: Moments) -> tuple[Floats, Floats]:
        """Of the differences alone, since it is no difference of the conditions' own."""
        return self._inner.describe(moments)

    @property
    def uncombined(self) -> Parameter:
        return self._inner

    @property
    def degrees_of_freedom(self) -> Floats:
        return self._inner.degrees_of_freedom

    @cached_property
    def residuals(self) -> list[Floats] | None:
        return self._inner.residuals
