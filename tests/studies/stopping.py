"""Type I error and power of n_resamples="auto", beside a fixed number."""

import robustperm as rp
from tests.studies.cells import Cell, Rule, samples

DESIGNS = {
    "level; normal; 30, 30": samples(*[(lambda rng, n: rng.normal(size=n), 30)] * 2),
    "level; lognormal; 10, 40": samples(
        *((lambda rng, n: rng.lognormal(size=n), n) for n in (10, 40))
    ),
    "level; Poisson(2); 20, 30": samples(
        *((lambda rng, n: rng.poisson(2, n), n) for n in (20, 30))
    ),
    "power; normal; 30, 30": samples(
        (lambda rng, n: rng.normal(size=n), 30), (lambda rng, n: rng.normal(0.7, 1, n), 30)
    ),
}


def rejects_some_column(seed, y):
    test = rp.FeaturewiseTest(adjust="holm", n_resamples="auto", max_resamples=10**5)
    return test.set_params(random_state=seed).fit(y, [0, 1] * 15).pvalue_adjusted.min() <= 0.05


def cells():
    for row, sampler in DESIGNS.items():
        for n_resamples in ("auto", 9999):
            settings = {"n_resamples": n_resamples, "max_resamples": 20_000, "prepivot": None}
            yield Cell(
                "stopping",
                row,
                str(n_resamples),
                rp.StudentizedPermutationTest(**settings),
                sampler,
            )
    row, rule = "familywise error; Holm; 50 normal columns", Rule(rejects_some_column)
    yield Cell("stopping", row, "auto", rule, lambda rng: (rng.normal(size=(30, 50)),), 300)
