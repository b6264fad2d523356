"""Two means: speed, memory, growth and start-up."""

import tempfile

import robustperm as rp
from tests.benchmarks import peers
from tests.benchmarks.harness import (
    Row,
    best_times,
    cost,
    duration,
    fitter,
    in_fresh_process,
    normal_samples,
    peak_memory,
    ratio_row,
    speedup,
)
from tests.naive import welch_t

MILLION_ROWS = "y, g = rng.normal(size=10**6), rng.integers(2, size=10**6)"
FIRST_FIT = """
test = rp.StudentizedPermutationTest()
start = time.perf_counter()
str(test.fit(dict(a=range(20), b=range(3, 33))).summary())
print(time.perf_counter() - start)
"""


def run():
    test = rp.StudentizedPermutationTest(random_state=0)
    for sizes, floor in [((25, 25), 30), ((500, 500), 70), ((300, 700), 30), ((10_000,) * 2, 500)]:
        samples = normal_samples(*sizes)
        case = f"mean, {sizes[0]:,} + {sizes[1]:,} rows, against scipy"
        yield speedup(case, fitter(test, samples), peers.scipy_test(samples, welch_t), floor)
    for size in (500, 10_000):
        samples = normal_samples(size, size)
        if (theirs := peers.coin_seconds(samples)) is not None:
            (ours,) = best_times(fitter(test, samples))
            yield ratio_row(f"mean, N = {2 * size:,}, against R's coin", ours, theirs, 20)
    yield from bootstrap()
    full = rp.StudentizedPermutationTest(resampling="full", random_state=0)
    for size in (5_000, 50_000):
        large, small = (fitter(full, normal_samples(n, n)) for n in (10 * size, size))
        yield cost(f"mean in full, N = {20 * size:,} against a tenth of it", large, small)
    for settings in ("", "prepivot='bootstrap', resampling='full', n_resamples=9"):
        statement = f"rp.StudentizedPermutationTest({settings}).fit(y, g)"
        yield peak_memory(f"mean, N = 1,000,000 {settings}".strip(), MILLION_ROWS, statement, 500)
    with tempfile.TemporaryDirectory() as cache:
        first, later = (in_fresh_process(FIRST_FIT, NUMBA_CACHE_DIR=cache) for _ in range(2))
    yield Row(
        "first fit and summary ever, which compile",
        "",
        "",
        duration(first),
        "about 5 s",
        first < 5.5,
    )
    yield Row("first fit and summary of a later process", "", "", duration(later))


def bootstrap():
    samples = normal_samples(500, 500)
    test = rp.StudentizedPermutationTest(prepivot="bootstrap", n_resamples=999, random_state=0)
    ours, case = fitter(test, samples), "bootstrap, N = 1,000, 999 x 499 draws, against"
    loop = lambda: peers.bootstrap_loop(*samples, 999, 499)  # noqa: E731
    yield speedup(f"{case} the paper's loop", ours, loop, 60)
    with_effect = fitter(test, [samples[0], samples[1] + 0.25])
    yield speedup("the same, with an effect of 3 standard errors", with_effect, loop)
    full = rp.StudentizedPermutationTest(**test.get_params() | {"resampling": "full"})
    large = fitter(full, normal_samples(5000, 5000))
    yield cost("bootstrap in full, N = 10,000 against a tenth of it", large, ours)
