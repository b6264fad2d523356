"""Type I error and power of two-sided tests of means, by skewness, SD ratio and imbalance."""

import itertools

import numpy as np

from robustperm import StudentizedPermutationTest as Test
from tests.studies.cells import Cell
from tests.studies.rivals import rival, welch_t

SKEWS = {"normal": 0, "moderate skew": 0.4, "strong skew": 0.8}  # The lognormal's sigma.
RATIOS = (0.25, 1, 4)  # The first group's standard deviation over the second's.
SIZES = ((40, 40), (25, 55), (15, 65))
EFFECT = 2.8  # In standard errors, which gives a z test a power of 0.8.


TESTS = {
    "plain permutation": Test(form="difference", prepivot=None, n_resamples=399),
    "Welch's t": rival(welch_t),
    "default": Test(n_resamples=399),
    "studentized": Test(prepivot=None, n_resamples=399),
    "absolute": Test(prepivot=None, two_sided="absolute", n_resamples=399),
    "prepivot welch": Test(prepivot="welch", n_resamples=399),
    "prepivot edgeworth": Test(prepivot="edgeworth", n_resamples=399),
    "prepivot bootstrap": Test(prepivot="bootstrap", n_resamples=199, n_bootstrap=199),
}


def standardized(rng, size, sigma):
    if not sigma:
        return rng.normal(size=size)
    return (rng.lognormal(-(sigma**2) / 2, sigma, size) - 1) / np.sqrt(np.expm1(sigma**2))


def design(sigma, ratio, m, n, effect):
    def sampler(rng):
        shift = rng.choice([-1, 1]) * effect * np.sqrt(ratio**2 / m + 1 / n)  # Skew favours a side.
        return {"a": ratio * standardized(rng, m, sigma), "b": standardized(rng, n, sigma) + shift}

    return sampler


def cells():
    for table, effect in [("grid level", 0), ("grid power", EFFECT)]:
        for skew, ratio, (m, n) in itertools.product(SKEWS, RATIOS, SIZES):
            for column, test in TESTS.items():
                yield Cell(
                    table,
                    f"{skew}; {ratio}; {m}, {n}",
                    column,
                    test,
                    design(SKEWS[skew], ratio, m, n, effect),
                    4000 if column in ("Welch's t", "default", "studentized") else 2000,
                    "Welch's t" if effect and column == "default" else "",
                )
