"""How often intervals miss, and how often adjusted comparisons reject some true null."""

import itertools
from functools import cache, partial

import numpy as np
from scipy import stats

from robustperm import StudentizedPermutationTest as Test
from robustperm.multitest.comparisons import Comparisons
from tests.studies.cells import Cell, Rule, detectable, with_power
from tests.studies.shapes import standard_error

COUNTS = {"default": 2000, "Games-Howell": 4000}


def normal_groups(sizes, deviations, means):
    parts = list(zip("abcd", means, deviations, sizes, strict=False))
    return lambda rng, effect=0.0: {
        name: rng.normal(mean + effect * (name == "a"), sd, n) for name, mean, sd, n in parts
    }


def misses(options, truth, seed, data):
    bounds = Test(n_resamples=399, random_state=seed, **options).fit(data).conf_int()
    return not np.all((bounds.lower <= truth) & (truth <= bounds.upper))


def errs(true_nulls, seed, data):
    result = Test(n_resamples=999, random_state=seed).fit(data)
    # The intervals of `comparisons` would take most of the time.
    each = Comparisons(result._plan.all_pairs())
    return each.adjusted[true_nulls].min() <= 0.05


def games_howell_errs(true_nulls, seed, data):
    parts = [(x.mean(), x.var(ddof=1) / len(x), len(x) - 1) for x in data.values()]
    pairs = list(itertools.combinations(parts, 2))
    for (a, u, m), (b, v, n) in (pairs[i] for i in true_nulls):
        df = (u + v) ** 2 / (u * u / m + v * v / n)
        if abs(a - b) / np.sqrt((u + v) / 2) >= _critical_range(round(df * 2) / 2):
            return True
    return False


@cache
def _critical_range(df):
    return stats.studentized_range.isf(0.05, 4, df)


def two_constant(rng):
    return {"a": np.zeros(7), "b": np.zeros(7), "c": rng.normal(3, 2, 7)}


def table_misses(truth, seed, data):
    table = Test(n_resamples=399, random_state=seed).fit(data).comparisons()
    return not np.all((table.lower <= truth) & (truth <= table.upper))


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
    rule = Rule(partial(table_misses, [0, 3, 3]), 399)
    yield Cell("interval misses", "7, 7, 7; sd 0, 0, 2", "simultaneous", rule, two_constant, 400)
    for sizes, deviations in [
        ((20, 40, 60, 30), (4, 2, 1, 1)),
        ((30,) * 4, (1, 1, 5, 2)),
        ((15,) * 4, (1, 1, 5, 2)),
    ]:
        row = f"{', '.join(map(str, sizes))}; sd {', '.join(map(str, deviations))}"
        # Pairs come as b - a, c - a, d - a, c - b, d - b, d - c.
        for case, offset, nulls in [("all equal", 0, range(6)), ("last far off", 100, [0, 1, 3])]:
            sampler = normal_groups(sizes, deviations, (0, 0, 0, offset))
            rules = {
                "default": partial(errs, list(nulls)),
                "Games-Howell": partial(games_howell_errs, nulls),
            }
            level = (
                Cell(
                    "familywise error",
                    f"{row}; {case}",
                    column,
                    Rule(rule),
                    sampler,
                    COUNTS[column],
                )
                for column, rule in rules.items()
            )
            effect = detectable(sizes[0], n_tests=6) * standard_error(deviations, sizes[:3])
            yield from with_power(level, effect, "Games-Howell")
