"""Confidence bounds for one linear effect, by test inversion in a single pass over the resamples.

At the null value estimate - z * se, the observed t is z. The estimate is linear in the data, so
five numbers for each resample (its `Curves`) give that resample's t at every null value:

    t(z) = (effect + z * slope) / sqrt(variance + 2 * z * cross + z**2 * curvature).

The test rejects where fewer than ``rank`` (`Plan.critical_rank`) resamples have a t(z) at least as
extreme as z, and the bound is found by bisection in z. This fast path is the library's own. If the
decision changes only once on each side, it gives, to within `PRECISION`, the bounds of the search
in `inversion`, which runs the test again at each null value.
"""

import math

import numpy as np

from robustperm._jit import kernel
from robustperm._typing import Floats
from robustperm.plan import Plan
from robustperm.resampling.tails import TAIL_SIGNS, Tail
from robustperm.safeguards.search import PRECISION, Bracket, bracket, round_bound
from robustperm.scaled_plan import ScaledPlan
from robustperm.statistics.capabilities import HasCurves
from robustperm.statistics.curves import Curves

_LONGEST_STRIDE = 300  # In standard errors. Further out, rounding in the curves could decide.


def has_curves(plan: Plan) -> bool:
    """Return whether the test ranks resamples by one linear effect's t, and 0 < se < inf."""
    if (
        plan.is_linearized
        or not (isinstance(plan.parameter, HasCurves) and plan.parameter.has_curves(plan.scheme))
        or plan.null.size > 1
        or not plan.form.is_pivotal
        or isinstance(plan, ScaledPlan)
    ):
        return False
    return not plan.prepivots.changes(plan.form) and 0 < plan.effects[1].item() < math.inf


@kernel
def _count_as_extreme(curves: Floats, z: float, a: float, b: float, tolerance: float) -> int:
    """Count the resamples whose t(z) is at least as extreme as z, within the tolerance for ties.

    max(a * t, b * t) is t, -t or |t|, according to the tail. The rows of ``curves`` (5, resample)
    are effect, slope, variance, cross and curvature.
    """
    threshold = max(a * z, b * z) - tolerance * (1 + abs(z))
    signed_square = threshold * abs(threshold)  # Comparing these avoids a root and a division.
    count = 0
    for i in range(curves.shape[1]):
        effect = curves[0, i] + z * curves[1, i]
        variance = max(curves[2, i] + z * (2 * curves[3, i] + z * curves[4, i]), 1e-300)
        oriented = max(a * effect, b * effect) if abs(effect) > 1e-13 else 0.0  # 0 if rounding.
        count += oriented * abs(oriented) >= signed_square * variance
    return count


@kernel
def _bisect(
    curves: Floats, sign: float, a: float, b: float, tolerance: float, rank: int, ends: Bracket
) -> float:
    """Return the distance within ``ends`` up to which z = sign * distance is not rejected."""
    inside, outside = ends
    while outside - inside > PRECISION:
        middle = (inside + outside) / 2
        if _count_as_extreme(curves, sign * middle, a, b, tolerance) >= rank:
            inside = middle
        else:
            outside = middle
    return inside - PRECISION


def in_standard_errors(curves: Curves, errors: Floats) -> Floats:
    """Rescale the curves to units of the standard error. Shapes: result (..., 5, resample)."""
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
    """Return the lower (``side=-1``) or upper (1) confidence bound, or infinity if none is found.

    ``curves`` comes from `in_standard_errors`, and ``estimate`` is the effect with its standard
    error. The search starts ``guess`` standard errors from the effect. ``tolerance`` is that for
    ties in t.
    """
    effect, se = estimate
    a, b = TAIL_SIGNS[tail]
    sign = -1.0 * side  # z is positive at a null value below the estimate.

    def rejects(distance: float) -> bool:
        return _count_as_extreme(curves, sign * distance, a, b, tolerance) < rank

    if (ends := bracket(rejects, guess, _LONGEST_STRIDE)) is None:
        return side * math.inf
    bound = effect + side * _bisect(curves, sign, a, b, tolerance, rank, ends) * se
    rounded = round_bound(bound, se)  # With discrete data, the exact bound is a round number.
    return rounded if abs(rounded - bound) <= 10 * PRECISION * se else bound
