"""Means and their covariance."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from robustperm._typing import Booleans, Floats
from robustperm.parameters.shared.estimates import (
    TRUSTED_SHARE,
    Estimates,
    GroupEstimates,
    Moments,
    centre_samples,
    cross_products,
    diagonal,
)
from robustperm.parameters.shared.pool import Pool
from robustperm.parameters.shared.power_sums import PowerSumParameter


def estimate_mean(samples: Floats, moments: Moments, origin: Floats) -> GroupEstimates:
    """The two-pass computation."""
    size = samples.shape[-1]
    anchor, offset, deviations = centre_samples(samples)
    fields = [(anchor - origin) + offset]
    if moments >= Moments.VARIANCE:
        fields.append(cross_products(deviations, moments) / (size * max(size - 1, 1)))
    if moments == Moments.THIRD_CUMULANT:
        fields.append((deviations * deviations * deviations).sum(axis=-1) / size**3)
    return tuple(fields)


class Mean(PowerSumParameter):
    name = "mean"
    is_location = is_linear = ignores_origin = True

    def __init__(self, pool: Pool) -> None:
        super().__init__(pool)
        self.scale = np.maximum(np.abs(self.centred).mean(axis=1), pool.spread)

    def estimate(self, samples: Floats, moments: Moments, origin: Floats) -> GroupEstimates:
        return estimate_mean(samples, moments, origin)

    def influence(self, sample: Floats) -> Floats:
        return sample

    @cached_property
    def residuals(self) -> list[Floats]:
        return [centre_samples(sample)[2] for sample in self.pool.samples()]

    def n_powers(self, moments: Moments) -> int:
        d = self.dimension
        return d + d * (d + 1) // 2 if moments == Moments.COVARIANCE else d * moments

    def powers(self, x: Floats, moments: Moments) -> Iterator[Floats]:
        yield x
        if moments == Moments.COVARIANCE:
            yield from (x[i] * x[: i + 1] for i in range(len(x)))
        elif moments >= Moments.VARIANCE:
            yield x * x
        if moments == Moments.THIRD_CUMULANT:
            yield x * x * x

    def from_averages(self, raw: Floats, size: Any, moments: Moments) -> tuple[Estimates, Booleans]:
        d = self.dimension
        means = raw[:, :d]
        if moments == Moments.ESTIMATE:
            return Estimates(means), np.zeros(raw[:, 0].shape, bool)
        squares, cubes = means * means, None
        if moments == Moments.COVARIANCE:
            products = raw[:, d:]
            for i, end in enumerate(diagonal(d)):
                products[:, end - i : end + 1] -= means[:, i, None] * means[:, : i + 1]
            spreads = products[:, diagonal(d)]
        else:
            spreads = products = raw[:, d : 2 * d]
            spreads -= squares
        if moments == Moments.THIRD_CUMULANT:
            cubes = (raw[:, 2 * d :] - means * (3 * spreads + squares)) * (1 / size**2)
        doubtful = spreads < np.multiply(squares, TRUSTED_SHARE, out=squares)
        products *= 1 / np.maximum(size - 1, 1)
        return Estimates(means, products, cubes), doubtful[
            :, 0
        ] if d == 1 else np.logical_or.reduce(doubtful, axis=1)
