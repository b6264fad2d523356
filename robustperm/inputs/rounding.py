"""Convert to float64 without losing ties or the digits of large integers.

Permutation tests count ties, so three kinds of rounding error matter: decimals stored as float32
(`to_float64`), integers beyond 2**53 (`remainders` and `centred`), and equal values computed in
different ways (`with_ties_restored`). The remedies are the library's own.
"""

from typing import Any

import numpy as np

from robustperm._typing import Booleans, Floats

LARGEST_EXACT = 2.0**53  # float64 holds every integer up to this size.
TIE_TOLERANCE = 1e-11  # A smaller relative difference may be only rounding error.
_N_SCREENED = 16  # Values tried first, so that most columns skip rounding in full.


def as_floats(column: Any) -> Floats:
    """Convert a numeric NumPy or pandas column to float64, with NaN for missing values."""
    if isinstance(column, np.ndarray):
        return to_float64(column)
    dtype = getattr(column.dtype, "numpy_dtype", column.dtype)
    return to_float64(column.to_numpy(dtype=dtype if dtype.kind == "f" else float, na_value=np.nan))


def to_float64(values: Any) -> Floats:
    """Convert to float64, restoring short decimals such as 0.1 from float32 or float16.

    Otherwise sums that tie in float32 data would differ in about their eighth digit. The values are
    rounded to 6 significant digits, or else 7 (3 or 4 for float16), but only if every one converts
    back to the value given.
    """
    wide = values.astype(float, copy=False)
    if values.dtype.kind != "f" or values.dtype.itemsize >= 8:
        return wide
    precision = np.finfo(values.dtype).precision
    finite = np.nan_to_num(wide, posinf=0, neginf=0)
    for digits in (precision, precision + 1):
        if digits > precision and not (finite * 4096 % 1).any():
            break  # Multiples of 1/4096, such as 255/256, are taken to be exact as they are.
        if all(
            np.array_equal(_rounded(part, digits).astype(values.dtype), part)
            for part in (finite[:_N_SCREENED], finite)
        ):
            return np.where(np.isfinite(wide), _rounded(finite, digits), wide)
    return wide


def _rounded(values: Floats, digits: int) -> Floats:
    """Round to a number of significant decimal digits."""
    places = digits - 1 - np.floor(np.log10(np.where(values == 0, 1.0, np.abs(values))))
    up = 10.0 ** places.clip(min=0)
    down = 10.0 ** (-places).clip(min=0)
    return np.rint(values * up / down) * down / up


def remainders(column: Any, values: Floats) -> Floats:
    """Return each exact integer minus its float64 value, which is 0 below 2**53."""
    large = np.flatnonzero(np.abs(values) >= LARGEST_EXACT)
    errors = np.zeros(len(values))
    if len(large) and column.dtype.kind != "f":
        exact = np.asarray(column.astype(object))[large]
        errors[large] = [int(x) - int(value) for x, value in zip(exact, values[large], strict=True)]
    return errors


def centred(values: Floats, remainders: Floats | None) -> tuple[Floats, Floats]:
    """Return the exact values minus an origin for each column, and the origins.

    The origin is the column's minimum if its remainders exceed 1e-9 of its range, and otherwise 0.

    Shapes: values and remainders (column, observation); origin (column,).
    """
    origin = np.zeros(len(values))
    if remainders is None:
        return values, origin
    minimum = np.fmin.reduce(values, axis=1)
    maximum = np.fmax.reduce(values, axis=1)
    is_shifted = np.abs(np.nan_to_num(remainders)).max(axis=1) > 1e-9 * (maximum - minimum)
    origin[is_shifted] = minimum[is_shifted]
    return values - origin[:, None] + remainders * is_shifted[:, None], origin


def are_whole(values: Floats) -> Booleans:
    """Return, along the last axis, whether all values are integers that float64 holds exactly."""
    for part in (values[..., :: values.shape[-1] // 1024 + 1], values):  # Decimals fail the first.
        flags = ((part == np.rint(part)) & (np.abs(part) <= LARGEST_EXACT)).all(axis=-1)
        if part.shape == values.shape or not flags.any():
            break
    return flags


def with_ties_restored(values: Floats) -> Floats:
    """Make values equal that differ only by the rounding error of the user's arithmetic.

    In float64, 36.9 - 36.7 is not 37.1 - 36.9, and ranks would tell them apart. Neighbouring values
    are merged into the smallest if their gap is at most `TIE_TOLERANCE` times both the upper one's
    magnitude and the column's range. A column is changed only if every other gap is over 10,000
    times the widest of those, and never if it holds only integers up to 2**53.

    Shapes: values (column, observation).
    """
    ordered = np.sort(values) / 2  # The range of halves cannot overflow.
    spacings = np.diff(ordered)
    extent = ordered[:, -1:] - ordered[:, :1]
    is_tie = spacings <= TIE_TOLERANCE * np.minimum(np.abs(ordered[:, 1:]), extent)
    widest_tie = spacings.max(axis=1, where=is_tie, initial=0.0)
    if not widest_tie.any():
        return values
    is_separated = 1e4 * widest_tie < spacings.min(axis=1, where=~is_tie, initial=np.inf)
    values = values.copy()
    for i in np.flatnonzero((widest_tie > 0) & is_separated & ~are_whole(values)):
        distinct = np.sort(values[i])[np.append(True, ~is_tie[i])]
        values[i] = distinct[distinct.searchsorted(values[i], "right") - 1]
    return values
