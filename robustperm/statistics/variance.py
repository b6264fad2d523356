"""Variances, with standard errors that do not assume normal data."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from robustperm._caution import Caution
from robustperm._typing import Booleans, Floats
from robustperm.statistics.base import Parameter, capped_scale
from robustperm.statistics.capabilities import CanEqualize
from robustperm.statistics.estimates import (
    Estimates,
    GroupEstimates,
    Moments,
    centre_samples,
    cross_products,
    diagonal,
    packed_positions,
    z_scores,
    zero_rounding_errors,
)
from robustperm.statistics.of_means import OfMeans
from robustperm.statistics.pool import Pool
from robustperm.statistics.shapes import spread_cautions
from robustperm.statistics.traits import Kind, Traits
from robustperm.statistics.weighted import centred

# Fourth powers cancel in more terms than squares, so the limit is tighter than the mean's.
_SMALLEST_SHARE = 2.0**-5


class Variance(OfMeans, CanEqualize):
    traits = Traits(
        "variance",
        Kind.DISPERSION,
        power=2,
        min_n_estimate=2,
        min_n_variance=3,
        safeguard="logarithms",
        is_sensitive_to_location=True,
        is_unbiased=True,
    )

    def __init__(self, pool: Pool) -> None:
        pool.require_size(3, "the standard error of a variance")
        super().__init__(pool)
        largest = self.on_rows(pool.rows(pool.observed), Moments.ESTIMATE).theta[..., 0].max(axis=0)
        self.scale = capped_scale(np.maximum((self.centred**2).mean(axis=1), pool.mad**2), largest)
        self.rounding_tolerance = (pool.arithmetic_precision + pool.resolution) * capped_scale(
            pool.mad**2, largest
        )

    def estimate(self, samples: Floats, moments: Moments, origin: Floats) -> GroupEstimates:
        size = samples.shape[-1]
        squares = centre_samples(samples)[2] ** 2
        estimate = squares.sum(axis=-1) / (size - 1)
        if moments == Moments.ESTIMATE:
            return (estimate,)
        influence = zero_rounding_errors(centre_samples(squares)[2], self.precision * estimate)
        return estimate, cross_products(influence, moments) / (size * (size - 1))

    def cautions(self, moments: Moments) -> list[Caution]:
        return spread_cautions(self.pool)

    def equalized(self) -> tuple[Parameter, bool]:
        return self.on_pool(
            self.pool.with_samples(partial(with_the_common_spread, pool=self.pool))
        ), True

    def estimate_weighted(
        self, samples: Floats, shares: Floats, size: Floats
    ) -> tuple[Floats, Floats]:
        spread, influences = centred(centred(samples, shares)[1] ** 2, shares)
        return spread * (size / np.maximum(size - 1, 1e-9))[:, 0], influences

    def influence(self, sample: Floats) -> Floats:
        return centre_samples(sample)[2] ** 2

    def n_features(self, moments: Moments) -> int:
        d = self.dimension
        across = 2 * d * (d - 1) if moments == Moments.COVARIANCE else 0
        return 2 * d if moments == Moments.ESTIMATE else 4 * d + across

    def features(self, x: Floats, moments: Moments) -> Iterator[Floats]:
        squares = x * x
        yield from (x, squares)
        if moments >= Moments.VARIANCE:
            yield from (squares * x, squares * squares)
        if moments == Moments.COVARIANCE:
            for first, second in ((x, x), (squares, x), (x, squares), (squares, squares)):
                yield from (first[i] * second[:i] for i in range(1, len(x)))

    def combine(self, raw: Floats, size: Any, moments: Moments) -> tuple[Estimates, Booleans]:
        d = self.dimension
        means, squares, cubes, fourths = (raw[:, i * d : (i + 1) * d] for i in range(4))
        spreads = squares - means * means
        doubtful = spreads < squares * _SMALLEST_SHARE
        theta = spreads * (size / (size - 1))
        if moments == Moments.ESTIMATE:
            return Estimates(theta), np.logical_or.reduce(doubtful, axis=1)
        own = means, spreads - means * means
        cov = _covariance_of_squares(own, own, squares, cubes, cubes, fourths)
        doubtful |= cov < fourths * _SMALLEST_SHARE
        if moments == Moments.COVARIANCE and d > 1:
            i, j = np.tril_indices(d, -1)
            first, second = ((own[0][:, each], own[1][:, each]) for each in (i, j))
            across = _covariance_of_squares(first, second, *np.split(raw[:, 4 * d :], 4, axis=1))
            places = np.concatenate([diagonal(d), packed_positions(d)[i, j]])
            cov = np.concatenate([cov, across], axis=1)[:, places.argsort()]
        return Estimates(theta, cov / (size - 1)), np.logical_or.reduce(doubtful, axis=1)


def _covariance_of_squares(
    first: tuple[Floats, Floats], second: tuple[Floats, Floats], *averages: Floats
) -> Floats:
    """The covariance of x**2 - 2 a x and y**2 - 2 b y, where a and b are the means of x and y.

    ``first`` holds a and the mean of the first expression; ``second`` likewise.
    """
    (a, first_mean), (b, second_mean), (xy, xxy, xyy, xxyy) = first, second, averages
    return xxyy - 2 * (b * xxy + a * xyy - 2 * a * b * xy) - first_mean * second_mean


def with_the_common_spread(sample: Floats, pool: Pool) -> Floats:
    """Rescaled about its own mean, since the distance between the means bears on the level."""
    if not np.ptp(sample, axis=1).all():
        raise ValueError("A group is constant, so no rescaling can make the spreads equal.")
    within = np.average([x.var(axis=1) for x in pool.samples()], axis=0, weights=pool.sizes)
    spread = np.sqrt(within)[:, None]
    return sample.mean(axis=1, keepdims=True) + spread * z_scores(sample)
