"""Cautions about nonzero null values, on data where their p-values mislead."""

import numpy as np
import pytest

import robustperm as rp
from tests.helpers import fit, words


def events(count, size):
    """Return a binary sample of this size, with ``count`` ones."""
    return (np.arange(size) < count).astype(float)


@pytest.mark.parametrize("test", [rp.StudentizedPermutationTest, rp.PairedPermutationTest])
@pytest.mark.parametrize("counts", [(1, 0), (0, 0), (38, 37)])
def test_rare_events_are_flagged_wherever_the_groups_are_shifted(test, counts):
    a, b = (events(count, 40) for count in counts)
    data = (a, b) if test is rp.PairedPermutationTest else ({"a": a, "b": b},)
    settings = {"prepivot": None, "n_resamples": 199, "random_state": 0}
    result = test(**settings).fit(*data)  # No shift, so no warning.
    with pytest.warns(rp.RobustnessWarning, match="rare events"):
        shifted = test(value=0.01, **settings).fit(*data)
    with pytest.warns(rp.RobustnessWarning, match="rare events"):
        equivalence = result.equivalence(-0.01, 0.01)
    for method in (result.conf_int, result.comparisons):
        with pytest.warns(rp.RobustPermWarning, match="rare events"):
            method()
    assert [words(outcome).count("rare events") for outcome in (result, shifted, equivalence)] == [
        1,
        1,
        1,
    ]


def test_common_events_and_one_constant_group_are_not_flagged():
    assert "rare events" not in words(fit(events(12, 80), events(20, 80), value=0.1))
    assert "rare events" not in words(fit(np.zeros(20), np.arange(20.0), value=0.1))


def test_a_null_value_without_a_standard_error_is_flagged():
    separated = [2, 4, 5], [7, 8, 11, 12, 15]
    with pytest.warns(rp.RobustnessWarning, match="standard error of 0"):
        fit(*separated, statistic="wilcoxon", value=0.999)
    with pytest.warns(rp.RobustnessWarning, match="standard error of 0"):
        equivalence = fit([3] * 6, [3] * 6, statistic="wilcoxon").equivalence(0.5, 0.6)
    assert "standard error of 0" in words(equivalence)


def test_exactness_is_claimed_only_for_the_shift_that_is_tested():
    samples = np.random.default_rng(0).normal(size=(3, 8))
    assert "least-squares shifts" in words(fit(*samples, contrasts="b - a = 2"))
    assert "the shift in the null" in words(fit(*samples, contrasts="b - a = 2, c = a"))
