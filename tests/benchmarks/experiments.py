"""The full test with strata, clusters and covariates: against peers, and their growth."""

import numpy as np

import robustperm as rp
from tests.benchmarks import peers
from tests.benchmarks.harness import best_times, cost, peak_memory, ratio_row, speedup

MILLION_ROWS = "y, g = rng.normal(size=10**6), np.arange(10**6) % 2; s = np.arange(10**6) // 100"


def fitter(n_rows, n_resamples=9999, n_strata=0, n_clusters=0, n_covariates=0):
    rng, rows = np.random.default_rng(0), np.arange(n_rows)
    clusters = rng.permutation(rows) % n_clusters if n_clusters else None
    if n_clusters:
        clusters[n_clusters:] = rng.integers(n_clusters, size=n_rows - n_clusters)
    data = {
        "y": rng.normal(size=n_rows),
        "groups": (clusters if n_clusters else rows) % 2,
        "strata": rows * n_strata // n_rows if n_strata else None,
        "clusters": clusters,
        "covariates": rng.normal(size=(n_rows, n_covariates)) if n_covariates else None,
    }
    test = rp.StudentizedPermutationTest(n_resamples=n_resamples, resampling="full", random_state=0)
    return data, lambda: test.fit(**data)


def run():
    data, ours = fitter(1000, n_strata=10)
    samples = [data["y"][data["groups"] == g] for g in (0, 1)]
    if (theirs := peers.coin_seconds(samples, n_blocks=10)) is not None:
        yield ratio_row("ten strata, N = 1,000, against R's coin", *best_times(ours), theirs, 10)
    data, ours = fitter(1000, n_covariates=5)
    loop = lambda: peers.lin_loop(data["y"], data["groups"], data["covariates"], 9999)  # noqa: E731
    yield speedup("five covariates, N = 1,000, against a NumPy loop", ours, loop, 10)
    clustered, rows = fitter(100_000, n_clusters=200)[1], fitter(200)[1]
    reading = fitter(100_000, n_resamples=1, n_clusters=200)[1]
    whole, read, small = best_times(clustered, reading, rows)
    case = "100,000 rows in 200 clusters"
    yield cost(f"{case}, against 200 rows", clustered, rows)
    yield ratio_row(f"200 rows, against the resampling alone of {case}", small, whole - read)
    for case, sizes in {
        "10,000 pairs": [{"n_rows": 2 * n, "n_strata": n} for n in (10_000, 1000)],
        "10,000 strata, N = 1,000,000": [
            {"n_rows": 100 * n, "n_strata": n} for n in (10_000, 1000)
        ],
        "2,000 clusters, N = 1,000,000": [
            {"n_rows": 500 * n, "n_clusters": n} for n in (2000, 200)
        ],
        "five covariates, N = 100,000": [{"n_rows": n, "n_covariates": 5} for n in (10**5, 10**4)],
    }.items():
        large, small = (fitter(n_resamples=999, **each)[1] for each in sizes)
        yield cost(f"{case}, against a tenth of it", large, small)
    for name, keyword in [("10,000 strata", "strata=s"), ("five covariates", "covariates=x")]:
        setup = f"{MILLION_ROWS}; x = rng.normal(size=(10**6, 5))"
        statement = f"rp.StudentizedPermutationTest(n_resamples=99).fit(y, g, {keyword})"
        yield peak_memory(f"{name}, N = 1,000,000", setup, statement, 1000)
