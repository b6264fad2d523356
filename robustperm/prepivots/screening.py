"""The bootstrap of Welch's t in single precision, which is twice as fast, with bounds on its error.

A draw counts as sure only if no rounding could change its verdict. Splits that the unsure draws
could decide are done again in double precision, so no p-value depends on this shortcut.
"""

import numpy as np

from robustperm._jit import summing_kernel
from robustperm._typing import Floats, Integers
from robustperm.forms.base import Form
from robustperm.resampling.tails import Tail
from robustperm.statistics.base import Rows, is_unadjusted_mean

_MOST_ROWS = 5000  # In a group. The bound on the error grows with them.
_ROUNDING = 2.0**-24


def can_screen(form: Form) -> bool:
    parameter = form.hypothesis.parameter
    sizes = parameter.pool.sizes
    is_welchs = is_unadjusted_mean(parameter) and len(sizes) == 2 and form.is_signed
    return is_welchs and form.is_pivotal and max(sizes) <= _MOST_ROWS


@summing_kernel
def _powers(values: Floats, rows: Integers, scale: float, powers: Floats) -> None:
    """``powers[split, power, i]`` of one group's deviations from its mean."""
    size = rows.shape[1]
    x = np.empty(size)
    for split in range(len(rows)):
        anchor, total = values[rows[split, size // 2]], 0.0
        for i in range(size):
            x[i] = values[np.uint64(rows[split, i])] - anchor
            total += x[i]
        for i in range(size):
            deviation = (x[i] - total / size) * scale
            powers[split, 0, i], powers[split, 1, i] = deviation, deviation * deviation


@summing_kernel
def _tally(first: Floats, second: Floats, t: Floats, terms: Floats, counts: Integers) -> None:
    """How many draws surely lie above each split's t, and how many surely below."""
    per_first, per_second, error, least, flip = terms[0], terms[1], terms[2], terms[3], terms[4]
    two, four, tiny = np.float32(2), np.float32(4), np.float32(1e-20)
    for split in range(len(t)):
        above, below, own = np.int32(0), np.int32(0), t[split]
        for i in range(first.shape[2]):
            a, b, p, q = (
                first[split, 0, i],
                second[split, 0, i],
                first[split, 1, i],
                second[split, 1, i],
            )
            variance = (p - a * a) * per_first + (q - b * b) * per_second
            unsure = four * error * (p * per_first + q * per_second) + tiny
            root = np.sqrt(max(variance, unsure))
            gap = (max(b - a, flip * (b - a)) - own * root) * root
            slack = (error * (two + p + q) / two + least) * root + abs(own) * unsure
            above = np.int32(above + ((gap > slack) & (variance > four * unsure)))
            below = np.int32(below + ((-gap > slack) & (variance > four * unsure)))
        counts[0, split], counts[1, split] = above, below


class Screen:
    """For a block of splits of two groups, whose t are ``values``."""

    step = 1  # Any number of draws suits it.

    def __init__(self, form: Form, rows: Rows, values: Floats) -> None:
        parameter, self._tails = form.hypothesis.parameter, form.tails
        column, (m, n) = parameter.pool.values[0], parameter.pool.sizes
        scale = np.sign(form.hypothesis.contrasts[0, 1]) / (column.std() or 1.0)
        self._powers = [np.empty((len(own), 2, own.shape[1]), np.float32) for own in rows]
        for own, powers in zip(rows, self._powers, strict=True):
            _powers(column, own, scale, powers)
        is_absolute = self._tails == (Tail.ABSOLUTE,)
        self._t = (np.abs(values) if is_absolute else values).clip(-1e9, 1e9).astype(np.float32)
        self._is_huge = np.abs(values) > 1e9
        error = (max(m, n) + 16) * _ROUNDING + form.tolerance.relative
        least = 4 * parameter.rounding_tolerance[0] * abs(scale)
        terms = [1 / (m - 1), 1 / (n - 1), error, least, -1 if is_absolute else 1]
        self._terms = np.array(terms, np.float32)

    def counts(self, chosen: Integers, weights: list[Floats]) -> tuple[Integers, Integers]:
        """``[tail, split]``: how many of these draws surely reach the split, and possibly."""
        is_all, n_draws = len(chosen) == len(self._t), len(weights[0])
        averages = [
            (x if is_all else x[chosen]).reshape(-1, x.shape[2]) @ own.T
            for x, own in zip(self._powers, weights, strict=True)
        ]
        first, second = (x.reshape(-1, 2, n_draws) for x in averages)
        counts = np.empty((2, len(chosen)), np.int64)
        _tally(first, second, self._t[chosen], self._terms, counts)
        counts[:, self._is_huge[chosen]] = 0
        sides = [int(tail is Tail.LESS) for tail in self._tails]
        return counts[sides], n_draws - counts[::-1][sides]
