"""The frozen result, its summary, and the tests as scikit-learn estimators."""

import pickle

import numpy as np
import pytest
from scipy import stats
from sklearn.base import clone

import robustperm as rp
from tests.helpers import fit, words

SAMPLES = {"control": np.arange(12.0), "drug": np.arange(20.0) ** 1.5}


@pytest.fixture(scope="module")
def result():
    return rp.StudentizedPermutationTest(prepivot="bootstrap", random_state=3).fit(SAMPLES)


@pytest.mark.parametrize(
    ("sizes", "sds", "settings", "is_noted"),
    [
        ((20, 80), (4, 1), {}, True),
        ((80, 20), (1e-150, 4e-150), {"alternative": "less"}, True),
        ((20, 80), (4, 1), {"prepivot": "welch"}, True),
        ((20, 80), (4, 1), {"prepivot": "edgeworth"}, False),
        ((20, 80), (4, 1), {"prepivot": "bootstrap", "n_bootstrap": 19}, False),
        ((20, 80), (4, 1), {"two_sided": "absolute"}, False),
        ((20, 80), (1, 4), {}, False),
        ((20, 20), (4, 1), {}, False),
        ((100, 400), (4, 1), {}, False),
    ],
)
def test_a_small_group_with_the_larger_variance_is_noted(sizes, sds, settings, is_noted):
    samples = [sd * np.linspace(-1, 1, n) for n, sd in zip(sizes, sds, strict=True)]
    assert "The smaller group" not in words(fit(*samples, n_resamples=99))
    settings = {"prepivot": None, **settings}
    assert ("The smaller group" in words(fit(*samples, n_resamples=99, **settings))) == is_noted


def test_estimates_are_labelled(result):
    means = {label: sample.mean() for label, sample in SAMPLES.items()}
    errors = {label: stats.sem(sample) for label, sample in SAMPLES.items()}
    assert result.params.to_dict() == pytest.approx(means)
    assert result.bse.to_dict() == pytest.approx(errors)
    assert result.effect["drug - control"] == pytest.approx(means["drug"] - means["control"])
    assert result.effect_se["drug - control"] == pytest.approx(np.hypot(*errors.values()))
    assert result.group_sizes.to_dict() == {"control": 12, "drug": 20}
    assert result.summary_frame().loc["drug - control", "pvalue"] == result.pvalue


def test_a_result_cannot_be_changed(result):
    for name in ("pvalue", "anything"):
        with pytest.raises(AttributeError):
            setattr(result, name, 0)
    with pytest.raises(ValueError, match="read-only"):
        result.null_distribution[0] = 0
    params = result.params
    params.iloc[0] = -1
    assert result.params.iloc[0] == 5.5


def test_results_and_tests_pickle(result):
    assert words(pickle.loads(pickle.dumps(result))) == words(result)
    test = rp.StudentizedPermutationTest(prepivot="bootstrap", random_state=3)
    for copy in (clone(test), pickle.loads(pickle.dumps(test))):
        before = dict(vars(copy))
        assert copy.fit(SAMPLES).pvalue == result.pvalue
        assert vars(copy) == before


def test_the_summary_says_what_was_tested_and_what_holds(result):
    text = words(result)
    for phrase in (
        "The mean of y is the same in control and drug.",
        "control 12 5.5 1.0",
        f"drug - control {result.effect.item():.1f}",
        f"p = {result.pvalue:.2g} (",
        "9,999 random permutations; prepivot: bootstrap, 499 draws; seed 3",
        "Exact if the groups have the same distribution. Asymptotically valid",
    ):
        assert phrase in text
    assert "Note" not in text
    assert "drug - control" in result.summary()._repr_html_()
    assert len(repr(result)) < 100


@pytest.mark.parametrize(
    ("sizes", "settings", "smallest"),
    [
        ((3, 3), {}, "0.10"),
        ((3, 3), {"two_sided": "absolute"}, "0.10"),
        ((2, 2, 2), {}, "0.067"),
        ((9, 9), {"n_resamples": 19}, "0.10"),
    ],
)
def test_the_summary_says_when_no_pvalue_can_be_small(sizes, settings, smallest):
    rng = np.random.default_rng(0)
    result = fit(*(rng.normal(size=size) for size in sizes), **settings)
    assert f"reach 0.05; the smallest possible is {smallest}" in words(result)
    assert "smallest possible is" not in words(result, alpha=0.1)


def test_labels_stay_text():
    result = rp.StudentizedPermutationTest().fit({"<b>x</b>": [1, 2], r"$5_\input{a}%": [3, 5]})
    html = result.summary().as_html()
    latex = result.summary().as_latex()
    assert "<b>" not in html
    assert "&lt;b&gt;x" in html
    assert r"\input" not in latex
    assert r"\$5\_\textbackslash{}input\{a\}\%" in latex
