"""Confidence intervals from one resampling of a plan. `comparisons` builds on them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from robustperm._typing import Booleans, Floats
from robustperm.diagnostics.caution import texts
from robustperm.diagnostics.cautions import shift_cautions
from robustperm.engine.tails import Tail
from robustperm.inference.critical import critical_values
from robustperm.inference.inversion import inverted_bounds
from robustperm.inference.plan import Plan
from robustperm.inference.review import Review, review
from robustperm.parameters.base import in_data_units
from robustperm.parameters.shared.estimates import Moments

NO_ERROR = (
    "An effect has a standard error of 0, or one that float64 cannot hold, so its interval is the "
    "whole range."
)


class Intervals(NamedTuple):
    """Bounds laid out as the plan's effects are. ``caveat`` says why any is doubtful."""

    lower: Floats
    upper: Floats
    method: str
    caveat: str

    def reaching(self, null: Floats, is_kept: Booleans) -> "Intervals":
        """Stretched to hold each null value that its test does not reject."""
        return self._replace(
            lower=np.where(is_kept, np.minimum(self.lower, null), self.lower),
            upper=np.where(is_kept, np.maximum(self.upper, null), self.upper),
        )


def resampled_intervals(plan: Plan, alpha: float) -> Intervals:
    """A value lies inside unless every test that the default consults rejects it."""
    method = heading(plan, alpha)
    found, has_no_error = review(plan), False
    if found.opinion is not None and found.stands_alone:
        lower, upper = found.opinion.bounds(alpha)
        method += "the values that a score or binomial test does not reject"
    elif plan.null.size == 1 and plan.parameter.is_location:
        lower, upper = (np.full((1, 1), bound) for bound in inverted_bounds(plan, alpha))
        method += "the values that this test does not reject"
    else:
        maximum = _maximum(plan)
        lower, upper = _from_quantiles(plan, maximum, alpha)
        prepivot = maximum.prepivots.describe(maximum.form)
        method += f"from the {plan.scheme.kind} quantiles of {maximum.form.title}"
        method += f" (prepivot: {prepivot})" if prepivot else ""
        method += ", widened by the second opinion" if found.opinion else ""
        has_no_error = not _is_usable(plan.effects[1]).all()
    if found.opinion is not None and not found.stands_alone:
        least, most = found.opinion.bounds(alpha)
        lower, upper = np.minimum(lower, least), np.maximum(upper, most)
    caveat = NO_ERROR if has_no_error else caveat_of(found, lower, upper, alpha)
    low, high = plan.effect_range()
    return Intervals(lower.clip(low, high), upper.clip(low, high), method, caveat)


def heading(plan: Plan, alpha: float) -> str:
    sides = {"two-sided": "", "greater": " lower bound", "less": " upper bound"}
    return f"{100 * (1 - alpha):.6g}%{sides[plan.alternative]}, " + "simultaneous, " * (
        plan.null.size > 1
    )


def caveat_of(found: Review, lower: Floats, upper: Floats, alpha: float) -> str:
    plan = found.plan
    needed = [lower] * (plan.alternative != "less") + [upper] * (plan.alternative != "greater")
    if np.isinf(needed).any():
        cause = "the samples are too small or too tied"
        if not plan.form.follows_t:
            cause = "the form looks one way only, or the samples are too small"
        if not plan.scheme.exact and not plan.critical_rank(alpha):
            cause = "n_resamples is too small"
        return f"The interval is unbounded: {cause} to reject distant values at {alpha:g}."
    if plan.parameter.is_location:
        return "".join(texts(found.unanswered(shift_cautions(plan.parameter))))
    return ""


def _maximum(plan: Plan) -> Plan:
    """The test of the most extreme effect. Locations are first aligned, so that its null holds."""
    null = (
        plan.effects[0] if plan.parameter.is_location else plan.with_contrasts(plan.contrasts).null
    )
    return replace(plan.as_a_maximum(), null=null)


def _from_quantiles(plan: Plan, maximum: Plan, alpha: float) -> tuple[Floats, Floats]:
    (effects, errors), form = plan.effects, maximum.form
    below, above = -np.inf, np.inf  # The statistic's range under the null.
    if rank := maximum.critical_rank(alpha):
        for tail, value in zip(form.tails, critical_values(maximum, rank), strict=True):
            if tail is Tail.LESS:
                below = value
            else:
                above = value
        if plan.alternative == "two-sided" and len(form.tails) == 1:
            below = -above
    unit = errors
    if plan.moments == Moments.ESTIMATE:
        unit = in_data_units(np.ones_like(effects), form.exponent)
    usable = _is_usable(unit) & np.isfinite(effects)
    effects, unit = np.where(usable, effects, 0.0), np.where(usable, unit, 1.0)
    return (
        np.where(usable, effects - above * unit, -np.inf),
        np.where(usable, effects - below * unit, np.inf),
    )


def _is_usable(errors: Floats) -> Booleans:
    return (errors != 0) & ~np.isinf(errors)
