"""Among many columns, the default goes on resampling those that have few exceedances."""

import numpy as np
import pytest
from sklearn.feature_selection import SelectFdr

import robustperm as rp

GROUPS = np.arange(60) < 30


def table(n_columns):
    """The first column is binary, so no large-sample p-value can stand in for more resamples."""
    y = np.random.default_rng(0).normal(size=(60, n_columns))
    y[:, 0] = np.roll(GROUPS, 3)
    return y


@pytest.mark.parametrize("adjust", ["holm", "fdr_bh"])
def test_one_strong_effect_among_2000_is_found(adjust):
    result = rp.FeaturewiseTest(adjust=adjust, random_state=0).fit(table(2000), GROUPS)
    assert result.pvalue_adjusted[0] == pytest.approx(2000 * 2 / 1_000_001)
    n_resamples = result.summary_frame()["n_resamples"]
    assert n_resamples.median() == 9999
    assert n_resamples.sum() < 1.25 * 2000 * 9999
    assert "up to 1,000,000" in result.report()


def test_the_selectors_find_it():
    test = rp.StudentizedPermutationTest(random_state=0)
    selectors = (
        rp.PermutationSelector(adjust="holm", random_state=0),
        SelectFdr(rp.PermutationScore(test)),
    )
    for selector in selectors:
        assert selector.fit(table(2000), GROUPS).get_support()[0]


def test_the_further_resamples_are_those_of_sequential_stopping():
    y = table(300)
    default, fixed, sequential = (
        rp.FeaturewiseTest(adjust="holm", n_resamples=n, random_state=0).fit(y, GROUPS)
        for n in (None, 9999, "auto")
    )
    went_on = default.summary_frame()["n_resamples"] > 9999
    assert 1 < went_on.sum() < 20
    expected = np.where(went_on, sequential.pvalue_permutation, fixed.pvalue_permutation)
    np.testing.assert_array_equal(default.pvalue_permutation, expected)


@pytest.mark.filterwarnings("ignore:n_resamples=")
@pytest.mark.parametrize(
    ("settings", "n_resamples", "n_columns", "expected"),
    [
        ({}, 9999, 300, 9999),
        ({"n_resamples": 999}, None, 300, 999),
        ({"prepivot": None}, None, 300, 9999),
        ({}, None, 200, 9999),
    ],
)
def test_a_given_count_a_named_prepivot_and_few_columns_get_no_more(
    settings, n_resamples, n_columns, expected
):
    test = rp.StudentizedPermutationTest(**settings)
    many = rp.FeaturewiseTest(test, adjust="holm", n_resamples=n_resamples, random_state=0)
    assert many.fit(table(n_columns), GROUPS).n_resamples == expected
