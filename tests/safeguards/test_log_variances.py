"""The safeguard test of the logarithms of variances."""

import numpy as np
import pytest
from scipy import optimize, stats

import robustperm as rp
from robustperm.safeguards.log_variances import LogVariances
from tests.helpers import fit, fit_quietly, words

RNG = np.random.default_rng(0)
SKEWED = RNG.gamma(2, size=18)
NORMAL = RNG.normal(2, 2.6, 50)


def slow_pvalue(a, b, value, alternative):
    """Return the significance level at which the confidence bound reaches ``value``."""
    sizes = np.array([len(a), len(b)])
    kurtoses = [stats.kurtosis(x, fisher=False) for x in (a, b)]
    pooled = np.average(kurtoses, weights=sizes)
    variances = []
    se_lower = []
    se_upper = []
    for x, n, kurtosis in zip((a, b), sizes, kurtoses, strict=True):
        variances.append(x.var(ddof=1))
        variance_of_log = np.var((x - x.mean()) ** 2, ddof=1) / n / variances[-1] ** 2 + 2 / (
            n * (n - 1)
        )
        conservative_kurtosis = (
            max(kurtosis, pooled, 3 + 3 * stats.skew(x) ** 2) + np.sqrt(24 / n) / 2
        )
        se_lower.append(np.sqrt(variance_of_log))
        se_upper.append(np.sqrt(variance_of_log + (conservative_kurtosis - kurtosis) / (n - 1)))
    df = np.sum(np.square(se_upper)) ** 2 / np.sum(np.power(se_upper, 4) / (sizes - 1))
    difference = variances[1] - variances[0] - value
    raised, lowered = (0, 1) if difference > 0 else (1, 0)

    def distance(t):
        rise = variances[raised] * (np.exp(t * se_upper[raised]) - 1)
        return np.hypot(rise, variances[lowered] * (1 - np.exp(-t * se_lower[lowered])))

    tail = stats.t.sf(optimize.brentq(lambda t: distance(t) - abs(difference), 0, 50), df)
    if alternative == "two-sided":
        return 2 * tail
    return tail if (difference > 0) == (alternative == "greater") else 0.5


@pytest.mark.parametrize("alternative", ["two-sided", "greater", "less"])
@pytest.mark.parametrize("value", [0, 2, 12])
def test_the_pvalue_equals_the_slow_version(value, alternative):
    result = fit_quietly(
        SKEWED, NORMAL, statistic="variance", value=value, alternative=alternative, n_resamples=99
    )
    expected = slow_pvalue(SKEWED, NORMAL, value, alternative)
    plan = result._plan
    difference = np.ldexp(result.effect.item() - value, -plan.parameter.exponent[None])
    assert np.exp(LogVariances(plan).log_pvalues(difference).item()) == pytest.approx(expected)
    assert result.pvalue >= expected * (1 - 1e-9)
    assert "logarithms" in result._diagnosis.safeguard.title


@pytest.mark.parametrize("alternative", ["two-sided", "greater", "less"])
@pytest.mark.parametrize("alpha", [0.01, 0.1])
def test_the_interval_is_dual_to_the_pvalue(alpha, alternative):
    result = fit_quietly(
        SKEWED, NORMAL, statistic="variance", alternative=alternative, n_resamples=999
    )
    safeguard = result._diagnosis.safeguard
    bounds = [bound for bound in safeguard.bounds(alpha) if np.isfinite(bound)]
    assert len(bounds) == 1 + (alternative == "two-sided")
    lower, upper = result.conf_int(alpha).iloc[0]
    for bound in bounds:
        assert safeguard.pvalue(bound) == pytest.approx(alpha, rel=1e-5)
        assert lower <= bound.item() <= upper


@pytest.mark.filterwarnings("ignore::robustperm.RobustPermWarning")
@pytest.mark.parametrize("sizes", [(5, 9), (3, 3, 4)])
def test_each_column_gets_the_pvalue_of_a_separate_test(sizes):
    groups = np.repeat(np.arange(len(sizes)), sizes)
    y = np.random.default_rng(1).gamma(2, size=(len(groups), 12)) * (1 + 2 * groups[:, None])
    test = rp.StudentizedPermutationTest("variance")
    single_results = [test.fit(column, groups) for column in y.T]
    assert any("logarithms" in words(result) for result in single_results)
    column_pvalues = rp.FeaturewiseTest(test).fit(y, groups).pvalue
    np.testing.assert_allclose(column_pvalues, [result.pvalue for result in single_results])


def test_groups_that_differ_in_shape_get_a_warning():
    probabilities = (np.arange(40) + 0.5) / 40
    with pytest.warns(rp.RobustnessWarning, match="differ in shape"):
        fit(
            stats.expon.ppf(probabilities),
            stats.norm.ppf(probabilities),
            statistic="variance",
            n_resamples=99,
        )
