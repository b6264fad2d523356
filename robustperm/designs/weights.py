"""Estimates and variances of any statistic under sampling weights.

Weights are permuted with their observations. A group's estimate is the statistic of its weighted
empirical distribution. Let w_i be the weights, normalized to sum to 1 in the group, and IF_i the
unscaled influence values (for a mean, y_i minus the mean). With w_c the total weight of unit c (a
cluster, or one observation), the variance is estimated by

    u_c = sum(w_i * IF_i for i in c) / sqrt(1 - w_c),    var(estimate) = sum(u_c**2).

For an unclustered mean this is the HC2 variance of weighted least squares. 1 - w_c has a floor of
1e-12, for a unit that has all the weight up to rounding.
"""

import numpy as np

from robustperm._typing import Floats, Integers
from robustperm.statistics.base import Parameter, Rows
from robustperm.statistics.fits import Fit


def weighted_fit(
    statistic: Parameter, resamples: Rows, weights: list[Floats], unit_indices: list[Integers]
) -> Fit:
    """Return the weighted estimates, with the influence value u_c of each unit.

    ``resamples`` is passed on to `Parameter.weighted`: each group's rows, or a block of sign flips.

    Shapes, for each group: weights and unit_indices (resample, observation). The indices number the
    units consecutively through all the resamples.
    """
    normalized = [w / w.sum(axis=1, keepdims=True) for w in weights]
    sizes = [1 / np.vecdot(w, w)[:, None] for w in normalized]  # Kish's effective size.
    theta, influences, _ = statistic.weighted(resamples, normalized, sizes)
    unit_influence = []
    for x, w, indices in zip(influences, normalized, unit_indices, strict=True):
        # Row 0 is w_c, and the others are each component's sum of w_i * IF_i.
        sums = np.array([np.bincount(indices.ravel(), terms.ravel()) for terms in (w, *(x * w))])
        one_minus_leverage = np.maximum(1 - sums[0], 1e-12)
        by_unit = sums[1:] / np.sqrt(one_minus_leverage)
        unit_influence.append(by_unit.reshape(len(x), len(w), -1))
    return Fit(theta, unit_influence)
