"""Type I error and power where ``resampling="auto"`` linearizes, mostly at the smallest such sizes.

The columns are the default, the linearized permutation test without a safeguard, the default with
``resampling="full"``, and the normal approximation to the same statistic. The last is how often
the default was linearized.
"""

from functools import partial
from types import SimpleNamespace

import numpy as np
import pandas as pd
from scipy import special
from sklearn.base import clone

import robustperm as rp
from tests.studies.cells import Cell, Rule, with_power
from tests.studies.missing_visits import trial

GROUPS, PAIRS = rp.StudentizedPermutationTest, rp.PairedPermutationTest
REGRESSION = rp.RegressionPermutationTest
N_RESAMPLES, N_DATA_SETS, N_IN_FULL = 199, 2000, 1000
# These take too long in full, where they are exact under these nulls.
TOO_SLOW_IN_FULL = {"Gini", "Gini by the bootstrap", "geometric mean", "a user's SD", "Pearson"}
# Where the linearized test alone passed 6%, the full test alone is shown beside it.
LIBERAL_WITHOUT_SAFEGUARD = {
    "mean with a covariate; SDs 3 and 1; 110 and 2,000",
    "ratio with a covariate; 110 and 2,000",
    "Wilcoxon; 100 and 2,000",
    "4 visits; dropout, SDs 3 and 1; 80 and 240",
    "least squares; SDs 3 and 1; 120 and 10,000",
    "Poisson; overdispersed; 220 and 2,000",
}


def gini(x):
    x = np.sort(x, axis=-1)
    n = x.shape[-1]
    return x @ (2 * np.arange(1, n + 1) - n - 1) / (n * x.sum(axis=-1))


def geometric_mean(x):
    return np.exp(np.log(x).mean(axis=-1))


def _lognormal(rng, size, sigma=1.0):
    return rng.lognormal(0, sigma, size)


def groups(sizes, sigma=1.0, sd=1, centre=None, buyers=1.0, step=0.1):
    """Lognormal data and a covariate. The first group is ``sd`` times as spread about ``centre``.

    That is by default the mean. Only the proportion ``buyers`` is not 0. An effect multiplies the
    first group by 1 + effect * step.
    """
    centre = buyers * np.exp(sigma**2 / 2) if centre is None else centre

    def sampler(rng, effect=0.0):
        g = np.repeat(np.arange(len(sizes)), sizes)
        x, noise = rng.normal(size=(2, len(g)))
        y = np.exp(sigma * (0.6 * x + 0.8 * noise)) * (rng.random(len(g)) < buyers)
        if sd != 1:
            y = np.where(g == 0, centre + sd * (y - centre), y)
        y = y * (1 + effect * step * (g == 0))
        return pd.DataFrame({"y": y, "g": g, "x": np.exp(sigma * x / 2), "z": x})

    return sampler


def changed(sampler, change):
    return lambda rng, effect=0.0: change(sampler(rng, effect), rng)


def with_sessions(frame, rng):
    sessions = 1.0 + rng.poisson(2, len(frame))
    return frame.assign(y=frame.y * sessions, sessions=sessions)


def with_powers(sampler, step):
    """An effect raises the first group to a power, which changes its inequality."""

    def powered(rng, effect=0.0):
        frame = sampler(rng)
        return frame.assign(y=frame.y ** (1 + effect * step * (frame.g == 0)))

    return powered


def censored(frame, rng):
    """The first group is censored twice as fast."""
    limit = rng.exponential(np.where(frame.g == 0, 3, 6))
    return frame.assign(y=np.minimum(frame.y, limit), event=frame.y <= limit)


def in_strata(counts, step, sigma=1.0):
    """``counts`` has each stratum's group sizes. The strata differ in level and in spread."""
    counts = np.array(counts)
    stratum, g = np.divmod(np.arange(counts.size).repeat(counts.ravel()), 2)

    def sampler(rng, effect=0.0):
        y = _lognormal(rng, len(g), sigma) * (1 + stratum % 3) * (1 + effect * step * (g == 0))
        return pd.DataFrame({"y": y + stratum % 7, "g": g, "stratum": stratum})

    return sampler


def in_clusters(n_clusters, step):
    """Clusters of 1 to 9 observations, which share a lognormal factor."""

    def sampler(rng, effect=0.0):
        cluster = np.arange(sum(n_clusters)).repeat(rng.integers(1, 10, sum(n_clusters)))
        g = 1 * (cluster >= n_clusters[0])
        y = _lognormal(rng, sum(n_clusters), 0.7)[cluster] * _lognormal(rng, len(g), 0.7)
        return pd.DataFrame({"y": y * (1 + effect * step * (g == 0)), "g": g, "cluster": cluster})

    return sampler


def events(sizes, rate, step):
    """A binary response with about this rate, and a covariate that predicts it."""

    def sampler(rng, effect=0.0):
        g = np.repeat([0, 1], sizes)
        z = rng.normal(size=len(g))
        p = special.expit(special.logit(rate) + 0.7 * z + effect * step * (g == 0))
        return pd.DataFrame({"y": 1 * (rng.random(len(g)) < p), "g": g, "z": z})

    return sampler


def counts(frame, rng):
    return frame.assign(y=rng.poisson(frame.y))


def pairs(size, step):
    """Two exchangeable lognormal values."""

    def sampler(rng, effect=0.0):
        first, second = _lognormal(rng, size) * _lognormal(rng, (2, size))
        return first, second * (1 + effect * step)

    return sampler


def skewed_differences(size, centre, step):
    return lambda rng, effect=0.0: (_lognormal(rng, size) - centre + effect * step,)


def two_variables(size, sigma):
    def sampler(rng, effect=0.0):
        x, y = rng.normal(size=(2, size))
        return np.exp(sigma * x), np.exp(sigma * (y + effect * x / np.sqrt(size)))

    return sampler


def few_changes(rng, effect=0.0):
    signs = np.where(rng.random(2400) < 0.5 + 0.048 * effect, 1, -1)
    return (2.5 * signs * (rng.random(2400) < 0.046),)


def rare_indicator(rng, effect=0.0):
    x = np.arange(5000) < 110
    return x, _lognormal(rng, 5000, 0.5) + 0.055 * effect * x


def predictions(size, rate):
    """Two equally good models, on different scales."""

    def sampler(rng, effect=0.0):
        truth = rng.permutation(np.arange(size) < rate * size)
        first, second = truth + 0.7 * rng.normal(size=size) + 0.7 * rng.normal(size=(2, size))
        return truth, {"a": first, "b": np.exp(second + truth * effect / np.sqrt(rate * size))}

    return sampler


def visits(sizes, sd, loss, is_skewed, n_visits=4):
    step = 1.5 * np.sqrt(sd**2 / sizes[0] + 1 / sizes[1])
    return lambda rng, effect=0.0: trial(sizes, sd, loss, is_skewed, rng, effect * step, n_visits)


def formula(text="y ~ g", **keywords):
    return lambda test, frame: test.fit(text, frame, **keywords)


def term(name, text=None, **keywords):
    if text is None:
        return lambda test, data: test.fit(*data)[name]
    return lambda test, frame: test.fit(text, frame, **keywords)[name]


def arrays(test, data):
    return test.fit(*data)


def _designs():
    """Yield each design's name, test, call of ``fit`` and sampler."""
    plain, adjusted = formula(), formula(covariates="x")
    ratio, adjusted_ratio = formula("y + sessions ~ g"), formula("y + sessions ~ g", covariates="x")
    for sigma, step in [(1, 0.09), (2, 0.3)]:
        revenue = groups((1010, 9090), sigma, buyers=0.3, step=step)
        name = f"revenue, sigma {sigma}; 1,010 and 9,090"
        yield f"mean; {name}", GROUPS(), plain, revenue
        yield f"mean with a covariate; {name}", GROUPS(), adjusted, revenue
        yield f"ratio; {name}", GROUPS("ratio"), ratio, changed(revenue, with_sessions)
    revenue = groups((1010, 9090), buyers=0.03, step=0.3)
    yield "mean; revenue of 3% of users; 1,010 and 9,090", GROUPS(), plain, revenue
    small = groups((110, 2000), step=0.13)
    yield (
        "mean; SDs 3 and 1; 100 and 10,000",
        GROUPS(),
        plain,
        groups((100, 10_000), sd=3, step=0.4),
    )
    rare = groups((2000, 18_000), buyers=0.002, step=2)
    yield "mean; 99.8% zeros; 2,000 and 18,000", GROUPS(), plain, rare
    three = groups((300, 1000, 9000), sd=2, step=0.15)
    yield "three means; SDs 2, 1 and 1; 300, 1,000 and 9,000", GROUPS(), plain, three
    several = formula("y + x + z ~ g")
    yield "three responses; 1,000 and 9,100", GROUPS(), several, groups((1000, 9100), step=0.04)
    yield "mean with a covariate; 110 and 2,000", GROUPS(), adjusted, small
    spread = groups((110, 2000), sd=3, step=0.35)
    yield "mean with a covariate; SDs 3 and 1; 110 and 2,000", GROUPS(), adjusted, spread
    binary = events((1200, 4000), 0.02, 0.17)
    yield "2% events with a covariate; 1,200 and 4,000", GROUPS(), formula(covariates="z"), binary
    sessions = changed(small, with_sessions)
    yield "ratio with a covariate; 110 and 2,000", GROUPS("ratio"), adjusted_ratio, sessions
    tripled = changed(small, lambda frame, rng: frame.assign(y=frame.y * (1 + 2 * frame.g)))
    lift = GROUPS(compare="lift", value=2)
    yield "a lift of 200% with a covariate; 110 and 2,000", lift, adjusted, tripled
    bootstrap = GROUPS(prepivot="bootstrap", n_bootstrap=199)
    yield "mean by the bootstrap; SDs 3 and 1; 110 and 2,000", bootstrap, plain, spread
    larger = groups((100, 4000), sd=3, step=0.35)
    yield "mean by the bootstrap's limit; SDs 3 and 1; 100 and 4,000", bootstrap, plain, larger
    weighted = changed(
        groups((250, 10_000), step=0.1),
        lambda frame, rng: frame.assign(w=_lognormal(rng, len(frame), 0.7)),
    )
    yield "weighted mean; 250 and 10,000", GROUPS(), formula(weights="w"), weighted

    stratified = formula(strata="stratum")
    few = in_strata([(80, 4000), (150, 3000), (1000, 2000)], 0.08)
    yield "mean; 3 strata with 2% to 33% in a group", GROUPS(), stratified, few
    many = in_strata([(2, 38), (5, 15), (2, 3)] * 160, 0.045)
    yield "mean; 480 strata with 5% to 40% in a group", GROUPS(), stratified, many
    yield "mean; 2,001 sets of 1 and 4", GROUPS(), stratified, in_strata([(1, 4)] * 2001, 0.06, 1.5)
    yield "mean; 401 sets of 1 and 4", GROUPS(), stratified, in_strata([(1, 4)] * 401, 0.1, 1.5)
    ranks = in_strata([(50, 400), (60, 400), (60, 400), (50, 400), (100, 400)], 0.08)
    yield "Wilcoxon; 5 strata; 320 and 2,000", GROUPS("wilcoxon"), stratified, ranks
    trimmed = GROUPS(rp.TrimmedMean(0.1))
    yield (
        "trimmed mean; 2 strata; 280 and 2,000",
        trimmed,
        stratified,
        in_strata([(120, 1000), (160, 1000)], 0.09),
    )
    clustered = formula(clusters="cluster")
    yield "trimmed mean; 140 and 420 clusters", trimmed, clustered, in_clusters((140, 420), 0.1)

    yield "trimmed mean; 130 and 2,000", trimmed, plain, groups((130, 2000))
    yield "Wilcoxon; 100 and 2,000", GROUPS("wilcoxon"), plain, groups((100, 2000))
    tied = changed(groups((450, 2000), buyers=0.1, step=0.7), counts)
    yield "Wilcoxon; counts, 93% zeros; 450 and 2,000", GROUPS("wilcoxon"), plain, tied
    three = groups((100, 500, 1500))
    yield "relative effects; 100, 500 and 1,500", GROUPS("wilcoxon"), plain, three
    yield "Lehmann; 100 and 200", GROUPS("lehmann"), plain, groups((100, 200), step=0.2)
    medians = groups((500, 1600), step=0.07)
    yield "median; 500 and 1,600", GROUPS("median"), plain, medians
    medians = groups((500, 1600), sd=3, centre=1, step=0.18)
    yield "median; SDs 3 and 1; 500 and 1,600", GROUPS("median"), plain, medians
    yield (
        "0.9 quantile; 2,510 and 7,500",
        GROUPS(rp.Quantile(0.9)),
        plain,
        groups((2510, 7500), step=0.04),
    )
    unequal = groups((700, 10_000), step=0.2)
    yield "variance; 700 and 10,000", GROUPS("variance"), plain, unequal
    for sigma, n in [(0.2, 350), (0.5, 1500)]:
        correlated = with_powers(groups((n, 10_000), sigma), 10 / np.sqrt(n) / sigma)
        name = f"two correlations; sigma {sigma}; {n:,} and 10,000"
        yield name, GROUPS("correlation"), formula("y + z ~ g"), correlated
    inequality = with_powers(groups((200, 600), 0.7), 0.07)
    yield "Gini; sigma 0.7; 200 and 600", GROUPS(gini), plain, inequality
    gini_bootstrap = GROUPS(gini, prepivot="bootstrap", n_bootstrap=199)
    yield "Gini by the bootstrap; sigma 0.7; 200 and 600", gini_bootstrap, plain, inequality
    yield "geometric mean; 200 and 600", GROUPS(geometric_mean), plain, groups((200, 600))
    spreads = groups((10_000, 30_000), 1.2, step=0.08)
    yield "a user's SD; sigma 1.2; 10,000 and 30,000", GROUPS(np.std), plain, spreads

    survival = formula("Surv(y, event) ~ g")
    times = changed(groups((100, 2000), step=0.13), censored)
    yield "restricted mean; 100 and 2,000", GROUPS(rp.RestrictedMean(2)), survival, times
    early = GROUPS(rp.SurvivalProbability(0.2))
    times = changed(groups((600, 2400), step=0.08), censored)
    yield "95% survival; 600 and 2,400", early, survival, times
    times = changed(groups((500, 1600), step=0.08), censored)
    yield "median survival; 500 and 1,600", GROUPS("median"), survival, times

    repeated = rp.RepeatedMeasuresTest()
    interaction = term("group:visit")
    for name, sampler in {
        "dropout; 80 and 80": visits((80, 80), 1, "opposite", False),
        "dropout, SDs 3 and 1; 80 and 240": visits((80, 240), 3, "opposite", False),
        "skewed, dropout, SDs 3 and 1; 80 and 240": visits((80, 240), 3, "opposite", True),
        "skewed, scattered gaps; 60 and 180": visits((60, 180), 1, "scattered", True),
    }.items():
        yield f"4 visits; {name}", repeated, interaction, sampler
    long = visits((200, 400), 1, "opposite", True, n_visits=10)
    yield "10 visits; skewed, dropout; 200 and 400", repeated, interaction, long

    yield "paired mean; 10,001", PAIRS(), arrays, pairs(10_001, 0.02)
    differences = skewed_differences(10_001, np.exp(0.5), 0.022)
    yield "one mean; 10,001", PAIRS(), arrays, differences
    yield "paired median; 2,001", PAIRS(statistic="median"), arrays, pairs(2001, 0.04)
    yield "signed rank; 2,001", PAIRS(statistic="signed_rank"), arrays, pairs(2001, 0.035)

    yield (
        "signed rank; 4.6% of 2,400 pairs change",
        PAIRS(statistic="signed_rank"),
        arrays,
        few_changes,
    )

    slope = term("g", "y ~ g + z")
    spread = groups((120, 10_000), sd=3, step=0.35)
    yield "least squares; SDs 3 and 1; 120 and 10,000", REGRESSION(), slope, spread
    logistic = REGRESSION(family="binomial")
    yield "logistic; 10% events; 800 and 2,400", logistic, slope, events((800, 2400), 0.1, 0.13)
    overdispersed = changed(groups((220, 2000)), counts)
    poisson = REGRESSION(family="poisson")
    yield "Poisson; overdispersed; 220 and 2,000", poisson, slope, overdispersed
    yield "Pearson; sigma 0.6; 2,500", rp.CorrelationTest(), arrays, two_variables(2500, 0.6)
    yield "Spearman; 2,001", rp.CorrelationTest("spearman"), arrays, two_variables(2001, 1)
    yield "Spearman; 110 ones among 5,000", rp.CorrelationTest("spearman"), arrays, rare_indicator
    auc = rp.ModelComparisonTest("roc_auc")
    yield "AUC; 10% of 5,000", auc, arrays, predictions(5000, 0.1)


def _rules(test, fit):
    """Return a rule for each column. They see the same data sets, and share their fits."""
    known = {}

    def rejects(resampling, name, seed, data):
        if (key := (resampling, seed, data.effect)) not in known:
            settings = {"resampling": resampling, "n_resamples": N_RESAMPLES, "random_state": seed}
            result = fit(clone(test).set_params(**settings), data.values)
            known[key] = {
                "pvalue": result.pvalue <= 0.05,
                "permutation": result.pvalue_permutation <= 0.05,
                "normal": result.pvalue_asymptotic <= 0.05,
                "linearized": result.resampling == "linearized",
            }
        return known[key][name]

    columns = {
        "default": ("auto", "pvalue"),
        "without safeguard": ("auto", "permutation"),
        "full": ("full", "pvalue"),
        "full without safeguard": ("full", "permutation"),
        "normal": ("auto", "normal"),
        "linearized": ("auto", "linearized"),
    }
    return {name: Rule(partial(rejects, *x), N_RESAMPLES) for name, x in columns.items()}


def _sample(sampler, rng, effect=0.0):
    return SimpleNamespace(values=sampler(rng, effect), effect=effect)


def cells():
    for name, test, fit, sampler in _designs():
        rules = _rules(test, fit)
        if name.split(";")[0] in TOO_SLOW_IN_FULL:
            del rules["full"]
        if name not in LIBERAL_WITHOUT_SAFEGUARD:
            del rules["full without safeguard"]
        row = [
            Cell("linearized", name, column, rule, partial(_sample, sampler), N_DATA_SETS)
            for column, rule in rules.items()
        ]
        row = [x._replace(n_data_sets=N_IN_FULL) if x.column.startswith("full") else x for x in row]
        yield from with_power(row, 2.8, rival="normal", signs=(1,))
