"""Safeguard tests of ratios: one that is chosen at each null value, and score tests for risks.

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

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from robustperm._caution import Diagnostic
from robustperm._typing import Floats
from robustperm.plan import Plan
from robustperm.safeguards.base import ComputedPValue, PValue, Safeguard, normal_pvalue
from robustperm.safeguards.proportions import event_counts
from robustperm.safeguards.search import bracket
from robustperm.scaled_plan import ScaledPlan

_MAX_LOG_RATIO = 60  # Null values are clipped to this size, and the search for a bound ends there.
_INITIAL_DISTANCE = 2.0  # That search starts this many standard errors from the estimate.


class AtEachNull(Safeguard):
    """A safeguard test that is chosen anew at each null value, by ``safeguard_of(plan)``.

    The chosen test may belong to another plan (see `Plan.tested`), and is evaluated at that plan's
    null value. Where none is chosen the p-value is 0, so the permutation test decides.
    """

    def __init__(self, plan: Plan, safeguard_of: Callable[[Plan], Safeguard | None]) -> None:
        super().__init__(plan)
        self._safeguard_of = safeguard_of
        safeguard = safeguard_of(plan)
        self.handles = frozenset()
        self.title = "a large-sample test"
        if safeguard is not None:
            self.handles = safeguard.handles
            self.title = safeguard.title
            self.replaces_permutation = safeguard.replaces_permutation
            self.caveat = safeguard.caveat
        self._safeguard = safeguard

    @property
    def as_tested(self) -> Safeguard | None:
        if self._safeguard is None or self._safeguard.plan is self.plan:
            return None
        return self._safeguard

    def _safeguard_at(self, null: Floats) -> Safeguard | None:
        if (null == self.plan.null).all():
            return self._safeguard
        return self._safeguard_of(replace(self.plan, null=null))

    def pvalues(self, null: Floats) -> list[PValue]:
        safeguard = self._safeguard_at(null)
        if safeguard is None:
            return [ComputedPValue.of(0.0)]
        return safeguard.pvalues(safeguard.plan.null)

    def is_exact_at(self, null: Floats) -> bool:
        safeguard = self._safeguard_at(null)
        return safeguard is not None and safeguard.is_exact_at(safeguard.plan.null)

    def bounds(self, alpha: float) -> tuple[Floats, Floats]:
        from scipy.optimize import brentq

        effect, se = (x.item() for x in self.plan.effects)
        is_finite = abs(effect) < _MAX_LOG_RATIO and 0 < se < _MAX_LOG_RATIO
        # An empty cell leaves no usable estimate or se, so the search takes steps of 1 instead.
        start = effect if is_finite else np.sign(effect) * _MAX_LOG_RATIO / 2
        step = se if is_finite else 1.0

        def bound(side: int) -> float:
            def margin(distance: float) -> float:
                # Avoid exactly 0, where the test of no difference would be chosen.
                null = np.full((1, 1), start + side * step * distance or 1e-12)
                return alpha - self.pvalue(null)

            if self.plan.alternative == ("less" if side < 0 else "greater"):
                return side * np.inf
            ends = bracket(lambda d: margin(d) >= 0, _INITIAL_DISTANCE, _MAX_LOG_RATIO / step)
            if ends is None:
                return side * np.inf
            return start + side * step * brentq(margin, *ends, xtol=1e-8)

        return np.full((1, 1), bound(-1)), np.full((1, 1), bound(1))


def ratio_safeguard(plan: Plan) -> Safeguard | None:
    """Return the score test if the one effect is a risk ratio or odds ratio, and otherwise None.

    For pairs, only the risk ratio has such a test.
    """
    if not isinstance(plan, ScaledPlan) or not plan.scale.link or plan.null.size > 1:
        return None
    observed = plan.as_difference.observed
    if observed.pairs is not None:
        are_risks = observed.pool.units is None and np.isin(observed.pairs, (0, 1)).all()
        if are_risks and plan.scale.link == "log":
            return RatioOfPairedRisks(plan, observed.pairs)
        return None
    if not plan.preserves_signs or (events := event_counts(observed)) is None:
        return None
    values = observed.pool.original_values()
    low = values.min()
    high = values.max()
    if low == high and high in (0, 1):  # No observation is an event, or all are.
        return RatioOfProportions(plan, high * np.array(observed.pool.sizes))
    # A multiple of a 0/1 response has the same risk ratio, but odds need 0 and 1 themselves.
    is_a_risk = low == 0 and (plan.scale.link == "log" or high == 1)
    return RatioOfProportions(plan, events) if is_a_risk else None


class RatioOfProportions(Safeguard):
    """The score test of Miettinen and Nurminen (1985), for a risk ratio or an odds ratio."""

    title = "the score test of Miettinen and Nurminen"
    handles = frozenset(Diagnostic)
    replaces_permutation = True

    def __init__(self, plan: Plan, events: Floats) -> None:
        super().__init__(plan)
        (weights,) = plan.contrasts.matrix
        sizes = np.array(plan.observed.pool.sizes, float)
        pair = [weights.argmin(), weights.argmax()]  # The reference group comes first.
        self._events = events[pair]
        self._sizes = sizes[pair]
        self._weight = weights.max()  # The effect is this times the log ratio.

    def pvalues(self, null: Floats) -> list[PValue]:
        ratio = np.exp(np.clip(null.item() / self._weight, -_MAX_LOG_RATIO, _MAX_LOG_RATIO))
        x0, x1 = self._events
        n0, n1 = self._sizes
        n_events = self._events.sum()
        if self.plan.scale.link == "log":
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
        return [normal_pvalue(z, self.plan.alternative)]


class RatioOfPairedRisks(Safeguard):
    """The score test of a risk ratio in binary ``pairs`` (condition, pair)."""

    title = "a score test of paired risks"
    handles = frozenset(Diagnostic)
    replaces_permutation = True

    def __init__(self, plan: Plan, pairs: Floats) -> None:
        super().__init__(plan)
        self._size = pairs.shape[1]
        self._risks = pairs.mean(axis=1)
        self._both = pairs.prod(axis=0).mean()

    def pvalues(self, null: Floats) -> list[PValue]:
        r = np.exp(np.clip(null.item(), -_MAX_LOG_RATIO, _MAX_LOG_RATIO))
        p0, p1 = self._risks
        side = 1
        either = p0 + p1 - self._both  # The proportion of pairs with an event.
        if r > 1:  # Swap the conditions, so that the root below loses fewer digits.
            side = -1
            r = 1 / r
            p0, p1 = p1, p0
        falls = p0 - self._both  # The proportion of pairs (1, 0).
        rises = p1 - self._both  # The proportion of pairs (0, 1).
        # The maximum likelihood estimate of P(0, 1) under the null is the root of a quadratic.
        b = p1 - r * r * (p0 + 2 * rises)
        root = np.sqrt((p1 - r * r * p0) ** 2 + 4 * r * r * rises * falls)
        p_rise = max(root - b, 0.0) / (2 * r * (r + 1))
        p_discordant = p_rise * (1 + r) + (1 - r) * either
        z = side * (p1 - r * p0) / np.sqrt(max(r * p_discordant / self._size, 1e-300))
        return [normal_pvalue(z, self.plan.alternative)]


def _reference_odds(ratio: float, n_events: float, n0: float, n1: float) -> float:
    """Return group 0's odds under the null, at which the expected and observed events agree."""
    a = ratio * max(n0 + n1 - n_events, 1e-9)  # Keeps the odds finite if all are events.
    b = n0 - n_events + ratio * (n1 - n_events)
    root = np.sqrt(b * b + 4 * a * n_events)
    return 2 * n_events / (b + root) if b > 0 else (root - b) / (2 * a)
