"""The ways to resample n pairs (Konietschke and Pauly 2014), and their table."""

import itertools
import math
from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from robustperm._caution import Caution, Doubt, Voids
from robustperm._options import check_choice
from robustperm._typing import Floats, Integers, Words
from robustperm._user_functions import UserWeights
from robustperm.resampling.mask_kernels import draw_words
from robustperm.resampling.scheme import Requested, Scheme, drawn_in_chunks
from robustperm.resampling.splits import n_words, pack_bits, unpack_bits

Shape = tuple[int, int]
_FEW_PAIRS = 30  # From here on, Konietschke and Pauly found drawing with replacement accurate.


class PairScheme(Scheme):
    """A resample becomes n differences, whose mean is 0 on average."""

    unit, kind = "pair", "bootstrap"
    name: str  # Its value of ``scheme=``.
    n_samples = 1  # 2 if it needs the samples themselves, and not just their differences.
    is_liberal = True  # With few pairs.
    is_symmetric = False  # Whether a resample's differences are symmetric about 0.
    is_centred = True  # False if a resample's estimate must be measured from the data's.

    def __init__(self, n_pairs: int, requested: Requested, seed: int) -> None:
        self.n_pairs, self._requested = n_pairs, requested
        super().__init__((n_pairs,), requested, seed)

    def without_symmetry(self) -> "PairScheme | None":
        """What takes its place for a statistic that no symmetry makes 0."""
        if self.name not in ("within_pairs", "difference_bootstrap"):
            return None
        return PairBootstrap(self.n_pairs, self._requested, self._seed)

    def cautions(self) -> list[Caution]:
        if not self.is_liberal or self.n_pairs >= _FEW_PAIRS:
            return []
        text = (
            f"With {self.n_pairs} pairs, scheme={self.name!r} can reject a true null too often. "
            "The permutation schemes 'within_pairs' and 'pooled' hold their level in small samples."
        )
        return [Caution(text, Voids.AT_THESE_SIZES, Doubt.TWO_VALUES)]

    def prepare(self, values: Floats, differences: Floats) -> Floats:
        """The numbers that resamples draw on, from ``values[sample, pair]`` and the differences.

        The null value has been taken off the differences, but not off the values.
        """
        return differences

    @abstractmethod
    def resampled(self, prepared: Floats, block: Any) -> Floats:
        """``differences[resample, pair]``."""

    def draw(self, rng: np.random.Generator, shape: Shape) -> NDArray[Any]:
        """A row of random numbers for each resample; by default, positions with replacement."""
        return rng.integers(shape[1], size=shape)

    @property
    def footprint(self) -> int:
        return self.n_samples * self.n_pairs

    def take(self, indices: Integers) -> NDArray[Any]:
        return drawn_in_chunks(indices, self.footprint, self._seed, self.draw)


class SignFlips(PairScheme):
    """A resample is a bit mask of the pairs whose difference changes sign."""

    name, noun, is_liberal = "within_pairs", "sign flips", False
    kind, flips_signs, is_symmetric = "permutation", True, True

    @property
    def n_distinct(self) -> float:
        return 2**self.n_pairs if self.n_pairs < 63 else math.inf

    @property
    def footprint(self) -> int:
        return n_words(self.n_pairs)

    def take(self, indices: Integers) -> Words:
        if self.exact:
            return indices.astype(np.uint64)[:, None]
        words = np.empty((len(indices), self.footprint), np.uint64)
        draw_words(words, indices, self._key)
        words[:, -1] &= np.uint64(2 ** ((self.n_pairs - 1) % 64 + 1) - 1)
        return words

    def resampled(self, prepared: Floats, block: Words) -> Floats:
        return np.where(unpack_bits(block, len(prepared)), -prepared, prepared)

    @property
    def unmoved(self) -> Words:
        return np.zeros((1, self.footprint), np.uint64)

    def for_members(self, block: Words, of_row: Integers) -> Words:
        return pack_bits(unpack_bits(block, self.n_pairs)[:, of_row])

    def exactness(self, shift: str) -> str:
        return (
            "Exact if each difference is symmetric about the null value, as when the conditions "
            "were assigned at random within each pair."
        )


class PooledBootstrap(PairScheme):
    """A resample picks 2n of all the values, and pairs its first half with its second."""

    name, noun, n_samples, is_liberal = "pooled_bootstrap", "draws from all values", 2, False
    is_symmetric = True

    def prepare(self, values: Floats, differences: Floats) -> Floats:
        first = values[0] - np.quantile(values[0], 0.5, method="lower")
        return np.concatenate([first, first + differences])

    def resampled(self, prepared: Floats, block: Integers) -> Floats:
        first, second = np.split(prepared[block], 2, axis=1)
        return second - first


class PooledPermutations(PooledBootstrap):
    """The same without replacement."""

    name, noun, kind = "pooled", "permutations of all values", "permutation"

    @property
    def n_distinct(self) -> float:
        return math.factorial(2 * self.n_pairs) if self.n_pairs < 10 else math.inf

    def draw(self, rng: np.random.Generator, shape: Shape) -> Integers:
        return rng.permuted(np.broadcast_to(np.arange(shape[1]), shape), axis=1)

    def take(self, indices: Integers) -> Integers:
        if not self.exact:
            return super().take(indices)
        return enumerated_orders(indices, np.array([0, 2 * self.n_pairs]))

    def exactness(self, shift: str) -> str:
        return "Exact only if all values are exchangeable, so with no dependence within pairs."


class MarginalBootstrap(PairScheme):
    name, noun, n_samples = "marginal_bootstrap", "draws from each centred sample", 2

    def prepare(self, values: Floats, differences: Floats) -> Floats:
        return _centred(values)

    def resampled(self, prepared: Floats, block: Integers) -> Floats:
        first, second = np.split(block % self.n_pairs, 2, axis=1)
        return prepared[1][second] - prepared[0][first]


class DifferenceBootstrap(PairScheme):
    name, noun = "difference_bootstrap", "draws from the centred differences"

    def prepare(self, values: Floats, differences: Floats) -> Floats:
        return _centred(differences)

    def resampled(self, prepared: Floats, block: Integers) -> Floats:
        return prepared[block]


class PairBootstrap(PairScheme):
    """For a statistic other than the mean, which takes the data's estimate off each draw's."""

    name, noun, is_liberal = "difference_bootstrap", "bootstrap draws of the differences", False
    is_centred, doubts = False, (Doubt.NO_SYMMETRY,)

    def resampled(self, prepared: Floats, block: Integers) -> Floats:
        return prepared[block]


class WildBootstrap(PairScheme):
    """Each difference is multiplied by a weight. The weights are "mammen", "normal" or a user's."""

    name = "wild"

    def __init__(
        self, n_pairs: int, requested: Requested, seed: int, weights: Any = "mammen"
    ) -> None:
        super().__init__(n_pairs, requested, seed)
        self._weights = weights
        whose = {"mammen": "Mammen's", "normal": "normal"}.get(weights, "your")
        self.noun = f"wild bootstrap draws with {whose} weights"

    def draw(self, rng: np.random.Generator, shape: Shape) -> Floats:
        if self._weights == "mammen":  # Two points with mean 0, variance 1 and third moment 1.
            root = math.sqrt(5)
            return (1 - root) / 2 + root * (rng.random(shape) < (root - 1) / (2 * root))
        if self._weights == "normal":
            return rng.standard_normal(shape)
        return self._weights(rng, shape)

    def resampled(self, prepared: Floats, block: Floats) -> Floats:
        return block * prepared


SCHEMES: dict[str, type[PairScheme]] = {
    "within_pairs": SignFlips,
    "pooled": PooledPermutations,
    "pooled_bootstrap": PooledBootstrap,
    "marginal_bootstrap": MarginalBootstrap,
    "difference_bootstrap": DifferenceBootstrap,
    "wild": WildBootstrap,
}


def resolve_pair_scheme(scheme: Any, weights: Any) -> Callable[[int, Requested, int], PairScheme]:
    """The arguments ``scheme`` and ``weights``."""
    kind = SCHEMES[check_choice("scheme", scheme, SCHEMES)]
    if not callable(weights):
        also = ", or a function of (rng, size)"
        check_choice("weights", weights, ("mammen", "normal", "rademacher"), also)
    if kind is not WildBootstrap:
        if weights != "mammen":
            raise ValueError(f"weights= belongs to scheme='wild'; got scheme={scheme!r}.")
        return kind
    if weights == "rademacher":
        return SignFlips
    return partial(WildBootstrap, weights=UserWeights(weights) if callable(weights) else weights)


def enumerated_orders(indices: Integers, edges: Integers) -> Integers:
    """``orders[resample, row]``: shuffles within each pair of edges, by the index's digits."""
    orders, each = np.tile(np.arange(edges[-1]), (len(indices), 1)), np.arange(len(indices))
    for start, stop in itertools.pairwise(edges.tolist()):
        for last in range(stop - 1, start, -1):
            indices, digit = np.divmod(indices, last - start + 1)
            other = start + digit
            orders[each, other], orders[:, last] = orders[:, last].copy(), orders[each, other]
    return orders


def _centred(x: Floats) -> Floats:
    """Going through one of the values makes a constant sample exactly zero."""
    x = x - x[..., x.shape[-1] // 2, None]
    return x - x.mean(axis=-1, keepdims=True)
