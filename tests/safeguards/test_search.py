"""The bracketing of a confidence bound."""

import pytest

from robustperm.safeguards.search import bracket


@pytest.mark.parametrize("guess", [0.0, 1.9, 2.0, 40.0])
@pytest.mark.parametrize("bound", [0.01, 2.0, 75.0])
def test_the_nearer_bound_of_a_two_sided_test_is_bracketed_from_either_side(guess, bound):
    def rejects(distance):
        return abs(distance) > bound

    inside, outside = bracket(rejects, guess, 300)
    assert 0 <= inside <= bound < outside


@pytest.mark.parametrize("is_rejected", [True, False])
def test_a_decision_that_never_changes_has_no_bracket(is_rejected):
    assert bracket(lambda distance: is_rejected, 2.0, 300) is None
