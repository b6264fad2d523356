"""Score statistics of binomial counts, and their tail probabilities.

The statistics use the proportions estimated under the null. With a Lagrange multiplier for that
null, each group's likelihood equation is a quadratic.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import special

from robustperm._jit import kernel
from robustperm._typing import Floats

_NEGLIGIBLE = 1e-16
_MOST_BISECTED, _N_SECANTS = 1000, 10


def support(size: int, chance: float) -> tuple[Floats, Floats]:
    """The counts that can occur, and their chances. Of very many, an even grid will do."""
    chance = min(max(chance, 0.0), 1.0)
    mean, reach = size * chance, 9 * np.sqrt(size * chance * (1 - chance)) + 25
    step = 1 if reach < 1000 else int(reach // 200)
    counts = np.arange(max(0, int(mean - reach)), min(size, int(mean + reach)) + 1.0, step)
    logs = special.xlogy(counts, chance) + special.xlog1py(size - counts, -chance)
    chances = np.exp(logs - special.betaln(counts + 1, size - counts + 1)) / (size + 1)
    chances /= chances.sum() if step > 1 else 1.0
    return counts[chances > _NEGLIGIBLE], chances[chances > _NEGLIGIBLE]


@lru_cache(maxsize=4)
def _even_points(dimension: int, count: int) -> Floats:
    from scipy.stats import qmc

    return qmc.Sobol(dimension, rng=0).random(count).T + 2.0**-31


def tables(sizes: Floats, chances: Floats, most: int) -> tuple[Floats, Floats]:
    """``counts[table, group]`` and their chances: all tables, or ``most`` evenly spread ones."""
    supports = [support(int(size), p) for size, p in zip(sizes, chances, strict=True)]
    if len(supports) == 1 or np.prod([float(len(counts)) for counts, _ in supports]) <= most:
        counts, weights = (np.meshgrid(*field) for field in zip(*supports, strict=True))
        return np.reshape(counts, (len(sizes), -1)).T, np.prod(weights, axis=0).ravel()
    drawn = [
        counts[np.searchsorted(weights.cumsum()[:-1], points)]
        for (counts, weights), points in zip(supports, _even_points(len(sizes), most), strict=True)
    ]
    return np.array(drawn).T, np.full(most, 1 / most)


def _secant(before: tuple[Floats, Floats], last: tuple[Floats, Floats]) -> Floats:
    (x0, y0), (x1, y1) = before, last
    with np.errstate(all="ignore"):
        return x1 - y1 * (x1 - x0) / (y1 - y0)


def upper_tail(
    score: Callable[[Floats], Floats], observed: float, weights: Floats, size: Any, chance: float
) -> float:
    """The chance that the score reaches ``observed``.

    Each of ``weights`` is the chance of a table of all counts but one. That one is binomial, and
    ``score`` rises with it, so bisection finds in every table the count from which it is reached.
    Among many rows the score is nearly linear, so secants choose the first counts to try.
    """
    floor = observed - 1e-9 * (1 + abs(observed))
    low, high = np.zeros(len(weights)), np.zeros(len(weights)) + size + 1
    seen: list[tuple[Floats, Floats]] = []
    while (is_open := low < high).any():
        middle = (low + high) // 2
        if np.max(size) > _MOST_BISECTED and len(seen) < _N_SECANTS:
            guess = _secant(*seen[-2:]) if len(seen) > 1 else size * chance + 10 * len(seen)
            middle = np.where(
                is_open & np.isfinite(guess), np.ceil(guess).clip(low, high - 1), middle
            )
        seen.append((middle, score(np.minimum(middle, size)) - floor))
        is_reached = seen[-1][1] >= 0
        low, high = (
            np.where(is_open & ~is_reached, middle + 1, low),
            np.where(is_reached, middle, high),
        )
    with np.errstate(invalid="ignore"):
        tails = special.betainc(low, size - low + 1, chance)
    return float(weights @ np.where(low == 0, 1.0, np.where(low > size, 0.0, tails)))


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
