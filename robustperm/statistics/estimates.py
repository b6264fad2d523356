"""Estimates of each group's parameter over a block of resamples.

Resamples are on the last axes, so that arithmetic runs along them. A covariance matrix is
packed: its lower triangle, row by row. Below `Moments.COVARIANCE` only its diagonal is kept.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from enum import IntEnum
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from robustperm._typing import Booleans, Floats, Integers

# A sum of squares is trusted while centring leaves this share of it.
CANCELLATION_THRESHOLD = 2.0**-8


class Moments(IntEnum):
    """How much is needed of each estimate. Only `COVARIANCE` looks across components."""

    ESTIMATE = 1
    VARIANCE = 2
    THIRD_CUMULANT = 3
    COVARIANCE = 4

    @property
    def n_fields(self) -> int:
        return 2 if self is Moments.COVARIANCE else int(self)


# One group's part of `Estimates`: its first ``moments.n_fields`` fields, without the group axis.
GroupEstimates = tuple[Floats, ...]


class Estimates(NamedTuple):
    """``theta[group, component, ...]``, ``cov[group, packed entry, ...]`` and ``third``.

    Where the groups' estimates are correlated, contrasts take their covariance from
    ``joint[group and component, group and component, ...]`` instead of from ``cov``.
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
        return [field for field in self if field is not None]

    @property
    def covariance(self) -> Floats:
        assert self.cov is not None, "these estimates were made without their covariance"
        return self.cov

    @property
    def variance(self) -> Floats:
        """``variance[group, component, ...]``; NaN if it was not asked for."""
        if self.cov is None:
            return np.full_like(self.theta, np.nan)
        dimension = self.theta.shape[1]
        return self.cov if self.cov.shape[1] == dimension else self.cov[:, diagonal(dimension)]

    def covariances_with(self, component: int) -> Floats:
        """``[group, component, ...]``; zero for the others if only variances were kept."""
        dimension = self.theta.shape[1]
        if self.covariance.shape[1] > dimension:
            return self.covariance[:, packed_positions(dimension)[component]]
        column = np.zeros_like(self.covariance)
        column[:, component] = self.covariance[:, component]
        return column

    def map(self, change: Callable[[Floats], Floats]) -> Estimates:
        cov, third, joint = (None if field is None else change(field) for field in self[1:])
        return Estimates(change(self.theta), cov, third, joint)

    def flattened(self) -> Estimates:
        """With a single axis of resamples."""
        return self.map(lambda field: field.reshape(*field.shape[:2], -1))

    def at(self, index: Any) -> Estimates:
        """Index the last axis."""
        return self.map(lambda field: field[..., index])


@cache
def packed_pairs(dimension: int) -> tuple[Integers, Integers]:
    """The row and the column of each packed entry."""
    rows, columns = np.tril_indices(dimension)
    return rows, columns


def kept_pairs(dimension: int, moments: Moments) -> tuple[Integers, Integers]:
    """As `packed_pairs`, for the entries that are kept."""
    each = np.arange(dimension)
    return packed_pairs(dimension) if moments == Moments.COVARIANCE else (each, each)


@cache
def diagonal(dimension: int) -> Integers:
    """Where the variances stand among the packed entries."""
    return np.flatnonzero(np.equal(*packed_pairs(dimension)))


@cache
def packed_positions(dimension: int) -> Integers:
    """``positions[row, column]``: where each entry of the full matrix stands when packed."""
    positions = np.empty((dimension, dimension), np.intp)
    rows, columns = packed_pairs(dimension)
    positions[rows, columns] = positions[columns, rows] = np.arange(len(rows))
    return positions


def transformed(matrix: Floats, covariance: Floats) -> Floats:
    """``matrix @ covariance[:, :, ...] @ matrix.T`` for each resample.

    A variance that cancels is 0. What rounding leaves of it would depend on the data's units.
    """
    (m, n), rest = matrix.shape, covariance.shape[2:]
    half = (matrix @ covariance.reshape(n, -1)).reshape(m, n, -1)
    found = (matrix @ half).reshape(m, m, *rest)
    apart = np.einsum("ai,ii...->a...", matrix**2, covariance)
    cancels = np.einsum("aa...->a...", found) <= 2.0**-42 * apart
    found[cancels[:, None] | cancels] = 0.0
    return found


def cross_products(deviations: Floats, moments: Moments) -> Floats:
    """Sums of squares and products of ``deviations[component, resample, row]`` over rows."""
    if len(deviations) == 1 or moments < Moments.COVARIANCE:
        return np.einsum("crn,crn->cr", deviations, deviations)
    by_resample = deviations.transpose(1, 0, 2)
    full = by_resample @ by_resample.transpose(0, 2, 1)
    return full.transpose(1, 2, 0)[packed_pairs(len(deviations))]


def centre_samples(samples: Floats) -> tuple[Floats, Floats, Floats]:
    """One value of each sample, the mean's distance from it, and the deviations from the mean.

    Going through one of the values makes the deviations of a constant sample exactly zero.
    """
    anchor = samples[..., samples.shape[-1] // 2]
    deviations = samples - anchor[..., None]
    offset = deviations.mean(axis=-1)
    deviations -= offset[..., None]
    return anchor, offset, deviations


def zero_rounding_errors(deviations: Floats, rounding_tolerance: Floats) -> Floats:
    """Zero, in place, the samples whose deviations are all mere rounding."""
    deviations[np.abs(deviations).max(axis=-1) <= rounding_tolerance] = 0.0
    return deviations


def z_scores(samples: Floats) -> Floats:
    """Deviations over their root mean square, along the last axis; 0 for a constant sample."""
    scores = centre_samples(samples)[2]
    spread = np.sqrt(np.einsum("...n,...n->...", scores, scores) / scores.shape[-1])
    scores /= np.where(spread > 0, spread, 1.0)[..., None]
    return scores


def divide_or_zero(top: Floats, bottom: Floats) -> Floats:
    """0 where there is no variance to divide by."""
    return top / np.where(bottom > 0, bottom, np.inf)


def studentize(effects: Floats, errors: Floats, rounding_tolerance: Floats) -> Floats:
    """Effects over their standard errors: 0 where the effect is zero, else inf over zero."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        ratios = effects / errors
    np.copyto(ratios, 0.0, where=np.abs(effects) <= rounding_tolerance)
    return ratios


class Cumulants(NamedTuple):
    """Of each group's estimate, ``[group, component]``."""

    sizes: Floats
    variance: Floats
    third: Floats

    @classmethod
    def of(cls, residuals: list[Floats]) -> Cumulants:
        sizes = np.array([[x.shape[1]] for x in residuals], float)
        squares = np.array([np.einsum("cn,cn->c", x, x) for x in residuals])
        cubes = np.array([np.einsum("cn,cn,cn->c", x, x, x) for x in residuals])
        return cls(sizes, squares / (sizes * (sizes - 1)), cubes / sizes**3)

    def with_common_skewness(self) -> Cumulants:
        """As if the groups shared the skewness of their pooled standard scores."""
        cubed_error, rows = self.variance**1.5, self.sizes * (self.variance > 0)
        own = divide_or_zero(self.third, cubed_error) * np.sqrt(self.sizes)
        common = divide_or_zero((rows * own).sum(axis=0), rows.sum(axis=0))
        return self._replace(third=common * cubed_error / np.sqrt(self.sizes))

    def skewness(self, contrasts: Floats) -> Floats:
        """Of each effect's estimate, ``[contrast, component]``."""
        return self.skewness_by_group(contrasts).sum(axis=0)

    def skewness_by_group(self, contrasts: Floats) -> Floats:
        """Each group's part in it, ``[group, contrast, component]``."""
        parts = contrasts.T[..., None] ** 3 * self.third[:, None]
        return divide_or_zero(parts, (contrasts**2 @ self.variance) ** 1.5)

    def differ_in_variance(self) -> Booleans:
        """By component: whether some group's standard deviation is over 1.5 times another's."""
        variances = self.variance * self.sizes
        return variances.max(axis=0) > 1.5**2 * variances.min(axis=0)

    def are_clearly_skewed(self) -> Booleans:
        """By component: whether some group's skewness is 3 standard errors from a normal's."""
        error = np.sqrt(6) / self.sizes * self.variance**1.5
        return np.logical_or.reduce(np.abs(self.third) > 3 * error)

    def largest_skewness(self, contrasts: Floats) -> Floats:
        """By component. Several contrasts count as all pairs, whichever group is the reference."""
        if len(contrasts) == 1:
            return np.abs(self.skewness(contrasts)[0])
        used = contrasts.any(axis=0)
        variance, third = self.variance[used], self.third[used]
        pairs = (
            divide_or_zero(np.abs(third[g] - third[:g]), (variance[g] + variance[:g]) ** 1.5).max(
                axis=0
            )
            for g in range(1, len(third))
        )
        return np.max(list(pairs), axis=0)
