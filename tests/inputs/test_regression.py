"""Test how a regression reads formulas, arrays and fitted statsmodels models."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import robustperm as rp

pytestmark = pytest.mark.filterwarnings("ignore::robustperm.RobustnessWarning")
rng = np.random.default_rng(0)
DATA = pd.DataFrame(
    {
        "x": rng.normal(size=72),
        "z": rng.exponential(size=72),
        "k": rng.integers(4, size=72),
        "g": list("bca") * 24,
        "flag": rng.random(72) < 0.5,
        "odd name": rng.normal(size=72),
        "y": rng.normal(size=72),
        "site": np.arange(72) // 4,
    },
    index=np.arange(72)[::-1] * 2,
)
INCOMPLETE = DATA.assign(x=DATA.x.mask(DATA.x > 1.2), y=DATA.y.mask(DATA.y < -1.5))


def regress(*arguments, strata=None, clusters=None, **settings):
    test = rp.RegressionPermutationTest(**{"random_state": 0, "n_resamples": 99, **settings})
    return test.fit(*arguments, strata=strata, clusters=clusters)


def assert_matches_statsmodels(result, expected):
    assert result.params.index.tolist() == expected.params.index.tolist()
    np.testing.assert_allclose(
        [result.params, result.bse], [expected.params, expected.HC2_se], 1e-8
    )


def doubled(values):
    return 2 * values


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ x * g + flag",
        "y ~ 0 + g + x",
        "y ~ x + z - 1",
        "y ~ g / x",
        "y ~ (x + z + g) ** 2",
        "np.log(z) ~ C(k) + I(x ** 2) + doubled(x)",
        "y ~ C(g, Treatment('c')) + C(k, Sum) + C(flag, Poly)",
        "y ~ C(g, levels=['c', 'a', 'b']) + I(x > 0)",
        "y ~ bs(x, df=4) + standardize(z) + Q('odd name')",
        "y ~ cr(x, df=4, constraints='center'):flag + center(z)",
        "y ~ pd.qcut(x, 3)",
    ],
)
def test_a_formula_means_what_it_means_in_statsmodels(formula):
    expected = smf.ols(formula, DATA).fit()
    result = rp.RegressionPermutationTest(n_resamples=99, random_state=0).fit(formula, DATA)
    assert_matches_statsmodels(result, expected)
    pd.testing.assert_series_equal(regress(expected).pvalue, result.pvalue)


def test_containers_and_backticks():
    expected = regress("y ~ Q('odd name') + g", DATA)
    for data in (pl.from_pandas(DATA), DATA.convert_dtypes(), DATA.to_dict("list")):
        result = regress("y ~ `odd name` + g", data)
        assert result.pvalue.tolist() == expected.pvalue.tolist()
        assert list(result) == ["g", "odd name"]


def test_arrays_get_an_intercept_unless_they_span_one():
    assert_matches_statsmodels(
        regress(DATA.y, DATA[["g", "x"]][::-1]), smf.ols("y ~ g + x", DATA).fit()
    )
    for x in (sm.add_constant(DATA[["x"]]), pd.get_dummies(DATA[["x", "g"]])):
        assert_matches_statsmodels(regress(DATA.y, x), sm.OLS(DATA.y, x.astype(float)).fit())
    assert list(regress(DATA.y, sm.add_constant(DATA[["x"]]))) == ["x"]
    assert regress(list(DATA.y), list(DATA.x)).params.index.tolist() == ["Intercept", "x1"]


@pytest.mark.filterwarnings("ignore::robustperm.MissingDataWarning")
def test_incomplete_observations_are_dropped_also_inside_transforms():
    complete = INCOMPLETE.dropna()
    with_x = INCOMPLETE.dropna(subset="x")
    assert_matches_statsmodels(
        regress("y ~ I(x > 0) + z", INCOMPLETE), smf.ols("y ~ I(x > 0) + z", complete).fit()
    )
    assert_matches_statsmodels(
        regress("y ~ bs(x, df=4)", INCOMPLETE), smf.ols("y ~ bs(x, df=4)", with_x).fit()
    )
    for formula in ("y ~ x.fillna(0)", "y ~ z + z.shift(1) + x"):
        assert_matches_statsmodels(regress(formula, INCOMPLETE), smf.ols(formula, INCOMPLETE).fit())
    with pytest.warns(rp.MissingDataWarning, match="'y', 'x'"):
        assert regress("y ~ x", INCOMPLETE).n_dropped == len(INCOMPLETE) - len(complete)
    with pytest.raises(ValueError, match="missing values"):
        regress("y ~ x", INCOMPLETE, missing="raise")


@pytest.mark.filterwarnings("ignore::robustperm.MissingDataWarning")
def test_unused_levels_are_dropped():
    expected = smf.ols("y ~ g", DATA[DATA.g != "a"]).fit()
    assert_matches_statsmodels(
        regress("y ~ g", DATA.astype({"g": "category"})[DATA.g != "a"]), expected
    )
    assert_matches_statsmodels(
        regress("y ~ g", DATA.assign(y=DATA.y.mask(DATA.g == "a"))), expected
    )


@pytest.mark.filterwarnings("ignore::robustperm.MissingDataWarning")
def test_strata_and_clusters_are_matched_to_the_observations_of_a_fitted_model():
    fitted = smf.ols("y ~ x", INCOMPLETE).fit()
    expected = regress("y ~ x", INCOMPLETE, strata="g", clusters="site")
    for site in (
        "site",
        INCOMPLETE.site,
        INCOMPLETE.site[::-1],
        INCOMPLETE.site.to_numpy(),
        INCOMPLETE.dropna().site.array,
    ):
        result = regress(fitted, strata="g", clusters=site)
        assert [*result.bse, *result.pvalue] == [*expected.bse, *expected.pvalue]
    assert expected.params["x"] == pytest.approx(smf.ols("y ~ x + g", INCOMPLETE).fit().params["x"])


@pytest.mark.parametrize(
    "contrasts",
    [
        "x - g[T.c] = 1",
        "x = `g[T.c]` + 1, 2 * x - 2 * g[T.c] = 2",
        ([0, 0, -1, 1], 1),
        ([[0, 0, -1, 1]], [1]),
        (pd.DataFrame({"x": [1], "g[T.c]": [-1]}), 1),
    ],
)
def test_contrasts_in_every_spelling(contrasts):
    expected = smf.ols("y ~ g + x", DATA).fit(cov_type="HC2").t_test("x - g[T.c] = 1")
    result = regress("y ~ g + x", DATA, contrasts=contrasts)
    assert result.statistic == pytest.approx(expected.tvalue.item())


@pytest.mark.parametrize(
    ("formula", "settings", "message"),
    [
        ("y ~ x + z + I(x - 2 * z)", {}, r"aliased columns 'I\(x - 2 \* z\)'.* from 'x', 'z'\."),
        ("y ~ x + site", {"strata": "site"}, "aliased columns 'site'.*the strata"),
        ("y ~ I(0 * x)", {}, "is 0 in every"),
        ("y ~ C(site) * C(k)", {}, "72 coefficients for 72"),
        ("y ~ X", {}, "names 'X'.*'x' differs from it only in case"),
        ("y ~ I(k ^ 2)", {}, "not a power"),
        ("y ~ k | site", {}, "clusters="),
        ("y ~ x + (1 | site)", {}, "clusters='site'"),
        ("y - z ~ x", {}, r"I\(post - pre\)"),
        ("y + z ~ x", {}, "FeaturewiseTest"),
        ("g ~ x", {}, "real numbers"),
        ("y ~ 1", {}, "no term to test"),
        ("y ~ x", {"terms": "z"}, "the terms are 'x'"),
        ("y ~ x + z", {"value": 1}, "one hypothesis"),
        ("y ~ g", {"alternative": "less"}, "'g' has 2"),
        ("y ~ x", {"contrasts": "x = 1, 2 * x = 1"}, "contradict"),
        ("y ~ x", {"scheme": "freedman_lane", "clusters": "site"}, "break up the clusters"),
        ("y ~ x", {"scheme": "freedman_lane", "contrasts": "Intercept"}, "cannot test"),
        ("y ~ flag", {"clusters": "flag"}, "leave no residual"),
        ("y ~ C(k)", {"clusters": "g"}, "3 clusters are too few"),
        ("y ~ x", {"cov_type": "hc3"}, "cov_type must be"),
    ],
)
def test_refusals_name_their_cause(formula, settings, message):
    with pytest.raises((ValueError, TypeError), match=message):
        regress(formula, DATA, **settings)


def test_other_models_are_refused_by_name():
    for model in (
        smf.gls("y ~ x", DATA),
        smf.gee("y ~ x", "k", DATA),
        smf.rlm("y ~ x", DATA),
        smf.quantreg("y ~ x", DATA),
    ):
        with pytest.raises(TypeError, match=f"is a {type(model).__name__}"):
            regress(model.fit())
    for refit in (False, True):
        with pytest.raises(TypeError, match="Regularized"):
            regress(smf.ols("y ~ x + z", DATA).fit_regularized(alpha=0.01, refit=refit))
    with pytest.raises(ValueError, match="HAC"):
        regress(smf.ols("y ~ x", DATA).fit(cov_type="HAC", cov_kwds={"maxlags": 2}))


def test_too_many_coefficients_are_refused_before_their_matrix_is_made():
    data = pd.DataFrame({"y": np.arange(100_000.0), "id": np.arange(100_000) // 2})
    with pytest.raises(ValueError, match=r"50,000 coefficients.*strata="):
        regress("y ~ C(id)", data)
    with pytest.raises(ValueError, match="past the limit"):
        regress("y ~ C(id % 400) * C(id // 400)", data)
