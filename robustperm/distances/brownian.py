"""Tail probabilities of a standard Brownian motion W on [0, 1]."""

import numpy as np
from scipy import special

_TERMS = np.arange(200)


def supremum_tail(x: float) -> float:
    """P(max |W| >= x), by the reflection principle."""
    if x < 0.1:  # The series converges slowly here, to 1 within 1e-50.
        return 1.0
    return min(1.0, 4 * float((-1.0) ** _TERMS @ special.ndtr(-(2 * _TERMS + 1) * x)))


def integral_tail(x: float) -> float:
    """P(integral of W² >= x), by Cameron and Martin's series."""
    if x <= 0:
        return 1.0
    if x > 18:  # One minus the series would be rounding. The first eigenvalue, 4 / pi², rules.
        return float(np.sqrt(4 / np.pi) * special.chdtrc(1, x * np.pi**2 / 4))
    terms = special.binom(-0.5, _TERMS) * special.erfc((4 * _TERMS + 1) / np.sqrt(8 * x))
    return float(np.clip(1 - np.sqrt(2) * terms.sum(), 0, 1))
