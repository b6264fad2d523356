"""The permutation tail of a group's sum, as a normal score, however sparse or skewed the rows.

Tilting each row's chance of being in the group moves the group's expected sum. The signed root of
twice the divergence of those chances from equal ones is then about standard normal.
"""

import math

import numpy as np
from scipy import special

from robustperm._jit import kernel
from robustperm._typing import Floats

_TILTS = 0.3 * 1.5 ** np.arange(22)  # In standard errors of the sum, if it were normal.
_MOST_VALUES = 128


@kernel
def _tilt(values: Floats, counts: Floats, size: int, tilts: Floats, table: Floats) -> None:
    """For rising tilts, the expected sum and the divergence."""
    share = size / counts.sum()
    offset = np.log(share / (1 - share))
    for j, tilt in enumerate(tilts):
        low, high = -50 - tilt * values.max(), 50 - tilt * values.min()
        offset = min(max(offset, low), high)
        for _ in range(200):
            excess, slope = -float(size), 0.0
            for i in range(len(values)):
                p = 1 / (1 + np.exp(-offset - tilt * values[i]))
                excess, slope = excess + counts[i] * p, slope + counts[i] * p * (1 - p)
            if abs(excess) < 1e-7:
                break
            low, high = (low, offset) if excess > 0 else (offset, high)
            offset -= excess / slope
            if not low < offset < high:
                offset = (low + high) / 2
        for i in range(len(values)):
            p = 1 / (1 + np.exp(-offset - tilt * values[i]))
            table[0, j] += counts[i] * p * values[i]
            table[1, j] += counts[i] * p * np.log(max(p, 1e-300) / share)
            table[1, j] += counts[i] * (1 - p) * np.log(max(1 - p, 1e-300) / (1 - share))


@kernel
def _log_choose(n: float, k: float) -> float:
    return math.lgamma(n + 1) - math.lgamma(k + 1) - math.lgamma(n - k + 1)


@kernel
def _log_chance_of_the_largest(counts: Floats, size: int) -> float:
    """That a group holds the highest values, whose counts come last."""
    needed, last = float(size), len(counts) - 1
    while needed > counts[last]:
        needed, last = needed - counts[last], last - 1
    return _log_choose(counts[last], needed) - _log_choose(counts.sum(), size)


@kernel
def _runs(ordered: Floats) -> tuple[Floats, Floats]:
    values, counts, last = ordered.copy(), np.zeros(len(ordered)), 0
    for value in ordered:
        last += value != values[last]
        values[last], counts[last] = value, counts[last] + 1
    return values[: last + 1], counts[: last + 1]


def _few_values(ordered: Floats) -> tuple[Floats, Floats]:
    """Distinct values and their counts. Of many, neighbours are merged, least so at the ends."""
    values, counts = _runs(ordered)
    if len(values) <= _MOST_VALUES:
        return values, counts
    half = np.geomspace(1, len(values) / 2, _MOST_VALUES // 2).astype(int)
    starts = np.unique([0, *half, *(len(values) - half)])
    merged = np.add.reduceat(counts, starts)
    return np.add.reduceat(values * counts, starts) / merged, merged


def score_tables(scores: Floats, size: int) -> Floats:
    """``[column, :, knot]``: rising sums of ``size`` standard scores, and each one's normal score.

    No score passes that of the most extreme sum's exact chance.
    """
    n_rows = scores.shape[1]
    tilts, n_sides = _TILTS / np.sqrt(size * (1 - size / n_rows)), 1 + (2 * size != n_rows)
    halves = np.zeros((len(scores), n_sides, 2, len(tilts)))  # Half the rows have a symmetric sum.
    logs = np.empty((len(scores), n_sides, 1))
    for column, (values, counts) in enumerate(map(_few_values, np.sort(scores))):
        for side in range(n_sides):
            _tilt(values, counts, size, tilts, halves[column, side])
            logs[column, side] = _log_chance_of_the_largest(counts, size)
            values, counts = -values[::-1], counts[::-1].copy()
    halves = np.maximum.accumulate(halves.clip(0), axis=-1)
    highest = np.maximum(-special.ndtri_exp(np.minimum(logs, -1e-9)), 0.1)
    halves[:, :, 1] = np.minimum(np.sqrt(2 * halves[:, :, 1]), highest)
    middle = np.zeros((len(scores), 2, 1))
    return np.concatenate([-halves[:, -1, :, ::-1], middle, halves[:, 0]], axis=-1)


@kernel
def interpolate(sums: Floats, tables: Floats, z: Floats) -> None:
    """As `np.interp` of ``sums[column]`` in ``tables[column]``, which `score_tables` gave.

    Random sums defeat a search's branches, so each passes over all the segments that any reaches.
    """
    for column in range(len(sums)):
        own, out, knots, scores = sums[column], z[column], tables[column, 0], tables[column, 1]
        least, most = own[0], own[0]
        for i in range(len(own)):
            least, most, out[i] = min(least, own[i]), max(most, own[i]), scores[0]
        for j in range(len(knots)):
            following = min(j + 1, len(knots) - 1)
            start, score, width = knots[j], scores[j], knots[following] - knots[j]
            if start > most or (following > j and knots[following] <= least):
                continue
            slope = (scores[following] - score) / width if width > 0 else 0.0
            for i in range(len(own)):
                out[i] = score + slope * (own[i] - start) if own[i] >= start else out[i]
