"""The default for many columns: the common scale, safeguard tests and the multiplier bootstrap."""

import numpy as np
import pytest
from scipy import stats
from statsmodels.stats.multitest import multipletests

import robustperm as rp
from robustperm.multitest import column_tests
from robustperm.multitest.saddlepoint import score_tables
from tests.helpers import all_splits, assert_exact, spy
from tests.studies import many_columns

studentized = rp.StudentizedPermutationTest


def mixed_columns(sizes):
    rng, groups = np.random.default_rng(0), np.repeat(np.arange(len(sizes)), sizes)
    first, n_rows = groups == 0, len(groups)
    columns = [
        rng.normal(size=n_rows),
        rng.normal(size=n_rows) * (1 + 3 * first) + 2 * first,
        rng.lognormal(size=n_rows) - 0.7 * first,
        rng.poisson(0.2 + 0.3 * first),
        rng.random(n_rows) < 0.05 + 0.2 * first,
        np.zeros(n_rows),
        rng.normal(size=n_rows) + 30 * first,
        rng.integers(5, size=n_rows),
        1e-9 * rng.exponential(size=n_rows),
    ]
    return np.column_stack(columns).astype(float), groups


@pytest.mark.filterwarnings("ignore::robustperm.RobustnessWarning")
@pytest.mark.parametrize(
    ("sizes", "settings"),
    [
        *(((20, 70), {"statistic": s}) for s in ["mean", "variance", "median", "wilcoxon"]),
        ((70, 20), {"alternative": "less"}),
        ((20, 70), {"two_sided": "absolute", "reference": 1}),
        ((20, 70), {"value": 0.1}),
        ((40, 40), {}),
        ((20, 30, 50), {}),
        ((20, 30, 50), {"statistic": "variance"}),
        ((20, 30, 50), {"contrasts": [2, -1, -1]}),
        ((20, 30, 50), {"contrasts": [1, -1, 0]}),
        ((20, 30, 50), {"form": "max_t", "n_bootstrap": 19}),
    ],
)
def test_each_columns_pvalue_equals_that_of_a_separate_test(sizes, settings):
    y, groups = mixed_columns(sizes)
    test = studentized(random_state=0, **settings)
    result = rp.FeaturewiseTest(test).fit(y, groups)
    for column, pvalue, error in zip(y.T, result.pvalue, result.pvalue_se, strict=True):
        single = test.fit(column, groups)
        # The two fits draw different permutations, so only a safeguard's p-value agrees exactly.
        assert pvalue == pytest.approx(
            single.pvalue, abs=4 * np.hypot(error, single.pvalue_se) + 1e-9
        )
    assert (result.pvalue_adjusted >= result.pvalue).all()


@pytest.mark.parametrize("sizes", [(20, 70), (20, 30, 50)])
def test_batches_equal_one_column_at_a_time(monkeypatch, sizes):
    y, groups = mixed_columns(sizes)
    test = rp.FeaturewiseTest(random_state=0, n_resamples=999)
    calls = spy(monkeypatch, column_tests.Columnwise, "__init__")
    batched = test.fit(y, groups)
    assert max(hypothesis.parameter.dimension for _, hypothesis in calls) > 1
    monkeypatch.setattr(column_tests.Columnwise, "covers", lambda hypothesis: False)
    single = test.fit(y, groups)
    np.testing.assert_allclose(batched.pvalue, single.pvalue, 1e-7)
    np.testing.assert_allclose(batched.pvalue_adjusted, single.pvalue_adjusted, 1e-3)
    np.testing.assert_allclose(batched._table.oriented, single._table.oriented, 1e-6, 1e-9)


@pytest.mark.parametrize(
    ("sizes", "statistic"), [((3, 7), "mean"), ((2, 2, 2), "mean"), ((3, 5), "wilcoxon")]
)
def test_the_step_down_stays_exact_without_large_sample_pvalues(sizes, statistic, monkeypatch):
    monkeypatch.setattr(
        "robustperm.multitest.column_statistics.has_large_sample_test",
        lambda plan: np.zeros(plan.n_tests, bool),
    )
    rng, smallest = np.random.default_rng(0), []
    y = np.hstack([rng.poisson(0.5, (sum(sizes), 6)), rng.lognormal(0, 2, (sum(sizes), 3))])
    test, groups = (
        rp.FeaturewiseTest(studentized(statistic)),
        np.repeat(np.arange(len(sizes)), sizes),
    )
    for permutation in all_splits(sizes):
        smallest.append(test.fit(y[np.concatenate(permutation)], groups).pvalue_adjusted.min())
    assert_exact(smallest)


@pytest.mark.parametrize(("n_ones", "size"), [(12, 25), (30, 25), (200, 60)])
def test_the_saddlepoint_score_follows_the_hypergeometric_tail(n_ones, size):
    x = stats.zscore((np.arange(825) < n_ones).astype(float))
    counts, distribution = np.arange(min(n_ones, size) + 1), stats.hypergeom(825, n_ones, size)
    scores = np.interp(counts * x[0] + (size - counts) * x[-1], *score_tables(x[None], size)[0])
    is_above = counts > distribution.mean() + 1
    exact = stats.norm.isf(distribution.sf(counts[is_above] - 1))
    assert np.all(np.abs(scores[is_above] - exact) < 0.6 + 0.05 * exact)
    assert scores[0] == pytest.approx(min(stats.norm.ppf(distribution.pmf(0)), -0.1), abs=0.01)


def test_the_table_is_symmetric_for_half_of_the_observations():
    x = stats.zscore(np.random.default_rng(0).lognormal(size=(3, 40)), axis=1)
    np.testing.assert_allclose(score_tables(x, 20), score_tables(-x, 20), atol=1e-5)


def test_the_saddlepoint_score_of_many_skewed_values():
    rng = np.random.default_rng(0)
    x = stats.zscore(rng.lognormal(size=400))
    sums = rng.permuted(np.tile(x, (20_000, 1)), axis=1)[:, :20].sum(axis=1)
    levels = np.array([0.002, 0.05, 0.95, 0.998])
    scores = np.interp(np.quantile(sums, levels), *score_tables(x[None], 20)[0])
    np.testing.assert_allclose(scores, stats.norm.ppf(levels), atol=0.35)


@pytest.mark.parametrize("statistic", ["mean", "wilcoxon"])
@pytest.mark.parametrize("top", [1, 3])
def test_a_sparse_column_does_not_hide_a_marker(statistic, top):
    y, is_small = np.zeros((825, 2)), np.arange(825) >= 800
    y[-12:, 0], y[:30, 1] = np.arange(12) % top + 1, np.arange(30) % top + 1
    selector = rp.PermutationSelector(studentized(statistic), k=1, random_state=0).fit(y, is_small)
    assert selector.get_support().tolist() == [True, False]
    assert selector.pvalues_adjusted_[0] < 0.001 < 0.3 < selector.pvalues_adjusted_[1]


def test_markers_are_selected_among_sparse_counts():
    y, groups = many_columns.genes(1.5)(np.random.default_rng(0))
    selector = rp.PermutationSelector(studentized(n_resamples=999), random_state=0).fit(y, groups)
    assert selector.get_support(indices=True).tolist() == [0, 1, 2, 3, 4]
    assert selector.scores_[:5].min() > selector.scores_[5:].max()


def test_the_maximum_has_the_correlations_of_the_small_group():
    y, groups = many_columns.correlated((100, 0), (900, 0.9))(np.random.default_rng(0))
    y[:100, 0] += y[100:, 0].mean() - y[:100, 0].mean() + 0.3
    default, unprepivoted = (
        rp.FeaturewiseTest(studentized(prepivot=p), random_state=0).fit(y, groups)
        for p in ("auto", None)
    )
    independent = 1 - (1 - 2 * stats.t.sf(abs(default.statistic[0]), 120)) ** 50
    assert default.pvalue_adjusted[0] == pytest.approx(independent, rel=0.2)
    assert unprepivoted.pvalue_adjusted[0] < independent / 2
    assert "assumes that the groups share" in str(unprepivoted.summary())


def test_the_default_leaves_dense_balanced_columns_unchanged():
    y, groups = many_columns.correlated((200, 0.3), (200, 0.3), shift=4)(np.random.default_rng(0))
    default, unprepivoted = (
        rp.PermutationSelector(studentized(prepivot=p), random_state=0).fit(y, groups)
        for p in ("auto", None)
    )
    np.testing.assert_array_equal(default.scores_, unprepivoted.scores_)
    np.testing.assert_allclose(default.pvalues_adjusted_, unprepivoted.pvalues_adjusted_, atol=2e-4)


@pytest.mark.parametrize("method", ["fdr_tsbh", "fdr_tsbky"])
def test_alpha_reaches_the_two_stage_methods(method):
    y, groups = np.random.default_rng(0).normal(size=(60, 30)), np.arange(60) < 30
    y[groups] += np.linspace(0, 1.2, 30)
    selector = rp.PermutationSelector(alpha=0.01, adjust=method, random_state=0).fit(y, groups)
    expected, at_five = (multipletests(selector.pvalues_, a, method)[1] for a in (0.01, 0.05))
    assert not np.allclose(expected, at_five)
    np.testing.assert_allclose(selector.pvalues_adjusted_, expected)
    result = rp.FeaturewiseTest(adjust=method, alpha=0.01, random_state=0).fit(y, groups)
    np.testing.assert_allclose(result.pvalue_adjusted, expected)
    table = (
        studentized(random_state=0).fit(dict(enumerate(y[groups, ::6].T))).comparisons(method, 0.01)
    )
    np.testing.assert_allclose(table.pvalue_adjusted, multipletests(table.pvalue, 0.01, method)[1])
