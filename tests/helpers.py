"""Short ways to call the library, and the exactness property."""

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
    """For tests of the numbers in cases that rightly warn."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rp.RobustPermWarning)
        return fit(*samples, **settings)


def all_splits(sizes, rows=None):
    """Every split, as a tuple of row lists."""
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
    """At every level alpha, at most a share alpha of the p-values is at most alpha."""
    pvalues = np.sort(pvalues)
    shares = np.searchsorted(pvalues, pvalues, side="right") / len(pvalues)
    assert np.all(shares <= pvalues + 1e-12)
    assert pvalues[0] > 0
    assert pvalues[-1] <= 1


def shared_positions(sizes, n_draws, seed=0, layer=0):
    """For each group, the positions in its sorted values that each bootstrap draw picks."""
    (chunk,) = SharedDraws(Permutations(sizes, 1, 0), n_draws, seed, layer, counts_to_positions)
    return chunk


def assert_same_values(found, expected, rtol=1e-9):
    """Two null distributions, in any order."""
    expected = np.sort(np.array(expected, float))
    np.testing.assert_allclose(np.sort(found), expected, rtol=rtol, atol=1e-9)


def words(result, **options):
    """The summary on one line."""
    return " ".join(str(result.summary(**options)).split())


def spy(monkeypatch, owner, name):
    """A list that gets the arguments of each call of ``owner.name``, to prove that a path ran."""
    calls, original = [], getattr(owner, name)

    def recording(*arguments, **keywords):
        calls.append(arguments)
        return original(*arguments, **keywords)

    monkeypatch.setattr(owner, name, recording)
    return calls


# For tests of the numbers on data that rightly get this warning.
skewed_data = pytest.mark.filterwarnings("ignore:The data are too skewed")
