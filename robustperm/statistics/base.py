"""`Parameter`: a statistic bound to the pooled data, and what designs and tests ask of it.

To first order, the error of an estimate is a sum of one term for each independent unit:

    estimate - truth = sum_i s_i,    estimated variance = sum_i s_i**2,

where s_i is the unit's scaled influence value. The first equation is asymptotic linearity (Chung
and Romano 2013, equation 2.2, with s_i = f(X_i) / n), which their theorems 2.1 and 2.2 assume.
The second uses estimates of the s_i, which are centred in each group (see `fits`).
A design needs nothing else of a statistic, and is a `Parameter` itself.
The optional interfaces, each of which serves one caller, are in `capabilities`.
"""

from __future__ import annotations

from abc import ABC
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, Self

import numpy as np

from robustperm._caution import Caution, Diagnostic
from robustperm._typing import Booleans, Floats, Integers
from robustperm.resampling.run import CACHE_WORDS, Workload
from robustperm.statistics.derived_pools import shifted
from robustperm.statistics.estimates import Estimates, Moments
from robustperm.statistics.fits import Fit, as_residuals, scaled_influence
from robustperm.statistics.pool import Pool
from robustperm.statistics.traits import Traits
from robustperm.statistics.weighted import no_weighted_form

# For each group, its row indices in the pool, in increasing order: (resample, observation).
Rows = list[Integers]


class Parameter(ABC):
    """A statistic bound to one pool. A subclass defines `traits`, `on_rows` and `influences`.

    Estimates are in working units: ``estimate * 2**exponent + origin`` is in the data's units.
    """

    traits: Traits

    def __init__(self, pool: Pool) -> None:
        power = self.traits.power
        self.pool = pool
        self.exponent = power * pool.exponent
        self.precision = pool.precision  # Test statistics within this relative distance are tied.
        self.scale: Floats = pool.mad**power  # The typical size of an estimate's terms.
        # An effect no larger than this is zero but for rounding.
        self.rounding_tolerance: Floats = pool.rounding_tolerance * self.scale / pool.mad

    def _set_unitless(
        self, rounding_tolerance: float, precision: float, dimension: int = 1
    ) -> None:
        """Declare estimates that have no units, such as probabilities."""
        self.exponent = np.zeros(dimension, int)
        self.scale = np.ones(dimension)
        self.rounding_tolerance = np.full(dimension, rounding_tolerance)
        self.precision = precision

    @property
    def dimension(self) -> int:
        """The number of components of one group's estimate."""
        return len(self.exponent)

    @property
    def base_statistic(self) -> Parameter:
        """The statistic without the designs that wrap it."""
        return self

    # Estimates for a block of resamples: as many as are evaluated in one call.

    def on_rows(self, rows: Rows, moments: Moments) -> Estimates:
        """Estimate the parameter of each group from its rows, with the requested moments."""
        raise NotImplementedError("Only a statistic whose groups are resampled takes rows.")

    def influences(self, rows: Rows) -> list[Floats]:
        """Return each group's influence values, up to a linear transformation.

        Shapes: (component, resample, observation).
        """
        raise NotImplementedError

    def fit(self, rows: Any) -> Fit:
        """Return the estimates with their scaled influence values.

        If ``traits.permutes_groups`` is false, the argument is a block of the scheme's resamples.
        """
        estimates = self.on_rows(rows, Moments.VARIANCE)
        return Fit(
            estimates.theta, list(map(scaled_influence, self.influences(rows), estimates.variance))
        )

    def weighted(self, rows: Rows, weights: list[Floats], sizes: list[Floats]) -> Fit:
        """Return the estimates of weighted groups, with centred but unscaled influence values.

        For each group, ``weights`` (resample, observation) sum to 1, and ``sizes`` (resample, 1)
        are effective sample sizes. The weighted mean square of the influence values, divided by
        ``size - 1``, is the variance of the estimate.
        """
        raise no_weighted_form(self.traits)

    def on_splits(self, splits: Any, moments: Moments) -> Estimates:
        """Estimate the parameter in a block of the scheme's resamples. Fast paths override this."""
        if self.traits.permutes_groups:
            return self.on_rows(self.pool.rows(splits), moments)
        return self.fit(splits).estimates(moments)

    # Estimates for the observed sample. Results and safeguard tests (see `safeguards.rule`) read
    # these through `Observed`.

    @property
    def observed_resample(self) -> Any:
        """The observed sample, as a block of one resample."""
        return self.pool.observed

    def on_observed(self, moments: Moments) -> Estimates:
        """Return the observed estimates, with the variance that the test statistic uses."""
        known = self._observed_estimates
        if moments == Moments.ESTIMATE and known:
            return Estimates(next(iter(known.values())).theta.copy())
        if moments not in known:
            known[moments] = self.on_splits(self.observed_resample, moments)
        return known[moments].map(np.copy)

    @cached_property
    def _observed_estimates(self) -> dict[Moments, Estimates]:
        return {}

    def __copy__(self) -> Self:
        """Return a shallow copy without the cached estimates, which its changes would outdate."""
        other = object.__new__(type(self))
        vars(other).update(vars(self), _observed_estimates={})
        return other

    def estimates(self, moments: Moments) -> Estimates:
        """Return the observed estimates, with the variance that is reported.

        It differs from `on_observed` only where the test's variance assumes the null hypothesis,
        or is a faster approximation.
        """
        return self.on_observed(moments)

    @property
    def has_influences(self) -> bool:
        """Whether `residuals` exist, which the large-sample safeguard tests need."""
        return has_every_variance(self)

    def observed_influences(self) -> list[Floats]:
        """Return each group's observed influence values, of shape (component, unit)."""
        if self.traits.permutes_groups:
            return [x[:, 0] for x in self.influences(self.pool.rows(self.observed_resample))]
        return [x[:, 0] for x in self.fit(self.observed_resample).group_influence]

    @cached_property
    def residuals(self) -> list[Floats]:
        """The observed influence values, scaled so that their mean has the estimate's variance."""
        variances = self.estimates(Moments.VARIANCE).variance[..., 0]
        return list(map(as_residuals, self.observed_influences(), variances))

    @property
    def degrees_of_freedom(self) -> Floats:
        """The degrees of freedom of each group's variance."""
        return np.array(self.pool.sizes) - 1.0

    @property
    def effective_size(self) -> float:
        """The number of equally weighted units that the least supported estimate rests on."""
        return float(self.degrees_of_freedom.min()) + 1

    def diagnostics(self) -> dict[Diagnostic, Booleans]:
        """Return the diagnostics that are specific to this statistic, by component."""
        return {}

    def cautions(self, moments: Moments) -> list[Caution]:
        """Return the ways in which these data violate this statistic's assumptions."""
        return []

    # The estimates in the data's units.

    @property
    def origin(self) -> Floats:
        """The constant that was subtracted from every group's estimate, in the data's units."""
        return np.zeros(self.dimension)

    def describe(self, moments: Moments) -> tuple[Floats, Floats]:
        """Return the observed estimates and standard errors, each of shape (group, component)."""
        return self.described(self.estimates(moments))

    def described(self, estimates: Estimates) -> tuple[Floats, Floats]:
        """Convert estimates, which a design may have adjusted, to the output of `describe`."""
        stacked = np.array([estimates.theta[..., 0], np.sqrt(estimates.variance[..., 0])])
        theta, errors = in_data_units(stacked, self.exponent)
        return self.origin + theta, errors

    def effect_range(self, contrasts: Floats) -> tuple[Floats, Floats]:
        """Return the range of each contrast, whose weights must sum to 0, from the bounds."""
        low, high = self.traits.bounds
        half_width = (high - low) * np.abs(contrasts).sum(axis=1, keepdims=True) / 2
        return -half_width, half_width

    # The same statistic on other data.

    def on_pool(self, pool: Pool) -> Parameter:
        """Bind the statistic to another pool. Override this if the constructor takes settings."""
        return type(self)(pool)

    def shifted(self, offsets: Floats) -> Parameter:
        """Subtract ``offsets`` (group, component) from a location, up to a common constant."""
        return self.on_pool(shifted(self.pool, offsets))

    def component(self, index: int) -> Parameter:
        """Return the statistic of one response, if it has a component for each."""
        return self.on_pool(self.pool.with_values(self.pool.original_values()[[index]]))

    def redrawn(self, rng: np.random.Generator) -> Parameter:
        """Bind the statistic to a bootstrap sample of each group."""
        return self.on_pool(self.pool.redrawn(rng))

    # Memory for one resample, in 8-byte words, which sets the size of a block.

    def workload(self, moments: Moments) -> Workload:
        """Return the memory that `on_splits` takes, and the shortest efficient block."""
        return Workload(self.rows_footprint + self.estimates_footprint(moments))

    def estimates_footprint(self, moments: Moments) -> int:
        """Return the memory that the estimates take."""
        d = self.dimension
        # As an integer, ``moments`` is the number of fields.
        return len(self.pool.sizes) * d * (d + 1 if moments == Moments.COVARIANCE else moments)

    @property
    def rows_footprint(self) -> int:
        """The memory that `on_rows` takes."""
        return 2 * self.pool.values.size


def has_every_variance(parameter: Parameter) -> bool:
    """Return whether every group is large enough for a standard error."""
    return min(parameter.pool.sizes) >= parameter.traits.min_n_variance


def is_unadjusted_mean(parameter: Parameter) -> bool:
    """Return whether the estimates are the means of the permuted groups, with no design."""
    traits = parameter.traits
    pool = parameter.pool
    return (
        traits.is_linear and traits.permutes_groups and pool.units is None and pool.counts is None
    )


def relative_units(exponent: Integers) -> Floats:
    """Return each component's working unit, as a multiple of the largest."""
    return np.ldexp(1.0, exponent - exponent.max())


def batches(indices: Integers, footprint: int) -> Iterator[Integers]:
    """Cut ``indices`` into batches that fit the cache, at ``footprint`` words for each index."""
    size = max(1, CACHE_WORDS // footprint)
    return (indices[start : start + size] for start in range(0, len(indices), size))


def recomputed(
    estimates: Estimates,
    cancelled: Booleans,
    footprint: int,
    recompute: Callable[[Integers], Estimates],
) -> Estimates:
    """Replace, in place, the estimates of the resamples whose sums lost digits to cancellation.

    ``recompute`` takes the indices of such resamples, and estimates them by a two-pass formula.
    """
    for batch in batches(np.flatnonzero(cancelled), footprint):
        for field, replacement in zip(estimates.fields, recompute(batch).fields, strict=True):
            field[..., batch] = replacement
    return estimates


def capped_scale(scale: Floats, observed: Floats) -> Floats:
    """Cap a pooled scale at the observed size of the estimates, where that is positive.

    Widely separated groups inflate a pooled scale until real effects would pass for rounding error.
    """
    return np.where(observed > 0, np.minimum(scale, observed), scale)


def in_data_units(values: Floats, exponent: Integers | int) -> Floats:
    """Return ``values * 2**exponent``. An overflow, such as the variance of 1e200, gives inf."""
    with np.errstate(over="ignore"):
        return np.ldexp(values, exponent)
