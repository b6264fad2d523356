"""Means within strata, adjusted for covariates."""

from functools import cached_property

import numpy as np

from robustperm._typing import Floats
from robustperm.parameters.base import Rows
from robustperm.parameters.experiments.strata import Stratified
from robustperm.parameters.shared.estimates import (
    Estimates,
    Moments,
    kept_pairs,
    packed_positions,
    quotient,
)

_SINGULAR = 1e-12


class AdjustedMean(Stratified):
    """Its cells estimate the means of the covariates first, and then those of the responses.

    Strata may be too small for a fit each. So a group has one set of slopes: those that make its
    estimate's variance least. For large strata that is the weighted fit of Liu and Yang (2020),
    and for pairs the regression of the differences on the covariates' differences.
    """

    def on_rows(self, rows: Rows, moments: Moments) -> Estimates:
        if moments == Moments.THIRD_CUMULANT:
            raise ValueError(
                "prepivot='edgeworth' is not defined for strata and covariates together. Use "
                "prepivot='auto' or 'bootstrap'."
            )
        found = self._combined(self._parts(rows), Moments.COVARIANCE)
        weights, distance = self._adjustment(found)
        theta = np.einsum("gcvr,gvr->gcr", weights, found.theta)
        if moments == Moments.ESTIMATE:
            return Estimates(theta)
        # The slopes use up degrees of freedom, and their error grows with the imbalance.
        df, p = self.n_spare[:, None], len(self._units.covariates)
        weights *= np.sqrt((df + distance) / (df - p))[:, None, None]
        full = found.covariance[:, packed_positions(weights.shape[2])]
        cov = np.einsum("gcvr,gevr->gcer", np.einsum("gcur,guvr->gcvr", weights, full), weights)
        each = np.arange(self.dimension)
        cancelled = cov[:, each, each] <= _SINGULAR * full[:, p + each, p + each]
        cov[cancelled[:, :, None] | cancelled[:, None]] = 0.0
        joint = found.joint
        if joint is not None:
            k, d, v, count = weights.shape
            half = np.einsum("gcur,guhvr->gchvr", weights, joint.reshape(k, v, k, v, count))
            joint = np.einsum("gchvr,hevr->gcher", half, weights).reshape(k * d, k * d, count)
        i, j = kept_pairs(self.dimension, moments)
        return self._without_noise(Estimates(theta, cov[:, i, j], joint=joint))

    @cached_property
    def n_spare(self) -> Floats:
        """Each group's degrees of freedom before the slopes."""
        fine = [run.n_strata for run in self._units.runs if self.is_fine(run)]
        coarse = self._units.counts[self._units.counts.min(axis=1) > 1]
        return (coarse - 1.0).sum(axis=0) + (max(sum(fine) - 1, 1) if fine else 0)

    def _adjustment(self, found: Estimates) -> tuple[Floats, Floats]:
        """``weights[group, response, variable, resample]``, by sweeping out each covariate.

        Also each group's squared distance from the covariates' centre, in standard errors.
        """
        (k, v, count), p = found.theta.shape, len(self._units.covariates)
        cov, theta = found.covariance[:, packed_positions(v)], found.theta.copy()
        weights, distance = np.tile(np.eye(v)[..., None], (k, 1, 1, count)), np.zeros((k, count))
        for j in range(p):
            is_usable = cov[:, j, j] > _SINGULAR / self.pool.n_rows
            inverse = quotient(1.0 * is_usable, cov[:, j, j])
            slopes, later = cov[:, j + 1 :, j] * inverse[:, None], slice(j + 1, None)
            distance += theta[:, j] ** 2 * inverse
            theta[:, later] -= slopes * theta[:, j, None]
            for matrix in (cov, weights):
                matrix[:, later] -= slopes[:, :, None] * matrix[:, j, None]
        return weights[:, p:], distance

    def influences(self) -> list[Floats] | None:
        weights = self._adjustment(self._combined(self._observed_parts, Moments.COVARIANCE))[0]
        scores = super().influences()
        return scores and [w[..., 0] @ x for w, x in zip(weights, scores, strict=True)]

    @cached_property
    def degrees_of_freedom(self) -> Floats:
        return super().degrees_of_freedom * (1 - len(self._units.covariates) / self.n_spare)

    @property
    def rows_footprint(self) -> int:
        return (2 + self.dimension + len(self._units.covariates)) * len(self._units)

    def estimates_footprint(self, moments: Moments) -> int:
        k, v = len(self.pool.sizes), self.dimension + len(self._units.covariates)
        return (
            k * v * v * (len(self._units.shares) + 4 + k * any(map(self.is_fine, self._units.runs)))
        )
