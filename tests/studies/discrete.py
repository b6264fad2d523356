"""The default on binary and tied data: type I error, power, and how often intervals miss."""

import itertools
from functools import cache, partial

import numpy as np
from scipy import stats

import robustperm as rp
from robustperm import StudentizedPermutationTest as Test
from tests.studies.cells import Cell, Rule, with_power
from tests.studies.rivals import brown_forsythe, mood, rival

PEAKED, FLAT = np.array([[5, 10, 70, 10, 5], [23, 22, 10, 22, 23]]) / 100
AGREEING = np.array([5, 10, 30, 35, 20]) / 100


def events(*groups):
    """An ``effect`` adds to the last group's probability."""
    return lambda rng, effect=0.0: {
        i: (rng.random(n) < p + effect * (i == len(groups) - 1)).astype(float)
        for i, (n, p) in enumerate(groups)
    }


def scales(*groups):
    return lambda rng, effect=0.0: {
        i: rng.choice(5, n, p=probabilities) + 1.0 + effect * i
        for i, (n, probabilities) in enumerate(groups)
    }


def counts(*groups):
    return lambda rng: {i: rng.poisson(mean, n) + 0.0 for i, (n, mean) in enumerate(groups)}


def chi_square(*samples):
    table = np.array([(x.sum(), len(x) - x.sum()) for x in samples])
    return stats.chi2_contingency(table, correction=False).pvalue if table.sum(0).all() else 1.0


def wald_interaction(*samples):
    means, variances = np.array([(x.mean(), x.var() / len(x)) for x in samples]).T
    return stats.chi2.sf((means @ [1, -1, -1, 1]) ** 2 / variances.sum(), 1)


def safe_mood(*samples):
    return (
        mood(*samples)
        if (np.concatenate(samples) > np.median(np.concatenate(samples))).any()
        else 1
    )


@cache
def _bounds(prepivot, *groups):
    """Binary data repeat their tables, so each is fitted once."""
    data = {i: np.arange(size) < count for i, (count, size) in enumerate(groups)}
    return Test(prepivot=prepivot, n_resamples=999, random_state=0).fit(data).conf_int().iloc[0]


def misses_a_proportion(prepivot, truth, seed, data):
    lower, upper = _bounds(prepivot, *((int(x.sum()), len(x)) for x in data.values()))
    return not lower <= truth <= upper


def misses_a_median(prepivot, truth, seed, data):
    test = Test("median", prepivot=prepivot, n_resamples=199, random_state=seed)
    lower, upper = test.fit(data).conf_int().iloc[0]
    return not lower <= truth <= upper


def misses_for_pairs(prepivot, truth, seed, differences):
    lower, upper = _paired_bounds(prepivot, *np.bincount(differences + 1, minlength=3).tolist())
    return not lower <= truth <= upper


@cache
def _paired_bounds(prepivot, *counts):
    test = rp.PairedPermutationTest(prepivot=prepivot, n_resamples=999, random_state=0)
    return test.fit(np.repeat([-1, 0, 1], counts)).conf_int().iloc[0]


def changes(size, falls, rises):
    return lambda rng: rng.choice([-1, 0, 1], size, p=[falls, 1 - falls - rises, rises])


PREPIVOTS = {"default": "auto", "exact test alone": None}


def _rates():
    rare, interaction = [(1500, 0.01), (1000, 0.01)], {"contrasts": [[1, -1, -1, 1]]}
    designs = {
        "level: 1% of 1,500, 1,000 and 40": ({}, events(*rare, (40, 0.01)), chi_square),
        "power: the same, but 15% of the 40": ({}, events(*rare, (40, 0.15)), chi_square),
        "level: interaction of 5%, 15%, 30% and 40% of 20, 60, 60 and 20": (
            interaction,
            events((20, 0.05), (60, 0.15), (60, 0.3), (20, 0.4)),
            wald_interaction,
        ),
        "level: variances of 25% and 75% of 100": (
            {"statistic": "variance"},
            events((100, 0.25), (100, 0.75)),
            brown_forsythe,
        ),
        "level: medians of a peaked scale (200) and a flat one (50)": (
            {"statistic": "median"},
            scales((200, PEAKED), (50, FLAT)),
            safe_mood,
        ),
        "power: medians of counts with means 3 and 5, 60 rows each": (
            {"statistic": "median"},
            counts((60, 3), (60, 5)),
            safe_mood,
        ),
    }
    # By rival: 2 standard errors of the arcsine, 2.8 of the contrast, and a point of the scale.
    effects = {chi_square: 0.055, wald_interaction: 0.39, brown_forsythe: 0.15, safe_mood: 1}
    for row, (options, sampler, classical) in designs.items():
        tests = {
            column: Test(prepivot=prepivot, n_resamples=399, **options)
            for column, prepivot in PREPIVOTS.items()
        }
        tests["rival"] = rival(classical)
        rates = [Cell("discrete rates", row, *test, sampler, 4000) for test in tests.items()]
        yield from with_power(rates, effects[classical], signs=(1,)) if "level" in row else rates


def _intervals():
    probabilities = [(0.02, 0.02), (0.02, 0.1), (0.1, 0.02), (0.1, 0.3), (0.5, 0.2), (0.5, 0.5)]
    for (p, q), (m, n) in itertools.product(probabilities, [(20, 20), (20, 200), (200, 200)]):
        row = f"proportions {p} and {q}; {m}, {n}"
        yield row, misses_a_proportion, q - p, events((m, p), (n, q)), 4000
    for size, falls, rises in [(20, 0.02, 0.1), (50, 0.02, 0.02), (200, 0.1, 0.2)]:
        row = f"pairs, of which {falls} fall and {rises} rise; {size}"
        yield row, misses_for_pairs, rises - falls, changes(size, falls, rises), 4000
    for row, truth, sampler in [
        ("medians of counts with means 2 and 4; 20, 60", 2, counts((20, 2), (60, 4))),
        ("medians of counts with means 2.6 and 3.7; 100, 100", 2, counts((100, 2.6), (100, 3.7))),
        ("medians of counts with means 30 and 100; 60, 20", 70, counts((60, 30), (20, 100))),
        ("medians of a peaked scale and a flat one; 200, 50", 0, scales((200, PEAKED), (50, FLAT))),
        ("medians of a flat scale and a high one; 30, 30", 1, scales((30, FLAT), (30, AGREEING))),
    ]:
        yield row, misses_a_median, truth, sampler, 1000


def _with_a_rare_value(rng):
    """Both variances are 0.1656, and a third value makes up half of the first."""
    first = rng.choice([0.0, 1.0, 3.0], 60, p=[0.9, 0.09, 0.01])
    return {0: first, 1: 1.0 * (rng.random(60) < 0.5 - np.sqrt(0.25 - 0.1656))}


def _variances():
    """The null value is the true difference of the variances."""
    proportions = [(0.1, 0.9), (0.4, 0.6), (0.1, 0.5)]
    designs = {
        f"{p:.0%} of {m} and {q:.0%} of {n}": (events((m, p), (n, q)), q * (1 - q) - p * (1 - p))
        for (m, n), (p, q) in itertools.product([(10, 10), (15, 200), (100, 100)], proportions)
    }
    designs["a third value in 1% of one group; 60, 60"] = _with_a_rare_value, 0.0
    for row, (sampler, truth) in designs.items():
        for column, prepivot in PREPIVOTS.items():
            test = Test("variance", value=round(truth, 9), prepivot=prepivot, n_resamples=399)
            yield Cell("two-valued variances", row, column, test, sampler, 1000)


def cells():
    yield from _rates()
    yield from _variances()
    for (row, misses, truth, sampler, count), column in itertools.product(_intervals(), PREPIVOTS):
        rule = Rule(partial(misses, PREPIVOTS[column], truth))
        yield Cell("discrete intervals", row, column, rule, sampler, count)
