"""What was stored by version 0.1 loads, or is refused with a clear error."""

import pickle

import pytest

import robustperm as rp
from tests.helpers import fit


def as_version_01(module, name, rest):
    """The start of a pickle as the first version wrote it: a bare instance, then its state."""
    return b"\x80\x02c" + f"robustperm.{module}\n{name}\n".encode() + b")\x81" + rest + b"b."


def test_a_result_from_a_later_version_is_refused():
    result = fit(range(9), range(5, 20), n_resamples=9)
    stored = pickle.dumps(result)
    assert pickle.loads(stored).pvalue == result.pvalue
    later = "9" + rp.__version__[1:]  # A pickle records the length of each string.
    with pytest.raises(ValueError, match=f"pickled by robustperm {later}"):
        pickle.loads(stored.replace(rp.__version__.encode(), later.encode()))


@pytest.mark.parametrize(
    ("module", "name"),
    [
        ("studentized", "StudentizedResult"),
        ("paired", "PairedResult"),
        ("factorial", "FactorialResult"),
        ("featurewise", "FeaturewiseResult"),
        ("distribution", "DistributionResult"),
        ("constant_effect", "ConstantEffectResult"),
        ("subgroups", "SubgroupResult"),
        ("equivalence", "EquivalenceResult"),
        ("rates", "RejectionRate"),
        ("rates", "LevelCheck"),
    ],
)
def test_a_result_of_the_first_version_is_refused_before_its_parts_are_sought(module, name):
    gone = b"crobustperm.resampling.engine\nOutcome\n"
    with pytest.raises(ValueError, match=r"pickled by robustperm 0\.1\.0"):
        pickle.loads(as_version_01(f"results.{module}", name, gone))


def test_a_statistic_of_the_first_version_loads():
    state = b"}(Vq\nF0.25\nu"
    stored = as_version_01("statistics.specifications", "Quantile", state)
    assert pickle.loads(stored) == rp.Quantile(0.25)
