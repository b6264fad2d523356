"""A correlation from sums of powers equals the one from two passes."""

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
    "far groups": ROWS + 1e3 * IS_FIRST,  # Further out, a mixed group's r is 1 but for rounding.
    "an outlier": ROWS + 1e4 * (np.arange(11)[:, None] == 0) * [1, 0],
    "constant resamples": np.c_[np.isin(np.arange(11), [0, 1, 7, 8]) / 10, ROWS[:, 1]],
}


def slow_t(*samples):
    """A constant column counts as no correlation, with no variance."""
    (a, u), (b, v) = (naive.correlation(x) if np.ptp(x, axis=0).all() else (0, 0) for x in samples)
    return (b - a) / np.sqrt(u + v)


@pytest.mark.parametrize("name", DATA)
def test_every_split_equals_the_slow_version(monkeypatch, name):
    rows = DATA[name]
    by_sums = spy(monkeypatch, Correlation, "combine")
    result = fit_quietly(rows[:5], rows[5:], statistic="correlation", prepivot=None)
    assert sum(raw.shape[-1] for _, raw, *_ in by_sums) >= 462
    assert_same_values(result.null_distribution, over_all_splits(slow_t, rows, (5, 6)), 1e-6)


def test_ordinary_splits_are_not_done_again(monkeypatch):
    a, b = np.random.default_rng(1).normal(size=(2, 40, 2)) @ [[1, 0.5], [0, 1]]
    again = spy(monkeypatch, Correlation, "on_rows")
    fit_quietly(a, b, statistic="correlation", prepivot=None, n_resamples=999)
    assert sum(len(rows[0]) for _, rows, _ in again) < 50


@pytest.mark.parametrize("name", DATA)
def test_the_bootstrap_by_sums_equals_two_passes(monkeypatch, name):
    def null():
        settings = {"prepivot": "bootstrap", "n_bootstrap": 49, "n_resamples": 49}
        result = fit_quietly(DATA[name][:5], DATA[name][5:], statistic="correlation", **settings)
        return result.pvalue, result.pvalue_asymptotic

    by_sums, combine = spy(monkeypatch, DrawsOfMeans, "estimates"), Correlation.combine
    fast = null()
    assert by_sums

    def never_trusted(*arguments):
        estimates, doubtful = combine(*arguments)
        return estimates, np.ones_like(doubtful)

    monkeypatch.setattr(Correlation, "combine", never_trusted)
    assert null() == pytest.approx(fast, 1e-9)
