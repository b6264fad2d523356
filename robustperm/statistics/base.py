"""What the rest of the library asks of a statistic."""

from __future__ import annotations

from abc import ABC
from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from robustperm._caution import Caution, Doubt
from robustperm._typing import Booleans, Floats, Integers
from robustperm.inputs.contrasts import Contrasts
from robustperm.inputs.design import Response
from robustperm.inputs.responses import refuse_ordinal
from robustperm.inputs.units import Units
from robustperm.resampling.bootstrap import counts_to_positions
from robustperm.resampling.run import CACHE_WORDS, Workload
from robustperm.resampling.scheme import Requested, Scheme
from robustperm.statistics.curves import Curves
from robustperm.statistics.derived_pools import moved, shifted
from robustperm.statistics.estimates import Cumulants, Estimates, Moments
from robustperm.statistics.fits import Fit, as_residuals, as_scores
from robustperm.statistics.pool import EPS, Pool, sorting_order
from robustperm.statistics.traits import Traits
from robustperm.statistics.weighted import no_weighted_form

# For each group, ``rows[resample, i]``: its rows of the pool, in rising order.
Rows = list[Integers]


class Parameter(ABC):
    """A statistic bound to one pool. It writes `traits`, `on_rows` and `influences`.

    Estimates are in working units: times ``2**exponent``, plus `origin`, they are in the data's.
    """

    traits: Traits
    pairs: Floats | None = None  # For a statistic of pairs, ``[condition, pair]``.
    takes_batches = False  # Whether `on_batch` is quicker than one column after another.
    is_undefined = False  # On these data, so that they are no evidence against any value.

    def __init__(self, pool: Pool) -> None:
        self.pool, power = pool, self.traits.power
        self.exponent = power * pool.exponent
        self.precision = pool.precision  # The relative gap within which two statistics tie.
        self.scale: Floats = pool.spread**power  # A typical size of an estimate's terms.
        self.noise: Floats = pool.noise * self.scale / pool.spread  # An effect of mere rounding.

    def _set_unitless(self, noise: float, precision: float, dimension: int = 1) -> None:
        self.exponent, self.scale = np.zeros(dimension, int), np.ones(dimension)
        self.noise, self.precision = np.full(dimension, noise), precision

    @property
    def dimension(self) -> int:
        return len(self.exponent)

    @property
    def base_statistic(self) -> Parameter:
        """The statistic without the design that it is wrapped in."""
        return self

    @property
    def is_plain_mean(self) -> bool:
        """Whether a resample's estimates are the means of a split of the pool's rows."""
        return (
            self.traits.is_linear
            and self.traits.is_regrouped
            and self.pool.units is None
            and self.pool.counts is None
        )

    # Estimating.

    def on_rows(self, rows: Rows, moments: Moments) -> Estimates:
        """Estimate from each group's rows, with the statistic's own variance."""
        raise NotImplementedError("Only a statistic whose groups are resampled takes rows.")

    def influences(self, rows: Rows) -> list[Floats]:
        """For each group, ``[component, resample, row]``, up to a scale and an origin."""
        raise NotImplementedError

    def fit(self, rows: Any) -> Fit:
        """The estimates with their scores, which is all that a design needs.

        Where ``traits.is_regrouped`` is false, it takes a block of the scheme's resamples.
        """
        found = self.on_rows(rows, Moments.VARIANCE)
        return Fit(found.theta, list(map(as_scores, self.influences(rows), found.variance)))

    def weighted(self, rows: Rows, shares: list[Floats], sizes: list[Floats]) -> Fit:
        """Of groups in which each row has its ``shares[resample, i]``, which sum to 1 and may be 0.

        They are worth ``sizes[resample, 0]`` rows. In place of scores it gives centred influence
        values, whose mean square, over that size less 1, is the statistic's own variance.
        """
        raise no_weighted_form(self.traits)

    def on_splits(self, splits: Any, moments: Moments) -> Estimates:
        """As `on_rows`, of a block of the scheme's resamples. Fast paths override it."""
        if self.traits.is_regrouped:
            return self.on_rows(self.pool.rows(splits), moments)
        return self.fit(splits).estimates(moments)

    @property
    def unmoved(self) -> Any:
        """The data themselves, as a block of one resample."""
        return self.pool.observed

    def on_observed(self, moments: Moments) -> Estimates:
        return self.on_splits(self.unmoved, moments)

    def estimates(self, moments: Moments) -> Estimates:
        """What is reported. It differs only where the test's variance assumes the null."""
        return self.on_observed(moments)

    # What the data show.

    @property
    def has_every_variance(self) -> bool:
        return min(self.pool.sizes) >= self.traits.fewest_for_a_variance

    @property
    def has_influences(self) -> bool:
        """Whether `residuals` exist, and with them a second opinion."""
        return self.has_every_variance

    @property
    def degrees_of_freedom(self) -> Floats:
        """Of each group's variance."""
        return np.array(self.pool.sizes) - 1.0

    def observed_influences(self) -> list[Floats]:
        """For each group, ``[component, unit]``."""
        if self.traits.is_regrouped:
            return [x[:, 0] for x in self.influences(self.pool.rows(self.unmoved))]
        return [x[:, 0] for x in self.fit(self.unmoved).own_scores]

    @cached_property
    def residuals(self) -> list[Floats]:
        """The observed influences, scaled like rows whose mean has the estimate's variance."""
        variances = self.estimates(Moments.VARIANCE).variance[..., 0]
        return list(map(as_residuals, self.observed_influences(), variances))

    @cached_property
    def cumulants(self) -> Cumulants:
        return Cumulants.of(self.residuals)

    def pooled_influence(self) -> Floats | None:
        """``[component, row]``, were all rows one group. None where no such scale is defined."""
        return None

    def skewness_along(self, weights: Floats) -> Floats | None:
        """Of this combination of the components, if it knows better than the residuals do."""
        return None

    def are_two_valued(self) -> Booleans:
        """By component: whether it is a proportion, in effect."""
        return np.zeros(self.dimension, bool)

    def doubts(self) -> dict[Doubt, Booleans]:
        """By response, what calls for a second opinion on this statistic in particular."""
        return {}

    def cautions(self, moments: Moments) -> list[Caution]:
        """What its own theory does not cover in these data."""
        return []

    # Reporting.

    @property
    def origin(self) -> Floats:
        """What all the groups' estimates are measured from, in the data's units."""
        return np.zeros(self.dimension)

    def describe(self, moments: Moments) -> tuple[Floats, Floats]:
        """The observed estimates and standard errors, [group, component], in the data's units."""
        return self.described(self.estimates(moments))

    def described(self, found: Estimates) -> tuple[Floats, Floats]:
        """As `describe`, of estimates that a design may have changed."""
        theta, errors = found.theta[..., 0], np.sqrt(found.variance[..., 0])
        theta, errors = in_data_units(np.array([theta, errors]), self.exponent)
        return self.origin + theta, errors

    def components(self, response: Response) -> tuple[Hashable, ...]:
        """A name for each component. It refuses a response that it cannot take."""
        if not self.traits.takes_ordinal:
            refuse_ordinal(response)
        return response.names if self.traits.is_per_response else tuple(range(self.dimension))

    def name_effects(self, contrasts: Contrasts, names: tuple[str, ...]) -> Contrasts:
        """``names`` are the groups' printed ones. It refuses contrasts that it cannot take."""
        return contrasts

    def effect_range(self, contrasts: Floats) -> tuple[Floats, Floats]:
        """The least and the most that each contrast can be."""
        low, high = self.traits.bounds
        reach = (high - low) * np.abs(contrasts).sum(axis=1, keepdims=True) / 2
        return -reach, reach

    # The same statistic on other data.

    def on_pool(self, pool: Pool) -> Parameter:
        """Override it if the constructor takes settings."""
        return type(self)(pool)

    def shifted(self, offsets: Floats) -> Parameter:
        """For a location: with ``offsets[group, component]`` taken off."""
        return self.on_pool(shifted(self.pool, offsets))

    def rescaled(self, factors: Floats) -> Parameter:
        """On data for which it is ``factors[group, component]`` times as large."""
        pool = self.pool
        values = self.base_statistic.times(pool.original_values(), factors.T[:, pool.codes])
        return self.on_pool(moved(pool, values, 2 * EPS * np.abs(values)))

    def times(self, values: Floats, factors: Floats) -> Floats:
        """For `rescaled`: ``values[response, row]``, given ``factors[component, row]``."""
        return values * factors

    def component(self, index: int) -> Parameter:
        """For one that is per response: of one of them."""
        return self.on_pool(self.pool.with_values(self.pool.original_values()[[index]]))

    def on_column(self, values: Floats, codes: Integers, units: Units | None) -> Parameter:
        """Of another ``values[0, row]``. All columns then meet the same resamples of the rows."""
        order, like = sorting_order(values, codes), self.pool
        pool = Pool.from_rows(values[:, order], codes[order], like.sizes, like.labels)
        if units is None:
            return self.on_pool(replace(pool, drawn_order=order))
        return self.on_pool(replace(pool, units=units.at(order)))

    def on_batch(self, values: Floats, codes: Integers) -> Parameter:
        """Of each of ``values[column, row]``, as a component."""
        return self.on_pool(Pool.from_rows(values, codes, self.pool.sizes, self.pool.labels))

    def on_changed_samples(self, change: Callable[[Floats], Floats]) -> Parameter:
        """After a change to each group's ``values[response, row]``."""
        pool, values = self.pool, np.empty_like(self.pool.values)
        for group, sample in enumerate(pool.samples()):
            values[:, pool.codes == group] = change(sample)
        return self.on_pool(pool.with_values(np.ldexp(values, pool.exponent[:, None])))

    def redrawn(self, rng: np.random.Generator) -> Parameter:
        """On a bootstrap sample of each group."""
        return self.on_pool(self.pool.redrawn(rng))

    def equalized(self) -> tuple[Parameter, bool]:
        """On data whose groups are brought close in this parameter, and whether they are equal."""
        return self, False

    def textbook(self, scheme: Scheme, requested: Requested, seed: int) -> tuple[Parameter, Scheme]:
        """What the textbook permutation test would use on these data."""
        return self, scheme

    # Costs and shortcuts.

    def workload(self, moments: Moments) -> Workload:
        """The cost of `on_splits`."""
        return Workload(self.rows_footprint + self.estimates_footprint(moments))

    def estimates_footprint(self, moments: Moments) -> int:
        d = self.dimension
        return len(self.pool.sizes) * d * (d + 1 if moments == Moments.COVARIANCE else moments)

    @property
    def rows_footprint(self) -> int:
        """The words of memory that `on_rows` takes for one resample."""
        return 2 * self.pool.values.size

    def ratio_terms(self) -> tuple[Floats, Floats | None]:
        """Of a ratio of sums: ``y[component, row]`` and ``x[row]``, which for a mean is None."""
        raise NotImplementedError

    def has_curves(self, scheme: Scheme) -> bool:
        """Whether `curves_of` gives each resample's t at any null value."""
        return False

    def curves_of(self, contrast: Floats) -> Callable[[Any], Curves]:
        """For one effect: a function from a block to its curves."""
        raise NotImplementedError

    # The bootstrap inside each permutation.

    def draws_workload(self, n_draws: int, moments: Moments) -> Workload:
        """The cost of `on_draws` for one split."""
        return Workload(n_draws * (self.rows_footprint + self.estimates_footprint(moments)))

    def prepare_draws(self, counts: Integers) -> Any:
        """One group's bootstrap counts, as the array that `on_draws` wants."""
        return self.positions(counts)

    def positions(self, counts: Integers) -> Integers:
        """One group's part of `Scheme.bootstrap`, as positions among its units."""
        return counts_to_positions(counts) if self.pool.units is None else counts

    def on_draws(
        self, rows: Rows, chunks: Iterable[list[Any]], moments: Moments
    ) -> Iterator[Estimates]:
        """Yield bootstrap estimates, [..., split, draw], less those of the split itself."""
        own = self.on_rows(rows, Moments.ESTIMATE).theta[..., None]
        n_splits = len(rows[0])
        for chunk in chunks:
            for draws in batches(np.arange(len(chunk[0])), n_splits * self.rows_footprint):
                drawn = drawn_rows(rows, [positions[draws] for positions in chunk])
                shape = n_splits, len(draws)
                found = self.on_rows(drawn, moments).map(partial(_split_last_axis, shape))
                yield found._replace(theta=found.theta - own)


def _split_last_axis(shape: tuple[int, int], values: Floats) -> Floats:
    return values.reshape(*values.shape[:-1], *shape)


def relative_units(exponent: Integers) -> Floats:
    """Each component's working unit, as a multiple of the largest."""
    return np.ldexp(1.0, exponent - exponent.max())


def batches(indices: Integers, footprint: int) -> Iterator[Integers]:
    """Cut ``indices`` so that each part's work stays near the cache."""
    size = max(1, CACHE_WORDS // footprint)
    return (indices[start : start + size] for start in range(0, len(indices), size))


def redone(
    found: Estimates, doubtful: Booleans, footprint: int, again: Callable[[Integers], Estimates]
) -> Estimates:
    """Resamples whose sums cancelled too many digits are estimated ``again``, in two passes."""
    for chosen in batches(np.flatnonzero(doubtful), footprint):
        for field, replacement in zip(found.fields, again(chosen).fields, strict=True):
            field[..., chosen] = replacement
    return found


def drawn_rows(rows: Rows, positions: list[Integers]) -> Rows:
    """The rows of every bootstrap draw of every split, a split's draws side by side."""
    return [
        group.take(picks, axis=1).reshape(-1, group.shape[1])
        for group, picks in zip(rows, positions, strict=True)
    ]


def capped_scale(scale: Floats, observed: Floats) -> Floats:
    """Groups far apart inflate a pooled scale until real effects would pass for rounding."""
    return np.where(observed > 0, np.minimum(scale, observed), scale)


def in_data_units(values: Floats, exponent: Integers | int) -> Floats:
    """Undo the rescaling. What float64 cannot hold, such as the variance of 1e200, is inf."""
    with np.errstate(over="ignore"):
        return np.ldexp(values, exponent)
