"""Levels of a permuted p-value, a user's form, and the errors of a median."""

import numpy as np
from scipy import stats

import robustperm as rp
from tests.studies.cells import Cell, Rule, samples

SHAPES = {
    "normal": lambda rng, n: rng.normal(size=n),
    "skewed": lambda rng, n: rng.lognormal(0, 0.8, n) - np.exp(0.32),
    "mostly zero": lambda rng, n: rng.exponential(size=n) * (rng.random(n) < 0.3) - 0.3,
}


def scaled(shape, spreads, sizes):
    def draw(spread):
        return lambda rng, n: spread * shape(rng, n)

    return samples(*((draw(spread), n) for spread, n in zip(spreads, sizes, strict=True)))


def alexander_govern(*samples, axis=0):
    """scipy gives NaN for a group that is all zeros, which is taken as no evidence."""
    return np.nan_to_num(stats.alexandergovern(*samples, axis=axis).pvalue, nan=1.0)


def sum_of_squares(effects, covariance):
    return (effects**2).sum(axis=-1)


def cells():
    own_form = {"form": sum_of_squares, "n_resamples": 199, "n_bootstrap": 99}
    tests = {
        "scipy alone": Rule(lambda _, data: alexander_govern(*data.values()) <= 0.05),
        "permuted": rp.PValueTest(alexander_govern, n_resamples=199),
        "own form": rp.StudentizedPermutationTest(**own_form),
        "own form, no prepivot": rp.StudentizedPermutationTest(prepivot=None, **own_form),
    }
    for name, shape in SHAPES.items():
        for spreads in [(1, 1, 1), (3, 1, 1)]:
            row, sampler = f"{name}; {spreads[0]}", scaled(shape, spreads, (20, 40, 60))
            for column, test in tests.items():
                yield Cell("own functions", row, column, test, sampler, 1000)
    for sizes in [(13, 21), (51, 101)]:
        for spreads, shift in [((5, 1), 0), ((1, 1), 3 / np.sqrt(sizes[0]))]:
            row = f"{'power' if shift else 'level'}; {sizes[0]}, {sizes[1]}"
            draw = scaled(SHAPES["normal"], spreads, sizes)

            def sampler(rng, draw=draw, shift=shift):
                return {i: x + shift * i for i, x in draw(rng).items()}

            for se in ("bootstrap", "kernel", "smoothed_bootstrap"):
                test = rp.StudentizedPermutationTest(rp.Quantile(0.5, se=se), n_resamples=199)
                yield Cell("median errors", row, se, test, sampler, 1000)
