"""The ``scheme`` and ``weights`` arguments of a paired test."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from robustperm._options import check_choice
from robustperm._typing import Floats
from robustperm._user_functions import UserFunction, as_reals
from robustperm.parameters import paired
from robustperm.schemes import pairs as pair_schemes
from robustperm.schemes.base import Scheme
from robustperm.schemes.pairs import Draws, Orderings, Shape, SignFlips

FEW_PAIRS = 30  # From here on, Konietschke and Pauly found drawing with replacement accurate.
_NEVER_EXACT = "Not exact at any sample size."


@dataclass(frozen=True)
class Pairing:
    """``make_scheme`` takes the number of values that are resampled, a count and a seed."""

    noun: str
    estimator: type[paired.PairedMean]
    make_scheme: Callable[[int, float, int], Scheme]
    exactness: str = _NEVER_EXACT
    is_liberal: bool = True


_WITHIN_PAIRS = Pairing(
    "sign flips",
    paired.FlippedDifferences,
    SignFlips,
    "Exact if each difference is symmetric about the null value, as when the conditions were "
    "assigned at random within each pair.",
    is_liberal=False,
)
_WITH_REPLACEMENT = partial(Draws, pair_schemes.with_replacement)
_WILD = Pairing(
    "wild bootstrap draws with Mammen's weights",
    paired.WeightedDifferences,
    partial(Draws, pair_schemes.mammen),
)

SCHEMES = {
    "within_pairs": _WITHIN_PAIRS,
    "pooled": Pairing(
        "permutations of all values",
        paired.PooledValues,
        partial(Orderings, pair_schemes.shuffled),
        "Exact only if all values are exchangeable, so with no dependence within pairs.",
        is_liberal=False,
    ),
    "pooled_bootstrap": Pairing(
        "draws from all values", paired.PooledValues, _WITH_REPLACEMENT, is_liberal=False
    ),
    "marginal_bootstrap": Pairing(
        "draws from each centred sample", paired.MarginalValues, _WITH_REPLACEMENT
    ),
    "difference_bootstrap": Pairing(
        "draws from the centred differences", paired.DrawnDifferences, _WITH_REPLACEMENT
    ),
    "wild": _WILD,
}
WEIGHTS = {
    "mammen": _WILD,
    "normal": replace(
        _WILD,
        noun="wild bootstrap draws with normal weights",
        make_scheme=partial(Draws, pair_schemes.normal),
    ),
    "rademacher": _WITHIN_PAIRS,
}


def read_pairing(scheme: Any, weights: Any) -> Pairing:
    pairing = SCHEMES[check_choice("scheme", scheme, SCHEMES)]
    if not callable(weights):
        check_choice("weights", weights, WEIGHTS, also=", or a function of (rng, size)")
    if pairing is not _WILD:
        if weights != "mammen":
            raise ValueError(f"weights= belongs to scheme='wild'; got scheme={scheme!r}.")
        return pairing
    if not callable(weights):
        return WEIGHTS[weights]
    own = partial(Draws, _UserWeights(weights))
    return replace(_WILD, noun="wild bootstrap draws with your weights", make_scheme=own)


class _UserWeights:
    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = UserFunction(function)
        probe = self(np.random.default_rng(0), (200, 200))
        if not abs(probe.mean()) < 5 * probe.std() / np.sqrt(probe.size):
            raise ValueError(
                f"weights must vary and have mean 0; {probe.size:,} of them had the mean "
                f"{probe.mean():.3g} and the standard deviation {probe.std():.3g}."
            )

    def __call__(self, rng: np.random.Generator, shape: Shape) -> Floats:
        try:
            weights = as_reals(self._function.call(rng, shape), "weights")
        except TypeError as error:
            raise TypeError(
                f"weights is called as weights(rng, size), which failed: {error}"
            ) from error
        if weights.shape != shape or not np.isfinite(weights).all():
            raise ValueError("weights(rng, size) must return finite numbers in the shape size.")
        return weights
