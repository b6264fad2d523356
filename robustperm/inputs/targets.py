"""Whether a target holds classes or measurements, where no test was named."""

from typing import Any

import numpy as np
import pandas as pd

from robustperm._typing import Floats, Integers
from robustperm.inputs.columns import named_columns
from robustperm.inputs.labels import looks_continuous
from robustperm.inputs.rounding import as_floats

MAX_ASSUMED_CLASSES = 20


def is_a_table(given: Any) -> bool:
    if isinstance(given, list | tuple):
        return len(given) > 0 and np.ndim(given[0]) == 1
    return len(getattr(given, "shape", ())) == 2


def _distinct_numbers(target: Any) -> tuple[Floats, Integers]:
    """With their counts. There are none unless the target is one column of numbers."""
    columns = [pd.Series(column) for _, column in named_columns(target, "groups")]
    kinds = [pd.api.types.infer_dtype(column) for column in columns]
    is_numeric = kinds in (["integer"], ["floating"], ["mixed-integer-float"])
    values = as_floats(columns[0].infer_objects()) if is_numeric else np.empty(0)
    levels, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    return levels, counts


def is_continuous(target: Any, any_fraction: bool = False) -> bool:
    """Numbers with too many distinct values to be classes. ``any_fraction`` as in scikit-learn."""
    levels, counts = _distinct_numbers(target)
    if any_fraction and (levels != np.rint(levels)).any():
        return True
    # Many classes, numbered from 0 or 1, can also have one with a single row.
    are_codes = len(levels) and levels[0] in (0, 1) and (np.diff(levels) == 1).all()
    return looks_continuous(counts) and (not are_codes or 2 * len(levels) > counts.sum())


def refuse_unclear_target(target: Any) -> None:
    """For a target that is not continuous, but may be a score as well as class codes."""
    levels, counts = _distinct_numbers(target)
    if len(levels) > MAX_ASSUMED_CLASSES or (len(levels) > 2 and counts.min() == 1):
        rare = ""
        if counts.min() == 1:
            rare = f", and merge or remove the class {levels[counts.argmin()]:g}, which has 1 row"
        raise ValueError(
            f"The target has {len(levels)} distinct numbers, which may be scores or classes. For "
            "scores, pass test=CorrelationTest(). For classes, pass "
            f"test=StudentizedPermutationTest(){rare}."
        )
