"""Large experiments: covariates, sparse columns and crossed clusters."""

import warnings

import numpy as np
from scipy import sparse, stats

import robustperm as rp
from tests.benchmarks.harness import cost, peak_memory, speedup


def columns(rng):
    def selector(x, **settings):
        test = rp.StudentizedPermutationTest(**settings)
        return lambda: rp.PermutationSelector(test, random_state=0).fit(x, np.arange(2000) % 2)

    thin, dense = (
        sparse.random(2000, 1000, 0.01, "csr", random_state=0),
        rng.normal(size=(2000, 1000)),
    )
    case = "selector, 1,000 sparse columns x 2,000 rows, 1% filled, against dense"
    yield cost(case, selector(thin), selector(dense), 0.3)
    few = (selector(x, n_resamples=999) for x in (thin, dense))
    yield cost("the same, 999 resamples", *few, 0.35)
    y, method = rng.normal(size=(100, 1000)), stats.PermutationMethod(batch=10, rng=0)
    for n in (50, 40):
        yield speedup(
            f"1,000 features x ({n} + {100 - n}) rows, against scipy's ttest_ind",
            lambda n=n: rp.FeaturewiseTest().fit(y, np.arange(100) < n),
            lambda n=n: stats.ttest_ind(y[:n], y[n:], equal_var=False, method=method),
            65 if n == 50 else None,
        )


def crossed_clusters(rng):
    def regression(n_rows):
        (x, y), rows = rng.normal(size=(2, n_rows)), np.arange(n_rows)
        test = rp.RegressionPermutationTest(resampling="full", random_state=0)
        return lambda: test.fit(y, x, strata=rows // 20, clusters=rows % 20)

    for n in (10_000, 100_000):
        case = f"20 clusters that cross strata, N = {n:,}, against a tenth of it"
        yield cost(case, regression(n), regression(n // 10), 12)


def memory():
    setup = "x = rng.normal(size=(2 * 10**6, 3)); y = x + rng.normal(size=x.shape)"
    statement = "rp.FeaturewiseTest(n_resamples=999).fit(y, np.arange(len(y)) % 2, covariates=x)"
    case = "three metrics with three covariates, N = 2,000,000"
    yield peak_memory(case, setup, statement, 2000)
    test = "rp.StudentizedPermutationTest(n_resamples=999)"
    statement = f"{test}.fit(y[:, 0], np.arange(len(y)) % 2, covariates=x).summary()"
    yield peak_memory("the summary of one of them", setup, statement, 2000)
    setup = "from scipy import sparse; x = sparse.random(10_000, 10_000, 0.001, random_state=rng)"
    statement = "rp.FeaturewiseTest(n_resamples=99).fit(x, np.arange(10_000) % 2)"
    yield peak_memory("10,000 sparse columns x 10,000 rows, 800 MB if dense", setup, statement, 500)


def run():
    rng = np.random.default_rng(0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rp.RobustPermWarning)
        for rows in (crossed_clusters(rng), columns(rng), memory()):
            yield from rows
