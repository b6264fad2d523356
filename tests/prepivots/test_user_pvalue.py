"""Permuting a user's p-value."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.stats.oneway import anova_oneway

import robustperm as rp
from tests.helpers import (
    assert_exact,
    assert_same_values,
    fit,
    named,
    over_all_splits,
    shared_positions,
    words,
)

RNG = np.random.default_rng(0)
A = RNG.normal(0, 3, 9)
B = RNG.normal(2, 1, 21)
C = RNG.exponential(size=12)


def welch(a, b, axis=0):
    variances = [x.var(axis, ddof=1) / x.shape[axis] for x in (a, b)]
    df = sum(variances) ** 2 / (
        variances[0] ** 2 / (a.shape[axis] - 1) + variances[1] ** 2 / (b.shape[axis] - 1)
    )
    return 2 * stats.t.sf(abs(a.mean(axis) - b.mean(axis)) / np.sqrt(sum(variances)), df)


def permuted(function, *samples, **settings):
    settings = {"random_state": 0, "n_resamples": 199, **settings}
    return rp.PValueTest(function, **settings).fit(named(*samples))


@pytest.mark.parametrize("samples", [(A, B), (A.round(), B.round()), (A[:4], B[:5])])
def test_welchs_pvalue_gives_the_welch_prepivot(samples):
    def scipys(a, b, axis):
        return stats.ttest_ind(a, b, axis=axis, equal_var=False)

    expected = fit(*samples, prepivot="welch", two_sided="absolute", n_resamples=1999)
    result = permuted(scipys, *samples, n_resamples=1999)
    assert result.pvalue == expected.pvalue
    assert result.statistic == result.pvalue_asymptotic == pytest.approx(expected.pvalue_asymptotic)


def test_statsmodels_welch_f_gives_the_welch_prepivot_of_three_groups():
    result = permuted(lambda *samples: anova_oneway(samples), A, B, C)
    assert result.pvalue == fit(A, B, C, prepivot="welch", n_resamples=199).pvalue


def test_vectorized_calls_equal_separate_calls():
    by_block = permuted(stats.alexandergovern, A, B, C, n_resamples=29)
    one_by_one = permuted(lambda *x: stats.alexandergovern(*x), A, B, C, n_resamples=29)
    assert by_block._scorer.takes_blocks
    np.testing.assert_allclose(by_block.null_distribution, one_by_one.null_distribution)


def test_the_bootstrap_takes_scipys_test_of_several_means():
    result = permuted(stats.alexandergovern, A, B + 9, C, prepivot="bootstrap", n_bootstrap=9)
    assert result.pvalue == 1 / 200


def test_several_responses_arrive_as_matrices():
    def bonferroni(a, b):
        return min(1, 2 * welch(a, b).min())

    values = RNG.normal(size=(7, 2))
    result = permuted(bonferroni, values[:3], values[3:])
    assert_same_values(result.null_distribution, over_all_splits(bonferroni, values, (3, 4)))


@pytest.mark.parametrize("prepivot", [None, "bootstrap"])
def test_exact_over_all_permutations(prepivot):
    def pvalue(a, b):
        return permuted(welch, a, b, prepivot=prepivot, n_bootstrap=9).pvalue

    with np.errstate(all="ignore"):
        assert_exact(over_all_splits(pvalue, [0.0, 1, 1, 2.5, 4, 9, 11], (3, 4)))


def test_the_bootstrap_equals_a_loop_over_centred_draws():
    a = np.sort(A[:5])
    b = np.sort(B[:4])
    picks = shared_positions((5, 4), 19)

    def rank(x, y):
        x = np.sort(x)
        y = np.sort(y)
        drawn = welch((x - x.mean())[picks[0]], (y - y.mean())[picks[1]], axis=1)
        return np.sum(np.nan_to_num(drawn) <= welch(x, y)) + welch(x, y)

    ranks = over_all_splits(rank, np.r_[a, b], (5, 4))
    result = permuted(welch, a, b, prepivot="bootstrap", n_bootstrap=19)
    assert result.pvalue == np.mean(ranks <= rank(a, b) + 1e-12)


@pytest.mark.parametrize("prepivot", [None, "bootstrap"])
def test_the_critical_value_agrees_with_the_pvalue(prepivot):
    result = permuted(welch, A, B, prepivot=prepivot, n_bootstrap=49)
    assert result.statistic < result.critical_value(result.pvalue)
    assert result.statistic >= result.critical_value(result.pvalue - 0.004)


def test_the_reference_comes_first():
    def is_greater(a, b):
        return stats.norm.sf(a.mean() - b.mean())

    assert permuted(is_greater, A, B + 9, reference="b").pvalue == 1 / 200
    assert permuted(is_greater, A, B + 9).pvalue == 1


def test_strata_and_clusters_restrict_the_permutations_and_reach_the_function():
    data = pd.DataFrame({"y": RNG.normal(size=20), "school": np.repeat(range(8), [2, 3] * 4)})
    data = data.assign(g=data.school % 2, site=data.school // 4)

    def by_school(a, b, *, clusters, strata):
        assert [
            len(set(zip(c, s, strict=True))) for c, s in zip(clusters, strata, strict=True)
        ] == [4, 4]
        means = (pd.Series(x).groupby(c).mean() for x, c in zip((a, b), clusters, strict=True))
        return welch(*(x.to_numpy() for x in means))

    result = rp.PValueTest(by_school).fit("y ~ g", data, strata="site", clusters="school")
    schools = data.groupby("school").mean()
    with pytest.warns(rp.RobustnessWarning, match="not told the strata"):
        expected = rp.PValueTest(welch).fit("y ~ g", schools, strata="site")
    assert result.n_resamples == 36
    assert_same_values(result.null_distribution, expected.null_distribution)
    assert "on one condition" in words(result)
    assert "NOT valid" in words(expected)


def test_a_nan_on_a_resample_counts_against_the_data():
    def fragile(a, b):
        return np.nan if a.min() > 2 else welch(a, b)

    with pytest.warns(rp.RobustnessWarning, match="NaN on 10 of 35"):
        result = permuted(fragile, [1, 2, 3.0], [4, 5, 6, 70.0])
    pvalues = over_all_splits(fragile, [1, 2, 3, 4, 5, 6, 70.0], (3, 4))
    assert result.pvalue == np.mean(~(pvalues > result.statistic))


def test_pvalues_that_underflow_tie_and_warn():
    with pytest.warns(rp.RobustnessWarning, match="underflows"):
        result = permuted(lambda a, b: welch(a, b) ** 1000, A, B + 9)
    assert result.pvalue == (1 + np.sum(result.null_distribution == 0)) / 200


@pytest.mark.parametrize(
    ("function", "settings", "message"),
    [
        ("welch", {}, "must be a function"),
        (lambda a, b: np.nan, {}, "NaN on the data"),
        (lambda a, b: 2.3, {}, "between 0 and 1"),
        (lambda a, b: (1.2, 0.3), {}, "Pick the p-value"),
        (lambda a, b: [0.2, 0.3], {}, "one p-value"),
        (stats.ttest_rel, {}, "another order"),
        (stats.levene, {"prepivot": "bootstrap"}, "center=np.median"),
        (welch, {"prepivot": "gaussian"}, "prepivot must be"),
    ],
)
def test_invalid_functions_and_settings_raise(function, settings, message):
    with pytest.raises((TypeError, ValueError), match=message):
        permuted(function, A, B[:9], **settings)


def test_a_result_with_a_lambda_pickles_and_plots():
    result = permuted(lambda a, b: welch(a, b), A, B)
    assert words(pickle.loads(pickle.dumps(result))) == words(result)
    assert result.plot().get_xlabel() == "unpermuted p-value"
