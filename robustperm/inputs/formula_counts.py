"""With ``freq_weights``, a term such as ``center(x)`` would still see each row just once."""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from robustperm._typing import Floats
from robustperm.exceptions import _collecting
from robustperm.inputs.formula_parsing import parse
from robustperm.inputs.formula_variables import Columns, evaluate, is_a_name

_PROBED = 20_000  # About so many repeated rows show whether a term depends on the others.


def check_rowwise(formula: str, columns: Columns, counts: Floats) -> None:
    """Refuse a term whose values would be others if the rows were repeated."""
    copies = np.ceil(counts * min(1.0, _PROBED / counts.sum())).astype(np.intp)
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
        used = {x: columns[x].iloc[rows].reset_index(drop=True) for x in columns if str(x) in name}
        # A term that fails here is read, or refused, where it is used.
        with _collecting(), suppress(ValueError, TypeError):
            once, repeated = (
                evaluate(code, x, parsed.backticks).values
                for x in (columns, Columns(used, formula))
            )
            is_same = _are_equal(np.asarray(once)[rows], np.asarray(repeated))
        if not is_same:
            raise ValueError(
                f"The term {name!r} depends on the other rows, and would count each of them once, "
                "whatever freq_weights says. Compute it as a column first, with the counts as "
                "weights, or repeat the rows, as with df.loc[df.index.repeat(df['n'])]."
            )


def _are_equal(one: Any, other: Any) -> bool:
    if one.shape != other.shape:  # It does not come from the frame's columns.
        return True
    if one.dtype.kind == other.dtype.kind == "f":
        return bool(np.allclose(one, other, rtol=1e-9, atol=0, equal_nan=True))
    return pd.DataFrame(one).astype(str).equals(pd.DataFrame(other).astype(str))
