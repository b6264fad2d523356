"""The differences between lists, NumPy, pandas and polars end here."""

from collections.abc import Hashable, Mapping, Set
from typing import Any

import numpy as np
import pandas as pd

from robustperm._typing import Floats

_PANDAS_COLUMNS = (pd.Series, pd.Index, pd.api.extensions.ExtensionArray)


def _is_polars(value: Any, kind: str) -> bool:
    # By name, so that polars need not be installed or imported.
    return type(value).__module__.startswith("polars") and type(value).__name__ == kind


def is_frame(value: Any) -> bool:
    return isinstance(value, pd.DataFrame) or _is_polars(value, "DataFrame")


def frame_columns(frame: Any) -> list[tuple[Hashable, Any]]:
    """The named columns of a pandas or polars frame."""
    if isinstance(frame, pd.DataFrame):
        return list(frame.items())
    return [(name, as_column(frame[name], name)) for name in frame.columns]


def as_column(values: Any, argument: Hashable) -> Any:
    """A NumPy array or a pandas column with the same values, gaps and declared order."""
    if type(values) is pd.arrays.NumpyExtensionArray:  # pandas 2 warns when given its own wrapper.
        return values.to_numpy()
    if isinstance(values, _PANDAS_COLUMNS):
        return values
    if _is_polars(values, "Series"):
        return _from_polars(values)
    if isinstance(values, np.ma.MaskedArray):
        filled = np.array(values.data, float if values.dtype.kind == "f" else object)
        filled[np.ma.getmaskarray(values)] = np.nan
        return filled
    if isinstance(values, str | bytes | Mapping | Set) or not hasattr(values, "__len__"):
        raise TypeError(
            f"{argument} must be an array, a list or a Series; got {type(values).__name__}."
        )
    array = np.asarray(values) if hasattr(values, "__array__") else _from_sequence(values)
    if array.ndim == 0:
        raise TypeError(f"{argument} must hold one value per row; got {values!r}.")
    return array


def _from_sequence(values: Any) -> Any:
    try:
        array = np.asarray(values)
    except ValueError:  # Ragged, as when tuple labels are mixed with None.
        return np.fromiter(values, object, len(values))
    # NumPy would turn numbers and NaN into text to match their neighbours.
    return np.array(values, object) if array.dtype.kind in "US" else array


def _from_polars(series: Any) -> Any:
    kind = type(series.dtype).__name__
    if kind == "Enum":
        return pd.Categorical(series.to_list(), series.dtype.categories.to_list(), ordered=True)
    if series.dtype.is_float() or (series.dtype.is_integer() and not series.null_count()):
        return series.to_numpy()
    if series.dtype.is_integer():
        return pd.array(series.to_list(), "UInt64" if kind == "UInt64" else "Int64")
    return np.fromiter(series.to_list(), object, len(series))


def align(column: Any, anchor: Any, names: tuple[Hashable, Hashable]) -> Any:
    """Put ``column`` in the row order of ``anchor`` when both carry a pandas index."""
    indexed = (pd.Series, pd.DataFrame)
    if not (isinstance(column, indexed) and isinstance(anchor, indexed)):
        return column
    if len(column) != len(anchor) or column.index.equals(anchor.index):
        return column
    if column.index.is_unique and anchor.index.is_unique:
        positions = column.index.get_indexer(anchor.index)
        if (positions >= 0).all():
            return column.iloc[positions]
    raise ValueError(
        f"The indexes of {names[0]} and {names[1]} have different or repeated labels, so their "
        "rows cannot be matched. Give them one index, or pass .to_numpy() to match by position."
    )


def without_index(column: Any) -> Any:
    return column.array if isinstance(column, pd.Series) else column


def finite_numbers(given: Any, argument: str) -> Floats:
    try:
        if np.asarray(given).dtype.kind not in "iufO":
            raise TypeError
        numbers = np.array(given, float)
    except (TypeError, ValueError):
        raise TypeError(
            f"{argument} must hold numbers in a regular shape; got {given!r}."
        ) from None
    if not np.isfinite(numbers).all():
        raise ValueError(f"{argument} must hold finite numbers; got {given!r}.")
    return numbers
