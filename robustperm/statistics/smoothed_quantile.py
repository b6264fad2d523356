"""Quantiles whose variance comes from a kernel estimate (Chung and Romano 2013, example 2.2)."""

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
    """Silverman's rule, for sorted samples along the last axis."""
    size = x.shape[-1]
    whole, share = np.divmod((size - 1) * np.array([0.25, 0.75]), 1)
    below, above = x[..., whole.astype(int)], x[..., whole.astype(int) + 1]
    quartiles = below + share * (above - below)
    spread, robust = x.std(axis=-1, ddof=1), np.diff(quartiles)[..., 0] / 1.34
    return 0.9 * np.where(robust > 0, np.minimum(spread, robust), spread) * size**-0.2


class SmoothedQuantile(QuantileParameter):
    """The estimate is the usual one. Its variance is no weighted sum, so it needs all rows."""

    is_weighted_sum = takes_batches = False

    @abstractmethod
    def variance(self, distances: Floats, width: Floats) -> Floats:
        """From each sorted sample's distances from its estimate, and its bandwidth."""

    def estimate_weighted(
        self, samples: Floats, shares: Floats, size: Floats
    ) -> tuple[Floats, Floats]:
        raise ValueError("A kernel estimate of the density takes no weights. Use se='bootstrap'.")

    def on_sorted(self, ordered: Floats, moments: Moments, origin: Floats) -> tuple[Floats, ...]:
        (theta,) = super().on_sorted(ordered, Moments.ESTIMATE, origin)
        if moments == Moments.ESTIMATE:
            return (theta,)
        distances = (ordered - origin[..., None]) - theta[..., None]
        return theta, self.variance(distances, bandwidth(ordered - ordered[..., :1]))


class KernelQuantile(SmoothedQuantile):
    """q (1 - q) / (n f²), with a Gaussian kernel estimate of the density f at the quantile."""

    def variance(self, distances: Floats, width: Floats) -> Floats:
        z = distances / np.where(width > 0, width, 1.0)[..., None]
        # In a wide gap between the data the estimate underflows; one kernel's tail bounds it.
        heights = np.maximum(np.exp(-0.5 * z * z).sum(axis=-1), 1e-100) / np.sqrt(2 * np.pi)
        return self.q * (1 - self.q) * distances.shape[-1] * (width / heights) ** 2


@lru_cache(maxsize=16)
def _chances(q: float, size: int) -> Floats:
    """That the quantile of ``size`` draws falls on each point of the smoothed sample."""
    rank, count = (size - 1) * q + 1, size * len(_POINTS)
    return np.diff(betainc(rank, size + 1 - rank, np.arange(count + 1) / count))


class SmoothedBootstrapQuantile(SmoothedQuantile):
    """The variance of the quantile of draws from the kernel estimate, without simulating them."""

    @property
    def rows_footprint(self) -> int:
        return len(_POINTS) * super().rows_footprint

    def variance(self, distances: Floats, width: Floats) -> Floats:
        points = distances[..., None] + width[..., None, None] * _POINTS
        points = np.sort(points.reshape(*distances.shape[:-1], -1))
        chances = _chances(self.q, distances.shape[-1])
        points -= (points @ chances)[..., None]
        return (points * points) @ chances * (width > 0)


QUANTILES: dict[str, type[QuantileParameter]] = {
    "bootstrap": QuantileParameter,
    "kernel": KernelQuantile,
    "smoothed_bootstrap": SmoothedBootstrapQuantile,
}
