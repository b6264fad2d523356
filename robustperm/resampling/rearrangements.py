"""The schemes for one sample of rows: put a variable in another order, or flip its signs.

Regressions resample residuals in these ways, and correlations reorder one variable. Rows are sorted
by stratum or cluster, and ``starts`` has the first row of each.
"""

import math
from abc import abstractmethod
from functools import cached_property
from typing import Any

import numpy as np

from robustperm._typing import Floats, Integers, Words
from robustperm.resampling.mask_kernels import draw_orders, draw_words
from robustperm.resampling.pairs import SignFlips, enumerated_orders
from robustperm.resampling.scheme import MAX_RESAMPLES, Requested, Scheme
from robustperm.resampling.splits import n_words, signed_sums, unpack_bits


class Rearrangement(Scheme):
    keeps_sums: bool  # Whether each stratum's sum is the same in every resample.

    @abstractmethod
    def apply(self, block: Any, values: Floats) -> Floats:
        """``values[row]`` as each resample has them: ``[resample, row]``."""

    @abstractmethod
    def products(self, block: Any, fixed: Floats, moved: Floats) -> Floats:
        """``[i, j, resample]``: the dot product of ``fixed[i]`` and the resampled ``moved[j]``."""

    @abstractmethod
    def cross_sums(self, block: Any, weights: Floats, first: Floats, second: Floats) -> Floats:
        """``[j, resample]``: over units, ``first[j]`` times ``second[j]``, each weighted."""

    @abstractmethod
    def products_footprint(self, n_fixed: int, n_moved: int) -> int:
        """The words of memory that `products` takes for one resample."""


class Orders(Rearrangement):
    """``orders[resample, row]`` is the row whose value takes that row's place."""

    noun, keeps_sums = "permutations", True

    def __init__(
        self, n_rows: int, requested: Requested, seed: int, starts: Integers | None = None
    ) -> None:
        self._edges = np.append([0] if starts is None else starts, n_rows)
        super().__init__((n_rows,), requested, seed)

    @cached_property
    def n_distinct(self) -> float:
        total, sizes = 1, np.diff(self._edges)
        for size in sizes[sizes > 1].tolist():
            total *= math.factorial(min(size, 20))
            if total > MAX_RESAMPLES:
                return math.inf
        return total

    @property
    def footprint(self) -> int:
        return self.sizes[0]

    def take(self, indices: Integers) -> Integers:
        if self.exact:
            return enumerated_orders(indices, self._edges)
        orders = np.empty((len(indices), self.sizes[0]), np.int32)
        draw_orders(orders, indices, self._key, self._edges)
        return orders

    def apply(self, block: Integers, values: Floats) -> Floats:
        return values.take(block, mode="wrap")  # The default mode's check costs as much again.

    def products(self, block: Integers, fixed: Floats, moved: Floats) -> Floats:
        if len(moved) <= len(fixed):
            return np.stack([fixed @ self.apply(block, x).T for x in moved], axis=1)
        inverse = np.empty_like(block)  # Moving the fewer vectors the other way is the same.
        np.put_along_axis(inverse, block, np.arange(block.shape[1]), axis=1)
        return np.stack([moved @ self.apply(inverse, x).T for x in fixed])

    def cross_sums(self, block: Integers, weights: Floats, first: Floats, second: Floats) -> Floats:
        return self.products(block, weights[None] ** 2, first * second)[0]

    def products_footprint(self, n_fixed: int, n_moved: int) -> int:
        return n_fixed * n_moved + self.sizes[0]

    def exactness(self, shift: str) -> str:
        return "Exact if the two variables are independent."


class Shuffles(Orders):
    """``orders[resample, subject, visit]``: each subject's visits in another order."""

    noun = "shuffles of the visits"

    def __init__(self, n_subjects: int, n_visits: int, requested: Requested, seed: int) -> None:
        self._shape, size = (n_subjects, n_visits), n_subjects * n_visits
        super().__init__(size, requested, seed, np.arange(0, size, n_visits))

    def take(self, indices: Integers) -> Integers:
        return super().take(indices).reshape(-1, *self._shape) % self._shape[1]

    @property
    def unmoved(self) -> Integers:
        return np.tile(np.arange(self._shape[1]), (1, self._shape[0], 1))

    def for_members(self, block: Integers, of_row: Integers) -> Integers:
        return block[:, of_row]

    def exactness(self, shift: str) -> str:
        return "Shuffles are exact if each subject's visits are exchangeable under the null."


class Swaps(Shuffles):
    """Of two visits. A resample then takes one random bit for each subject."""

    def take(self, indices: Integers) -> Integers:
        if self.exact:
            return super().take(indices)
        words = np.empty((len(indices), n_words(self._shape[0])), np.uint64)
        draw_words(words, indices, self._key)
        is_swapped = unpack_bits(words, self._shape[0])
        return np.stack([is_swapped, ~is_swapped], axis=-1).view(np.int8)


class Flips(SignFlips, Rearrangement):
    """The rows of a cluster share one sign."""

    keeps_sums = False

    def __init__(
        self, n_rows: int, requested: Requested, seed: int, starts: Integers | None = None
    ) -> None:
        self._starts, self.unit = starts, "row" if starts is None else "cluster"
        self._repeats = None if starts is None else np.diff(starts, append=n_rows)
        super().__init__(n_rows if starts is None else len(starts), requested, seed)

    def _by_unit(self, values: Floats) -> Floats:
        return values if self._starts is None else np.add.reduceat(values, self._starts, axis=-1)

    def apply(self, block: Words, values: Floats) -> Floats:
        signs = 1 - 2 * unpack_bits(block, self.sizes[0]).view(np.int8)
        return values * (signs if self._repeats is None else signs.repeat(self._repeats, axis=1))

    def products(self, block: Words, fixed: Floats, moved: Floats) -> Floats:
        terms = self._by_unit(fixed[:, None] * moved).reshape(-1, self.sizes[0])
        return signed_sums(block, terms).reshape(len(fixed), len(moved), -1)

    def cross_sums(self, block: Words, weights: Floats, first: Floats, second: Floats) -> Floats:
        one, other = (self._by_unit(weights * x) for x in (first, second))
        return np.einsum("jg,jg->j", one, other)[:, None]

    def products_footprint(self, n_fixed: int, n_moved: int) -> int:
        return n_fixed * n_moved
