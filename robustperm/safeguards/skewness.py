"""Cautions about skewness that no safeguard test can correct at these sample sizes.

Let a be the skewness of an effect's estimate, from each group's third moment, and a_common the same
if the groups share one skewness. For several contrasts, each is the largest in size over all pairs
of groups. One sample is too skewed if |a| > 0.45 and `has_reliable_skewness`. Several groups are if

    sum(max(a² / 2, min(|a_common|, 1)²) / df) > 0.03    (0.016 for 10 or more responses),

where df is Satterthwaite's degrees of freedom for the sum of the groups' variances, and the sum is
over the responses whose variances differ. Tiny groups, measures of dispersion and families of
columns have criteria of their own below. All are this library's own: the limits mark where the type
I error rate passes about 8% in the simulations of the validation, at a nominal 5%.
"""

import numpy as np

from robustperm._caution import Caution, Invalidates
from robustperm._typing import Booleans, Floats
from robustperm.designs.observed import Observed
from robustperm.safeguards.diagnostics import (
    MIN_N_FOR_SKEWNESS,
    has_reliable_skewness,
    has_significant_skewness,
    skewness_se,
)
from robustperm.statistics.estimates import Cumulants, divide_or_zero
from robustperm.statistics.traits import Kind

_MAX_ONE_SAMPLE_SKEWNESS = 0.45  # The limit of |a| for one sample.
_MAX_SQUARED_SKEWNESS_PER_DF = 0.03  # The limit of the sum above.
_MAX_FOR_MANY_RESPONSES = 0.016  # Its limit for many responses, whose sum varies less.
_MANY_RESPONSES = 10  # The number of responses from which that limit applies.
_MAX_ESTIMATE_SKEWNESS = 0.15  # Above this |skewness|, one group's estimate counts as skewed.

# For a measure of dispersion, these bound the shape of the observations themselves.
_MAX_GROUP_SKEWNESS = 0.6  # A group's |skewness|, and also the range of that over the groups.
_MAX_GROUP_SKEWNESS_IN_SE = 2  # A group's |skewness| must also exceed this many standard errors.
_MAX_GROUP_KURTOSIS = 4.5  # Above this, a group is heavy-tailed. The normal distribution has 3.
_MAX_KURTOSIS_RATIO = 1.5  # Above this ratio of their kurtoses, groups differ in shape.

# Tiny groups get a warning above this proportion of skewed responses. It exceeds the one normal
# response in twenty that has a significant skewness.
_MAX_SKEWED_RESPONSES = 0.3
_MAX_SKEWED_COLUMNS = 0.25  # A family gets a caution above this proportion of skewed columns.

_TOO_SKEWED_TEXT = (
    "The data are too skewed for so few rows: whatever the prepivot, this test can reject a "
    "true null 8% of the time or more at the 5% level. Only more rows cure that. Logarithms, a "
    "median or a trimmed mean resist skewness, but each measures another effect."
)


def skewness_cautions(observed: Observed, contrasts: Floats) -> list[Caution]:
    """Caution if the data are too skewed for a test of means, similar statistics or dispersion."""
    kind = observed.traits.kind
    if not observed.has_influences or kind not in (Kind.MEAN, Kind.AVERAGE, Kind.DISPERSION):
        return []
    if observed.is_categorical:  # The advice to transform the data is no use for a rare category.
        return []
    cumulants = observed.cumulants
    if kind is Kind.DISPERSION:
        return _dispersion_cautions(observed.base, cumulants)
    if len(cumulants.sizes) > 1 and cumulants.sizes.min() < MIN_N_FOR_SKEWNESS:
        return _tiny_group_cautions(observed)
    if not _too_skewed_for_n(cumulants, contrasts) or not has_reliable_skewness(observed).any():
        return []
    return [Caution(_TOO_SKEWED_TEXT, Invalidates.AT_THESE_SIZES)]


def _tiny_group_cautions(observed: Observed) -> list[Caution]:
    """Caution if the variances differ and a group is too small to estimate its skewness."""
    if not (variances_differ := observed.cumulants.differ_in_variance()).any():
        return []
    is_affected = variances_differ & has_significant_skewness(observed.cumulants)
    if is_affected.mean() > _MAX_SKEWED_RESPONSES:
        return [Caution(_TOO_SKEWED_TEXT, Invalidates.AT_THESE_SIZES)]
    text = (
        "The groups differ in spread, and one is too small to show its shape. If such data are "
        "strongly skewed, this test, like Welch's, rejects a true null up to about 15% of the "
        "time at the 5% level."
    )
    return [Caution(text, Invalidates.AT_THESE_SIZES, warns=False)]


def _too_skewed_for_n(cumulants: Cumulants, contrasts: Floats) -> bool:
    """Apply the criterion of the module docstring."""
    separate, common = (
        x.largest_skewness(contrasts) for x in (cumulants, cumulants.with_common_skewness())
    )
    if len(cumulants.sizes) == 1:
        return bool(separate.max() > _MAX_ONE_SAMPLE_SKEWNESS)
    used = contrasts.any(axis=0)
    variance = cumulants.variance[used]
    df = cumulants.sizes[used] - 1
    inverse_df = divide_or_zero((variance**2 / df).sum(axis=0), variance.sum(axis=0) ** 2)
    # The skewness of a mean, estimated from that group's observations, cannot exceed 1.
    squared_skewness_per_df = np.maximum(separate**2 / 2, np.minimum(common, 1) ** 2) * inverse_df
    are_few = len(squared_skewness_per_df) < _MANY_RESPONSES
    limit = _MAX_SQUARED_SKEWNESS_PER_DF if are_few else _MAX_FOR_MANY_RESPONSES
    return bool(squared_skewness_per_df[cumulants.differ_in_variance()].sum() > limit)


def _dispersion_cautions(observed: Observed, cumulants: Cumulants) -> list[Caution]:
    """Caution if a group is skewed or heavy-tailed, and warn if the groups also differ in shape.

    Most samples from a heavy-tailed distribution understate both its dispersion and the standard
    error of that.
    """
    if not _has_a_skewed_estimate(cumulants).any():
        return []
    skewness, kurtosis = np.abs(observed.pool.shapes)
    n = np.array(observed.pool.sizes)[:, None]
    is_skewed = skewness > np.maximum(
        _MAX_GROUP_SKEWNESS, _MAX_GROUP_SKEWNESS_IN_SE * skewness_se(n)
    )
    if not (is_skewed | (kurtosis > _MAX_GROUP_KURTOSIS)).any():
        return []
    text = (
        f"A group is skewed or long-tailed. If the groups differ in shape, a test of the "
        f"{observed.traits.name} can then reject a true null far too often at these sizes, "
        "whatever the prepivot."
    )
    shapes_differ = np.ptp(skewness, axis=0) > _MAX_GROUP_SKEWNESS
    shapes_differ |= kurtosis.max(axis=0) > _MAX_KURTOSIS_RATIO * kurtosis.min(axis=0)
    return [Caution(text, Invalidates.AT_THESE_SIZES, warns=bool(shapes_differ.any()))]


def _has_a_skewed_estimate(cumulants: Cumulants) -> Booleans:
    """Return whether some group's estimate is skewed, for each component."""
    skewness = divide_or_zero(np.abs(cumulants.third), cumulants.variance**1.5)
    return np.logical_or.reduce(skewness > _MAX_ESTIMATE_SKEWNESS)


def too_skewed_for_family(observed: Observed) -> Booleans:
    """Flag each column that is clearly skewed in some group, and has a skewed estimate in some.

    If the groups' variances also differ, which is not checked, its t's extreme tail is unreliable.
    """
    cumulants = observed.cumulants
    is_skewed = cumulants.are_clearly_skewed() & _has_a_skewed_estimate(cumulants)
    return is_skewed & observed.traits.is_sensitive_to_skewness


def family_cautions(is_too_skewed: Booleans) -> list[Caution]:
    """Caution if many columns are flagged by `too_skewed_for_family`."""
    if is_too_skewed.mean() <= _MAX_SKEWED_COLUMNS:
        return []
    text = (
        "Many columns are strongly skewed for so few rows. If the groups also differ in their "
        "spreads, the familywise error can be about three times the level."
    )
    return [Caution(text, Invalidates.AT_THESE_SIZES, warns=False)]
