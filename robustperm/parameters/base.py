"""What the engine asks of a statistic."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Any

import numpy as np

from robustperm._typing import Floats, Integers
from robustperm.engine.run import CACHE_WORDS, Workload
from robustperm.parameters.shared.derived_pools import shifted
from robustperm.parameters.shared.estimates import Estimates, Moments, Order, centre_samples
from robustperm.parameters.shared.pool import Pool
from robustperm.schemes.base import Scheme
from robustperm.schemes.bootstrap import counts_to_positions
from robustperm.schemes.splits import Splits

# For each group, ``rows[resample, i]``: its rows of the pool, in rising order.
Rows = list[Integers]

_MOST_LEFT_OUT = 1000


def batches(indices: Integers, footprint: int) -> Iterator[Integers]:
    """Cut ``indices`` so that each part's work stays near the cache."""
    size = max(1, CACHE_WORDS // footprint)
    return (indices[start : start + size] for start in range(0, len(indices), size))


def drawn_rows(rows: Rows, positions: list[Integers]) -> Rows:
    """The rows of every bootstrap draw of every split, a split's draws side by side."""
    return [
        group.take(picks, axis=1).reshape(-1, group.shape[1])
        for group, picks in zip(rows, positions, strict=True)
    ]


class Estimator(ABC):
    """A statistic bound to one pool. Only `on_rows` and `describe` must be written.

    Estimates are in working units: times ``2**exponent`` they are in the data's, up to an
    origin that all groups share and that contrasts therefore cancel.
    """

    name: str  # As in "the mean of y".
    is_location = False  # Adding a constant to a group adds it to the parameter.
    is_per_response = True  # There is one component for each response.
    is_equalized_exactly = False  # Whether `equalize` makes the groups' parameters the same.
    is_two_sample = False  # It belongs to the pair of groups, not to each.
    accepts_ordinal = False
    has_third_cumulant = False
    is_batched = False  # Many responses at once cost far less than each by itself.
    is_linear = False  # Of a combination of responses, it is that combination of its values.
    is_smooth = True  # False where the estimate jumps with the data, as a quantile does.
    feels_skewness = True  # False where it uses the data through their ranks.
    has_variance = True  # False where only the jackknife can supply one.
    no_effect = 0.0
    bounds = (-np.inf, np.inf)
    event = ""  # For a probability, what it is the chance of.

    def __init__(self, pool: Pool) -> None:
        self.pool = pool
        self.exponent = pool.exponent
        self.precision = pool.precision
        self.scale = pool.spread  # A typical size of the numbers that make up an estimate.
        self.noise = pool.noise  # An effect no larger than this is zero but for rounding.

    @property
    def dimension(self) -> int:
        return len(self.exponent)

    def workload(self, order: Order) -> Workload:
        """The cost of `on_splits`."""
        return Workload(self.rows_footprint + self.estimates_footprint(order))

    def estimates_footprint(self, order: Order) -> int:
        d = self.dimension
        return len(self.pool.sizes) * d * (d + 1 if order == Order.COVARIANCE else order)

    @property
    def rows_footprint(self) -> int:
        """The words of memory that `on_rows` takes for one resample."""
        return 2 * self.pool.values.size

    def draws_workload(self, n_draws: int, order: Order) -> Workload:
        """The cost of `on_draws` for one split."""
        return Workload(n_draws * (self.rows_footprint + self.estimates_footprint(order)))

    @abstractmethod
    def on_rows(self, rows: Rows, order: Order) -> Estimates:
        """Estimate directly from each group's rows."""

    @abstractmethod
    def describe(self, order: Order) -> tuple[Floats, Floats]:
        """The observed estimates and standard errors, [group, component], in the data's units."""

    def shifted(self, offsets: Floats) -> Estimator:
        """For a location: the same statistic, with ``offsets[group, component]`` taken off."""
        return self.on_pool(shifted(self.pool, offsets))

    def on_pool(self, pool: Pool) -> Estimator:
        """The same statistic on other data. Override it if the constructor takes settings."""
        return type(self)(pool)

    def redrawn(self, rng: np.random.Generator) -> Estimator:
        """The same statistic on a bootstrap sample of each group."""
        drawn = [rng.choice(x, x.shape[1], axis=1) for x in self.pool.original_samples()]
        return self.on_pool(Pool.from_samples(drawn, self.pool.labels))

    def equalize(self, sample: Floats) -> Floats:
        """For a parameter other than a location: bring a sample's close to the others'."""
        return sample

    def plain(self, scheme: Scheme, requested: int, seed: int) -> tuple[Estimator, Scheme]:
        """What the textbook permutation test would use on these data."""
        return self, scheme

    def effect_label(self, level: str, reference: str) -> str:
        return f"{level} - {reference}"

    @property
    def uncombined(self) -> Estimator:
        """The statistic before any ``response_contrasts``."""
        return self

    @property
    def fewest_for_a_variance(self) -> int:
        return 2

    @property
    def has_every_variance(self) -> bool:
        return min(self.pool.sizes) >= self.fewest_for_a_variance

    @property
    def degrees_of_freedom(self) -> Floats:
        """Of each group's variance."""
        return np.array(self.pool.sizes) - 1.0

    def influences(self) -> list[Floats] | None:
        """For each group, ``[component, row]``, up to a scale and an origin; None if unknown."""
        return None

    def pooled_influence(self) -> Floats | None:
        """As `influences`, of each row of the pool on the estimate from them all."""
        return None

    @cached_property
    def residuals(self) -> list[Floats] | None:
        """The influences, centred, and scaled so that their mean has the estimate's variance."""
        influences = self.influences()
        if influences is None:
            return None
        residuals = []
        variances = self.on_observed(Order.VARIANCE).variance[..., 0]
        for influence, variance in zip(influences, variances, strict=True):
            x = centre_samples(influence)[2]
            own = np.einsum("cn,cn->c", x, x) / (x.shape[1] * (x.shape[1] - 1))
            stretch = np.divide(variance, own, out=np.zeros_like(own), where=own > 0)
            residuals.append(x * np.sqrt(stretch)[:, None])
        return residuals

    def on_splits(self, splits: Splits, order: Order) -> Estimates:
        return self.on_rows(self.pool.rows(splits), order)

    def on_observed(self, order: Order) -> Estimates:
        return self.on_splits(self.pool.observed, order)

    def prepare_draws(self, counts: Integers) -> Any:
        """One group's bootstrap counts, as the array that `on_draws` wants."""
        return counts_to_positions(counts)

    def on_draws(
        self, rows: Rows, chunks: Iterable[list[Any]], order: Order
    ) -> Iterator[Estimates]:
        """Yield bootstrap estimates, [..., split, draw], less those of the split itself."""
        own = self.on_rows(rows, Order.ESTIMATE).theta[..., None]
        n_splits = len(rows[0])
        for chunk in chunks:
            for draws in batches(np.arange(len(chunk[0])), n_splits * self.rows_footprint):
                drawn = drawn_rows(rows, [positions[draws] for positions in chunk])
                fields = self.on_rows(drawn, order).fields
                theta, *rest = (f.reshape(*f.shape[:2], n_splits, len(draws)) for f in fields)
                yield Estimates(theta - own, *rest)


class GroupwiseEstimator(Estimator):
    """A parameter that each group has by itself. Only `moments` must be written."""

    @abstractmethod
    def moments(self, samples: Floats, order: Order, origin: Floats) -> Moments:
        """One group's moments from ``samples[response, resample, row]``.

        A location is measured from ``origin[response, 0]``, to keep its digits.
        """

    def on_rows(self, rows: Rows, order: Order) -> Estimates:
        return self._on_samples((self.pool.values.take(group, axis=1) for group in rows), order)

    def on_splits(self, splits: Splits, order: Order) -> Estimates:
        if len(self.pool.values) > 1:
            return super().on_splits(splits, order)
        samples = self.pool.align(splits).gather(self.pool.values[0])
        return self._on_samples((sample[None] for sample in samples), order)

    def _on_samples(self, samples: Iterable[Floats], order: Order) -> Estimates:
        origin = self.pool.centre[:, None]
        return Estimates.stack(self.moments(sample, order, origin) for sample in samples)

    def influences(self) -> list[Floats] | None:
        return [self.influence(sample) for sample in self.pool.samples()]

    def pooled_influence(self) -> Floats | None:
        return self.influence(self.pool.values)

    def influence(self, sample: Floats) -> Floats:
        """By the jackknife. In a large sample, each row left out stands for its neighbours."""
        size, origin = sample.shape[1], self.pool.centre[:, None]
        stride, others = -(-size // _MOST_LEFT_OUT), np.arange(size - 1)
        rows = np.minimum(np.arange(0, size, stride) + stride // 2, size - 1)
        parts = [
            self.moments(sample[:, others + (others >= part[:, None])], Order.ESTIMATE, origin)[0]
            for part in batches(rows, sample.size)
        ]
        return -np.concatenate(parts, axis=1).repeat(stride, axis=1)[:, :size]

    def describe(self, order: Order) -> tuple[Floats, Floats]:
        origin = np.zeros((len(self.pool.values), 1))
        estimates = Estimates.stack(
            self.moments(x[:, None], order, origin) for x in self.pool.samples()
        )
        theta, errors = estimates.theta[..., 0], np.sqrt(estimates.variance[..., 0])
        return in_data_units(theta, self.exponent), in_data_units(errors, self.exponent)


def capped_scale(scale: Floats, observed: Floats) -> Floats:
    """Groups far apart inflate a pooled scale until real effects would pass for rounding."""
    return np.where(observed > 0, np.minimum(scale, observed), scale)


def in_data_units(values: Floats, exponent: Integers | int) -> Floats:
    """Undo the rescaling. What float64 cannot hold, such as the variance of 1e200, is inf."""
    with np.errstate(over="ignore"):
        return np.ldexp(values, exponent)
