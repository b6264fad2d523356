"""`Observed`: facts about the data, for results and safeguard tests (see `safeguards.rule`)."""

from functools import cached_property

import numpy as np

from robustperm._caution import Caution, Diagnostic
from robustperm._typing import Booleans, Floats, Integers
from robustperm.designs.combinations import is_combined
from robustperm.designs.covariates import with_covariate_uncertainty
from robustperm.designs.linearized import Linearized
from robustperm.designs.paired_mean import pairs_of
from robustperm.designs.shared_linearized import SharedLinearized
from robustperm.designs.strata import n_blocks
from robustperm.designs.wrapper import layers
from robustperm.statistics.base import (
    Parameter,
    has_every_variance,
    in_data_units,
    is_unadjusted_mean,
)
from robustperm.statistics.capabilities import (
    HasCumulants,
    HasPooledInfluence,
    are_binary,
    cumulants_of,
)
from robustperm.statistics.estimates import Estimates, Moments, divide_or_zero
from robustperm.statistics.pool import middle, thinned
from robustperm.statistics.shares import Shares
from robustperm.statistics.skewness import Cumulants


class Observed:
    """What the observed sample shows of a statistic in its design.

    Nothing here resamples or depends on the null value. Each fact is computed on first use.
    If the data were rescaled to test a ratio, ``unscaled`` has the facts of the original data.
    """

    def __init__(self, parameter: Parameter, unscaled: "Observed | None" = None) -> None:
        self._parameter = parameter
        self._unscaled = unscaled
        self._estimates: dict[Moments, Estimates] = {}
        self._for_ratios: dict[Moments, Estimates] = {}
        self.traits = parameter.traits
        self.pool = parameter.pool
        self.dimension = parameter.dimension
        self.exponent = parameter.exponent  # A working unit is 2**exponent of the data's units.

    def is_of(self, parameter: Parameter) -> bool:
        """Return whether these are the facts of that very parameter."""
        return parameter is self._parameter

    # What was estimated.

    @cached_property
    def base(self) -> "Observed":
        """The same facts for the statistic without its designs."""
        return Observed(self._parameter.base_statistic)

    @property
    def layers(self) -> list[type[Parameter]]:
        """The classes of the nested designs from the outside in, and last the statistic's."""
        return [type(layer) for layer in layers(self._parameter)]

    @property
    def pairs(self) -> Floats | None:
        """The values (condition, pair) of a statistic of pairs, and None for any other."""
        return pairs_of(self._parameter)

    @property
    def is_unadjusted_mean(self) -> bool:
        """Whether the estimates are the means of independent groups, with no design."""
        return is_unadjusted_mean(self._parameter)

    @property
    def is_combined(self) -> bool:
        """Whether the components are combinations of those of the named statistic."""
        return is_combined(self._parameter)

    @property
    def shares_linearized_resamples(self) -> bool:
        """Whether this is one of many columns whose influence values are permuted together."""
        return SharedLinearized in self.layers

    @property
    def is_categorical(self) -> bool:
        """Whether the components are the proportions of the categories of one response."""
        return self.layers[-1] is Shares

    @property
    def n_blocks(self) -> int:
        """The number of strata, if all the variance is estimated between them; otherwise 0."""
        return n_blocks(self._parameter)

    @cached_property
    def are_binary(self) -> Booleans:
        """Whether each component is, in effect, a proportion."""
        return are_binary(self._parameter)

    # The estimates and their errors.

    def estimates(self, moments: Moments) -> Estimates:
        """Return the estimates in working units, with the variance that is reported."""
        if moments not in self._estimates:
            self._estimates[moments] = self._parameter.estimates(moments)
        return self._estimates[moments].map(np.copy)

    def with_covariate_uncertainty(self, moments: Moments) -> Estimates:
        """Return `estimates` with the covariance that a ratio of them needs."""
        if moments not in self._for_ratios:
            estimates = self.estimates(moments)
            self._for_ratios[moments] = with_covariate_uncertainty(self._parameter, estimates)
        return self._for_ratios[moments].map(np.copy)

    @cached_property
    def uncentred(self) -> Floats:
        """The estimates (group, component) in working units, with the parameter's origin."""
        return in_data_units(self.describe(Moments.ESTIMATE)[0], -self.exponent)

    def as_tested(self, moments: Moments) -> Estimates:
        """Return the estimates in working units, with the variance that the test uses."""
        return self._parameter.on_observed(moments)

    def describe(self, moments: Moments) -> tuple[Floats, Floats]:
        """Return the estimates and standard errors (group, component) in the data's units."""
        return self._parameter.describe(moments)

    @property
    def has_every_variance(self) -> bool:
        """Whether every group is large enough for a standard error."""
        return has_every_variance(self._parameter)

    @property
    def degrees_of_freedom(self) -> Floats:
        """The degrees of freedom of each group's variance."""
        return self._parameter.degrees_of_freedom

    @cached_property
    def varies(self) -> bool:
        """Whether every component has, in some group, a standard error beyond rounding error."""
        variance = self.estimates(Moments.VARIANCE).variance[..., 0].max(axis=0)
        return bool((variance > self._parameter.rounding_tolerance**2).all())

    @cached_property
    def effective_size(self) -> float:
        """The number of equally weighted units that the least supported estimate rests on."""
        return self._parameter.effective_size

    # The shape of the estimates' distribution.

    @property
    def has_influences(self) -> bool:
        """Whether `residuals` and `cumulants` exist."""
        return self._parameter.has_influences

    @property
    def residuals(self) -> list[Floats]:
        """Each group's influence values (component, unit), scaled like deviations from a mean."""
        return self._parameter.residuals

    @property
    def counted_residuals(self) -> list[tuple[Floats, Floats]]:
        """Each group's residuals with their counts, which are 1 except in a table of counts."""
        parameter = self._parameter
        distinct = parameter.distinct_residuals if isinstance(parameter, HasCumulants) else None
        return distinct or [(x, np.ones(x.shape[1])) for x in self.residuals]

    @cached_property
    def cumulants(self) -> Cumulants:
        """The variance and the skewness of each group's estimate."""
        return cumulants_of(self._parameter)

    @cached_property
    def linearized(self) -> Linearized:
        """The influence values as a sample to resample. It is the same at every null value."""
        if self._unscaled is not None:
            return self._unscaled.linearized
        return Linearized(self._parameter, self.estimates(Moments.VARIANCE).theta[..., 0])

    def in_units(self, exponent: Integers, moments: Moments) -> Estimates:
        """Return the estimates in other working units, and any third cumulant from `residuals`."""
        is_third = moments == Moments.THIRD_CUMULANT
        estimates = self.estimates(Moments.VARIANCE if is_third else moments)
        if is_third:
            third = [np.vecdot(x * x, x) / x.shape[1] ** 3 for x in self.residuals]
            estimates = estimates._replace(third=np.array(third)[..., None])
        return estimates.times(np.ldexp(1.0, self.exponent - exponent)[None])

    @cached_property
    def n_events(self) -> float:
        """The number of units that the smallest group would have with a distinct influence.

        Those are the units over a quarter of a standard deviation from their group's median, such
        as the rare events in binary data. The component with the fewest is taken.
        """
        sizes = [x.shape[1] for x in self.residuals]
        sd = np.sqrt(sum(np.vecdot(x, x) for x in self.residuals) / sum(sizes))
        counts = np.zeros(self.dimension)
        for x in self.residuals:
            median = middle(thinned(x))
            is_distinct = (x > (median + sd / 4)[:, None]) | (x < (median - sd / 4)[:, None])
            counts += [np.count_nonzero(flags) for flags in is_distinct]
        return float(counts.min()) * min(sizes) / sum(sizes)

    @cached_property
    def kurtosis(self) -> float:
        """The largest kurtosis of a component's `residuals`, pooled over the groups."""
        squares = np.square(np.hstack(self.residuals))
        fourth_moments = np.vecdot(squares, squares) * squares.shape[1]
        return float(divide_or_zero(fourth_moments, squares.sum(axis=1) ** 2).max())

    def skewness_along(self, weights: Floats) -> Floats | None:
        """Return the skewness of the estimates combined by ``weights`` (group, component).

        None tells the caller to compute it from `residuals`.
        """
        parameter = self._parameter
        return parameter.skewness_along(weights) if isinstance(parameter, HasCumulants) else None

    def pooled_influence(self) -> Floats | None:
        """Return the pooled sample's influence values (component, observation), if it has any."""
        parameter = self._parameter
        return parameter.pooled_influence() if isinstance(parameter, HasPooledInfluence) else None

    def diagnostics(self) -> dict[Diagnostic, Booleans]:
        """Return the diagnostics that are specific to the statistic, by component."""
        return self._parameter.base_statistic.diagnostics()

    def cautions(self, moments: Moments) -> list[Caution]:
        """Return the ways in which these data violate the statistic's assumptions."""
        return self._parameter.base_statistic.cautions(moments)
