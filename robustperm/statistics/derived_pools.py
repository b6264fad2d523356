"""Pools whose values are computed from another pool: shifted groups and combined responses.

Arithmetic can separate values that should tie, such as 0.3 - 0.2 and 0.1. Each function therefore
bounds the rounding error of the new values, restores the ties within that bound, and sorts again.
"""

from dataclasses import replace

import numpy as np

from robustperm._typing import Floats, Integers
from robustperm.inputs.rounding import are_whole
from robustperm.statistics.levels import run_starts
from robustperm.statistics.pool import EPS, Pool, middle


def shifted(pool: Pool, offsets: Floats) -> Pool:
    """Subtract ``offsets`` (group, response), in the data's units, from each group.

    Only the differences between groups are kept: all values also move by a common constant, which
    centres them for precision.

    The new `Pool.drawn_order` maps back to the original order, so that one seed gives the same
    permutations of the same observations under every shift.
    """
    original = pool.original_values()
    centre = np.ldexp(pool.centre, pool.exponent)[:, None]
    shifts = (offsets - offsets[0]).T[:, pool.codes]
    data_range = np.ptp(original, axis=1)
    if (np.abs(shifts).max(axis=1) * 1e-12 > np.where(data_range > 0, data_range, np.inf)).any():
        raise ValueError(
            f"The null value shifts a group by {np.abs(shifts).max():.3g}, over 1e12 times the "
            "data's range, so rounding would erase the data. Is it in the data's units?"
        )
    values = (original - centre) - shifts
    rounding = storage_error(original) + 2 * EPS * (np.abs(shifts) + np.abs(values))
    return moved(pool, values, rounding)


def moved(pool: Pool, values: Floats, rounding: Floats) -> Pool:
    """Return the pool with computed ``values``, to which the same permutations apply.

    ``rounding`` bounds the error of each value. Shapes: both (response, observation).
    """
    new_pool, order = _repool(pool, values, rounding, np.ldexp(pool.mad, pool.exponent))
    if pool.units is not None:  # The units were reordered with their observations.
        return new_pool
    return replace(
        new_pool, drawn_order=order if pool.drawn_order is None else pool.drawn_order[order]
    )


def combined(pool: Pool, matrix: Floats) -> Pool:
    """Return the pool of linear combinations of the responses, by ``matrix`` (response, new)."""
    original = pool.original_values()
    magnitudes = np.abs(matrix).T
    # Not a matrix product, whose rounding could depend on an observation's position.
    terms = (weights[:, None] * row for weights, row in zip(matrix, original, strict=True))
    values = sum(terms, np.zeros(1))
    rounding = magnitudes @ storage_error(original)
    if not are_whole(matrix).all():
        rounding += 2 * EPS * magnitudes @ np.abs(original)
    return _repool(pool, values, rounding, magnitudes @ np.ldexp(pool.mad, pool.exponent))[0]


def storage_error(values: Floats) -> Floats:
    """Bound the error of storing decimals as ``values`` (response, observation).

    A response that holds only whole numbers is taken to be exact.
    """
    return 2 * EPS * np.abs(values) * ~are_whole(values)[:, None]


def _repool(pool: Pool, values: Floats, rounding: Floats, mad: Floats) -> tuple[Pool, Integers]:
    """Restore ties in ``values`` in place, and return their sorted pool and the sorting order."""
    for arguments in zip(values, rounding, mad, strict=True) if pool.sorts else ():
        restore_ties(*arguments)
    order = pool.order_of(values)
    return pool.in_order(order, values, middle(rounding)), order


def restore_ties(column: Floats, rounding: Floats, mad: float) -> None:
    """Make values equal, in place, that differ only by ``rounding``, such as 0.3 - 0.2 and 0.1."""
    order = column.argsort()
    ordered = column[order]
    starts = run_starts(ordered, rounding[order], mad)
    column[order] = ordered[starts][np.cumsum(starts) - 1]


def shifted_to_reference(pool: Pool, reference: int, shift: float) -> Pool:
    """Lower the other of two groups by ``shift``, relative to the reference."""
    return shifted(pool, shift * (np.arange(2) != reference)[:, None])
