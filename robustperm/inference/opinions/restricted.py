"""Binomial proportions estimated under a null, and the score statistic that uses them.

With a Lagrange multiplier for the null, each group's likelihood equation is a quadratic.
"""

import numpy as np

from robustperm._jit import kernel
from robustperm._typing import Floats


@kernel
def _proportion(count: float, size: float, pull: float) -> tuple[float, float]:
    """The root of count - size p = pull p (1 - p), and minus its derivative by ``pull``."""
    total = size + pull
    root = np.sqrt(max(total * total - 4 * pull * count, 0.0))
    p = 2 * count / (total + root) if total > 0 else (total - root) / (2 * pull)
    p = min(max(p, 0.0), 1.0)
    return p, p * (1 - p) / root if root > 0 else 0.0


@kernel
def _restrict(counts: Floats, sizes: Floats, weights: Floats, null: float, out: Floats) -> None:
    """Newton's method on the multiplier, which falls back on bisection."""
    for table in range(len(counts)):
        multiplier, low, high = 0.0, -np.inf, np.inf
        for _ in range(200):
            excess, slope = -null, 0.0
            for g in range(len(sizes)):
                p, change = _proportion(counts[table, g], sizes[g], multiplier * weights[g])
                out[table, g] = p
                excess, slope = excess + weights[g] * p, slope + weights[g] ** 2 * change
            if abs(excess) < 1e-14:
                break
            low, high = (multiplier, high) if excess > 0 else (low, multiplier)
            reach = 4 * abs(multiplier) + sizes.max()
            step = min(abs(excess) / slope, reach) if slope > 0 else reach
            multiplier += step if excess > 0 else -step
            if not low < multiplier < high:
                multiplier = (low + high) / 2


def restricted_proportions(counts: Floats, sizes: Floats, weights: Floats, null: float) -> Floats:
    """``p[table, group]`` of greatest likelihood, among those whose contrast is ``null``."""
    proportions = np.empty(counts.shape)
    _restrict(np.ascontiguousarray(counts, float), sizes, weights, null, proportions)
    return proportions


def jointly_restricted(counts: Floats, sizes: Floats, contrasts: Floats, null: Floats) -> Floats:
    """As `restricted_proportions`, for one table and several contrasts, by the dual problem."""
    from scipy.optimize import minimize
    from scipy.special import xlogy

    scale = sizes.mean()

    def proportions(multipliers: Floats) -> Floats:
        pulls = scale * multipliers @ contrasts
        return np.array([_proportion(*each)[0] for each in zip(counts, sizes, pulls, strict=True)])

    def dual(multipliers: Floats) -> tuple[float, Floats]:
        p = proportions(multipliers)
        likelihood = np.sum(xlogy(counts, p) + xlogy(sizes - counts, 1 - p)) / scale
        return likelihood + multipliers @ (null - contrasts @ p), null - contrasts @ p

    options = {"gtol": 1e-11, "ftol": 0.0}
    limits = [(-1e6, 1e6)] * len(null)  # A null that no proportions meet has no multiplier.
    start = np.zeros(len(null))
    return proportions(minimize(dual, start, jac=True, bounds=limits, options=options).x)


def _ratio(excess: Floats, variance: Floats) -> Floats:
    return np.where(np.abs(excess) < 1e-14, 0.0, excess / np.sqrt(np.maximum(variance, 1e-300)))


def contrast_scores(counts: Floats, sizes: Floats, weights: Floats, null: float) -> Floats:
    """The statistic of Miettinen and Nurminen (1985), less their constant factor."""
    p = restricted_proportions(counts, sizes, weights, null)
    return _ratio(counts @ (weights / sizes) - null, p * (1 - p) @ (weights**2 / sizes))


def restricted_falls(falls: Floats, rises: Floats, size: int, null: float) -> Floats:
    """Of paired binary data, the chance of a fall when rises are likelier by ``null``."""
    linear = (2 * size - rises + falls) * null - rises - falls
    square = linear * linear + 8 * size * falls * null * (1 - null)
    return np.maximum((np.sqrt(np.maximum(square, 0.0)) - linear) / (4 * size), max(0.0, -null))


def paired_scores(falls: Floats, rises: Floats, size: int, null: float) -> Floats:
    """The statistic of Tango (1998)."""
    variance = 2 * restricted_falls(falls, rises, size, null) + null * (1 - null)
    return _ratio((rises - falls) / size - null, variance / size)
