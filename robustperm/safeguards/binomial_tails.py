"""Score statistics for binomial counts, and their tail probabilities by summation over tables.

Independent groups have x_g events in n_g trials. For H0: sum(c_g p_g) = d, the statistic of
Miettinen and Nurminen (1985), without their factor N / (N - 1) on the variance, is

    z = (sum(c_g x_g / n_g) - d) / sqrt(sum(c_g² p_g (1 - p_g) / n_g)).

Here p is the maximum likelihood estimate under H0. With a Lagrange multiplier m, each p_g solves
the quadratic x_g - n_g p_g = m c_g p_g (1 - p_g), and m is chosen so that H0 holds.

Of n pairs, r change from 0 to 1 ("rises") and f from 1 to 0 ("falls"). For H0: P(rise) - P(fall) =
d, with q the maximum likelihood estimate of P(fall) under H0, the statistic of Tango (1998) is

    z = ((r - f) / n - d) / sqrt((2 q + d (1 - d)) / n).

A "table" is one possible set of counts. A tail probability is the total probability, at the
estimates under H0, of the tables whose z is at least the observed one. The sum is approximate if
counts are thinned (`binomial_support`) or tables are sampled (`binomial_tables`).
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import special

from robustperm._jit import kernel
from robustperm._typing import Floats

_NEGLIGIBLE = 1e-16  # Counts with a smaller probability are left out.
# Counts are enumerated within this many standard deviations of their mean, plus a margin.
_SUPPORT_SDS = 9
_SUPPORT_MARGIN = 25  # The margin covers the long tail of a small mean.
_MAX_HALF_WIDTH = 1000  # From this half-width on, the counts are thinned to an even grid.
_GRID_HALF_SIZE = 200  # That grid has about this many points on each side of the mean.

_MAX_N_FOR_BISECTION = 1000  # With more trials, the search for a count starts with secant steps.
_N_SECANT_STEPS = 10  # After this many steps, the search goes on by bisection.
_SECANT_OFFSET = 10  # The distance between the first two counts that the search tries.
_TIE_TOLERANCE = 1e-9  # The relative difference within which two score statistics tie.

_MAX_NEWTON_STEPS = 200  # The limit on iterations for the Lagrange multiplier.
_NULL_TOLERANCE = 1e-14  # A contrast this close to its null value equals it.


def binomial_support(size: int, probability: float) -> tuple[Floats, Floats]:
    """Return the non-negligible counts, or an even grid of them, and their probabilities."""
    probability = min(max(probability, 0.0), 1.0)
    mean = size * probability
    half_width = _SUPPORT_SDS * np.sqrt(size * probability * (1 - probability)) + _SUPPORT_MARGIN
    step = 1 if half_width < _MAX_HALF_WIDTH else int(half_width // _GRID_HALF_SIZE)
    counts = np.arange(
        max(0, int(mean - half_width)), min(size, int(mean + half_width)) + 1.0, step
    )
    log_kernel = special.xlogy(counts, probability) + special.xlog1py(size - counts, -probability)
    probabilities = np.exp(log_kernel - special.betaln(counts + 1, size - counts + 1)) / (size + 1)
    # On a grid, each count also stands for its neighbours.
    probabilities /= probabilities.sum() if step > 1 else 1.0
    return counts[probabilities > _NEGLIGIBLE], probabilities[probabilities > _NEGLIGIBLE]


@lru_cache(maxsize=4)
def _sobol_points(dimension: int, count: int) -> Floats:
    """Return fixed quasi-random points (dimension, count), strictly inside the unit cube."""
    from scipy.stats import qmc

    # Half a step of the sampler's grid keeps the points away from 0.
    return qmc.Sobol(dimension, rng=0).random(count).T + 2.0**-31


def binomial_tables(sizes: Floats, probabilities: Floats, max_tables: int) -> tuple[Floats, Floats]:
    """Return the counts (table, group) of independent binomials, and each table's probability.

    If several groups have over ``max_tables`` tables, that many are sampled by Sobol' points.
    """
    supports = [
        binomial_support(int(size), p) for size, p in zip(sizes, probabilities, strict=True)
    ]
    if len(supports) == 1 or np.prod([float(len(counts)) for counts, _ in supports]) <= max_tables:
        counts, weights = (np.meshgrid(*field) for field in zip(*supports, strict=True))
        return np.reshape(counts, (len(sizes), -1)).T, np.prod(weights, axis=0).ravel()
    drawn = [
        counts[np.searchsorted(weights.cumsum()[:-1], points)]
        for (counts, weights), points in zip(
            supports, _sobol_points(len(sizes), max_tables), strict=True
        )
    ]
    return np.array(drawn).T, np.full(max_tables, 1 / max_tables)


def _secant(before: tuple[Floats, Floats], last: tuple[Floats, Floats]) -> Floats:
    """Return the root of the line through two points (x, y)."""
    x0, y0 = before
    x1, y1 = last
    with np.errstate(all="ignore"):
        return x1 - y1 * (x1 - x0) / (y1 - y0)


def upper_tail(
    score: Callable[[Floats], Floats],
    observed: float,
    weights: Floats,
    size: Any,
    probability: float,
) -> float:
    """Return P(score >= observed), for a score that increases with one binomial count.

    ``weights`` has the probability of each table of the other counts. Given a table, the last count
    is Binomial(size, probability), and ``score`` maps one such count per table to the statistics.
    ``size`` is one number, or one for each table.

    Bisection finds each table's smallest count that reaches ``observed``, and the binomial tails
    from there are summed. In large samples the score is nearly linear, so secant steps come first.
    """
    threshold = observed - _TIE_TOLERANCE * (1 + abs(observed))
    low = np.zeros(len(weights))
    high = np.zeros(len(weights)) + size + 1
    history: list[tuple[Floats, Floats]] = []
    while (is_open := low < high).any():
        middle = (low + high) // 2
        if np.max(size) > _MAX_N_FOR_BISECTION and len(history) < _N_SECANT_STEPS:
            if len(history) > 1:
                guess = _secant(*history[-2:])
            else:
                guess = size * probability + _SECANT_OFFSET * len(history)
            middle = np.where(
                is_open & np.isfinite(guess), np.ceil(guess).clip(low, high - 1), middle
            )
        history.append((middle, score(np.minimum(middle, size)) - threshold))
        is_reached = history[-1][1] >= 0
        low = np.where(is_open & ~is_reached, middle + 1, low)
        high = np.where(is_reached, middle, high)
    with np.errstate(invalid="ignore"):
        tails = special.betainc(low, size - low + 1, probability)  # P(count >= low)
    return float(weights @ np.where(low == 0, 1.0, np.where(low > size, 0.0, tails)))


@kernel
def _restricted_proportion(count: float, size: float, multiplier: float) -> tuple[float, float]:
    """Return the root p of count - size p = multiplier p (1 - p), and -dp / d(multiplier)."""
    total = size + multiplier
    root = np.sqrt(max(total * total - 4 * multiplier * count, 0.0))
    p = 2 * count / (total + root) if total > 0 else (total - root) / (2 * multiplier)
    p = min(max(p, 0.0), 1.0)
    return p, p * (1 - p) / root if root > 0 else 0.0


@kernel
def _solve_restricted(
    counts: Floats, sizes: Floats, weights: Floats, null: float, out: Floats
) -> None:
    """Fill ``out`` with each table's p, by Newton's method on m with bisection as a fallback."""
    for table in range(len(counts)):
        multiplier = 0.0
        low = -np.inf
        high = np.inf
        for _ in range(_MAX_NEWTON_STEPS):
            difference = -null
            slope = 0.0
            for g in range(len(sizes)):
                p, derivative = _restricted_proportion(
                    counts[table, g], sizes[g], multiplier * weights[g]
                )
                out[table, g] = p
                difference += weights[g] * p
                slope += weights[g] ** 2 * derivative
            if abs(difference) < _NULL_TOLERANCE:
                break
            if difference > 0:
                low = multiplier
            else:
                high = multiplier
            max_step = 4 * abs(multiplier) + sizes.max()  # Guards against a slope near 0.
            step = min(abs(difference) / slope, max_step) if slope > 0 else max_step
            multiplier += step if difference > 0 else -step
            if not low < multiplier < high:
                multiplier = (low + high) / 2


def restricted_proportions(counts: Floats, sizes: Floats, weights: Floats, null: float) -> Floats:
    """Return the maximum likelihood estimates of p under H0: ``weights @ p = null``.

    Shapes: counts and the result (table, group); sizes and weights (group,).
    """
    proportions = np.empty(counts.shape)
    _solve_restricted(np.ascontiguousarray(counts, float), sizes, weights, null, proportions)
    return proportions


def jointly_restricted_proportions(
    counts: Floats, sizes: Floats, contrasts: Floats, null: Floats
) -> Floats:
    """Return the maximum likelihood estimates of p under H0: ``contrasts @ p = null``.

    The counts are those of one table. The Lagrangian dual is minimized over the multipliers.
    """
    from scipy.optimize import minimize
    from scipy.special import xlogy

    scale = sizes.mean()

    def proportions(multipliers: Floats) -> Floats:
        group_multipliers = scale * multipliers @ contrasts
        groups = zip(counts, sizes, group_multipliers, strict=True)
        return np.array([_restricted_proportion(*group)[0] for group in groups])

    def dual(multipliers: Floats) -> tuple[float, Floats]:
        p = proportions(multipliers)
        likelihood = np.sum(xlogy(counts, p) + xlogy(sizes - counts, 1 - p)) / scale
        return likelihood + multipliers @ (null - contrasts @ p), null - contrasts @ p

    options = {"gtol": 1e-11, "ftol": 0.0}
    limits = [(-1e6, 1e6)] * len(null)  # For an unattainable null, the multipliers diverge.
    start = np.zeros(len(null))
    return proportions(minimize(dual, start, jac=True, bounds=limits, options=options).x)


def _z_statistic(difference: Floats, variance: Floats) -> Floats:
    """Return difference / sqrt(variance). With no variance, z is 0 or huge but finite."""
    is_zero = np.abs(difference) < _NULL_TOLERANCE
    return np.where(is_zero, 0.0, difference / np.sqrt(np.maximum(variance, 1e-300)))


def contrast_scores(counts: Floats, sizes: Floats, weights: Floats, null: float) -> Floats:
    """Return Miettinen and Nurminen's z for each table of ``counts`` (table, group)."""
    p = restricted_proportions(counts, sizes, weights, null)
    return _z_statistic(counts @ (weights / sizes) - null, p * (1 - p) @ (weights**2 / sizes))


def restricted_fall_probability(falls: Floats, rises: Floats, size: int, null: float) -> Floats:
    """Return q, the maximum likelihood estimate of P(fall) if P(rise) - P(fall) = ``null``.

    It is the larger root of 2 n q² + linear q - f d (1 - d) = 0, and at least max(0, -d).
    """
    linear = (2 * size - rises + falls) * null - rises - falls
    discriminant = linear * linear + 8 * size * falls * null * (1 - null)
    root = (np.sqrt(np.maximum(discriminant, 0.0)) - linear) / (4 * size)
    return np.maximum(root, max(0.0, -null))


def paired_scores(falls: Floats, rises: Floats, size: int, null: float) -> Floats:
    """Return Tango's z for these counts of discordant pairs, among ``size`` pairs."""
    variance = 2 * restricted_fall_probability(falls, rises, size, null) + null * (1 - null)
    return _z_statistic((rises - falls) / size - null, variance / size)
