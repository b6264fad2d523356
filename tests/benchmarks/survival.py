"""Censored times. The first row needs lifelines, and is left out without it."""

import importlib.util

import numpy as np

import robustperm as rp
from tests.benchmarks.harness import best_times, cost, ratio_row

RESAMPLES, LOOPED = 9999, 20


def trial(size):
    time, end = np.random.default_rng(0).exponential(size=(2, size)) * [[1], [3]]
    return rp.Surv(np.minimum(time, end), time <= end), np.arange(size) % 2


def lifelines_loop(y, groups):
    """Permute only the estimates, whereas robustperm also computes each one's standard error."""
    from lifelines import KaplanMeierFitter
    from lifelines.utils import restricted_mean_survival_time

    rng = np.random.default_rng(0)
    for _ in range(LOOPED):
        labels = rng.permutation(groups)
        for rows in (labels == 0, labels == 1):
            restricted_mean_survival_time(KaplanMeierFitter().fit(y.time[rows], y.event[rows]), 2)


def run():
    small, large = trial(1000), trial(10_000)
    mean = rp.StudentizedPermutationTest(
        rp.RestrictedMean(2), n_resamples=RESAMPLES, resampling="full"
    )
    if importlib.util.find_spec("lifelines"):
        ours, loop = best_times(lambda: mean.fit(*small), lambda: lifelines_loop(*small))
        case = f"restricted mean, N = 1,000, against a loop over lifelines (timed on {LOOPED})"
        yield ratio_row(case, ours, loop * RESAMPLES / LOOPED, 500)
    tests = {
        "restricted mean": mean,
        "censored median": rp.StudentizedPermutationTest("median", resampling="full"),
        "log-rank": rp.DistributionTest("logrank"),
    }
    for name, test in tests.items():
        case = f"{name} in full, N = 10,000, against N = 1,000"
        yield cost(case, lambda x=test: x.fit(*large), lambda x=test: x.fit(*small), 15)
