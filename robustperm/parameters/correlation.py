"""Pearson's correlation, with its standard error from the influence function."""

import numpy as np

from robustperm._typing import Floats
from robustperm.parameters.base import GroupwiseParameter, Parameter
from robustperm.parameters.shared.estimates import (
    GroupEstimates,
    Moments,
    cross_products,
    standard_scores,
    without_noise,
)
from robustperm.parameters.shared.pool import Pool


class Correlation(GroupwiseParameter):
    """In a resample with a constant column the correlation counts as 0, with no variance."""

    name = "correlation"
    bounds = (-1.0, 1.0)
    is_per_response, ignores_origin = False, True
    fewest_for_an_estimate = fewest_for_a_variance = 3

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
        self.exponent, self.scale = np.zeros(1, int), np.ones(1)
        self.noise = self.precision * self.scale

    def equalized(self) -> tuple[Parameter, bool]:
        return self.on_changed_samples(self._with_the_common_correlation), True

    def _with_the_common_correlation(self, sample: Floats) -> Floats:
        """Give it the groups' average correlation."""
        common = float(self.on_observed(Moments.ESTIMATE).theta.mean())
        x, y = standard_scores(sample)
        own = np.mean(x * y)
        if 1 - abs(own) < 1e-12:
            raise ValueError("A group's columns are collinear, so its correlation cannot be moved.")
        scores = np.array([x, common * x + np.sqrt(1 - common**2) * standard_scores(y - own * x)])
        return sample.mean(axis=1, keepdims=True) + sample.std(axis=1, keepdims=True) * scores

    def estimate(self, samples: Floats, moments: Moments, origin: Floats) -> GroupEstimates:
        size = samples.shape[-1]
        estimate, products = _estimate_and_influence(samples, moments)
        if moments == Moments.ESTIMATE:
            return (estimate,)
        influence = without_noise(products, self.noise)
        return estimate, cross_products(influence, moments) / (size * (size - 1))

    def influence(self, sample: Floats) -> Floats:
        return _estimate_and_influence(sample, Moments.VARIANCE)[1]


def _estimate_and_influence(samples: Floats, moments: Moments) -> tuple[Floats, Floats]:
    scores = standard_scores(samples)
    products = scores[:1] * scores[1:]
    estimate = products.mean(axis=-1).clip(-1, 1)
    if moments > Moments.ESTIMATE:
        products -= estimate[..., None] / 2 * np.einsum("c...,c...->...", scores, scores)
    return estimate, products
