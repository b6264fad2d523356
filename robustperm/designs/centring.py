"""Centring of groups whose means differ, before a permutation test of their variances.

Pooling groups with different means gives a sample with several peaks. A small permuted group then
often draws from one peak alone, so the permutation distribution has long tails, and the test loses
most of its power. A variance ignores a shift, so the default subtracts each group's mean from a
response whose `group_shifts` are far beyond chance. Such groups do not have one distribution, so
the test was not exact for them anyway.
"""

import numpy as np

from robustperm.statistics.base import Parameter
from robustperm.statistics.shapes import group_shifts
from robustperm.statistics.variance import Variance


def centred_groups(parameter: Parameter) -> Parameter | None:
    """Return a variance bound to the centred groups, or None if no response needs that."""
    pool = parameter.pool
    if not (isinstance(parameter.base_statistic, Variance) and parameter.traits.permutes_groups):
        return None
    if pool.is_missing is not None:
        return None
    shifts, differ = group_shifts(pool)
    return parameter.shifted(np.ldexp(shifts, pool.exponent) * differ) if differ.any() else None
