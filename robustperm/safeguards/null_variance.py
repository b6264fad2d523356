"""A t test with the variance under the null, for null values other than no effect.

For two kinds of effect, the standard error se shrinks as the estimate overshoots, so that an
overestimate also looks too precise. This test uses t = (estimate - null) / sqrt(v(null)) instead:

    a probability p:          v(p0) = se² max(p0 (1 - p0) / (p (1 - p)), 1)
    a standardized effect d:  v(d0) = se² + tail_variance max(d0 d, 0).

Here p and d are the estimates, and p0 and d0 the null values. The first adapts Wilson's interval to
probabilities such as P(X < Y), whose value under no effect is 1/2. In the second, ``tail_variance``
is what an unobserved long tail would add to the variance of the log standard deviation
(`scale_checks.tail_variance`): a sample that misses such a tail overstates d and understates se.

The t is referred to Student's distribution with the smallest of the groups' degrees of freedom. It
counts only for null values on the same side of the estimate as no effect. Elsewhere its p-value is
0, so the other tests decide. This test is the library's own.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from robustperm import _thresholds
from robustperm._caution import Caution, Invalidates
from robustperm._typing import Floats
from robustperm.plan import Plan
from robustperm.safeguards.base import Safeguard, t_log_pvalues

_MAX_VARIANCE_RATIO = 1.25  # A standardized effect gets a caution if v(d) / se² is above this.
_LONG_TAIL_TEXT = (
    "The data are skewed, so the standard deviation that standardizes the effect rests on a few "
    "large values. If the tail is as long as a lognormal's, the interval often overstates the "
    "effect. A difference or a ratio avoids this."
)


def null_variance_tests(plan: Plan) -> list[Safeguard]:
    """Return this test if the default needs it for the plan's one effect, and otherwise none."""
    traits = plan.observed.traits
    is_probability = traits.no_effect == 0.5 and traits.bounds == (0.0, 1.0)
    if not (is_probability or plan.scale.tail_variance) or plan.null.size > 1:
        return []
    effect, se = (x.item() for x in plan.effects)
    if not (plan.prepivots.automatic and 0 < se < np.inf):
        return []
    if not is_probability:
        variance_at = partial(_standardized_variance, effect, se, plan.scale.tail_variance)
    elif 0 < min(effect, 1 - effect) < _thresholds.NEAR_BOUNDARY:
        variance_at = partial(_probability_variance, effect, se)
    else:
        return []
    title = "a t test with the standard error at the null value"
    return [Safeguard(title, plan, partial(_log_pvalue, plan, variance_at), handles=frozenset())]


def long_tail_cautions(plan: Plan) -> list[Caution]:
    """Caution if an unobserved long tail would add much to a standardized effect's variance."""
    if not (plan.scale.tail_variance and null_variance_tests(plan)):
        return []
    effect, se = (x.item() for x in plan.effects)
    variance = _standardized_variance(effect, se, plan.scale.tail_variance, effect)
    if variance <= _MAX_VARIANCE_RATIO * se**2:
        return []
    return [Caution(_LONG_TAIL_TEXT, Invalidates.AT_THESE_SIZES, warns=False)]


def _probability_variance(effect: float, se: float, null: float) -> float:
    return se**2 * max(null * (1 - null) / (effect * (1 - effect)), 1.0)


def _standardized_variance(effect: float, se: float, tail_variance: float, null: float) -> float:
    return se**2 + tail_variance * max(null * effect, 0.0)


def _log_pvalue(plan: Plan, variance_at: Callable[[float], float], null: Floats) -> Floats:
    effect = plan.effects[0].item()
    if (effect > plan.observed.traits.no_effect) != (effect > null.item()):
        return np.array([-np.inf])
    t = (effect - null.item()) / np.sqrt(variance_at(null.item()))
    return t_log_pvalues(t, plan.alternative, plan.observed.degrees_of_freedom.min())
