"""A t test with the variance under the null, for null values other than no effect.

For two kinds of effect, the standard error se shrinks as the estimate overshoots, so that an
overestimate also looks too precise. This test uses t = (estimate - null) / sqrt(v(null)) instead:

    a probability p:          v(p0) = se² max(p0 (1 - p0) / (p (1 - p)), 1)
    a standardized effect d:  v(d0) = se² + tail_variance max(d0 d, 0).

Here p and d are the estimates, and p0 and d0 the null values. The first adapts Wilson's interval to
probabilities such as P(X < Y), whose value under no effect is 1/2. In the second, ``tail_variance``
is what an unobserved long tail would add to the variance of the log standard deviation
(`scale_checks.tail_variance`): a sample that misses such a tail overstates d and understates se.

The t is referred to Student's distribution with the smallest of the groups' degrees of freedom, and
counts on one side of the estimate only (see `NullVarianceTTest`). This test is the library's own.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import special

from robustperm._caution import Diagnostic
from robustperm._typing import Floats
from robustperm.plan import Plan
from robustperm.resampling.tails import orient_to_alternative
from robustperm.safeguards.base import (
    ComputedPValue,
    PValue,
    Safeguard,
    alpha_per_tail,
    bounds_for_alternative,
)

_BOUNDARY_DISTANCE = 0.2  # A probability gets this test if it is closer than this to 0 or 1.
_MAX_VARIANCE_RATIO = 1.25  # A standardized effect gets a caution if v(d) / se² is above this.
_LONG_TAIL_TEXT = (
    "The data are skewed, so the spread that standardizes the effect rests on a few large values. "
    "If the tail is as long as a lognormal's, the interval often overstates the effect. A "
    "difference or a ratio needs no spread."
)


def null_variance_safeguard(plan: Plan, other: Safeguard | None) -> "NullVarianceTTest | None":
    """Return this test, joined with ``other``, or None unless the plan's one effect needs it."""
    traits = plan.observed.traits
    is_probability = traits.no_effect == 0.5 and traits.bounds == (0.0, 1.0)
    if not (is_probability or plan.scale.tail_variance) or plan.null.size > 1:
        return None
    effect, se = (x.item() for x in plan.effects)
    if not (plan.prepivots.automatic and 0 < se < np.inf):
        return None
    if not is_probability:
        variance_at = partial(_standardized_variance, effect, se, plan.scale.tail_variance)
        safeguard = NullVarianceTTest(plan, Diagnostic.LONG_TAIL, variance_at, other)
        if variance_at(effect) > _MAX_VARIANCE_RATIO * se**2:
            safeguard.caveat = _LONG_TAIL_TEXT
        return safeguard
    if 0 < min(effect, 1 - effect) < _BOUNDARY_DISTANCE:
        return NullVarianceTTest(
            plan, Diagnostic.NEAR_BOUNDARY, partial(_probability_variance, effect, se), other
        )
    return None


def _probability_variance(effect: float, se: float, null: float) -> float:
    return se**2 * max(null * (1 - null) / (effect * (1 - effect)), 1.0)


def _standardized_variance(effect: float, se: float, tail_variance: float, null: float) -> float:
    return se**2 + tail_variance * max(null * effect, 0.0)


class NullVarianceTTest(Safeguard):
    """The t test with the variance ``variance_at(null)``, and any ``other`` safeguard test.

    The larger p-value is taken. The t test counts only for null values on the same side of the
    estimate as no effect. Elsewhere its p-value is 0, so the other tests decide.
    """

    def __init__(
        self,
        plan: Plan,
        diagnostic: Diagnostic,
        variance_at: Callable[[float], float],
        other: Safeguard | None,
    ) -> None:
        super().__init__(plan)
        self.diagnostic = diagnostic
        self._variance_at = variance_at
        self._other = other
        self.title = "a t test with the error at the null value"
        if other:
            self.title += f", beside {other.title},"
        self.handles = other.handles if other else frozenset()
        self._effect = plan.effects[0].item()
        self._df = plan.observed.degrees_of_freedom.min()
        self._towards_no_effect = -1 if self._effect > plan.observed.traits.no_effect else 1

    def _t(self, null: float) -> float:
        return float((self._effect - null) / np.sqrt(self._variance_at(null)))

    def pvalues(self, null: Floats) -> list[PValue]:
        alternative = self.plan.alternative
        t = self._t(null.item())
        pvalue = special.stdtr(self._df, -orient_to_alternative(np.array([t]), alternative).item())
        applies = t * self._towards_no_effect < 0
        pvalue *= applies / alpha_per_tail(alternative, 1.0)  # Doubled if two-sided.
        return [ComputedPValue.of(max(pvalue, self._other.pvalue(null) if self._other else 0.0))]

    def bounds(self, alpha: float) -> tuple[Floats, Floats]:
        from scipy.optimize import brentq

        t = -special.stdtrit(self._df, min(alpha_per_tail(self.plan.alternative, alpha), 0.5))
        max_variance = max(
            map(self._variance_at, (self._effect, self.plan.observed.traits.no_effect))
        )
        # Slightly beyond the furthest that the bound can lie, so that the root is bracketed.
        search_end = self._effect + self._towards_no_effect * 1.001 * t * np.sqrt(max_variance)
        bound = brentq(lambda null: abs(self._t(null)) - t, self._effect, search_end, xtol=1e-14)
        lower, upper = np.sort([self._effect, bound])[:, None, None]
        if self._other is not None:
            other_lower, other_upper = self._other.bounds(alpha)
            lower = np.minimum(lower, other_lower)
            upper = np.maximum(upper, other_upper)
        return bounds_for_alternative(self.plan.alternative, lower, upper)
