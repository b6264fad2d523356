"""Repeated measures, and ranks for pairs and for several groups, beside the classical tests."""

import itertools
from functools import partial

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.stats.anova import AnovaRM

import robustperm as rp
from tests.studies.cells import Cell, Rule, detectable, with_power
from tests.studies.rivals import split_plot
from tests.studies.shapes import centre, draw, spread, standard_error

N_DATA_SETS, N_RESAMPLES = 1000, 399


def trend(covariance):
    """Return a line over the visits whose mean and slope are each one standard error.

    The mean is scaled down, since its test has fewer degrees of freedom than that of the visits.
    """
    d = len(covariance)
    changes = np.diff(np.eye(d), axis=0)
    slope = np.linalg.inv(changes @ covariance @ changes.T).sum() ** -0.5
    mean = np.sqrt(covariance.mean()) * detectable(20) / detectable(20, d - 1)
    return mean + slope * (np.arange(d) - (d - 1) / 2)


def visits(sizes, n_visits, shape, slope=0.0):
    """Errors are autoregressive and their SD triples over the visits.

    The first group has twice the SD, and a correlation of 0.2 where the others have 0.8. The
    sampler's ``effect`` is the multiple of a `trend` that is added to that group.
    """
    steps, sds = np.arange(n_visits), np.linspace(1, 3, n_visits)
    lags = np.abs(steps[:, None] - steps)
    roots = [
        np.linalg.cholesky(0.2**lags).T * 2 * sds,
        np.linalg.cholesky(0.8**lags).T * sds,
    ]
    line = trend(sum(roots[min(g, 1)].T @ roots[min(g, 1)] / n for g, n in enumerate(sizes)))

    def sampler(rng, effect=0.0):
        parts = [draw(rng, shape, (n, n_visits)) @ roots[min(g, 1)] for g, n in enumerate(sizes)]
        parts[0] += slope * steps / steps[-1] + effect * line
        groups = np.repeat(np.arange(len(sizes)), sizes)
        return (np.vstack(parts), groups)[: 1 + (len(sizes) > 1)]

    return sampler


class Term:
    """One term's test. The last is the interaction, or the visit if there is one group."""

    def __init__(self, place, scheme):
        self.place, self.scheme, self.n_resamples = place, scheme, N_RESAMPLES
        self.random_state = None

    def fit(self, *data):
        test = rp.RepeatedMeasuresTest(
            self.scheme, n_resamples=N_RESAMPLES, random_state=self.random_state
        )
        result = test.fit(*data)
        return result if len(data) == 1 else result[list(result)[self.place]]


def anova(seed, y):
    data = pd.DataFrame(y).reset_index().melt("index")
    return AnovaRM(data, "value", "index", ["variable"]).fit().anova_table["Pr > F"].item() <= 0.05


def welch_james(place, seed, y, groups):
    return split_plot(place, y, groups) <= 0.05


def visit_cells():
    for (sizes, n_visits), shape in itertools.product(
        [((10,), 3), ((20,), 8), ((40,), 5), ((10, 20), 4), ((15, 40), 8), ((10, 20, 30), 3)],
        ["normal", "strong skew"],
    ):
        terms = {"visit": 1, "interaction": 2, "group": 0} if len(sizes) > 1 else {"visit": 0}
        for term, place in list(terms.items())[: 3 if n_visits == 4 else 2]:
            row = f"{', '.join(map(str, sizes))}; {n_visits} visits; {shape}; {term}"
            tests = {"default": Term(place, "auto"), "pooled": Term(place, "pooled")}
            rival = "AnovaRM" if len(sizes) == 1 else "Welch-James"
            tests[rival] = Rule(anova if len(sizes) == 1 else partial(welch_james, place))
            sampler = visits(sizes, n_visits, shape)
            level = (Cell("visits level", row, *x, sampler, N_DATA_SETS) for x in tests.items())
            effect = detectable(sizes[0], n_visits - 1)
            yield from with_power(level, effect, rival, 100 if len(sizes) == 1 else 200)
    for row, sampler, place in [
        ("20; 4 visits; visit", visits((20,), 4, "normal", 4), 0),
        ("15, 25; 4 visits; interaction", visits((15, 25), 4, "normal", 5), 2),
    ]:
        for column, scheme in [("default", "auto"), ("pooled", "pooled")]:
            yield Cell("visits power", row, column, Term(place, scheme), sampler, N_DATA_SETS)


def groups(sizes, sds, digits=9, shift=0.0):
    """Symmetric about one centre, so that all relative effects are one half."""
    error = standard_error(sds, sizes)
    return lambda rng, effect=0.0: {
        g: (s * rng.normal(size=n) + (shift + effect * error) * (g == 0)).round(digits)
        for g, (n, s) in enumerate(zip(sizes, sds, strict=True))
    }


def pairs(n, shape, sd_ratio, about, digits=9, shift=0.0):
    """The first values are normal. The differences have ``about`` zero, or else the samples do."""
    sd = np.hypot(0.6 * sd_ratio - 1, 0.8 * sd_ratio) if about == "samples" else 1

    def sampler(rng, effect=0.0):
        first, errors = rng.normal(size=n), draw(rng, shape, n)
        if about == "samples":
            second = sd_ratio * (0.6 * first + 0.8 * errors)
        elif about == "pseudo-median":
            second = first + errors - PSEUDO_MEDIANS[shape]
        else:
            second = (
                first + errors - (UPPER_QUARTILE if about == "quartile" else centre(shape, about))
            )
        second += effect * sd * spread(shape, about) / np.sqrt(n)
        return first.round(digits), (second + shift).round(digits)

    return sampler


_SKEWED = draw(np.random.default_rng(0), "strong skew", (2, 2_000_000))
PSEUDO_MEDIANS = {"normal": 0.0, "strong skew": np.median(_SKEWED.mean(axis=0))}
UPPER_QUARTILE = np.quantile(_SKEWED, 0.75)


def classical(seed, *data):
    result = stats.kruskal(*data[0].values()) if len(data) == 1 else stats.wilcoxon(*data)
    return result.pvalue <= 0.05


RANKS = {
    "3 groups of 20; spreads 4, 1, 1": (None, groups((20, 20, 20), (4, 1, 1))),
    "10, 20, 40; spreads 4, 2, 1": (None, groups((10, 20, 40), (4, 2, 1))),
    "10, 20, 40; spreads 1, 2, 4": (None, groups((10, 20, 40), (1, 2, 4))),
    "10, 15, 25, 40; spreads 2, 1, 1, 0.5; tied": (
        None,
        groups((10, 15, 25, 40), (2, 1, 1, 0.5), 0),
    ),
    "wilcoxon; 20 pairs; spreads 1, 4": ("wilcoxon", pairs(20, "normal", 4, "samples")),
    "wilcoxon; 20 pairs; spreads 1, 2; tied": ("wilcoxon", pairs(20, "normal", 2, "samples", 0)),
    "signed rank; 20 pairs; spreads 1, 4": ("signed_rank", pairs(20, "normal", 4, "samples")),
    "signed rank; 40 pairs; skewed": ("signed_rank", pairs(40, "strong skew", 1, "pseudo-median")),
    "median; 40 pairs; skewed": ("median", pairs(40, "strong skew", 1, "median")),
    "median; 40 pairs; tied": ("median", pairs(40, "normal", 1, "median", 0)),
    "trimmed mean; 40 pairs; skewed": (rp.TrimmedMean(0.2), pairs(40, "strong skew", 1, "trimmed")),
    "upper quartile; 40 pairs; skewed": (
        rp.Quantile(0.75),
        pairs(40, "strong skew", 1, "quartile"),
    ),
}
RANK_EFFECTS = {
    "3 groups of 20": (None, groups((20, 20, 20), (1, 1, 1), shift=0.8)),
    **{
        f"{name.replace('_', ' ')}; 30 pairs": (name, pairs(30, "normal", 1, "median", shift=0.5))
        for name in ("signed_rank", "wilcoxon", "median")
    },
}


def cells():
    yield from visit_cells()
    for table, rows in [("ranks level", RANKS), ("ranks power", RANK_EFFECTS)]:
        for row, (statistic, sampler) in rows.items():
            make = partial(rp.PairedPermutationTest, statistic=statistic)
            make = make if statistic else partial(rp.StudentizedPermutationTest, "wilcoxon")
            both = [
                Cell(table, row, "default", make(n_resamples=N_RESAMPLES), sampler, 1500),
                Cell(table, row, "kruskal or wilcoxon", Rule(classical), sampler, 1500),
            ]
            effect = detectable(20, 1 if statistic else 2)
            yield from with_power(both, effect, both[1].column) if rows is RANKS else both
