"""Many columns at once: the familywise error, and the power to detect sparse markers."""

from functools import partial

import numpy as np
from scipy import stats
from sklearn.feature_selection import f_classif

import robustperm as rp
from tests.studies.cells import Cell, Rule, detectable, with_power
from tests.studies.shapes import draw, standard_error

N_MARKERS = 5


def ours(prepivot, statistic, seed, y, groups):
    test = rp.StudentizedPermutationTest(statistic, prepivot=prepivot, n_resamples=999)
    selector = rp.PermutationSelector(test, random_state=seed).fit(y, groups)
    return selector.pvalues_adjusted_, selector.scores_


def with_holm(pvalues):
    """Use Holm's method directly: statsmodels collects garbage on every call, which is slow."""
    pvalues = np.nan_to_num(pvalues, nan=1.0)
    order = pvalues.argsort()
    adjusted = np.maximum.accumulate(pvalues[order] * np.arange(len(order), 0, -1)).clip(max=1)
    return adjusted[order.argsort()], -pvalues


def anova(seed, y, groups):
    varies = np.ptp(y, axis=0) > 0
    pvalues = np.ones(y.shape[1])
    pvalues[varies] = f_classif(y[:, varies], groups)[1]
    return with_holm(pvalues)


def ranks(seed, y, groups):
    samples = [y[groups == g] for g in np.unique(groups)]
    with np.errstate(all="ignore"):
        return with_holm(
            (stats.mannwhitneyu if len(samples) == 2 else stats.kruskal)(*samples).pvalue
        )


METHODS = {
    "default": partial(ours, "auto", "mean"),
    "prepivot=None": partial(ours, None, "mean"),
    "f_classif, Holm": anova,
    "Mann-Whitney, Holm": ranks,
}


def stacked(*parts):
    return np.vstack(parts), np.repeat(np.arange(len(parts)), [len(part) for part in parts])


def genes(marker_mean, sizes=(30, 1200)):
    """Poisson counts whose means are lognormal about 0.1. The markers come first.

    Here and below, a sampler's ``effect`` moves one column by that many standard errors.
    """

    def sampler(rng, effect=0.0):
        means = rng.lognormal(np.log(0.1), 1, 200)
        first_means = means + marker_mean * (np.arange(200) < N_MARKERS)
        if effect:  # On the scale of square roots, and upwards since the counts are near 0.
            first_means[0] = (np.sqrt(means[0]) + abs(effect) / np.sqrt(4 * sizes[0])) ** 2
        return stacked(
            *(
                rng.poisson(m, (n, 200))
                for m, n in zip((first_means, means, means), sizes, strict=False)
            )
        )

    return sampler


def correlated(*groups, shift=0.0):
    """50 normal columns. Each group is a size and a correlation."""

    def sampler(rng, effect=0.0):
        parts = [
            np.sqrt(r) * rng.normal(size=(n, 1)) + np.sqrt(1 - r) * rng.normal(size=(n, 50))
            for n, r in groups
        ]
        parts[0][:, :N_MARKERS] += shift * np.sqrt(1 / len(parts[0]) + 1 / len(parts[1]))
        parts[0][:, 0] += effect * standard_error((1, 1, 1), [len(part) for part in parts])
        return stacked(*parts)

    return sampler


def heteroscedastic(shape, m, n):
    """The first group's standard deviation runs from a quarter of the other's to four times it."""
    ratios = np.geomspace(0.25, 4, 50)

    def sampler(rng, effect=0.0):
        first, second = ratios * draw(rng, shape, (m, 50)), draw(rng, shape, (n, 50))
        if effect:
            column = rng.integers(50)
            first[:, column] += effect * standard_error((ratios[column], 1), (m, n))
        return stacked(first, second)

    return sampler


def errs(method, seed, *data):
    return method(seed, *data)[0].min() <= 0.05


def finds_a_marker(method, seed, *data):
    return method(seed, *data)[0][0] <= 0.05


def ranks_the_markers_first(method, seed, *data):
    scores = method(seed, *data)[1]
    return scores[:N_MARKERS].min() > scores[N_MARKERS:].max()


NULLS = {
    "100, 900; correlations 0, 0.9": correlated((100, 0), (900, 0.9)),
    "100, 900; correlations 0.9, 0": correlated((100, 0.9), (900, 0)),
    "20, 50, 200; correlations 0, 0, 0.9": correlated((20, 0), (50, 0), (200, 0.9)),
    "15, 65; normal; spreads by column": heteroscedastic("normal", 15, 65),
    "100, 900; normal; spreads by column": heteroscedastic("normal", 100, 900),
    "15, 65; strong skew; spreads by column": heteroscedastic("strong skew", 15, 65),
    "40, 40; strong skew; spreads by column": heteroscedastic("strong skew", 40, 40),
    "30, 1,200; sparse counts": genes(0),
    "30, 300, 300; sparse counts": genes(0, (30, 300, 300)),
}
EFFECTS = {
    "counts; markers' mean raised by 1": genes(1),
    "counts; markers' mean raised by 0.5": genes(0.5),
    "normal; 50, 50; 4 errors": correlated((50, 0), (50, 0), shift=4),
    "normal; 25, 75; 4 errors": correlated((25, 0), (75, 0), shift=4),
    "normal; 25, 75; correlations 0.7; 4 errors": correlated((25, 0.7), (75, 0.7), shift=4),
}


def fewer(row, column, count):
    """The default's fits are the slowest, so it has fewer data sets."""
    if column != "default":
        return count
    return 300 if row.startswith("100, 900") else 2 * count // 5


def cells():
    for row, sampler in NULLS.items():
        count = 500 if "counts" in row else 2000
        level = (
            Cell(
                "columns error",
                row,
                column,
                Rule(partial(errs, method)),
                sampler,
                fewer(row, column, count),
            )
            for column, method in METHODS.items()
        )
        effect = 5.0 if "counts" in row else detectable(60, n_tests=50)
        yield from with_power(
            level, effect, "f_classif, Holm", 100 if "correlations" in row else 50
        )
    for column, method in METHODS.items():
        for row, sampler in EFFECTS.items():
            count, rule = 300 if "counts" in row else 2000, Rule(partial(finds_a_marker, method))
            yield Cell("columns power", row, column, rule, sampler, fewer(row, column, count))
            if "counts" in row:
                rule = Rule(partial(ranks_the_markers_first, method))
                yield Cell("columns ranking", row, column, rule, sampler, fewer(row, column, count))
