"""A two-sample U-statistic with a user's kernel (Chung and Romano 2016, section 3).

For groups of sizes m and n, and an antisymmetric kernel phi (their equation 10) of order r,

    U = sum(a_s phi(s, t) b_t) / (C(m, r) C(n, r)),

where s and t run over the sorted r-tuples of levels (distinct pooled values), and a_s and b_t count
the subsets of each group that form the tuple. The kernel is tabulated once over all (s, t), so a
batch of resamples takes matrix products. For the estimated variance, see `two_sample`. A kernel
that is not symmetric within each sample is first averaged over the orders of its arguments.
"""

import itertools
import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from robustperm._caution import Caution
from robustperm._typing import Booleans, Floats, Integers
from robustperm._user_functions import UserFunction, as_reals
from robustperm.resampling.run import Workload
from robustperm.statistics.base import batches, capped_scale
from robustperm.statistics.estimates import Moments
from robustperm.statistics.pool import Pool
from robustperm.statistics.shapes import dispersion_cautions
from robustperm.statistics.traits import Cost
from robustperm.statistics.two_sample import (
    TwoSampleParameter,
    sizes_of,
    squared_deviations,
    two_sample_traits,
)

MAX_TUPLES = 5050  # The table then takes about 200 MB.
_N_PROBES = 200  # The random arguments on which a kernel is checked for symmetry and vectorization.


def max_distinct_values(order: int) -> int:
    """Return the largest number of levels that form at most `MAX_TUPLES` tuples."""
    return next(n for n in itertools.count(1) if math.comb(n + order, order) > MAX_TUPLES)


def _earlier_repeats(tuples: Integers) -> Integers:
    """Count the earlier positions with the same level, in sorted ``tuples`` (position, tuple)."""
    repeats = np.zeros_like(tuples)
    for position in range(1, len(tuples)):
        repeats[position] = (tuples[position] == tuples[position - 1]) * (repeats[position - 1] + 1)
    return repeats


class UStatisticParameter(TwoSampleParameter):
    """A user's U-statistic. A tuple may repeat a level, which covers ties and bootstrap draws."""

    def __init__(self, pool: Pool, kernel: Callable[..., Any], order: int) -> None:
        self.traits = two_sample_traits(
            "U-statistic", order, cost=Cost.ITERATION, is_sensitive_to_location=True
        )
        super().__init__(pool)
        limit = max_distinct_values(order)
        if len(self.levels) > limit:
            raise ValueError(
                f"A kernel of order {order} is tabulated over all tuples, so its limit is "
                f"{limit:,} distinct values; the data have {len(self.levels):,}. Round them to "
                "fewer digits."
            )
        self._values = np.ldexp(self.levels.values, pool.exponent[0])
        self._kernel = SymmetricKernel(kernel, order, self._values)
        tuples = itertools.combinations_with_replacement(range(len(self.levels)), order)
        self._tuples = np.array(list(tuples)).T
        self._repeats = _earlier_repeats(self._tuples)
        entries = (self._tuples.ravel(), np.tile(np.arange(self._tuples.shape[1]), order))
        self._membership = sparse.csr_array((np.ones(self._tuples.size), entries))
        table, self.exponent = self._table
        observed = self.levels.count_splits(pool.align(pool.observed))
        rows, columns = (np.flatnonzero(self._tuple_counts(counts)) for counts in observed)
        # The scale is the kernel's mean absolute value, over at most 64 evenly spaced rows.
        observed_scale = np.abs(table[rows[:: len(rows) // 64 + 1]][:, columns]).mean()
        self.scale = capped_scale(
            np.abs(table[:: len(table) // 64 + 1]).mean()[None], observed_scale
        )
        self.precision = pool.precision
        self.rounding_tolerance = self.precision * self.scale

    def cautions(self, moments: Moments) -> list[Caution]:
        return dispersion_cautions(self.pool)

    def on_pool(self, pool: Pool) -> "UStatisticParameter":
        return UStatisticParameter(pool, self._kernel.function.call, self.degree)

    @property
    def rows_footprint(self) -> int:
        return super().rows_footprint + 2 * self._tuples.shape[1]

    def workload(self, moments: Moments) -> Workload:
        return Workload(self.rows_footprint, at_least=128)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_table"}

    @cached_property
    def _table(self) -> tuple[Floats, Integers]:
        """The kernel times 2**-exponent, with the reference group's tuple as row; the exponent."""
        count = self._tuples.shape[1]
        table = np.empty((count, count))
        columns = self._values[self._tuples]
        for rows in batches(np.arange(count), 4 * count):
            x = columns[:, rows].repeat(count, axis=1)
            y = np.tile(columns, len(rows))
            table[rows] = self._kernel(x, y).reshape(len(rows), count)
        for rows in batches(np.arange(count), 4 * count):
            self._make_antisymmetric(table, rows)
        exponent = np.frexp([table.max()])[1]
        return np.ldexp(table, -exponent[0], out=table), exponent

    def _make_antisymmetric(self, table: Floats, rows: Integers) -> None:
        """Make these rows of the table exactly antisymmetric, in place.

        Raise if the kernel is not finite and antisymmetric at tuples that a permutation can give.
        """
        later = slice(rows[0], None)
        forward = table[rows, later]
        backward = table[later, rows].T
        with np.errstate(invalid="ignore"):
            size = np.nan_to_num(np.abs(forward), posinf=0.0)
            tolerance = 1e-9 * (size + np.median(size))
            first, second = np.nonzero(~(np.abs(forward + backward) <= tolerance))
            antisymmetric = np.nan_to_num(forward / 2 - backward / 2, posinf=0.0, neginf=0.0)
        reachable = np.flatnonzero(self._are_attainable(rows[0] + first, rows[0] + second))
        if len(reachable):
            i = rows[0] + first[reachable[0]]
            j = rows[0] + second[reachable[0]]
            x, y = (self._values[self._tuples[:, index]].tolist() for index in (i, j))
            raise ValueError(
                "The kernel must be finite and antisymmetric: swapping the samples must negate "
                f"it, so ties must give 0. But it is {table[i, j]:g} at x={x}, y={y} and "
                f"{table[j, i]:g} with them swapped."
            )
        table[rows, later] = antisymmetric
        table[later, rows] = -antisymmetric.T

    def _are_attainable(self, first: Integers, second: Integers) -> Booleans:
        """Return whether the pool has enough observations to form both tuples at once."""
        levels = np.sort(np.concatenate([self._tuples[:, first], self._tuples[:, second]]), axis=0)
        return np.logical_and.reduce(_earlier_repeats(levels) < self.levels.totals[levels])

    def _tuple_counts(self, counts: Floats) -> Floats:
        """Return the number of a group's subsets that form each tuple: a product of binomials.

        Shapes: counts (level, resample); the result (tuple, resample).
        """
        ways = np.ones((self._tuples.shape[1], counts.shape[1]))
        for levels, repeats in zip(self._tuples, self._repeats[..., None], strict=True):
            ways *= counts[levels] - repeats
            ways /= repeats + 1
        return ways

    def level_totals(self, first: Floats, second: Floats) -> Floats:
        table = self._table[0]
        first_ways = self._tuple_counts(first)
        second_ways = self._tuple_counts(second)
        first_totals = self._membership @ (first_ways * (table @ second_ways))
        return np.array([-first_totals, self._membership @ (second_ways * (table.T @ first_ways))])

    def on_counts(self, first: Floats, second: Floats) -> tuple[Floats, Floats]:
        m, n = sizes_of(first, second)
        r = self.degree
        first_totals, second_totals = self.level_totals(first, second)
        # The numbers of terms of U that include one given observation of each group.
        first_tuples = float(math.comb(m - 1, r - 1) * math.comb(n, r))
        second_tuples = float(math.comb(n - 1, r - 1) * math.comb(m, r))
        u = -first_totals.sum(axis=0) / (m * first_tuples)
        squares = np.array(
            [
                squared_deviations(first_totals, first, first_tuples),
                squared_deviations(second_totals, second, second_tuples),
            ]
        )
        # Kernel means that differ only by rounding error have no variance.
        squares[squares <= (self.precision * u) ** 2 + (1e-3 * self.rounding_tolerance) ** 2] = 0.0
        return u, squares


class SymmetricKernel:
    """A user's kernel, averaged over the orders of the arguments within each sample.

    A call takes x and y of shape (argument, evaluation). A kernel that works on arrays is called on
    arrays, and any other on one pair of tuples at a time.
    """

    def __init__(self, kernel: Callable[..., Any], order: int, values: Floats) -> None:
        self.function = UserFunction(kernel)
        self._takes_scalars = self._takes(2 * order)
        if not (self._takes_scalars or self._takes(2)):
            raise TypeError(
                f"A kernel of order {order} takes {2 * order} values, the reference group's "
                f"first, or two sequences of {order}."
            )
        probe = np.random.default_rng(0).choice(values, (2, order, _N_PROBES))
        expected = self._one_by_one(*probe)
        self._takes_arrays = self._agrees(lambda: self._call(*probe), expected)
        orders = [list(indices) for indices in itertools.permutations(range(order))]
        self._orders = list(itertools.product(orders, orders))
        if all(self._agrees_reordered(probe, *indices, expected) for indices in self._orders):
            del self._orders[1:]  # The kernel is symmetric on the probes, so one order suffices.

    def __call__(self, x: Floats, y: Floats) -> Floats:
        values = (self._evaluate(x[first], y[second]) for first, second in self._orders)
        return sum(values, np.zeros(1)) / len(self._orders)

    def _takes(self, count: int) -> bool:
        """Return whether the kernel accepts ``count`` positional arguments."""
        if isinstance(self.function.call, np.ufunc):
            return self.function.call.nin == count
        signature = self.function.signature
        try:
            return signature is None or bool(signature.bind(*range(count)))
        except TypeError:
            return False

    def _call(self, x: Floats, y: Floats) -> Floats:
        # Tuples that only a bootstrap can meet may divide by zero; that is checked later.
        with np.errstate(all="ignore"):
            output = self.function.call(*x, *y) if self._takes_scalars else self.function.call(x, y)
        return as_reals(output, "The kernel")

    def _call_or_nan(self, x: Floats, y: Floats) -> Floats:
        """Return the kernel, or NaN if it raises as ``math.log(0)`` does.

        A NaN is refused later, if a permutation can give those arguments.
        """
        try:
            return self._call(x, y).ravel()
        except (ArithmeticError, ValueError):
            return np.full(1, np.nan)

    def _one_by_one(self, x: Floats, y: Floats) -> Floats:
        values = np.array([self._call_or_nan(*pair) for pair in zip(x.T, y.T, strict=True)])
        if values.size != x.shape[1]:
            raise ValueError("The kernel must return one number.")
        return values.ravel()

    def _evaluate(self, x: Floats, y: Floats) -> Floats:
        return self._call(x, y) if self._takes_arrays else self._one_by_one(x, y)

    def _agrees_reordered(self, probe: Floats, first: Any, second: Any, expected: Floats) -> bool:
        return self._agrees(lambda: self._evaluate(probe[0, first], probe[1, second]), expected)

    @staticmethod
    def _agrees(compute: Callable[[], Floats], expected: Floats) -> bool:
        """Return whether ``compute`` succeeds and gives the expected values."""
        try:
            values = compute()
        except Exception:  # For example, from an if statement on an array.
            return False
        return values.shape == expected.shape and np.allclose(
            values, expected, rtol=1e-12, atol=0, equal_nan=True
        )
