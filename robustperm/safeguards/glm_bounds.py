"""The bounds on a generalized linear model's effect. Each null value takes a fit of its own."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cache
from typing import cast

import numpy as np

from robustperm.plan import Plan
from robustperm.regression.glm import NoConvergence
from robustperm.regression.glm_scores import GeneralizedCoefficients
from robustperm.safeguards.search import bracket

_LONGEST_STRIDE = 200
_PRECISION = 1e-6
_RETREATS = 0.85 ** np.arange(6)


def score_bound(plan: Plan, side: int, z: float, t: float = -math.inf) -> float:
    """Where the model's score test passes ``z``, and the flips' statistic ``t``.

    ``side`` is -1 for the lower bound.
    """

    def margin(at: Plan) -> float:
        own = -side * null_model(at).score_test().item() - z
        return own if math.isinf(t) else min(own, -side * observed_statistic(at) - t)

    return first_rejection(plan, side, margin, z)


def first_rejection(
    plan: Plan,
    side: int,
    margin: Callable[[Plan], float],
    guess: float,
    start: float | None = None,
) -> float:
    """``margin`` is positive where a test rejects.

    A stride can overshoot to a null that cannot be fitted. That is rejected if a nearer one is.
    """
    from scipy.optimize import brentq

    effect, step = plan.effects[0].item(), null_model(plan).stride
    if math.isnan(effect) or effect == side * math.inf:
        return side * math.inf
    if start is None:
        start = effect if math.isfinite(effect) else 0.0

    @cache
    def at(distance: float) -> float:
        for nearer in distance * _RETREATS[: 1 if distance <= 0 else None]:
            with suppress(NoConvergence):
                return margin(at_null(plan, start + side * step * nearer))
        return -1.0

    if (ends := bracket(lambda distance: at(distance) > 0, guess, _LONGEST_STRIDE)) is None:
        return side * math.inf
    return start + side * step * (brentq(at, *ends, xtol=_PRECISION) - _PRECISION)


def at_null(plan: Plan, null: float) -> Plan:
    return replace(plan, null=np.full((1, 1), null))


def null_model(plan: Plan) -> GeneralizedCoefficients:
    return cast(GeneralizedCoefficients, plan.form.hypothesis.parameter)


def observed_statistic(plan: Plan) -> float:
    return plan.scorer().score_observed().statistic.item()
