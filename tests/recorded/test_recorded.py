"""Every call that version 0.2 answered still gives its numbers."""

import json
from pathlib import Path

import numpy as np
import pytest

from tests.recorded.grid import calls, numbers

RECORDED = json.loads((Path(__file__).parent / "release_0_2.json").read_text(encoding="utf-8"))
CALLS = dict(calls())


@pytest.mark.parametrize("key", RECORDED)
def test_the_numbers_are_those_of_the_release(key):
    name = key.removesuffix("; tied")
    actual = numbers(name, CALLS[name], is_tied=key != name)
    np.testing.assert_allclose(actual, RECORDED[key], rtol=1e-6, atol=1e-9)
