"""Skewness that no correction can undo at these sample sizes.

The limits mark where the simulations of the validation pass a level of about 8%.
"""

import numpy as np

from robustperm._caution import Caution, Invalidates
from robustperm._typing import Booleans, Floats
from robustperm.designs.observed import Observed
from robustperm.safeguards.diagnostics import (
    FEWEST_FOR_A_SHAPE,
    has_reliable_skewness,
    looks_skewed,
    skewness_error,
)
from robustperm.statistics.estimates import Cumulants, divide_or_zero
from robustperm.statistics.traits import Kind

_MOST_STRAIN = 0.03  # Squared skewness per degree of freedom, summed over the responses.
_MOST_FOR_MANY = 0.016  # Responses. Their sum is steadier, so it can be held to less.
_MOST_FOR_ONE_SAMPLE = 0.45
_NORMAL_SKEWNESS, _NORMAL_KURTOSIS = 0.6, 4.5
_TOO_SKEWED = (
    "The data are too skewed for so few rows: whatever the prepivot, this test can reject a "
    "true null 8% of the time or more at the 5% level. Only more rows cure that. Logarithms, a "
    "median or a trimmed mean resist skewness, but each measures another effect."
)


def skewness_cautions(observed: Observed, contrasts: Floats) -> list[Caution]:
    kind = observed.traits.kind
    if not observed.has_influences or kind not in (Kind.MEAN, Kind.AVERAGE, Kind.DISPERSION):
        return []
    if observed.is_categorical:  # No transform cures a rare category.
        return []
    cumulants = observed.cumulants
    if kind is Kind.DISPERSION:
        return _of_spreads(observed.base, cumulants)
    if len(cumulants.sizes) > 1 and cumulants.sizes.min() < FEWEST_FOR_A_SHAPE:
        return _of_tiny_groups(observed)
    if not _too_skewed_for_n(cumulants, contrasts) or not has_reliable_skewness(observed).any():
        return []
    return [Caution(_TOO_SKEWED, Invalidates.AT_THESE_SIZES)]


def _of_tiny_groups(observed: Observed) -> list[Caution]:
    if not (differ := observed.cumulants.differ_in_variance()).any():
        return []
    # One normal response in twenty looks skewed, so among many it takes more than one.
    if (differ & looks_skewed(observed.cumulants)).mean() > 0.3:
        return [Caution(_TOO_SKEWED, Invalidates.AT_THESE_SIZES)]
    text = (
        "The groups differ in spread, and one is too small to show its shape. If such data are "
        "strongly skewed, this test, like Welch's, rejects a true null up to about 15% of the "
        "time at the 5% level."
    )
    return [Caution(text, Invalidates.AT_THESE_SIZES, warns=False)]


def _too_skewed_for_n(cumulants: Cumulants, contrasts: Floats) -> bool:
    own, common = (
        x.largest_skewness(contrasts) for x in (cumulants, cumulants.with_common_skewness())
    )
    if len(cumulants.sizes) == 1:
        return bool(own.max() > _MOST_FOR_ONE_SAMPLE)
    used = contrasts.any(axis=0)
    variance, df = cumulants.variance[used], cumulants.sizes[used] - 1
    per_df = divide_or_zero((variance**2 / df).sum(axis=0), variance.sum(axis=0) ** 2)
    # No sample of a group's own size could show a skewness of its mean beyond 1.
    strain = np.maximum(own**2 / 2, np.minimum(common, 1) ** 2) * per_df
    most = _MOST_STRAIN if len(strain) < 10 else _MOST_FOR_MANY
    return bool(strain[cumulants.differ_in_variance()].sum() > most)


def _of_spreads(observed: Observed, cumulants: Cumulants) -> list[Caution]:
    """Most samples of a long-tailed group understate both its spread and the error of that."""
    if not _has_a_skewed_estimate(cumulants).any():
        return []
    (skewness, kurtosis), n = np.abs(observed.pool.shapes), np.array(observed.pool.sizes)[:, None]
    is_skewed = skewness > np.maximum(_NORMAL_SKEWNESS, 2 * skewness_error(n))
    if not (is_skewed | (kurtosis > _NORMAL_KURTOSIS)).any():
        return []
    text = (
        f"A group is skewed or long-tailed. If the groups differ in shape, a test of the "
        f"{observed.traits.name} can then reject a true null far too often at these sizes, "
        "whatever the prepivot."
    )
    differ = np.ptp(skewness, axis=0) > _NORMAL_SKEWNESS
    differ |= kurtosis.max(axis=0) > 1.5 * kurtosis.min(axis=0)
    return [Caution(text, Invalidates.AT_THESE_SIZES, warns=bool(differ.any()))]


def _has_a_skewed_estimate(cumulants: Cumulants) -> Booleans:
    return np.logical_or.reduce(
        divide_or_zero(np.abs(cumulants.third), cumulants.variance**1.5) > 0.15
    )


def too_skewed_for_family(observed: Observed) -> Booleans:
    """By column: whether the far tail of its t is beyond correction, should the spreads differ."""
    cumulants = observed.cumulants
    is_skewed = cumulants.are_clearly_skewed() & _has_a_skewed_estimate(cumulants)
    return is_skewed & observed.traits.is_sensitive_to_skewness


def family_cautions(is_strained: Booleans) -> list[Caution]:
    if is_strained.mean() <= 0.25:
        return []
    text = (
        "Many columns are strongly skewed for so few rows. If the groups also differ in their "
        "spreads, the familywise error can be about three times the level."
    )
    return [Caution(text, Invalidates.AT_THESE_SIZES, warns=False)]
