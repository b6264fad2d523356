"""Tail probabilities of two functionals of a standard Brownian motion W on [0, 1].

With Phi the normal distribution function, and sums over k = 0, 1, 2, ...:

    P(max |W| >= x)         = 4 * sum (-1)**k * Phi(-(2k + 1) x)
    P(integral of W² >= x)  = 1 - sqrt(2) * sum binom(-1/2, k) * erfc((4k + 1) / sqrt(8x))

The first follows from the reflection principle, and the second is Cameron and Martin's series. The
first is the null limit of the Khmaladze-transformed Kolmogorov-Smirnov statistic (Chung and
Olivares 2019, Theorem 5), and the second that of its Cramér-von Mises analogue.
"""

import numpy as np
from scipy import special

_K = np.arange(200)  # The indices k at which the series are summed.


def supremum_tail(x: float) -> float:
    """Return P(max |W| >= x)."""
    if x < 0.1:  # The series converges slowly here, and the probability is within 1e-50 of 1.
        return 1.0
    return min(1.0, 4 * float((-1.0) ** _K @ special.ndtr(-(2 * _K + 1) * x)))


def integral_tail(x: float) -> float:
    """Return P(integral of W² >= x), by an asymptotic approximation if x > 18."""
    if x <= 0:
        return 1.0
    if x > 18:
        # One minus the series would be lost to cancellation. The integral is a weighted sum of
        # chi-squares, whose tail is dominated by the largest weight, 4 / pi². The other weights
        # contribute the factor sqrt(4 / pi).
        return float(np.sqrt(4 / np.pi) * special.chdtrc(1, x * np.pi**2 / 4))
    terms = special.binom(-0.5, _K) * special.erfc((4 * _K + 1) / np.sqrt(8 * x))
    return float(np.clip(1 - np.sqrt(2) * terms.sum(), 0, 1))
