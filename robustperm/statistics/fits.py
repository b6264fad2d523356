"""An estimate together with each unit's part in its error.

To first order, estimate - truth = sum of the units' scores. A row's score is its influence value,
centred, and scaled so that the squares sum to the statistic's own variance. Every design works on
scores alone: clusters add them up, strata weight them, and covariates take out what they predict.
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
    """``theta[group, component, resample]``, and by group ``scores[component, resample, unit]``.

    Where a unit moves every group's estimate, its scores' first axis runs over groups and
    components. ``between[group, component, resample, stratum]`` are the scores of whole strata
    that lack a variance of their own.
    """

    theta: Floats
    influence: list[Floats]
    between: Floats | None = None

    @property
    def is_joint(self) -> bool:
        return len(self.influence[0]) > self.theta.shape[1]

    @property
    def group_influence(self) -> list[Floats]:
        """Of each group's units, on that group's estimates."""
        d = self.theta.shape[1]
        if not self.is_joint:
            return self.influence
        return [x[g * d : (g + 1) * d] for g, x in enumerate(self.influence)]

    def estimates(self, moments: Moments) -> Estimates:
        if moments == Moments.ESTIMATE:
            return Estimates(self.theta)
        if self.is_joint:
            (k, d, count), joint = self.theta.shape, _outer(np.concatenate(self.influence, axis=-1))
            blocks = np.einsum("gcger->gcer", joint.reshape(k, d, k, d, count))
            found = Estimates(self.theta, blocks[:, *kept_pairs(d, moments)], joint=joint)
        else:
            cov, third = np.array([cross_products(x, moments) for x in self.influence]), None
            if moments == Moments.THIRD_CUMULANT:
                third = np.array([(x * x * x).sum(axis=-1) for x in self.influence])
            found = Estimates(self.theta, cov, third)
        return found if self.between is None else with_between(found, self.between, moments)


def scaled_influence(influences: Floats, variance: Floats) -> Floats:
    """``influences[..., row]``, centred and scaled so that their squares sum to ``variance``."""
    x = centre_samples(influences)[2]
    x *= np.sqrt(divide_or_zero(variance, np.vecdot(x, x)))[..., None]
    return x


def as_residuals(influences: Floats, variance: Floats) -> Floats:
    """As `scaled_influence`, but scaled like rows whose mean has that variance."""
    n = influences.shape[-1]
    return scaled_influence(influences, variance * (n * (n - 1)))


def with_between(within: Estimates, between: Floats, moments: Moments) -> Estimates:
    """Add the variance between strata, of which each group gets an equal part (Morey 2008).

    For two groups that is all there is to know. For more, their joint covariance is kept too.
    """
    k, d, count, _ = between.shape
    own = np.array([cross_products(x, moments) for x in between]) * (k / (k - 1))
    inside = np.zeros_like(own) if within.cov is None else within.cov
    third = joint = None
    if moments == Moments.THIRD_CUMULANT:
        third = (between * between * between).sum(axis=-1) * (k / (k - 1)) ** 2
        third += 0.0 if within.third is None else within.third
    if k > 2 or within.joint is not None:
        joint, (i, j) = _outer(between.reshape(k * d, count, -1)), kept_pairs(d, moments)
        if within.joint is not None:
            return Estimates(within.theta, inside + own, third, joint + within.joint)
        for start, cov in zip(range(0, k * d, d), inside, strict=True):
            joint[start + i, start + j] = joint[start + j, start + i] = (
                joint[start + i, start + j] + cov
            )
    return Estimates(within.theta, inside + own, third, joint)


def _outer(scores: Floats) -> Floats:
    """``[i, j, resample]``: the sums of products of ``scores[i, resample, unit]``."""
    by_resample = scores.swapaxes(0, 1)
    return np.moveaxis(by_resample @ by_resample.swapaxes(1, 2), 0, -1).copy()
