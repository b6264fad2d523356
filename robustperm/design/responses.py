"""Any container of measurements becomes float64 columns."""

from collections.abc import Hashable, Sequence
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from robustperm._typing import Floats
from robustperm.design.containers import as_column, frame_columns, is_frame
from robustperm.design.model import Response
from robustperm.design.numbers import LARGEST_EXACT, remainders, widened


def read_response(y: Any, default_name: Hashable = "y") -> Response:
    """Read a vector, a matrix with a column per response, or a frame."""
    if is_frame(y):
        return join_columns(frame_columns(y))
    name = getattr(y, "name", None)
    column = as_column(y, "y")
    if column.ndim == 1:
        return join_columns([(default_name if name in (None, "") else name, column)])
    if column.ndim > 2:
        raise ValueError(f"y must be a vector or a matrix; got the shape {column.shape}.")
    if column.shape[1] == 1:
        return join_columns([(default_name, column[:, 0])])
    return join_columns([(f"y{i + 1}", column[:, i]) for i in range(column.shape[1])])


def join_columns(columns: Sequence[tuple[Hashable, Any]]) -> Response:
    """Read named one-dimensional columns of one length."""
    if not columns:
        raise ValueError("The response has no columns.")
    values = np.array([_read_numbers(column, name) for name, column in columns])
    ordinal = any(isinstance(column.dtype, pd.CategoricalDtype) for _, column in columns)
    lost = None
    if (np.abs(values) >= LARGEST_EXACT).any():
        lost = np.array([remainders(c, x) for (_, c), x in zip(columns, values, strict=True)])
    return Response(values, tuple(name for name, _ in columns), ordinal, lost)


def _read_numbers(column: Any, name: Hashable) -> Floats:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return _read_ranks(pd.Categorical(column), name)
    if column.dtype.kind not in "biuf":
        values = _read_objects(pd.Series(column).to_numpy(dtype=object), name)
    else:
        values = as_floats(column)
    infinite = np.isinf(values)
    if infinite.any():
        position = int(infinite.argmax())
        raise ValueError(
            f"The response {name!r} holds {values[position]} at position {position}. "
            "Remove infinite values, or replace them with NaN to have their rows dropped."
        )
    return values


def as_floats(column: Any) -> Floats:
    if isinstance(column, np.ndarray):
        return widened(column)
    own = getattr(column.dtype, "numpy_dtype", column.dtype)
    return widened(column.to_numpy(dtype=own if own.kind == "f" else float, na_value=np.nan))


def _read_ranks(column: pd.Categorical, name: Hashable) -> Floats:
    if not column.ordered:
        raise TypeError(
            f"The response {name!r} is categorical with no order. Convert it to numbers, or "
            "make it an ordered Categorical and use statistic='wilcoxon'."
            + (
                f" {_as_an_event(name, column.categories[1])}"
                if len(column.categories) == 2
                else ""
            )
        )
    return np.where(column.codes < 0, np.nan, column.codes.astype(float))


def _read_objects(objects: Any, name: Hashable) -> Floats:
    present = ~pd.isna(objects)
    strays = [item for item in objects[present] if not isinstance(item, Real | Decimal | np.bool_)]
    if strays:
        # In a column that was read as text, show the value that kept it from being numeric.
        culprit = next((item for item in strays if not _is_number_text(item)), strays[0])
        shown = f"the text {str(culprit)!r}" if isinstance(culprit, str) else repr(culprit)
        raise TypeError(
            f"The response {name!r} must hold real numbers, but it holds {shown}. "
            + _how_to_convert(strays, culprit, name)
        )
    values = np.full(len(objects), np.nan)
    values[present] = objects[present].astype(float)
    return values


def _how_to_convert(strays: list[Any], culprit: Any, name: Hashable) -> str:
    if (
        isinstance(culprit, str)
        and _is_number_text(culprit.replace(".", "").replace(",", "."))
        and "," in culprit
    ):
        return 'Read the file with decimal=",", or with thousands="," if that is what it marks.'
    labels = sorted({item for item in strays if isinstance(item, str)}, key=str.casefold)
    if len(labels) == 2 and not any(map(_is_number_text, labels)):
        return _as_an_event(name, labels[-1])
    return "Convert the column first, with NaN for missing values."


def _as_an_event(name: Hashable, label: Any) -> str:
    column = name if str(name).isidentifier() else f"`{name}`"
    value = f'"{label}"' if isinstance(label, str) else label
    return f"To compare proportions, write the response as I({column} == {value})."


def _is_number_text(item: Any) -> bool:
    try:
        float(item)
    except (TypeError, ValueError):
        return False
    return isinstance(item, str)


def refuse_ordinal(response: Response) -> None:
    if response.ordinal:
        raise TypeError(
            "The response is an ordered Categorical, whose categories have no distances. Use "
            "StudentizedPermutationTest('wilcoxon'), or convert it to numbers."
        )
