"""Centring of groups whose means differ, before a permutation test of their variances.

Pooling groups with different means gives a sample with several peaks. A small permuted group then
often draws from one peak alone, so the permutation distribution has long tails, and the test loses
most of its power. A variance ignores a shift, so the default subtracts each group's mean from a
response whose `means_differ`. Such groups do not have one distribution, so the test was not exact
for them anyway.
"""

import numpy as np

from robustperm.statistics.base import Parameter
from robustperm.statistics.shapes import means_differ
from robustperm.statistics.variance import Variance


def centred_groups(parameter: Parameter) -> Parameter | None:
    """Return a variance bound to the centred groups, or None if no response needs that."""
    pool = parameter.pool
    if not (isinstance(parameter.base_statistic, Variance) and parameter.traits.permutes_groups):
        return None
    if pool.is_missing is not None or not (differ := means_differ(pool)).any():
        return None
    means = np.array([x.mean(axis=1) for x in pool.samples()])
    return parameter.shifted(np.ldexp(means - means[0], pool.exponent) * differ)
