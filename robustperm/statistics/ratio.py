"""The ratio of the sums of two responses, with the delta method's variance.

For a group of n observations with numerators y and denominators x,

    R = sum(y) / sum(x),    se(R)**2 = sum((y - R x)**2) / (n (n - 1) mean(x)**2).

To limit cancellation, the code works with the excess y - R0 x over the pooled ratio R0, and so
estimates R - R0. `Ratio.estimate` takes two passes, and `Ratio.combine` is the fast path from
the raw moments.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from robustperm._typing import Booleans, Floats
from robustperm.statistics.base import Parameter, in_data_units
from robustperm.statistics.capabilities import CanEqualize, RatioOfSums
from robustperm.statistics.estimates import (
    CANCELLATION_THRESHOLD,
    Estimates,
    GroupEstimates,
    Moments,
    cross_products,
    zero_rounding_errors,
)
from robustperm.statistics.of_means import FunctionOfMeans
from robustperm.statistics.pool import COARSEST_PRECISION, EPS, Pool
from robustperm.statistics.traits import Cost, Kind, Traits

# A sum under this fraction of the sum of its absolute terms counts as zero.
_ZERO_TOLERANCE = 1e-12


class Ratio(FunctionOfMeans, RatioOfSums, CanEqualize):
    """The ratio, minus the pooled ratio. A resample whose denominators sum to 0 gets the latter."""

    traits = Traits(
        "ratio",
        Kind.AVERAGE,
        cost=Cost.SUMS,
        is_per_response=False,
    )

    def __init__(self, pool: Pool) -> None:
        if len(pool.values) != 2:
            raise ValueError(
                "statistic='ratio' needs a response of two columns, the numerator and the "
                f"denominator, as in 'clicks + views ~ group'; got {len(pool.values)}."
            )
        for label, (_, x) in zip(pool.labels, pool.samples(), strict=True):
            if abs(x.sum()) <= _ZERO_TOLERANCE * np.abs(x).sum():
                raise ValueError(f"The denominators of the group {label!r} sum to 0: no ratio.")
        super().__init__(pool)
        y, x = pool.values
        self.centred = pool.in_drawn_order(pool.values)  # A shift would change a ratio.
        self.pooled = float(safe_ratio(y.sum(), x.sum(), np.abs(x).sum()))
        self.exponent = pool.exponent[:1] - pool.exponent[1:]
        excess = np.abs(y - self.pooled * x).sum()
        abs_total = np.abs(y).sum()
        # If y is proportional to x there is no excess, so the size of y sets the scale, or else 1.
        self.scale = np.array([(excess or abs_total or 1.0) / np.abs(x).sum()])
        self.rounding_tolerance = np.array([64 * EPS * abs_total / np.abs(x).sum()])
        # The excess inherits the rounding error of y. Without an excess, nothing is added.
        self.precision += min(64 * EPS * abs_total / (excess or np.inf), COARSEST_PRECISION)

    def estimate(self, samples: Floats, moments: Moments, origin: Floats) -> GroupEstimates:
        y, x = samples
        size = samples.shape[-1]
        total = x.sum(axis=-1)
        abs_total = np.abs(x).sum(axis=-1)
        ratio = safe_ratio((y - self.pooled * x).sum(axis=-1), total, abs_total)[None]
        if moments == Moments.ESTIMATE:
            return (ratio,)
        residuals = zero_rounding_errors(
            self.influence(samples), self.rounding_tolerance * abs_total / size
        )
        squares = cross_products(residuals, moments) * (size / max(size - 1, 1))
        return ratio, squares * safe_ratio(1.0, total, abs_total) ** 2

    def estimate_weighted(
        self, samples: Floats, weights: Floats, size: Floats
    ) -> tuple[Floats, Floats]:
        """Return R - R0 and the influence values (y - R x) / mean(x), with weighted means."""
        excess = samples[:1] - self.pooled * samples[1]
        x = samples[1]
        inverse = safe_ratio(1.0, np.vecdot(x, weights), np.vecdot(np.abs(x), weights))[:, None]
        ratio = np.vecdot(excess, weights)[..., None] * inverse
        return ratio[..., 0], (excess - ratio * x) * inverse

    def influence(self, sample: Floats) -> Floats:
        y, x = sample
        total = x.sum(axis=-1, keepdims=True)
        abs_total = np.abs(x).sum(axis=-1, keepdims=True)
        return (
            np.sign(total) * (y - safe_ratio(y.sum(axis=-1, keepdims=True), total, abs_total) * x)
        )[None]

    def describe(self, moments: Moments) -> tuple[Floats, Floats]:
        ratios, errors = super().describe(moments)
        return ratios + in_data_units(np.array(self.pooled), self.exponent), errors

    def ratio_terms(self) -> tuple[Floats, Floats]:
        y, x = self.pool.values
        return (y - self.pooled * x)[None], x

    def equalized(self) -> tuple[Parameter, bool]:
        def with_the_pooled_ratio(sample: Floats) -> Floats:
            y, x = sample
            return np.array([y + (self.pooled - y.sum() / x.sum()) * x, x])

        return self.on_pool(self.pool.with_samples(with_the_pooled_ratio)), True

    def middle(self, samples: Floats) -> Floats:
        return np.zeros(samples.shape[:-1])  # A shift would change a ratio.

    def n_features(self, moments: Moments) -> int:
        return 2 if moments == Moments.ESTIMATE else 5

    def features(self, x: Floats, moments: Moments) -> Iterator[Floats]:
        excess = x[:1] - self.pooled * x[1:]
        denominator = x[1:]
        yield from (excess, denominator)
        if moments > Moments.ESTIMATE:
            yield from (excess * excess, excess * denominator, denominator * denominator)

    def combine(
        self, raw_moments: Floats, size: Any, moments: Moments
    ) -> tuple[Estimates, Booleans]:
        excess, denominator, *products = (
            raw_moments[:, i : i + 1] for i in range(raw_moments.shape[1])
        )
        cancelled = np.abs(denominator) < CANCELLATION_THRESHOLD * self._mean_abs_denominator
        inverse = safe_ratio(1.0, denominator, self._mean_abs_denominator)
        ratio = excess * inverse
        if moments == Moments.ESTIMATE:
            return Estimates(ratio), cancelled[:, 0]
        squares = products[0] + ratio * ratio * products[2]
        residual_variance = squares - 2 * ratio * products[1]
        cancelled |= (
            residual_variance
            < CANCELLATION_THRESHOLD * squares + (self.rounding_tolerance * denominator) ** 2
        )
        variance = residual_variance * inverse * inverse / np.maximum(size - 1, 1)
        return Estimates(ratio, variance), cancelled[:, 0]

    @cached_property
    def _mean_abs_denominator(self) -> float:
        return float(np.abs(self.pool.values[1]).mean())


def safe_ratio(numerator: Any, denominator: Any, abs_total: Any) -> Floats:
    """Return the quotient, or 0 where the denominator is zero but for rounding.

    ``abs_total`` is the sum of the absolute values of the denominator's terms.
    """
    return numerator / np.where(
        np.abs(denominator) > _ZERO_TOLERANCE * abs_total, denominator, np.inf
    )
