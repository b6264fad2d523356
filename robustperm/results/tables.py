"""Tables of an exact null distribution."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from robustperm._typing import Floats
from robustperm.resampling.tails import Tolerance

Frame: TypeAlias = pd.DataFrame


def bracket_levels(null_distribution: Floats, levels: Sequence[float]) -> Frame:
    """For each level, the points whose upper tails are just within it and just past it."""
    values = np.sort(null_distribution)
    total = len(null_distribution)
    (starts,) = np.nonzero(
        np.append(True, values[1:] > Tolerance(1e-12, 1e-12).band(values[:-1])[1])
    )
    points = np.append(values[starts], np.nan)
    tails = np.append((total - starts) / total, np.nan)
    within = np.array([np.count_nonzero(tails > level) for level in levels], int)
    columns = {
        "critical_value": points[within],
        "tail_probability": tails[within],
        "next_value": points[within - 1],
        "next_tail_probability": tails[within - 1],
    }
    return pd.DataFrame(columns, pd.Index(levels, name="alpha"))
