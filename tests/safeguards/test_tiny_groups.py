"""The default's rule applies at every sample size, even if all permutations are enumerated."""

import numpy as np
import pytest
from scipy import stats
from statsmodels.stats.oneway import anova_oneway

import robustperm as rp
from tests.helpers import assert_exact, fit, fit_quietly, over_all_splits, shrunken, words


def symmetric(size, sd=1.0, centre=0.0):
    """Return normal quantiles with exactly this standard deviation and mean."""
    return centre + sd * stats.zscore(stats.norm.ppf((np.arange(size) + 0.5) / size), ddof=1)


@pytest.mark.parametrize("alternative", ["two-sided", "less"])
@pytest.mark.parametrize("sizes", [(4, 12), (5, 10), (3, 9), (6, 6)])
def test_unequal_variances_get_the_larger_of_the_exact_pvalue_and_welchs(sizes, alternative):
    rng = np.random.default_rng(0)
    n_raised = 0
    for _ in range(20):
        a = rng.normal(5, 4, sizes[0])
        b = rng.normal(0, 1, sizes[1])
        pooled = np.average([stats.skew(a), stats.skew(b)], weights=sizes)
        skewnesses = map(shrunken, [stats.skew(a), stats.skew(b), pooled], [*sizes, sum(sizes)])
        if a.std(ddof=1) <= 1.5 * b.std(ddof=1) or any(skewnesses):
            continue
        exact = fit(a, b, prepivot=None, alternative=alternative).pvalue
        welch = stats.ttest_ind(b, a, equal_var=False, alternative=alternative).pvalue
        assert fit(a, b, alternative=alternative).pvalue == pytest.approx(max(exact, welch))
        n_raised += welch > exact
    assert n_raised


def test_three_tiny_groups_get_welchs_f():
    samples = symmetric(3, 4, 9), symmetric(3), symmetric(6, 1, 0.3)
    result = fit(*samples)
    assert result.pvalue == pytest.approx(anova_oneway(samples).pvalue)
    assert result.pvalue > fit(*samples, prepivot=None).pvalue


@pytest.mark.parametrize("sizes", [(4, 12), (3, 3), (6, 6), (3, 3, 4)])
def test_data_without_diagnostic_keep_the_exact_pvalue(sizes):
    samples = [symmetric(n, 1 + g / 5, 2 * g) for g, n in enumerate(sizes)]
    result = fit(*samples)
    assert result.pvalue == fit(*samples, prepivot=None).pvalue
    assert "Safeguard" not in words(result)


@pytest.mark.parametrize(("size", "is_checked"), [(14, True), (15, False)])
def test_balanced_groups_of_fifteen_need_no_safeguard_for_unequal_variances(size, is_checked):
    result = fit(symmetric(size, 4), symmetric(size, 1, 2), n_resamples=99)
    assert ("Safeguard" in words(result)) == is_checked


def test_unequal_variances_get_a_note_and_with_clear_skewness_a_warning():
    (note,) = fit(symmetric(4, 4), symmetric(12)).cautions
    assert "too small to show its shape" in note
    with pytest.warns(rp.RobustnessWarning, match="too skewed"):
        fit(4 * np.exp(symmetric(4)), np.exp(symmetric(12)))


@pytest.mark.parametrize(
    ("statistic", "sizes"),
    [("mean", (3, 6)), ("mean", (2, 2, 2)), ("wilcoxon", (4, 4)), ("variance", (4, 4))],
)
def test_the_default_is_exact_over_all_permutations(statistic, sizes):
    def default_and_permutation_pvalues(*samples):
        return [
            fit_quietly(*samples, statistic=statistic, prepivot=p).pvalue for p in ("auto", None)
        ]

    values = np.random.default_rng(0).lognormal(size=sum(sizes))
    default, permutation_only = over_all_splits(default_and_permutation_pvalues, values, sizes).T
    assert_exact(default)
    assert (default >= permutation_only).all()
    assert (default > permutation_only).any()


def test_a_pair_of_groups_with_too_few_permutations_is_compared_by_permuting_all_groups():
    """Two groups of three observations cannot give a two-sided p-value below 0.1."""
    table = fit(symmetric(3), symmetric(3, 1, 0.5), symmetric(3, 1, 20)).comparisons()
    assert (table.pvalue_adjusted <= 0.05).tolist() == [False, True, True]
