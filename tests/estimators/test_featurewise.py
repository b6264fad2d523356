"""`FeaturewiseTest` against single tests, the scikit-learn selectors, and a dask backend."""

import pickle

import joblib
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.feature_selection import SelectFdr, SelectKBest
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator
from statsmodels.stats.multitest import multipletests

import robustperm as rp
from robustperm.multitest import column_tests
from robustperm.resampling import workers
from tests import naive


def table(n_rows=9, n_columns=12):
    """Return skewed columns, including a tied, a constant, a tiny and two with large offsets."""
    y = np.random.default_rng(0).lognormal(size=(n_rows, n_columns))
    y[:, 1] = y[:, 1].round()
    y[:, 2] = 0.1
    y[:, 3] = y[:, 3] * 1e-150
    y[:, 4] = y[:, 4].round(1) + 1e6
    y[: n_rows // 3, 5] += 1e7
    return y


@pytest.mark.filterwarnings("ignore::robustperm.RobustnessWarning")
@pytest.mark.parametrize(
    ("n_groups", "options"),
    [
        *(
            (2, {"statistic": s})
            for s in ["mean", "variance", "median", "wilcoxon", "lehmann", "hollander"]
        ),
        *(
            (3, {"statistic": s})
            for s in ["mean", "variance", rp.Quantile(0.3), rp.TrimmedMean(0.1)]
        ),
        (2, {"prepivot": "bootstrap", "alternative": "less"}),
        (2, {"prepivot": "edgeworth", "value": 0}),
        (2, {"statistic": "median", "form": "difference"}),
        (2, {"statistic": "wilcoxon", "prepivot": "bootstrap"}),
        (3, {"form": "tukey"}),
        (3, {"contrasts": [1, 1, -2]}),
    ],
)
def test_each_column_equals_a_single_test(n_groups, options):
    y = table()
    groups = np.arange(9) * n_groups // 9
    test = rp.StudentizedPermutationTest(n_bootstrap=19, random_state=0, **options)
    result = rp.FeaturewiseTest(test).fit(y, groups)
    singles = [test.fit(x, groups) for x in y.T]
    np.testing.assert_allclose(result.pvalue, [single.pvalue for single in singles], 1e-12)
    np.testing.assert_allclose(
        result.statistic, [single.statistic for single in singles], 1e-7, 1e-9
    )
    np.testing.assert_allclose(np.ravel(result.effect), np.ravel([s.effect for s in singles]), 1e-7)


@pytest.mark.parametrize("statistic", ["mean", np.mean])
@pytest.mark.parametrize(("alternative", "orient"), [("two-sided", np.abs), ("less", np.negative)])
def test_the_step_down_equals_a_direct_computation(monkeypatch, statistic, alternative, orient):
    monkeypatch.setattr(column_tests, "_MAX_CHUNK_COLUMNS", {True: 17, False: 7})
    monkeypatch.setattr(column_tests, "_MAX_BATCH_COLUMNS", 9)
    y = np.random.default_rng(1).normal(size=(10, 40))
    y[:4] += np.linspace(0, 5, 40)
    null = orient(
        naive.null_values(lambda a, b: naive.welch_t(np.array(a), np.array(b), 0), y[:4], y[4:])
    )
    order = np.argsort(-null[0])
    expected = np.empty(40)
    steps = [np.mean(null[:, order[i:]].max(axis=1) >= null[0, order[i]]) for i in range(40)]
    expected[order] = np.maximum.accumulate(steps)
    test = rp.StudentizedPermutationTest(
        statistic, prepivot=None, alternative=alternative, two_sided="absolute"
    )
    np.testing.assert_allclose(
        rp.FeaturewiseTest(test).fit(y, np.arange(10) >= 4).pvalue_adjusted, expected
    )


def test_containers_row_order_and_workers_change_nothing():
    rng = np.random.default_rng(2)
    y = rng.poisson(0.05, (40, 150))
    groups = rng.random(40) < 0.4
    test = rp.FeaturewiseTest(n_resamples=999, random_state=0)
    order = rng.permutation(40)
    expected = pickle.loads(pickle.dumps(test.fit(y, groups))).summary_frame()
    others = [sparse.csr_matrix(y), pd.DataFrame(y), pd.DataFrame(y).astype("Int64"), y.tolist()]
    results = [test.fit(other, groups) for other in others] + [test.fit(y[order], groups[order])]
    for result in [*results, test.set_params(n_jobs=2).fit(y, groups)]:
        pd.testing.assert_frame_equal(result.summary_frame(), expected, check_exact=True)


@pytest.mark.filterwarnings("ignore:The data are too skewed")
def test_missing_values_affect_only_their_column():
    y = pd.DataFrame(table(10)).add_prefix("x")
    groups = np.arange(10) < 5
    complete = rp.FeaturewiseTest().fit(y, groups)
    y.loc[0, "x0"] = y.loc[:3, "x6"] = np.nan
    with (
        pytest.warns(rp.MissingDataWarning, match="'x0', 'x6'"),
        pytest.warns(rp.RobustPermWarning, match="'x6' are NaN"),
    ):
        result, holm = (
            rp.FeaturewiseTest(adjust=adjust).fit(y, groups) for adjust in ("max_t", "holm")
        )
    assert result.pvalue["x0"] == rp.StudentizedPermutationTest().fit(y.x0[1:], groups[1:]).pvalue
    assert result.pvalue_adjusted["x0"] < min(1, 11 * result.pvalue["x0"])
    np.testing.assert_allclose(*(x.pvalue.drop(["x0", "x6"]) for x in (result, complete)), 1e-12)
    np.testing.assert_allclose(
        holm.pvalue_adjusted.dropna(), multipletests(holm.pvalue.dropna(), method="holm")[1]
    )
    assert "complete observations" in str(result.summary())
    with pytest.raises(ValueError, match="missing='drop'"):
        rp.FeaturewiseTest(missing="raise").fit(y, groups)


def test_too_few_resamples_for_the_adjustment_warn():
    is_high = table(30) > 1  # Binary columns have no large-sample p-value.
    with pytest.warns(rp.RobustPermWarning, match="n_resamples=199 is too small for adjust='holm'"):
        rp.FeaturewiseTest(adjust="holm", n_resamples=199).fit(is_high, np.arange(30) < 10)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "selector",
    [
        rp.PermutationSelector(),
        rp.PermutationSelector(rp.StudentizedPermutationTest(n_resamples=99), k=1),
    ],
)
def test_scikit_learns_checks(selector):
    check_estimator(selector)


@pytest.fixture
def labelled():
    rng = np.random.default_rng(3)
    y = np.arange(60) % 2
    columns = {
        "noise": rng.normal(size=60),
        "constant": 3.3,
        "shifted": rng.normal(2 * y),
        "label": y,
    }
    return pd.DataFrame(columns), y


def test_permutation_scores_rank_the_features(labelled):
    scores, pvalues = rp.PermutationScore()(*labelled)
    assert (scores.argmin(), scores.argmax(), pvalues[1]) == (1, 3, 1)
    for selector in (
        SelectKBest(rp.PermutationScore(), k=2),
        SelectFdr(rp.PermutationScore(), alpha=0.01),
    ):
        assert selector.fit(*labelled).get_feature_names_out().tolist() == ["shifted", "label"]
    with pytest.raises(ValueError, match=r"continuous.*CorrelationTest"):
        rp.PermutationSelector(rp.StudentizedPermutationTest()).fit(labelled[0], labelled[0].noise)


def test_a_pipeline_keeps_names_and_can_be_tuned(labelled):
    selector = rp.PermutationSelector(random_state=0).set_output(transform="pandas")
    assert list(selector.fit_transform(*labelled)) == ["shifted", "label"]
    grid = {"permutationselector__test__statistic": ["mean", "wilcoxon"]}
    search = GridSearchCV(
        make_pipeline(selector, LogisticRegression()), grid, cv=2, error_score="raise"
    )
    assert search.fit(*labelled).best_score_ > 0.9


def test_a_dask_cluster_gives_the_same_pvalues_and_gets_the_data_once(monkeypatch):
    distributed = pytest.importorskip("distributed")
    y = table(200, 100)
    groups = np.arange(200) < 70
    single = rp.StudentizedPermutationTest(
        prepivot="bootstrap", n_resamples=2999, n_bootstrap=99, n_jobs=2, random_state=0
    )
    many = rp.FeaturewiseTest(n_jobs=2, random_state=0)
    expected = single.fit(y[:, 0], groups).pvalue, many.fit(y, groups).summary_frame()
    sent = []
    monkeypatch.setattr(workers._Parcel, "__getstate__", lambda self: sent.append(1) or vars(self))
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with (
        distributed.LocalCluster(processes=True, **options) as cluster,
        distributed.Client(cluster),
        joblib.parallel_config(backend="dask"),
    ):
        assert single.fit(y[:, 0], groups).pvalue == expected[0]
        sent.clear()
        pd.testing.assert_frame_equal(many.fit(y, groups).summary_frame(), expected[1])
    assert 1 <= len(sent) <= 2  # There are over ten blocks.


def test_a_value_applies_to_every_column():
    y = np.random.default_rng(4).normal(size=(9, 3))
    groups = np.arange(9) < 4
    singles = [rp.StudentizedPermutationTest(value=0.5).fit(x, groups).pvalue for x in y.T]
    assert rp.FeaturewiseTest(value=0.5).fit(y, groups).pvalue.tolist() == singles


def test_the_selector_keeps_declared_orders(labelled):
    x, y = labelled
    x["grade"] = pd.Categorical(
        np.where(x.shifted > 1, "high", "low"), ["low", "high"], ordered=True
    )
    y = pd.Series(pd.Categorical(y, [1, 0]))
    test = rp.StudentizedPermutationTest("wilcoxon", alternative="less", random_state=0)
    selector = rp.PermutationSelector(test).fit(x, y)
    np.testing.assert_array_equal(selector.pvalues_, rp.FeaturewiseTest(test).fit(x, y).pvalue)
    assert selector.get_feature_names_out().tolist() == ["shifted", "label", "grade"]


def test_an_error_names_its_column():
    with pytest.raises(ValueError, match="In the column 3: The null value"):
        rp.FeaturewiseTest(value=0.3).fit(table(), np.arange(9) < 4)


def test_unstudentized_columns_are_scored_by_their_pvalues():
    X = np.random.default_rng(0).normal(size=(60, 3))
    y = np.arange(60) < 30
    X[y, 0] += 1.5
    test = rp.StudentizedPermutationTest(
        np.median, form="difference", n_resamples=99, n_bootstrap=49, random_state=0
    )
    scores, pvalues = rp.PermutationScore(test)(X * [0.7, 1, 1000], y)
    np.testing.assert_allclose(scores, -np.log10(pvalues))
    np.testing.assert_allclose(scores, rp.PermutationScore(test)(X, y)[0])
    assert scores.argmax() == 0


@pytest.mark.parametrize("container", [pd.Categorical, pd.Series, pd.DataFrame])
def test_the_selector_keeps_the_declared_order_of_classes(container):
    X = np.random.default_rng(0).normal(size=(40, 2))
    X[20:] += [2, -2]
    y = container(pd.Categorical(np.repeat(["healthy", "case"], 20), ["healthy", "case"]))
    test = rp.StudentizedPermutationTest(alternative="greater", n_resamples=199, random_state=0)
    selector = rp.PermutationSelector(test).fit(pd.DataFrame(X), y)
    assert selector.get_support().tolist() == [True, False]


def test_the_selector_takes_masked_values_as_missing():
    X = np.random.default_rng(0).normal(size=(40, 2))
    y = np.arange(40) < 20
    X[:3, 0] = -999
    masked = np.ma.masked_equal(X, -999)
    selector = rp.PermutationSelector(random_state=0)
    with pytest.warns(rp.MissingDataWarning):
        scores = [selector.fit(features, y).scores_ for features in (masked, masked.filled(np.nan))]
    np.testing.assert_array_equal(*scores)


def test_a_value_by_column_and_a_multicolumn_target_are_refused():
    X = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 2)), columns=["u", "v"])
    with pytest.raises(ValueError, match="labelled by the contrasts"):
        rp.FeaturewiseTest(value={"u": 2}).fit(X, np.arange(40) < 20)
    with pytest.raises(ValueError, match="must be one column"):
        rp.PermutationSelector().fit(X, X > 0)
