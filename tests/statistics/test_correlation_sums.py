"""A correlation computed from raw moments equals the two-pass computation."""

import numpy as np
import pytest

from robustperm.statistics.bootstrap import DrawsOfMeans
from robustperm.statistics.correlation import Correlation
from tests import naive
from tests.helpers import assert_same_values, fit_quietly, over_all_splits, spy

ROWS = np.random.default_rng(0).normal(size=(11, 2)) @ [[1, 0.5], [0, 1]]
IS_FIRST = np.arange(11)[:, None] < 5
DATA = {
    "plain": ROWS,
    "ties": (2 * ROWS).round(),
    "far from zero": ROWS + 1e6,
    "far groups": ROWS + 1e3 * IS_FIRST,  # With more distance, a mixed group's r rounds to 1.
    "an outlier": ROWS + 1e4 * (np.arange(11)[:, None] == 0) * [1, 0],
    "constant resamples": np.c_[np.isin(np.arange(11), [0, 1, 7, 8]) / 10, ROWS[:, 1]],
}


def slow_t(*samples):
    """Return the reference t. A constant column gives a correlation of 0, with variance 0."""
    (a, u), (b, v) = (naive.correlation(x) if np.ptp(x, axis=0).all() else (0, 0) for x in samples)
    return (b - a) / np.sqrt(u + v)


@pytest.mark.parametrize("name", DATA)
def test_every_permutation_equals_the_slow_version(monkeypatch, name):
    rows = DATA[name]
    by_sums = spy(monkeypatch, Correlation, "combine")
    result = fit_quietly(rows[:5], rows[5:], statistic="correlation", prepivot=None)
    assert sum(raw.shape[-1] for _, raw, *_ in by_sums) >= 462
    assert_same_values(result.null_distribution, over_all_splits(slow_t, rows, (5, 6)), 1e-6)


def test_ordinary_permutations_are_not_recomputed(monkeypatch):
    a, b = np.random.default_rng(1).normal(size=(2, 40, 2)) @ [[1, 0.5], [0, 1]]
    recomputed = spy(monkeypatch, Correlation, "on_rows")
    fit_quietly(a, b, statistic="correlation", prepivot=None, n_resamples=999)
    assert sum(len(rows[0]) for _, rows, _ in recomputed) < 50


@pytest.mark.parametrize("name", DATA)
def test_the_bootstrap_by_sums_equals_two_passes(monkeypatch, name):
    def null():
        settings = {"prepivot": "bootstrap", "n_bootstrap": 49, "n_resamples": 49}
        result = fit_quietly(DATA[name][:5], DATA[name][5:], statistic="correlation", **settings)
        return result.pvalue, result.pvalue_asymptotic

    by_sums = spy(monkeypatch, DrawsOfMeans, "estimates")
    combine = Correlation.combine
    fast = null()
    assert by_sums

    def always_cancelled(*arguments):
        estimates, cancelled = combine(*arguments)
        return estimates, np.ones_like(cancelled)

    monkeypatch.setattr(Correlation, "combine", always_cancelled)
    assert null() == pytest.approx(fast, 1e-9)
