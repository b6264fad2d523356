"""The fast paths for large samples equal the slow paths."""

import numpy as np
import pytest
from scipy import stats

import robustperm as rp
from robustperm.estimators import count_resampling
from robustperm.inference import inversion
from robustperm.regression import least_squares
from robustperm.regression.coefficients import Coefficients
from robustperm.regression.least_squares import LeastSquares
from robustperm.statistics.estimates import Moments
from tests.helpers import spy, words

pytestmark = pytest.mark.filterwarnings("ignore::robustperm.RobustPermWarning")


def run(y, groups, covariates=None, **settings):
    defaults = {"n_resamples": 199, "resampling": "full", "random_state": 0}
    test = rp.StudentizedPermutationTest(**defaults | settings)
    return test.fit(y, groups, covariates=covariates)


def assert_the_interval_agrees(fitted):
    result = fitted()
    step = 1e-5 * result.effect_se.item()
    for side, bound in zip((-1, 1), np.ravel(result.conf_int()), strict=True):
        assert fitted(value=bound - side * step).pvalue > 0.05
        assert fitted(value=bound + side * step).pvalue <= 0.05


# Covariates.


def experiment(sizes, n_responses=1):
    rng = np.random.default_rng(0)
    groups = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    x = rng.normal(size=(len(groups), 3))
    x[:, 1] = x[:, 0] + 1e-3 * x[:, 1]
    x[:, 2] = x[:, 2] > 0.5
    errors = rng.normal(size=(len(groups), n_responses)) * (1 + np.abs(x[:, :1]))
    return 1e3 + x[:, :1] * (20 + groups[:, None]) + errors, groups, x


@pytest.mark.parametrize("sizes", [(1000, 2000), (20, 30), (1000, 1100, 1200)])
@pytest.mark.parametrize("side", [{}, {"alternative": "less"}])
def test_curves_with_covariates_give_the_bounds_of_the_search(sizes, side, monkeypatch):
    contrasts = [[-1, 0.25, 0.75]] if len(sizes) == 3 else None

    def bounds():
        result = run(*experiment(sizes), contrasts=contrasts, **side)
        return np.array(result.conf_int()) / result.effect_se.item()

    calls, searches = (spy(monkeypatch, inversion, name) for name in ("curve_bound", "_Search"))
    fast = bounds()
    assert calls
    assert not searches
    monkeypatch.setattr(inversion, "has_curves", lambda plan: False)
    np.testing.assert_allclose(fast, bounds(), rtol=0, atol=1e-7)


def test_the_interval_with_covariates_agrees_with_its_pvalue():
    assert_the_interval_agrees(lambda **x: run(*experiment((1000, 2000)), **x))


def test_the_observed_fit_is_that_of_any_other_permutation():
    parameter = run(*experiment((40, 60), 2))._plan.parameter
    rows = parameter.pool.observed_rows
    cached = parameter.on_observed(Moments.COVARIANCE)
    refitted = parameter.on_rows(rows, Moments.COVARIANCE)
    np.testing.assert_array_equal(cached.theta, refitted.theta)
    np.testing.assert_array_equal(cached.cov, refitted.cov)


# Two values, or categories.


@pytest.mark.parametrize("statistic", ["mean", "wilcoxon"])
@pytest.mark.parametrize("resampling", ["auto", "full", "linearized"])
def test_a_large_binary_sample_gets_fishers_exact_test_from_its_counts(statistic, resampling):
    groups = np.repeat([0, 1], [2000, 18_000])
    y = np.isin(np.arange(20_000), [0, 1, 2, 3, *range(2000, 2009)])
    settings = {"alternative": "less", "resampling": resampling, "n_resamples": 99_999}
    result = run(y, groups, statistic=statistic, **settings)
    assert result._plan.observed.pool.n_rows == 4
    assert (result.resampling, result.nobs) == ("full", 20_000)
    expected = stats.fisher_exact([[4, 1996], [9, 17_991]], "greater").pvalue
    assert result.pvalue == pytest.approx(expected, abs=4 * result.pvalue_se + 1e-12)


@pytest.mark.parametrize("compare", ["difference", "lift", "odds_ratio"])
def test_counting_the_events_changes_only_the_draws(compare, monkeypatch):
    rng = np.random.default_rng(0)
    data = rng.random(12_000) < 0.1, rng.integers(3, size=12_000)
    counted = run(*data, compare=compare, resampling="full")
    monkeypatch.setattr(count_resampling, "_MAX_ALWAYS_EXPANDED", np.inf)
    permuted = run(*data, compare=compare, resampling="full")
    assert counted._plan.observed.pool.n_rows < permuted._plan.observed.pool.n_rows
    for name in ("statistic", "params", "bse", "effect", "effect_se"):
        np.testing.assert_allclose(getattr(counted, name), getattr(permuted, name), rtol=1e-9)
    np.testing.assert_allclose(counted.conf_int(), permuted.conf_int(), rtol=1e-6)
    assert "freq" not in words(counted)


@pytest.mark.parametrize("statistic", ["median", rp.Quantile(0.8)])
def test_a_quantile_of_many_ratings_is_tested_from_their_counts(statistic, monkeypatch):
    rng = np.random.default_rng(0)
    groups = rng.integers(2, size=12_000)
    data = rng.binomial(4, 0.5 + 0.2 * groups), groups
    counted = run(*data, statistic=statistic)
    monkeypatch.setattr(count_resampling, "_MIN_COPIES", 10**6)
    permuted = run(*data, statistic=statistic)
    assert [x._plan.observed.pool.n_rows for x in (counted, permuted)] == [10, 12_000]
    for name in ("params", "effect", "pvalue"):
        np.testing.assert_allclose(getattr(counted, name), getattr(permuted, name), atol=0.01)


def test_many_categorical_observations_get_the_chi_square_test_from_their_counts():
    rng = np.random.default_rng(0)
    y, groups = rng.choice(list("abc"), 15_000), rng.integers(2, size=15_000)
    result = run(y, groups, statistic="shares", n_resamples=9999)
    expected = stats.chi2_contingency(stats.contingency.crosstab(y, groups).count)
    assert result._plan.observed.pool.n_rows == 6
    assert result.statistic == pytest.approx(expected.statistic)
    assert result.pvalue == pytest.approx(expected.pvalue, abs=4 * result.pvalue_se)


# Clusters that cross strata.


def crossed(n_clusters, n_rows=900):
    rng = np.random.default_rng(0)
    clusters = np.sort(np.arange(n_rows) % n_clusters)
    strata = np.unique(rng.integers(n_rows // 5, size=n_rows), return_inverse=True)[1]
    return rng.normal(size=(3, n_rows)), strata, clusters


@pytest.mark.parametrize("is_weighted", [False, True])
@pytest.mark.parametrize("cov_type", ["HC2", "HC3"])
def test_rotated_strata_give_the_same_leverages(cov_type, is_weighted, monkeypatch):
    x, strata, clusters = crossed(6)
    weights = 1.0 + (x[2] > 0) if is_weighted else None

    def model():
        return LeastSquares(x[:2], cov_type, strata, least_squares.first_rows(clusters), weights)

    fast = model()
    actual = fast.adjusted_weights, fast.leverage_along(fast.weights)
    monkeypatch.setattr(least_squares, "_FEW_STRATA", np.inf)
    slow = model()
    assert fast._cluster_blocks[0][-1].size < slow._cluster_blocks[0][-1].size
    np.testing.assert_allclose(actual[0], slow.adjusted_weights, atol=1e-14)
    np.testing.assert_allclose(actual[1], slow.leverage_along(slow.weights), rtol=1e-10)


@pytest.mark.parametrize("error_sd", [1, 0])
@pytest.mark.parametrize("n_clusters", [6, 30, 150])
def test_sums_by_cluster_give_the_refits(n_clusters, error_sd, monkeypatch):
    (x, z, errors), strata, clusters = crossed(n_clusters)
    y = x + error_sd * errors
    test = rp.RegressionPermutationTest(n_resamples=199, random_state=0)
    data = {"y": y, "x": x, "z": z, "s": strata, "c": clusters, "w": 1.0 + (z > 0)}

    def numbers():
        result = test.fit("y ~ x + z", data, strata="s", clusters="c", weights="w")["x"]
        return np.r_[result.pvalue, result.null_distribution, np.ravel(result.conf_int())]

    calls = spy(monkeypatch, Coefficients, "_by_clusters")
    fast = numbers()
    assert calls
    monkeypatch.setattr(Coefficients, "_flips_clusters", False)
    np.testing.assert_allclose(fast, numbers(), rtol=1e-8, atol=1e-10)
