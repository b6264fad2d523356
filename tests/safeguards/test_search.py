import pytest

from robustperm.safeguards.search import bracket


@pytest.mark.parametrize("guess", [0.0, 1.9, 2.0, 40.0])
@pytest.mark.parametrize("edge", [0.01, 2.0, 75.0])
def test_the_near_edge_of_a_two_sided_test_is_bracketed_from_either_side(guess, edge):
    def rejects(distance):
        return abs(distance) > edge

    inside, outside = bracket(rejects, guess, 300)
    assert 0 <= inside <= edge < outside


@pytest.mark.parametrize("verdict", [True, False])
def test_a_verdict_that_never_changes_has_no_bracket(verdict):
    assert bracket(lambda distance: verdict, 2.0, 300) is None
