"""Confidence bounds of a generalized linear model, by inverting the sign-flip test."""

import math
from contextlib import suppress

from scipy.special import ndtri

from robustperm.inference.critical import critical_values
from robustperm.plan import Plan
from robustperm.regression.glm import NoConvergence
from robustperm.resampling.progress import progress_fraction
from robustperm.resampling.tails import Tail
from robustperm.safeguards.base import per_side
from robustperm.safeguards.glm_bounds import (
    at_null,
    first_rejection,
    null_model,
    observed_statistic,
    score_bound,
)


def flipped_bound(plan: Plan, side: int, tail: int, alpha: float) -> float:
    """Where the flips begin to reject, in the form's ``tail``.

    They reject every finite value of an infinite estimate, so there the score test is asked first.
    """
    rank, z = plan.critical_rank(alpha), -float(ndtri(per_side(plan.alternative, alpha)))
    sign = -1 if plan.form.tails[tail] is Tail.LESS else 1

    def margin(at: Plan) -> float:
        with progress_fraction(0.1):
            critical = sign * critical_values(at, rank)[tail]
        tie = at.form.tolerance.relative * (1 + abs(critical))
        return -side * observed_statistic(at) - critical - tie

    if not null_model(plan).is_separated:
        bound = first_rejection(plan, side, margin, z)
    elif math.isfinite(bound := score_bound(plan, side, z)) and margin(at_null(plan, bound)) <= 0:
        bound = first_rejection(plan, side, margin, 0.0, bound)
    # With few events, the flips can reject some values and keep more distant ones again.
    with suppress(NoConvergence):
        if side * bound < 0 and margin(at_null(plan, 0.0)) <= 0:
            return first_rejection(plan, side, margin, 0.0, 0.0)
    return bound
