"""Shapes of the pooled data on which permuting misleads a test of spreads."""

import numpy as np

from robustperm._caution import Caution, Diagnostic
from robustperm._typing import Booleans, Floats
from robustperm.statistics.estimates import divide_or_zero, z_scores
from robustperm.statistics.pool import Pool

_FAR_APART = 6
_FLAT, _TWO_PEAKS = 2.0, 1.2  # Kurtoses; that of two equal atoms is 1.


def distance_apart(pool: Pool) -> Floats:
    """In standard deviations within groups; for two groups of one size, between their means."""
    samples = pool.samples()
    within = np.average([x.var(axis=1) for x in samples], axis=0, weights=pool.sizes)
    between = np.maximum(pool.values.var(axis=1) - within, 0.0)
    return 2 * np.sqrt(divide_or_zero(between, within))


def is_flat(pool: Pool, kurtosis: float = _FLAT) -> Booleans:
    """Towards two equal peaks, a permuted group's spread ceases to vary as t assumes."""
    return np.square(z_scores(pool.values) ** 2).mean(axis=1) < kurtosis


def spread_cautions(pool: Pool) -> list[Caution]:
    """Permuted groups then mix two clusters, whose spread hardly varies, so t is not normal."""
    harm = "which can make a permutation test of spreads reject far too often."
    if distance_apart(pool).max() > _FAR_APART:
        text = (
            f"The groups' means lie far apart compared with their spread, {harm} If the "
            "statistic ignores a shift, as a variance does, subtract each group's mean first; "
            "that is valid in large samples."
        )
        return [Caution(text, diagnostic=Diagnostic.DISTANCE)]
    if (is_flat(pool, _TWO_PEAKS) & (np.ptp(pool.values, axis=1) > 0)).any():
        text = f"The pooled data lie at two points of about equal weight, {harm}"
        return [Caution(text, diagnostic=Diagnostic.FLATNESS)]
    return []
