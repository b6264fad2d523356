"""Pearson's correlation, with its standard error from the influence function."""

import itertools
from collections.abc import Iterator
from math import comb
from typing import Any

import numpy as np

from robustperm._typing import Booleans, Floats
from robustperm.statistics.base import Parameter
from robustperm.statistics.capabilities import CanEqualize
from robustperm.statistics.estimates import (
    CANCELLATION_THRESHOLD,
    Estimates,
    GroupEstimates,
    Moments,
    cross_products,
    divide_or_zero,
    z_scores,
    zero_rounding_errors,
)
from robustperm.statistics.of_means import OfMeans
from robustperm.statistics.pool import Pool
from robustperm.statistics.traits import Traits
from robustperm.statistics.weighted import centred

_POWERS = [(i, n - i) for n in range(1, 5) for i in range(n + 1)]  # Of x and of y, by degree.


class Correlation(OfMeans, CanEqualize):
    """In a resample with a constant column the correlation counts as 0, with no variance."""

    traits = Traits(
        "correlation",
        bounds=(-1.0, 1.0),
        min_n_estimate=3,
        min_n_variance=3,
        is_sensitive_to_location=True,
        is_per_response=False,
    )

    def __init__(self, pool: Pool) -> None:
        if len(pool.values) != 2:
            raise ValueError(
                f"statistic='correlation' needs a response of two columns, as in "
                f"'x + y ~ group'; got {len(pool.values)}."
            )
        pool.require_size(3, "a correlation")
        for label, sample in zip(pool.labels, pool.samples(), strict=True):
            if not np.ptp(sample, axis=1).all():
                raise ValueError(f"A column is constant in the group {label!r}: no correlation.")
        super().__init__(pool)
        self._set_unitless(self.precision, self.precision)

    def equalized(self) -> tuple[Parameter, bool]:
        return self.on_pool(self.pool.with_samples(self._with_the_common_correlation)), True

    def _with_the_common_correlation(self, sample: Floats) -> Floats:
        """Give it the groups' average correlation."""
        common = float(self.on_observed(Moments.ESTIMATE).theta.mean())
        x, y = z_scores(sample)
        own = np.mean(x * y)
        if 1 - abs(own) < 1e-12:
            raise ValueError("A group's columns are collinear, so its correlation cannot be moved.")
        scores = np.array([x, common * x + np.sqrt(1 - common**2) * z_scores(y - own * x)])
        return sample.mean(axis=1, keepdims=True) + sample.std(axis=1, keepdims=True) * scores

    def estimate(self, samples: Floats, moments: Moments, origin: Floats) -> GroupEstimates:
        size = samples.shape[-1]
        estimate, products = _estimate_and_influence(samples, moments)
        if moments == Moments.ESTIMATE:
            return (estimate,)
        influence = zero_rounding_errors(products, self.rounding_tolerance)
        return estimate, cross_products(influence, moments) / (size * (size - 1))

    def estimate_weighted(
        self, samples: Floats, shares: Floats, size: Floats
    ) -> tuple[Floats, Floats]:
        x = centred(samples, shares)[1]
        u, v = divide_or_zero(x, np.sqrt(np.vecdot(x * x, shares))[..., None])
        r = np.vecdot(u * v, shares).clip(-1, 1)
        return r[None], (u * v - r[:, None] / 2 * (u * u + v * v))[None]

    def influence(self, sample: Floats) -> Floats:
        return _estimate_and_influence(sample, Moments.VARIANCE)[1]

    def n_features(self, moments: Moments) -> int:
        return 5 if moments == Moments.ESTIMATE else len(_POWERS)

    def features(self, x: Floats, moments: Moments) -> Iterator[Floats]:
        powers = np.cumprod([np.ones_like(x), x, x, x, x], axis=0)
        return (powers[i, :1] * powers[j, 1:] for i, j in _POWERS[: self.n_features(moments)])

    def combine(self, raw: Floats, size: Any, moments: Moments) -> tuple[Estimates, Booleans]:
        mean: dict[tuple[int, int], Any] = {(0, 0): 1.0}
        mean |= {ij: raw[:, [at]] for at, ij in enumerate(_POWERS[: raw.shape[1]])}

        def central(a: int, b: int) -> Any:
            x, y = -mean[1, 0], -mean[0, 1]
            terms = itertools.product(range(a + 1), range(b + 1))
            return sum(
                comb(a, i) * comb(b, j) * mean[i, j] * x ** (a - i) * y ** (b - j) for i, j in terms
            )

        xx, yy = central(2, 0), central(0, 2)
        doubtful = (xx <= mean[2, 0] / 4) | (yy <= mean[0, 2] / 4)
        u, v = (divide_or_zero(np.ones(1), each) for each in (xx, yy))
        r = central(1, 1) * np.sqrt(u * v)
        if moments == Moments.ESTIMATE:
            return Estimates(r.clip(-1, 1)), doubtful[:, 0]
        squares = central(2, 2) * u * v * (1 + r * r / 2)
        squares += r * r / 4 * (central(4, 0) * u * u + central(0, 4) * v * v)
        spread = squares - r * np.sqrt(u * v) * (central(3, 1) * u + central(1, 3) * v)
        doubtful |= spread <= CANCELLATION_THRESHOLD * squares
        return Estimates(r, spread / (size - 1)), doubtful[:, 0]


def _estimate_and_influence(samples: Floats, moments: Moments) -> tuple[Floats, Floats]:
    scores = z_scores(samples)
    products = scores[:1] * scores[1:]
    estimate = products.mean(axis=-1).clip(-1, 1)
    if moments > Moments.ESTIMATE:
        products -= estimate[..., None] / 2 * np.einsum("c...,c...->...", scores, scores)
    return estimate, products
