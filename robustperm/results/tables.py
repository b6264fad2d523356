"""Tables of critical values from an enumerated null distribution."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from robustperm._typing import Floats
from robustperm.resampling.tails import Tolerance

Frame: TypeAlias = pd.DataFrame


def bracket_levels(null_distribution: Floats, levels: Sequence[float]) -> Frame:
    """Return, for each significance level, the two values whose upper tails bracket it.

    The critical value is the smallest t with P(T >= t) <= alpha, and the next value is the support
    point below it. Either is NaN if it does not exist.
    """
    values = np.sort(null_distribution)
    total = len(null_distribution)
    # Where each support point starts. Values that differ only by rounding error are one point.
    (starts,) = np.nonzero(
        np.append(True, values[1:] > Tolerance(1e-12, 1e-12).band(values[:-1])[1])
    )
    points = np.append(values[starts], np.nan)
    tails = np.append((total - starts) / total, np.nan)
    first_within = np.array([np.count_nonzero(tails > level) for level in levels], int)
    columns = {
        "critical_value": points[first_within],
        "tail_probability": tails[first_within],
        "next_value": points[first_within - 1],
        "next_tail_probability": tails[first_within - 1],
    }
    return pd.DataFrame(columns, pd.Index(levels, name="alpha"))
