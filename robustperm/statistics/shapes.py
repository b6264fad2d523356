"""Checks of the pooled data for permutation tests of dispersion.

A permuted group is a sample from the pooled distribution. If that has two equal, narrow peaks, the
squared deviations are nearly constant, and the studentized statistic is not close to normal. The
library's own checks for this are the distance between the groups, 2 * sqrt(between-group variance /
within-group variance), and the pooled kurtosis, mean(z**4).
"""

import numpy as np
from scipy import special

from robustperm import _thresholds
from robustperm._caution import Caution, Diagnostic
from robustperm._typing import Booleans, Floats
from robustperm.statistics.estimates import divide_or_zero, means_by, z_scores
from robustperm.statistics.pool import Pool

_MAX_DISTANCE = 6  # The distance between the groups above which a caution is raised.
_TWO_POINT_KURTOSIS = 1.2  # Below this, data are nearly two equal point masses, which have 1.


def group_shifts(pool: Pool) -> tuple[Floats, Booleans]:
    """Return the groups' mean deviations (group, response), and whether they are far beyond chance.

    The deviations are from the means of the strata, in working units. For k groups of N
    exchangeable observations, N times the fraction of the variance that lies between the groups is
    about chi-square with k - 1 degrees of freedom. With clusters, N counts those, which is
    conservative.
    """
    units = pool.units
    strata = np.zeros(pool.n_rows, int) if units is None else units.strata[units.of_row]
    deviations = pool.values - means_by(strata, pool.values)[:, strata]
    shifts = means_by(pool.codes, deviations)
    between = np.average(shifts**2, axis=1, weights=np.bincount(pool.codes))
    chi_square = sum(pool.n_units) * divide_or_zero(between, np.mean(deviations**2, axis=1))
    pvalues = special.chdtrc(max(len(pool.sizes) - 1, 1), chi_square)
    return shifts.T, pvalues < _thresholds.DIFFERENT_MEANS


def are_separated(pool: Pool) -> bool:
    """Return whether the groups lie far apart in some response, in within-group SDs.

    For two groups of equal size, the distance is the absolute standardized difference of their
    means. It is 0 if every group is constant.
    """
    samples = pool.samples()
    within = np.average([x.var(axis=1) for x in samples], axis=0, weights=pool.sizes)
    between = np.maximum(pool.values.var(axis=1) - within, 0.0)
    return bool(2 * np.sqrt(divide_or_zero(between, within)).max() > _MAX_DISTANCE)


def dispersion_cautions(pool: Pool) -> list[Caution]:
    """Return a caution if the groups are widely separated, or the data lie at two points."""
    harm = "which can make a permutation test of variances reject far too often."
    if are_separated(pool):
        text = (
            f"The groups' means lie far apart compared with their standard deviations, {harm} "
            "If the statistic ignores a shift, as a variance does, subtract each group's mean "
            "first; that is asymptotically valid."
        )
        return [Caution(text, diagnostic=Diagnostic.DESIGN)]
    kurtosis = np.square(z_scores(pool.values) ** 2).mean(axis=1)
    if ((kurtosis < _TWO_POINT_KURTOSIS) & (np.ptp(pool.values, axis=1) > 0)).any():
        text = f"The pooled data lie at two points of about equal weight, {harm}"
        return [Caution(text, diagnostic=Diagnostic.DESIGN)]
    return []
