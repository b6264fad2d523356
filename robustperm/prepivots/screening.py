"""Bounds on the bootstrap count of Welch's t, from single precision: about twice as fast.

This is a fast path for `Bootstrap.count_as_extreme`, and the library's own. Centre each of two
permuted groups, of sizes m and n, at its mean. If a bootstrap draw gives them the means a and b and
the mean squares p and q, then its statistic (Fogarty 2021, equation 5) is

    t* = (b - a) / sqrt(v),    v = (p - a**2) / (m - 1) + (q - b**2) / (n - 1).

A draw is certainly above or below the permutation's t only if no rounding error could reverse the
comparison. `ScreenedBootstrap` recounts in double precision wherever the other draws could matter,
so no p-value depends on this shortcut.
"""

import numpy as np

from robustperm._jit import summing_kernel
from robustperm._typing import Floats, Integers
from robustperm.forms.base import Form
from robustperm.resampling.tails import Tail
from robustperm.statistics.base import Rows, is_unadjusted_mean

_MAX_GROUP_SIZE = 5000  # The bound on the rounding error grows with the group size.
_UNIT_ROUNDOFF = 2.0**-24  # The largest relative error of one float32 operation.


def can_screen(form: Form) -> bool:
    """Return whether the form is Welch's t for two means, in groups that are not too large."""
    parameter = form.hypothesis.parameter
    sizes = parameter.pool.sizes
    is_two_means = is_unadjusted_mean(parameter) and len(sizes) == 2 and form.is_signed
    return is_two_means and form.is_pivotal and max(sizes) <= _MAX_GROUP_SIZE


@summing_kernel
def _powers(values: Floats, rows: Integers, scale: float, powers: Floats) -> None:
    """Fill ``powers`` with one group's scaled deviations from its mean, and their squares.

    Shapes: rows (permutation, observation); powers (permutation, 2, observation).
    """
    size = rows.shape[1]
    x = np.empty(size)
    for split in range(len(rows)):
        middle = values[rows[split, size // 2]]  # Subtracted first, to limit cancellation.
        total = 0.0
        for i in range(size):
            x[i] = values[np.uint64(rows[split, i])] - middle
            total += x[i]
        for i in range(size):
            deviation = (x[i] - total / size) * scale
            powers[split, 0, i] = deviation
            powers[split, 1, i] = deviation * deviation


@summing_kernel
def _count_certain(
    first: Floats, second: Floats, t_values: Floats, constants: Floats, counts: Integers
) -> None:
    """Count the draws whose t* is [0] certainly above, and [1] certainly below, each t.

    ``variance_error`` and ``effect_error`` bound the rounding errors of v and of b - a; the latter
    uses |a| <= (1 + p) / 2. A draw whose v is within four such errors of 0 is never certain.

    Shapes: first and second (permutation, 2, draw), which hold (a, p) and (b, q);
    counts (2, permutation).
    """
    first_factor = constants[0]  # 1 / (m - 1)
    second_factor = constants[1]  # 1 / (n - 1)
    relative_error = constants[2]
    absolute_error = constants[3]
    sign = constants[4]  # -1 to compare |t*|, and otherwise 1.
    two = np.float32(2)
    four = np.float32(4)
    tiny = np.float32(1e-20)  # Keeps the bound positive where p = q = 0.
    for split in range(len(t_values)):
        above = np.int32(0)
        below = np.int32(0)
        t = t_values[split]
        for i in range(first.shape[2]):
            a = first[split, 0, i]
            b = second[split, 0, i]
            p = first[split, 1, i]
            q = second[split, 1, i]
            variance = (p - a * a) * first_factor + (q - b * b) * second_factor
            variance_error = four * relative_error * (p * first_factor + q * second_factor) + tiny
            se = np.sqrt(max(variance, variance_error))
            excess = (max(b - a, sign * (b - a)) - t * se) * se  # (t* - t) * v, with no division.
            effect_error = relative_error * (two + p + q) / two + absolute_error
            excess_error = effect_error * se + abs(t) * variance_error
            has_variance = variance > four * variance_error
            above = np.int32(above + ((excess > excess_error) & has_variance))
            below = np.int32(below + ((-excess > excess_error) & has_variance))
        counts[0, split] = above
        counts[1, split] = below


class Screen:
    """The single-precision bootstrap of several permutations, whose t are ``values``."""

    step = 1  # The multiple of draws on which it is fastest: any number.

    def __init__(self, form: Form, rows: Rows, values: Floats) -> None:
        parameter = form.hypothesis.parameter
        self._tails = form.tails
        response = parameter.pool.values[0]
        m, n = parameter.pool.sizes
        # Standardize the response, unless it is constant, and give b - a the contrast's sign.
        scale = np.sign(form.hypothesis.contrasts[0, 1]) / (response.std() or 1.0)
        self._powers = [np.empty((len(group), 2, group.shape[1]), np.float32) for group in rows]
        for group, powers in zip(rows, self._powers, strict=True):
            _powers(response, group, scale, powers)
        is_absolute = self._tails == (Tail.ABSOLUTE,)
        # A huge t is clipped to keep float32 finite, and none of its draws is taken as certain.
        self._t = (np.abs(values) if is_absolute else values).clip(-1e9, 1e9).astype(np.float32)
        self._is_huge = np.abs(values) > 1e9
        # One rounding for each term of a sum, and a margin for the other operations.
        relative_error = (max(m, n) + 16) * _UNIT_ROUNDOFF + form.tolerance.relative
        absolute_error = 4 * parameter.rounding_tolerance[0] * abs(scale)
        sign = -1 if is_absolute else 1
        constants = [1 / (m - 1), 1 / (n - 1), relative_error, absolute_error, sign]
        self._constants = np.array(constants, np.float32)

    def counts(self, chosen: Integers, weights: list[Floats]) -> tuple[Integers, Integers]:
        """Count the draws that are certainly, and possibly, as extreme as each chosen permutation.

        Shapes: each group's weights (draw, observation); both results (tail, permutation).
        """
        is_all = len(chosen) == len(self._t)
        n_draws = len(weights[0])
        averages = [
            (x if is_all else x[chosen]).reshape(-1, x.shape[2]) @ group_weights.T
            for x, group_weights in zip(self._powers, weights, strict=True)
        ]
        first, second = (x.reshape(-1, 2, n_draws) for x in averages)
        counts = np.empty((2, len(chosen)), np.int64)
        _count_certain(first, second, self._t[chosen], self._constants, counts)
        counts[:, self._is_huge[chosen]] = 0
        # A draw is possibly as extreme unless it is certainly on the other side of t.
        sides = [int(tail is Tail.LESS) for tail in self._tails]  # Rows of `counts`.
        return counts[sides], n_draws - counts[::-1][sides]
