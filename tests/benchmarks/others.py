"""Pairs, constant effects, and a user's function."""

import numpy as np

import robustperm as rp
from tests.benchmarks import peers
from tests.benchmarks.harness import cost, fitter, normal_samples, once, speedup


def run():
    pairs, test = normal_samples(1000, 1000), rp.PairedPermutationTest()
    peer = peers.scipy_test(pairs, peers.paired_t, permutation_type="samples")
    yield speedup("sign flips, 1,000 pairs, against scipy", lambda: test.fit(*pairs), peer, 50)
    for size in (200, 20_000):
        samples = normal_samples(size, size)
        ours, ks = (
            fitter(each, samples) for each in (rp.ConstantEffectTest(), rp.DistributionTest())
        )
        yield cost(f"Khmaladze, N = {2 * size:,}, against our KS test", ours, ks, 5)
    for size in (1000, 5000):
        samples = normal_samples(size, size)
        ours, base = (
            fitter(rp.StudentizedPermutationTest(x), samples) for x in (np.std, "variance")
        )
        case = f"np.std with the jackknife, N = {2 * size:,}, against the built-in variance"
        yield once(case, ours, base, seconds=60)
