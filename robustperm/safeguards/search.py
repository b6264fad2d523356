"""Bracketing, root finding and rounding of a confidence bound that is found by test inversion."""

import math
from collections.abc import Callable

PRECISION = 1e-9  # The tolerance of a confidence bound, in standard errors.
_FIRST_STEP = 0.25  # The first step of a search, in standard errors.
_STEP_GROWTH = 3  # The ratio of each step to the one before.
_ROUNDING_DIGITS = 5  # The digits of a bound that are kept after the standard error's first.

Bracket = tuple[float, float]


def bracket(rejects: Callable[[float], bool], distance: float, max_step: float) -> Bracket | None:
    """Return a distance at which a test does not reject, and a larger one at which it does.

    Distances are those of the null value from the estimate, in standard errors. The search starts
    at ``distance`` and takes growing steps. The result is None if these reach ``max_step`` first.
    """
    is_rejected = rejects(distance)
    step = _FIRST_STEP
    while step < max_step:
        candidate = distance - step if is_rejected else distance + step
        # Stop at the estimate, since a two-sided test rejects again on its other side.
        candidate = 0.0 if candidate < 0 < distance else candidate
        if rejects(candidate) != is_rejected:
            return (candidate, distance) if is_rejected else (distance, candidate)
        distance = candidate
        step = _STEP_GROWTH * step
    return None


def root(function: Callable[[float], float], ends: Bracket, **options: float) -> float:
    """Return ``scipy.optimize.brentq`` of a function that may refer to large data.

    scipy keeps its argument in a reference cycle, which would hold the data until the next garbage
    collection. So the function is passed among the extra arguments.
    """
    from scipy.optimize import brentq

    return brentq(lambda x, f: f(x), *ends, args=(function,), **options)


def round_bound(bound: float, se: float) -> float:
    """Round a confidence bound to a small fraction of the standard error.

    With discrete data the true bound is often a round number that belongs to the interval. Rounding
    keeps the search's error from excluding it.
    """
    return round(bound, _ROUNDING_DIGITS - math.floor(math.log10(se))) + 0.0  # Never -0.0.
