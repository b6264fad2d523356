"""Convert a column of measurements to float64, with NaN where a value is missing."""

from collections.abc import Hashable
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from robustperm._typing import Floats
from robustperm.exceptions import InputError, StrayTextError
from robustperm.inputs.design import Response
from robustperm.inputs.labels import how_to_parse, is_number_text
from robustperm.inputs.rounding import LARGEST_EXACT, as_floats, remainders

IF_INFINITE = (
    "If such values stand for missing ones, replace them with NaN. If they come from a transform, "
    "such as the logarithm of 0, dropping them would bias the result."
)


def as_numbers(column: Any, name: Hashable, noun: str, text_advice: str = "") -> Response:
    """Convert a column to a `Response`, refusing text and infinite values.

    A Categorical gives its values, never its codes. ``text_advice`` ends the error message for a
    column that holds only words.
    """
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = np.asarray(column.astype(object))
    if column.dtype.kind in "biuf":
        values = as_floats(column)
    else:
        values = _from_objects(pd.Series(column).to_numpy(dtype=object), name, noun, text_advice)
    extremes = np.fmin.reduce(values, initial=0.0), np.fmax.reduce(values, initial=0.0)
    has_large = max(-extremes[0], extremes[1]) >= LARGEST_EXACT
    if has_large and (is_infinite := np.isinf(values)).any():
        position = int(is_infinite.argmax())
        raise InputError(
            f"The {noun} {name!r} holds {values[position]} at position {position}. {IF_INFINITE}"
        )
    return Response(
        values[None], (name,), remainders=remainders(column, values)[None] if has_large else None
    )


def _from_objects(objects: Any, name: Hashable, noun: str, text_advice: str) -> Floats:
    """Convert an object array to floats, or raise an error that quotes a non-numeric value."""
    present = ~pd.isna(objects)
    non_numeric = [
        item for item in objects[present] if not isinstance(item, Real | Decimal | np.bool_)
    ]
    if non_numeric:
        # In a column that was read as text, show the value that kept it from being numeric.
        culprit = min(non_numeric, key=lambda item: (is_number_text(item), "," not in str(item)))
        quoted = f"the text {str(culprit)!r}" if isinstance(culprit, str) else repr(culprit)
        are_words = len(non_numeric) == present.sum() and all(
            isinstance(item, str) and not is_number_text(item) for item in non_numeric
        )
        advice = text_advice if are_words and text_advice else how_to_parse(culprit)
        raise (TypeError if are_words else StrayTextError)(
            f"The {noun} {name!r} must hold real numbers, but it holds {quoted}. {advice}"
        )
    values = np.full(len(objects), np.nan)
    values[present] = objects[present].astype(float)
    return values
