"""Second opinions on ratios, whose test changes with the null value."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from robustperm._caution import Diagnostic
from robustperm._typing import Floats
from robustperm.plan import Plan
from robustperm.safeguards.base import ComputedPValue, PValue, Safeguard, normal_pvalue
from robustperm.safeguards.proportions import events_of
from robustperm.safeguards.search import bracket
from robustperm.scaled_plan import ScaledPlan

_FURTHEST = 60  # On the logarithm.


class AtEachNull(Safeguard):
    """``safeguard_of`` a plan is about what is tested for it: see `Plan.tested`."""

    def __init__(self, plan: Plan, safeguard_of: Callable[[Plan], Safeguard | None]) -> None:
        super().__init__(plan)
        self._safeguard_of, own = safeguard_of, safeguard_of(plan)
        self.handles, self.title = frozenset(), "Welch's test"
        if own is not None:
            self.handles, self.title, self.replaces_permutation = (
                own.handles,
                own.title,
                own.replaces_permutation,
            )
            self.caveat = own.caveat
        self._own = own

    @property
    def as_tested(self) -> Safeguard | None:
        return None if self._own is None or self._own.plan is self.plan else self._own

    def _at(self, null: Floats) -> Safeguard | None:
        is_own = (null == self.plan.null).all()
        return self._own if is_own else self._safeguard_of(replace(self.plan, null=null))

    def pvalues(self, null: Floats) -> list[PValue]:
        own = self._at(null)
        return [ComputedPValue.of(0.0)] if own is None else own.pvalues(own.plan.null)

    def is_exact_at(self, null: Floats) -> bool:
        own = self._at(null)
        return own is not None and own.is_exact_at(own.plan.null)

    def bounds(self, alpha: float) -> tuple[Floats, Floats]:
        from scipy.optimize import brentq

        effect, error = (x.item() for x in self.plan.effects)
        is_finite = abs(effect) < _FURTHEST and 0 < error < _FURTHEST
        start, step = (effect, error) if is_finite else (np.sign(effect) * _FURTHEST / 2, 1.0)

        def bound(side: int) -> float:
            def margin(distance: float) -> float:
                null = np.full((1, 1), start + side * step * distance or 1e-12)
                return alpha - self.pvalue(null)

            is_open = self.plan.alternative == ("less" if side < 0 else "greater")
            found = None if is_open else bracket(lambda d: margin(d) >= 0, 2.0, _FURTHEST / step)
            if found is None:
                return side * np.inf
            return start + side * step * brentq(margin, *found, xtol=1e-8)

        return np.full((1, 1), bound(-1)), np.full((1, 1), bound(1))


def ratio_of_proportions(plan: Plan) -> Safeguard | None:
    """None unless the one effect is a ratio of two groups' risks or odds, or of paired risks."""
    if not isinstance(plan, ScaledPlan) or not plan.scale.link or plan.null.size > 1:
        return None
    own = plan.as_difference.observed
    if own.pairs is not None:
        are_risks = own.pool.units is None and np.isin(own.pairs, (0, 1)).all()
        return (
            RatioOfPairedRisks(plan, own.pairs) if are_risks and plan.scale.link == "log" else None
        )
    if not plan.preserves_signs or (events := events_of(own)) is None:
        return None
    values = own.pool.original_values()
    low, high = values.min(), values.max()
    if low == high and high in (0, 1):  # No row has the event, or each has.
        return RatioOfProportions(plan, high * np.array(own.pool.sizes))
    is_a_risk = low == 0 and (plan.scale.link == "log" or high == 1)
    return RatioOfProportions(plan, events) if is_a_risk else None


class RatioOfProportions(Safeguard):
    """The score test of Miettinen and Nurminen (1985), for a risk ratio or an odds ratio."""

    title = "the score test of Miettinen and Nurminen"
    handles = frozenset(Diagnostic)
    replaces_permutation = True

    def __init__(self, plan: Plan, events: Floats) -> None:
        super().__init__(plan)
        (weights,), sizes = plan.contrasts.matrix, np.array(plan.observed.pool.sizes, float)
        pair = [weights.argmin(), weights.argmax()]
        self._events, self._sizes, self._weight = events[pair], sizes[pair], weights.max()

    def pvalues(self, null: Floats) -> list[PValue]:
        ratio = np.exp(np.clip(null.item() / self._weight, -_FURTHEST, _FURTHEST))
        (x0, x1), (n0, n1), total = self._events, self._sizes, self._events.sum()
        if self.plan.scale.link == "log":
            # The reference's risk of greatest likelihood is the smaller root of a quadratic.
            b = n1 * ratio + x1 + n0 + x0 * ratio
            p0 = 2 * total / (b + np.sqrt(max(b * b - 4 * (n0 + n1) * ratio * total, 0.0)))
            excess = x1 / n1 - ratio * x0 / n0
            variance = ratio * p0 * (1 - ratio * p0) / n1 + ratio**2 * p0 * (1 - p0) / n0
        else:
            odds = _reference_odds(ratio, total, n0, n1)
            spreads = np.array(
                [n0 * odds / (1 + odds) ** 2, n1 * ratio * odds / (1 + ratio * odds) ** 2]
            )
            gaps = n0 * odds / (1 + odds) - x0, x1 - n1 * ratio * odds / (1 + ratio * odds)
            excess, variance = gaps[spreads.argmin()], spreads.prod() / max(spreads.sum(), 1e-300)
        z = excess / np.sqrt(max(variance * (n0 + n1) / (n0 + n1 - 1), 1e-300))
        return [normal_pvalue(z, self.plan.alternative)]


class RatioOfPairedRisks(Safeguard):
    """A score test. Under the ratio r, second - r first has the variance r P(they differ)."""

    title = "a score test of paired risks"
    handles = frozenset(Diagnostic)
    replaces_permutation = True

    def __init__(self, plan: Plan, pairs: Floats) -> None:
        super().__init__(plan)
        self._size, self._risks, self._both = (
            pairs.shape[1],
            pairs.mean(axis=1),
            pairs.prod(axis=0).mean(),
        )

    def pvalues(self, null: Floats) -> list[PValue]:
        r, (p0, p1) = np.exp(np.clip(null.item(), -_FURTHEST, _FURTHEST)), self._risks
        side, either = 1, p0 + p1 - self._both
        if r > 1:  # From the other end, the root below cancels fewer digits.
            side, r, p0, p1 = -1, 1 / r, p1, p0
        falls, rises = p0 - self._both, p1 - self._both
        # The chance of a rise that has the greatest likelihood is the root of a quadratic.
        b = p1 - r * r * (p0 + 2 * rises)
        root = np.sqrt((p1 - r * r * p0) ** 2 + 4 * r * r * rises * falls)
        rise = max(root - b, 0.0) / (2 * r * (r + 1))
        differing = rise * (1 + r) + (1 - r) * either
        z = side * (p1 - r * p0) / np.sqrt(max(r * differing / self._size, 1e-300))
        return [normal_pvalue(z, self.plan.alternative)]


def _reference_odds(ratio: float, total: float, n0: float, n1: float) -> float:
    """At which the expected events of both groups sum to those seen."""
    a, b = ratio * max(n0 + n1 - total, 1e-9), n0 - total + ratio * (n1 - total)
    root = np.sqrt(b * b + 4 * a * total)
    return 2 * total / (b + root) if b > 0 else (root - b) / (2 * a)
