"""Many columns, and two workers against one."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
from scipy import stats

import robustperm as rp
from tests.benchmarks.harness import fitter, normal_samples, peak_memory, speedup


def run():
    y, groups = np.random.default_rng(0).normal(size=(100, 1000)), np.arange(100) < 50
    method = stats.PermutationMethod(batch=10, rng=0)  # About a million values a batch.
    yield speedup(
        "1,000 features x 100 rows, against scipy's ttest_ind",
        lambda: rp.FeaturewiseTest().fit(y, groups),
        lambda: stats.ttest_ind(y[groups], y[~groups], equal_var=False, method=method),
        40,
    )
    setup = "y, g = rng.normal(size=(100, 20_000)), np.arange(100) < 50"
    yield peak_memory("20,000 features x 100 rows", setup, "rp.FeaturewiseTest().fit(y, g)", 1000)
    wide = np.tile(y, 8)
    for name, make in {
        "8,000 features": lambda n: lambda: rp.FeaturewiseTest(n_jobs=n).fit(wide, groups),
        "8,000 features, 49,999 permutations": lambda n: (
            lambda: rp.FeaturewiseTest(n_jobs=n, n_resamples=49_999).fit(wide, groups)
        ),
        "bootstrap, N = 1,000": lambda n: fitter(
            rp.StudentizedPermutationTest(prepivot="bootstrap", n_jobs=n), normal_samples(500, 500)
        ),
        "mean, N = 1,000,000": lambda n: fitter(
            rp.StudentizedPermutationTest(n_jobs=n), normal_samples(500_000, 500_000)
        ),
    }.items():
        # More rounds than elsewhere, since both cores must be free at once for a fair one.
        yield speedup(f"{name}, two workers against one", make(2), make(1), 1.6, budget=15)
    square = np.ones((600, 600))

    def products(n_threads):
        with ThreadPoolExecutor(n_threads) as pool:
            return list(pool.map(lambda _: (square @ square)[0, 0], range(64)))

    case = "bare matrix products, two threads against one: this machine's ceiling"
    yield speedup(case, lambda: products(2), lambda: products(1))
