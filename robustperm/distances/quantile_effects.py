"""A simultaneous confidence band for quantile treatment effects, from order statistics.

The effect at level q is Q_y(q) - Q_x(q), where Q_x and Q_y are the quantile functions of the
reference group and the other group. In a sample x of size n from a continuous distribution, the
number of values below Q_x(q) is A ~ Binomial(n, q), and Q_x(q) lies between the order statistics
x_(A) and x_(A + 1). With B the same count for y, the effect lies between

    y_(B) - x_(A + 1)    and    y_(B + 1) - x_(A),

where x_(0) = -inf and x_(n + 1) = inf. A and B are unknown, so they are simulated with the samples
held fixed. The limits can be infinite in small samples or at extreme levels.

At one level, these are the bounds of a melded interval (Fay, Proschan and Brittain 2015). The
extension to a band is this library's own. The counts at all levels are drawn jointly, as cumulative
multinomial counts. The band takes the same tail quantile of every simulated bound, chosen so that
some bound lies outside the band in at most a proportion alpha of the draws.

The band's coverage is not proved. In the simulations of docs/studies.md it exceeds 1 - alpha, most
of all for tied data, which get no special treatment.
"""

import math

import numpy as np

from robustperm._typing import Floats

# Within these limits, the simulation takes enough draws for up to 100 to fall outside the band.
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
    # Equal draws of a bound get random ranks within their run. If all got the lowest, a common
    # extreme value such as -inf would make the critical rank 0, and the band as wide as possible.
    ends = np.array([np.searchsorted(*pair, "right") for pair in zip(ordered, bounds, strict=True)])
    ranks += (rng.random(ranks.shape) * (ends - ranks)).astype(int)
    critical_rank = np.sort(ranks.min(axis=0))[int(alpha * n_draws)]
    lower, negated_upper = ordered[:, critical_rank].reshape(2, -1)
    return lower, 0.0 - negated_upper  # A unary minus would turn 0.0 into -0.0.
