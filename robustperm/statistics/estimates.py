"""`Estimates` of each group's parameter, and the array helpers that compute them.

Resamples are on the last axes, so that arithmetic runs along them. A covariance matrix is packed:
its lower triangle, row by row. Below `Moments.COVARIANCE` only its diagonal is kept.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from enum import IntEnum
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from robustperm._typing import Floats, Integers

# If centring leaves less than this fraction of a sum of squares, it is recomputed in two passes.
CANCELLATION_THRESHOLD = 2.0**-8


class Moments(IntEnum):
    """The moments to compute. Only `COVARIANCE` includes covariances between components."""

    ESTIMATE = 1
    VARIANCE = 2
    THIRD_CUMULANT = 3
    COVARIANCE = 4

    @property
    def n_fields(self) -> int:
        """The number of leading fields of `Estimates` that these moments fill."""
        return 2 if self is Moments.COVARIANCE else int(self)


# One group's part of `Estimates`: its first ``moments.n_fields`` fields, without the group axis.
GroupEstimates = tuple[Floats, ...]


class Estimates(NamedTuple):
    """Each group's estimates over a block (batch) of resamples, with their estimated moments.

    Shapes: theta and third (group, component, ...); cov (group, packed entry, ...); joint (group *
    component, group * component, ...). Where the groups' estimates are correlated, contrasts take
    their covariance from ``joint`` instead of from ``cov``.
    """

    theta: Floats
    cov: Floats | None = None
    third: Floats | None = None
    joint: Floats | None = None

    @classmethod
    def stack(cls, groups: Iterable[GroupEstimates]) -> Estimates:
        return cls(*(np.array(field) for field in zip(*groups, strict=True)))

    @property
    def fields(self) -> list[Floats]:
        """The arrays that are present."""
        return [field for field in self if field is not None]

    @property
    def covariance(self) -> Floats:
        """The packed covariance, which must be present."""
        assert self.cov is not None, "these estimates were made without their covariance"
        return self.cov

    @property
    def variance(self) -> Floats:
        """The variances, of shape (group, component, ...); NaN if they were not requested."""
        if self.cov is None:
            return np.full_like(self.theta, np.nan)
        dimension = self.theta.shape[1]
        return self.cov if self.cov.shape[1] == dimension else self.cov[:, diagonal(dimension)]

    def covariances_with(self, component: int) -> Floats:
        """Return every component's covariance with one, of shape (group, component, ...).

        If only variances were kept, the other components get zero.
        """
        dimension = self.theta.shape[1]
        if self.covariance.shape[1] > dimension:
            return self.covariance[:, packed_positions(dimension)[component]]
        column = np.zeros_like(self.covariance)
        column[:, component] = self.covariance[:, component]
        return column

    def map(self, function: Callable[[Floats], Floats]) -> Estimates:
        """Apply ``function`` to each array that is present."""
        cov, third, joint = (None if field is None else function(field) for field in self[1:])
        return Estimates(function(self.theta), cov, third, joint)

    def times(self, factors: Floats) -> Estimates:
        """Multiply the estimates by ``factors`` (group or 1, component), and adjust the moments."""
        k, d, _ = self.theta.shape
        f = np.broadcast_to(factors, (k, d))[..., None]
        cov, third, joint = self[1:]
        if cov is not None:
            i, j = kept_pairs(d, Moments.COVARIANCE if cov.shape[1] > d else Moments.VARIANCE)
            cov = cov * f[:, i] * f[:, j]
        if joint is not None:
            joint = joint * f.reshape(-1, 1) * f.reshape(-1, 1, 1)
        return Estimates(self.theta * f, cov, None if third is None else third * f**3, joint)

    def flattened(self) -> Estimates:
        """Return the estimates with a single axis of resamples."""
        return self.map(lambda field: field.reshape(*field.shape[:2], -1))

    def at(self, index: Any) -> Estimates:
        """Index the last axis."""
        return self.map(lambda field: field[..., index])


@cache
def packed_pairs(dimension: int) -> tuple[Integers, Integers]:
    """Return the row and the column of each packed entry."""
    rows, columns = np.tril_indices(dimension)
    return rows, columns


def kept_pairs(dimension: int, moments: Moments) -> tuple[Integers, Integers]:
    """Return the row and the column of each covariance entry that ``moments`` keeps."""
    indices = np.arange(dimension)
    return packed_pairs(dimension) if moments == Moments.COVARIANCE else (indices, indices)


@cache
def diagonal(dimension: int) -> Integers:
    """Return the positions of the variances among the packed entries."""
    return np.flatnonzero(np.equal(*packed_pairs(dimension)))


@cache
def packed_positions(dimension: int) -> Integers:
    """Return the packed position of each entry (row, column) of the full matrix."""
    positions = np.empty((dimension, dimension), np.intp)
    rows, columns = packed_pairs(dimension)
    positions[rows, columns] = positions[columns, rows] = np.arange(len(rows))
    return positions


def transformed(matrix: Floats, covariance: Floats) -> Floats:
    """Return ``matrix @ covariance[:, :, ...] @ matrix.T`` for each resample.

    A variance under 2**-42 of its value for uncorrelated components is set to 0, with its
    covariances. It is rounding error, which would depend on the data's units.
    """
    m, n = matrix.shape
    resample_shape = covariance.shape[2:]
    half = (matrix @ covariance.reshape(n, -1)).reshape(m, n, -1)
    result = (matrix @ half).reshape(m, m, *resample_shape)
    uncorrelated = np.einsum("ai,ii...->a...", matrix**2, covariance)
    cancels = np.einsum("aa...->a...", result) <= 2.0**-42 * uncorrelated
    result[cancels[:, None] | cancels] = 0.0
    return result


def cross_products(deviations: Floats, moments: Moments) -> Floats:
    """Return the packed sums of squares and products, of shape (entry, resample).

    Shapes: deviations (component, resample, observation).
    """
    if len(deviations) == 1 or moments < Moments.COVARIANCE:
        return np.vecdot(deviations, deviations)
    by_resample = deviations.transpose(1, 0, 2)
    full = by_resample @ by_resample.transpose(0, 2, 1)
    return full.transpose(1, 2, 0)[packed_pairs(len(deviations))]


def centre_samples(samples: Floats) -> tuple[Floats, Floats, Floats]:
    """Return an anchor value of each sample, its mean minus the anchor, and the deviations.

    Samples are on the last axis. Subtracting one of the values first makes the deviations of a
    constant sample exactly zero.
    """
    anchor = samples[..., samples.shape[-1] // 2]
    deviations = samples - anchor[..., None]
    offset = deviations.mean(axis=-1)
    deviations -= offset[..., None]
    return anchor, offset, deviations


def zero_rounding_errors(deviations: Floats, rounding_tolerance: Floats) -> Floats:
    """Set to zero, in place, each sample whose deviations are all within the tolerance."""
    deviations[np.abs(deviations).max(axis=-1) <= rounding_tolerance] = 0.0
    return deviations


def z_scores(samples: Floats) -> Floats:
    """Standardize along the last axis, with ddof=0. A constant sample gives zeros."""
    z = centre_samples(samples)[2]
    sd = np.sqrt(np.einsum("...n,...n->...", z, z) / z.shape[-1])
    z /= np.where(sd > 0, sd, 1.0)[..., None]
    return z


def means_by(codes: Integers, values: Floats) -> Floats:
    """Return the means (response, code) of ``values`` (response, observation) for each code."""
    return np.array([np.bincount(codes, x) for x in values]) / np.bincount(codes)


def divide_or_zero(numerator: Floats, denominator: Floats) -> Floats:
    """Return the quotient, or 0 where the denominator is not positive."""
    return numerator / np.where(denominator > 0, denominator, np.inf)


def studentize(effects: Floats, errors: Floats, rounding_tolerance: Floats) -> Floats:
    """Return t = effect / se: 0 if the effect is within the tolerance, else infinite if se = 0."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        ratios = effects / errors
    np.copyto(ratios, 0.0, where=np.abs(effects) <= rounding_tolerance)
    return ratios
