"""A fit with its summary, and all pairwise comparisons."""

from functools import partial

from scipy import stats

import robustperm as rp
from tests.benchmarks.harness import cost, fitter, normal_samples, once, speedup

Test = partial(rp.StudentizedPermutationTest, random_state=0)


def with_summary(name, n_rows, fit, ceiling, measure=cost):
    case = f"fit and summary, {name}, N = {n_rows:,}, against the fit"
    return measure(case, lambda: str(fit().summary()), fit, ceiling)


def run():
    for size in (25, 500, 5000, 50_000):
        samples = normal_samples(size, size)
        yield with_summary("means", 2 * size, fitter(Test(), samples), 3 if size > 25 else None)
    for size in (1000, 10_000, 1_000_000):
        fit = partial(rp.PairedPermutationTest(random_state=0).fit, *normal_samples(size, size))
        yield with_summary("pairs", size, fit, 3, once if size > 10**5 else cost)
    for name, sizes, options, ceiling in [
        ("medians", (500, 500), {"statistic": "median"}, 4),
        ("medians", (5000, 5000), {"statistic": "median"}, 4),
        ("bootstrap", (185, 260), {"prepivot": "bootstrap"}, 4),
        ("four means", (250,) * 4, {}, None),
    ]:
        yield with_summary(
            name, sum(sizes), fitter(Test(**options), normal_samples(*sizes)), ceiling
        )
    few, many = (normal_samples(*[20] * k) for k in (20, 200))

    def comparisons(samples, statistic="mean", n_resamples=999):
        return lambda: fitter(Test(statistic, n_resamples=n_resamples), samples)().comparisons()

    case = "comparisons(), 20 groups of 20, 999 resamples, against scipy's tukey_hsd"
    yield speedup(case, comparisons(few), lambda: stats.tukey_hsd(*few), 2)
    case = "comparisons(), 200 groups, against 20"
    yield once(case, comparisons(many), comparisons(few), seconds=60)
    for k in (6, 20):
        ranks, means = (comparisons(few[:k], name, 9999) for name in ("wilcoxon", "mean"))
        yield cost(f"comparisons(), {k} groups of 20, wilcoxon, against means", ranks, means, 6)
