"""Pairs, constant effects, and summaries with their intervals."""

from dataclasses import replace

import robustperm as rp
from tests.benchmarks import peers
from tests.benchmarks.harness import cost, fitter, normal_samples, speedup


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
    for name, sizes, options in [
        ("mean", (25, 25), {}),
        ("mean", (500, 500), {}),
        ("median", (500, 500), {"statistic": "median"}),
        ("bootstrap", (50, 50), {"prepivot": "bootstrap"}),
        ("four groups", (250,) * 4, {}),
    ]:
        fit = fitter(
            rp.StudentizedPermutationTest(random_state=0, **options), normal_samples(*sizes)
        )
        case = f"summary, {name}, N = {sum(sizes):,}, against its fit"
        yield cost(case, fresh_summary(fit()), fit, 15)


def fresh_summary(result):
    """A result keeps its intervals, so each call gets a copy without them."""
    return lambda: str(replace(result).summary())
