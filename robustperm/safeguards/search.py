"""The search along a line for where a test begins to reject."""

import math
from collections.abc import Callable

PRECISION = 1e-9  # Of a bound, in standard errors.

Bracket = tuple[float, float]


def bracket(
    rejects: Callable[[float], bool], distance: float, longest_stride: float
) -> Bracket | None:
    """A distance that is accepted and a larger one that is rejected, in growing strides."""
    is_rejected, stride = rejects(distance), 0.25
    while stride < longest_stride:
        other = distance - stride if is_rejected else distance + stride
        # A two-sided test rejects again on the far side of the estimate.
        other = 0.0 if other < 0 < distance else other
        if rejects(other) != is_rejected:
            return (other, distance) if is_rejected else (distance, other)
        distance, stride = other, 3 * stride
    return None


def round_number(bound: float, error: float) -> float:
    """Discrete data put a bound on a round number, which ties make part of the interval."""
    return round(bound, 5 - math.floor(math.log10(error))) + 0.0
