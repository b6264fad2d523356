"""The effect at each quantile, with a band that holds at all of them at once.

A sample of n has a binomial number B of its values below a true quantile, which therefore lies
between the order statistics B and B + 1. Drawing the counts at all quantiles together gives the
joint uncertainty of the effects, whatever the outcome's distribution.
"""

import math

import numpy as np

from robustperm._typing import Floats

_FEWEST_DRAWS, _MOST_DRAWS = 9999, 99_999


def _enclosing(x: Floats, levels: Floats, n_draws: int, rng: np.random.Generator) -> Floats:
    """``[side, level, draw]``: the order statistics on either side of each true quantile."""
    chances = np.diff(levels, prepend=0, append=1)
    below = rng.multinomial(len(x), chances, n_draws).cumsum(axis=1)[:, :-1].T
    padded = np.concatenate([[-np.inf], x, [np.inf]])
    return np.array([padded[below], padded[below + 1]])


def simultaneous_band(
    reference: Floats, other: Floats, levels: Floats, alpha: float, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """For sorted samples and rising levels. Every level gets the same share of ``alpha``."""
    n_draws = min(max(_FEWEST_DRAWS, math.ceil(100 / alpha)), _MOST_DRAWS)
    first, second = (_enclosing(x, levels, n_draws, rng) for x in (reference, other))
    # The least that each effect can be, and minus the most: small values are extreme in both.
    draws = np.concatenate([second[0] - first[1], first[0] - second[1]])
    ordered = np.sort(draws)
    places = np.array([np.searchsorted(*pair) for pair in zip(ordered, draws, strict=True)])
    # Ties are placed at random, or an atom at the end would seem to use up alpha.
    ends = np.array([np.searchsorted(*pair, "right") for pair in zip(ordered, draws, strict=True)])
    places += (rng.random(places.shape) * (ends - places)).astype(int)
    cut = np.sort(places.min(axis=0))[int(alpha * n_draws)]
    lower, upper = ordered[:, cut].reshape(2, -1)
    return lower, 0.0 - upper
