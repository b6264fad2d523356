"""Linearized resampling on the design's own permutations, which many columns can share.

The values x_i of `linearized` are put in the order of the units, and their means are taken under
the bit masks of each permutation. That costs O(N) a resample, but refits nothing.
"""

from functools import cached_property
from typing import Any

from robustperm._typing import Floats
from robustperm.designs.linearized import Linearized
from robustperm.designs.wrapper import Wrapper
from robustperm.resampling.run import Workload
from robustperm.statistics.base import Parameter
from robustperm.statistics.estimates import Estimates, Moments


class SharedLinearized(Wrapper):
    """A statistic with clusters or covariates, whose resamples are linearized."""

    @staticmethod
    def applies(parameter: Parameter) -> bool:
        """Return whether this is a smooth statistic whose units are permuted without strata."""
        units = parameter.pool.units
        traits = parameter.traits
        is_unstratified = units is not None and len(units.stratum_weights) == 1
        return is_unstratified and traits.permutes_groups and traits.is_smooth

    def around(self, inner: Parameter) -> Parameter:
        return SharedLinearized(inner)

    def on_observed(self, moments: Moments) -> Estimates:
        return self.inner.estimates(moments)

    @property
    def residuals(self) -> list[Floats]:
        return self.inner.residuals

    @cached_property
    def _means(self) -> Parameter:
        assert self.pool.units is not None
        theta = self.inner.estimates(Moments.VARIANCE).theta[..., 0]
        return Linearized(self.inner, theta).means_in_order(self.pool.units.groups)

    def on_splits(self, splits: Any, moments: Moments) -> Estimates:
        estimates = self._means.on_splits(splits, moments)
        return estimates.times(2.0 ** (self._means.exponent - self.exponent)[None])

    def workload(self, moments: Moments) -> Workload:
        return self._means.workload(moments)
