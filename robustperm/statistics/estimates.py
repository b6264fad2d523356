"""Estimates of each group's parameter over a block of resamples.

Resamples are on the last axes, so that arithmetic runs along them. A covariance matrix is
packed: its lower triangle, row by row.
"""

from __future__ import annotations

from collections.abc import Iterable
from enum import IntEnum
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from robustperm._typing import Floats, Integers


class Order(IntEnum):
    """How much is needed of each estimate."""

    ESTIMATE = 1
    COVARIANCE = 2
    THIRD_CUMULANT = 3


# One group's part of `Estimates`: its first ``order`` fields, without the group axis.
Moments = tuple[Floats, ...]


class Estimates(NamedTuple):
    """``theta[group, component, ...]``, ``cov[group, packed entry, ...]`` and ``third``."""

    theta: Floats
    cov: Floats | None = None
    third: Floats | None = None

    @classmethod
    def stack(cls, groups: Iterable[Moments]) -> Estimates:
        return cls(*(np.array(field) for field in zip(*groups, strict=True)))

    @property
    def fields(self) -> list[Floats]:
        return [field for field in self if field is not None]

    @property
    def covariance(self) -> Floats:
        assert self.cov is not None, "these estimates were made without their covariance"
        return self.cov

    @property
    def variance(self) -> Floats:
        """``variance[group, component, ...]``."""
        dimension = self.theta.shape[1]
        return self.covariance if dimension == 1 else self.covariance[:, diagonal(dimension)]

    def at(self, index: Any) -> Estimates:
        """Index the last axis."""
        return Estimates(*(field[..., index] for field in self.fields))

    def overwrite(self, index: Any, other: Estimates) -> None:
        for field, replacement in zip(self.fields, other.fields, strict=True):
            field[..., index] = replacement


@cache
def packed_pairs(dimension: int) -> tuple[Integers, Integers]:
    """The row and the column of each packed entry."""
    rows, columns = np.tril_indices(dimension)
    return rows, columns


@cache
def diagonal(dimension: int) -> Integers:
    """Where the variances stand among the packed entries."""
    return np.flatnonzero(np.equal(*packed_pairs(dimension)))


def packed_products(values: Floats, out: Floats | None = None) -> Floats:
    """The packed outer product of ``values[component, ...]`` with itself."""
    dimension = len(values)
    if out is None:
        out = np.empty((dimension * (dimension + 1) // 2, *values.shape[1:]))
    for row in range(dimension):
        start = row * (row + 1) // 2
        np.multiply(values[row], values[: row + 1], out=out[start : start + row + 1])
    return out


def packed_cross_products(deviations: Floats) -> Floats:
    """Sums of squares and products of ``deviations[component, resample, row]`` over rows."""
    if len(deviations) == 1:
        return np.einsum("crn,crn->cr", deviations, deviations)
    by_resample = deviations.transpose(1, 0, 2)
    full = by_resample @ by_resample.transpose(0, 2, 1)
    return full.transpose(1, 2, 0)[packed_pairs(len(deviations))]
