"""Numbers that float64 would misread: short floats, and very large integers."""

from dataclasses import replace
from typing import Any

import numpy as np

from robustperm._typing import Floats
from robustperm.design.model import Response
from robustperm.exceptions import _warn

LARGEST_EXACT = 2.0**53
_FIRST_FEW = 16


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


def with_exact_values(response: Response, may_move: bool) -> tuple[Response, Floats]:
    """``may_move`` if the test gives the same answer whatever the data's origin."""
    values, origin = centred(response.values, response.remainders)
    if origin.any() and not may_move:
        _warn(
            f"The response holds integers near {origin[origin != 0][0]:.3g}, of which float64 "
            "keeps too few digits to tell them apart well. Subtract a common offset first."
        )
        return response, 0 * origin
    return replace(response, values=values, remainders=None), origin
