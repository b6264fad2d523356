"""The upper tail of a weighted sum of independent chi-squares, each on one degree of freedom.

The Laplace transform is inverted along a hyperbola through the integrand's saddle point. There
the trapezoidal rule converges geometrically, and the error is relative however far out the tail.
"""

import math

import numpy as np

from robustperm._jit import kernel
from robustperm._typing import Floats

_STEP = 0.15
_BEND = 0.4  # Below 1, or the integrand of a nearly normal sum would grow along the path.


@kernel
def _saddle(weights: Floats, x: float) -> float:
    """The gap 1 - 2 s at the saddle point s, when the largest weight is 1."""
    gap = min(1.0 / (x + 4.0), 0.5)  # From this side, Newton's steps stay in the interval.
    low, high = 0.0, 1.0
    for _ in range(100):
        slope, curvature = -x - 2.0 / (1.0 - gap), 2.0 / (1.0 - gap) ** 2
        for weight in weights:
            term = weight / (1.0 - weight + weight * gap)
            slope += term
            curvature += term * term
        low, high = (gap, high) if slope > 0 else (low, gap)
        step = slope / curvature
        if abs(step) < 1e-8 * gap:
            break
        gap = gap + step if low < gap + step < high else (low + high) / 2
    return gap


@kernel
def _log_tail(weights: Floats, x: float, rates: Floats) -> float:
    gap = _saddle(weights, x)
    saddle = (1.0 - gap) / 2
    height, curvature = -saddle * x - math.log(saddle), 1.0 / saddle**2
    for j, weight in enumerate(weights):
        rest = 1.0 - weight + weight * gap
        rates[j] = 2 * weight / rest
        height -= math.log(rest) / 2
        curvature += rates[j] ** 2 / 2
    width, total, growth = curvature**-0.5, 0.5, 1.0
    # Below the mean, the integrand oscillates faster along the path.
    step = _STEP / 3 if x < weights.sum() and len(weights) > 16 else _STEP
    for _ in range(1000):
        growth *= math.exp(step)
        cosh, sinh = (growth + 1 / growth) / 2, (growth - 1 / growth) / 2
        z = width * complex(_BEND * (cosh - 1), sinh)
        # The square root's branch follows from how often the product has wound round zero.
        product, sign = 1.0 + 0j, 1.0
        for rate in rates:
            turned = product * (1 - rate * z)
            if product.imag < 0 <= turned.imag:
                sign = -sign
            product = turned
        if not abs(product.real) + abs(product.imag) < 1e150:
            break
        term = sign * np.exp(-z * x) * complex(cosh, -_BEND * sinh)
        term /= np.sqrt(product) * (1 + z / saddle)
        total += term.real
        if abs(term.real) + abs(term.imag) < 1e-11:
            break
    return min(0.0, height + math.log(total * width * step / math.pi))


@kernel
def _log_tails(weights: Floats, points: Floats, logs: Floats) -> None:
    rates = np.empty(weights.shape[1])
    for i, x in enumerate(points):
        if x > 1e100:
            logs[i] = -x / 2
        elif x > 0:
            logs[i] = _log_tail(weights[i], x, rates)


def log_weighted_chi_square_tail(weights: Floats, points: Floats) -> Floats:
    """For each ``i``, the log of P(sum of ``weights[i, j]`` times a chi-square >= points[i])."""
    largest = weights.max(axis=1)
    with np.errstate(divide="ignore", over="ignore"):
        points = np.divide(points, np.abs(largest), out=np.zeros(len(points)), where=points > 0)
    weights = np.maximum(weights, 0.0) / np.where(largest > 0, largest, 1.0)[:, None]
    logs = np.zeros(len(points))
    _log_tails(np.ascontiguousarray(weights), points, logs)
    return logs
