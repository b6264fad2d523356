"""Permutation and bootstrap schemes for n matched pairs (Konietschke and Pauly 2014, section 2).

Each scheme turns the pairs (X_i1, X_i2), with differences D_i = X_i2 - X_i1, into n resampled
differences D*_i. The paired t statistic (equation 1.2) is then compared with the distribution of

    T* = sqrt(n) * mean(D*) / sd(D*)    (equations 2.1 and 2.5).

    I    PooledPermutations    permute all 2n values, and pair them anew
    II   SignFlips             swap within pairs, so that D*_i = +D_i or -D_i
    III  PooledBootstrap       draw 2n values with replacement from all 2n
    IV   MarginalBootstrap     draw n values with replacement from each centred sample
    V    DifferenceBootstrap   draw n values with replacement from the D_i - mean(D)
    VI   WildBootstrap         D*_i = W_i * D_i, for independent W_i with mean 0 and variance 1

The numerals are the paper's. For i.i.d. pairs with a positive definite covariance matrix, all six
tests of the mean are asymptotically valid (Theorem 2.1 for I to IV, and Theorem 2.2 for V and VI).
The paper subtracts in the other order, and states V without centring.
`PairBootstrap`, for statistics other than the mean, is not from the paper.
"""

import itertools
import math
from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from robustperm._caution import Caution, Diagnostic, Invalidates
from robustperm._options import check_choice
from robustperm._typing import Floats, Integers, Words
from robustperm._user_functions import UserWeights
from robustperm.resampling.mask_kernels import draw_words
from robustperm.resampling.scheme import Requested, Scheme, drawn_in_chunks
from robustperm.resampling.splits import n_words, pack_bits, unpack_bits

Shape = tuple[int, int]
# From this many pairs on, drawing with replacement was accurate in the paper's simulations
# (section 3).
_FEW_PAIRS = 30


class PairScheme(Scheme):
    """Base class of the schemes for pairs. The D* have expectation 0 if ``is_centred``.

    `take` gives a block: a row of random numbers for each resample, which do not depend on the
    data. `resampled` applies the block to the output of `prepare`.
    """

    unit = "pair"
    kind = "bootstrap"
    name: str  # The value of ``scheme=`` that selects the class.
    n_samples = 1  # 2 if the scheme needs both samples, and not just their differences.
    is_liberal = True  # Whether to warn, with few pairs, that the test rejects too often.
    is_symmetric = False  # Whether the resampled differences are symmetric about 0.
    is_centred = True  # False if the observed estimate must be subtracted from each resample's.

    def __init__(self, n_pairs: int, requested: Requested, seed: int) -> None:
        self.n_pairs = n_pairs
        self._requested = requested
        super().__init__((n_pairs,), requested, seed)

    def without_symmetry(self) -> "PairScheme | None":
        """Return the substitute, if any, for a statistic that symmetry about 0 does not make 0."""
        if self.name not in ("within_pairs", "difference_bootstrap"):
            return None
        return PairBootstrap(self.n_pairs, self._requested, self.seed)

    def cautions(self) -> list[Caution]:
        if not self.is_liberal or self.n_pairs >= _FEW_PAIRS:
            return []
        text = (
            f"With {self.n_pairs} pairs, scheme={self.name!r} can reject a true null too often. "
            "The permutation schemes 'within_pairs' and 'pooled' are valid in small samples."
        )
        # The diagnostic drops this caution if binary data get a safeguard test instead (see
        # `safeguards.rule`).
        return [Caution(text, Invalidates.AT_THESE_SIZES, Diagnostic.BINARY)]

    def prepare(self, values: Floats, differences: Floats) -> Floats:
        """Return the values to be resampled.

        The null value has been subtracted from ``differences``, but not from ``values``.

        Shapes: values (sample, pair); differences (pair,).
        """
        return differences

    @abstractmethod
    def resampled(self, prepared: Floats, block: Any) -> Floats:
        """Return a block's resampled differences D*, of shape (resample, pair)."""

    def draw(self, rng: np.random.Generator, shape: Shape) -> NDArray[Any]:
        """Draw a row of random numbers for each resample; by default, indices with replacement."""
        return rng.integers(shape[1], size=shape)

    @property
    def footprint(self) -> int:
        return self.n_samples * self.n_pairs

    def take(self, indices: Integers) -> NDArray[Any]:
        return drawn_in_chunks(indices, self.footprint, self.seed, self.draw)


class SignFlips(PairScheme):
    """Scheme II: permutation within pairs, held as a bit mask of the differences to negate."""

    name = "within_pairs"
    noun = "sign flips"
    kind = "permutation"
    is_liberal = False
    flips_signs = True
    is_symmetric = True

    @property
    def n_distinct(self) -> float:
        return 2**self.n_pairs if self.n_pairs < 63 else math.inf  # Kept within int64.

    @property
    def footprint(self) -> int:
        return n_words(self.n_pairs)

    def take(self, indices: Integers) -> Words:
        if self.exact:
            return indices.astype(np.uint64)[:, None]
        words = np.empty((len(indices), self.footprint), np.uint64)
        draw_words(words, indices, self._key)
        words[:, -1] &= np.uint64(2 ** ((self.n_pairs - 1) % 64 + 1) - 1)  # Clear the padding.
        return words

    def resampled(self, prepared: Floats, block: Words) -> Floats:
        return np.where(unpack_bits(block, len(prepared)), -prepared, prepared)

    @property
    def observed_resample(self) -> Words:
        return np.zeros((1, self.footprint), np.uint64)

    def expand_to_members(self, block: Words, of_row: Integers) -> Words:
        return pack_bits(unpack_bits(block, self.n_pairs)[:, of_row])

    def exactness(self, shift: str) -> str:
        return (
            "Exact if each difference is symmetric about the null value, as when the conditions "
            "were assigned at random within each pair."
        )


class PooledBootstrap(PairScheme):
    """Scheme III: 2n draws from all values, of which the first n are paired with the last n."""

    name = "pooled_bootstrap"
    noun = "draws from all values"
    n_samples = 2
    is_liberal = False
    is_symmetric = True

    def prepare(self, values: Floats, differences: Floats) -> Floats:
        """Pool both samples, with the null value subtracted from the second."""
        # A common origin cancels in D*. One near the data limits the rounding error.
        first = values[0] - np.quantile(values[0], 0.5, method="lower")
        return np.concatenate([first, first + differences])

    def resampled(self, prepared: Floats, block: Integers) -> Floats:
        first, second = np.split(prepared[block], 2, axis=1)
        return second - first


class PooledPermutations(PooledBootstrap):
    """Scheme I: a permutation of all 2n values, of which the first n are paired with the last n."""

    name = "pooled"
    noun = "permutations of all values"
    kind = "permutation"

    @property
    def n_distinct(self) -> float:
        return math.factorial(2 * self.n_pairs) if self.n_pairs < 10 else math.inf  # Within int64.

    def draw(self, rng: np.random.Generator, shape: Shape) -> Integers:
        return rng.permuted(np.broadcast_to(np.arange(shape[1]), shape), axis=1)

    def take(self, indices: Integers) -> Integers:
        if not self.exact:
            return super().take(indices)
        return enumerated_orders(indices, np.array([0, 2 * self.n_pairs]))

    def exactness(self, shift: str) -> str:
        return "Exact only if all values are exchangeable, so with no dependence within pairs."


class MarginalBootstrap(PairScheme):
    """Scheme IV: n independent draws with replacement from each centred sample."""

    name = "marginal_bootstrap"
    noun = "draws from each centred sample"
    n_samples = 2

    def prepare(self, values: Floats, differences: Floats) -> Floats:
        return _centred(values)

    def resampled(self, prepared: Floats, block: Integers) -> Floats:
        # The block's indices are uniform below 2n, so their remainders are uniform below n.
        first, second = np.split(block % self.n_pairs, 2, axis=1)
        return prepared[1][second] - prepared[0][first]


class DifferenceBootstrap(PairScheme):
    """Scheme V: n draws with replacement from the differences, centred so that H0 holds."""

    name = "difference_bootstrap"
    noun = "draws from the centred differences"

    def prepare(self, values: Floats, differences: Floats) -> Floats:
        return _centred(differences)

    def resampled(self, prepared: Floats, block: Integers) -> Floats:
        return prepared[block]


class PairBootstrap(PairScheme):
    """The bootstrap of uncentred differences, for a statistic other than the mean.

    The statistic does the centring, by subtracting the observed estimate from each resample's.
    """

    name = "difference_bootstrap"
    noun = "bootstrap draws of the differences"
    is_liberal = False
    is_centred = False
    diagnostics = (Diagnostic.BOOTSTRAP,)

    def resampled(self, prepared: Floats, block: Integers) -> Floats:
        return prepared[block]


class WildBootstrap(PairScheme):
    """Scheme VI: each difference is multiplied by an independent random weight.

    ``weights`` is "mammen", "normal" or a function of (rng, shape). The first two are (a) and (b)
    of the paper's Example and Remark 2.1, which calls Mammen's weights Rademacher weights.
    """

    name = "wild"

    def __init__(
        self, n_pairs: int, requested: Requested, seed: int, weights: Any = "mammen"
    ) -> None:
        super().__init__(n_pairs, requested, seed)
        self._weights = weights
        label = {"mammen": "Mammen's", "normal": "normal"}.get(weights, "your")
        self.noun = f"wild bootstrap draws with {label} weights"

    def draw(self, rng: np.random.Generator, shape: Shape) -> Floats:
        if self._weights == "mammen":
            # (1 + sqrt(5)) / 2 with probability (sqrt(5) - 1) / (2 sqrt(5)), and otherwise
            # (1 - sqrt(5)) / 2. The mean is 0, and the variance and third moment are 1.
            sqrt5 = math.sqrt(5)
            return (1 - sqrt5) / 2 + sqrt5 * (rng.random(shape) < (sqrt5 - 1) / (2 * sqrt5))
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
    """Validate the arguments ``scheme`` and ``weights``, and return the scheme's constructor."""
    scheme_class = SCHEMES[check_choice("scheme", scheme, SCHEMES)]
    if not callable(weights):
        also = ", or a function of (rng, size)"
        check_choice("weights", weights, ("mammen", "normal", "rademacher"), also)
    if scheme_class is not WildBootstrap:
        if weights != "mammen":
            raise ValueError(f"weights= belongs to scheme='wild'; got scheme={scheme!r}.")
        return scheme_class
    if weights == "rademacher":  # Weights of +1 and -1 are scheme II.
        return SignFlips
    return partial(WildBootstrap, weights=UserWeights(weights) if callable(weights) else weights)


def enumerated_orders(indices: Integers, edges: Integers) -> Integers:
    """Return the orderings with these indices in the enumeration, of shape (resample, observation).

    Stratum s, the rows ``edges[s]`` to ``edges[s + 1] - 1``, gets a Fisher-Yates shuffle whose
    swaps are the mixed-radix digits of the index.
    """
    orders = np.tile(np.arange(edges[-1]), (len(indices), 1))
    i = np.arange(len(indices))
    for start, stop in itertools.pairwise(edges.tolist()):
        for last in range(stop - 1, start, -1):
            indices, digit = np.divmod(indices, last - start + 1)
            other = start + digit
            orders[i, other], orders[:, last] = orders[:, last].copy(), orders[i, other]
    return orders


def _centred(x: Floats) -> Floats:
    """Subtract one of the values and then the mean, so that a constant sample becomes exactly 0."""
    x = x - x[..., x.shape[-1] // 2, None]
    return x - x.mean(axis=-1, keepdims=True)
