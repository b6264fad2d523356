"""The cost of the default's diagnostics and safeguard tests, relative to the permutation test."""

import warnings

import numpy as np

import robustperm as rp
from tests.benchmarks.harness import cost, fitter, normal_samples


def with_and_without_safeguards(samples, statistic="mean", **settings):
    tests = (
        rp.StudentizedPermutationTest(statistic, prepivot=prepivot, random_state=0, **settings)
        for prepivot in ("auto", None)
    )
    return [fitter(test, samples) for test in tests]


def unequal(*sizes):
    first, *others = normal_samples(*sizes)
    return [4 * first, *others]


def events(*groups):
    return [(np.arange(size) < count).astype(float) for count, size in groups]


def run():
    warnings.simplefilter("ignore", rp.RobustPermWarning)
    for size in (25, 500):
        yield cost(
            f"no diagnostic, mean, N = {2 * size:,}",
            *with_and_without_safeguards(normal_samples(size, size)),
        )
    cases = {
        "mean, 15 + 65 rows": with_and_without_safeguards(unequal(15, 65)),
        "mean, 300 + 700 rows": with_and_without_safeguards(unequal(300, 700)),
        "four means, N = 100": with_and_without_safeguards(unequal(10, 20, 30, 40)),
        "variance, 15 + 65 rows": with_and_without_safeguards(unequal(15, 65), "variance"),
        "tied medians, 15 + 65 rows": with_and_without_safeguards(
            [x.round() for x in unequal(15, 65)], "median"
        ),
        "wilcoxon, 15 + 65 rows": with_and_without_safeguards(unequal(15, 65), "wilcoxon"),
        "5 responses, 15 + 65 rows": with_and_without_safeguards(unequal((15, 5), (65, 5))),
        "two proportions, N = 400": with_and_without_safeguards(events((20, 200), (35, 200))),
        "the same, with a margin": with_and_without_safeguards(
            events((20, 200), (35, 200)), value=0.02
        ),
    }
    skewed = np.exp(normal_samples(40)[0])
    paired = (rp.PairedPermutationTest(prepivot=p, value=1, random_state=0) for p in ("auto", None))
    cases["one skewed mean, 40 rows"] = [lambda test=test: test.fit(skewed) for test in paired]
    for case, functions in cases.items():
        yield cost(f"safeguard, {case}", *functions, 3)
    rng = np.random.default_rng(0)
    for case, y, size, ceiling in [
        ("2,000 normal columns, 50 + 50 rows", rng.normal(size=(100, 2000)), 50, 1.5),
        ("2,000 normal columns, 25 + 75 rows", rng.normal(size=(100, 2000)), 25, None),
        ("500 sparse columns, 30 + 1,200 rows", rng.poisson(0.1, (1230, 500)), 30, None),
    ]:
        tests = (
            rp.FeaturewiseTest(rp.StudentizedPermutationTest(prepivot=p), random_state=0)
            for p in ("auto", None)
        )
        fits = (fitter(test, np.split(y, [size])) for test in tests)
        yield cost(f"common scale, {case}", *fits, ceiling)
