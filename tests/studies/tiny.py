"""Type I error and power with so few units that every resample is enumerated."""

from functools import partial

import numpy as np
import statsmodels.api as sm
from scipy import stats

import robustperm as rp
from tests.studies import defaults, experiments, rivals
from tests.studies.cells import Cell, Rule, detectable, with_power
from tests.studies.regression import slope_error
from tests.studies.shapes import draw, spread, standard_error

Test = rp.StudentizedPermutationTest


def groups(sizes, sd_ratio, shape="normal", errors=0.0):
    """The first group is scaled by ``sd_ratio``, and shifted by ``errors`` standard errors."""
    error = np.sqrt(sd_ratio**2 / sizes[0] + 1 / sizes[-1])
    return lambda rng, effect=errors: {
        i: draw(rng, shape, size) * (1 if i else sd_ratio) + effect * error * (i == 0)
        for i, size in enumerate(sizes)
    }


def differences(n, shape, errors):
    return lambda rng, effect=errors: draw(rng, shape, n) + effect / n**0.5


def fitted(test):
    """For a sampler that gives the keywords of ``fit``."""
    return lambda **settings: Rule(
        lambda seed, data: np.all(test(random_state=seed, **settings).fit(**data).pvalue <= 0.05)
    )


def slope(n, shape, growth, coefficient=0.0):
    """The errors' variance grows with the regressor. An ``effect`` is in standard errors."""

    def sampler(rng, effect=0.0):
        x = draw(rng, shape, n)
        sds = 1 + growth * np.abs(x)
        return {
            "y": (coefficient + effect * slope_error(x, sds)) * x + rng.normal(size=n) * sds,
            "X": x,
        }

    return sampler


def hc3(seed, data):
    model = sm.OLS(data["y"], sm.add_constant(data["X"]))
    return model.fit(cov_type="HC3", use_t=True).pvalues[1] <= 0.05


def two_variables(*design):
    return lambda rng, effect=0.0: tuple(slope(*design)(rng, effect).values())


def columns(sizes, sd_ratio, effect=0.0):
    """Twenty columns, of which the first has the effect."""
    is_first = np.arange(sum(sizes)) < sizes[0]

    def sampler(rng, effect=effect):
        y = rng.normal(size=(sum(sizes), 20)) * np.where(is_first, sd_ratio, 1)[:, None]
        y[is_first, 0] += effect
        return y, is_first

    return sampler


def any_column(**settings):
    def rejects(seed, y, labels):
        test = rp.FeaturewiseTest(Test(**settings), random_state=seed)
        return test.fit(y, labels).pvalue_adjusted.min() <= 0.05

    return Rule(rejects)


def welch_holm(seed, y, is_first):
    return 20 * stats.ttest_ind(y[is_first], y[~is_first], equal_var=False).pvalue.min() <= 0.05


def any_pair(**settings):
    return Rule(
        lambda seed, data: (
            Test(random_state=seed, **settings).fit(data).comparisons().pvalue_adjusted.min()
            <= 0.05
        )
    )


def games_howell(*samples):
    return stats.tukey_hsd(*samples, equal_var=False).pvalue.min()


def _cells(table, row, test, rival, sampler, count=600):
    tests = {"default": test(), "exact test alone": test(prepivot=None), "rival": rival}
    for column, column_test in tests.items():
        n_data_sets = min(count // 2, 400) if column == "exact test alone" else count
        yield Cell(table, row, column, column_test, sampler, n_data_sets)


def _of_means():
    welch = {2: rivals.rival(rivals.welch_t), 3: rivals.rival(rivals.welch_f)}
    main = [((4, 12), 4), ((5, 10), 3), ((3, 9), 4), ((6, 6), 4), ((3, 3, 6), 4), ((3, 4, 4), 3)]
    for sizes, sd_ratio in [*main, ((4, 12), 2), ((4, 4), 4), ((3, 3, 3), 4), ((4, 4, 12), 4)]:
        n_normal = 4000 if (sizes, sd_ratio) in main else 1000
        for shape, count in [("normal", n_normal), ("strong skew", 600)]:
            row, sampler = defaults._label(shape, sd_ratio, sizes), groups(sizes, sd_ratio, shape)
            level = _cells("tiny means", row, Test, welch[len(sizes)], sampler, count)
            yield from with_power(level, detectable(sizes[0], len(sizes) - 1))
            warned = defaults.warned(defaults.FAMILIES["two means"])
            yield Cell("tiny means", row, "warned", warned, sampler, 150)
    for sizes in [(4, 12), (5, 10), (3, 9), (6, 6), (3, 3, 6)]:
        row, sampler = f"means; {str(sizes)[1:-1]}", groups(sizes, 1, errors=3)
        count = 4000 if sizes in [(4, 12), (5, 10)] else 1000
        yield from _cells("tiny power", row, Test, welch[len(sizes)], sampler, count)


def _others(table, sd_ratio, size):
    """``size`` is 0 for a true null, and 1 for an effect with a power of about 50%."""

    def row_of(row, test, rival, sampler, effect, count=600, n_for_power=200):
        cells = _cells(table, row, test, rival, sampler, count)
        return cells if size else with_power(cells, effect, n_data_sets=n_for_power)

    for name in ("wilcoxon", "trimmed means", "medians"):
        family, sampler = defaults.FAMILIES[name], groups((5, 10), sd_ratio, errors=3 * size)
        test, rival = partial(Test, family.statistic), rivals.rival(family.pvalue)
        effect = detectable(5) * spread("normal", name.removesuffix("s"))
        yield from row_of(f"{name}; 5, 10", test, rival, sampler, effect)
    for n in (7, 12):
        shape = "normal" if size else "strong skew"
        row, sampler = f"{n} pairs; {shape}", differences(n, shape, 3 * size)
        rival = rivals.rival(rivals.student_t)
        yield from row_of(row, rp.PairedPermutationTest, rival, sampler, detectable(n - 1))
    layouts = {
        "2 strata of 2 and 6": ({"strata": [(2, 6)] * 2}, 1.7),
        "a covariate; 4, 12": ({"strata": [(4, 12)], "slopes": (1,)}, 2.0),
        "4 and 4 clusters": ({"strata": [(4, 4)], "rows": (5, 20)}, 1.5),
        "6 and 6 clusters": ({"strata": [(6, 6)], "rows": (5, 20)}, 1.1),
    }
    for row, (layout, effect) in layouts.items():
        sampler = experiments.design(**layout, sd_ratio=sd_ratio, effect=effect * size)
        shift = experiments.effect_in(**layout, sd_ratio=sd_ratio)
        yield from row_of(row, fitted(Test), Rule(experiments.least_squares), sampler, shift)
    for shape in ("normal", "strong skew"):
        test, design = fitted(rp.RegressionPermutationTest), (shape, 3 * (not size), 1.2 * size)
        row, effect = f"slope; 12 rows; {shape}", detectable(5)  # The far rows dominate.
        yield from row_of(row, test, Rule(hc3), slope(12, *design), effect)
        test = partial(rp.CorrelationTest, n_resamples=999)
        rival = Rule(lambda seed, x, y: stats.pearsonr(x, y).pvalue <= 0.05)
        row = f"Pearson; 9 rows; {shape}"
        yield from row_of(row, test, rival, two_variables(9, *design), effect)
    for sizes in [(4, 12), (6, 6)]:
        row, sampler = f"20 columns; {str(sizes)[1:-1]}", columns(sizes, sd_ratio, 2.8 * size)
        effect = detectable(sizes[0], n_tests=20) * standard_error((sd_ratio, 1), sizes)
        yield from row_of(row, any_column, Rule(welch_holm), sampler, effect, 300)
    for sizes in [(3, 3, 3), (3, 4, 4)]:
        row, sampler = f"comparisons; {str(sizes)[1:-1]}", groups(sizes, sd_ratio, errors=5 * size)
        effect = detectable(sizes[0], n_tests=3)
        yield from row_of(row, any_pair, rivals.rival(games_howell), sampler, effect, 300, 100)


def cells():
    yield from _of_means()
    yield from _others("tiny level", 4, 0)
    yield from _others("tiny power", 1, 1)
