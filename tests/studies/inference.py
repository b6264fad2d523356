"""How often intervals miss, and how often adjusted comparisons reject some true null."""

from functools import partial

import numpy as np

from robustperm import StudentizedPermutationTest as Test
from tests.studies.cells import Cell, Rule


def normal_groups(sizes, deviations, means):
    parts = list(zip("abcd", means, deviations, sizes, strict=False))
    return lambda rng: {name: rng.normal(mean, sd, n) for name, mean, sd, n in parts}


def misses(options, truth, seed, data):
    bounds = Test(n_resamples=399, random_state=seed, **options).fit(data).conf_int()
    return not np.all((bounds.lower <= truth) & (truth <= bounds.upper))


def errs(true_nulls, seed, data):
    table = Test(n_resamples=199, random_state=seed).fit(data).comparisons()
    return table.pvalue_adjusted[true_nulls].min() <= 0.05


def cells():
    two = normal_groups((20, 80), (4, 1), (0, 3))
    variants = {
        "default": {},
        "exact test alone": {"prepivot": None},
        "absolute": {"prepivot": None, "two_sided": "absolute"},
        "edgeworth": {"prepivot": "edgeworth"},
        "bootstrap": {"prepivot": "bootstrap", "n_bootstrap": 99},
    }
    for column, options in variants.items():
        yield Cell(
            "interval misses",
            "20, 80; sd 4, 1",
            column,
            Rule(partial(misses, options, 3), 399),
            two,
        )
    four = normal_groups((20, 40, 60, 30), (4, 2, 1, 1), (0, 1, 2, 3))
    rule = Rule(partial(misses, {}, [1, 2, 3]), 399)
    yield Cell("interval misses", "20, 40, 60, 30; sd 4, 2, 1, 1", "simultaneous", rule, four)
    among_three = ["b - a", "c - a", "c - b"]
    for sizes, deviations in [
        ((20, 40, 60, 30), (4, 2, 1, 1)),
        ((30,) * 4, (1, 1, 5, 2)),
        ((15,) * 4, (1, 1, 5, 2)),
    ]:
        row = f"{', '.join(map(str, sizes))}; sd {', '.join(map(str, deviations))}"
        for column, offset, nulls in [
            ("all equal", 0, slice(None)),
            ("last far off", 100, among_three),
        ]:
            sampler = normal_groups(sizes, deviations, (0, 0, 0, offset))
            yield Cell(
                "familywise error", row, column, Rule(partial(errs, nulls), 199), sampler, 5000
            )
