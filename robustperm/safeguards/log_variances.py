"""A test of contrasts of variances, from confidence limits for each log variance.

A group has n observations and the sample variance s², on df degrees of freedom. The variance of
log s² is about (kurtosis - 1) / n. A sample that misses its long tail understates both its variance
and its kurtosis, so the upper limit uses a conservative kurtosis K:

    se_lower² = var(s²) / s⁴ + 2 / (n df)
    se_upper² = se_lower² + (K - kurtosis) / df
    K = max(`conservative_kurtosis`, pooled kurtosis) + sqrt(6 / n).

Here var(s²) is estimated from the influence values, and the pooled kurtosis is the groups' mean,
weighted by n. The floor takes the sample skewness unshrunk, since the samples that mislead already
understate it. The last term is half the standard error of a normal sample's kurtosis. At a critical
value t, a group's limits are s² exp(-t se_lower) and s² exp(t se_upper). The estimate of a
contrast, sum(c_g s_g²), lies

    sqrt(sum(c_g² (limit_g - s_g²)²))

from its confidence bound, where each group takes the limit that moves the contrast towards that
bound. The t is Student's, with Satterthwaite's degrees of freedom for sum(c_g² se_upper_g²). The
p-value is the tail at the t whose bound is the null value, and several effects get Bonferroni's
correction.

A response with two values, h apart, has a variance of h² p (1 - p), and its kurtosis follows from
p. A group's limits are then the extremes of h² p (1 - p) n / (n - 1) over Wilson's score interval
for p at t. Unlike those of log s², they allow for a group that is constant by chance.

This test is the library's own.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from robustperm._typing import Floats
from robustperm.plan import Plan
from robustperm.safeguards.base import (
    Safeguard,
    bonferroni_family,
    centred_estimates,
    t_log_pvalues,
)
from robustperm.statistics.estimates import divide_or_zero
from robustperm.statistics.pool import Pool
from robustperm.statistics.skewness import conservative_kurtosis

_MAX_EXPONENT = 200  # The cap on t * se, so that the squared limits do not overflow.
# The search for arcsinh(t) in [0, 16] narrows to one step of each grid, and then interpolates.
_GRID = np.arange(17.0)[:, None, None]
_GRID_STEPS = 16.0 ** -np.arange(5)


def log_variance_test(plan: Plan) -> Safeguard:
    """Return the test of the module docstring."""
    observed = plan.observed
    skewness, kurtosis = observed.pool.shapes
    n = np.array(observed.pool.sizes)[:, None]
    df = observed.degrees_of_freedom[:, None]
    pooled_kurtosis = (n * kurtosis).sum(axis=0) / n.sum()
    largest_kurtosis = np.maximum(conservative_kurtosis(skewness, kurtosis, n), pooled_kurtosis)
    extra_kurtosis = largest_kurtosis + np.sqrt(6 / n) - kurtosis
    theta = plan.estimates.theta[..., 0]
    variance_of_log = divide_or_zero(plan.estimates.variance[..., 0], theta**2) + 2 / (n * df)
    errors = np.sqrt([variance_of_log, variance_of_log + extra_kurtosis / df])
    gaps = _gaps(observed.pool)
    title = "a test by Wilson's score limits" if gaps.all() else "a test of the log variances"
    return Safeguard(title, plan, partial(_log_pvalues, plan, errors, gaps))


def _gaps(pool: Pool) -> Floats:
    """Return h (group, component), or 0 for a response that is not two-valued.

    Each group may have its own origin, since a variance ignores that and columns come centred.
    """
    samples = pool.samples()
    low = np.array([x.min(axis=1) for x in samples])
    high = np.array([x.max(axis=1) for x in samples])
    has_third_value = [
        ((x > low[g, :, None]) & (x < high[g, :, None])).any(axis=1) for g, x in enumerate(samples)
    ]
    largest = (high - low).max(axis=0)
    gaps = np.where(high > low, high - low, largest)
    return gaps * (np.isclose(gaps, largest, atol=0) & ~np.array(has_third_value)).all(axis=0)


def _log_pvalues(plan: Plan, errors: Floats, gaps: Floats, null: Floats) -> Floats:
    """Return the log p-values. ``errors`` (2, group, component) are se_lower and se_upper."""
    se_lower, se_upper = errors
    theta = plan.estimates.theta[..., 0]
    family = bonferroni_family(plan, null) if len(null) > 1 else plan
    contrasts = family.contrasts.matrix[..., None]
    differences = family.contrasts.matrix @ centred_estimates(plan, null)
    side = np.where(differences < 0, -1, 1)
    direction = np.where(side[:, None] * contrasts > 0, -1, 1)  # (contrast, group, component)
    se = np.where(direction < 0, se_lower, se_upper)
    is_binary = gaps.all(axis=0)
    n = np.array(plan.observed.pool.sizes, float)[:, None]

    def distance_to_bound(t: Floats) -> Floats:
        signed_t = t[:, :, None] * direction
        changes = theta * np.expm1(np.minimum(signed_t * se, _MAX_EXPONENT))
        if is_binary.any():
            changes[..., is_binary] = _wilson_changes(
                theta[:, is_binary], gaps[:, is_binary], n, signed_t[..., is_binary]
            )
        return np.linalg.norm(contrasts * changes, axis=2)

    t = _critical_t(distance_to_bound, np.abs(differences))
    variance_terms = contrasts**2 * se_upper**2
    group_df = plan.observed.degrees_of_freedom[:, None]
    df = variance_terms.sum(axis=1) ** 2 / (variance_terms**2 / group_df).sum(axis=1)
    log_p = t_log_pvalues(side * t, plan.alternative, df.ravel()).reshape(-1, plan.n_tests)
    return np.minimum(0.0, log_p.min(axis=0) + np.log(len(log_p)))


def _wilson_changes(theta: Floats, gaps: Floats, n: Floats, t: Floats) -> Floats:
    """Return limit - s² of two-valued responses, for the upper limit if t > 0 and else the lower.

    With d = |p - 1/2|, p (1 - p) = 1/4 - d². The last axes are (group, component).
    """
    scale = gaps**2 * n / (n - 1)
    variance = theta / scale  # p (1 - p)
    d = np.sqrt(np.maximum(0.25 - variance, 0))
    limit = np.maximum(n * d - t * np.sqrt(n * variance + t**2 / 4), 0) / (n + t**2)
    return scale * (d - limit) * (d + limit)


def _critical_t(distance_to_bound: Callable[[Floats], Floats], distances: Floats) -> Floats:
    """Return the t (contrast, component) at which each bound lies this far from its estimate."""
    u = np.zeros(distances.shape)
    for step in _GRID_STEPS:
        reached = distance_to_bound(np.sinh(u + step * _GRID))
        n_short = (reached[1:-1] < distances).sum(axis=0)
        u += step * n_short
    below, above = np.take_along_axis(reached, np.array([n_short, n_short + 1]), axis=0)
    return np.sinh(u + step * divide_or_zero(distances - below, above - below).clip(0, 1))
