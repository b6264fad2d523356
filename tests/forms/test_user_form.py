"""A test statistic that the user gives as a function of the effects and their covariance."""

import pickle

import numpy as np
import pytest

from tests.helpers import assert_exact, fit, fit_quietly, over_all_splits, words

RNG = np.random.default_rng(0)
GROUPS = [RNG.normal(i / 3, 1 + i, (12 + i, 2)) * [1, 1000] for i in range(3)]


def wald(effects, covariance):
    return effects @ np.linalg.solve(covariance, effects)


def largest_t(effects, covariance):
    return np.max(abs(effects) / np.sqrt(np.diagonal(covariance, 0, -2, -1)), axis=-1)


@pytest.mark.parametrize("statistic", ["mean", "variance", "wilcoxon"])
def test_a_user_defined_wald_form_equals_the_built_in_one(statistic):
    groups = [x[:, 0] for x in GROUPS] if statistic == "wilcoxon" else GROUPS
    result, expected = (
        fit_quietly(*groups, statistic=statistic, form=form, prepivot=None, n_resamples=49)
        for form in (wald, "wald")
    )
    np.testing.assert_allclose(result.null_distribution, expected.null_distribution, 1e-7)
    assert result.pvalue == expected.pvalue


@pytest.mark.parametrize("prepivot", ["gaussian", "bootstrap", ("gaussian", "bootstrap")])
def test_prepivots_of_a_user_form_equal_those_of_the_built_in_form(prepivot):
    settings = {"prepivot": prepivot, "contrasts": "control", "n_resamples": 19, "n_bootstrap": 9}
    result, expected = (fit(*GROUPS, form=form, **settings) for form in (largest_t, "max_t"))
    assert result._plan.form._is_vectorized
    assert (result.statistic, result.pvalue) == pytest.approx((expected.statistic, expected.pvalue))
    assert result.pvalue_asymptotic == pytest.approx(expected.pvalue_asymptotic)


def test_the_function_gets_the_effects_minus_the_null_in_the_datas_units():
    a, b = (x[:, 1] for x in GROUPS[:2])
    settings = {"value": 50, "prepivot": "gaussian", "n_resamples": 99}
    result = fit(a, b, form=lambda effects, _: effects[..., 0], **settings)
    expected = fit(a, b, form="difference", alternative="greater", **settings)
    assert result.statistic == pytest.approx(b.mean() - a.mean() - 50)
    assert result.pvalue_asymptotic == pytest.approx(expected.pvalue_asymptotic, abs=1e-3)
    assert "on one condition" in words(pickle.loads(pickle.dumps(result)))


def test_the_default_is_the_bootstrap_prepivot_without_a_safeguard_test():
    a, b = RNG.random(40) < 0.3, RNG.random(15) < 0.6
    settings = {"form": lambda effects, _: effects[..., 0] ** 3, "n_resamples": 99}
    assert fit(a, b, **settings).pvalue == fit(a, b, prepivot="bootstrap", **settings).pvalue


def test_a_user_form_is_exact_with_ties():
    def pvalue(*samples):
        form = lambda effects, _: effects[..., 0] - 2 * effects[..., 1]  # noqa: E731
        return fit(*samples, form=form, prepivot="bootstrap", n_bootstrap=5).pvalue

    assert_exact(over_all_splits(pvalue, [0.1, 0.2, 0.2, 0.3, 0.4, 0.7], (2, 2, 2)))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"form": lambda effects: 0}, "effects, covariance"),
        ({"form": lambda effects, _: effects}, "one number"),
        ({"form": lambda effects, _: np.nan}, "NaN"),
        ({"form": wald, "alternative": "less"}, "sets the direction"),
        ({"form": wald, "prepivot": "welch"}, "'gaussian' or 'bootstrap'"),
    ],
)
def test_invalid_functions_and_settings_raise(settings, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fit(*GROUPS, n_resamples=9, **settings)
