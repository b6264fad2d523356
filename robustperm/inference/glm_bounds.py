"""Confidence bounds for one effect of a generalized linear model (GLM), by test inversion.

A bound is a root of margin(null), a function that is positive where the test rejects. That root
is bracketed by steps away from the estimate, and refined by Brent's method. Each null value needs
its own fit of the null model. Throughout, ``side`` is -1 for the lower bound and 1 for the upper.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cache

import numpy as np

from robustperm.plan import Plan
from robustperm.regression.glm import NoConvergence
from robustperm.safeguards.likelihood import null_model
from robustperm.safeguards.search import bracket

_MAX_STEP = 200  # In standard errors. If the search needs a longer step, the bound is infinite.
_TOLERANCE = 1e-6  # The accuracy of a bound, in standard errors.
# If the null model does not converge, these fractions of the distance are tried in turn.
_BACKOFF_FACTORS = 0.85 ** np.arange(6)


def first_rejection(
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
    from scipy.optimize import brentq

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
                return margin(at_null(plan, start + side * step * tried))
        return -1.0  # No fit converged, which counts as not rejected.

    ends = bracket(lambda distance: margin_at(distance) > 0, guess, _MAX_STEP)
    if ends is None:
        return side * math.inf
    return start + side * step * (brentq(margin_at, *ends, xtol=_TOLERANCE) - _TOLERANCE)


def at_null(plan: Plan, null: float) -> Plan:
    """Return the same test of another null value."""
    return replace(plan, null=np.full((1, 1), null))


def observed_statistic(plan: Plan) -> float:
    """Return the sign-flip test's statistic on the observed sample."""
    return plan.scorer().score_observed().statistic.item()
