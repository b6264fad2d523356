"""The fast paths for large samples equal the slow paths."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import robustperm as rp
from robustperm.designs import lin_fast_paths
from robustperm.inference import inversion
from robustperm.regression import least_squares
from robustperm.regression.coefficients import Coefficients
from robustperm.regression.least_squares import LeastSquares
from robustperm.resampling.splits import Splits, unpack_bits
from robustperm.resampling.ties import TiedPermutations, TiedSplits
from robustperm.statistics import tied_mean
from robustperm.statistics.estimates import Moments
from robustperm.statistics.mean import Mean
from tests.helpers import assert_exact, spy, words

pytestmark = pytest.mark.filterwarnings("ignore::robustperm.RobustPermWarning")


def run(y, groups, covariates=None, **settings):
    test = rp.StudentizedPermutationTest(**{"n_resamples": 199, "random_state": 0, **settings})
    return test.fit(y, groups, covariates=covariates)


def assert_the_interval_agrees(fitted):
    result = fitted()
    step = 1e-5 * result.effect_se.item()
    for side, bound in zip((-1, 1), np.ravel(result.conf_int()), strict=True):
        assert fitted(value=bound - side * step).pvalue > 0.05
        assert fitted(value=bound + side * step).pvalue <= 0.05


# Covariates.


@pytest.fixture(autouse=True)
def sums_from_a_thousand_rows(monkeypatch):
    monkeypatch.setattr(lin_fast_paths, "_MIN_GROUP_SIZE", 1000)


def experiment(sizes, n_responses=1):
    rng = np.random.default_rng(0)
    groups = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    x = rng.normal(size=(len(groups), 3))
    x[:, 1] = x[:, 0] + 1e-3 * x[:, 1]
    x[:, 2] = x[:, 2] > 0.5
    errors = rng.normal(size=(len(groups), n_responses)) * (1 + np.abs(x[:, :1]))
    return 1e3 + x[:, :1] * (20 + groups[:, None]) + errors, groups, x


def classical(x, y):
    """Return the least-squares intercepts and their classical covariance."""
    x = np.column_stack([np.ones(len(x)), x])
    inverse = np.linalg.pinv(x)
    errors = y - x @ (inverse @ y)
    return inverse[0] @ y, errors.T @ errors / (len(x) - x.shape[1]) * (inverse[0] @ inverse[0])


@pytest.mark.parametrize("outlier", [0, 1e9])
@pytest.mark.parametrize(("sizes", "d"), [((1000, 2000), 1), ((1500, 1000, 1200), 2)])
def test_sums_give_each_groups_least_squares(sizes, d, outlier, monkeypatch):
    y, groups, x = experiment(sizes, d)
    y[0] += outlier
    plan = run(y, groups, x)._plan
    parameter = plan.parameter
    splits = plan.scheme.take(np.arange(6))
    calls = spy(monkeypatch, lin_fast_paths.LargeSampleLin, "_refitted")
    actual = parameter.on_splits(splits, Moments.COVARIANCE)
    assert isinstance(parameter, lin_fast_paths.LargeSampleLin)
    assert bool(calls) == bool(outlier)
    for g, rows in enumerate(splits.rows()):
        for i, group_rows in enumerate(rows):
            theta, cov = classical(parameter.inner.x.T[group_rows], parameter.inner.y.T[group_rows])
            np.testing.assert_allclose(actual.theta[g, :, i], theta, rtol=1e-8)
            np.testing.assert_allclose(actual.cov[g, :, i], cov[np.tril_indices(d)], rtol=1e-8)


def test_a_large_sample_reports_hc2_and_says_what_it_tested():
    y, groups, x = experiment((1000, 2000))
    default = run(y, groups, x)
    named = run(y, groups, x, prepivot=None)
    np.testing.assert_allclose(default.effect, named.effect, rtol=1e-12)
    np.testing.assert_allclose(default.effect_se, named.effect_se, rtol=1e-12)
    assert default.statistic != named.statistic
    np.testing.assert_allclose(default.null_distribution, named.null_distribution, rtol=0.02)
    assert "classical standard error" in words(default)
    assert "classical" not in words(named)


def test_small_groups_and_high_leverage_keep_hc2():
    y, groups, x = experiment((1000, 2000))
    x[0, 0] = 30
    for data in (y, groups, x), experiment((999, 2000)):
        assert type(run(*data)._plan.parameter) is lin_fast_paths.UnclusteredLin


def test_a_covariate_that_one_group_lacks_is_left_out_of_its_fit():
    y, groups, x = experiment((1000, 2000))
    x[:, 2] *= groups
    result = run(y + 5 * x[:, 2:], groups, x)
    assert isinstance(result._plan.parameter, lin_fast_paths.LargeSampleLin)
    assert result.statistic == pytest.approx((result.effect / result.effect_se).item(), rel=0.02)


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


def test_the_test_from_sums_is_exact(monkeypatch):
    monkeypatch.setattr(lin_fast_paths, "_MIN_GROUP_SIZE", 1)
    monkeypatch.setattr(lin_fast_paths, "_MAX_LEVERAGE", np.inf)
    y, _, x = experiment((4, 5))
    splits = run(y, np.arange(9) < 4)._plan.scheme.take(np.arange(126))
    results = [run(y, groups, x[:, 0]) for groups in unpack_bits(splits.masks[0], 9)]
    assert isinstance(results[0]._plan.parameter, lin_fast_paths.LargeSampleLin)
    assert_exact([result._null.counts.pvalue for result in results])


# Tied observations.


@pytest.fixture
def short_runs(monkeypatch):
    monkeypatch.setattr(tied_mean, "_MIN_TIED", 100)
    monkeypatch.setattr(tied_mean, "_MIN_RUN_LENGTH", 30)


def mostly_tied(kind, k=2, n=3000):
    rng = np.random.default_rng(0)
    y = {
        "zeros": rng.normal(1, 2, n) * (rng.random(n) < 0.05),
        "two values": 1.0 * (rng.random(n) < 0.3),
        "counts": rng.poisson(0.7, n) / 10,
    }
    return y[kind], np.arange(n) % (k + 1) % k


@pytest.mark.parametrize("sizes", [(3, 4), (2, 2, 3)])
def test_permutations_drawn_by_counts_are_uniform(sizes):
    scheme = TiedPermutations(sizes, [slice(1, 3), slice(4, 6)], 20, 0)
    splits = scheme.take(np.arange(20_000))
    flags = unpack_bits(splits.masks, 7)
    assert (flags.sum(axis=0) == 1).all()
    np.testing.assert_array_equal(flags.sum(axis=2).T - sizes, 0)
    counts = np.unique(splits.masks[..., 0], axis=1, return_counts=True)[1]
    assert len(counts) == scheme.n_distinct
    assert stats.chisquare(counts).pvalue > 0.001
    some = np.array([3, 700, 19_999])
    np.testing.assert_array_equal(scheme.take(some).masks, splits.masks[:, some])


@pytest.mark.usefixtures("short_runs")
@pytest.mark.parametrize("kind", ["zeros", "two values", "counts"])
@pytest.mark.parametrize(
    ("k", "settings"),
    [
        (2, {}),
        (2, {"value": 0.01}),
        (2, {"compare": "lift"}),
        (3, {}),
        (3, {"contrasts": [[-1, 0.5, 0.5]]}),
    ],
)
def test_counts_give_what_the_masks_give(kind, k, settings, monkeypatch):
    def numbers():
        result = run(*mostly_tied(kind, k), **settings)
        return np.r_[result.pvalue, result.null_distribution, np.ravel(result.conf_int())]

    calls = spy(monkeypatch, TiedSplits, "sums")
    fast = numbers()
    assert calls
    take = TiedPermutations.take
    monkeypatch.setattr(TiedPermutations, "take", lambda x, i: Splits(take(x, i).masks, x.sizes))
    calls.clear()
    np.testing.assert_allclose(fast, numbers(), rtol=1e-7, atol=1e-10)
    assert not calls


@pytest.mark.usefixtures("short_runs")
def test_counts_are_not_used_for_data_with_other_ties():
    plan = run(*mostly_tied("zeros"))._plan
    pool = plan.parameter.pool
    splits = plan.scheme.take(np.arange(5))
    pool = replace(pool, values=np.sort(np.random.default_rng(0).random((1, pool.n_rows))))
    actual, expected = (
        statistic(pool).on_splits(splits, Moments.VARIANCE)
        for statistic in (tied_mean.TiedMean, Mean)
    )
    np.testing.assert_array_equal(actual.theta, expected.theta)


@pytest.mark.usefixtures("short_runs")
def test_only_the_default_draws_counts_and_its_interval_agrees():
    data = mostly_tied("counts")
    assert type(run(*data, prepivot=None)._plan.scheme) is not TiedPermutations
    result = pickle.loads(pickle.dumps(run(*data)))
    assert type(result._plan.scheme) is TiedPermutations
    assert words(result) == words(run(*data, n_jobs=2))
    assert_the_interval_agrees(lambda **x: run(*data, **x))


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
    assert len(fast._cluster_blocks[0][2]) < len(slow._cluster_blocks[0][2])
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
