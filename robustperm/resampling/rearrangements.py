"""Permutations and sign flips of one sample, for regression, correlation and repeated measures.

A resample replaces a vector e, such as the residuals or one of two variables, by e*:

    Orders      e*_i = e_pi(i), for a uniformly random permutation pi within strata
    Flips       e*_i = s_c * e_i, with an independent sign s_c = +1 or -1 for each cluster c
    Shuffles    a permutation of the visits within each subject (`Swaps` for two visits)

Observations are sorted by stratum or cluster, and ``starts`` has the first row of each. Without
``starts``, there is one stratum, and every observation is a cluster by itself. A block is a batch
of resamples, in the form that the scheme's `take` returns.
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
    """Base class of the schemes that permute a vector or flip its signs."""

    keeps_sums: bool  # Whether each stratum's sum is the same in every resample.

    @abstractmethod
    def apply(self, block: Any, values: Floats) -> Floats:
        """Return the resampled copies e* of ``values``, of shape (resample, observation)."""

    @abstractmethod
    def products(self, block: Any, fixed: Floats, moved: Floats) -> Floats:
        """Return the dot product of each ``fixed[i]`` with each resampled ``moved[j]``.

        Shapes: fixed (i, observation); moved (j, observation); result (i, j, resample).
        """

    @abstractmethod
    def cross_sums(self, block: Any, weights: Floats, first: Floats, second: Floats) -> Floats:
        """Return the weighted cross products of resampled vectors, for a sandwich variance.

        With w = ``weights``, and a* and b* the resampled ``first[j]`` and ``second[j]``, this is
        the sum over clusters c of sum(w_i a*_i for i in c) * sum(w_i b*_i for i in c). Under
        `Orders`, each observation is a cluster.

        Shapes: first and second (j, observation); result broadcasts to (j, resample).
        """

    @abstractmethod
    def products_footprint(self, n_fixed: int, n_moved: int) -> int:
        """Return the memory that `products` takes for one resample, in 8-byte words."""


class Orders(Rearrangement):
    """Permutations within strata. In a block, ``block[resample, i]`` is pi(i)."""

    noun = "permutations"
    keeps_sums = True

    def __init__(
        self, n_rows: int, requested: Requested, seed: int, starts: Integers | None = None
    ) -> None:
        self._edges = np.append([0] if starts is None else starts, n_rows)
        self.n_strata = len(self._edges) - 1
        super().__init__((n_rows,), requested, seed)

    @cached_property
    def n_distinct(self) -> float:
        total = 1
        sizes = np.diff(self._edges)
        for size in sizes[sizes > 1].tolist():
            total *= math.factorial(min(size, 20))  # 20! already exceeds the limit.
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
        return values.take(block, mode="wrap")  # The default mode's bounds check doubles the time.

    def products(self, block: Integers, fixed: Floats, moved: Floats) -> Floats:
        if len(moved) <= len(fixed):
            return np.stack([fixed @ self.apply(block, x).T for x in moved], axis=1)
        # Applying the inverse permutation to the fewer, fixed vectors gives the same products.
        inverse = np.empty_like(block)
        np.put_along_axis(inverse, block, np.arange(block.shape[1]), axis=1)
        return np.stack([moved @ self.apply(inverse, x).T for x in fixed])

    def cross_sums(self, block: Integers, weights: Floats, first: Floats, second: Floats) -> Floats:
        return self.products(block, weights[None] ** 2, first * second)[0]

    def products_footprint(self, n_fixed: int, n_moved: int) -> int:
        return n_fixed * n_moved + self.sizes[0]

    def exactness(self, shift: str) -> str:
        return "Exact if the two variables are independent."


class Shuffles(Orders):
    """Permutations of each subject's visits.

    ``block[resample, subject, v]`` is the visit whose value moves to visit v.
    """

    noun = "shuffles of the visits"
    shuffles_visits = True

    def __init__(self, n_subjects: int, n_visits: int, requested: Requested, seed: int) -> None:
        self._shape = (n_subjects, n_visits)
        size = n_subjects * n_visits
        super().__init__(size, requested, seed, np.arange(0, size, n_visits))

    def take(self, indices: Integers) -> Integers:
        return super().take(indices).reshape(-1, *self._shape) % self._shape[1]

    @property
    def observed_resample(self) -> Integers:
        return np.tile(np.arange(self._shape[1]), (1, self._shape[0], 1))

    def expand_to_members(self, block: Integers, of_row: Integers) -> Integers:
        return block[:, of_row]

    def exactness(self, shift: str) -> str:
        return "Shuffles are exact if each subject's visits are exchangeable under the null."


class Swaps(Shuffles):
    """A fast form of `Shuffles` for two visits, which draws one random bit for each subject."""

    def take(self, indices: Integers) -> Integers:
        if self.exact:
            return super().take(indices)
        words = np.empty((len(indices), n_words(self._shape[0])), np.uint64)
        draw_words(words, indices, self._key)
        is_swapped = unpack_bits(words, self._shape[0])
        return np.stack([is_swapped, ~is_swapped], axis=-1).view(np.int8)


class Flips(SignFlips, Rearrangement):
    """Sign flips with one sign for each cluster. A block holds bit masks (resample, word)."""

    keeps_sums = False

    def __init__(
        self, n_rows: int, requested: Requested, seed: int, starts: Integers | None = None
    ) -> None:
        self._starts = starts
        self.unit = "observation" if starts is None else "cluster"
        self._cluster_sizes = None if starts is None else np.diff(starts, append=n_rows)
        super().__init__(n_rows if starts is None else len(starts), requested, seed)

    def _cluster_totals(self, values: Floats) -> Floats:
        return values if self._starts is None else np.add.reduceat(values, self._starts, axis=-1)

    def apply(self, block: Words, values: Floats) -> Floats:
        signs = 1 - 2 * unpack_bits(block, self.sizes[0]).view(np.int8)
        if self._cluster_sizes is not None:
            signs = signs.repeat(self._cluster_sizes, axis=1)
        return values * signs

    def products(self, block: Words, fixed: Floats, moved: Floats) -> Floats:
        terms = self._cluster_totals(fixed[:, None] * moved).reshape(-1, self.sizes[0])
        return signed_sums(block, terms).reshape(len(fixed), len(moved), -1)

    def cross_sums(self, block: Words, weights: Floats, first: Floats, second: Floats) -> Floats:
        # A cluster's sign cancels in the product, so every resample has the same sums.
        first_totals, second_totals = (self._cluster_totals(weights * x) for x in (first, second))
        return np.einsum("jg,jg->j", first_totals, second_totals)[:, None]

    def products_footprint(self, n_fixed: int, n_moved: int) -> int:
        return n_fixed * n_moved
