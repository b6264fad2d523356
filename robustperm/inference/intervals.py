"""Confidence intervals from one resampling of a plan. `comparisons` builds on them."""

import math
from dataclasses import replace
from itertools import count
from typing import Any, NamedTuple

import numpy as np
from scipy.special import rel_entr

from robustperm._caution import texts
from robustperm._options import confidence_level
from robustperm._typing import Booleans, Floats
from robustperm.inference.critical import critical_values
from robustperm.inference.inversion import inverted_bounds
from robustperm.plan import Plan, as_maximum
from robustperm.resampling.tails import Tail
from robustperm.safeguards.base import open_ended, per_side
from robustperm.safeguards.cautions import shift_cautions
from robustperm.safeguards.rule import Diagnosis, diagnose, reported_pvalue
from robustperm.safeguards.wider_errors import wider_errors
from robustperm.scaled_plan import ScaledPlan, is_rescaled
from robustperm.statistics.base import in_data_units
from robustperm.statistics.estimates import Moments

NO_ERROR = (
    "An effect has a standard error of 0, or one that float64 cannot hold, so its interval is the "
    "whole range, or all of it beyond a null value that is rejected."
)
_NEAR_ZERO = (
    "The data cannot rule out that a group's {} is 0{}, so the interval is open on one side at "
    "least. A ratio grows without limit as its reference nears 0."
)
_ON_A_LINE = (
    "The points lie exactly on a line, so the correlation has no standard error, and its interval "
    "says little. Check whether one variable was computed from the other."
)


class Intervals(NamedTuple):
    """Bounds laid out as the plan's effects are. ``caveat`` says why any is doubtful."""

    lower: Floats
    upper: Floats
    method: str
    caveat: str

    def agreeing(self, plan: Plan, null: Any, pvalues: Any, alpha: float) -> "Intervals":
        """Stretched to hold each null value that its test keeps, and cut at one that it rejects.

        With ties a p-value need not fall steadily, so the null's own has the last word. Among
        several effects nothing is cut: adjusted p-values may reject more than intervals do.
        """
        is_kept = pvalues > alpha
        lower = np.where(is_kept, np.minimum(self.lower, null), self.lower)
        upper = np.where(is_kept, np.maximum(self.upper, null), self.upper)
        if plan.null.size == 1 and not is_kept and lower <= null <= upper:
            gap = plan.effects[0] - null
            step = np.maximum(
                1e-9 * np.abs(np.nan_to_num(gap, posinf=1, neginf=1)), np.spacing(np.abs(null))
            )
            if plan.alternative == "greater" or (plan.alternative != "less" and gap > 0):
                lower, upper = null + step, np.maximum(upper, null + step)
            else:
                lower, upper = np.minimum(lower, null - step), null - step
            return Intervals(lower, upper, f"{self.method}, cut at a rejected null", self.caveat)
        return self._replace(lower=lower, upper=upper)


def resampled_intervals(plan: Plan, alpha: float) -> Intervals:
    """A value lies inside unless every test that the default consults rejects it."""
    method = heading(plan, alpha)
    found, has_no_error = diagnose(plan), False
    wider = None if found.replaces_permutation else wider_errors(plan, None)
    if isinstance(plan, ScaledPlan):  # No effect has a test of its own, unlike all other values.
        found = diagnose(replace(plan, null=plan.null + 1.0))
        if not (found.replaces_permutation or (is_rescaled(plan) and plan.null.size == 1)):
            return resampled_intervals(plan.on_link_scale, alpha)
    is_alone = found.safeguard is not None and found.safeguard.replaces_in_intervals
    if found.safeguard is not None and is_alone:
        lower, upper = found.safeguard.bounds(alpha)
        method += f"the values that {found.safeguard.inverted} does not reject"
    elif plan.null.size == 1 and (plan.observed.traits.is_location or is_rescaled(plan)):
        lower, upper = (np.full((1, 1), bound) for bound in inverted_bounds(plan, alpha))
        method += "the values that this test does not reject"
    elif plan.null.size == 1 and plan.effects[1] == 0 and (n_draws := _disjoint_draws(plan)):
        lower, upper = _hoeffding_bounds(plan, n_draws, alpha)
        method += "by Hoeffding's inequality, since the standard error is 0"
    else:
        maximum = _maximum(plan)
        lower, upper = _from_quantiles(plan, maximum, alpha)
        prepivot = maximum.prepivots.describe(maximum.form)
        method += f"from the {plan.scheme.kind} quantiles of {maximum.form.title}"
        method += f" (prepivot: {prepivot})" if prepivot else ""
        method += ", widened by the second opinion" if found.safeguard or wider else ""
        has_no_error = not _is_usable(plan.effects[1]).all()
    for safeguard in [] if is_alone else filter(None, [found.safeguard, wider]):
        least, most = safeguard.bounds(alpha)
        lower, upper = np.minimum(lower, least), np.maximum(upper, most)
    caveat = NO_ERROR if has_no_error else caveat_of(found, lower, upper, alpha)
    caveat = caveat or (wider.caveat if wider else "")
    low, high = plan.effect_range()
    intervals = Intervals(lower.clip(low, high), upper.clip(low, high), method, caveat)
    if is_alone:  # No effect has a resampling test of its own.
        for value in np.unique([plan.observed.traits.no_effect, plan.null.item()]):
            at = replace(plan, null=np.full((1, 1), value))
            # Zeros and ones are a proportion for a null between them, but differences for 0.
            if type(diagnose(at).safeguard) is type(diagnose(plan).safeguard):
                intervals = intervals.agreeing(plan, at.null, reported_pvalue(at).pvalue, alpha)
    return intervals


def _disjoint_draws(plan: Plan) -> int:
    """How many independent values of a bounded U-statistic's kernel the data hold; else 0."""
    statistic = plan.observed.base
    if not statistic.traits.degree or np.isinf(statistic.traits.bounds).any():
        return 0
    return min(plan.observed.pool.n_units) // statistic.traits.degree


def _hoeffding_bounds(plan: Plan, n_draws: int, alpha: float) -> tuple[Floats, Floats]:
    """The chances p with n KL(estimate, p) <= -log(level), which hold for any distribution.

    For an estimate of 1, the lower bound is the n-th root of the level.
    """
    from scipy.optimize import brentq

    low, high = plan.effect_range()
    share = ((plan.effects[0] - low) / (high - low)).clip(0, 1).item()
    most = -math.log(per_side(plan.alternative, alpha)) / n_draws

    def excess(p: float) -> float:
        return min(rel_entr(share, p) + rel_entr(1 - share, 1 - p) - most, 1.0)

    ends = (brentq(excess, share, end) if excess(end) > 0 else end for end in (0.0, 1.0))
    return open_ended(plan.alternative, *(low + (high - low) * end for end in ends))


def heading(plan: Plan, alpha: float) -> str:
    sides = {"two-sided": "", "greater": " lower bound", "less": " upper bound"}
    return f"{confidence_level(alpha)}{sides[plan.alternative]}, " + "simultaneous, " * (
        plan.null.size > 1
    )


def caveat_of(found: Diagnosis, lower: Floats, upper: Floats, alpha: float) -> str:
    plan = found.plan
    needed = [lower] * (plan.alternative != "less") + [upper] * (plan.alternative != "greater")
    if np.isinf(needed).any():
        if plan.scale.link and plan.critical_rank(alpha):
            name = plan.observed.traits.name
            return _NEAR_ZERO.format(name, " or 1" * (plan.scale.link == "logit"))
        if _is_on_a_line(plan):
            return _ON_A_LINE
        cause = "the samples are too small or too tied"
        if not plan.form.is_monotone_in_t:
            cause = "the form looks one way only, or the samples are too small"
        if not plan.scheme.exact and not plan.critical_rank(alpha):
            cause = "n_resamples is too small"
        text = f"The interval is unbounded: {cause} to reject distant values at {alpha:g}."
        return text + _enough_units(plan, alpha)
    if not found.replaces_permutation and (enough := _enough_units(plan, alpha)):
        return f"The samples are too small for the test to reject at {alpha:g}.{enough}"
    if plan.observed.traits.is_location:
        return "".join(texts(found.unhandled(shift_cautions(plan.observed))))
    return ""


def _is_on_a_line(plan: Plan) -> bool:
    """Pearson's correlation is the one bounded parameter whose test is inverted."""
    traits = plan.observed.traits
    return (
        traits.is_location
        and not traits.is_linear
        and np.abs(plan.effects[0]).max() > traits.bounds[1] - 1e-12
    )


def _enough_units(plan: Plan, alpha: float) -> str:
    """A sentence on how many would do, if two groups or the pairs have too few arrangements."""
    scheme, needed = plan.scheme, 1 / per_side(plan.alternative, alpha)
    if not scheme.exact or scheme.count >= needed or not plan.form.is_signed:
        return ""
    if len(scheme.sizes) == 2 and scheme.count == math.comb(sum(scheme.sizes), scheme.sizes[0]):
        n = next(n for n in count(1) if math.comb(2 * n, n) >= needed)
        text, assumed = f" That takes {n} {scheme.unit}s in each group.", "data"
    elif scheme.unit == "pair" and scheme.count == 2 ** sum(scheme.sizes):
        text, assumed = (
            f" That takes {math.ceil(math.log2(needed))} pairs or values.",
            "differences",
        )
    else:
        return ""
    by_t = f" A t test can reject with fewer only by assuming normal {assumed}."
    return text + by_t * (plan.observed.traits.name == "mean")


def _maximum(plan: Plan) -> Plan:
    """The test of the most extreme effect. Locations are first aligned, so that its null holds."""
    null = (
        plan.effects[0]
        if plan.observed.traits.is_location
        else plan.with_contrasts(plan.contrasts).null
    )
    return replace(as_maximum(plan), null=null)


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
