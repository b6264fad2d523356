"""Relative effects of three or more groups, and main effects with empty cells."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import robustperm as rp
from tests.helpers import assert_exact, assert_same_values, fit_quietly, over_all_splits, words


def effects_and_covariance(*samples):
    """Return the relative effects, and their covariance by the delta method on the placements."""
    k = len(samples)
    by_group = [
        np.array([(1 + np.sign(x[:, None] - other)).mean(axis=1) / 2 for other in samples])
        for x in samples
    ]
    covariance = np.zeros((k, k))
    for h, placements in enumerate(by_group):
        influence = (np.eye(k)[:, [h]] * placements.sum(axis=0) - placements) / k
        covariance += np.cov(influence) / placements.shape[1]
    return np.array([placements.mean() for placements in by_group]), covariance


def wald(*samples):
    effects, covariance = effects_and_covariance(*samples)
    matrix = np.diff(np.eye(len(samples)), axis=0)
    effects = matrix @ effects
    covariance = matrix @ covariance @ matrix.T
    inverse = np.linalg.pinv(covariance, 1e-10)
    is_inside = np.allclose(covariance @ inverse @ effects, effects) and covariance.max() > 1e-20
    return effects @ inverse @ effects if is_inside else np.inf


def draw(*sizes):
    rng = np.random.default_rng(0)
    return [rng.normal(i / 3, 1 + i, size).round(1) for i, size in enumerate(sizes)]


def test_effects_errors_and_wald_are_the_slow_versions():
    samples = draw(15, 30, 22, 9)
    result = fit_quietly(*samples, statistic="wilcoxon")
    effects, covariance = effects_and_covariance(*samples)
    np.testing.assert_allclose([result.params, result.bse], [effects, covariance.diagonal() ** 0.5])
    assert result.statistic == pytest.approx(wald(*samples))
    probabilities = [
        [stats.mannwhitneyu(x, y).statistic / (len(x) * len(y)) for y in samples] for x in samples
    ]
    np.testing.assert_allclose(result.params, np.mean(probabilities, axis=1))


@pytest.mark.parametrize("values", [[1, 2, 3, 4, 5, 6, 7], [1, 1, 2, 2, 2, 5, 9]])
def test_every_permutation_equals_the_slow_version_and_the_test_is_exact(values):
    results = over_all_splits(lambda *x: fit_quietly(*x, statistic="wilcoxon"), values, (2, 2, 3))
    assert_same_values(results[0].null_distribution, over_all_splits(wald, values, (2, 2, 3)), 1e-7)
    assert_exact([result.pvalue for result in results])


@pytest.mark.parametrize("settings", [{}, {"form": "max_t"}, {"prepivot": "bootstrap"}])
def test_comparisons_are_contrasts_of_the_same_effects(settings):
    samples = draw(20, 25, 30)
    counts = {"n_resamples": 199, "n_bootstrap": 49}
    result = fit_quietly(*samples, statistic="wilcoxon", **settings, **counts)
    table = result.comparisons()
    effects, covariance = effects_and_covariance(*samples)
    last = np.array([0, -1, 1])
    assert table.loc["c - b", ["effect", "se"]].tolist() == pytest.approx(
        [last @ effects, (last @ covariance @ last) ** 0.5]
    )
    assert ((table.lower > 0) | (table.upper < 0)).equals(table.pvalue_adjusted <= 0.05)


def test_a_distant_group_does_not_mask_the_difference_of_two_others():
    a, _, c = draw(30, 30, 30)
    table = fit_quietly(a, a + 1, c + 100, statistic="wilcoxon").comparisons()
    assert table.loc["b - a", "pvalue_adjusted"] < 0.01


def test_a_factorial_formula_ordered_categories_and_many_columns():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"a": np.arange(80) % 2, "b": np.arange(80) // 40})
    data["y"] = (rng.normal(size=80) + data.a).round()
    test = rp.StudentizedPermutationTest("wilcoxon", n_resamples=999, random_state=0)
    result = test.fit("y ~ a * b", data)
    assert result["a"].effect.item() == pytest.approx(
        result.params.to_numpy() @ [-0.5, -0.5, 0.5, 0.5]
    )
    assert result.pvalue["a"] < 0.01 < result.pvalue["b"]
    assert test.fit("y ~ a * b", data.assign(y=pd.Categorical(data.y, ordered=True))).pvalue.equals(
        result.pvalue
    )
    assert "relative effect" in words(result)
    cells = 2 * data.a + data.b
    featurewise = rp.FeaturewiseTest(test).fit(np.c_[data.y, rng.normal(size=80)], cells)
    assert featurewise.statistic[0] == pytest.approx(test.fit(data.y, cells).statistic)
    assert featurewise.pvalue_adjusted[0] < 0.05 < featurewise.pvalue_adjusted[1]
    strata = np.arange(80) // 2 % 2
    by_stratum = [test.fit(data.y[strata == s], cells[strata == s]).params for s in (0, 1)]
    np.testing.assert_allclose(
        test.fit(data.y, cells, strata=strata).params, np.mean(by_stratum, axis=0)
    )


def test_main_effects_run_with_empty_cells_if_they_can_be_estimated():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {"a": np.arange(72) % 3, "b": np.arange(72) // 24, "c": np.arange(72) // 3 % 2}
    )
    data["y"] = rng.normal(size=72) + 2 * data.a
    data = data[data.a != data.b]
    test = rp.StudentizedPermutationTest(n_resamples=999, random_state=0)
    result = test.fit("y ~ a + b", data)
    peer = smf.ols("y ~ C(a) + C(b)", data).fit()
    np.testing.assert_allclose([*result["a"].effect, *result["b"].effect], peer.params.iloc[1:])
    assert result.pvalue["a"] < 0.01 < result.pvalue["b"]
    assert len(result["b"].comparisons()) == 3
    assert "additive model" in words(result)
    with pytest.raises(ValueError, match=r"is empty.*y ~ a \+ b"):
        test.fit("y ~ a * b", data)
    with pytest.raises(ValueError, match="main effect of 'a', 'd' cannot be estimated"):
        test.fit("y ~ a + c + d", data.assign(d=data.a > 0))


@pytest.mark.parametrize("form", ["wald", "max_t", "tukey", "difference"])
def test_groups_that_hardly_overlap_are_told_apart_by_every_form(form):
    samples = np.r_[0:9, 10, 9, 11:30].reshape(3, 10)
    assert fit_quietly(*samples, statistic="wilcoxon", form=form, n_resamples=199).pvalue <= 0.01
