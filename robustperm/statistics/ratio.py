"""The sum of one response over the sum of another, with the delta method's variance."""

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
from robustperm.statistics.of_means import OfMeans
from robustperm.statistics.pool import COARSEST_PRECISION, EPS, Pool
from robustperm.statistics.traits import Kind, Traits

_VANISHING = 1e-12


class Ratio(OfMeans, RatioOfSums, CanEqualize):
    """Estimates are measured from the pooled ratio, which a sample without a denominator gets."""

    traits = Traits(
        "ratio",
        Kind.AVERAGE,
        is_per_response=False,
    )

    def __init__(self, pool: Pool) -> None:
        if len(pool.values) != 2:
            raise ValueError(
                "statistic='ratio' needs a response of two columns, the numerator and the "
                f"denominator, as in 'clicks + views ~ group'; got {len(pool.values)}."
            )
        for label, (_, x) in zip(pool.labels, pool.samples(), strict=True):
            if abs(x.sum()) <= _VANISHING * np.abs(x).sum():
                raise ValueError(f"The denominators of the group {label!r} sum to 0: no ratio.")
        super().__init__(pool)
        (y, x), self.centred = pool.values, pool.in_drawn_order(pool.values)
        self.pooled = float(safe_ratio(y.sum(), x.sum(), np.abs(x).sum()))
        self.exponent = pool.exponent[:1] - pool.exponent[1:]
        excess, size = np.abs(y - self.pooled * x).sum(), np.abs(y).sum()
        self.scale = np.array([(excess or size or 1.0) / np.abs(x).sum()])
        self.rounding_tolerance = np.array([64 * EPS * size / np.abs(x).sum()])
        self.precision += min(64 * EPS * size / (excess or np.inf), COARSEST_PRECISION)

    def estimate(self, samples: Floats, moments: Moments, origin: Floats) -> GroupEstimates:
        (y, x), size = samples, samples.shape[-1]
        total, extent = x.sum(axis=-1), np.abs(x).sum(axis=-1)
        ratio = safe_ratio((y - self.pooled * x).sum(axis=-1), total, extent)[None]
        if moments == Moments.ESTIMATE:
            return (ratio,)
        residuals = zero_rounding_errors(
            self.influence(samples), self.rounding_tolerance * extent / size
        )
        squares = cross_products(residuals, moments) * (size / max(size - 1, 1))
        return ratio, squares * safe_ratio(1.0, total, extent) ** 2

    def estimate_weighted(
        self, samples: Floats, shares: Floats, size: Floats
    ) -> tuple[Floats, Floats]:
        excess, x = samples[:1] - self.pooled * samples[1], samples[1]
        inverse = safe_ratio(1.0, np.vecdot(x, shares), np.vecdot(np.abs(x), shares))[:, None]
        ratio = np.vecdot(excess, shares)[..., None] * inverse
        return ratio[..., 0], (excess - ratio * x) * inverse

    def influence(self, sample: Floats) -> Floats:
        y, x = sample
        total, extent = x.sum(axis=-1, keepdims=True), np.abs(x).sum(axis=-1, keepdims=True)
        return (
            np.sign(total) * (y - safe_ratio(y.sum(axis=-1, keepdims=True), total, extent) * x)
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
        excess, denominator = x[:1] - self.pooled * x[1:], x[1:]
        yield from (excess, denominator)
        if moments > Moments.ESTIMATE:
            yield from (excess * excess, excess * denominator, denominator * denominator)

    def combine(self, raw: Floats, size: Any, moments: Moments) -> tuple[Estimates, Booleans]:
        excess, denominator, *products = (raw[:, i : i + 1] for i in range(raw.shape[1]))
        doubtful = np.abs(denominator) < CANCELLATION_THRESHOLD * self._usual_denominator
        inverse = safe_ratio(1.0, denominator, self._usual_denominator)
        ratio = excess * inverse
        if moments == Moments.ESTIMATE:
            return Estimates(ratio), doubtful[:, 0]
        squares = products[0] + ratio * ratio * products[2]
        spread = squares - 2 * ratio * products[1]
        doubtful |= (
            spread < CANCELLATION_THRESHOLD * squares + (self.rounding_tolerance * denominator) ** 2
        )
        variance = spread * inverse * inverse / np.maximum(size - 1, 1)
        return Estimates(ratio, variance), doubtful[:, 0]

    @cached_property
    def _usual_denominator(self) -> float:
        return float(np.abs(self.pool.values[1]).mean())


def safe_ratio(top: Any, bottom: Any, extent: Any) -> Floats:
    """0 where ``bottom`` is 0 but for rounding. ``extent`` is the sum of its terms' sizes."""
    return top / np.where(np.abs(bottom) > _VANISHING * extent, bottom, np.inf)
