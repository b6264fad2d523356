"""Means within strata: their fast path, and their adjustment for covariates."""

from functools import cached_property

import numpy as np

from robustperm._typing import Floats
from robustperm.engine.run import Workload
from robustperm.parameters.base import Rows, batches
from robustperm.parameters.experiments.cells import RatioOfSums
from robustperm.parameters.experiments.strata import Stratified
from robustperm.parameters.shared.estimates import (
    TRUSTED_SHARE,
    Estimates,
    Moments,
    kept_pairs,
    packed_positions,
    quotient,
)
from robustperm.schemes.splits import Splits, masked_sums, n_words

_FEWEST_FOR_TABLES = 32  # Rows in a stratum, on average.
_SINGULAR = 1e-12


class StratifiedMean(Stratified):
    """In large strata of rows, a resample needs two masked sums for each."""

    def _uses_tables(self, moments: Moments) -> bool:
        units = self._units
        is_large = len(units) >= _FEWEST_FOR_TABLES * len(units.shares) and units.counts.min() > 1
        return (
            is_large
            and not units.are_clusters
            and self.dimension == 1
            and moments <= Moments.VARIANCE
        )

    def workload(self, moments: Moments) -> Workload:
        if self._uses_tables(moments):
            return Workload(8 * len(self.pool.sizes), at_least=1024)
        return super().workload(moments)

    @cached_property
    def _strata(self) -> list[tuple[slice, Floats, Floats]]:
        """Each stratum's words in a mask, and its values and squares there; 0 for other rows."""
        assert isinstance(self._cells, RatioOfSums)
        sizes, found = self._units.counts.sum(axis=1), list[tuple[slice, Floats, Floats]]()
        for stop, size in zip(sizes.cumsum().tolist(), sizes.tolist(), strict=True):
            word, skipped = divmod(stop - size, 64)
            x = np.pad(self._cells.y[0, stop - size : stop], (skipped, -stop % 32))
            found.append((slice(word, n_words(stop)), x, x * x))
        return found

    def on_splits(self, splits: Splits, moments: Moments) -> Estimates:
        if not self._uses_tables(moments) or len(splits) == 1:
            return super().on_splits(splits, moments)
        *others, largest = np.argsort(splits.sizes, kind="stable").tolist()
        counts, shares = self._units.counts, self._units.shares[:, None]
        for_mean, for_variance = shares / counts, shares**2 / (counts * (counts - 1))
        theta, variance, squares = np.zeros((3, len(splits.sizes), len(splits)))
        for s, (words, x, x_squared) in enumerate(self._strata):
            rest = whole = np.array([[x.sum()], [x_squared.sum()]])
            for g in (*others, largest):
                own = rest if g == largest else masked_sums(splits.masks[g, :, words], x, x_squared)
                rest = rest - own
                theta[g] += for_mean[s, g] * own[0]
                variance[g] += for_variance[s, g] * (own[1] - own[0] * own[0] / counts[s, g])
                squares[g] += for_variance[s, g] * (whole if g == largest else own)[1]
        estimates = Estimates(*(theta[:, None], variance[:, None])[: moments.n_fields])
        doubtful = np.logical_or.reduce(variance < TRUSTED_SHARE * squares)
        for chosen in batches(np.flatnonzero(doubtful), self.rows_footprint):
            estimates.overwrite(chosen, self.on_rows(splits.select(chosen).rows(), moments))
        return estimates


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
