"""Families of hypotheses: few replicates, many columns, and columns with missing values.

In a table of errors every null hypothesis is true. In a table of power the first is false, and the
rate is that of rejecting it.
"""

import itertools
import warnings
from functools import cache, partial

import numpy as np
from scipy import special, stats

import robustperm as rp
from tests.studies.cells import Cell, Rule
from tests.studies.shapes import SHAPES

# Each is a function of a standard normal value, to which any effect has been added.
KINDS = {
    "normal": SHAPES["normal"],
    "skewed": SHAPES["strong skew"],
    "tied": lambda z: np.clip(np.round(z), -2, 2),
    "binary": lambda z: 1.0 * (z > 0.5),
    "mostly zero": lambda z: np.where(z > 0.25, 10 + z, 0.0),
}
DEFAULT, HOLM = "default", "Welch, Holm"


def comparisons(seed, y, groups):
    """Return the adjusted p-values of `comparisons()`, without the cost of its intervals."""
    test = rp.StudentizedPermutationTest(contrasts="pairwise", n_resamples=199, random_state=seed)
    return test.fit(y[:, 0], groups)._record.comparisons.adjusted.ravel()


def games_howell(seed, y, groups):
    """Return 0 for a pair that Games and Howell's test rejects at 0.05, and otherwise 1."""
    samples = [y[groups == g, 0] for g in np.unique(groups)]
    t, df = np.array([welch(a, b) for a, b in itertools.combinations(samples, 2)]).T
    return 1.0 * (t <= np.interp(df, *_range_quantiles(len(samples))) / np.sqrt(2))


@cache
def _range_quantiles(k):
    df = np.geomspace(1, 16, 25)
    return df, stats.studentized_range.isf(0.05, k, df)


def welch(a, b):
    """Return |t| and its degrees of freedom by column. Two equal constant groups have t = 0."""
    sizes = np.array([np.sum(~np.isnan(x), axis=0) for x in (a, b)])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        variances = np.array([np.nanvar(x, axis=0, ddof=1) for x in (a, b)]) / sizes
        t = np.abs(np.nanmean(a, axis=0) - np.nanmean(b, axis=0)) / np.sqrt(variances.sum(axis=0))
        df = variances.sum(axis=0) ** 2 / (variances**2 / (sizes - 1)).sum(axis=0)
    return np.nan_to_num(t), np.nan_to_num(df, nan=1.0)


def welch_holm(seed, y, groups):
    t, df = welch(y[groups == 0], y[groups == 1])
    pvalues = 2 * special.stdtr(df, -t)
    order = pvalues.argsort()
    return np.maximum.accumulate(pvalues[order] * np.arange(len(order), 0, -1))[order.argsort()]


def columns(settings, seed, y, groups):
    return rp.FeaturewiseTest(random_state=seed, **settings).fit(y, groups).pvalue_adjusted.array


def sampler(kind, sizes, n_columns=1, *, shift=0.0, sd=1.0, correlation=0.0, missing=(0, 0)):
    """The first group has ``sd`` times the others' standard deviation, and any ``shift``.

    The shift is in the first column only. ``missing`` has the probability of a missing value in the
    first group and in the others.
    """
    groups = np.repeat(np.arange(len(sizes)), sizes)
    is_first = (groups == 0)[:, None]

    def draw(rng):
        z = np.sqrt(1 - correlation) * rng.normal(size=(len(groups), n_columns))
        z += np.sqrt(correlation) * rng.normal(size=(len(groups), 1))
        z[:, :1] += shift * is_first
        y = KINDS[kind](z) * np.where(is_first, sd, 1.0)
        return np.where(rng.random(y.shape) < np.where(is_first, *missing), np.nan, y), groups

    return draw


def errs(method, seed, *data):
    return np.nanmin(method(seed, *data)) <= 0.05


def finds(method, seed, *data):
    return method(seed, *data)[0] <= 0.05


def tables(name, methods, make, shift, counts, more_nulls):
    """Yield the cells of the tables of error and of power. ``more_nulls`` has further rows."""
    nulls = {kind: (make(kind), counts[0]) for kind in KINDS} | more_nulls
    for column, method in methods.items():
        for row, (draw, count) in nulls.items():
            yield Cell(f"{name} error", row, column, Rule(partial(errs, method)), draw, count)
        for kind in KINDS:
            draw, rule = make(kind, shift=shift), Rule(partial(finds, method))
            yield Cell(f"{name} power", kind, column, rule, draw, counts[1])


def cells():
    yield from tables(
        "replicates",
        {DEFAULT: comparisons, "Games-Howell": games_howell},
        partial(sampler, sizes=(4, 4, 4, 4)),
        3,
        (300, 100),
        {
            "normal; 3, 3, 3, 3": (sampler("normal", (3, 3, 3, 3)), 300),
            "normal; 3, 7, 7; SDs 3, 1, 1": (sampler("normal", (3, 7, 7), sd=3), 300),
        },
    )
    yield from tables(
        "replicated columns",
        {DEFAULT: partial(columns, {}), HOLM: welch_holm},
        partial(sampler, sizes=(4, 4), n_columns=100),
        6,
        (300, 100),
        {"normal; 3, 10": (sampler("normal", (3, 10), 100), 300)},
    )
    yield from tables(
        "wide",
        {DEFAULT: partial(columns, {"adjust": "holm"}), HOLM: welch_holm},
        partial(sampler, sizes=(25, 25), n_columns=400),
        1.6,
        (80, 25),
        {},
    )
    blanks = partial(sampler, n_columns=8, correlation=0.8, missing=(0.03, 0.03))
    yield from tables(
        "blanks",
        {DEFAULT: partial(columns, {"n_resamples": 499}), HOLM: welch_holm},
        partial(blanks, sizes=(30, 30)),
        0.7,
        (200, 100),
        {
            "normal": (blanks("normal", (30, 30)), 600),
            "normal; 15, 45; SDs 3, 1": (blanks("normal", (15, 45), sd=3), 2000),
            "normal; 20, 40; 50% and 3% missing": (
                blanks("normal", (20, 40), missing=(0.5, 0.03)),
                600,
            ),
        },
    )
