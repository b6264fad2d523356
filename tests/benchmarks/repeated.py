"""Repeated measures, signed ranks and many paired columns, against peers."""

import importlib.util
import tempfile
from functools import partial

import numpy as np
from scipy import stats

import robustperm as rp
from tests.benchmarks import peers
from tests.benchmarks.harness import Row, cost, duration, in_fresh_process, speedup
from tests.benchmarks.means import FIRST_FIT
from tests.studies.missing_visits import mixed_model, trial

FIRST_FIT_WITH_MISSING = """
y = np.random.default_rng(0).normal(size=(100, 4))
y.flat[::9] = np.nan
test = rp.RepeatedMeasuresTest(n_resamples=99)
start = time.perf_counter()
str(test.fit(y, np.arange(100) % 2).summary())
print(time.perf_counter() - start)
"""


def compiling():
    def seconds(code):
        with tempfile.TemporaryDirectory() as cache:
            return in_fresh_process(code, NUMBA_CACHE_DIR=cache)

    ours, means = seconds(FIRST_FIT_WITH_MISSING), seconds(FIRST_FIT)
    case = "first fit ever with missed visits, which compiles, against that of two means"
    figure = f"{ours / means:.3g}x the time"
    return Row(case, duration(ours), duration(means), figure, "at most 4x", ours <= 4 * means)


def with_missing():
    test = rp.RepeatedMeasuresTest(missing="keep", random_state=0)
    for pattern, loss, ceiling in [("dropout", "chance", 20), ("scattered gaps", "scattered", 100)]:
        data = trial((50, 50), 1, loss, False, np.random.default_rng(0), n_visits=5)
        case = f"100 subjects x 5 visits with {pattern}, against one fit of MixedLM"
        yield cost(case, partial(test.fit, *data), partial(mixed_model, *data), ceiling)


def run():
    rng = np.random.default_rng(0)
    y, groups = rng.normal(size=(100, 5)), np.arange(100) % 2
    test, case = rp.RepeatedMeasuresTest(random_state=0), "100 subjects x 5 visits, three terms"
    loop = lambda: peers.repeated_loop(y, groups, 9999)  # noqa: E731
    yield speedup(f"{case}, against a NumPy loop", lambda: test.fit(y, groups), loop, 20)
    yield from with_missing()
    yield compiling()
    d, ranks = (
        rng.normal(size=1000),
        rp.PairedPermutationTest(statistic="signed_rank", random_state=0),
    )
    method = stats.PermutationMethod(9999, batch=1000, rng=0)
    peer = lambda: stats.wilcoxon(d, method=method)  # noqa: E731
    yield speedup("signed ranks, 1,000 pairs, against scipy", lambda: ranks.fit(d), peer, 20)
    if importlib.util.find_spec("mne"):
        from mne.stats import permutation_t_test

        wide, columns = (
            rng.normal(size=(30, 10_000)),
            rp.FeaturewiseTest(rp.PairedPermutationTest()),
        )
        peer = lambda: permutation_t_test(wide, 10_000, verbose=False)  # noqa: E731
        yield speedup("10,000 columns of 30 pairs, against MNE", lambda: columns.fit(wide), peer, 1)
