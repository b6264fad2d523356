"""The upper tail of Q = sum_j w_j X_j, where the X_j are independent chi-squares on 1 df.

Gaussian prepivoting of a quadratic form needs this tail. Fogarty (2021, section 5.3) computes it by
Davies's algorithm; the quadrature here is the library's own. With the largest weight scaled to 1,
inversion of the moment generating function M(s) = prod_j (1 - 2 w_j s)**(-1/2) gives

    P(Q >= x) = 1 / (2 pi i) * integral of M(s) exp(-s x) / s ds

along an upward path that crosses the real axis between 0 and 1/2. The path is the hyperbola

    s(u) = s0 + width * (bend * (cosh(u) - 1) + i sinh(u)),

where s0 is the saddle point of the integrand, and 1 / width**2 is the second derivative of its
logarithm there. On this path the trapezoidal rule in u converges geometrically. The integrand's
value at s0 is factored out as a logarithm, so small probabilities keep their relative accuracy.
"""

import math

import numpy as np

from robustperm._jit import kernel
from robustperm._typing import Floats

_STEP = 0.15  # The step of the trapezoidal rule in u.
_BEND = 0.4  # Below 1, or the integrand of a nearly normal sum would grow along the path.


@kernel
def _saddle(weights: Floats, x: float) -> float:
    """Return v = 1 - 2 s0, where s0 solves sum_j w_j / (1 - 2 w_j s) = x + 1 / s.

    Newton's method runs in v, and falls back on bisection if it leaves the bracket.
    """
    v = min(1.0 / (x + 4.0), 0.5)  # From this side, Newton's steps stay in the interval.
    low = 0.0
    high = 1.0
    for _ in range(100):
        slope = -x - 2.0 / (1.0 - v)
        curvature = 2.0 / (1.0 - v) ** 2
        for weight in weights:
            term = weight / (1.0 - weight + weight * v)
            slope += term
            curvature += term * term
        if slope > 0:
            low = v
        else:
            high = v
        step = slope / curvature
        if abs(step) < 1e-8 * v:
            break
        v = v + step if low < v + step < high else (low + high) / 2
    return v


@kernel
def _log_tail(weights: Floats, x: float, rates: Floats) -> float:
    """Return log P(Q >= x). ``rates`` is scratch space for 2 w_j / (1 - 2 w_j s0)."""
    v = _saddle(weights, x)
    saddle = (1.0 - v) / 2
    log_height = -saddle * x - math.log(saddle)  # Becomes the log of the integrand at s0.
    curvature = 1.0 / saddle**2
    for j, weight in enumerate(weights):
        factor = 1.0 - weight + weight * v  # 1 - 2 w_j s0
        rates[j] = 2 * weight / factor
        log_height -= math.log(factor) / 2
        curvature += rates[j] ** 2 / 2
    width = curvature**-0.5
    total = 0.5  # Half the term at u = 0. By symmetry, only u > 0 is summed.
    exp_u = 1.0
    # Below the mean of a sum of many terms, the integrand oscillates faster. 3 and 16 are tuned.
    step = _STEP / 3 if x < weights.sum() and len(weights) > 16 else _STEP
    for _ in range(1000):
        exp_u *= math.exp(step)
        cosh = (exp_u + 1 / exp_u) / 2
        sinh = (exp_u - 1 / exp_u) / 2
        z = width * complex(_BEND * (cosh - 1), sinh)  # s(u) - s0
        # The square root's branch follows from how often the product has wound round zero.
        product = 1.0 + 0j  # Becomes (M(s0) / M(s))**2.
        sign = 1.0
        for rate in rates:
            next_product = product * (1 - rate * z)
            if product.imag < 0 <= next_product.imag:
                sign = -sign
            product = next_product
        if not abs(product.real) + abs(product.imag) < 1e150:  # The other terms are negligible.
            break
        term = sign * np.exp(-z * x) * complex(cosh, -_BEND * sinh)
        term /= np.sqrt(product) * (1 + z / saddle)
        total += term.real
        if abs(term.real) + abs(term.imag) < 1e-11:  # Negligible beside the first term, 0.5.
            break
    return min(0.0, log_height + math.log(total * width * step / math.pi))


@kernel
def _log_tails(weights: Floats, points: Floats, logs: Floats) -> None:
    rates = np.empty(weights.shape[1])
    for i, x in enumerate(points):
        if x > 1e100:  # The leading term is exact to rounding.
            logs[i] = -x / 2
        elif x > 0:
            logs[i] = _log_tail(weights[i], x, rates)


def log_weighted_chi_square_tail(weights: Floats, points: Floats) -> Floats:
    """Return log P(sum_j weights[i, j] * X_j >= points[i]) for each i.

    Negative weights, which come from rounding, count as 0. A point that is not positive gives 0.
    Shapes: weights (resample, term); points and result (resample,).
    """
    largest = weights.max(axis=1)
    with np.errstate(divide="ignore", over="ignore"):
        points = np.divide(points, np.abs(largest), out=np.zeros(len(points)), where=points > 0)
    weights = np.maximum(weights, 0.0) / np.where(largest > 0, largest, 1.0)[:, None]
    logs = np.zeros(len(points))
    _log_tails(np.ascontiguousarray(weights), points, logs)
    return logs
