"""The bounds at which a test of one linear effect begins to reject, from one pass."""

import math
from functools import cache

import numpy as np

from robustperm._typing import Floats
from robustperm.engine.run import map_blocks
from robustperm.engine.tails import Tail, orient
from robustperm.inference.plan import Plan
from robustperm.parameters.shared.curves import Curves
from robustperm.parameters.shared.estimates import Moments

_PRECISION, _FURTHEST = 1e-9, 1e6  # In standard errors.


def has_curves(plan: Plan) -> bool:
    """Whether the test ranks resamples by t itself, and the data's t is finite."""
    if plan.parameter.curves is None or not plan.form.is_pivotal:
        return False
    return not plan.prepivots.changes(plan.form) and 0 < plan.effects[1].item() < math.inf


class CurveSearch:
    """At a null that lies z standard errors below the estimate, the data's t is z."""

    def __init__(self, plan: Plan) -> None:
        workload = plan.parameter.workload(Moments.VARIANCE)
        blocks = map_blocks(plan.parameter.curves, plan.scheme, workload, plan.execution)
        self._plan, self._curves = plan, Curves(*map(np.concatenate, zip(*blocks, strict=True)))
        self._error = math.sqrt(plan.observed.variance.item())

    def bound(self, tail: Tail, side: int, rank: int, guess: float) -> float:
        """``side`` is -1 for the lower bound."""
        from scipy.optimize import brentq

        @cache
        def margin(distance: float) -> float:
            return self._margin(-side * distance, tail, rank)

        inside, outside, stride = guess, guess, 0.25
        while margin(outside) <= 0:
            inside, outside, stride = outside, outside + stride, 3 * stride
            if stride > _FURTHEST:
                return side * math.inf
        while inside == outside or margin(inside) > 0:
            # A two-sided test rejects again on the far side of the estimate.
            outside, inside = inside, 0.0 if inside - stride < 0 < inside else inside - stride
            if (stride := 3 * stride) > _FURTHEST:
                return side * math.inf
        distance = brentq(margin, inside, outside, xtol=_PRECISION, maxiter=500) - 2 * _PRECISION
        effect, error = (values.item() for values in self._plan.effects)
        return effect + side * distance * error

    def _margin(self, z: float, tail: Tail, rank: int) -> float:
        """Positive just where fewer than ``rank`` resamples reach the data."""
        resampled: Floats = self._curves.at(z * self._error, self._plan.parameter.noise)
        critical = np.partition(orient(resampled, (tail,))[0], -rank)[-rank]
        lowest = self._plan.form.tolerance.band(orient(np.array([z]), (tail,)))[0].item()
        return float(np.clip(lowest - critical, -1e6, 1e6)) or -1e-300
