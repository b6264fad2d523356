"""Rounding error from the user's arithmetic, or from a change of units, changes no p-value."""

import numpy as np
import pytest

import robustperm as rp

pytestmark = pytest.mark.filterwarnings("ignore::robustperm.RobustPermWarning")

BEFORE = np.array([36.7, 36.9, 37.1, 36.4, 36.6, 37.3, 36.8, 36.2, 37.0, 36.5, 36.3, 37.2])
TENTHS = np.array([2, -2, 2, 1, -1, 1, 3, 2, -1, 1, 0, -2.0])
AFTER = (BEFORE + TENTHS / 10).round(1)
CHANGE = AFTER - BEFORE
ARMS = list("aabbaabbabab")


@pytest.mark.parametrize("statistic", ["signed_rank", "median", "mean"])
def test_differences_give_the_p_value_of_their_two_columns(statistic):
    test = rp.PairedPermutationTest(statistic=statistic)
    assert test.fit(CHANGE).pvalue == test.fit(BEFORE, AFTER).pvalue == test.fit(TENTHS).pvalue


def test_differences_of_one_size_are_all_tied():
    signs = np.resize([1, 1, -1], 12)
    test = rp.PairedPermutationTest(statistic="signed_rank")
    change = (BEFORE + signs / 10).round(1) - BEFORE
    assert test.fit(change).statistic == pytest.approx(test.fit(2.0 * signs).statistic)


@pytest.mark.parametrize(
    "fit",
    [
        lambda y: rp.StudentizedPermutationTest("wilcoxon").fit(y, ARMS),
        lambda y: rp.StudentizedPermutationTest("wilcoxon").fit(y, list("abc") * 4),
        lambda y: rp.DistributionTest().fit(y, ARMS),
        lambda y: rp.PairedPermutationTest(statistic="wilcoxon").fit(y[:6], y[6:]),
        lambda y: rp.CorrelationTest("spearman").fit(y, BEFORE),
        lambda y: rp.CorrelationTest("spearman").fit(BEFORE, y),
        lambda y: rp.CorrelationTest("kendall").fit(y, BEFORE),
        lambda y: rp.CorrelationTest("kendall").fit(BEFORE, y),
    ],
)
def test_computed_differences_keep_their_ties(fit):
    assert fit(CHANGE).statistic == pytest.approx(fit(TENTHS).statistic, rel=1e-12)


@pytest.mark.parametrize(
    "y",
    [10.0 ** -np.arange(0, 60, 5), 1 - 10.0 ** -np.arange(1, 13), 1e9 + np.arange(12) / 1e6],
    ids=["tiny", "saturated", "timestamps"],
)
def test_close_values_that_do_differ_keep_their_ranks(y):
    test = rp.StudentizedPermutationTest("wilcoxon")
    assert test.fit(y, ARMS).statistic == test.fit(y.argsort().argsort(), ARMS).statistic


@pytest.mark.parametrize(
    ("statistic", "y", "groups", "design"),
    [
        (rp.TrimmedMean(0.2), "0000012110", "aaabbbcabc", {"strata": [0] * 7 + [1] * 3}),
        (
            "mean",
            "010000210010",
            "aabbccaabbcc",
            {"strata": [0] * 6 + [1] * 6, "clusters": np.arange(12) // 2},
        ),
    ],
)
def test_an_experiment_has_one_p_value_in_any_units(statistic, y, groups, design):
    y = np.array(list(y), float)
    test = rp.StudentizedPermutationTest(statistic, prepivot=None)
    results = [test.fit(x, list(groups), **design) for x in (y, 1.8 * y + 32, y / 10 + 36.6)]
    assert len({result.pvalue for result in results}) == 1
