"""Type I error and power with strata, clusters and covariates, beside robust t tests."""

import itertools
from functools import partial

import numpy as np
import statsmodels.api as sm

import robustperm as rp
from tests.studies import rivals
from tests.studies.cells import Cell, Rule, detectable, with_power
from tests.studies.shapes import centre, draw, spread, standard_error

N_RESAMPLES = 399


def design(strata, shape="normal", sd_ratio=1, rows=(1, 1), slopes=(), effect=0.0, about="mean"):
    """Return a sampler with ``strata[s][g]`` units of group g in stratum s.

    The first group's errors are scaled by ``sd_ratio``. Cluster sizes lie in the range ``rows``,
    and clusters account for 30% of the errors' variance.
    """
    cells = [(s, g, n) for s, counts in enumerate(strata) for g, n in enumerate(counts)]
    stratum, group, count = np.transpose(cells)
    stratum, group = stratum.repeat(count), group.repeat(count)

    def sampler(rng, effect=effect):
        unit = np.repeat(np.arange(len(group)), rng.integers(rows[0], rows[1] + 1, len(group)))
        is_first, x = group[unit] == 0, rng.normal(size=(len(unit), len(slopes)))
        errors = draw(rng, "normal" if shape in RATES else shape, len(unit))
        if rows[1] > 1:
            shared = draw(rng, "normal" if shape in RATES else shape, len(group))[unit]
            errors = np.sqrt(0.7) * errors + np.sqrt(0.3) * shared
        if shape in RATES:
            y = RATES[shape](rng, errors + x @ slopes + stratum[unit] % 2 / 2 + effect * is_first)
        else:
            errors = (errors - centre(shape, about)) * np.where(is_first, sd_ratio, 1)
            y = errors + x @ slopes + stratum[unit] + effect * is_first
        return {
            "y": y,
            "groups": group[unit],
            "strata": stratum[unit] if len(strata) > 1 else None,
            "clusters": unit if rows[1] > 1 else None,
            "covariates": x if len(slopes) else None,
        }

    return sampler


RATES = {
    "binary": lambda rng, z: 1.0 * (z > 1),
    "mostly zero": lambda rng, z: (z > 1) * rng.exponential(size=len(z)),
    "five-point scale": lambda rng, z: z.round().clip(-2, 2),
}
# About how many times the standard error of a shift grows when the values are so recorded.
COARSENESS = {"binary": 1.5, "mostly zero": 2.0, "five-point scale": 1.1}


def effect_in(strata, shape="normal", sd_ratio=1, rows=(1, 1), slopes=()):
    """Return the effect in a `design` at which an F test has a power of about 80%."""
    units, lengths = np.sum(strata, axis=0), np.arange(rows[0], rows[1] + 1)
    within = COARSENESS.get(shape, 1) ** 2 - 0.3
    variance = (0.3 * np.mean(lengths**2) / lengths.mean() + within) / lengths.mean()
    error = standard_error((1 if shape in RATES else sd_ratio, 1, 1), units) * np.sqrt(variance)
    df = units[0] - len(slopes) * (rows[1] == 1)
    return detectable(df, len(units) - 1) * error


def clicks(sizes, shape, sd_ratio):
    """Users with geometric numbers of views, some none, and user-specific values per view."""
    error = 1.5 * standard_error((sd_ratio, 1), sizes)  # 1.5 is the views' RMS over their mean.

    def sampler(rng, effect=0.0):
        groups = np.repeat([0, 1], sizes)
        views = rng.geometric(0.2, len(groups)) - 1
        value = 5 + draw(rng, shape, len(groups)) * np.where(groups, 1, sd_ratio)
        value += effect * error * groups
        return {"y": np.column_stack([views * value, views]), "groups": groups}

    return sampler


def ours(settings, without, seed, data):
    test = rp.StudentizedPermutationTest(n_resamples=N_RESAMPLES, random_state=seed, **settings)
    return test.fit(**{**data, **dict.fromkeys(without)}).pvalue <= 0.05


def least_squares(seed, data):
    """With an intercept for each stratum, and slopes for each group. A ratio is a weighted mean."""
    y, groups, weights = data["y"], data["groups"], np.ones(len(data["y"]))
    strata, clusters, x = (data.get(name) for name in ("strata", "clusters", "covariates"))
    if y.ndim == 2:
        y, groups, weights = (each[y[:, 1] > 0] for each in (y[:, 0], groups, y[:, 1]))
        y = y / weights
    inside = np.eye(groups.max() + 1)[groups]
    columns = [
        inside[:, 1:],
        np.ones((len(y), 1)) if strata is None else np.eye(max(strata) + 1)[strata],
    ]
    if x is not None:
        columns += [(x - x.mean(axis=0)) * in_group[:, None] for in_group in inside.T]
    options = (
        {"cov_type": "HC2"}
        if clusters is None
        else {"cov_type": "cluster", "cov_kwds": {"groups": clusters}}
    )
    fitted = sm.WLS(y, np.hstack(columns), weights).fit(use_t=True, **options)
    if inside.shape[1] == 2:
        return fitted.pvalues[0] <= 0.05
    return fitted.f_test(np.eye(groups.max(), len(fitted.params))).pvalue <= 0.05


def by_scores(statistic, seed, data):
    """Least squares on the statistic's scores, or Welch's test on their means by cluster."""
    values, groups = rivals.scores(statistic, data["y"], data["groups"]), data["groups"]
    if (clusters := data.get("clusters")) is None:
        return least_squares(seed, {**data, "y": values})
    values, groups = (rivals.cluster_means(x, clusters) for x in (values, groups))
    return rivals.welch_f(*(values[groups.round() == g] for g in set(data["groups"]))) <= 0.05


FOUR_STRATA, SIZES = [(4, 12), (5, 14), (5, 16), (6, 18)], (5, 59)
LAYOUTS = {
    "4 strata of 16 to 24 rows": {"strata": FOUR_STRATA},
    "20 pairs": {"strata": [(1, 1)] * 20},
    "15 sets of 1 and 3, and 2 strata of 10": {"strata": [(1, 3)] * 15 + [(3, 7)] * 2},
    "12 blocks of three groups": {"strata": [(1, 1, 1)] * 12},
    "2 covariates; 25, 75": {"strata": [(25, 75)], "slopes": (1, 0.5)},
    "5 covariates; 20, 20": {"strata": [(20, 20)], "slopes": (0.5,) * 5},
    "4 strata and 2 covariates": {"strata": FOUR_STRATA, "slopes": (1, 0.5)},
    "20 pairs and 2 covariates": {"strata": [(1, 1)] * 20, "slopes": (1, 0.5)},
    **{
        f"{m} and {n} clusters": {"strata": [(m, n)], "rows": SIZES}
        for m, n in [(3, 3), (4, 4), (3, 9), (6, 6), (5, 15), (10, 10), (10, 30), (25, 25)]
    },
    "12 pairs of clusters": {"strata": [(1, 1)] * 12, "rows": SIZES},
    "8 and 16 clusters, 2 covariates": {"strata": [(8, 16)], "rows": SIZES, "slopes": (1, 0.5)},
    "all three; 10 and 20 clusters": {"strata": [(5, 10)] * 2, "rows": SIZES, "slopes": (1,)},
}
MAIN = ["4 strata of 16 to 24 rows", "10 and 30 clusters", "2 covariates; 25, 75"]


def _cells(table, row, sampler, columns, count=1000, **settings):
    tests = {
        "default": partial(ours, settings, ()),
        "exact test alone": partial(ours, {**settings, "prepivot": None}, ()),
        "without covariates": partial(ours, settings, ("covariates",)),
        "ignoring the design": partial(ours, settings, ("strata", "clusters")),
        "statsmodels": least_squares,
        "rival": partial(by_scores, settings.get("statistic")),
    }
    for column in columns:
        n_data_sets = min(count, 500) if column == "exact test alone" else count
        yield Cell(table, row, column, Rule(tests[column]), sampler, n_data_sets)


def cells():
    three, two = ["default", "exact test alone", "statsmodels"], ["default", "statsmodels"]
    for (name, layout), shape in itertools.product(LAYOUTS.items(), ["normal", "strong skew"]):
        sampler, count = design(**layout, shape=shape, sd_ratio=3), 3000 if name in MAIN else 1000
        level = _cells("experiments level", f"{name}; {shape}", sampler, three, count)
        yield from with_power(level, effect_in(**layout, sd_ratio=3), "statsmodels")
    for sizes, shape in itertools.product([(25, 75), (200, 200)], ["normal", "strong skew"]):
        row, sampler = f"ratio; {sizes[0]}, {sizes[1]}; {shape}", clicks(sizes, shape, 3)
        level = _cells("experiments level", row, sampler, three, statistic="ratio")
        yield from with_power(level, detectable(sizes[0]), "statsmodels")
    for name, shape in itertools.product(MAIN, [*RATES, "gamma(2)", "Laplace"]):
        sampler = design(**LAYOUTS[name], shape=shape, sd_ratio=3)
        level = _cells("experiments held out", f"{name}; {shape}", sampler, two)
        effect = effect_in(**LAYOUTS[name], shape=shape, sd_ratio=3)
        yield from with_power(level, effect, "statsmodels")
    few_rows = {"strata": [(8, 16)], "rows": (3, 9)}
    for (name, layout), statistic in itertools.product(
        [("4 strata of 16 to 24 rows", LAYOUTS[MAIN[0]]), ("8 and 16 clusters", few_rows)],
        ["median", "wilcoxon"],
    ):
        sampler, columns = (
            design(**layout, sd_ratio=3),
            [*three[:2], "ignoring the design", "rival"],
        )
        row, effect = f"{statistic}; {name}", effect_in(**layout, sd_ratio=3)
        level = _cells("experiments ranks", row, sampler, columns, 1000, statistic=statistic)
        yield from with_power(level, effect * spread("normal", statistic))
    for name, effect in [
        (MAIN[0], 0.73),
        ("20 pairs", 0.9),
        (MAIN[1], 0.65),
        ("6 and 6 clusters", 1.1),
    ]:
        yield from _cells("experiments power", name, design(**LAYOUTS[name], effect=effect), three)
    for correlation in (0, 0.5, 0.8):
        slope = correlation / np.sqrt(1 - correlation**2)
        sampler = design([(50, 50)], slopes=(slope,), effect=0.35 * np.hypot(1, slope))
        row = f"50, 50; a covariate with correlation {correlation}"
        yield from _cells("experiments power", row, sampler, [*three, "without covariates"])
