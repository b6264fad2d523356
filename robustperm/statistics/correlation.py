"""Pearson's correlation in each group, with its variance from the influence function.

With u and v the z-scores (ddof=0) of a group's two responses, and n its size,

    r = mean(u v),    psi = u v - r (u**2 + v**2) / 2,    se(r)**2 = sum(psi**2) / (n (n - 1)).

This is the delta method, which does not assume normal data. `Correlation.estimate` follows the
formula, and `Correlation.combine` is the fast path from the raw moments up to order 4.
"""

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
from robustperm.statistics.of_means import FunctionOfMeans
from robustperm.statistics.pool import Pool
from robustperm.statistics.traits import Cost, Traits
from robustperm.statistics.weighted import centred

# The exponents (i, j) of the features x**i * y**j, in order of total degree.
_POWERS = [(i, n - i) for n in range(1, 5) for i in range(n + 1)]


class Correlation(FunctionOfMeans, CanEqualize):
    """Pearson's correlation. A resample with a constant column gets r = 0, with variance 0."""

    traits = Traits(
        "correlation",
        cost=Cost.SUMS,
        bounds=(-1.0, 1.0),
        min_n_estimate=3,
        min_n_variance=3,
        min_n_per_kurtosis=30,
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
        """Transform a sample to the groups' average correlation, keeping its means and SDs."""
        common = float(self.on_observed(Moments.ESTIMATE).theta.mean())
        x, y = z_scores(sample)
        r = np.mean(x * y)
        if 1 - abs(r) < 1e-12:
            raise ValueError("A group's columns are collinear, so its correlation cannot be moved.")
        z = np.array([x, common * x + np.sqrt(1 - common**2) * z_scores(y - r * x)])
        return sample.mean(axis=1, keepdims=True) + sample.std(axis=1, keepdims=True) * z

    def estimate(self, samples: Floats, moments: Moments, origin: Floats) -> GroupEstimates:
        size = samples.shape[-1]
        estimate, products = _estimate_and_influence(samples, moments)
        if moments == Moments.ESTIMATE:
            return (estimate,)
        influence = zero_rounding_errors(products, self.rounding_tolerance)
        return estimate, cross_products(influence, moments) / (size * (size - 1))

    def estimate_weighted(
        self, samples: Floats, weights: Floats, size: Floats
    ) -> tuple[Floats, Floats]:
        """Return r and psi, with weighted means throughout the formula."""
        x = centred(samples, weights)[1]
        u, v = divide_or_zero(x, np.sqrt(np.vecdot(x * x, weights))[..., None])
        r = np.vecdot(u * v, weights).clip(-1, 1)
        return r[None], (u * v - r[:, None] / 2 * (u * u + v * v))[None]

    def influence(self, sample: Floats) -> Floats:
        return _estimate_and_influence(sample, Moments.VARIANCE)[1]

    def n_features(self, moments: Moments) -> int:
        return 5 if moments == Moments.ESTIMATE else len(_POWERS)  # Five have degree 1 or 2.

    def features(self, x: Floats, moments: Moments) -> Iterator[Floats]:
        powers = np.cumprod([np.ones_like(x), x, x, x, x], axis=0)
        return (powers[i, :1] * powers[j, 1:] for i, j in _POWERS[: self.n_features(moments)])

    def combine(
        self, raw_moments: Floats, size: Any, moments: Moments
    ) -> tuple[Estimates, Booleans]:
        mean: dict[tuple[int, int], Any] = {(0, 0): 1.0}
        mean |= {
            ij: raw_moments[:, [index]] for index, ij in enumerate(_POWERS[: raw_moments.shape[1]])
        }

        def central(a: int, b: int) -> Any:
            """Return the central moment of order (a, b), by the binomial theorem."""
            x = -mean[1, 0]
            y = -mean[0, 1]
            terms = itertools.product(range(a + 1), range(b + 1))
            return sum(
                comb(a, i) * comb(b, j) * mean[i, j] * x ** (a - i) * y ** (b - j) for i, j in terms
            )

        xx = central(2, 0)
        yy = central(0, 2)
        # Fourth moments cancel quickly, so recompute once centring removes 3/4 of a second moment.
        cancelled = (xx <= mean[2, 0] / 4) | (yy <= mean[0, 2] / 4)
        inv_xx, inv_yy = (divide_or_zero(np.ones(1), variance) for variance in (xx, yy))
        r = central(1, 1) * np.sqrt(inv_xx * inv_yy)
        if moments == Moments.ESTIMATE:
            return Estimates(r.clip(-1, 1)), cancelled[:, 0]
        # mean(psi**2), expanded in central moments: its square terms, less its cross term.
        squares = central(2, 2) * inv_xx * inv_yy * (1 + r * r / 2)
        squares += r * r / 4 * (central(4, 0) * inv_xx * inv_xx + central(0, 4) * inv_yy * inv_yy)
        psi_variance = squares - r * np.sqrt(inv_xx * inv_yy) * (
            central(3, 1) * inv_xx + central(1, 3) * inv_yy
        )
        cancelled |= psi_variance <= CANCELLATION_THRESHOLD * squares
        return Estimates(r, psi_variance / (size - 1)), cancelled[:, 0]


def _estimate_and_influence(samples: Floats, moments: Moments) -> tuple[Floats, Floats]:
    """Return r and the influence values psi, which are valid only if a variance is requested."""
    z = z_scores(samples)
    products = z[:1] * z[1:]
    estimate = products.mean(axis=-1).clip(-1, 1)
    if moments > Moments.ESTIMATE:
        products -= estimate[..., None] / 2 * np.einsum("c...,c...->...", z, z)
    return estimate, products
