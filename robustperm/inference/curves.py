"""The bounds at which a test of one linear effect begins to reject, from one pass."""

import math

import numpy as np

from robustperm._jit import kernel
from robustperm._typing import Floats
from robustperm.engine.run import NullDistribution
from robustperm.engine.tails import TAIL_SIGNS, Tail, TailCounts, count_extremes
from robustperm.inference.plan import Plan
from robustperm.parameters.shared.curves import Curves
from robustperm.parameters.shared.estimates import Moments
from robustperm.schemes.rearrangements import Flips

_PRECISION = 1e-9  # In standard errors.
_FURTHEST = 1e3  # Further out, the curves' rounding could decide.
_MOST_KEPT = 100_000


def has_curves(plan: Plan) -> bool:
    """Whether the test ranks resamples by t itself, and the data's t is finite."""
    if not plan.parameter.has_curves(plan.scheme) or plan.null.size > 1 or not plan.form.is_pivotal:
        return False
    return not plan.prepivots.changes(plan.form) and 0 < plan.effects[1].item() < math.inf


def run_keeping_curves(plan: Plan) -> NullDistribution:
    """As `Plan.run`. For flips of residuals the curves cost little more, and save a pass."""
    scheme, form = plan.scheme, plan.form
    is_short = scheme.count <= _MOST_KEPT and scheme.sequential is None
    if not (isinstance(scheme, Flips) and is_short and has_curves(plan)):
        return plan.run()
    gap = form.hypothesis.parameter.on_observed(Moments.ESTIMATE).theta.item()
    values, observed = plan.curves.at(gap, plan.parameter.noise), plan.scorer().score_observed()
    reached = count_extremes((form.key(values),), observed.sort_keys)
    counts = TailCounts.from_counts(reached, scheme.count, scheme.exact)
    return NullDistribution(float(observed.statistic[0]), values, counts)


@kernel
def _n_reaching(curves: Floats, z: float, a: float, b: float, tolerance: float) -> int:
    """At a null that lies z standard errors below the estimate, the data's t is z."""
    floor, count = max(a * z, b * z) - tolerance * (1 + abs(z)), 0
    bound = floor * abs(floor)  # Signed squares spare the root and the division.
    for i in range(curves.shape[1]):
        effect = curves[0, i] + z * curves[1, i]
        variance = max(curves[2, i] + z * (2 * curves[3, i] + z * curves[4, i]), 1e-300)
        turned = max(a * effect, b * effect) if abs(effect) > 1e-13 else 0.0
        count += turned * abs(turned) >= bound * variance
    return count


@kernel
def _edge(
    curves: Floats, way: float, a: float, b: float, tolerance: float, rank: int, guess: float
) -> float:
    """The last distance at which ``rank`` resamples reach the data; inf if none is found."""
    inside = outside = guess
    stride = 0.25
    while _n_reaching(curves, way * outside, a, b, tolerance) >= rank:
        inside, outside, stride = outside, outside + stride, 3 * stride
        if stride > _FURTHEST:
            return np.inf
    while inside == outside or _n_reaching(curves, way * inside, a, b, tolerance) < rank:
        # A two-sided test rejects again on the far side of the estimate.
        outside, inside = inside, 0.0 if inside - stride < 0 < inside else inside - stride
        stride *= 3
        if stride > _FURTHEST:
            return np.inf
    while outside - inside > _PRECISION:
        middle = (inside + outside) / 2
        if _n_reaching(curves, way * middle, a, b, tolerance) >= rank:
            inside = middle
        else:
            outside = middle
    return inside - _PRECISION


def in_errors(curves: Curves, errors: Floats) -> Floats:
    """``[..., field, resample]``, with the gap and the effects measured in standard errors."""
    effect, slope, variance, cross, curvature = curves
    return np.stack([effect / errors, slope, variance / errors**2, cross / errors, curvature], -2)


def round_number(bound: float, error: float) -> float:
    """Discrete data put a bound on a round number, which ties make part of the interval."""
    return round(bound, 5 - math.floor(math.log10(error))) + 0.0


def curve_bound(
    curves: Floats,
    estimate: tuple[float, float],
    tail: Tail,
    side: int,
    tolerance: float,
    rank: int,
    guess: float,
) -> float:
    """``side`` is -1 for the lower bound. It is infinite if the curves show none."""
    effect, error = estimate
    distance = _edge(curves, -1.0 * side, *TAIL_SIGNS[tail], tolerance, rank, guess)
    bound = effect + side * distance * error
    if math.isinf(bound):
        return bound
    rounded = round_number(bound, error)
    return rounded if abs(rounded - bound) <= 10 * _PRECISION * error else bound
