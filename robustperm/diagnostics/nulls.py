"""Data on which a test of a moved null, or the interval that inverts it, cannot be trusted."""

import numpy as np

from robustperm._typing import Floats
from robustperm.diagnostics.caution import Caution, Doubt, Voids
from robustperm.statistics.base import Estimator
from robustperm.statistics.pool import middle

_FEWEST_EVENTS = 10


def shift_cautions(estimator: Estimator) -> list[Caution]:
    """Any shift, however small, parts tied groups, and then every other split looks milder."""
    pool = estimator.pool
    sizes = np.array(pool.sizes)[:, None]
    tied = np.array([(x == middle(x)[:, None]).sum(axis=1) for x in pool.samples()])
    is_mostly_one_value = ((2 * tied >= sizes) & (tied > 2)).all(axis=0)
    if not (is_mostly_one_value & ((sizes - tied).min(axis=0) < _FEWEST_EVENTS)).any():
        return []
    text = (
        f"The data are mostly one value, and fewer than {_FEWEST_EVENTS} in a sample differ from "
        "it, as with rare events. Intervals and tests of a margin or a nonzero value can then be "
        "far too confident."
    )
    doubt = Doubt.TWO_VALUES if estimator.is_smooth else Doubt.TIES
    return [Caution(text, Voids.AT_THESE_SIZES, doubt)]


def displacement_cautions(errors: Floats) -> list[Caution]:
    if not (errors == 0).any():
        return []
    text = (
        "An effect has a standard error of 0, so its statistic is infinite however near the null "
        "value lies. Only a test of no effect can be trusted."
    )
    return [Caution(text, Voids.AT_THESE_SIZES, Doubt.TWO_VALUES)]
