"""Which rows of a computed term are missing, given the gaps in its columns.

A comparison with a missing value is missing, not False, and logic is three-valued, as in R. So a
row is dropped only if its value would depend on what is missing.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from robustperm._typing import Booleans

# Takes a function that makes an operand of each column, and gives the term's values.
Evaluation = Callable[[Callable[[pd.Series], pd.Series]], Any]

_N_PROBES = 9
_FAR = 1e15


class _ThreeValued(pd.Series):
    @property
    def _constructor(self) -> Any:
        return _ThreeValued


def _unknown_where_missing(name: str) -> Callable[..., Any]:
    def compare(self: pd.Series, *args: Any, **options: Any) -> Any:
        found = getattr(pd.Series, name)(self, *args, **options).astype("boolean")
        if name == "isin" and pd.isna(pd.Series(list(args[0]), dtype=object)).any():
            return found  # It asks about the gaps themselves.
        others = [x for x in args if isinstance(x, pd.Series) and name != "isin"]
        return found.mask(np.any([x.isna() for x in (self, *others)], axis=0))

    return compare


for _name in ("eq", "ne", "lt", "le", "gt", "ge"):
    setattr(_ThreeValued, _name, _unknown_where_missing(_name))
    setattr(_ThreeValued, f"__{_name}__", _unknown_where_missing(f"__{_name}__"))
_ThreeValued.isin = _unknown_where_missing("isin")


def classify_gaps(
    evaluate: Evaluation, values: Any, has_gap: Booleans
) -> tuple[Booleans, Booleans]:
    """Of the rows that got a value despite a gap: those to drop, and those where it is a guess."""
    own = pd.Series(values).to_numpy(object, na_value=None)
    probes = _probed(evaluate, len(own))
    is_open = has_gap & ~pd.isna(own)
    varies = np.logical_or.reduce(probes != probes[:1]) if len(probes) else is_open
    # A term that treats a gap unlike every value, as isna() does, means to.
    is_mimicked = np.logical_or.reduce(probes == own) if len(probes) else is_open
    try:
        is_unknown = pd.isna(np.asarray(pd.Series(evaluate(_ThreeValued)).astype(object)))
    except Exception:  # As np.where does when it meets a comparison that is missing.
        is_unknown = is_mimicked & varies
    return is_open & is_unknown, is_open & ~is_unknown & varies & is_mimicked


def _probed(evaluate: Evaluation, n_rows: int) -> Any:
    """``values[probe, row]``, with the gaps filled by low to high values of their own columns."""
    found = []
    for share in [*np.linspace(0, 1, _N_PROBES), -1.0, 2.0]:
        for is_mixed in (False, True):
            try:
                values = evaluate(_filling(share, is_mixed))
            except Exception:  # A probe is no reason to refuse the term.
                continue
            found.append(pd.Series(values).to_numpy(object, na_value=None))
    return np.array(found, object).reshape(-1, n_rows)


def _filling(share: float, is_mixed: bool) -> Callable[[pd.Series], pd.Series]:
    """``is_mixed`` takes every other column from the other end.

    A ``share`` outside 0 to 1 takes a number far beyond the column's range.
    """
    places: dict[Any, int] = {}

    def fill(column: pd.Series) -> pd.Series:
        known = column.dropna().drop_duplicates().sort_values()
        is_turned = is_mixed and places.setdefault(column.name, len(places)) % 2
        place = 1 - share if is_turned else share
        if not 0 <= place <= 1 and column.dtype.kind == "f":
            return column.fillna(np.sign(place) * _FAR)
        return column.fillna(known.iloc[round((len(known) - 1) * np.clip(place, 0, 1))])

    return fill
