"""The diagnostics of the data that call for a safeguard test. None depends on the null value.

Two are computed from each group's influence values, with the limits in `_thresholds`.

    UNEQUAL_VARIANCES   The groups' standard deviations differ, except for two means of groups of
                        one moderate size (`_is_balanced`).
    SKEWNESS            An effect's estimate is skewed, as `statistics.skewness` defines that.

DESIGN is raised whatever the data, where the pooled sample can be unlike the groups in ways that
those two do not show (`_is_always_checked`). A statistic or a scheme adds diagnostics of its own,
such as ties at a quantile. The criteria are this library's own.
"""

import numpy as np

from robustperm import _thresholds
from robustperm._caution import Diagnostic
from robustperm._typing import Booleans, Floats
from robustperm.designs.observed import Observed
from robustperm.forms.two_way import TwoWayF
from robustperm.plan import Plan
from robustperm.statistics.estimates import divide_or_zero


def find_diagnostics(plan: Plan) -> dict[Diagnostic, Booleans]:
    """Return each diagnostic's flags: one for each of the plan's tests, or one for all."""
    if plan.form_type is TwoWayF:  # The units are too few to estimate the effects' covariance.
        return {Diagnostic.FEW_UNITS: np.ones(1, bool)}
    observed = plan.observed
    findings = dict.fromkeys(plan.scheme.diagnostics, np.ones(1, bool))
    if _is_always_checked(plan):
        findings[Diagnostic.DESIGN] = np.ones(1, bool)
    elif observed.has_influences:
        cumulants = observed.cumulants
        if not _is_balanced(observed):
            findings[Diagnostic.UNEQUAL_VARIANCES] = cumulants.differ_in_variance()
        if observed.traits.is_sensitive_to_skewness:
            skewness = cumulants.largest_skewness(plan.contrasts.matrix)
            findings[Diagnostic.SKEWNESS] = skewness > _thresholds.SKEWNESS
    findings |= observed.diagnostics()
    if plan.form_type.is_columnwise:
        return findings
    return {diagnostic: np.array([flags.any()]) for diagnostic, flags in findings.items()}


def _is_always_checked(plan: Plan) -> bool:
    """Return whether the statistic or design gets a safeguard test without any other diagnostic.

    Pooling groups with different means distorts a variance or a correlation. Several responses can
    differ in their correlations. Permuting deals one group's large sampling weights to all groups,
    and a transformed effect is skewed even for normal data.
    """
    observed = plan.observed
    units = observed.pool.units
    has_several_responses = observed.dimension > 1 and not plan.form_type.is_columnwise
    is_distorted = observed.base.traits.is_sensitive_to_location or has_several_responses
    return (
        (is_distorted and len(observed.pool.sizes) > 1)
        or (has_several_responses and plan.within is not None)
        or (units is not None and units.weights is not None)
        or plan.scale.link != ""
        or plan.scale.name == "standardized"
    )


def _is_balanced(observed: Observed) -> bool:
    """Return whether two means of equal, moderate sample sizes are compared.

    The pooled and unpooled t then coincide, so unequal variances do not matter asymptotically.
    """
    sizes = observed.pool.sizes
    has_equal_sizes = len(sizes) == 2 and sizes[0] == sizes[1] >= _thresholds.BALANCED_SIZE
    return observed.is_unadjusted_mean and has_equal_sizes


def squared_skewness_per_df(observed: Observed, contrasts: Floats) -> Floats:
    """Return each component's a² / df, which measures the error that the correction leaves.

    Here a is the largest skewness of an effect, and df is Satterthwaite's for the sum of the
    groups' variances. The value is 0 unless the data are clearly skewed and, for several groups,
    the variances differ, since otherwise the permutation test is nearly exact.
    """
    cumulants = observed.cumulants
    used = contrasts.any(axis=0)
    variance = cumulants.variance[used]
    df = cumulants.sizes[used] - 1
    inverse_df = divide_or_zero((variance**2 / df).sum(axis=0), variance.sum(axis=0) ** 2)
    skewness = np.minimum(cumulants.largest_skewness(contrasts), 1)  # A mean's cannot exceed 1.
    is_affected = cumulants.are_clearly_skewed()
    if len(cumulants.sizes) > 1:
        is_affected &= cumulants.differ_in_variance()
    return is_affected * skewness**2 * inverse_df
