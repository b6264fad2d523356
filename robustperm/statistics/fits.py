"""`Fit`: estimates with their scaled influence values, from which designs compute variances.

To first order, with one term s_i for each unit (asymptotic linearity; Chung and Romano 2013,
equation 2.2),

    estimate - truth = sum_i s_i,    estimated covariance = sum_i s_i s_i'.

An observation's s_i is its influence value, centred, and scaled so that the squares sum to the
statistic's variance. Designs use nothing else: clusters sum these values, strata weight them, and
covariates remove the part that they predict.
"""

from typing import NamedTuple

import numpy as np

from robustperm._typing import Floats
from robustperm.statistics.estimates import (
    Estimates,
    Moments,
    centre_samples,
    cross_products,
    divide_or_zero,
    kept_pairs,
)


class Fit(NamedTuple):
    """Estimates and scaled influence values over a block (batch) of resamples.

    Shapes: theta (group, component, resample); influence, for each group, (component, resample,
    unit); between (group, component, resample, stratum).

    If a unit affects every group's estimate, the first axis of its influence values runs over
    groups and components. ``between`` holds the influence values of whole strata that are too small
    for a within-stratum variance.
    """

    theta: Floats
    influence: list[Floats]
    between: Floats | None = None

    @property
    def is_joint(self) -> bool:
        """Whether a unit affects the estimates of every group."""
        return len(self.influence[0]) > self.theta.shape[1]

    @property
    def group_influence(self) -> list[Floats]:
        """The influence of each group's units on the estimates of that group."""
        d = self.theta.shape[1]
        if not self.is_joint:
            return self.influence
        return [x[g * d : (g + 1) * d] for g, x in enumerate(self.influence)]

    def estimates(self, moments: Moments) -> Estimates:
        """Return the estimates with the requested moments, as sums over the influence values."""
        if moments == Moments.ESTIMATE:
            return Estimates(self.theta)
        if self.is_joint:
            k, d, n_resamples = self.theta.shape
            joint = _outer(np.concatenate(self.influence, axis=-1))
            blocks = np.einsum("gcger->gcer", joint.reshape(k, d, k, d, n_resamples))
            within = Estimates(self.theta, blocks[:, *kept_pairs(d, moments)], joint=joint)
        else:
            cov = np.array([cross_products(x, moments) for x in self.influence])
            third = None
            if moments == Moments.THIRD_CUMULANT:
                third = np.array([(x * x * x).sum(axis=-1) for x in self.influence])
            within = Estimates(self.theta, cov, third)
        return within if self.between is None else with_between(within, self.between, moments)


def scaled_influence(influences: Floats, variance: Floats) -> Floats:
    """Centre ``influences`` (..., observation), and scale their squares to sum to ``variance``."""
    x = centre_samples(influences)[2]
    x *= np.sqrt(divide_or_zero(variance, np.vecdot(x, x)))[..., None]
    return x


def as_residuals(influences: Floats, variance: Floats) -> Floats:
    """Centre ``influences``, and scale them like observations whose mean has ``variance``."""
    n = influences.shape[-1]
    return scaled_influence(influences, variance * (n * (n - 1)))


def with_between(within: Estimates, between: Floats, moments: Moments) -> Estimates:
    """Add the variance between strata, with ``between`` as in `Fit`.

    Each of k groups gets k / (k - 1) times the sum of squares of its ``between``, the factor of
    Morey (2008), and the square of that factor times the sum of cubes. For two groups that gives
    the variance of their difference. For more, the joint covariance is kept too, without a factor.
    """
    k, d, n_resamples, _ = between.shape
    between_cov = np.array([cross_products(x, moments) for x in between]) * (k / (k - 1))
    within_cov = np.zeros_like(between_cov) if within.cov is None else within.cov
    third = joint = None
    if moments == Moments.THIRD_CUMULANT:
        third = (between * between * between).sum(axis=-1) * (k / (k - 1)) ** 2
        third += 0.0 if within.third is None else within.third
    if k > 2 or within.joint is not None:
        joint = _outer(between.reshape(k * d, n_resamples, -1))
        i, j = kept_pairs(d, moments)
        if within.joint is not None:
            return Estimates(within.theta, within_cov + between_cov, third, joint + within.joint)
        for start, cov in zip(range(0, k * d, d), within_cov, strict=True):
            joint[start + i, start + j] = joint[start + j, start + i] = (
                joint[start + i, start + j] + cov
            )
    return Estimates(within.theta, within_cov + between_cov, third, joint)


def _outer(influence: Floats) -> Floats:
    """Return the sums of products (i, j, resample) of ``influence`` (i, resample, unit)."""
    by_resample = influence.swapaxes(0, 1)
    return np.moveaxis(by_resample @ by_resample.swapaxes(1, 2), 0, -1).copy()
