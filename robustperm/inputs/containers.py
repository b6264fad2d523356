"""The differences between lists, NumPy, pandas, polars and pyarrow end here."""

from collections.abc import Hashable, Mapping, Set
from typing import Any

import numpy as np
import pandas as pd

from robustperm._typing import Floats
from robustperm.inputs.labels import natural_order

_PANDAS_COLUMNS = (pd.Series, pd.Index, pd.api.extensions.ExtensionArray)
_NOT_WRAPPED = ("builtins", "numpy", "scipy", "dask", "dask_expr")


def _library(value: Any) -> str:
    return type(value).__module__.partition(".")[0]


def _wrapped(value: Any) -> Any:
    """A narwhals frame or series, or None. The commonest inputs do without importing it."""
    if _library(value) in _NOT_WRAPPED or isinstance(value, pd.DataFrame | pd.Series):
        return None
    import narwhals as nw

    found = nw.from_native(value, pass_through=True, allow_series=True)
    return found if isinstance(found, nw.DataFrame | nw.LazyFrame | nw.Series) else None


def is_frame(value: Any) -> bool:
    return isinstance(value, pd.DataFrame) or hasattr(_wrapped(value), "get_column")


def refuse_lazy(value: Any) -> None:
    library = _library(value).partition("_")[0]
    if library == "dask" or hasattr(_wrapped(value), "collect"):
        method = "compute" if library == "dask" else "collect"
        raise TypeError(f"The data are a lazy {library} frame. Load them first, with .{method}().")


def column_names(frame: Any) -> list[Hashable]:
    return list((frame if isinstance(frame, pd.DataFrame) else _wrapped(frame)).columns)


def frame_columns(frame: Any) -> list[tuple[Hashable, Any]]:
    """The named columns of any frame."""
    return [
        (name, as_column(values, name))
        for name, values in (
            frame.items()
            if isinstance(frame, pd.DataFrame)
            else ((name, frame[name]) for name in column_names(frame))
        )
    ]


def as_column(values: Any, argument: Hashable) -> Any:
    """A NumPy array or a pandas column with the same values, gaps and declared order."""
    if type(values) is pd.arrays.NumpyExtensionArray:  # pandas 2 warns when given its own wrapper.
        return values.to_numpy()
    if _library(values) == "pyarrow" and hasattr(values, "null_count"):
        values = pd.arrays.ArrowExtensionArray(values)
    if isinstance(getattr(values, "dtype", None), pd.SparseDtype):
        dense = np.asarray(values)
        is_named = isinstance(values, pd.Series)
        return pd.Series(dense, values.index, name=values.name) if is_named else dense
    if isinstance(values, _PANDAS_COLUMNS):
        return _with_plain_storage(values)
    if hasattr(series := _wrapped(values), "dtype"):
        return _from_series(series)
    if not hasattr(values, "__array__"):
        refuse_lazy(values)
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


def _with_plain_storage(column: Any) -> Any:
    """Arrow and nullable floats keep NaN apart from null, so that ``isna`` would miss it."""
    if isinstance(column.dtype, np.dtype):
        return column
    if column.dtype.kind == "f":
        plain = column.to_numpy(column.dtype.numpy_dtype, na_value=np.nan)
    elif hasattr(column.dtype, "pyarrow_dtype"):
        plain = _from_arrow(pd.array(column).__arrow_array__())
    else:
        return column
    if isinstance(column, pd.Series):
        return pd.Series(plain, column.index, name=column.name)
    return plain


def _from_arrow(values: Any) -> Any:
    """A dictionary declares categories only if it is ordered; otherwise it is just storage."""
    import pyarrow as pa

    def readable(kind: Any) -> Any:  # pandas has no support for the text that polars exports.
        return pa.large_string() if pa.types.is_string_view(kind) else kind

    kind = values.type
    if not pa.types.is_dictionary(kind):
        return pd.arrays.ArrowExtensionArray(values.cast(readable(kind)))
    kind = pa.dictionary(pa.int64(), readable(kind.value_type), kind.ordered)
    labels = values.cast(kind).to_pandas().array
    return labels if kind.ordered else np.asarray(labels.astype(object))


def _from_series(series: Any) -> Any:
    import narwhals as nw

    if series.dtype == nw.Enum:
        return pd.Categorical(series.to_list(), list(series.dtype.categories), ordered=True)
    if series.dtype == nw.Categorical:
        return pd.Categorical(
            series.to_list(), natural_order(series.drop_nulls().unique().to_list())
        )
    if series.dtype.is_float() or (series.dtype.is_integer() and not series.null_count()):
        return series.to_numpy()
    if series.dtype.is_integer():
        return pd.array(series.to_list(), "UInt64" if series.dtype == nw.UInt64 else "Int64")
    return np.fromiter(series.to_list(), object, len(series))


def align(column: Any, anchor: Any, names: tuple[Hashable, Hashable], advice: str = "") -> Any:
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
        "rows cannot be matched. To match them, give them one index, or if they are in one "
        f"order already, pass .to_numpy() to go by position. {advice}".rstrip()
    )


def first_indexed(*given: Any) -> Any:
    """The first of these, or of the columns in a dict, whose pandas index can order the others."""
    each = (x for own in given for x in (own.values() if isinstance(own, Mapping) else [own]))
    return next((x for x in each if isinstance(x, pd.Series | pd.DataFrame)), None)


def indexed_rows(y: Any, groups: Any) -> Any:
    """Whichever input carries the rows' index."""
    if isinstance(y, Mapping) and all(hasattr(sample, "iloc") for sample in y.values()):
        return pd.concat([sample.index.to_series() for sample in y.values()])
    return first_indexed(y, groups)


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
