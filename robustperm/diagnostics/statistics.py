"""Data on which a statistic's large-sample theory fails."""

import numpy as np

from robustperm.diagnostics.caution import Caution, Doubt, Voids
from robustperm.diagnostics.doubts import (
    FEWEST_BEYOND,
    distance_apart,
    has_few_beyond,
    is_flat,
    rests_on_ties,
)
from robustperm.statistics.base import Estimator
from robustperm.statistics.estimates import Order
from robustperm.statistics.functional import FunctionalEstimator
from robustperm.statistics.pair_ranks import Lehmann
from robustperm.statistics.pool import Pool
from robustperm.statistics.quantile import QuantileEstimator
from robustperm.statistics.u_statistic import UStatisticEstimator
from robustperm.statistics.variance import Variance

_FAR_APART = 6
_HEAVY_ATOM = 0.4
_TWO_PEAKS = 1.2  # A kurtosis; that of two equal atoms is 1.


def statistic_cautions(estimator: Estimator, order: Order) -> list[Caution]:
    estimator = estimator.uncombined
    if not estimator.has_every_variance:
        return []  # No large-sample claim is made for such a test.
    if isinstance(estimator, QuantileEstimator):
        return _of_a_quantile(estimator)
    if isinstance(estimator, Variance | Lehmann | UStatisticEstimator):
        return _of_a_spread(estimator.pool)
    if isinstance(estimator, FunctionalEstimator):
        return _of_a_function(estimator, order)
    return []


def _of_a_quantile(estimator: QuantileEstimator) -> list[Caution]:
    start = f"The standard error of the {estimator.name} is unreliable in the group"
    end = "so the p-value can be trusted only if the groups have the same distribution."
    for label, sample in zip(estimator.pool.labels, estimator.pool.samples(), strict=True):
        if has_few_beyond(estimator, sample.shape[1]):
            text = f"{start} {label!r}: fewer than {FEWEST_BEYOND} rows lie beyond it, {end}"
            return [Caution(text, Voids.AT_THESE_SIZES, Doubt.FEW_BEYOND)]
        if rests_on_ties(estimator, sample, _HEAVY_ATOM):
            text = f"{start} {label!r}: heavy ties lie at the {estimator.name}, {end}"
            return [Caution(text, doubt=Doubt.TIES)]
    return []


def _of_a_spread(pool: Pool) -> list[Caution]:
    """Permuted groups then mix two clusters, whose spread hardly varies, so t is not normal."""
    harm = "which can make a permutation test of spreads reject far too often."
    if distance_apart(pool).max() > _FAR_APART:
        text = (
            f"The groups' means lie far apart compared with their spread, {harm} Subtract each "
            "group's mean first; that is valid in large samples."
        )
        return [Caution(text, doubt=Doubt.DISTANCE)]
    if (is_flat(pool, _TWO_PEAKS) & (np.ptp(pool.values, axis=1) > 0)).any():
        text = f"The pooled data lie at two points of about equal weight, {harm}"
        return [Caution(text, doubt=Doubt.FLATNESS)]
    return []


def _of_a_function(estimator: FunctionalEstimator, order: Order) -> list[Caution]:
    cautions = []
    if not estimator.has_variance and order > Order.ESTIMATE and not estimator.is_smooth:
        text = (
            "The statistic behaves like a quantile, for which the jackknife variance is wrong "
            "even in large samples. Use 'median' or Quantile(q), give Functional a variance, "
            "or use form='difference', whose bootstrap needs none."
        )
        cautions.append(Caution(text))
    if estimator.is_location or not (of_a_spread := _of_a_spread(estimator.pool)):
        return cautions
    if not estimator.follows_shifts():
        return cautions + of_a_spread
    if of_a_spread[0].doubt is Doubt.DISTANCE and (
        order == Order.ESTIMATE or not estimator.is_smooth
    ):
        text = (
            "The groups lie far apart, so their permutations say little about the estimate's "
            "error, and intervals can be far too wide. The function behaves like a location: "
            "pass Functional(..., location=True)."
        )
        cautions.append(Caution(text, Voids.NOTHING))
    return cautions
