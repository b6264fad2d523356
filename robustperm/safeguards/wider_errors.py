"""A second opinion on nonzero nulls, where an estimate's error shrinks as it strays from no effect.

An overestimate then also looks too precise. So t is taken with the error that the null would give.
A probability's variance is about proportional to p (1 - p), as in Wilson's interval. A sample that
misses its long tail overstates a standardized effect, and understates the error of its spread.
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
    open_ended,
    per_side,
)

_NEAR_AN_END = 0.2
_LONG_TAIL = (
    "The data are skewed, so the spread that standardizes the effect rests on a few large values. "
    "If the tail is as long as a lognormal's, the interval often overstates the effect. A "
    "difference or a ratio needs no spread."
)


def wider_errors(plan: Plan, other: Safeguard | None) -> "WiderErrors | None":
    """None unless the plan has one effect that needs it. It joins any ``other`` opinion."""
    traits = plan.observed.traits
    is_a_chance = traits.no_effect == 0.5 and traits.bounds == (0.0, 1.0)
    if not (is_a_chance or plan.scale.tail_variance) or plan.null.size > 1:
        return None
    effect, error = (x.item() for x in plan.effects)
    if not (plan.prepivots.automatic and 0 < error < np.inf):
        return None
    if not is_a_chance:
        variance_at = partial(_of_standardized, effect, error, plan.scale.tail_variance)
        found = WiderErrors(plan, Diagnostic.LONG_TAIL, variance_at, other)
        found.caveat = _LONG_TAIL * (variance_at(effect) > 1.25 * error**2)
        return found
    if 0 < min(effect, 1 - effect) < _NEAR_AN_END:
        return WiderErrors(
            plan, Diagnostic.NEAR_BOUNDARY, partial(_of_a_chance, effect, error), other
        )
    return None


def _of_a_chance(effect: float, error: float, null: float) -> float:
    return error**2 * max(null * (1 - null) / (effect * (1 - effect)), 1.0)


def _of_standardized(effect: float, error: float, tail_variance: float, null: float) -> float:
    return error**2 + tail_variance * max(null * effect, 0.0)


class WiderErrors(Safeguard):
    """It speaks only of nulls that lie on the side of no effect."""

    def __init__(
        self,
        plan: Plan,
        diagnostic: Diagnostic,
        variance_at: Callable[[float], float],
        other: Safeguard | None,
    ) -> None:
        super().__init__(plan)
        self.diagnostic, self._variance_at, self._other = diagnostic, variance_at, other
        self.title = "a t test with the error at the null value"
        self.title += f", beside {other.title}," if other else ""
        self.handles = other.handles if other else frozenset()
        self._effect, self._df = plan.effects[0].item(), plan.observed.degrees_of_freedom.min()
        self._inward = -1 if self._effect > plan.observed.traits.no_effect else 1

    def _t(self, null: float) -> float:
        return float((self._effect - null) / np.sqrt(self._variance_at(null)))

    def pvalues(self, null: Floats) -> list[PValue]:
        alternative, t = self.plan.alternative, self._t(null.item())
        pvalue = special.stdtr(self._df, -orient_to_alternative(np.array([t]), alternative).item())
        pvalue *= (t * self._inward < 0) / per_side(alternative, 1.0)
        return [ComputedPValue.of(max(pvalue, self._other.pvalue(null) if self._other else 0.0))]

    def bounds(self, alpha: float) -> tuple[Floats, Floats]:
        from scipy.optimize import brentq

        t = -special.stdtrit(self._df, min(per_side(self.plan.alternative, alpha), 0.5))
        widest = max(map(self._variance_at, (self._effect, self.plan.observed.traits.no_effect)))
        far = self._effect + self._inward * 1.001 * t * np.sqrt(widest)
        bound = brentq(lambda null: abs(self._t(null)) - t, self._effect, far, xtol=1e-14)
        lower, upper = np.sort([self._effect, bound])[:, None, None]
        if self._other is not None:
            least, most = self._other.bounds(alpha)
            lower, upper = np.minimum(lower, least), np.maximum(upper, most)
        return open_ended(self.plan.alternative, lower, upper)
