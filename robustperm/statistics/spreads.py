"""What the statistics that compare spreads share."""

import numpy as np

from robustperm._typing import Floats
from robustperm.statistics.estimates import standard_scores
from robustperm.statistics.pool import Pool


def variance_within(pool: Pool) -> Floats:
    return np.average([x.var(axis=1) for x in pool.samples()], axis=0, weights=pool.sizes)


def with_the_common_spread(sample: Floats, pool: Pool) -> Floats:
    """Rescaled about its own mean, since the distance between the means bears on the level."""
    if not np.ptp(sample, axis=1).all():
        raise ValueError("A group is constant, so no rescaling can make the spreads equal.")
    spread = np.sqrt(variance_within(pool))[:, None]
    return sample.mean(axis=1, keepdims=True) + spread * standard_scores(sample)
