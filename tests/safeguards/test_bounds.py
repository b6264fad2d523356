"""Each safeguard test's confidence bounds lie where its p-value crosses alpha, on both sides."""

import numpy as np
import pandas as pd
import pytest

import robustperm as rp

pytestmark = pytest.mark.filterwarnings("ignore::robustperm.RobustPermWarning")

N_DATA_SETS = 8
GROUPS = rp.StudentizedPermutationTest
PAIRS = rp.PairedPermutationTest
MODEL = rp.RegressionPermutationTest

# The safeguard's class, then the test, its settings, the formula and the keywords of ``fit``.
CASES = [
    ("WelchEdgeworth", GROUPS, {}, "y ~ g", {}),
    ("WelchEdgeworth", GROUPS, {"statistic": rp.TrimmedMean(0.2)}, "y ~ g", {}),
    ("WelchEdgeworth", GROUPS, {}, "y ~ g", {"strata": "turn", "covariates": "x"}),
    ("WithLogVariances", GROUPS, {"statistic": "variance"}, "y ~ g", {}),
    ("WithEffectiveCounts", GROUPS, {}, "event ~ g", {"weights": "w"}),
    ("Melded", GROUPS, {"statistic": "median"}, "count ~ g", {}),
    ("Proportions", GROUPS, {}, "event ~ g", {}),
    ("PairedProportions", PAIRS, {}, "event ~ turn | pair", {}),
    ("OneProportion", PAIRS, {"value": 0.3}, None, {}),
    ("AtEachNull", GROUPS, {"compare": "ratio", "value": 1.5}, "event ~ g", {}),
    ("AtEachNull", GROUPS, {"compare": "odds_ratio", "value": 1.5}, "event ~ g", {}),
    ("AtEachNull", PAIRS, {"compare": "ratio", "value": 1.5}, "event ~ turn | pair", {}),
    ("NullVarianceTTest", GROUPS, {"statistic": "wilcoxon", "value": 0.6}, "apart ~ g", {}),
    ("StudentTTest", rp.CorrelationTest, {}, "y ~ w", {"covariates": "x + turn + pair"}),
    ("LikelihoodTests", MODEL, {"family": "binomial"}, "event ~ g", {}),
    ("ScoreTest", MODEL, {"family": "poisson"}, "count ~ g", {"clusters": "site"}),
]


def data_set(rng):
    row = np.arange(12 * rng.integers(4, 7))
    g = 1 * (row // 2 % 3 == 0)
    y = rng.gamma(2, 1 + 2 * g)
    columns = {"y": y, "g": g, "x": rng.normal(size=len(row)), "turn": row % 2, "pair": row // 2}
    return pd.DataFrame(columns).assign(
        site=row // 6,
        w=rng.lognormal(size=len(row)),
        event=1 * (rng.random(len(row)) < 0.2 + 0.15 * g),
        count=rng.poisson(1.0 + 2 * g),
        apart=rng.normal(1.7 * g),
    )


@pytest.mark.parametrize("alternative", ["two-sided", "greater", "less"])
@pytest.mark.parametrize(("name", "test", "settings", "formula", "keywords"), CASES)
def test_the_pvalue_crosses_alpha_at_each_bound(
    name, test, settings, formula, keywords, alternative
):
    rng = np.random.default_rng(0)
    n_checked = 0
    for _ in range(N_DATA_SETS):
        data = data_set(rng)
        alpha = rng.choice([0.01, 0.05, 0.2])
        arguments = (formula, data) if formula else (data.event,)
        result = test(**settings, alternative=alternative, n_resamples=9).fit(
            *arguments, **keywords
        )
        safeguard = (result["g"] if test is MODEL else result)._diagnosis.safeguard
        if type(safeguard).__name__ != name:
            continue
        lower, upper = (bound.item() for bound in safeguard.bounds(alpha))
        low, high = (end.item() for end in safeguard.plan.effect_range())
        if "Proportion" in name:
            low, high = (0 if name == "OneProportion" else -1), 1
        assert lower <= low or alternative != "less"
        assert upper >= high or alternative != "greater"
        effect = safeguard.plan.effects[0].item()
        for bound, outwards in [(lower, -1), (upper, 1)]:
            if low < bound < high and bound != effect:
                # Binomial tails jump with the null value, so they are monotone only near a bound.
                step = outwards * 1e-5 * abs(bound - effect)
                inside, outside = (safeguard.pvalue(np.array([[bound + x]])) for x in (-step, step))
                assert outside <= alpha < inside
                n_checked += 1
    assert n_checked
