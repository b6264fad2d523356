"""Type I error of a permuted p-value, of a user's form, and with a median's standard errors."""

import numpy as np
from scipy import stats

import robustperm as rp
from tests.studies.cells import Cell, Rule, detectable, samples, with_power
from tests.studies.shapes import standard_error

SHAPES = {
    "normal": lambda rng, n: rng.normal(size=n),
    "skewed": lambda rng, n: rng.lognormal(0, 0.8, n) - np.exp(0.32),
    "mostly zero": lambda rng, n: rng.exponential(size=n) * (rng.random(n) < 0.3) - 0.3,
}


def scaled(shape, sds, sizes):
    def draw(sd):
        return lambda rng, n: sd * shape(rng, n)

    null = samples(*((draw(sd), n) for sd, n in zip(sds, sizes, strict=True)))
    return lambda rng, effect=0.0: {i: x + effect * (i == 0) for i, x in null(rng).items()}


def alexander_govern(*samples, axis=0):
    """scipy gives NaN for a group that is all zeros, which is taken as no evidence."""
    return np.nan_to_num(stats.alexandergovern(*samples, axis=axis).pvalue, nan=1.0)


def sum_of_squares(effects, covariance):
    return (effects**2).sum(axis=-1)


def cells():
    user_form = {"form": sum_of_squares, "n_resamples": 199, "n_bootstrap": 99}
    tests = {
        "scipy alone": Rule(lambda _, data: alexander_govern(*data.values()) <= 0.05),
        "permuted": rp.PValueTest(alexander_govern, n_resamples=199),
        "own form": rp.StudentizedPermutationTest(**user_form),
        "own form, no prepivot": rp.StudentizedPermutationTest(prepivot=None, **user_form),
    }
    for name, shape in SHAPES.items():
        for sds in [(1, 1, 1), (3, 1, 1)]:
            row, sampler = f"{name}; {sds[0]}", scaled(shape, sds, (20, 40, 60))
            level = (Cell("own functions", row, *test, sampler, 1000) for test in tests.items())
            sd = shape(np.random.default_rng(0), 10_000).std()
            effect = detectable(20, 2) * sd * standard_error(sds, (20, 40, 60))
            yield from with_power(level, effect, {"own form": "scipy alone"})
    for sizes in [(13, 21), (51, 101)]:
        for sds, shift in [((5, 1), 0), ((1, 1), 3 / np.sqrt(sizes[0]))]:
            row = f"{'power' if shift else 'level'}; {sizes[0]}, {sizes[1]}"
            draw = scaled(SHAPES["normal"], sds, sizes)

            def sampler(rng, draw=draw, shift=shift):
                return {i: x + shift * i for i, x in draw(rng).items()}

            for se in ("bootstrap", "kernel", "smoothed_bootstrap"):
                test = rp.StudentizedPermutationTest(rp.Quantile(0.5, se=se), n_resamples=199)
                yield Cell("median errors", row, se, test, sampler, 1000)
