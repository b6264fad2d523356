"""Any statistic under sampling weights, which stay with their rows.

A group's statistic is that of its weighted distribution. With s a unit's share of the group's
weight, its score is s times its influence, over the root of 1 - s. For a mean that is the HC2 of
weighted least squares.
"""

import numpy as np

from robustperm._typing import Floats, Integers
from robustperm.statistics.base import Parameter, Rows
from robustperm.statistics.fits import Fit


def weighted_fit(
    statistic: Parameter, resamples: Rows, weights: list[Floats], places: list[Integers]
) -> Fit:
    """By group: ``weights[resample, row]``, and each row's unit, as in `by_cluster`."""
    shares = [w / w.sum(axis=1, keepdims=True) for w in weights]
    sizes = [1 / np.vecdot(s, s)[:, None] for s in shares]  # Kish's effective size.
    theta, influences, _ = statistic.weighted(resamples, shares, sizes)
    scores = []
    for x, s, own in zip(influences, shares, places, strict=True):
        sums = np.array([np.bincount(own.ravel(), each.ravel()) for each in (s, *(x * s))])
        by_unit = sums[1:] / np.sqrt(np.maximum(1 - sums[0], 1e-12))
        scores.append(by_unit.reshape(len(x), len(s), -1))
    return Fit(theta, scores)
