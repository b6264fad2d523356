"""Regression coefficients and correlations: against peers, and their growth."""

import importlib.util

import numpy as np
from scipy import stats

import robustperm as rp
from tests.benchmarks.harness import cost, peak_memory, speedup


def sample(n_rows):
    rng = np.random.default_rng(0)
    return rng.normal(size=n_rows), rng.normal(size=(n_rows, 6))


def regression(n_rows, **settings):
    (y, x), test = (
        sample(n_rows),
        rp.RegressionPermutationTest(terms="x1", random_state=0, **settings),
    )
    return lambda: test.fit(y, x)


def correlation(n_rows, method, **settings):
    (y, x), test = sample(n_rows), rp.CorrelationTest(method, random_state=0, **settings)
    return lambda: test.fit(x[:, 0], y)


def run():
    y, x = sample(1000)
    for scheme in ("sign_flip", "freedman_lane"):
        ours, case = regression(1000, scheme=scheme), f"{scheme}, N = 1,000, six regressors"
        if importlib.util.find_spec("nilearn"):
            from nilearn.mass_univariate import permuted_ols

            peer = lambda: permuted_ols(x[:, :1], y[:, None], x[:, 1:], n_perm=9999, verbose=0)  # noqa: E731
            yield speedup(
                f"{case}, against nilearn", ours, peer, 5 if scheme == "sign_flip" else None
            )
        yield cost(
            f"{case}, with its interval",
            lambda ours=ours: ours().conf_int(),
            ours,
            2 if scheme == "sign_flip" else None,
        )
    method = stats.PermutationMethod(9999, batch=1000, rng=0)
    peer = lambda: stats.pearsonr(x[:, 0], y, method=method)  # noqa: E731
    yield speedup("Pearson, N = 1,000, against scipy", correlation(1000, "pearson"), peer, 10)
    for case, make in {
        "a coefficient": lambda n: regression(n, n_resamples=999, resampling="full"),
        "Pearson": lambda n: correlation(n, "pearson", n_resamples=999, resampling="full"),
        "Kendall": lambda n: correlation(n, "kendall", n_resamples=99, resampling="full"),
    }.items():
        yield cost(
            f"{case} in full, N = 100,000, against a tenth of it", make(100_000), make(10_000)
        )
    setup = "y, x = rng.normal(size=10**5), rng.normal(size=(10**5, 6))"
    for case, statement in {
        "a coefficient": "rp.RegressionPermutationTest(terms='x1').fit(y, x).conf_int()",
        "Pearson": "rp.CorrelationTest().fit(x[:, 0], y)",
    }.items():
        yield peak_memory(f"{case}, N = 100,000", setup, statement, 500)
