"""The bounds at which a test of one linear effect begins to reject, from one pass."""

import math

import numpy as np

from robustperm._jit import kernel
from robustperm._typing import Floats
from robustperm.plan import Plan
from robustperm.resampling.tails import TAIL_SIGNS, Tail
from robustperm.safeguards.search import PRECISION, Bracket, bracket, round_number
from robustperm.scaled_plan import ScaledPlan
from robustperm.statistics.capabilities import HasCurves
from robustperm.statistics.curves import Curves

_LONGEST_STRIDE = 300  # Further out, the curves' rounding could decide.


def has_curves(plan: Plan) -> bool:
    """Whether the test ranks resamples by t itself, and the data's t is finite."""
    if (
        not (isinstance(plan.parameter, HasCurves) and plan.parameter.has_curves(plan.scheme))
        or plan.null.size > 1
        or not plan.form.is_pivotal
        or isinstance(plan, ScaledPlan)
    ):
        return False
    return not plan.prepivots.changes(plan.form) and 0 < plan.effects[1].item() < math.inf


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
    curves: Floats, way: float, a: float, b: float, tolerance: float, rank: int, ends: Bracket
) -> float:
    """The last distance at which ``rank`` resamples reach the data, by compiled bisection."""
    inside, outside = ends
    while outside - inside > PRECISION:
        middle = (inside + outside) / 2
        if _n_reaching(curves, way * middle, a, b, tolerance) >= rank:
            inside = middle
        else:
            outside = middle
    return inside - PRECISION


def in_errors(curves: Curves, errors: Floats) -> Floats:
    """``[..., field, resample]``, with the gap and the effects measured in standard errors."""
    effect, slope, variance, cross, curvature = curves
    return np.stack([effect / errors, slope, variance / errors**2, cross / errors, curvature], -2)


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
    (effect, error), (a, b), way = estimate, TAIL_SIGNS[tail], -1.0 * side

    def rejects(distance: float) -> bool:
        return _n_reaching(curves, way * distance, a, b, tolerance) < rank

    if (ends := bracket(rejects, guess, _LONGEST_STRIDE)) is None:
        return side * math.inf
    bound = effect + side * _edge(curves, way, a, b, tolerance, rank, ends) * error
    rounded = round_number(bound, error)
    return rounded if abs(rounded - bound) <= 10 * PRECISION * error else bound
