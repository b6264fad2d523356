"""Many columns, and two workers against one."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
from scipy import stats

import robustperm as rp
from tests.benchmarks.harness import (
    cost,
    fitter,
    normal_samples,
    once,
    peak_memory,
    ratio_row,
    speedup,
    timed,
)


def other_statistics(y, groups):
    def columns(y, groups=groups, **settings):
        return lambda: rp.FeaturewiseTest(rp.StudentizedPermutationTest(**settings)).fit(y, groups)

    means, ranks = columns(y), columns(y, statistic="wilcoxon")
    yield cost("1,000 features, wilcoxon, against means", ranks, means, 6)
    for shape, k in [((1000, 300), 2), ((12_000, 10), 2), ((90, 50), 3)]:
        x, labels = np.random.default_rng(0).normal(size=shape), np.arange(shape[0]) % k
        case = f"{shape[1]} features x {shape[0]:,} rows in {k} groups, wilcoxon, against means"
        yield cost(case, columns(x, labels, statistic="wilcoxon"), columns(x, labels), 6)
    for name, settings in {
        "medians": {"statistic": "median"},
        "trimmed means": {"statistic": rp.TrimmedMean(0.2)},
        "Welch's prepivot": {"prepivot": "welch"},
        "Edgeworth's prepivot": {"prepivot": "edgeworth"},
    }.items():
        yield once(f"1,000 features, {name}, against means", columns(y, **settings), means)
    wide = columns(np.tile(y, 10), statistic="wilcoxon")
    yield once("10,000 features, wilcoxon, against a tenth of them", wide, ranks)


def stopping_early(groups):
    y = np.random.default_rng(0).normal(size=(100, 20_000))
    y[groups, ::100] += 1.5

    def seconds(n_columns, n_resamples):
        test = rp.FeaturewiseTest(adjust="fdr_bh", n_resamples=n_resamples)
        return timed(lambda: test.fit(y[:, :n_columns], groups))

    case = "n_resamples='auto', 20,000 features with 1% effects, against 1,000,000 for each"
    # The fixed count's time is proportional to the number of columns, so a fiftieth are run.
    yield ratio_row(case, automatic := seconds(20_000, "auto"), 50 * seconds(400, 10**6), 30)
    yield ratio_row("the same, 2,000 features against 20,000", seconds(2000, "auto"), automatic)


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
    yield from other_statistics(y, groups)
    yield from stopping_early(groups)
    wide = np.tile(y, 8)
    for name, make in {
        "8,000 features": lambda n: lambda: rp.FeaturewiseTest(n_jobs=n).fit(wide, groups),
        "8,000 features, 49,999 permutations": lambda n: (
            lambda: rp.FeaturewiseTest(n_jobs=n, n_resamples=49_999).fit(wide, groups)
        ),
        "bootstrap, N = 1,000": lambda n: fitter(
            rp.StudentizedPermutationTest(prepivot="bootstrap", n_jobs=n), normal_samples(500, 500)
        ),
        "mean in full, N = 1,000,000": lambda n: fitter(
            rp.StudentizedPermutationTest(n_jobs=n, resampling="full"),
            normal_samples(500_000, 500_000),
        ),
    }.items():
        # More rounds than elsewhere, since both cores must be free at once for a fair timing.
        yield speedup(f"{name}, two workers against one", make(2), make(1), 1.6, budget=15)
    square = np.ones((600, 600))

    def products(n_threads):
        with ThreadPoolExecutor(n_threads) as pool:
            return list(pool.map(lambda _: (square @ square)[0, 0], range(64)))

    case = "bare matrix products, two threads against one: this machine's ceiling"
    yield speedup(case, lambda: products(2), lambda: products(1))
