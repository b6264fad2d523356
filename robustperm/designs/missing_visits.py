"""Means of visits, or of several responses, that some subjects lack.

`MaximumLikelihoodMeans` is the one statistic. `IncompleteMeans` permutes it, with each subject's gaps, and
`FlippedInfluence` flips the signs of its scores where no groups are compared.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from robustperm._caution import Caution, Diagnostic, Invalidates
from robustperm._typing import Booleans, Floats
from robustperm.designs.chained_regressions import MOST_STEPS, fit_groups
from robustperm.designs.clusters import Clustered
from robustperm.designs.combinations import Combination
from robustperm.designs.strata import Stratified
from robustperm.designs.subject_means import FlippedMeans
from robustperm.resampling.run import Workload
from robustperm.statistics.base import Parameter, Rows, in_data_units
from robustperm.statistics.derived_pools import combined
from robustperm.statistics.estimates import Estimates, Moments, divide_or_zero, z_scores
from robustperm.statistics.fits import Fit
from robustperm.statistics.pool import Pool
from robustperm.statistics.traits import Kind, Traits

_PRECISION = 1e-7  # EM stops short of the last digits.
_SELECTIVE = 0.75  # Standard errors between an estimate and the mean of the values seen.


class MaximumLikelihoodMeans(Parameter):
    """Each group's means by normal maximum likelihood, where ``covariates[column, row]`` are 0.

    Unless ``adjusts``, the covariates only help to fill the gaps, as so many more visits.
    """

    traits = Traits("mean", Kind.AVERAGE, is_location=True)

    def __init__(self, pool: Pool, covariates: Floats, adjusts: bool = True) -> None:
        super().__init__(pool)
        self.precision = max(self.precision, _PRECISION)
        self.seen: Booleans = ~np.isnan(pool.original_values())
        self._n_covariates = p = len(covariates)
        # In this order dropout leaves no holes, however the visits are labelled.
        self._order = np.argsort(-self.seen.sum(axis=1), kind="stable")
        is_dropout = (np.diff(1 * self.seen[self._order], axis=0) <= 0).all()  # It needs no EM.
        self.rounding_tolerance = (
            self.rounding_tolerance + (1e-11 if is_dropout else _PRECISION) * self.scale
        )
        always = np.vstack([np.ones(pool.n_rows), covariates])
        values = np.vstack([always, (pool.values - pool.centre[:, None])[self._order]])
        seen = np.vstack([np.ones(always.shape, bool), self.seen[self._order]])
        self._columns = values.T.copy(), seen.T.copy(), 1 + p * adjusts
        self._visits = p * (not adjusts) + self._order.argsort()

    def fit(self, rows: Rows) -> Fit:
        found = [fit_groups(*self._columns, np.ascontiguousarray(own)) for own in rows]
        theta = np.array([means[self._visits] for means, _, _ in found])
        return Fit(theta, [scores[self._visits] for _, scores, _ in found])

    def on_rows(self, rows: Rows, moments: Moments) -> Estimates:
        return self.fit(rows).estimates(moments)

    def influences(self, rows: Rows) -> list[Floats]:
        return self.fit(rows).influence

    @property
    def origin(self) -> Floats:
        return in_data_units(self.pool.centre, self.exponent)

    @property
    def rows_footprint(self) -> int:
        return 3 * self._columns[0].size

    def workload(self, moments: Moments) -> Workload:
        return Workload(super().workload(moments).footprint, at_least=64)

    def degrees_of_freedom_of(self, matrix: Floats) -> Floats:
        """For ``matrix[visit, combination]``: those of its visit with the fewest subjects."""
        groups = range(len(self.pool.sizes))
        counts = np.array([self.seen[:, self.pool.codes == g].sum(axis=1) for g in groups])
        left = counts - 1.0 - self._n_covariates
        return np.maximum(left[:, matrix.any(axis=1)].min(axis=1), 1.0)

    def diagnostics(self) -> dict[Diagnostic, Booleans]:
        """Selective gaps make a group's fit extrapolate, which that of mixed groups need not."""
        found, pool = self.on_observed(Moments.VARIANCE), self.pool
        values = (pool.values - pool.centre[:, None]) * self.seen
        members = pool.codes == np.arange(len(pool.sizes))[:, None]
        seen_means = divide_or_zero(members @ values.T, 1.0 * members @ self.seen.T)
        moves = np.abs(found.theta[..., 0] - seen_means)
        is_far = moves > _SELECTIVE * np.sqrt(found.variance[..., 0])
        return {Diagnostic.SELECTIVE_MISSINGNESS: np.logical_or.reduce(is_far)}

    def cautions(self, moments: Moments) -> list[Caution]:
        groups = zip(self.pool.labels, self.pool.rows(self.observed_resample), strict=True)
        return [
            Caution(
                f"The estimates for {label!r} did not settle within {MOST_STEPS} steps at a proper "
                "maximum of the likelihood, so they and their errors are unreliable. Too few "
                "subjects have their values together: leave out the visit or response that most "
                "of them lack.",
                Invalidates.AT_THESE_SIZES,
            )
            for label, rows in groups
            if not fit_groups(*self._columns, np.ascontiguousarray(rows))[2].all()
        ]


def _statistic(pool: Pool, adjusts: bool) -> MaximumLikelihoodMeans:
    covariates = np.empty((0, pool.n_rows)) if pool.units is None else pool.units.covariates
    return MaximumLikelihoodMeans(replace(pool, units=None), covariates, adjusts)


class IncompleteMeans(Combination):
    """The means in the pool's design, or their combinations by ``matrix[visit, combination]``.

    Even a single visit's mean draws on all the others, so the pool always keeps them all.
    """

    def __init__(self, pool: Pool, matrix: Floats | None = None) -> None:
        self._means = means = _statistic(pool, adjusts=True)
        inner = means if pool.units is None else Stratified(Clustered(means, pool))
        super().__init__(inner, np.eye(means.dimension) if matrix is None else matrix)
        self._given = matrix
        self.combines = matrix is not None

    def on_pool(self, pool: Pool) -> Parameter:
        return IncompleteMeans(pool, self._given)

    def component(self, index: int) -> Parameter:
        return IncompleteMeans(self.pool, self._matrix[:, [index]])

    def shifted(self, offsets: Floats) -> Parameter:
        """The subjects keep their order, so that every null meets the same resamples."""
        pool, moves = self.pool, offsets @ np.linalg.pinv(self._matrix)
        values = pool.original_values() - moves.T[:, pool.codes]
        return self.on_pool(pool.in_order(np.arange(pool.n_rows), values))

    @cached_property
    def degrees_of_freedom(self) -> Floats:
        own = self._means.degrees_of_freedom_of(self._matrix)
        return np.minimum(own, self.inner.degrees_of_freedom)


class FlippedInfluence(FlippedMeans):
    """Flips each subject's pseudo-values: its group's estimates, plus its influence on them."""

    def __init__(self, visits: Pool, matrix: Floats) -> None:
        self._visits, self._matrix = visits, matrix
        self._means = means = _statistic(visits, adjusts=False)
        estimates, values = means.describe(Moments.ESTIMATE)[0], np.empty(visits.values.shape)
        for g, residuals in enumerate(means.residuals):
            influences = in_data_units(residuals, means.exponent[:, None])
            values[:, visits.codes == g] = estimates[g, :, None] + influences
        pool = visits.in_order(np.arange(visits.n_rows), values)
        super().__init__(combined(pool, matrix))
        # Where the visits are equal, a contrast is only the rounding of their estimates.
        rounding = in_data_units(means.rounding_tolerance, means.exponent) @ np.abs(matrix)
        self.rounding_tolerance = self.rounding_tolerance + in_data_units(rounding, -self.exponent)

    @property
    def base_statistic(self) -> Parameter:
        return self._means

    @property
    def degrees_of_freedom(self) -> Floats:
        """Of one effect, at most Satterthwaite's 2 n / (kurtosis - 1) of its influence values.

        Under selective dropout, the few complete subjects who resemble those who left carry most
        of the variance.
        """
        df = self._means.degrees_of_freedom_of(self._matrix)
        if self.dimension > 1:
            return df
        excess = np.array([np.mean(z_scores(x) ** 4) - 1 for x in self.residuals])
        return np.minimum(df, 2 * np.array(self.pool.sizes) / np.maximum(excess, 1.0))

    def component(self, index: int) -> Parameter:
        return FlippedInfluence(self._visits, self._matrix[:, [index]])

    def redrawn(self, rng: np.random.Generator) -> Parameter:
        return FlippedInfluence(self._visits.redrawn(rng), self._matrix)
