"""A test and an interval for each of several effects, which agree with one another.

By default each effect is tested on its own groups, so that no other group can spoil it. Its
p-value is then referred to the law of the most extreme effect, and its interval is its own test's,
at the level that this law allows. A named prepivot, or very few rows, permute the maximum instead.
"""

from functools import cached_property

import numpy as np

from robustperm._typing import Floats
from robustperm.engine.progress import share, steps
from robustperm.inference.intervals import NO_ERROR, Intervals, heading, resampled_intervals
from robustperm.inference.multiplicity import STEP_DOWN, adjust_pvalues, step_down
from robustperm.inference.opinions.base import Opinion
from robustperm.inference.opinions.maximum_law import MaximumLaw
from robustperm.inference.opinions.melded import Melded
from robustperm.inference.opinions.proportions import are_two_valued
from robustperm.inference.plan import Plan
from robustperm.inference.review import far_tail_opinion, may_consult, reported


def own_test(plan: Plan, contrast: int, component: int) -> Plan:
    one = plan.one_effect(contrast, component)
    return one.on_its_own_groups() if plan.null.size > 1 and may_consult(plan) else one


def _resolution(plan: Plan) -> float:
    """The smallest p-value that resampling can give."""
    return len(plan.form.tails) / (plan.scheme.count + (not plan.scheme.exact))


class Comparisons:
    """Everything is laid out as the plan's effects are."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan

    @cached_property
    def pvalues(self) -> Floats:
        return np.reshape(
            [reported(one).pvalue for one in steps(self._each)], self._plan.null.shape
        )

    @cached_property
    def adjusted(self) -> Floats:
        """By stepping down from the most extreme effect."""
        with share(0.1):
            raw = self.pvalues
        if raw.size == 1 or not may_consult(self._plan):
            return step_down(self._plan, raw)
        own = [
            pvalue if far is None else max(far.pvalue(one.null), pvalue - _resolution(one))
            for pvalue, one, far in zip(raw.flat, self._each, self._far_tails, strict=True)
        ]
        return np.maximum(self._law.step_down(np.array(own)).reshape(raw.shape), raw)

    def table(self, adjust: str | None, alpha: float) -> tuple[Intervals, Floats, Floats]:
        """The intervals, and the p-values before and after this adjustment."""
        with share(0.2):
            raw = self.pvalues
        with share(0.85):
            intervals = self.intervals(alpha, is_tabled=True)
        if adjust == STEP_DOWN:
            return intervals, raw, self.adjusted
        adjusted = adjust_pvalues(raw.ravel(), adjust, alpha).reshape(raw.shape)
        return intervals.reaching(self._plan.null, adjusted > alpha), raw, adjusted

    def intervals(self, alpha: float, is_tabled: bool = False) -> Intervals:
        """``is_tabled`` if they will stand beside the adjusted p-values."""
        plan = self._plan
        if plan.null.size == 1:
            return resampled_intervals(plan, alpha)
        if not plan.parameter.has_every_variance:
            low, high = (np.broadcast_to(x, plan.null.shape) for x in plan.effect_range())
            caveat = "A group is too small for a standard error, so the intervals are unbounded."
            return Intervals(low, high, heading(plan, alpha).rstrip(", "), caveat)
        # With a named bootstrap, the search for each effect's own bounds would take minutes.
        is_costly = bool(plan.prepivots.draws) and not plan.prepivots.automatic
        with share(0.8):
            found = (
                self._from_own_tests(alpha)
                if may_consult(plan)
                else self._from_the_maximum(alpha, is_costly)
            )
        if is_costly and not is_tabled:
            return found
        if ((found.lower <= plan.null) & (plan.null <= found.upper)).all():
            return found
        # With ties a p-value need not fall steadily, and then the null's own has the last word.
        return found.reaching(plan.null, self.adjusted > alpha)

    @cached_property
    def _each(self) -> list[Plan]:
        return [own_test(self._plan, *place) for place in np.ndindex(self._plan.null.shape)]

    @cached_property
    def _far_tails(self) -> list[Opinion | None]:
        return [far_tail_opinion(one) for one in self._each]

    @property
    def _law(self) -> MaximumLaw:
        return MaximumLaw(self._plan)  # Not kept, since its draws would swell a pickled result.

    def _from_the_maximum(self, alpha: float, is_costly: bool) -> Intervals:
        plans = [self._plan, *([] if is_costly else self._each)]
        found, *parts = (resampled_intervals(plan, alpha) for plan in steps(plans))
        return self._widened(found, parts) if parts else found

    def _from_own_tests(self, alpha: float) -> Intervals:
        plan, level, parts = self._plan, self._law.level(alpha), []
        is_two_valued = are_two_valued(plan.parameter).all()  # Two constant groups need not be.
        for one, far in zip(steps(self._each), self._far_tails, strict=True):
            if far is None:
                parts.append(resampled_intervals(one, level))
                continue
            own = resampled_intervals(one, min(alpha, level + _resolution(one)))
            lower, upper = far.bounds(level)
            if one.effects[1].item() == 0 and not (isinstance(far, Melded) or is_two_valued):
                lower, upper, own = lower - np.inf, upper + np.inf, own._replace(caveat=NO_ERROR)
            parts.append(
                own._replace(lower=np.minimum(own.lower, lower), upper=np.maximum(own.upper, upper))
            )
        method = f"{heading(plan, alpha)}from each effect's own test at the level {level:.2g}"
        nothing = np.full(plan.null.shape, np.inf)
        return self._widened(Intervals(nothing, -nothing, method, ""), parts)

    def _widened(self, found: Intervals, parts: list[Intervals]) -> Intervals:
        shape, (low, high) = self._plan.null.shape, self._plan.effect_range()
        lower, upper = (np.reshape([part[side] for part in parts], shape) for side in (0, 1))
        return Intervals(
            np.minimum(found.lower, lower).clip(low, high),
            np.maximum(found.upper, upper).clip(low, high),
            found.method,
            min((each.caveat for each in (found, *parts) if each.caveat), default=""),
        )
