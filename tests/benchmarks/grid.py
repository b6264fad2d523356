"""Every statistic, design and method of a result, at three sizes and with default settings.

A row's figure is its time at the largest size, over that of the summary of two plain means there.
"""

import warnings
from functools import partial

import numpy as np
import pandas as pd

import robustperm as rp
from tests.benchmarks.harness import Row, best_times, duration, timed
from tests.designs.test_linearized import gini

SIZES = 50, 5000, 500_000
CEILING = 30
Test = partial(rp.StudentizedPermutationTest, random_state=0)
Pairs = partial(rp.PairedPermutationTest, random_state=0)
Visits = partial(rp.RepeatedMeasuresTest, random_state=0)
Regression = partial(rp.RegressionPermutationTest, random_state=0)


def frame(n):
    rng, row = np.random.default_rng(39), np.arange(n)
    x = rng.normal(size=n)
    y = rng.gamma(3, size=(4, n)) * np.exp(0.3 * x)
    risks = 1 / (1 + np.exp(0.5 - x - rng.normal(size=(3, n))))
    columns = {
        "y": y[0],
        "second": y[1],
        "third": y[2],
        "gaps": np.where(rng.random(n) < 0.2, np.nan, y[3]),
        "x": x,
        "z": rng.normal(size=n),
        "count": 1.0 + rng.poisson(3, n),
        "event": rng.random(n) < risks[0],
        "old": risks[1],
        "new": risks[2],
        "seen": rng.random(n) < 0.7,
        "kind": pd.Categorical(rng.choice(list("abc"), n)),
        "g": np.where(row % 5 < 2, "treated", "control"),
        "three": row % 3,
        "site": row * 2 // n,
        "block": row // 25,
        "pair": row // 2,
        "turn": row % 2,
        "cluster": row // 5,
        "arm": row // 5 % 2,
        "w": rng.uniform(1, 3, n),
    }
    return pd.DataFrame(columns)


def of(test, formula="y ~ g", **keywords):
    return lambda df: test.fit(formula, df, **keywords)


def of_columns(test, *names):
    return lambda df: test.fit(*(df[name] for name in names))


DESIGNS = {
    "strata": ("y ~ g", {"strata": "site"}),
    "clusters": ("y ~ arm", {"clusters": "cluster"}),
    "a covariate": ("y ~ g", {"covariates": "x"}),
    "weights": ("y ~ g", {"weights": "w"}),
}
FITS = {
    **{name: of(Test(name)) for name in ("mean", "median", "variance", "wilcoxon")},
    "trimmed mean": of(Test(rp.TrimmedMean(0.1))),
    "0.9 quantile": of(Test(rp.Quantile(0.9))),
    "median of counts": of(Test("median"), "count ~ g"),
    "wilcoxon of counts": of(Test("wilcoxon"), "count ~ g"),
    "proportions": of(Test(), "event ~ g"),
    "shares": of(Test("shares"), "kind ~ g"),
    "ratio": of(Test("ratio"), "y + count ~ g"),
    "correlation": of(Test("correlation"), "y + x ~ g"),
    "a user's function": of(Test(gini)),
    "restricted mean": of(Test(rp.RestrictedMean(3)), "Surv(y, seen) ~ g"),
    "median survival": of(Test("median"), "Surv(y, seen) ~ g"),
    "three means": of(Test(), "y ~ three"),
    "relative effects": of(Test("wilcoxon"), "y ~ three"),
    "factorial": of(Test(), "y ~ three * g"),
    "three responses": of(Test(), "y + second + z ~ g"),
    "two responses with gaps": of(Test(), "y + gaps ~ g"),
    "largest t": of(Test(form="max_t"), "y ~ three"),
    **{f"prepivot {x}": of(Test(prepivot=x)) for x in ("welch", "edgeworth", "bootstrap")},
    **{name: of(Test(compare=name)) for name in ("lift", "standardized")},
    "odds ratio": of(Test(compare="odds_ratio"), "event ~ g"),
    **{
        f"{statistic} with {name}": of(Test(statistic), formula, **keywords)
        for statistic in ("mean", "median")
        for name, (formula, keywords) in DESIGNS.items()
    },
    "mean in strata of 25": of(Test(), strata="block"),
    "mean in matched pairs": of(Test(), "y ~ turn", strata="pair"),
    "lift in matched pairs": of(Test(compare="lift"), "y ~ turn", strata="pair"),
    "lift of a ratio with a covariate": of(
        Test("ratio", compare="lift"), "y + count ~ g", covariates="x"
    ),
    **{
        f"paired {x}": of_columns(Pairs(statistic=x), "y", "second")
        for x in ("mean", "median", "signed_rank", "wilcoxon")
    },
    "paired ratio": of_columns(Pairs(compare="ratio"), "y", "second"),
    "three visits": of_columns(Visits(), ["y", "second", "third"], "g"),
    "three visits with gaps": of_columns(Visits(), ["y", "second", "gaps"], "g"),
    "medians at two visits": of_columns(Visits(statistic="median"), ["y", "second"], "g"),
    "least squares": of(Regression(), "y ~ z + g"),
    "least squares with a factor": of(Regression(), "y ~ C(three)"),
    "least squares with clusters": of(Regression(), "y ~ z + arm", clusters="cluster"),
    "logistic model": of(Regression(family="binomial"), "event ~ z + g"),
    "Poisson model": of(Regression(family="poisson"), "count ~ z + g"),
    **{
        x: of(rp.CorrelationTest(x, random_state=0), "y ~ z")
        for x in ("pearson", "spearman", "kendall")
    },
    **{
        x: lambda df, x=x: rp.ModelComparisonTest(x, random_state=0).fit(
            df.event, df[["old", "new"]]
        )
        for x in ("roc_auc", "brier")
    },
    "three columns": of_columns(rp.FeaturewiseTest(random_state=0), ["y", "second", "z"], "g"),
    "Kolmogorov-Smirnov": of(rp.DistributionTest(random_state=0)),
    "log-rank": of(rp.DistributionTest("logrank", random_state=0), "Surv(y, seen) ~ g"),
}
METHODS = {
    "report": lambda result: result.report(),
    "summary_frame": lambda result: result.summary_frame(),
    "comparisons": lambda result: result.comparisons(),
    "equivalence": lambda result: str(result.equivalence(-0.1, 0.1).summary()),
    "critical_value": lambda result: result.critical_value(),
}


def calls():
    for name, fit in FITS.items():
        yield name, lambda df, fit=fit: str(fit(df).summary())
    for name, method in METHODS.items():
        yield f"three means, {name}()", lambda df, method=method: method(FITS["three means"](df))


def seconds(function):
    """Return the time of one call, or if that is short the better of two."""
    first = timed(function)
    return first if first > 3 else min(first, timed(function))


def run():
    frames = list(map(frame, SIZES))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rp.RobustPermWarning)
        (base,) = best_times(lambda: str(FITS["mean"](frames[-1]).summary()))
        for name, call in calls():
            times = [seconds(partial(call, df)) for df in frames]
            ratio = times[-1] / base
            text = "; ".join(map(duration, times))
            figure = f"{ratio:.3g}x the time"
            yield Row(name, text, duration(base), figure, f"at most {CEILING}x", ratio <= CEILING)
