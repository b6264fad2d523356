"""A distribution-free simultaneous confidence band for quantile treatment effects.

The effect at level q is Q_y(q) - Q_x(q), where Q_x and Q_y are the quantile functions of the
reference group and the other group. In a sample x of size n, the number of values below Q_x(q) is
A ~ Binomial(n, q), so Q_x(q) lies between the order statistics x_(A) and x_(A + 1). With B the same
count for y, the effect lies between

    y_(B) - x_(A + 1)    and    y_(B + 1) - x_(A).

At one level, these are the bounds of a melded interval (Fay, Proschan and Brittain 2015). The
extension to a band is this library's own. The counts at all levels are drawn jointly, as cumulative
multinomial counts. The band takes the same tail quantile of every simulated bound, chosen so that
in a proportion alpha of the draws some bound lies outside the band.
"""

import math

import numpy as np

from robustperm._typing import Floats

# Within these limits, the simulation takes enough draws for 100 to fall outside the band.
_MIN_DRAWS = 9999
_MAX_DRAWS = 99_999


def _draw_brackets(x: Floats, levels: Floats, n_draws: int, rng: np.random.Generator) -> Floats:
    """Simulate the order statistics x_(A) and x_(A + 1), of shape (2, level, draw)."""
    probabilities = np.diff(levels, prepend=0, append=1)
    below = rng.multinomial(len(x), probabilities, n_draws).cumsum(axis=1)[:, :-1].T
    padded = np.concatenate([[-np.inf], x, [np.inf]])
    return np.array([padded[below], padded[below + 1]])


def simultaneous_band(
    reference: Floats, other: Floats, levels: Floats, alpha: float, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Return the lower and upper limits of a 1 - alpha band for the effects at ``levels``.

    The samples and the levels must be in ascending order.
    """
    n_draws = min(max(_MIN_DRAWS, math.ceil(100 / alpha)), _MAX_DRAWS)
    x, y = (_draw_brackets(sample, levels, n_draws, rng) for sample in (reference, other))
    # The lower bounds, then the negated upper bounds, so that small values are extreme in both.
    bounds = np.concatenate([y[0] - x[1], x[0] - y[1]])
    ordered = np.sort(bounds)
    ranks = np.array([np.searchsorted(*pair) for pair in zip(ordered, bounds, strict=True)])
    # Ties are ranked at random. Otherwise an atom at the extreme would seem to use up alpha.
    ends = np.array([np.searchsorted(*pair, "right") for pair in zip(ordered, bounds, strict=True)])
    ranks += (rng.random(ranks.shape) * (ends - ranks)).astype(int)
    critical_rank = np.sort(ranks.min(axis=0))[int(alpha * n_draws)]
    lower, negated_upper = ordered[:, critical_rank].reshape(2, -1)
    return lower, 0.0 - negated_upper
