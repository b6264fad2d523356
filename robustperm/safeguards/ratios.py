"""Score tests of a risk ratio or an odds ratio, in two groups or in pairs.

Groups 0 (the reference) and 1 have x0 and x1 events in n0 and n1 trials, and N = n0 + n1. Let p0
and p1 be the maximum likelihood estimates of their risks under the null ratio r. The score test of
Miettinen and Nurminen (1985) refers z = e / sqrt(v N / (N - 1)) to the standard normal, where

    risk ratio:   e = x1 / n1 - r x0 / n0,    v = p1 (1 - p1) / n1 + r² p0 (1 - p0) / n0
    odds ratio:   e = x1 - n1 p1,             1 / v = 1 / (n0 p0 (1 - p0)) + 1 / (n1 p1 (1 - p1)).

For n binary pairs (y0, y1), y1 - r y0 has mean 0 and variance r P(y0 != y1) under the null. With
that probability at its maximum likelihood estimate under the null, the score statistic is

    z = mean(y1 - r y0) / sqrt(r P(y0 != y1) / n).

Null values and confidence bounds are on the scale's link: for a ratio, the logarithm.
"""

from functools import partial

import numpy as np

from robustperm._typing import Floats
from robustperm.plan import Plan
from robustperm.safeguards.base import Safeguard, count_test, t_log_pvalues
from robustperm.safeguards.bounds import Search
from robustperm.safeguards.proportions import event_counts
from robustperm.scaled_plan import ScaledPlan

MAX_LOG_RATIO = 60  # Null values are clipped to this size.


def ratio_test(plan: Plan) -> Safeguard | None:
    """Return the score test if the one effect is a risk ratio or odds ratio, and otherwise None.

    For pairs, only the risk ratio has such a test.
    """
    if not isinstance(plan, ScaledPlan) or not plan.scale.link or plan.null.size > 1:
        return None
    observed = plan.as_difference.observed
    if observed.pairs is not None:
        are_risks = observed.pool.units is None and np.isin(observed.pairs, (0, 1)).all()
        if are_risks and plan.scale.link == "log":
            log_pvalues = partial(_paired_log_pvalue, plan, observed.pairs)
            return count_test("a score test of paired risks", plan, log_pvalues, Search())
        return None
    if not plan.preserves_signs or (events := event_counts(observed)) is None:
        return None
    values = observed.pool.original_values()
    low = values.min()
    high = values.max()
    # A multiple of a 0/1 response has the same risk ratio, but odds need 0 and 1 themselves.
    is_a_risk = low == 0 and (plan.scale.link == "log" or high == 1)
    if low == high and high in (0, 1):  # No observation is an event, or all are.
        events = high * np.array(observed.pool.sizes)
    elif not is_a_risk:
        return None
    log_pvalues = partial(_two_group_log_pvalue, plan, events)
    return count_test("the score test of Miettinen and Nurminen", plan, log_pvalues, Search())


def _two_group_log_pvalue(plan: Plan, events: Floats, null: Floats) -> Floats:
    (weights,) = plan.contrasts.matrix  # The effect is weights.max() times the log ratio.
    ratio = np.exp(np.clip(null.item() / weights.max(), -MAX_LOG_RATIO, MAX_LOG_RATIO))
    pair = [weights.argmin(), weights.argmax()]  # The reference group comes first.
    x0, x1 = events[pair]
    n0, n1 = np.array(plan.observed.pool.sizes, float)[pair]
    n_events = x0 + x1
    if plan.scale.link == "log":
        # p0 is the smaller root of N r p² - b p + (x0 + x1) = 0, and p1 = r p0.
        b = n1 * ratio + x1 + n0 + x0 * ratio
        p0 = 2 * n_events / (b + np.sqrt(max(b * b - 4 * (n0 + n1) * ratio * n_events, 0.0)))
        difference = x1 / n1 - ratio * x0 / n0
        variance = ratio * p0 * (1 - ratio * p0) / n1 + ratio**2 * p0 * (1 - p0) / n0
    else:
        odds = _reference_odds(ratio, n_events, n0, n1)
        variances = np.array(
            [n0 * odds / (1 + odds) ** 2, n1 * ratio * odds / (1 + ratio * odds) ** 2]
        )
        residuals = n0 * odds / (1 + odds) - x0, x1 - n1 * ratio * odds / (1 + ratio * odds)
        # Both equal e. That of the group with the smaller variance has less rounding error.
        difference = residuals[variances.argmin()]
        variance = variances.prod() / max(variances.sum(), 1e-300)
    z = difference / np.sqrt(max(variance * (n0 + n1) / (n0 + n1 - 1), 1e-300))
    return t_log_pvalues(z, plan.alternative)


def _paired_log_pvalue(plan: Plan, pairs: Floats, null: Floats) -> Floats:
    """Return the log p-value of a risk ratio in binary ``pairs`` (condition, pair)."""
    n = pairs.shape[1]
    p0, p1 = pairs.mean(axis=1)
    both = pairs[0] @ pairs[1] / n
    either = p0 + p1 - both  # The proportion of pairs with an event.
    r = np.exp(np.clip(null.item(), -MAX_LOG_RATIO, MAX_LOG_RATIO))
    side = 1
    if r > 1:  # Swap the conditions, so that the root below loses fewer digits.
        side = -1
        r = 1 / r
        p0, p1 = p1, p0
    falls = p0 - both  # The proportion of pairs (1, 0).
    rises = p1 - both  # The proportion of pairs (0, 1).
    # The maximum likelihood estimate of P(0, 1) under the null is the root of a quadratic.
    b = p1 - r * r * (p0 + 2 * rises)
    root = np.sqrt((p1 - r * r * p0) ** 2 + 4 * r * r * rises * falls)
    p_rise = max(root - b, 0.0) / (2 * r * (r + 1))
    p_discordant = p_rise * (1 + r) + (1 - r) * either
    z = side * (p1 - r * p0) / np.sqrt(max(r * p_discordant / n, 1e-300))
    return t_log_pvalues(z, plan.alternative)


def _reference_odds(ratio: float, n_events: float, n0: float, n1: float) -> float:
    """Return group 0's odds under the null, at which the expected and observed events agree."""
    a = ratio * max(n0 + n1 - n_events, 1e-9)  # Keeps the odds finite if all are events.
    b = n0 - n_events + ratio * (n1 - n_events)
    root = np.sqrt(b * b + 4 * a * n_events)
    return 2 * n_events / (b + root) if b > 0 else (root - b) / (2 * a)
