"""The fast paths of the Wilcoxon statistic equal the computation from counts of each level."""

import numpy as np
import pytest
from scipy import stats

from robustperm.resampling.splits import Splits
from robustperm.statistics import wilcoxon, wilcoxon_columns
from robustperm.statistics.estimates import Moments
from robustperm.statistics.two_sample import TwoSampleParameter
from tests.helpers import fit_quietly, spy


def parameter_and_block(sizes, n_levels):
    rng = np.random.default_rng(0)
    samples = [rng.integers(n_levels, size=n) for n in sizes]
    plan = fit_quietly(*samples, statistic="wilcoxon", prepivot=None, n_resamples=20)._plan
    return plan.parameter, plan.scheme.take(np.arange(20))


@pytest.mark.parametrize("n_levels", [2, 30, 10**9])  # Few levels span several mask words each.
@pytest.mark.parametrize("sizes", [(2, 9), (64, 64), (300, 41), (5000, 5000), (25_000, 40_535)])
def test_sums_over_masks_agree_with_counts(sizes, n_levels, monkeypatch):
    parameter, block = parameter_and_block(sizes, n_levels)
    calls = spy(monkeypatch, Splits, "placement_sums")
    fast = parameter.on_splits(block, Moments.VARIANCE)
    slow = parameter.on_rows(parameter.pool.rows(block), Moments.VARIANCE)
    assert len(calls) == 1
    np.testing.assert_allclose(fast.theta, slow.theta, rtol=0, atol=1e-15)
    np.testing.assert_allclose(fast.cov, slow.cov, rtol=1e-12, atol=0)


@pytest.mark.parametrize(
    "sizes", [(2, 9), (16, 31), (16, 32), (33, 16), (700, 300), (32_767, 32_768)]
)
def test_sums_of_columns_agree_with_ranks(sizes, monkeypatch):
    rng = np.random.default_rng(0)
    n = sum(sizes)
    codes = np.repeat([0, 1], sizes)
    values = np.array(
        [
            rng.normal(size=n),
            np.zeros(n),
            np.arange(n),  # The groups are separated, which gives the largest sums.
            -np.arange(n),
            np.maximum(rng.normal(size=n), 0),
            *(rng.permutation(n) // run for run in (2, 46, 47, 48)),
            rng.integers(1 + n // 30, size=n),
        ]
    )
    single, block = parameter_and_block(sizes, 10**9)
    parameter = single.on_batch(values, codes)
    calls = spy(monkeypatch, wilcoxon_columns, "_placement_sums")
    for splits in (block.select(np.arange(20 if n < 5000 else 1)), parameter.pool.observed):
        fast = parameter.on_splits(splits, Moments.VARIANCE)
        ranks = stats.rankdata(values, axis=1)
        for group, rows in enumerate(splits.rows()):
            placements = ranks[:, rows] - stats.rankdata(values[:, rows], axis=-1)
            size, other = sizes[group], sizes[1 - group]
            theta = placements.mean(axis=-1) / (2 * other) - 0.25
            variance = placements.var(axis=-1, ddof=1) / (size * other**2)
            np.testing.assert_allclose(fast.theta[group], theta, rtol=0, atol=1e-15)
            np.testing.assert_allclose(fast.cov[group], variance, rtol=1e-12, atol=0)
    assert len(calls) == 2


def test_separated_groups_of_the_largest_size_keep_the_digits_of_their_variance():
    n = wilcoxon.MAX_EXACT_ROWS // 2
    for overlap in (0, 1):
        samples = np.arange(n), np.arange(n) + n - overlap
        plan = fit_quietly(*samples, statistic="wilcoxon", prepivot=None, n_resamples=1)._plan
        estimates = plan.parameter.on_splits(plan.parameter.pool.observed, Moments.VARIANCE)
        np.testing.assert_allclose(estimates.cov, overlap / (4 * n**4), rtol=1e-14, atol=0)


def test_sums_that_could_round_are_not_used(monkeypatch):
    calls = spy(monkeypatch, Splits, "placement_sums")
    parameter_and_block((wilcoxon.MAX_EXACT_ROWS, 2), 100)
    assert not calls


@pytest.mark.parametrize("n_levels", [3, 10**9])
@pytest.mark.parametrize("kept", [4, 40])  # Small subsamples are ranked among themselves.
def test_influences_agree_with_the_levels_totals(kept, n_levels, monkeypatch):
    parameter, block = parameter_and_block((40, 25), n_levels)
    rows = [group[:, :kept] for group in parameter.pool.rows(block)]
    calls = spy(monkeypatch, wilcoxon, "_fill_placements")
    fast = parameter.influences(rows)
    slow = TwoSampleParameter.influences(parameter, rows)
    assert len(calls) == 2
    for actual, expected in zip(fast, slow, strict=True):
        np.testing.assert_array_equal(actual, expected)
