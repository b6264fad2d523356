"""Calling a user's two-sample kernel on many tuples."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from robustperm._typing import Floats
from robustperm.statistics.user_functions import UserFunction, as_reals

_N_PROBES = 200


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
