"""The top-K approximation has the moments and the tails of resampling every unit."""

import numpy as np
import pytest
from scipy import stats

import robustperm as rp
from robustperm.resampling.splits import unpack_bits
from robustperm.resampling.top_k import TopKPermutations
from robustperm.statistics import top_k
from robustperm.statistics.estimates import Moments
from robustperm.statistics.mean import Mean
from robustperm.statistics.pool import Pool
from tests.helpers import spy
from tests.studies.top_k import SHAPES

pytestmark = pytest.mark.filterwarnings("ignore::robustperm.RobustPermWarning")


def resampled(kind, values, counts, moments, n_resamples):
    source = Mean(Pool.from_samples([np.ones((len(values[0]), 2))], (0,)))
    means = kind([x.copy() for x in values], np.array(counts), source)
    return means.on_splits(means.scheme(n_resamples, 0).take(np.arange(n_resamples)), moments)


@pytest.mark.parametrize("sizes", [(3, 6), (2, 3, 4)])
def test_the_top_units_are_assigned_as_in_a_permutation_of_all(sizes):
    scheme = TopKPermutations(np.array([sizes]), [2], 50_000, 0)
    (draws,) = scheme.draw(np.arange(50_000))
    flags = unpack_bits(draws.masks, 2)
    np.testing.assert_array_equal(flags.sum(axis=0), 1)
    np.testing.assert_array_equal(flags.sum(axis=2) + draws.n_others - np.c_[list(sizes)], 0)
    first, second = flags.argmax(axis=0).T
    expected = (np.outer(sizes, sizes) - np.diag(sizes)).ravel() / (9 * 8) * 50_000
    assert stats.chisquare(np.bincount(first * len(sizes) + second), expected).pvalue > 1e-3
    (some,) = scheme.draw(np.array([3, 4000]))
    np.testing.assert_array_equal(some.masks, draws.masks[:, [3, 4000]])
    np.testing.assert_array_equal(some.normals(2), draws.normals(2)[..., [3, 4000]])


def test_without_other_units_the_estimates_are_those_of_the_drawn_groups():
    values = np.random.default_rng(0).lognormal(size=(2, 30))
    actual = resampled(top_k.TopKMeans, [values], [(10, 20)], Moments.COVARIANCE, 5)
    (draws,) = TopKPermutations(np.array([(10, 20)]), [30], 5, 0).draw(np.arange(5))
    for g, i in np.ndindex(2, 5):
        sample = values[:, top_k.canonical_order(values)][:, unpack_bits(draws.masks[g, i], 30)]
        np.testing.assert_allclose(actual.theta[g, :, i], sample.mean(axis=1))
        covariance = np.cov(sample) / sample.shape[1]
        np.testing.assert_allclose(actual.cov[g, :, i], covariance[np.tril_indices(2)])


def test_the_means_have_the_moments_of_sampling_without_replacement():
    values = np.random.default_rng(0).uniform(size=(2, 12_000)).cumsum(axis=0)
    sizes = np.array([2000, 4000, 6000])
    estimates = resampled(top_k.TopKMeans, [values], [sizes], Moments.COVARIANCE, 40_000)
    np.testing.assert_allclose(np.tensordot(sizes, estimates.theta, 1).T, [values.sum(1)] * 40_000)
    for theta, cov, n in zip(estimates.theta, estimates.cov, sizes, strict=True):
        np.testing.assert_allclose(np.cov(theta), np.cov(values) * (1 / n - 1 / 12_000), rtol=0.04)
        unbiased = np.cov(values)[np.tril_indices(2)] / n
        np.testing.assert_allclose(cov.mean(axis=1), unbiased, rtol=1e-3)


def test_flipped_means_have_the_moments_of_sign_flips():
    values = [np.random.default_rng(0).uniform(size=(2, n)) for n in (3000, 40)]
    counts = np.diag([3000, 40])
    estimates = resampled(top_k.TopKFlippedMeans, values, counts, Moments.VARIANCE, 40_000)
    for x, theta, variance in zip(values, estimates.theta, estimates.cov, strict=True):
        n = x.shape[1]
        np.testing.assert_allclose(theta @ theta.T / 40_000, x @ x.T / n**2, rtol=0.04)
        np.testing.assert_allclose(((n - 1) * variance + theta**2).T, [(x * x).mean(1)] * 40_000)


@pytest.mark.parametrize("shape", SHAPES)
def test_its_critical_values_cut_off_the_tails_of_the_full_test(shape, monkeypatch):
    y = SHAPES[shape](np.random.default_rng(1), 12_000)
    calls = spy(monkeypatch, top_k.TopKMeans, "_normal_limit")
    approximate, full = (
        rp.StudentizedPermutationTest(n_resamples=40_000, resampling=x, random_state=0)
        .fit(y, np.arange(12_000) < 600)
        .null_distribution
        for x in ("linearized", "full")
    )
    assert calls
    low, high = np.quantile(approximate, [0.025, 0.975])
    # The standard error of either proportion is 0.0011.
    np.testing.assert_allclose([np.mean(full < low), np.mean(full > high)], 0.025, atol=0.004)


@pytest.mark.parametrize("n_distinct", [1, 3, 100, 10**9])
@pytest.mark.parametrize("count", [1, 50, 5000])
def test_the_largest_values_are_those_that_sorting_finds(n_distinct, count):
    values = np.random.default_rng(0).integers(n_distinct, size=5000)
    chosen = top_k._largest(values, count)
    assert len(set(chosen)) == count
    np.testing.assert_array_equal(np.sort(values[chosen]), np.sort(values)[-count:])


def test_a_small_group_raises_k():
    assert top_k.n_top_units(np.array([500_000, 500_000]), 1) == 512
    assert top_k.n_top_units(np.array([1000, 999_000]), 1) == 25_000
    assert top_k.n_top_units(np.array([100, 999_900]), 1) == 1_000_000
