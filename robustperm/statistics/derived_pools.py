"""Pools whose values are computed from another pool's, and so carry rounding."""

from dataclasses import replace

import numpy as np

from robustperm._typing import Floats, Integers
from robustperm.inputs.rounding import are_whole
from robustperm.statistics.levels import run_starts
from robustperm.statistics.pool import EPS, Pool, middle, sorting_order


def shifted(pool: Pool, offsets: Floats) -> Pool:
    """The pool with ``offsets[group, response]``, in the data's units, taken off each group.

    Its `Pool.drawn_order` leads back to the old rows, so that one seed gives the same splits of
    the same rows under every shift.
    """
    original, centre = pool.original_values(), np.ldexp(pool.centre, pool.exponent)[:, None]
    moves, extent = (offsets - offsets[0]).T[:, pool.codes], np.ptp(original, axis=1)
    if (np.abs(moves).max(axis=1) * 1e-12 > np.where(extent > 0, extent, np.inf)).any():
        raise ValueError(
            f"The null value shifts a group by {np.abs(moves).max():.3g}, over 1e12 times the "
            "data's range, so rounding would erase the data. Is it in the data's units?"
        )
    values = (original - centre) - moves
    rounding = stored_error(original) + 2 * EPS * (np.abs(moves) + np.abs(values))
    return moved(pool, values, rounding)


def moved(pool: Pool, values: Floats, rounding: Floats) -> Pool:
    """The same rows with computed values. They meet the same splits as before."""
    other, order = _repool(pool, values, rounding, np.ldexp(pool.mad, pool.exponent))
    if pool.units is not None:  # They have moved with their rows.
        return other
    return replace(
        other, drawn_order=order if pool.drawn_order is None else pool.drawn_order[order]
    )


def combined(pool: Pool, matrix: Floats) -> Pool:
    """The pool of the responses' combinations, ``matrix[response, combination]``."""
    original, sizes = pool.original_values(), np.abs(matrix).T
    # Not a matrix product, whose rounding could depend on where a row stands.
    terms = (weights[:, None] * row for weights, row in zip(matrix, original, strict=True))
    values = sum(terms, np.zeros(1))
    rounding = sizes @ stored_error(original)
    if not are_whole(matrix).all():
        rounding += 2 * EPS * sizes @ np.abs(original)
    return _repool(pool, values, rounding, sizes @ np.ldexp(pool.mad, pool.exponent))[0]


def stored_error(values: Floats) -> Floats:
    """A bound on how far ``values[response, row]`` are from the decimals that they stand for."""
    return 2 * EPS * np.abs(values) * ~are_whole(values)[:, None]


def _repool(pool: Pool, values: Floats, rounding: Floats, spread: Floats) -> tuple[Pool, Integers]:
    for arguments in zip(values, rounding, spread, strict=True):
        restore_ties(*arguments)
    order = sorting_order(values, pool.codes)
    return pool.in_order(order, values, middle(rounding)), order


def restore_ties(column: Floats, rounding: Floats, spread: float) -> None:
    """Make values equal that only the arithmetic has parted, such as 0.3 - 0.2 and 0.1."""
    order = column.argsort(kind="stable")
    ordered = column[order]
    starts = run_starts(ordered, rounding[order], spread)
    column[order] = ordered[starts][np.cumsum(starts) - 1]


def shifted_to_reference(pool: Pool, reference: int, shift: float) -> Pool:
    """Of two groups, take ``shift`` off the one that is not the reference."""
    return shifted(pool, shift * (np.arange(2) != reference)[:, None])
