"""Quantiles whose variance comes from a kernel density estimate.

For the q quantile theta of n observations, and a Gaussian kernel estimate f of their density with
Silverman's `bandwidth`, the variance of theta is estimated by

    se="kernel":              q (1 - q) / (n f(theta)**2),
    se="smoothed_bootstrap":  the variance of the q quantile of n draws from f.

Chung and Romano (2013, example 2.2) name both as estimators of the variance of a median, their
equation 2.7. The library computes the second without simulation, by replacing the kernel with 16
equally likely points and using the beta distribution of a uniform order statistic, at the possibly
fractional rank (n - 1) q + 1. Both variances are 0 for a constant sample.
"""

from abc import abstractmethod
from functools import lru_cache

import numpy as np
from scipy.special import betainc, ndtri

from robustperm._typing import Floats
from robustperm.statistics.estimates import Moments
from robustperm.statistics.quantile import QuantileParameter

# The smoothed bootstrap's kernel: equally likely points, with a normal's shape and variance.
_POINTS = ndtri((np.arange(16) + 0.5) / 16)
_POINTS /= _POINTS.std()


def bandwidth(x: Floats) -> Floats:
    """Return Silverman's bandwidth, 0.9 min(sd, IQR / 1.34) n**-0.2, of sorted samples (..., n).

    If the interquartile range is 0, the SD is used.
    """
    size = x.shape[-1]
    lower, fraction = np.divmod((size - 1) * np.array([0.25, 0.75]), 1)
    below = x[..., lower.astype(int)]
    above = x[..., lower.astype(int) + 1]
    quartiles = below + fraction * (above - below)
    sd = x.std(axis=-1, ddof=1)
    iqr_sd = np.diff(quartiles)[..., 0] / 1.34
    return 0.9 * np.where(iqr_sd > 0, np.minimum(sd, iqr_sd), sd) * size**-0.2


class SmoothedQuantile(QuantileParameter):
    """The usual sample quantile, with a variance that needs every observation."""

    is_weighted_sum = takes_batches = False

    @abstractmethod
    def variance(self, distances: Floats, width: Floats) -> Floats:
        """Return the variance, from the sorted values minus their quantile, and the bandwidth."""

    def estimate_weighted(
        self, samples: Floats, weights: Floats, size: Floats
    ) -> tuple[Floats, Floats]:
        raise ValueError("A kernel estimate of the density takes no weights. Use se='bootstrap'.")

    def on_sorted(self, ordered: Floats, moments: Moments, origin: Floats) -> tuple[Floats, ...]:
        (theta,) = super().on_sorted(ordered, Moments.ESTIMATE, origin)
        if moments == Moments.ESTIMATE:
            return (theta,)
        distances = (ordered - origin[..., None]) - theta[..., None]
        return theta, self.variance(distances, bandwidth(ordered - ordered[..., :1]))


class KernelQuantile(SmoothedQuantile):
    """A quantile with the asymptotic variance, at a kernel estimate of the density."""

    def variance(self, distances: Floats, width: Floats) -> Floats:
        z = distances / np.where(width > 0, width, 1.0)[..., None]
        # In a wide gap between the data the density underflows; the floor keeps the result finite.
        heights = np.maximum(np.exp(-0.5 * z * z).sum(axis=-1), 1e-100) / np.sqrt(2 * np.pi)
        return self.q * (1 - self.q) * distances.shape[-1] * (width / heights) ** 2


@lru_cache(maxsize=16)
def _quantile_probabilities(q: float, size: int) -> Floats:
    """Return the probability that the quantile of ``size`` draws is each sorted smoothed point."""
    rank = (size - 1) * q + 1
    count = size * len(_POINTS)
    return np.diff(betainc(rank, size + 1 - rank, np.arange(count + 1) / count))


class SmoothedBootstrapQuantile(SmoothedQuantile):
    """A quantile with the smoothed bootstrap's variance."""

    @property
    def rows_footprint(self) -> int:
        return len(_POINTS) * super().rows_footprint

    def variance(self, distances: Floats, width: Floats) -> Floats:
        points = distances[..., None] + width[..., None, None] * _POINTS
        points = np.sort(points.reshape(*distances.shape[:-1], -1))
        probabilities = _quantile_probabilities(self.q, distances.shape[-1])
        points -= (points @ probabilities)[..., None]
        return (points * points) @ probabilities * (width > 0)


# The class for each value of ``Quantile(se=)``.
QUANTILES: dict[str, type[QuantileParameter]] = {
    "bootstrap": QuantileParameter,
    "kernel": KernelQuantile,
    "smoothed_bootstrap": SmoothedBootstrapQuantile,
}
