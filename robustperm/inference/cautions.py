"""Data on which a test of a moved null, or the interval that inverts it, cannot be trusted."""

import numpy as np

from robustperm._typing import Floats
from robustperm.statistics.pool import Pool, middle

_FEWEST_EVENTS = 10


def shift_cautions(pool: Pool) -> list[str]:
    """Any shift, however small, parts tied groups, and then every other split looks milder."""
    sizes = np.array(pool.sizes)[:, None]
    tied = np.array([(x == middle(x)[:, None]).sum(axis=1) for x in pool.samples()])
    is_mostly_one_value = ((2 * tied >= sizes) & (tied > 2)).all(axis=0)
    if not (is_mostly_one_value & ((sizes - tied).min(axis=0) < _FEWEST_EVENTS)).any():
        return []
    return [
        f"The data are mostly one value, and fewer than {_FEWEST_EVENTS} in a sample differ from "
        "it, as with rare events. Intervals and tests of a margin or a nonzero value can then be "
        "far too confident. For binary data use a method for proportions."
    ]


def displacement_cautions(errors: Floats) -> list[str]:
    if not (errors == 0).any():
        return []
    return [
        "An effect has a standard error of 0, so its statistic is infinite however near the null "
        "value lies. Only a test of no effect can be trusted."
    ]
