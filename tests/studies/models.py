"""Generalized linear models, weighted regressions and comparisons of predictors."""

import warnings
from functools import partial

import numpy as np
import statsmodels.api as sm
from scipy import optimize, special, stats

import robustperm as rp
from tests.studies.cells import Cell, Rule, detectable, with_power
from tests.studies.ratios import weighted_error

N_RESAMPLES = 399
FAMILIES = {"poisson": sm.families.Poisson, "binomial": sm.families.Binomial}


def outcomes(family, n, treated=0, intercept=0.5, slope=0.0, dispersion=(0, 0), cluster=1):
    """The first regressor is tested. It is normal and correlated with the second, or a treatment.

    ``dispersion`` is the variance of a gamma factor on the mean, for the controls and the treated.
    The sampler's ``effect`` adds about that many standard errors to the slope.
    """
    information = stats.logistic.pdf(intercept) if family == "binomial" else np.exp(intercept)
    variances = 1 / information + cluster * np.array(dispersion)
    error = np.sqrt(np.sum(variances / ([n - treated, treated] if treated else 1.5 * n)))

    def sampler(rng, effect=0.0):
        x, unit = rng.normal(size=(n, 3)), np.arange(n) // cluster
        x[:, 0] = np.arange(n) < treated if treated else 0.5 * x[:, 1] + 0.75**0.5 * x[:, 0]
        linear = intercept + x @ [slope + effect * error, 0.4, -0.3]
        if family == "binomial":
            y = rng.random(n) < special.expit(linear)
        else:
            variance = np.maximum(
                np.where(np.arange(n) < treated, dispersion[1], dispersion[0]), 1e-9
            )
            y = rng.poisson(np.exp(linear) * rng.gamma(1 / variance, variance)[unit * cluster])
        return {"y": 1.0 * y, "X": x, "clusters": unit if cluster > 1 else None, "family": family}

    return sampler


def flips(prepivot, seed, y, X, clusters=None, family=None, weights=None):
    settings = {"family": family, "prepivot": prepivot, "n_resamples": N_RESAMPLES}
    test = rp.RegressionPermutationTest(terms="x1", random_state=seed, **settings)
    return (
        np.ptp(y) > 0 and test.fit(y, X, clusters=clusters, weights=weights).pvalue.item() <= 0.05
    )


def misses(prepivot, truth, seed, data):
    """Whether the 95% interval leaves out the true coefficient. A constant response has none."""
    y, x, family = data["y"], data["X"], data["family"]
    if prepivot == "Wald":
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            lower, upper = sm.GLM(y, sm.add_constant(x), FAMILIES[family]()).fit().conf_int()[1]
        return truth < lower or truth > upper
    settings = {"family": family, "prepivot": prepivot, "n_resamples": N_RESAMPLES}
    test = rp.RegressionPermutationTest(terms="x1", value=truth, random_state=seed, **settings)
    return np.ptp(y) > 0 and test.fit(y, x).pvalue.item() <= 0.05


def wald(cov_type, seed, y, X, clusters=None, family=None, weights=None):
    options = {"cov_type": cov_type}
    if clusters is not None and cov_type != "nonrobust":
        options = {"cov_type": "cluster", "cov_kwds": {"groups": clusters}}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Of separation.
        if family is None:
            return (
                sm.WLS(y, sm.add_constant(X), weights).fit(use_t=True, **options).pvalues[1] <= 0.05
            )
        return sm.GLM(y, sm.add_constant(X), FAMILIES[family]()).fit(**options).pvalues[1] <= 0.05


def weighted(sigma, shape="normal"):
    """Two groups of 40, of which the treated have lognormal weights."""

    def sampler(rng, effect=0.0):
        treated, errors = np.arange(80) < 40, rng.normal(size=80)
        errors = rng.exponential(size=80) if shape == "exponential" else errors
        x = np.column_stack([treated, rng.normal(size=80)])
        weights = np.where(treated, rng.lognormal(0, sigma, 80), 1.0)
        errors += effect * weighted_error(weights, treated) * treated
        return {"y": errors + x[:, 1], "X": x, "weights": weights}

    return sampler


def _log_loss(slope, shift):
    """Of the logit ``slope * score + shift``, where positives' scores are 1.5 higher."""
    z, weights = special.roots_hermitenorm(60)
    of_positives, of_negatives = np.logaddexp(0, [-slope * (z + 1.5) - shift, slope * z + shift])
    return (0.2 * of_positives + 0.8 * of_negatives) @ weights / weights.sum()


def predictions(metric, is_alike):
    """On average 20 positives in 100 rows, and two models whose metrics are equal.

    Unless they are alike, the second has another scale, and its errors are of another kind. The
    sampler's ``effect`` adds to the second model's scores of the positives.
    """
    bold = optimize.brentq(lambda b: _log_loss(b, -b * 1.6) - _log_loss(0.6, -1.8), 1.5, 6)

    def f1_at(cut):
        hits, false_alarms = 0.2 * special.ndtr(1.5 - cut), 0.8 * special.ndtr(-cut)
        return 2 * hits / (0.2 + hits + false_alarms)

    strict = optimize.brentq(lambda cut: f1_at(cut) - f1_at(0.4), 1.1, 3)

    def sampler(rng, effect=0.0):
        y = rng.random(100) < 0.2
        errors = (rng.normal(size=100) + rng.normal(size=(2, 100))) / 2**0.5
        errors[1] += effect * y
        old, new = errors + 1.5 * y
        if metric == "f1":
            old, new = old > 0.4, new > (0.4 if is_alike else strict)
        elif metric == "log_loss":
            new = 0.6 * new - 1.8 if is_alike else bold * (new - 1.6)
            old, new = special.expit([0.6 * old - 1.8, new])
        elif not is_alike:  # The AUC stays, if the positives' SD and mean grow together.
            new = 100 * np.exp(np.where(y, 3 * errors[1] + 1.5 * 5**0.5, errors[1]))
        return {"y_true": y, "predictions": {"old": old, "new": new}}

    return sampler


def _average_precision(y, scores):
    """As scikit-learn's for distinct scores, and a hundred times quicker."""
    hits = y[np.argsort(-scores)]
    return np.mean((hits.cumsum() / np.arange(1, len(y) + 1))[hits])


def as_one_argument(sampler):
    return lambda rng, effect=0.0: (sampler(rng, effect),)


def rule(function, first):
    resamples = "" if function in (wald, jackknife) else N_RESAMPLES
    return Rule(partial(_with_keywords, function, first), resamples)


def _with_keywords(function, first, seed, data):
    return function(first, seed, **data)


def compared(metric, seed, y_true, predictions):
    test = rp.ModelComparisonTest(metric, n_resamples=N_RESAMPLES, random_state=seed)
    return test.fit(y_true, predictions).pvalue <= 0.05


def _by_row(metric, y, scores):
    """Return the metric of each row of labels and predictions."""
    if metric == "f1":
        return 2 * (y & scores).sum(axis=1) / (y.sum(axis=1) + scores.sum(axis=1))
    if metric == "log_loss":
        return -np.log(np.where(y, scores, 1 - scores)).mean(axis=1)
    hits = np.take_along_axis(y, np.argsort(-scores), axis=1)
    if metric == "roc_auc":
        return np.mean(hits.cumsum(axis=1), axis=1, where=~hits) / y.sum(axis=1)
    return np.mean(hits.cumsum(axis=1) / np.arange(1, y.shape[1] + 1), axis=1, where=hits)


def jackknife(metric, seed, y_true, predictions):
    """The jackknife t test. It is the paired t test for a loss, and near DeLong's for the AUC."""
    n = len(y_true)
    kept = np.nonzero(~np.eye(n, dtype=bool))[1].reshape(n, n - 1)
    changes = np.subtract(*(_by_row(metric, y_true[kept], x[kept]) for x in predictions.values()))
    return abs(changes.mean()) > stats.t.isf(0.025, n - 1) * changes.std() * np.sqrt(n - 1)


def _of_predictors(row, column, metric, sampler, count=2000):
    ours = Cell("predictors", row, column, rule(compared, metric), as_one_argument(sampler), count)
    rival = ours._replace(
        column=f"{column}, jackknife", test=rule(jackknife, metric), n_data_sets=1000
    )
    # The scores' difference has an SD of 1. Thresholds and precision use less of the scores.
    # A rise would show little, since most positives are found already.
    effect = detectable(20) * np.sqrt(1 / 20 + 1 / 80)
    effect *= {"f1": 1.6, _average_precision: 1.2}.get(metric, 1)
    return with_power([ours, rival], effect, {column: rival.column}, signs=(-1,))


GENERALIZED = {
    "Poisson, 50 rows": outcomes("poisson", 50),
    "overdispersed, 50 rows": outcomes("poisson", 50, intercept=1.3, dispersion=(1, 1)),
    "overdispersed only in the 12 treated of 60": outcomes(
        "poisson", 60, 12, 1.2, dispersion=(0, 1)
    ),
    "logistic, 50 rows": outcomes("binomial", 50, intercept=0),
    "logistic, rare events, 20 treated of 100": outcomes("binomial", 100, 20, -2.3),
    "Poisson, 8 treated of 24 clusters of 5": outcomes(
        "poisson", 120, 40, dispersion=(0.3, 0.3), cluster=5
    ),
    "power: Poisson, 50 rows": outcomes("poisson", 50, slope=0.34),
    "power: logistic, 100 rows": outcomes("binomial", 100, intercept=0, slope=0.8),
}

FEW_EVENTS = {
    "logistic, 24 treated of 80; effect 1": ("binomial", 80, 24, -1.2, 1.0),
    "logistic, 20 treated of 100; effect -1": ("binomial", 100, 20, -1.0, -1.0),
    "logistic, rare events, 30 treated of 200; effect 1.5": ("binomial", 200, 30, -3.5, 1.5),
    "logistic, 30 rows, a slope of 1": ("binomial", 30, 0, 0.0, 1.0),
    "Poisson, rare events, 20 treated of 100; effect 0.7": ("poisson", 100, 20, -2.0, 0.7),
    "the same, overdispersed": ("poisson", 100, 20, -2.0, 0.7, (2, 2)),
    "overdispersed, 30 treated of 60; effect 0.5": ("poisson", 60, 30, -0.5, 0.5, (0.7, 0.7)),
    "overdispersed only in the 12 treated of 60; effect 0.5": ("poisson", 60, 12, 0, 0.5, (0, 1)),
}


def cells():
    for row, design in FEW_EVENTS.items():
        sampler = as_one_argument(outcomes(*design))
        for column, prepivot in {"Wald": "Wald", "default": "auto", "flips alone": None}.items():
            test = Rule(
                partial(misses, prepivot, design[4]), N_RESAMPLES * (column != "Wald") or ""
            )
            yield Cell("few events", row, column, test, sampler)
    for row, sampler in GENERALIZED.items():
        tests = {"Wald": rule(wald, "nonrobust"), "sandwich Wald": rule(wald, "HC0")}
        tests["default"] = rule(flips, "auto")
        if "treated of 60" in row or "rare" in row:
            tests["flips alone"] = rule(flips, None)
        rates = [Cell("generalized", row, *x, as_one_argument(sampler)) for x in tests.items()]
        rival = "sandwich Wald" if "overdispersed" in row or "clusters" in row else "Wald"
        if "rare" in row:  # Rare events cannot fall far, and a rise makes them less rare.
            yield from with_power(rates, 2.0, rival, signs=(1,))
        else:
            yield from rates if "power" in row else with_power(rates, detectable(20), rival)
    for sigma, shape in [(1, "normal"), (1.5, "normal"), (1, "exponential")]:
        row, sampler = (
            f"{shape} errors; log weights with SD {sigma}",
            as_one_argument(weighted(sigma, shape)),
        )
        tests = {"WLS with HC2": rule(wald, "HC2"), "default": rule(flips, "auto")}
        level = (Cell("weighted regression", row, *test, sampler) for test in tests.items())
        yield from with_power(level, detectable(20), "WLS with HC2")
    for row, metric in {"AUC": "roc_auc", "F1": "f1", "log loss": "log_loss"}.items():
        for column, is_alike in {"alike": True, "on different scales": False}.items():
            count = 8000 if metric == "log_loss" and not is_alike else 2000
            yield from _of_predictors(row, column, metric, predictions(metric, is_alike), count)
    sampler = predictions("roc_auc", is_alike=True)
    yield from _of_predictors("average precision", "alike", _average_precision, sampler)
