"""Wilcoxon's shortcuts give what counting each level gives."""

import numpy as np
import pytest

from robustperm.resampling.splits import Splits
from robustperm.statistics import wilcoxon
from robustperm.statistics.estimates import Moments
from robustperm.statistics.two_sample import TwoSampleParameter
from tests.helpers import fit_quietly, spy


def planned(sizes, n_levels):
    rng = np.random.default_rng(0)
    samples = [rng.integers(n_levels, size=n) for n in sizes]
    plan = fit_quietly(*samples, statistic="wilcoxon", prepivot=None, n_resamples=20)._plan
    return plan.parameter, plan.scheme.take(np.arange(20))


@pytest.mark.parametrize("n_levels", [2, 30, 10**9])  # With few, a level spans several words.
@pytest.mark.parametrize("sizes", [(2, 9), (64, 64), (300, 41), (5000, 5000)])
def test_sums_over_masks_agree_with_counts(sizes, n_levels, monkeypatch):
    parameter, block = planned(sizes, n_levels)
    calls = spy(monkeypatch, Splits, "placement_sums")
    quick = parameter.on_splits(block, Moments.VARIANCE)
    slow = parameter.on_rows(parameter.pool.rows(block), Moments.VARIANCE)
    assert len(calls) == 1
    np.testing.assert_allclose(quick.theta, slow.theta, rtol=0, atol=1e-15)
    np.testing.assert_allclose(quick.cov, slow.cov, rtol=1e-12, atol=0)


def test_separated_groups_of_the_largest_size_keep_the_digits_of_their_variance():
    n = wilcoxon.MOST_ROWS // 2
    for overlap in (0, 1):
        samples = np.arange(n), np.arange(n) + n - overlap
        plan = fit_quietly(*samples, statistic="wilcoxon", prepivot=None, n_resamples=1)._plan
        found = plan.parameter.on_splits(plan.parameter.pool.observed, Moments.VARIANCE)
        np.testing.assert_allclose(found.cov, overlap / (4 * n**4), rtol=1e-14, atol=0)


def test_sums_that_could_round_are_not_used(monkeypatch):
    calls = spy(monkeypatch, Splits, "placement_sums")
    planned((wilcoxon.MOST_ROWS, 2), 100)
    assert not calls


@pytest.mark.parametrize("n_levels", [3, 10**9])
@pytest.mark.parametrize("kept", [4, 40])  # A few rows are ranked among themselves.
def test_influences_agree_with_the_levels_totals(kept, n_levels, monkeypatch):
    parameter, block = planned((40, 25), n_levels)
    rows = [group[:, :kept] for group in parameter.pool.rows(block)]
    calls = spy(monkeypatch, wilcoxon, "_rows_below")
    quick, slow = parameter.influences(rows), TwoSampleParameter.influences(parameter, rows)
    assert len(calls) == 2
    for ours, theirs in zip(quick, slow, strict=True):
        np.testing.assert_array_equal(ours, theirs)
