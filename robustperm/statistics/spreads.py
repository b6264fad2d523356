"""What the statistics that compare spreads share."""

import numpy as np

from robustperm._typing import Floats
from robustperm.statistics.estimates import standard_scores
from robustperm.statistics.pool import Pool

_LARGEST_RATIO = 10  # Of the pooled variance to that within groups; two means 6 SDs apart.


def _variance_within(pool: Pool) -> Floats:
    return np.average([x.var(axis=1) for x in pool.samples()], axis=0, weights=pool.sizes)


def far_apart_cautions(pool: Pool) -> list[str]:
    """Permuted groups then mix clusters, whose spread hardly varies, so t is far from normal."""
    within = _variance_within(pool)
    if not ((pool.values.var(axis=1) > _LARGEST_RATIO * within) & (within > 0)).any():
        return []
    return [
        "The groups' means lie far apart compared with their spread, which can make a "
        "permutation test of spreads reject far too often. Subtract each group's mean first; "
        "that is valid in large samples."
    ]


def with_the_common_spread(sample: Floats, pool: Pool) -> Floats:
    """Rescaled about its own mean, since the distance between the means bears on the level."""
    if not np.ptp(sample, axis=1).all():
        raise ValueError("A group is constant, so no rescaling can make the spreads equal.")
    spread = np.sqrt(_variance_within(pool))[:, None]
    return sample.mean(axis=1, keepdims=True) + spread * standard_scores(sample)
