"""A saddlepoint approximation to the permutation distribution of a group's sum, as a normal score.

Let S be the sum of m values drawn without replacement from the standardized x_1, ..., x_N, and let
f = m / N. For a tilt t, give observation i the inclusion probability

    p_i = 1 / (1 + exp(-a - t * x_i)),    where the offset a solves sum(p_i) = m.

The tilted mean of S, the Kullback-Leibler divergence from equal probabilities, and its signed root

    s(t) = sum(p_i * x_i),
    D(t) = sum(p_i * log(p_i / f) + (1 - p_i) * log((1 - p_i) / (1 - f))),
    z(t) = sign(t) * sqrt(2 * D(t))

give the approximation P(S >= s(t)) ~ 1 - Phi(z(t)), which allows for sparse or skewed x. This is
only its leading term, which is enough because the score serves to rank permutations. Each column
gets a table of (s, z) on a grid of tilts, in which the permuted sums are interpolated linearly.
`score_tables` caps |z|, and bins a column that has many distinct values.
"""

import math

import numpy as np
from scipy import special

from robustperm._jit import kernel
from robustperm._typing import Floats

_TILTS = 0.3 * 1.5 ** np.arange(22)  # The grid of t * sd(S), which would equal z for a normal S.
_MAX_DISTINCT = 128  # A column with more distinct values is binned to about this many.


@kernel
def _tilt(values: Floats, counts: Floats, size: int, tilts: Floats, table: Floats) -> None:
    """Add s(t) to ``table[0]`` and D(t) to ``table[1]``, for ascending ``tilts``.

    Each of the ``values`` occurs ``counts`` times, and ``size`` is m.
    """
    f = size / counts.sum()
    offset = np.log(f / (1 - f))
    for j, tilt in enumerate(tilts):
        # Solve for the offset by Newton's method, and bisect if a step leaves the bracket.
        # At its ends every logit is below -50 or above 50, so every p is nearly 0 or 1.
        low = -50 - tilt * values.max()
        high = 50 - tilt * values.min()
        offset = min(max(offset, low), high)
        for _ in range(200):
            excess = -float(size)
            slope = 0.0
            for i in range(len(values)):
                p = 1 / (1 + np.exp(-offset - tilt * values[i]))
                excess += counts[i] * p
                slope += counts[i] * p * (1 - p)
            if abs(excess) < 1e-7:
                break
            if excess > 0:
                high = offset
            else:
                low = offset
            offset -= excess / slope
            if not low < offset < high:
                offset = (low + high) / 2
        for i in range(len(values)):
            p = 1 / (1 + np.exp(-offset - tilt * values[i]))
            table[0, j] += counts[i] * p * values[i]
            table[1, j] += counts[i] * p * np.log(max(p, 1e-300) / f)
            table[1, j] += counts[i] * (1 - p) * np.log(max(1 - p, 1e-300) / (1 - f))


@kernel
def _log_choose(n: float, k: float) -> float:
    return math.lgamma(n + 1) - math.lgamma(k + 1) - math.lgamma(n - k + 1)


@kernel
def _log_probability_of_largest_sum(counts: Floats, size: int) -> float:
    """Return log P(S = its maximum), given the counts of the distinct values in ascending order."""
    needed = float(size)
    last = len(counts) - 1
    while needed > counts[last]:
        needed -= counts[last]
        last -= 1
    return _log_choose(counts[last], needed) - _log_choose(counts.sum(), size)


@kernel
def _distinct_values(ordered: Floats) -> tuple[Floats, Floats]:
    """Return the distinct values of a sorted array, and their counts."""
    values = np.empty(len(ordered))
    counts = np.empty(len(ordered))
    last = -1
    start = 0
    for end in range(1, len(ordered) + 1):
        if end == len(ordered) or ordered[end] != ordered[start]:
            last += 1
            values[last] = ordered[start]
            counts[last] = end - start
            start = end
    return values[: last + 1], counts[: last + 1]


def _binned_values(ordered: Floats) -> tuple[Floats, Floats]:
    """Return the distinct values and their counts or, if there are many, those of bins.

    A bin's value is its mean. The bins are narrowest at the two ends, which determine the tails.
    """
    values, counts = _distinct_values(ordered)
    if len(values) <= _MAX_DISTINCT:
        return values, counts
    lower_starts = np.geomspace(1, len(values) / 2, _MAX_DISTINCT // 2).astype(int)
    starts = np.unique([0, *lower_starts, *(len(values) - lower_starts)])
    bin_counts = np.add.reduceat(counts, starts)
    return np.add.reduceat(values * counts, starts) / bin_counts, bin_counts


def score_tables(x: Floats, size: int) -> Floats:
    """Tabulate the sums s and their normal scores z, in ascending order, for a group of ``size``.

    In each tail, |z| is capped at the score of the most extreme sum's hypergeometric probability
    (after any binning), or at 0.1 if that is larger.

    Shapes: x (column, observation), standardized; result (column, 2, knot).
    """
    n_total = x.shape[1]
    tilts = _TILTS / np.sqrt(size * (1 - size / n_total))
    n_tails = 1 if 2 * size == n_total else 2  # The sum of half of the values is symmetric.
    tails = np.zeros((len(x), n_tails, 2, len(tilts)))
    log_probabilities = np.empty((len(x), n_tails, 1))
    for column, (values, counts) in enumerate(map(_binned_values, np.sort(x))):
        for tail in range(n_tails):
            _tilt(values, counts, size, tilts, tails[column, tail])
            log_probabilities[column, tail] = _log_probability_of_largest_sum(counts, size)
            values = -values[::-1]  # The lower tail is the upper tail of -x.
            counts = counts[::-1].copy()
    tails = np.maximum.accumulate(tails.clip(0), axis=-1)  # Monotone in spite of rounding.
    max_score = np.maximum(-special.ndtri_exp(np.minimum(log_probabilities, -1e-9)), 0.1)
    tails[:, :, 1] = np.minimum(np.sqrt(2 * tails[:, :, 1]), max_score)
    origin = np.zeros((len(x), 2, 1))
    return np.concatenate([-tails[:, -1, :, ::-1], origin, tails[:, 0]], axis=-1)


@kernel
def interpolate(sums: Floats, tables: Floats, z: Floats) -> None:
    """Set ``z[column] = np.interp(sums[column], *tables[column])``, for `score_tables`' tables.

    A binary search would mispredict its branches on random sums. Instead, each segment that
    overlaps the range of the sums is applied to all of them in turn.
    """
    for column in range(len(sums)):
        s = sums[column]
        out = z[column]
        knots = tables[column, 0]
        scores = tables[column, 1]
        s_min = s[0]
        s_max = s[0]
        for i in range(len(s)):
            s_min = min(s_min, s[i])
            s_max = max(s_max, s[i])
            out[i] = scores[0]
        for j in range(len(knots)):
            following = min(j + 1, len(knots) - 1)
            start = knots[j]
            score = scores[j]
            width = knots[following] - knots[j]
            if start > s_max or (following > j and knots[following] <= s_min):
                continue
            slope = (scores[following] - score) / width if width > 0 else 0.0
            for i in range(len(s)):
                out[i] = score + slope * (s[i] - start) if s[i] >= start else out[i]
