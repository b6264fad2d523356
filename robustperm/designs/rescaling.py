"""Test a ratio by rescaling the data, as in Fieller's (1954) interval.

If multiplying a group's data by a factor multiplies its parameter by the same factor, then

    H0: theta_1 / theta_0 = r    is    H0: theta_1 / r - theta_0 = 0,

which is the usual test of a difference on the rescaled data. For a ratio statistic only the
numerator is rescaled, and for a variance the deviations from the mean, by the factor's square root.
A linearized test resamples nothing anew, so it needs only the rescaled estimates (`Multiplied`).
"""

from functools import cached_property

import numpy as np

from robustperm._typing import Floats
from robustperm.designs.clusters import ClustersInPlace
from robustperm.designs.combinations import Combination
from robustperm.designs.delta_method import Transformed
from robustperm.designs.frequency_weights import FrequencyTable
from robustperm.designs.observed import Observed
from robustperm.designs.paired_mean import PairedMean
from robustperm.designs.strata import has_small_strata
from robustperm.designs.wrapper import Wrapper, layers
from robustperm.statistics.base import Parameter
from robustperm.statistics.capabilities import HasCumulants
from robustperm.statistics.derived_pools import moved
from robustperm.statistics.estimates import Estimates, Moments, means_by
from robustperm.statistics.mean import Mean
from robustperm.statistics.order_statistics import OrderStatisticParameter
from robustperm.statistics.pool import EPS
from robustperm.statistics.ratio import Ratio
from robustperm.statistics.skewness import Cumulants
from robustperm.statistics.variance import Variance


def is_rescalable(parameter: Parameter) -> bool:
    """Return whether `rescaled` applies.

    Rescaling a table of counts would change which of its rows are distinct, and so its resamples.
    """
    *designs, statistic = layers(parameter)
    excluded = Combination, Transformed, FrequencyTable, Multiplied
    if any(isinstance(design, excluded) for design in designs):
        return False
    return isinstance(statistic, Mean | OrderStatisticParameter | Ratio | Variance | PairedMean)


def rescaled(parameter: Parameter, factors: Floats) -> Parameter:
    """Bind the statistic to data that multiply its estimates by ``factors`` (group, component)."""
    if isinstance(parameter, ClustersInPlace):
        return parameter.around(rescaled(parameter.inner, factors))
    if isinstance(parameter, PairedMean):
        pairs = parameter.pairs * [[1.0], [factors.item()]]
        return parameter.on_sample(parameter.sample._replace(values=pairs))
    pool = parameter.pool
    values = _multiply(parameter.base_statistic, pool.original_values(), factors.T[:, pool.codes])
    return parameter.on_pool(moved(pool, values, 2 * EPS * np.abs(values)))


def _multiply(statistic: Parameter, values: Floats, factors: Floats) -> Floats:
    """Return the values for which the statistic is multiplied by ``factors``.

    Shapes: values (response, observation); factors (component, observation).
    """
    if isinstance(statistic, Ratio):
        return np.array([values[0] * factors[0], values[1]])
    if isinstance(statistic, Variance):
        # Scale about each group's mean, so that the result does not depend on the data's origin.
        pool = statistic.pool
        means = means_by(pool.codes, values)[:, pool.codes]
        return means + (values - means) * np.sqrt(factors)
    return values * factors


class Multiplied(Wrapper, HasCumulants):
    """The observed estimates of `rescaled`, without a pass over the data. It cannot be resampled.

    ``observed`` has the facts of ``inner``.
    """

    def __init__(self, inner: Parameter, observed: Observed, factors: Floats) -> None:
        super().__init__(inner)
        self._observed = observed
        self._factors = factors

    @staticmethod
    def applies(parameter: Parameter) -> bool:
        """Return whether each group has a variance of its own, unlike pairs and small strata."""
        return parameter.traits.permutes_groups and not has_small_strata(parameter)

    def around(self, inner: Parameter) -> Parameter:
        return Multiplied(inner, Observed(inner), self._factors)

    def component(self, index: int) -> Parameter:
        inner = self.inner.component(index)
        return Multiplied(inner, Observed(inner), self._factors[:, [index]])

    def on_observed(self, moments: Moments) -> Estimates:
        observed = self._observed
        estimates = observed.with_covariate_uncertainty(moments)
        return estimates._replace(theta=observed.uncentred[..., None]).times(self._factors)

    @cached_property
    def residuals(self) -> list[Floats]:
        return list(map(np.multiply, self._factors[..., None], self._observed.residuals))

    @property
    def degrees_of_freedom(self) -> Floats:
        return self._observed.degrees_of_freedom

    @property
    def cumulants(self) -> Cumulants:
        cumulants = self._observed.cumulants
        return cumulants._replace(variance=cumulants.variance * self._factors**2)
