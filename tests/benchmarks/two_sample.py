"""Medians, ranks and distribution functions."""

import numpy as np

import robustperm as rp
from tests.benchmarks import peers
from tests.benchmarks.harness import cost, fitter, normal_samples, speedup


def run():
    samples = normal_samples(500, 500)
    for name, test, statistic, floor in [
        ("median", rp.StudentizedPermutationTest("median"), peers.median_t(500, 500), 20),
        ("wilcoxon", rp.StudentizedPermutationTest("wilcoxon"), peers.brunner_munzel, 30),
        ("ks", rp.DistributionTest("ks"), peers.ks_distance, 20),
    ]:
        peer = peers.scipy_test(samples, statistic)
        yield speedup(f"{name}, N = 1,000, against scipy", fitter(test, samples), peer, floor)
    ranks, means = (
        fitter(rp.StudentizedPermutationTest(x, random_state=0), samples)
        for x in ("wilcoxon", "mean")
    )
    yield cost("wilcoxon, N = 1,000, against means", ranks, means, 5)
    rng = np.random.default_rng(0)
    y, groups, weights = rng.normal(size=2000), np.arange(2000) % 2, rng.uniform(0.5, 2, 2000)

    def weighted(statistic):
        test = rp.StudentizedPermutationTest(statistic, n_resamples=999, random_state=0)
        return lambda: test.fit(y, groups, weights=weights)

    case = "weighted median, N = 2,000, against the weighted trimmed mean"
    yield cost(case, weighted("median"), weighted(rp.TrimmedMean(0.2)), 3)
    for name, size in [("median", 5000), ("wilcoxon", 5000), ("lehmann", 250)]:
        test = rp.StudentizedPermutationTest(name, n_resamples=999, resampling="full")
        large, small = (fitter(test, normal_samples(n, n)) for n in (size, size // 10))
        yield cost(f"{name} in full, N = {2 * size:,} against a tenth of it", large, small)
