"""Adjusted comparisons, and rejection rates by simulation."""

import numpy as np
import pytest
from scipy import stats
from statsmodels.stats.multitest import multipletests

import robustperm as rp
from tests import naive
from tests.helpers import fit, fit_quietly, shared_positions

SAMPLES = [1.3, 0.2, 2.9], [2.8, 7.7, 3.1], [9.6, 8.0, 14.1]
PAIRS = [(0, 1), (0, 2), (1, 2)]


def test_the_step_down_equals_a_loop_over_prepivoted_maxima():
    positions = shared_positions((3, 3, 3), 15)

    def sizes(samples):
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.nan_to_num(
                [abs(naive.welch_t(samples[i], samples[j])) for i, j in PAIRS]
            ).round(7)

    def both(*samples):
        samples = [np.sort(x) for x in samples]
        drawn = [(x[p] - x.mean()).round(12) for x, p in zip(samples, positions, strict=True)]
        return sizes(samples), sizes(drawn)

    def rank(own, drawn, among):
        return -np.sum(drawn[among].max(axis=0) >= own[among].max()), own[among].max()

    with np.errstate(over="ignore"):
        observed, null = both(*SAMPLES), naive.null_values(both, *SAMPLES)
    order, steps = np.argsort(-observed[0]), []
    for i in range(3):
        steps.append(
            np.mean([rank(*each, order[i:]) >= rank(*observed, order[i:]) for each in null])
        )
    table = fit(*SAMPLES, prepivot="bootstrap", n_bootstrap=15, two_sided="absolute").comparisons()
    assert list(table.index) == ["b - a", "c - a", "c - b"]
    expected = np.maximum(np.maximum.accumulate(steps), table.pvalue.iloc[order])
    np.testing.assert_allclose(table.pvalue_adjusted.iloc[order], expected)


@pytest.mark.parametrize("method", ["holm", "fdr_bh", "sidak"])
def test_raw_pvalues_are_each_contrasts_own(method):
    table = fit(*SAMPLES).comparisons(method)
    assert table.pvalue.tolist() == [fit(*SAMPLES, contrasts=label).pvalue for label in table.index]
    np.testing.assert_allclose(table.pvalue_adjusted, multipletests(table.pvalue, method=method)[1])


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"statistic": "median"},
        {"prepivot": "gaussian", "form": "max_t", "alternative": "greater"},
    ],
)
def test_a_row_for_each_response(options):
    a, b = stats.zscore(np.random.default_rng(0).normal(size=(2, 12, 3)), axis=1)
    b[:, 1] += 3
    table = fit(a, b, n_resamples=499, **options).comparisons()
    assert table.pvalue["b - a", "y3"] == fit(a[:, 2], b[:, 2], n_resamples=499, **options).pvalue
    assert (
        (table.pvalue_adjusted < 0.05).tolist()
        == (table.lower > 0).tolist()
        == [False, True, False]
    )


def test_an_undefined_pair_does_not_spoil_the_others():
    far = np.random.default_rng(0).normal(9, 1, 12)
    with pytest.warns(rp.RobustPermWarning, match="standard error of 0"):
        table = fit([1.0] * 12, [1.0] * 12, far, n_resamples=499).comparisons()
    assert table.pvalue_adjusted["b - a"] == 1
    assert (table.drop("b - a").pvalue_adjusted < 0.05).all()
    assert np.isfinite(table.drop("b - a")).all(axis=None)


def test_an_unknown_adjustment():
    with pytest.raises(ValueError, match="Did you mean 'holm'"):
        fit(*SAMPLES).comparisons("holmes")


def unequal(rng):
    return np.r_[rng.normal(0, 4, 20), rng.normal(0, 1, 80)], np.arange(100) < 20


def test_rejection_rate_is_reproducible_and_warns_once():
    test = rp.StudentizedPermutationTest(
        form="difference", prepivot=None, n_resamples=99, random_state=1
    )
    with pytest.warns(rp.RobustnessWarning) as caught:
        one, two = (
            rp.rejection_rate(test, unequal, n_simulations=200, n_jobs=n, random_state=0)
            for n in (1, 2)
        )
    assert len(caught) == 2
    assert test.random_state == 1
    np.testing.assert_array_equal(one.pvalues, two.pvalues)
    assert one.rate == np.mean(one.pvalues <= 0.05) > 0.2
    assert one.se == pytest.approx(np.sqrt(one.rate * (1 - one.rate) / 200))


def test_check_level_exposes_the_plain_test():
    y, small = unequal(np.random.default_rng(0))
    check = fit(y[small] + 50, y[~small]).check_level(n_simulations=400, n_resamples=199)
    assert check.rate < 0.1 < 0.2 < check.plain_rate
    assert "plain permutation test" in str(check.summary())


@pytest.mark.parametrize(
    "statistic", ["median", "variance", "wilcoxon", "lehmann", "correlation", np.std]
)
def test_check_level_makes_the_null_true(statistic):
    a, b = np.random.default_rng(1).uniform(size=(2, 40, 2))
    b = 3 * b @ [[1, 1], [0, 1]] + 5
    samples = (a, b) if statistic == "correlation" else (a[:, 0], b[:, 0])
    result = fit_quietly(*samples, statistic=statistic, n_resamples=99)
    assert result.pvalue <= 0.04
    assert result.check_level(n_simulations=100).rate < 0.15


def test_check_level_for_pairs():
    result = rp.PairedPermutationTest("pooled", random_state=0).fit(
        *np.random.default_rng(0).normal([[0], [4]], 1, (2, 30))
    )
    check = result.check_level(n_simulations=200, n_resamples=99)
    assert max(check.rate, check.plain_rate) < 0.12


def test_check_level_keeps_what_bears_on_the_level():
    a, b = np.random.default_rng(0).normal(size=(2, 50))
    with pytest.warns(rp.RobustnessWarning):
        result = fit(a, b + 100, statistic="variance")
    assert result.check_level(n_simulations=200, n_resamples=99).rate > 0.15
    with pytest.raises(ValueError, match="A group is constant"):
        fit(0 * a, b, statistic="variance").check_level()


def test_the_first_step_is_the_gaussian_prepivoted_maximum():
    table = fit(*SAMPLES, two_sided="absolute").comparisons()
    overall = fit(*SAMPLES, form="max_t", prepivot="gaussian").pvalue
    leader = table.loc[(table.effect / table.se).abs().idxmax()]
    assert leader.pvalue_adjusted == max(overall, leader.pvalue)
