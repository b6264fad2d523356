"""Refuse terms such as ``center(x)`` when ``freq_weights`` are given.

Such a term depends on the whole sample, but would count each row of the table once, whatever its
frequency. The check evaluates each term on the table and on its repeated rows, and compares them.
"""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from robustperm._typing import Floats
from robustperm.exceptions import _collecting
from robustperm.inputs.formula_parsing import parse
from robustperm.inputs.formula_variables import Columns, evaluate, is_a_name

_MAX_PROBE_ROWS = 20_000  # Larger totals are scaled down to about this many for the check.


def check_rowwise(formula: str, columns: Columns, counts: Floats) -> None:
    """Refuse a term whose values would change if each row were repeated ``counts`` times."""
    copies = np.ceil(counts * min(1.0, _MAX_PROBE_ROWS / counts.sum())).astype(np.intp)
    rows = np.arange(len(counts)).repeat(copies)
    try:
        parsed = parse(formula, columns)
    except ValueError:  # A covariate may be a column's name that is no formula.
        return
    for code in dict.fromkeys(parsed.variables):
        if is_a_name(code, columns):
            continue
        name = parsed.name(code)
        is_same = True
        repeated_columns = {
            x: columns[x].iloc[rows].reset_index(drop=True) for x in columns if str(x) in name
        }
        # Ignore errors and warnings here: they are reported where the term is used.
        with _collecting(), suppress(ValueError, TypeError):
            once, repeated = (
                evaluate(code, x, parsed.backticks).values
                for x in (columns, Columns(repeated_columns, formula))
            )
            is_same = _are_equal(np.asarray(once)[rows], np.asarray(repeated))
        if not is_same:
            raise ValueError(
                f"The term {name!r} depends on the other rows, and would count each of them once, "
                "whatever freq_weights says. Compute it as a column first, with the counts as "
                "weights, or repeat the rows, as with df.loc[df.index.repeat(df['n'])]."
            )


def _are_equal(one: Any, other: Any) -> bool:
    if one.shape != other.shape:  # The term does not come from the frame's columns.
        return True
    if one.dtype.kind == other.dtype.kind == "f":
        return bool(np.allclose(one, other, rtol=1e-9, atol=0, equal_nan=True))
    return pd.DataFrame(one).astype(str).equals(pd.DataFrame(other).astype(str))
