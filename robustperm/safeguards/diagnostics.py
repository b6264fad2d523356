"""The diagnostics of the data that call for a safeguard test. None depends on the null value.

The first three are computed from each group's influence values.

    UNEQUAL_VARIANCES   The groups' standard deviations differ by a factor over 1.5, except for
                        two means of equal n >= 15 (`_is_balanced`).
    SKEW                An effect's estimate has |skewness| > 0.15. For sum(c_g theta_g) that is
                        sum(c_g³ k_g) / sum(c_g² v_g)^1.5, where v_g and k_g are the variance and
                        the third cumulant of group g's estimate theta_g. It is computed both with
                        separate and with a common skewness of the groups, and for several contrasts
                        over all pairs of groups. For tiny groups, see `has_reliable_skewness`.
    CORRELATION         For some pair of responses, the groups' Fisher's z differ by over 0.3 and by
                        over 3 standard errors.
    DISTANCE, FLATNESS  For statistics such as a variance: the groups' means lie over one standard
                        deviation apart (`group_separation`), or the pooled kurtosis is below 2.

A statistic adds diagnostics of its own, such as ties at a quantile (`Observed.diagnostics`). The
criteria and their thresholds are this library's own.
"""

import numpy as np

from robustperm._caution import Diagnostic
from robustperm._typing import Booleans, Floats
from robustperm.designs.observed import Observed
from robustperm.plan import Plan
from robustperm.statistics.base import relative_units
from robustperm.statistics.estimates import Cumulants, divide_or_zero, z_scores
from robustperm.statistics.shapes import group_separation, is_flat

_MAX_SKEWNESS = 0.15  # The largest |skewness| of an effect's estimate that raises no diagnostic.
_MAX_DISTANCE = 1  # The largest `group_separation`, in standard deviations, that raises none.
# Correlations differ if the range of the groups' Fisher's z exceeds both of these.
_MAX_FISHER_Z_RANGE = 0.3
_MAX_FISHER_Z_RANGE_IN_SE = 3  # In standard errors of the two smallest groups' difference.
_MAX_CORRELATION = 0.999  # The cap on |r| that keeps Fisher's z finite.
_MAX_RESPONSES_COMPARED = 100  # Only the correlations among this many responses are compared.
_MIN_N_BALANCED = 15  # From this group size, two means of equal n may have unequal variances.
MIN_N_FOR_SKEWNESS = 8  # A smaller group's sample skewness is not trusted by itself.
_MAX_SKEWNESS_IN_SE = 2  # A pooled skewness over this many standard errors is significant.


def find_diagnostics(
    observed: Observed, contrasts: Floats, rotation: Floats | None, by_column: bool
) -> dict[Diagnostic, Booleans]:
    """Return the flags of each diagnostic: one in all, or with ``by_column`` one per component.

    With a ``rotation`` (see `visit_rotation`), those combinations of the components are examined.
    """
    base = observed.base
    findings = {}
    if observed.has_influences:
        residuals = observed.residuals
        cumulants = observed.cumulants
        if rotation is not None:
            residuals = [rotation @ x for x in residuals]
            cumulants = Cumulants.of(residuals)
        is_univariate = by_column or observed.dimension == 1
        if len(residuals) > 1 and not (is_univariate and _is_balanced(observed)):
            findings[Diagnostic.UNEQUAL_VARIANCES] = cumulants.differ_in_variance()
        if observed.traits.is_sensitive_to_skewness:
            is_skewed = _is_skewed(cumulants, contrasts)
            findings[Diagnostic.SKEW] = is_skewed & has_reliable_skewness(observed, cumulants)
        if base.traits.is_sensitive_to_location and len(base.pool.sizes) > 1:
            findings[Diagnostic.DISTANCE] = group_separation(base.pool) > _MAX_DISTANCE
            findings[Diagnostic.FLATNESS] = is_flat(base.pool)
        if len(residuals) > 1 and not is_univariate:
            findings[Diagnostic.CORRELATION] = np.array([_differ_in_correlation(residuals)])
    if base.traits.is_smooth:
        findings = findings | observed.diagnostics()
    else:  # The diagnostics specific to a quantile matter more, so a summary names them first.
        findings = observed.diagnostics() | findings
    if by_column:
        return findings
    return {diagnostic: np.array([flags.any()]) for diagnostic, flags in findings.items()}


def _is_balanced(observed: Observed) -> bool:
    """Return whether two means of equal, moderate sample sizes are compared.

    The pooled and unpooled t then coincide, so unequal variances do not matter asymptotically.
    """
    sizes = observed.pool.sizes
    has_equal_sizes = len(sizes) == 2 and sizes[0] == sizes[1] >= _MIN_N_BALANCED
    return observed.is_unadjusted_mean and has_equal_sizes


def _is_skewed(cumulants: Cumulants, contrasts: Floats) -> Booleans:
    """Return whether an effect is skewed, with separate or with a common skewness of the groups."""
    separate, common = (
        x.largest_skewness(contrasts) for x in (cumulants, cumulants.with_common_skewness())
    )
    return np.maximum(separate, common) > _MAX_SKEWNESS


def has_reliable_skewness(observed: Observed, cumulants: Cumulants | None = None) -> Booleans:
    """Return whether each component's sample skewness should be acted on.

    In a tiny group it is mostly sampling error, so it counts only if the pooled skewness is
    significant. With clusters it always counts, since unequal cluster sizes skew the totals.
    ``cumulants`` defaults to the observed ones.
    """
    cumulants = cumulants or observed.cumulants
    units = observed.pool.units
    if cumulants.sizes.min() >= MIN_N_FOR_SKEWNESS or (units is not None and units.are_clusters):
        return np.ones(cumulants.variance.shape[1], bool)
    return has_significant_skewness(cumulants)


def has_significant_skewness(cumulants: Cumulants) -> Booleans:
    """Return whether each component's sum(n_g skewness_g) is too large for normal data."""
    n = cumulants.sizes
    # Each group's sample skewness m3 / m2^1.5, from the cumulants of its estimate.
    skewness = divide_or_zero(cumulants.third, cumulants.variance**1.5) * n**2 / (n - 1) ** 1.5
    se = np.linalg.norm(n * skewness_se(n))
    # Groups of two have se = 0, and the 1e-9 keeps their rounding error from counting.
    return np.abs((n * skewness).sum(axis=0)) > _MAX_SKEWNESS_IN_SE * se + 1e-9


def skewness_se(n: Floats) -> Floats:
    """Return the standard error of the sample skewness of ``n`` normal observations."""
    return np.sqrt(6 * np.maximum(n - 2, 0) / ((n + 1) * (n + 3)))


def _differ_in_correlation(residuals: list[Floats]) -> bool:
    """Return whether the groups clearly differ in the correlation of some pair of responses."""
    standardized = [z_scores(x[:_MAX_RESPONSES_COMPARED]) for x in residuals]
    correlations = [z @ z.T / z.shape[1] for z in standardized]
    fisher_z = np.arctanh(np.clip(correlations, -_MAX_CORRELATION, _MAX_CORRELATION))
    se = np.sqrt(sum(1 / max(n - 3, 1) for n in sorted(z.shape[1] for z in standardized)[:2]))
    threshold = max(_MAX_FISHER_Z_RANGE, _MAX_FISHER_Z_RANGE_IN_SE * se)
    return bool(np.ptp(fisher_z, axis=0).max() > threshold)


def visit_rotation(plan: Plan) -> Floats | None:
    """Return the map from contrasts of visits to their principal components.

    Diagnostics of those do not depend on which visit is the reference. It is None unless several
    contrasts of visits are tested jointly.
    """
    if plan.within is None or plan.form.is_maximum or len(plan.within) == 1:
        return None
    units = relative_units(plan.observed.exponent)
    orthonormal = np.linalg.inv(np.linalg.cholesky(plan.within @ plan.within.T)) * units
    pooled = orthonormal @ np.hstack(plan.observed.residuals)
    axes = np.linalg.eigh(pooled @ pooled.T)[1].T
    return axes @ orthonormal
