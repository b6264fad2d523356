"""The variance of each group, with a standard error that does not assume normal data.

For a group of n observations x, with squared deviations d = (x - mean(x))**2,

    theta = sum(d) / (n - 1),    se(theta)**2 = sum((d - mean(d))**2) / (n (n - 1)).

The studentized difference is example 3.4 of Chung and Romano (2016), which prints one square root
too many in its denominator. `Variance.estimate` follows the formula, and `Variance.combine` is the
fast path from the raw moments up to order 4.
"""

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
from robustperm.statistics.of_means import FunctionOfMeans
from robustperm.statistics.pool import Pool
from robustperm.statistics.shapes import dispersion_cautions
from robustperm.statistics.traits import Cost, Kind, Traits
from robustperm.statistics.weighted import centred

# A central moment under this fraction of its raw moment is recomputed in two passes. Fourth powers
# cancel in more terms than squares, so the threshold is stricter than the mean's.
_CANCELLATION_THRESHOLD = 2.0**-5


class Variance(FunctionOfMeans, CanEqualize):
    """The unbiased sample variance of each response."""

    traits = Traits(
        "variance",
        Kind.DISPERSION,
        cost=Cost.SUMS,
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
        return dispersion_cautions(self.pool)

    def equalized(self) -> tuple[Parameter, bool]:
        return self.on_pool(
            self.pool.with_samples(partial(with_pooled_variance, pool=self.pool))
        ), True

    def estimate_weighted(
        self, samples: Floats, weights: Floats, size: Floats
    ) -> tuple[Floats, Floats]:
        """Return the weighted mean of d times n / (n - 1), and the centred d as influence values.

        Here n is the effective ``size``. The floor on n - 1 avoids 0 / 0 for a single observation.
        """
        variance, influences = centred(centred(samples, weights)[1] ** 2, weights)
        return variance * (size / np.maximum(size - 1, 1e-9))[:, 0], influences

    def influence(self, sample: Floats) -> Floats:
        return centre_samples(sample)[2] ** 2

    def n_features(self, moments: Moments) -> int:
        d = self.dimension
        n_cross_moments = 2 * d * (d - 1) if moments == Moments.COVARIANCE else 0
        return 2 * d if moments == Moments.ESTIMATE else 4 * d + n_cross_moments

    def features(self, x: Floats, moments: Moments) -> Iterator[Floats]:
        squares = x * x
        yield from (x, squares)
        if moments >= Moments.VARIANCE:
            yield from (squares * x, squares * squares)
        if moments == Moments.COVARIANCE:
            for first, second in ((x, x), (squares, x), (x, squares), (squares, squares)):
                yield from (first[i] * second[:i] for i in range(1, len(x)))

    def combine(
        self, raw_moments: Floats, size: Any, moments: Moments
    ) -> tuple[Estimates, Booleans]:
        d = self.dimension
        means, squares, cubes, fourths = (raw_moments[:, i * d : (i + 1) * d] for i in range(4))
        variances = squares - means * means
        cancelled = variances < squares * _CANCELLATION_THRESHOLD
        theta = variances * (size / (size - 1))
        if moments == Moments.ESTIMATE:
            return Estimates(theta), np.logical_or.reduce(cancelled, axis=1)
        centres = means, variances - means * means
        cov = _covariance_of_squares(centres, centres, squares, cubes, cubes, fourths)
        cancelled |= cov < fourths * _CANCELLATION_THRESHOLD
        if moments == Moments.COVARIANCE and d > 1:
            i, j = np.tril_indices(d, -1)
            first, second = ((centres[0][:, index], centres[1][:, index]) for index in (i, j))
            cross_cov = _covariance_of_squares(
                first, second, *np.split(raw_moments[:, 4 * d :], 4, axis=1)
            )
            positions = np.concatenate([diagonal(d), packed_positions(d)[i, j]])
            cov = np.concatenate([cov, cross_cov], axis=1)[:, positions.argsort()]
        return Estimates(theta, cov / (size - 1)), np.logical_or.reduce(cancelled, axis=1)


def _covariance_of_squares(
    first: tuple[Floats, Floats], second: tuple[Floats, Floats], *averages: Floats
) -> Floats:
    """Return the covariance of x**2 - 2 a x and y**2 - 2 b y, for a = mean(x) and b = mean(y).

    That is the covariance of the squared deviations. ``first`` holds a and the mean of the first
    expression, and ``second`` likewise. ``averages`` are the means of x y, x**2 y, x y**2 and x**2
    y**2.
    """
    a, first_mean = first
    b, second_mean = second
    xy, xxy, xyy, xxyy = averages
    return xxyy - 2 * (b * xxy + a * xyy - 2 * a * b * xy) - first_mean * second_mean


def with_pooled_variance(sample: Floats, pool: Pool) -> Floats:
    """Rescale a sample about its mean to the pooled within-group variance.

    The mean is kept, since the distance between the groups affects the type I error rate.
    """
    if not np.ptp(sample, axis=1).all():
        raise ValueError("A group is constant, so no rescaling can make the variances equal.")
    within = np.average([x.var(axis=1) for x in pool.samples()], axis=0, weights=pool.sizes)
    sd = np.sqrt(within)[:, None]
    return sample.mean(axis=1, keepdims=True) + sd * z_scores(sample)
