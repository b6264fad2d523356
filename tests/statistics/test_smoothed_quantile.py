"""The kernel and smoothed-bootstrap standard errors of a quantile."""

import numpy as np
import pytest
from scipy import stats
from statsmodels.nonparametric.bandwidths import bw_silverman

import robustperm as rp
from tests.helpers import assert_exact, fit, fit_quietly, over_all_splits

RNG = np.random.default_rng(0)
A = RNG.normal(size=41)
B = RNG.lognormal(size=61)
METHODS = ["kernel", "smoothed_bootstrap"]


def errors(q, se, *samples):
    return fit(*samples, statistic=rp.Quantile(q, se=se), prepivot=None, n_resamples=9).bse


@pytest.mark.parametrize("q", [0.3, 0.5])
def test_the_kernel_error_follows_scipys_density(q):
    for x, error in zip((A, B), errors(q, "kernel", A, B), strict=True):
        (density,) = stats.gaussian_kde(x, bw_silverman(x) / x.std(ddof=1))(np.quantile(x, q))
        assert error == pytest.approx(np.sqrt(q * (1 - q) / len(x)) / density, rel=5e-3)


@pytest.mark.parametrize("q", [0.3, 0.5])
def test_the_smoothed_bootstrap_error_follows_a_simulation(q):
    for x, error in zip((A, B), errors(q, "smoothed_bootstrap", A, B), strict=True):
        draws = RNG.choice(x, (20_000, len(x))) + RNG.normal(0, bw_silverman(x), (20_000, len(x)))
        assert error == pytest.approx(np.quantile(draws, q, axis=1).std(), rel=0.02)


@pytest.mark.parametrize("se", METHODS)
def test_resamples_use_the_same_standard_error(se):
    def t(a, b):
        result = fit_quietly(a, b, statistic=rp.Quantile(0.5, se=se))
        return result.effect.item() / result.effect_se.item(), result.pvalue

    values = [0.0, 1, 1, 2.5, 4, 9, 11]
    expected, pvalues = over_all_splits(t, values, (3, 4)).T
    observed = fit_quietly(values[:3], values[3:], statistic=rp.Quantile(0.5, se=se))
    np.testing.assert_allclose(np.sort(observed.null_distribution), np.sort(expected), atol=1e-12)
    assert_exact(pvalues)


@pytest.mark.parametrize("se", METHODS)
def test_smoothing_works_with_intervals_pairs_responses_and_the_bootstrap(se):
    statistic = rp.Quantile(0.5, se=se)
    settings = {"n_resamples": 99, "random_state": 0}
    lower = fit(A, B, statistic=statistic, **settings).conf_int().lower.item()
    assert fit(A, B, statistic=statistic, value=lower - 1e-4, **settings).pvalue <= 0.05
    paired = rp.PairedPermutationTest(statistic=statistic, **settings).fit(A)
    assert paired.effect_se.item() == pytest.approx(errors(0.5, se, A, B)["a"])
    both = [np.c_[x, -2 * x + RNG.normal(size=len(x))] for x in (A, B)]
    result = fit(*both, statistic=statistic, prepivot="bootstrap", n_bootstrap=9, **settings)
    np.testing.assert_allclose(result.bse.iloc[:, 0], errors(0.5, se, A, B))


def test_an_unknown_method_is_refused():
    with pytest.raises(ValueError, match="se must be one of"):
        rp.Quantile(0.5, se="jackknife")
