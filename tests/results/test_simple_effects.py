"""Simple effects, from comparisons(by=...), against fits of one level at a time."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import robustperm as rp

pytestmark = pytest.mark.filterwarnings("ignore::robustperm.RobustnessWarning")
QUICK = {"n_resamples": 199, "random_state": 0}


@pytest.fixture
def long():
    rng = np.random.default_rng(0)
    row = np.arange(144)
    frame = pd.DataFrame({"id": row // 3, "visit": np.array(["w0", "w4", "w8"])[row % 3]})
    frame = frame.assign(arm=np.array(list("abc"))[frame.id % 3], sex=frame.id % 2)
    y = 9 + rng.normal(size=144) + rng.normal(size=48)[frame.id]
    return frame.assign(y=y + 3 * ((frame.arm == "c") & (frame.visit == "w8")))


@pytest.mark.parametrize("make", [rp.StudentizedPermutationTest, rp.RepeatedMeasuresTest])
@pytest.mark.parametrize(
    "settings", [{}, {"compare": "ratio"}, {"statistic": rp.TrimmedMean(0.2)}, {"prepivot": None}]
)
def test_groups_at_each_level(long, make, settings):
    formula = "y ~ arm * visit" + (" | id" if make is rp.RepeatedMeasuresTest else "")
    table = make(**QUICK, **settings).fit(formula, long).comparisons(by="visit")
    assert table.index.names == ["visit", "contrast"]
    assert table.index.get_level_values(0).tolist() == ["w0"] * 3 + ["w4"] * 3 + ["w8"] * 3
    for visit, subset in long.groupby("visit"):
        test = rp.StudentizedPermutationTest(contrasts="pairwise", **QUICK, **settings)
        separate = test.fit("y ~ arm", subset)
        assert table.loc[visit].index.tolist() == separate.effect.index.tolist()
        assert_allclose(table.loc[visit, ["effect", "se"]].T, [separate.effect, separate.effect_se])
    assert (table.pvalue_adjusted >= table.pvalue).all()
    assert table.pvalue_adjusted.idxmin()[0] == "w8"


def test_the_family_is_all_the_levels(long):
    result = rp.StudentizedPermutationTest(reference="c", **QUICK).fit("y ~ arm * visit", long)
    every = result.comparisons("bonferroni", by="visit")
    one = result.comparisons(by="visit", at="w8")
    assert_allclose(every.pvalue_adjusted, np.minimum(1, 9 * every.pvalue))
    assert one.index.tolist() == [("w8", "a - c"), ("w8", "b - c"), ("w8", "b - a")]
    assert_allclose(one.pvalue, every.loc["w8"].pvalue)
    assert (one.upper.to_numpy() < every.loc["w8"].upper).all()


@pytest.mark.parametrize("compare", ["difference", "ratio"])
def test_visits_in_each_group(long, compare):
    test = rp.RepeatedMeasuresTest(compare=compare, **QUICK)
    table = test.fit("y ~ arm * visit | id", long).comparisons(by="arm")
    for arm, subset in long.groupby("arm"):
        separate = test.fit("y ~ visit | id", subset).comparisons()
        assert table.loc[arm].index.tolist() == separate.index.tolist()
        assert_allclose(table.loc[arm, ["effect", "se"]], separate[["effect", "se"]])


@pytest.mark.parametrize(
    "settings", [{"statistic": "median"}, {"statistic": "wilcoxon"}, {"scheme": "pooled"}]
)
@pytest.mark.parametrize(("by", "axis"), [("visit", 0), ("arm", 1)])
def test_effects_are_differences_of_the_cells(long, settings, by, axis):
    result = rp.RepeatedMeasuresTest(**QUICK, **settings).fit("y ~ arm * visit | id", long)
    cells = result.params.unstack().to_numpy()
    table = result.comparisons(by=by)
    assert_allclose(table.effect[::3], cells.take(1, axis) - cells.take(0, axis))


def test_three_factors_and_mistakes(long):
    result = rp.RepeatedMeasuresTest(**QUICK).fit("y ~ sex * arm * visit | id", long)
    table = result.comparisons(by=["visit", "arm"], at={"visit": "w8"})
    cells = result.params.xs("w8", level="visit")
    assert table.index.names == ["visit", "arm", "contrast"]
    assert_allclose(table.effect, cells[1] - cells[0])
    with pytest.raises(ValueError, match="all the factors but the one"):
        result.comparisons(by="visit")
    with pytest.raises(ValueError, match="by names 'week'"):
        result.comparisons(by="week")
    with pytest.raises(TypeError, match="Say where"):
        result.comparisons()


def test_an_empty_cell_is_skipped(long):
    some = long[(long.arm == "a") | (long.visit != "w0")]
    result = rp.StudentizedPermutationTest(**QUICK).fit("y ~ arm + visit", some)
    assert result.comparisons(by="visit").index.levels[0].tolist() == ["w4", "w8"]
