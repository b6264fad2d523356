"""Whether a target holds classes or measurements, where no test was named."""

from typing import Any

import numpy as np
import pandas as pd

from robustperm.design.frames.containers import as_column, frame_columns, is_frame
from robustperm.design.frames.responses import as_floats
from robustperm.design.inputs import FEWEST_CONTINUOUS


def is_a_table(given: Any) -> bool:
    if isinstance(given, list | tuple):
        return len(given) > 0 and np.ndim(given[0]) == 1
    return len(getattr(given, "shape", ())) == 2


def is_continuous(target: Any, any_fraction: bool = False) -> bool:
    """Numbers with too many distinct values to be classes. ``any_fraction`` as in scikit-learn."""
    columns = [x for _, x in frame_columns(target)] if is_frame(target) else [target]
    column = as_column(columns[0], "groups") if len(columns) == 1 else np.empty((0, 2))
    if column.shape[1:] not in ((), (1,)):
        return False
    column = pd.Series(column[:, 0] if column.ndim == 2 else column)
    if pd.api.types.infer_dtype(column) not in ("integer", "floating", "mixed-integer-float"):
        return False
    values = as_floats(column)
    levels, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    if any_fraction and (levels != np.rint(levels)).any():
        return True
    if len(levels) > 2 and 2 * len(levels) > counts.sum():
        return True
    # Many classes, numbered from 0 or 1, can also have one with a single row.
    are_codes = len(levels) and levels[0] in (0, 1) and (np.diff(levels) == 1).all()
    return bool(len(levels) >= FEWEST_CONTINUOUS and counts.min() == 1 and not are_codes)
