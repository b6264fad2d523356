"""A user's two-sample U-statistic, from a table of the kernel over all pairs of tuples."""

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
from robustperm.statistics.shapes import spread_cautions
from robustperm.statistics.two_sample import (
    TwoSampleParameter,
    sizes_of,
    squared_deviations,
    two_sample_traits,
)

MAX_TUPLES = 5050  # The table then takes about 200 MB.
_N_PROBES = 200


def most_distinct_values(order: int) -> int:
    return next(n for n in itertools.count(1) if math.comb(n + order, order) > MAX_TUPLES)


def _earlier_repeats(tuples: Integers) -> Integers:
    """For each place in sorted tuples, how many earlier places hold the same level."""
    repeats = np.zeros_like(tuples)
    for place in range(1, len(tuples)):
        repeats[place] = (tuples[place] == tuples[place - 1]) * (repeats[place - 1] + 1)
    return repeats


class UStatisticParameter(TwoSampleParameter):
    """Tuples are of levels, and may repeat one, so that ties and bootstrap draws are covered."""

    def __init__(self, pool: Pool, kernel: Callable[..., Any], order: int) -> None:
        self.traits = two_sample_traits("U-statistic", order, is_sensitive_to_location=True)
        super().__init__(pool)
        limit = most_distinct_values(order)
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
        places = (self._tuples.ravel(), np.tile(np.arange(self._tuples.shape[1]), order))
        self._membership = sparse.csr_array((np.ones(self._tuples.size), places))
        table, self.exponent = self._table
        observed = self.levels.count_splits(pool.align(pool.observed))
        rows, columns = (np.flatnonzero(self._tuple_counts(counts)) for counts in observed)
        reached = np.abs(table[rows[:: len(rows) // 64 + 1]][:, columns]).mean()
        self.scale = capped_scale(np.abs(table[:: len(table) // 64 + 1]).mean()[None], reached)
        self.precision = pool.precision
        self.rounding_tolerance = self.precision * self.scale

    def cautions(self, moments: Moments) -> list[Caution]:
        return spread_cautions(self.pool)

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
        """The kernel times 2**-exponent, with the reference group's tuple as the row."""
        count = self._tuples.shape[1]
        table, columns = np.empty((count, count)), self._values[self._tuples]
        for rows in batches(np.arange(count), 4 * count):
            x, y = columns[:, rows].repeat(count, axis=1), np.tile(columns, len(rows))
            table[rows] = self._kernel(x, y).reshape(len(rows), count)
        for rows in batches(np.arange(count), 4 * count):
            self._make_antisymmetric(table, rows)
        exponent = np.frexp([table.max()])[1]
        return np.ldexp(table, -exponent[0], out=table), exponent

    def _make_antisymmetric(self, table: Floats, rows: Integers) -> None:
        """Refuse a kernel that is not antisymmetric wherever a split of the data can reach."""
        later = slice(rows[0], None)
        forward, backward = table[rows, later], table[later, rows].T
        with np.errstate(invalid="ignore"):
            size = np.nan_to_num(np.abs(forward), posinf=0.0)
            allowed = 1e-9 * (size + np.median(size))
            first, second = np.nonzero(~(np.abs(forward + backward) <= allowed))
            halves = np.nan_to_num(forward / 2 - backward / 2, posinf=0.0, neginf=0.0)
        reachable = np.flatnonzero(self._fit_in_the_data(rows[0] + first, rows[0] + second))
        if len(reachable):
            i, j = rows[0] + first[reachable[0]], rows[0] + second[reachable[0]]
            x, y = (self._values[self._tuples[:, index]].tolist() for index in (i, j))
            raise ValueError(
                "The kernel must be finite and antisymmetric: swapping the samples must negate "
                f"it, so ties must give 0. But it is {table[i, j]:g} at x={x}, y={y} and "
                f"{table[j, i]:g} with them swapped."
            )
        table[rows, later], table[later, rows] = halves, -halves.T

    def _fit_in_the_data(self, first: Integers, second: Integers) -> Booleans:
        both = np.sort(np.concatenate([self._tuples[:, first], self._tuples[:, second]]), axis=0)
        return np.logical_and.reduce(_earlier_repeats(both) < self.levels.totals[both])

    def _tuple_counts(self, counts: Floats) -> Floats:
        """In how many ways a group's rows form each tuple: a product of binomials."""
        ways = np.ones((self._tuples.shape[1], counts.shape[1]))
        for levels, repeats in zip(self._tuples, self._repeats[..., None], strict=True):
            ways *= counts[levels] - repeats
            ways /= repeats + 1
        return ways

    def level_totals(self, first: Floats, second: Floats) -> Floats:
        table = self._table[0]
        first_ways, second_ways = self._tuple_counts(first), self._tuple_counts(second)
        first_totals = self._membership @ (first_ways * (table @ second_ways))
        return np.array([-first_totals, self._membership @ (second_ways * (table.T @ first_ways))])

    def on_counts(self, first: Floats, second: Floats) -> tuple[Floats, Floats]:
        (m, n), r = sizes_of(first, second), self.degree
        first_totals, second_totals = self.level_totals(first, second)
        first_tuples = float(math.comb(m - 1, r - 1) * math.comb(n, r))
        second_tuples = float(math.comb(n - 1, r - 1) * math.comb(m, r))
        u = -first_totals.sum(axis=0) / (m * first_tuples)
        squares = np.array(
            [
                squared_deviations(first_totals, first, first_tuples),
                squared_deviations(second_totals, second, second_tuples),
            ]
        )
        squares[squares <= (self.precision * u) ** 2 + (1e-3 * self.rounding_tolerance) ** 2] = 0.0
        return u, squares


class SymmetricKernel:
    """The kernel on each pair of ``x[i, pair]`` and ``y[i, pair]``, averaged over their orders.

    A kernel that works on arrays is called on arrays; any other, one pair at a time.
    """

    def __init__(self, kernel: Callable[..., Any], order: int, values: Floats) -> None:
        self.function = UserFunction(kernel)
        self._spread_out = self._takes(2 * order)
        if not (self._spread_out or self._takes(2)):
            raise TypeError(
                f"A kernel of order {order} takes {2 * order} values, the reference group's "
                f"first, or two sequences of {order}."
            )
        probe = np.random.default_rng(0).choice(values, (2, order, _N_PROBES))
        expected = self._one_by_one(*probe)
        self._takes_arrays = self._agrees(lambda: self._call(*probe), expected)
        orders = [list(each) for each in itertools.permutations(range(order))]
        self._orders = list(itertools.product(orders, orders))
        if all(self._agrees_reordered(probe, *each, expected) for each in self._orders):
            del self._orders[1:]

    def __call__(self, x: Floats, y: Floats) -> Floats:
        values = (self._evaluate(x[first], y[second]) for first, second in self._orders)
        return sum(values, np.zeros(1)) / len(self._orders)

    def _takes(self, count: int) -> bool:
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
            output = self.function.call(*x, *y) if self._spread_out else self.function.call(x, y)
        return as_reals(output, "The kernel")

    def _call_or_nan(self, x: Floats, y: Floats) -> Floats:
        """As math.log(0) fails. A NaN is refused later, if some split does hold that pair."""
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
        try:
            found = compute()
        except Exception:  # As from an if statement that meets an array.
            return False
        return found.shape == expected.shape and np.allclose(found, expected, 1e-12, 0, True)
