"""A test and an interval for each of several effects, which agree with one another.

By default each effect is tested on its own groups, so that no other group can spoil it. Its
p-value is then referred to the law of the most extreme effect, and its interval is its own test's,
at the level that this law allows. A named prepivot permutes the maximum instead.
"""

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np

from robustperm._typing import Floats
from robustperm.inference.intervals import NO_ERROR, Intervals, heading, resampled_intervals
from robustperm.multitest.adjustments import STEP_DOWN, adjust_pvalues, step_down
from robustperm.multitest.mean_pairs import MeanPairs, mean_pairs
from robustperm.plan import Plan, separate_test
from robustperm.resampling.progress import progress_fraction, steps
from robustperm.safeguards.base import Safeguard
from robustperm.safeguards.max_t import MaxTDistribution
from robustperm.safeguards.melded import Melded
from robustperm.safeguards.rule import diagnose, reported_pvalue
from robustperm.scaled_plan import ScaledPlan


def _resolution(plan: Plan) -> float:
    """The smallest p-value that resampling can give."""
    return len(plan.form.tails) / (plan.scheme.count + (not plan.scheme.exact))


class Comparisons:
    """Everything is laid out as the plan's effects are. ``pvalue`` is the whole test's."""

    def __init__(self, plan: Plan, pvalue: float = np.nan) -> None:
        self._plan, known = plan, pvalue if plan.null.size == 1 else np.nan
        self._known = np.full((2, plan.null.size), known)  # See `_both_pvalues`.
        # No effect is one null on every scale.
        is_same = (
            plan.null.size > 1
            and plan.offsets is None
            and isinstance(plan, ScaledPlan)
            and plan.preserves_signs
        )
        self._of_differences = Comparisons(plan.tested) if is_same else None
        self._tests: dict[int, tuple[Plan, Safeguard | None]] = {}

    @property
    def pvalues(self) -> Floats:
        if self._of_differences:
            return self._of_differences.pvalues
        return self._both_pvalues()[0].reshape(self._plan.null.shape)

    @cached_property
    def adjusted(self) -> Floats:
        """By stepping down from the most extreme effect."""
        if self._of_differences:
            return self._of_differences.adjusted
        with progress_fraction(0.1):
            raw = self.pvalues
        if raw.size == 1 or not self._plan.prepivots.automatic:
            return step_down(self._plan, raw)
        return np.maximum(self._max_t.step_down(self._both_pvalues()[1]).reshape(raw.shape), raw)

    def adjusted_by(self, adjust: str | None, alpha: float) -> Floats:
        if adjust == STEP_DOWN or self._plan.null.size == 1:
            return self.adjusted
        return adjust_pvalues(self.pvalues.ravel(), adjust, alpha).reshape(self._plan.null.shape)

    def intervals(self, alpha: float) -> Intervals:
        plan = self._plan
        if plan.null.size == 1:
            return resampled_intervals(plan, alpha).agreeing(plan, plan.null, self.pvalues, alpha)
        if not plan.observed.has_every_variance:
            low, high = (np.broadcast_to(x, plan.null.shape) for x in plan.effect_range())
            caveat = "A group is too small for a standard error, so the intervals are unbounded."
            return Intervals(low, high, heading(plan, alpha).rstrip(", "), caveat)
        # With a named bootstrap, the search for each effect's own bounds would take minutes.
        is_costly = bool(plan.prepivots.draws) and not plan.prepivots.automatic
        with progress_fraction(0.8):
            found = (
                self._from_own_tests(alpha)
                if plan.prepivots.automatic
                else self._from_the_maximum(alpha, is_costly)
            )
        if ((found.lower <= plan.null) & (plan.null <= found.upper)).all():
            return found  # No p-value could change these, so none is computed.
        return found.agreeing(plan, plan.null, self.adjusted, alpha)

    def separate_intervals(self, alpha: float) -> Intervals:
        """Each effect's interval at the full confidence level, with no allowance for the others."""
        plan = self._plan
        if plan.null.size == 1:
            return self.intervals(alpha)
        pvalues = self.pvalues.ravel()
        parts = [
            Comparisons(self._test(place)[0], pvalues[place]).intervals(alpha)
            for place in steps(range(plan.null.size))
        ]
        lower, upper = np.reshape([part[:2] for part in parts], (-1, 2)).T.reshape(
            2, *plan.null.shape
        )
        caveat = min(filter(None, (part.caveat for part in parts)), default="")
        return Intervals(lower, upper, parts[0].method, caveat)

    def __getstate__(self) -> dict[str, Any]:
        """The law's draws would swell a pickled result."""
        return {name: value for name, value in vars(self).items() if name != "_max_t"}

    @cached_property
    def _max_t(self) -> MaxTDistribution:
        return MaxTDistribution(self._plan)

    def _test(self, place: int) -> tuple[Plan, Safeguard | None]:
        """One effect's own test, and under the default its opinion for far tails."""
        if place not in self._tests:
            one = separate_test(self._plan, *divmod(place, self._plan.null.shape[1]))
            self._tests[place] = (
                one,
                diagnose(one).tail_safeguard if self._plan.prepivots.automatic else None,
            )
        return self._tests[place]

    def _batches(self) -> Iterable[MeanPairs]:
        return steps(mean_pairs(self._plan) if self._plan.prepivots.automatic else [])

    def _both_pvalues(self) -> Floats:
        """Each effect's own, and one that goes on below what resampling can resolve."""
        if np.isnan(self._known).all():
            with progress_fraction(0.5):
                for pairs in self._batches():
                    self._note(pairs, pairs.curves())
        for place in steps(np.flatnonzero(np.isnan(self._known[0])).tolist()):
            one, far = self._test(place)
            self._known[:, place] = pvalue = reported_pvalue(one).pvalue
            if far is not None:
                self._known[1, place] = max(far.pvalue(one.null), pvalue - _resolution(one))
        return self._known

    def _note(self, pairs: MeanPairs, curves: Floats) -> None:
        own = pairs.pvalues(curves)
        self._known[:, pairs.places] = own, np.maximum(pairs.far_pvalues, own - pairs.resolution)

    def _from_the_maximum(self, alpha: float, is_costly: bool) -> Intervals:
        places = range(0 if is_costly else self._plan.null.size)
        plans = [self._plan, *(self._test(place)[0] for place in places)]
        found, *parts = (resampled_intervals(plan, alpha) for plan in steps(plans))
        if not parts:
            return found
        bounds = np.reshape([part[:2] for part in parts], (-1, 2)).T
        return self._widened(found, bounds, [part.caveat for part in parts])

    def _from_own_tests(self, alpha: float) -> Intervals:
        plan, level = self._plan, self._max_t.level(alpha)
        bounds, caveats = np.full((2, plan.null.size), np.nan), list[str]()
        with progress_fraction(0.5):
            for pairs in self._batches():
                self._note(pairs, curves := pairs.curves())
                own_level = min(alpha, level + pairs.resolution)
                bounds[:, pairs.places] = pairs.bounds(curves, own_level, level)
        is_needed = [plan.alternative != "less", plan.alternative != "greater"]
        for place in steps(np.flatnonzero(~np.isfinite(bounds[is_needed]).all(axis=0)).tolist()):
            own = self._own_interval(*self._test(place), alpha, level)
            bounds[:, place], caveats = np.ravel(own[:2]), [*caveats, own.caveat]
        method = f"{heading(plan, alpha)}from each effect's own test at the level {level:.2g}"
        nothing = np.full(plan.null.shape, np.inf)
        return self._widened(Intervals(nothing, -nothing, method, ""), bounds, caveats)

    def _own_interval(
        self, one: Plan, far: Safeguard | None, alpha: float, level: float
    ) -> Intervals:
        if far is None:
            return resampled_intervals(one, level)
        own = resampled_intervals(one, min(alpha, level + _resolution(one)))
        lower, upper = far.bounds(level)
        has_no_error = one.effects[1].item() == 0 and not isinstance(far, Melded)
        # Two constant groups need not be of two-valued data.
        if has_no_error and not (
            far.replaces_permutation and self._plan.observed.are_binary().all()
        ):
            lower, upper, own = lower - np.inf, upper + np.inf, own._replace(caveat=NO_ERROR)
        return own._replace(lower=np.minimum(own.lower, lower), upper=np.maximum(own.upper, upper))

    def _widened(self, found: Intervals, bounds: Floats, caveats: list[str]) -> Intervals:
        (lower, upper), (low, high) = (
            bounds.reshape(2, *found.lower.shape),
            self._plan.effect_range(),
        )
        return Intervals(
            np.minimum(found.lower, lower).clip(low, high),
            np.maximum(found.upper, upper).clip(low, high),
            found.method,
            min(filter(None, [found.caveat, *caveats]), default=""),
        )
