"""When the default takes a second opinion. No doubt depends on the null value."""

import numpy as np

from robustperm._caution import Diagnostic
from robustperm._typing import Booleans, Floats
from robustperm.designs.observed import Observed
from robustperm.plan import Plan
from robustperm.statistics.base import relative_units
from robustperm.statistics.estimates import Cumulants, divide_or_zero, z_scores
from robustperm.statistics.shapes import distance_apart, is_flat

_SKEWNESS = 0.15
_CORRELATION_GAP, _CORRELATION_ERRORS = 0.3, 3
_MOST_CORRELATED = 100  # Of more responses, this many are compared.
_FEWEST_FOR_BALANCE = 15
FEWEST_FOR_A_SHAPE = 8


def find_diagnostics(
    observed: Observed, contrasts: Floats, rotation: Floats | None, by_column: bool
) -> dict[Diagnostic, Booleans]:
    """For each test: one, or ``by_column`` one for each component.

    With a ``rotation``, the doubts are about those combinations of the components.
    """
    base, found = observed.base, {}
    if observed.has_influences:
        residuals, cumulants = observed.residuals, observed.cumulants
        if rotation is not None:
            residuals = [rotation @ x for x in residuals]
            cumulants = Cumulants.of(residuals)
        is_one = by_column or observed.dimension == 1
        if len(residuals) > 1 and not (is_one and _is_balanced(observed)):
            found[Diagnostic.UNEQUAL_VARIANCES] = cumulants.differ_in_variance()
        if observed.traits.is_sensitive_to_skewness:
            found[Diagnostic.SKEW] = _is_skewed(cumulants, contrasts) & has_reliable_skewness(
                observed, cumulants
            )
        if base.traits.is_sensitive_to_location and len(base.pool.sizes) > 1:
            found[Diagnostic.DISTANCE] = distance_apart(base.pool) > 1
            found[Diagnostic.FLATNESS] = is_flat(base.pool)
        if len(residuals) > 1 and not is_one:
            found[Diagnostic.CORRELATION] = np.array([_differ_in_correlation(residuals)])
    # A quantile's own doubts are the weightier, so a summary names them first.
    found = (
        found | observed.diagnostics() if base.traits.is_smooth else observed.diagnostics() | found
    )
    return (
        found if by_column else {diagnostic: np.array([x.any()]) for diagnostic, x in found.items()}
    )


def _is_balanced(observed: Observed) -> bool:
    """The t of two means of one size has the same large-sample law whatever their spreads."""
    sizes = observed.pool.sizes
    is_even = len(sizes) == 2 and sizes[0] == sizes[1] >= _FEWEST_FOR_BALANCE
    return observed.is_unadjusted_mean and is_even


def _is_skewed(cumulants: Cumulants, contrasts: Floats) -> Booleans:
    own, common = (
        x.largest_skewness(contrasts) for x in (cumulants, cumulants.with_common_skewness())
    )
    return np.maximum(own, common) > _SKEWNESS


def has_reliable_skewness(observed: Observed, cumulants: Cumulants | None = None) -> Booleans:
    """By component. A tiny group's skewness is mostly noise, unless all the groups bear it out.

    Few clusters need the correction even so, since their sizes skew their sums.
    """
    cumulants, units = cumulants or observed.cumulants, observed.pool.units
    if cumulants.sizes.min() >= FEWEST_FOR_A_SHAPE or (units is not None and units.are_clusters):
        return np.ones(cumulants.variance.shape[1], bool)
    return looks_skewed(cumulants)


def looks_skewed(cumulants: Cumulants) -> Booleans:
    """By component: whether the groups' pooled skewness is 2 standard errors from a normal's."""
    n = cumulants.sizes
    skewness = divide_or_zero(cumulants.third, cumulants.variance**1.5) * n**2 / (n - 1) ** 1.5
    error = np.linalg.norm(n * skewness_error(n))
    return np.abs((n * skewness).sum(axis=0)) > 2 * error + 1e-9


def skewness_error(n: Floats) -> Floats:
    """The standard error of the skewness of ``n`` normal values."""
    return np.sqrt(6 * np.maximum(n - 2, 0) / ((n + 1) * (n + 3)))


def _differ_in_correlation(residuals: list[Floats]) -> bool:
    scores = [z_scores(x[:_MOST_CORRELATED]) for x in residuals]
    fishers = np.arctanh(np.clip([z @ z.T / z.shape[1] for z in scores], -0.999, 0.999))
    error = np.sqrt(sum(1 / max(n - 3, 1) for n in sorted(z.shape[1] for z in scores)[:2]))
    return bool(np.ptp(fishers, axis=0).max() > max(_CORRELATION_GAP, _CORRELATION_ERRORS * error))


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
