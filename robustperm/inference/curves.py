"""The bounds at which a test of one linear effect begins to reject, from one pass."""

import math
from functools import cache

import numpy as np

from robustperm._typing import Floats
from robustperm.engine.run import NullDistribution
from robustperm.engine.tails import Tail, TailCounts, count_extremes, orient
from robustperm.inference.plan import Plan
from robustperm.parameters.shared.estimates import Moments
from robustperm.schemes.pairs import SignFlips

_PRECISION, _FURTHEST = 1e-9, 1e6  # In standard errors.
_MOST_KEPT = 100_000


def has_curves(plan: Plan) -> bool:
    """Whether the test ranks resamples by t itself, and the data's t is finite."""
    if plan.parameter.curves is None or plan.null.size > 1 or not plan.form.is_pivotal:
        return False
    return not plan.prepivots.changes(plan.form) and 0 < plan.effects[1].item() < math.inf


def run_keeping_curves(plan: Plan) -> NullDistribution:
    """As `Plan.run`. For sign flips the curves cost little more, and save an interval's pass."""
    scheme, form = plan.scheme, plan.form
    if not (isinstance(scheme, SignFlips) and scheme.count <= _MOST_KEPT and has_curves(plan)):
        return plan.run()
    gap = form.hypothesis.parameter.on_observed(Moments.ESTIMATE).theta.item()
    values, observed = plan.curves.at(gap, plan.parameter.noise), plan.scorer().score_observed()
    reached = count_extremes((form.key(values),), observed.sort_keys)
    counts = TailCounts.from_counts(reached, scheme.count, scheme.exact)
    return NullDistribution(float(observed.statistic[0]), values, counts)


class CurveSearch:
    """At a null that lies z standard errors below the estimate, the data's t is z."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self._curves = plan, plan.curves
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
