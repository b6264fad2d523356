"""Tables 1 to 6 of Konietschke and Pauly (2014).

The paper does not say how it correlates non-normal pairs. Here a Gaussian copula does.
"""

import numpy as np
from scipy import special

from robustperm import PairedPermutationTest as Test
from tests.studies.cells import Cell, Rule

CORRELATIONS = (-0.9, -0.5, -0.3, 0.0, 0.3, 0.5, 0.9)
EXCHANGEABLE = {
    "normal": (np.positive,) * 2,
    "exponential": (lambda z: -special.log_ndtr(-z),) * 2,
    "uniform": (special.ndtr,) * 2,
    "lognormal": (np.exp,) * 2,
}
# The second parameter of the paper's normal distributions is taken as a variance.
UNEQUAL = {
    "a": (np.positive, lambda z: 2**0.5 * z),
    "b": (np.positive, lambda z: 2 * z),
    "c": (lambda z: 3 + 2 * z, lambda z: special.chdtri(3, special.ndtr(-z))),
    "d": (lambda z: np.exp(0.5) + 3**0.5 * z, np.exp),
}


def t_test(seed, first, second):
    d = second - first
    return abs(d.mean()) / d.std(ddof=1) * len(d) ** 0.5 > special.stdtrit(len(d) - 1, 0.975)


COLUMNS = {
    "t": Rule(t_test),
    "I": Test("pooled", prepivot=None, n_resamples=399),
    "II": Test("within_pairs", prepivot=None, n_resamples=1999),
    "III": Test("pooled_bootstrap", prepivot=None, n_resamples=399),
    "IV": Test("marginal_bootstrap", prepivot=None, n_resamples=399),
    "V": Test("difference_bootstrap", prepivot=None, n_resamples=399),
    "Mammen": Test("wild", prepivot=None, n_resamples=399),
    "normal": Test("wild", weights="normal", prepivot=None, n_resamples=399),
}


def row(table, label, margins, n, correlation, shift=0.0):
    def sampler(rng):
        first, other = rng.normal(size=(2, n))
        second = correlation * first + np.sqrt(1 - correlation**2) * other
        return margins[0](first), margins[1](second) + shift

    return (Cell(table, label, column, test, sampler) for column, test in COLUMNS.items())


def cells():
    for number, distributions, n in [
        (1, EXCHANGEABLE, 7),
        (2, EXCHANGEABLE, 10),
        (3, UNEQUAL, 7),
        (4, UNEQUAL, 10),
    ]:
        for name, margins in distributions.items():
            for correlation in CORRELATIONS:
                yield from row(f"KP {number}", f"{name}; {correlation}", margins, n, correlation)
    for number, n in [(5, 10), (6, 20)]:
        for name in ("normal", "lognormal"):
            for shift in np.arange(11) / 10:
                yield from row(
                    f"KP {number}", f"{name}; {shift}", EXCHANGEABLE[name], n, 0.5, shift
                )
