"""Means and their covariance."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from robustperm._typing import Booleans, Floats
from robustperm.parameters.shared.estimates import (
    TRUSTED_SHARE,
    Estimates,
    Moments,
    Order,
    centre_samples,
    cross_products,
    diagonal,
)
from robustperm.parameters.shared.pool import Pool
from robustperm.parameters.shared.power_sums import PowerSumEstimator


def mean_moments(samples: Floats, order: Order, origin: Floats) -> Moments:
    """The two-pass computation."""
    size = samples.shape[-1]
    anchor, offset, deviations = centre_samples(samples)
    moments = [(anchor - origin) + offset]
    if order >= Order.VARIANCE:
        moments.append(cross_products(deviations, order) / (size * max(size - 1, 1)))
    if order == Order.THIRD_CUMULANT:
        moments.append((deviations * deviations * deviations).sum(axis=-1) / size**3)
    return tuple(moments)


class Mean(PowerSumEstimator):
    name = "mean"
    is_location = is_linear = has_third_cumulant = True

    def __init__(self, pool: Pool) -> None:
        super().__init__(pool)
        self.scale = np.maximum(np.abs(self.centred).mean(axis=1), pool.spread)

    def moments(self, samples: Floats, order: Order, origin: Floats) -> Moments:
        return mean_moments(samples, order, origin)

    def influence(self, sample: Floats) -> Floats:
        return sample

    @cached_property
    def residuals(self) -> list[Floats]:
        return [centre_samples(sample)[2] for sample in self.pool.samples()]

    def n_powers(self, order: Order) -> int:
        d = self.dimension
        return d + d * (d + 1) // 2 if order == Order.COVARIANCE else d * order

    def powers(self, x: Floats, order: Order) -> Iterator[Floats]:
        yield x
        if order == Order.COVARIANCE:
            yield from (x[i] * x[: i + 1] for i in range(len(x)))
        elif order >= Order.VARIANCE:
            yield x * x
        if order == Order.THIRD_CUMULANT:
            yield x * x * x

    def from_averages(self, raw: Floats, size: Any, order: Order) -> tuple[Estimates, Booleans]:
        d = self.dimension
        means = raw[:, :d]
        if order == Order.ESTIMATE:
            return Estimates(means), np.zeros(raw[:, 0].shape, bool)
        squares, cubes = means * means, None
        if order == Order.COVARIANCE:
            products = raw[:, d:]
            for i, end in enumerate(diagonal(d)):
                products[:, end - i : end + 1] -= means[:, i, None] * means[:, : i + 1]
            spreads = products[:, diagonal(d)]
        else:
            spreads = products = raw[:, d : 2 * d]
            spreads -= squares
        if order == Order.THIRD_CUMULANT:
            cubes = (raw[:, 2 * d :] - means * (3 * spreads + squares)) * (1 / size**2)
        doubtful = spreads < np.multiply(squares, TRUSTED_SHARE, out=squares)
        products *= 1 / np.maximum(size - 1, 1)
        return Estimates(means, products, cubes), doubtful[
            :, 0
        ] if d == 1 else np.logical_or.reduce(doubtful, axis=1)
