"""Means and their covariance."""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np

from robustperm._typing import Booleans, Floats
from robustperm.resampling.scheme import Scheme
from robustperm.resampling.splits import Splits, masked_column_sums
from robustperm.statistics.capabilities import CanBeProportion, HasCurves, RatioOfSums
from robustperm.statistics.curves import Curves, curves_of_means
from robustperm.statistics.estimates import (
    CANCELLATION_THRESHOLD,
    Estimates,
    GroupEstimates,
    Moments,
    centre_samples,
    cross_products,
    diagonal,
)
from robustperm.statistics.of_means import OfMeans
from robustperm.statistics.pool import Pool
from robustperm.statistics.traits import Kind, Traits
from robustperm.statistics.weighted import centred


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


def _curves(
    terms: list[Floats], totals: Floats, contrast: Floats, unit: float, splits: Splits
) -> Curves:
    """The last group has what the others leave. With two groups o is 0 or 1, so o² is o."""
    sums = np.empty((len(contrast), 5, len(splits)))
    for own, masks in zip(sums, splits.masks[:-1], strict=False):
        own[: len(terms)] = masked_column_sums(masks, terms)
    sums[-1, : len(terms)] = totals[:, None] - sums[:-1, : len(terms)].sum(axis=0)
    if len(terms) == 4:
        sums[:, 4] = sums[:, 1]
    found = curves_of_means(sums, np.array(splits.sizes, float), contrast)
    return Curves(*(x * unit**power for x, power in zip(found, (0, 1, 0, 1, 2), strict=True)))


class Mean(OfMeans, RatioOfSums, HasCurves, CanBeProportion):
    traits = Traits(
        "mean",
        Kind.MEAN,
        is_location=True,
        is_unbiased=True,
    )

    def __init__(self, pool: Pool) -> None:
        super().__init__(pool)
        self.scale = np.maximum(np.abs(self.centred).mean(axis=1), pool.mad)

    def estimate(self, samples: Floats, moments: Moments, origin: Floats) -> GroupEstimates:
        return estimate_mean(samples, moments, origin)

    def estimate_weighted(
        self, samples: Floats, shares: Floats, size: Floats
    ) -> tuple[Floats, Floats]:
        return centred(samples - self.pool.centre[:, None, None], shares)

    def influence(self, sample: Floats) -> Floats:
        return sample

    @cached_property
    def residuals(self) -> list[Floats]:
        return [centre_samples(sample)[2] for sample in self.pool.samples()]

    def are_binary(self) -> Booleans:
        return self.pool.are_binary()

    def ratio_terms(self) -> tuple[Floats, None]:
        return self.pool.values - self.pool.centre[:, None], None

    def has_curves(self, scheme: Scheme) -> bool:
        # Few splits have many ties, which only the test itself can be trusted to find.
        return not scheme.exact

    def curves_of(self, contrast: Floats) -> Callable[[Any], Curves]:
        moves = contrast / (contrast @ contrast)  # The least that change the effect by 1.
        unit = np.ptp(moves)
        o = self.pool.in_drawn_order(((moves - moves.min()) / unit)[self.pool.codes])
        effect = contrast @ self.on_observed(Moments.ESTIMATE).theta.ravel()
        r = self.centred[0] - effect * unit * o
        r -= r.mean()
        terms = [r, o, r * r, r * o, *([o * o] if len(contrast) > 2 else [])]
        return partial(_curves, terms, np.array([x.sum() for x in terms]), contrast, unit)

    def n_features(self, moments: Moments) -> int:
        d = self.dimension
        return d + d * (d + 1) // 2 if moments == Moments.COVARIANCE else d * moments

    def features(self, x: Floats, moments: Moments) -> Iterator[Floats]:
        yield x
        if moments == Moments.COVARIANCE:
            yield from (x[i] * x[: i + 1] for i in range(len(x)))
        elif moments >= Moments.VARIANCE:
            yield x * x
        if moments == Moments.THIRD_CUMULANT:
            yield x * x * x

    def combine(self, raw: Floats, size: Any, moments: Moments) -> tuple[Estimates, Booleans]:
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
        doubtful = spreads < np.multiply(squares, CANCELLATION_THRESHOLD, out=squares)
        products *= 1 / np.maximum(size - 1, 1)
        return Estimates(means, products, cubes), doubtful[
            :, 0
        ] if d == 1 else np.logical_or.reduce(doubtful, axis=1)
