"""Shortcuts for calling the library, and checks that many tests use."""

import itertools
import warnings

import numpy as np
import pytest

import robustperm as rp
from robustperm.resampling.bootstrap import SharedDraws, counts_to_positions
from robustperm.resampling.permutations import Permutations


def named(*samples):
    return dict(zip("abcdefghij", samples, strict=False))


def fit(*samples, **settings):
    settings.setdefault("random_state", 0)
    return rp.StudentizedPermutationTest(**settings).fit(named(*samples))


def fit_quietly(*samples, **settings):
    """Fit without warnings, to check the numbers of a case that should warn."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rp.RobustPermWarning)
        return fit(*samples, **settings)


def all_splits(sizes, rows=None):
    """Yield every permutation of the groups, as a tuple with each group's row indices."""
    rows = list(range(sum(sizes))) if rows is None else rows
    if len(sizes) == 1:
        yield (rows,)
        return
    for first in itertools.combinations(rows, sizes[0]):
        for rest in all_splits(sizes[1:], [row for row in rows if row not in first]):
            yield (list(first), *rest)


def over_all_splits(function, values, sizes):
    values = np.asarray(values)
    return np.array([function(*(values[rows] for rows in split)) for split in all_splits(sizes)])


def assert_exact(pvalues):
    """Assert that P(p <= alpha) <= alpha for every alpha, if the p-values are equally likely."""
    pvalues = np.sort(pvalues)
    cdf = np.searchsorted(pvalues, pvalues, side="right") / len(pvalues)
    assert np.all(cdf <= pvalues + 1e-12)
    assert pvalues[0] > 0
    assert pvalues[-1] <= 1


def shared_positions(sizes, n_draws, seed=0, layer=0):
    """Return, for each group, the positions in its sorted values that each bootstrap draw picks."""
    (chunk,) = SharedDraws(Permutations(sizes, 1, 0), n_draws, seed, layer, counts_to_positions)
    return chunk


def assert_same_values(actual, expected, rtol=1e-9):
    """Assert that two null distributions have the same values, in any order."""
    expected = np.sort(np.array(expected, float))
    np.testing.assert_allclose(np.sort(actual), expected, rtol=rtol, atol=1e-9)


def words(result, **options):
    """Return the summary as one line of text."""
    return " ".join(str(result.summary(**options)).split())


def spy(monkeypatch, owner, name):
    """Return a list that records the arguments of each call of ``owner.name``."""
    calls, original = [], getattr(owner, name)

    def recording(*arguments, **keywords):
        calls.append(arguments)
        return original(*arguments, **keywords)

    monkeypatch.setattr(owner, name, recording)
    return calls


# For tests of the numbers on data for which this warning is expected.
skewed_data = pytest.mark.filterwarnings("ignore:The data are too skewed")


def shrunken(skewness, n):
    """Return the sample skewness of ``n`` values, shrunk as the default shrinks it."""
    variance = 6 * (n - 2) / ((n + 1) * (n + 3))
    return skewness * max(0, 1 - 2 * variance / skewness**2) if skewness else 0.0
