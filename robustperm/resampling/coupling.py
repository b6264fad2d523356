"""Coupled resamples of several subsets of the same units, such as columns with missing values.

One draw covers all N units, and is restricted to each subset:

    sign flips       each unit keeps its sign
    groups           the draw ranks the units; within each stratum of the subset, the first n_1 in
                     that order form group 1, the next n_2 group 2, and so on
    permutations     i maps to the first of pi(i), pi(pi(i)), ... that lies in the subset

Each restriction has exactly the distribution of the subset's own scheme, and two subsets agree in
most of their units. Simply reading off the labels of a permutation of all units would instead
change the subset's group sizes. That is wrong if one group has more missing values: its variance
would have more degrees of freedom in the permutations than in the data.
"""

from typing import Any

import numpy as np

from robustperm._typing import Integers
from robustperm.resampling.assignments import Assignments
from robustperm.resampling.pairs import SignFlips
from robustperm.resampling.permutations import Permutations
from robustperm.resampling.rearrangements import Orders
from robustperm.resampling.scheme import Scheme
from robustperm.resampling.splits import Splits, pack_bits


def can_couple(scheme: Scheme) -> bool:
    """Return whether `restricted` covers the scheme. It has no bootstrap, for one."""
    if isinstance(scheme, Orders):
        return scheme.n_strata == 1
    return isinstance(scheme, SignFlips | Permutations | Assignments)


def scheme_of_all(scheme: Scheme, n_units: int, n_resamples: int, seed: int) -> Scheme:
    """Return the scheme of all the units, whose blocks `restricted` takes for ``scheme``."""
    return (SignFlips if scheme.flips_signs else Orders)(n_units, n_resamples, seed)


def restricted(scheme: Scheme, units: Integers, of_all: Scheme, block: Any) -> Any:
    """Restrict a block of ``of_all`` to ``scheme``, whose i-th unit is ``units[i]`` of all."""
    if scheme.flips_signs:
        return of_all.expand_to_members(block, units)
    if isinstance(scheme, Orders):
        return _first_returns(block, units)
    if isinstance(scheme, Assignments):
        return _groups_by_rank(block[:, units], scheme.units.strata, scheme.units.counts)
    return _groups_by_rank(block[:, units], np.zeros_like(units), np.array([scheme.sizes]))


def _groups_by_rank(ranks: Integers, strata: Integers, counts: Integers) -> Splits:
    """Fill each stratum's groups in the order of the distinct ``ranks``.

    Shapes: ranks (resample, unit); strata (unit,); counts (stratum, group).
    """
    keys = ranks + strata * (int(ranks.max()) + 1) if len(counts) > 1 else ranks
    ordered = np.sort(keys)
    ends = counts.cumsum().reshape(counts.shape)
    # The units in the first g groups, for each g. Every stratum has units of every group.
    in_first = np.array([pack_bits(keys <= ordered[:, end - 1][:, strata]) for end in ends.T])
    masks = in_first.copy()
    masks[1:] ^= in_first[:-1]
    return Splits(masks, tuple(counts.sum(axis=0).tolist()))


def _first_returns(orders: Integers, units: Integers) -> Integers:
    """Delete the other units from the cycles of ``orders`` (resample, unit of all)."""
    position = np.full(orders.shape[1], -1, orders.dtype)
    position[units] = np.arange(len(units))
    images = orders[:, units]
    resamples, columns = np.nonzero(position[images] < 0)
    while len(resamples):
        following = orders[resamples, images[resamples, columns]]
        images[resamples, columns] = following
        is_outside = position[following] < 0
        resamples = resamples[is_outside]
        columns = columns[is_outside]
    return np.ascontiguousarray(position[images])
