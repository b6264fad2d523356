"""Confidence bounds for a generalized linear model's effect, by inverting the sign-flip test.

At each null value b the model is fitted again, and the signs of its scores are flipped (Hemerik,
Goeman and Finos 2020). With the observed statistic t(b), and the critical value c(b) of the flips,
the lower bound solves t(b) = c(b). The upper bound solves the same equation in the other tail.
There may be several solutions; the search starts at the normal approximation to the bound. It
brackets a root by steps away from the estimate, and refines it by Brent's method.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cache

import numpy as np
from scipy.special import ndtri

from robustperm.inference.critical import critical_values
from robustperm.plan import Plan
from robustperm.regression.glm import NoConvergence
from robustperm.resampling.progress import progress_fraction
from robustperm.resampling.tails import Tail
from robustperm.safeguards.base import alpha_per_tail
from robustperm.safeguards.score_test import null_model, rao_test
from robustperm.safeguards.search import bracket, root

_MAX_STEP = 200  # In standard errors. If the search needs a longer step, the bound is infinite.
_TOLERANCE = 1e-6  # The accuracy of a bound, in standard errors.
# If the null model does not converge, these fractions of the distance are tried in turn.
_BACKOFF_FACTORS = 0.85 ** np.arange(6)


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
        return -side * _observed_statistic(null_plan) - critical - tolerance

    if not null_model(plan).is_separated:
        bound = _first_rejection(plan, side, excess, z)
    else:
        bound = rao_test(plan).bounds(alpha)[side > 0].item()
        if math.isfinite(bound) and excess(_at_null(plan, bound)) <= 0:
            bound = _first_rejection(plan, side, excess, 0.0, bound)
    # With few events, the test can reject some values but not more distant ones. If the bound
    # excludes 0 although 0 is not rejected, search again from there.
    with suppress(NoConvergence):
        if side * bound < 0 and excess(_at_null(plan, 0.0)) <= 0:
            return _first_rejection(plan, side, excess, 0.0, 0.0)
    return bound


def _first_rejection(
    plan: Plan,
    side: int,
    margin: Callable[[Plan], float],
    guess: float,
    start: float | None = None,
) -> float:
    """Return the null value on one side at which ``margin`` turns positive.

    The search begins ``guess`` standard errors from ``start``, which by default is the estimate. A
    step can overshoot to a null value that cannot be fitted. Such a value counts as rejected only
    if a nearer one is.
    """
    effect = plan.effects[0].item()
    step = null_model(plan).search_step
    if math.isnan(effect) or effect == side * math.inf:
        return side * math.inf
    if start is None:
        start = effect if math.isfinite(effect) else 0.0

    @cache
    def margin_at(distance: float) -> float:
        # Only a positive distance is retried nearer to the start.
        for tried in distance * _BACKOFF_FACTORS[: 1 if distance <= 0 else None]:
            with suppress(NoConvergence):
                return margin(_at_null(plan, start + side * step * tried))
        return -1.0  # No fit converged, which counts as not rejected.

    ends = bracket(lambda distance: margin_at(distance) > 0, guess, _MAX_STEP)
    if ends is None:
        return side * math.inf
    return start + side * step * (root(margin_at, ends, xtol=_TOLERANCE) - _TOLERANCE)


def _at_null(plan: Plan, null: float) -> Plan:
    """Return the same test of another null value."""
    return replace(plan, null=np.full((1, 1), null))


def _observed_statistic(plan: Plan) -> float:
    """Return the sign-flip test's statistic on the observed sample."""
    return plan.scorer().score_observed().statistic.item()
