"""Converting to float64 without losing the ties of decimals or the digits of large integers."""

from typing import Any

import numpy as np

from robustperm._typing import Booleans, Floats

LARGEST_EXACT = 2.0**53
ROUNDING_GAP = 1e-11  # Values with a smaller relative gap may differ by rounding alone.
_FIRST_FEW = 16


def as_floats(column: Any) -> Floats:
    if isinstance(column, np.ndarray):
        return widened(column)
    dtype = getattr(column.dtype, "numpy_dtype", column.dtype)
    return widened(column.to_numpy(dtype=dtype if dtype.kind == "f" else float, na_value=np.nan))


def widened(values: Any) -> Floats:
    """As float64. A float32 column of short decimals, such as 0.1, becomes those decimals.

    Otherwise sums that tie in the data would differ in their eighth digit.
    """
    wide = values.astype(float, copy=False)
    if values.dtype.kind != "f" or values.dtype.itemsize >= 8:
        return wide
    surely_kept, finite = np.finfo(values.dtype).precision, np.nan_to_num(wide, posinf=0, neginf=0)
    for digits in (surely_kept, surely_kept + 1):
        if digits > surely_kept and not (finite * 4096 % 1).any():
            break  # Fractions such as 255/256 are exact as they are.
        if all(
            np.array_equal(_rounded(part, digits).astype(values.dtype), part)
            for part in (finite[:_FIRST_FEW], finite)
        ):
            return np.where(np.isfinite(wide), _rounded(finite, digits), wide)
    return wide


def _rounded(values: Floats, digits: int) -> Floats:
    places = digits - 1 - np.floor(np.log10(np.where(values == 0, 1.0, np.abs(values))))
    up, down = 10.0 ** places.clip(min=0), 10.0 ** (-places).clip(min=0)
    return np.rint(values * up / down) * down / up


def remainders(column: Any, values: Floats) -> Floats:
    """What float64 has rounded off a column of integers."""
    large = np.flatnonzero(np.abs(values) >= LARGEST_EXACT)
    lost = np.zeros(len(values))
    if len(large) and column.dtype.kind != "f":
        exact = np.asarray(column.astype(object))[large]
        lost[large] = [int(x) - int(value) for x, value in zip(exact, values[large], strict=True)]
    return lost


def centred(values: Floats, lost: Floats | None) -> tuple[Floats, Floats]:
    """``values[column, row]`` less an origin for each column, which is 0 unless it saves digits."""
    origin = np.zeros(len(values))
    if lost is None:
        return values, origin
    least, most = np.fmin.reduce(values, axis=1), np.fmax.reduce(values, axis=1)
    is_moved = np.abs(np.nan_to_num(lost)).max(axis=1) > 1e-9 * (most - least)
    origin[is_moved] = least[is_moved]
    return values - origin[:, None] + lost * is_moved[:, None], origin


def are_whole(values: Floats) -> Booleans:
    """For each response, whether its values are integers that float64 holds exactly."""
    return ((values == np.rint(values)) & (np.abs(values) <= LARGEST_EXACT)).all(axis=-1)


def with_ties_restored(values: Floats) -> Floats:
    """``values[response, row]`` with the ties that the user's own arithmetic has parted.

    36.9 - 36.7 is not 37.1 - 36.9 in float64, and ranks would tell them apart. Such gaps lie past
    the 11th digit, and are over 10,000 times smaller than any other gap in the column.
    """
    ordered = np.sort(values) / 2  # The range of halves cannot overflow.
    gaps, extent = np.diff(ordered), ordered[:, -1:] - ordered[:, :1]
    is_tie = gaps <= ROUNDING_GAP * np.minimum(np.abs(ordered[:, 1:]), extent)
    widest = gaps.max(axis=1, where=is_tie, initial=0.0)
    if not widest.any():
        return values
    is_clear = 1e4 * widest < gaps.min(axis=1, where=~is_tie, initial=np.inf)
    values = values.copy()
    for i in np.flatnonzero((widest > 0) & is_clear & ~are_whole(values)):
        firsts = np.sort(values[i])[np.append(True, ~is_tie[i])]
        values[i] = firsts[firsts.searchsorted(values[i], "right") - 1]
    return values
