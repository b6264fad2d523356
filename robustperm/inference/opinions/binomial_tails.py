"""Tail probabilities of a statistic of binomial counts."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import special

from robustperm._typing import Floats

_NEGLIGIBLE = 1e-16


def support(size: int, chance: float) -> tuple[Floats, Floats]:
    """The counts that can occur, and their chances."""
    mean, reach = size * chance, 9 * np.sqrt(size * chance * (1 - chance)) + 25
    counts = np.arange(max(0, int(mean - reach)), min(size, int(mean + reach)) + 1.0)
    logs = special.xlogy(counts, chance) + special.xlog1py(size - counts, -chance)
    chances = np.exp(logs - special.betaln(counts + 1, size - counts + 1)) / (size + 1)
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


def upper_tail(
    score: Callable[[Floats], Floats], observed: float, weights: Floats, size: Any, chance: float
) -> float:
    """The chance that the score reaches ``observed``.

    Each of ``weights`` is the chance of a table of all counts but one. That one is binomial, and
    ``score`` rises with it, so bisection finds in every table the count from which it is reached.
    """
    floor = observed - 1e-9 * (1 + abs(observed))
    low, high = np.zeros(len(weights)), np.zeros(len(weights)) + size + 1
    while (is_open := low < high).any():
        middle = (low + high) // 2
        is_reached = score(np.minimum(middle, size)) >= floor
        low, high = (
            np.where(is_open & ~is_reached, middle + 1, low),
            np.where(is_reached, middle, high),
        )
    with np.errstate(invalid="ignore"):
        tails = special.betainc(low, size - low + 1, chance)
    return float(weights @ np.where(low == 0, 1.0, np.where(low > size, 0.0, tails)))
