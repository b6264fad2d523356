"""Confidence bounds for a generalized linear model's effect, by inverting the sign-flip test.

At each null value b the model is fitted again, and the signs of its scores are flipped (Hemerik,
Goeman and Finos 2020). With the observed statistic t(b), and the critical value c(b) of the flips,
the lower bound solves t(b) = c(b). The upper bound solves the same equation in the other tail.
There may be several solutions; the search starts at the normal approximation to the bound.
"""

import math
from contextlib import suppress

from scipy.special import ndtri

from robustperm.inference.critical import critical_values
from robustperm.inference.glm_bounds import at_null, first_rejection, observed_statistic
from robustperm.plan import Plan
from robustperm.regression.glm import NoConvergence
from robustperm.resampling.progress import progress_fraction
from robustperm.resampling.tails import Tail
from robustperm.safeguards.base import alpha_per_tail
from robustperm.safeguards.likelihood import null_model
from robustperm.safeguards.score_test import rao_test


def sign_flip_bound(plan: Plan, side: int, tail: int, alpha: float) -> float:
    """Return the lower (``side=-1``) or upper (1) bound. ``tail`` indexes the form's tails.

    Under separation the estimate is infinite, and the sign-flip test may reject every finite value.
    The bound is then that of Rao's score test, moved outwards if the flips do not reject there.
    """
    rank = plan.critical_rank(alpha)
    z = -float(ndtri(alpha_per_tail(plan.alternative, alpha)))
    sign = -1 if plan.form.tails[tail] is Tail.LESS else 1

    def excess(null_plan: Plan) -> float:
        """Return by how much the statistic passes its critical value: positive for a rejection."""
        with progress_fraction(0.1):
            critical = sign * critical_values(null_plan, rank)[tail]
        tolerance = null_plan.form.tolerance.relative * (1 + abs(critical))
        return -side * observed_statistic(null_plan) - critical - tolerance

    if not null_model(plan).is_separated:
        bound = first_rejection(plan, side, excess, z)
    else:
        bound = rao_test(plan).bounds(alpha)[side > 0].item()
        if math.isfinite(bound) and excess(at_null(plan, bound)) <= 0:
            bound = first_rejection(plan, side, excess, 0.0, bound)
    # With few events, the test can reject some values but not more distant ones. If the bound
    # excludes 0 although 0 is not rejected, search again from there.
    with suppress(NoConvergence):
        if side * bound < 0 and excess(at_null(plan, 0.0)) <= 0:
            return first_rejection(plan, side, excess, 0.0, 0.0)
    return bound
