"""Means of visits, or of several responses, with values that are missing at random.

`MaximumLikelihoodMeans` estimates each group's means mu by normal maximum likelihood, with the
formulas of `chained_regressions`. Two tests are built on it:

- `IncompleteMeans` compares groups. It permutes whole subjects, each with its missing values, and
  fits mu anew in each permutation.
- `FlippedInfluence` compares visits. It fits mu once, and flips the signs of the contrasts of the
  pseudo-values mu + IF_i, where IF_i is subject i's influence value, scaled like a residual.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from robustperm._caution import Caution, Diagnostic, Invalidates
from robustperm._typing import Booleans, Floats
from robustperm.designs.chained_regressions import MAX_EM_STEPS, fit_groups
from robustperm.designs.clusters import Clustered
from robustperm.designs.combinations import Combination
from robustperm.designs.strata import Stratified
from robustperm.designs.subject_means import FlippedMeans
from robustperm.resampling.run import Workload
from robustperm.statistics.base import Parameter, Rows, in_data_units
from robustperm.statistics.derived_pools import combined
from robustperm.statistics.estimates import Estimates, Moments, z_scores
from robustperm.statistics.fits import Fit
from robustperm.statistics.pool import Pool
from robustperm.statistics.traits import Cost, Kind, Traits

_PRECISION = 1e-7  # The relative precision of an estimate by EM: ten times its stopping tolerance.


class MaximumLikelihoodMeans(Parameter):
    """Each group's maximum likelihood means, at ``covariates`` (covariate, observation) of 0.

    The pool has NaN for a missing value, and ``seen`` (visit, subject) marks the other values.
    If ``adjusts`` is false, the covariates are auxiliary variables. They are fitted as further
    visits, and only help to predict the missing values.
    """

    traits = Traits("mean", Kind.AVERAGE, cost=Cost.ITERATION, is_location=True)

    def __init__(self, pool: Pool, covariates: Floats, adjusts: bool = True) -> None:
        super().__init__(pool)
        self.precision = max(self.precision, _PRECISION)
        self.seen: Booleans = ~np.isnan(pool.original_values())
        self._n_covariates = p = len(covariates)
        # Most complete visit first: pure dropout then needs no EM, in any order of labels.
        self._order = np.argsort(-self.seen.sum(axis=1), kind="stable")
        is_dropout = (np.diff(1 * self.seen[self._order], axis=0) <= 0).all()
        self.rounding_tolerance = (
            self.rounding_tolerance + (1e-11 if is_dropout else _PRECISION) * self.scale
        )
        complete_columns = np.vstack([np.ones(pool.n_rows), covariates])
        values = np.vstack([complete_columns, (pool.values - pool.centre[:, None])[self._order]])
        is_observed = np.vstack([np.ones(complete_columns.shape, bool), self.seen[self._order]])
        first = 1 + p if adjusts else 1
        n_auxiliary = 0 if adjusts else p
        self._columns = (values.T.copy(), is_observed.T.copy(), first)  # For `fit_groups`.
        self._visits = n_auxiliary + self._order.argsort()

    def _fit_groups(self, rows: Rows) -> list[tuple[Floats, Floats, Booleans]]:
        """Return `fit_groups` of each group. The observed groups are fitted only once."""
        is_observed = all(map(np.array_equal, rows, self.pool.observed_rows))
        if is_observed and len(rows) == len(self.pool.sizes):
            return self._observed_fits
        return [fit_groups(*self._columns, np.ascontiguousarray(group_rows)) for group_rows in rows]

    @cached_property
    def _observed_fits(self) -> list[tuple[Floats, Floats, Booleans]]:
        return [fit_groups(*self._columns, rows) for rows in self.pool.observed_rows]

    def fit(self, rows: Rows) -> Fit:
        fits = self._fit_groups(rows)
        theta = np.array([means[self._visits] for means, _, _ in fits])
        return Fit(theta, [influence[self._visits] for _, influence, _ in fits])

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
        """Return each group's degrees of freedom at the least complete visit that ``matrix`` uses.

        They are the observed values there, minus 1 and the covariates, and at least 1.

        Shapes: matrix (visit, combination).
        """
        groups = range(len(self.pool.sizes))
        counts = np.array([self.seen[:, self.pool.codes == g].sum(axis=1) for g in groups])
        df = counts - 1.0 - self._n_covariates
        return np.maximum(df[:, matrix.any(axis=1)].min(axis=1), 1.0)

    def diagnostics(self) -> dict[Diagnostic, Booleans]:
        """Call for a safeguard test, since a group's fit may extrapolate unlike a permuted one."""
        return {Diagnostic.DESIGN: np.ones(self.dimension, bool)}

    def cautions(self, moments: Moments) -> list[Caution]:
        return [
            Caution(
                f"The estimates for {label!r} did not settle within {MAX_EM_STEPS} steps at a "
                "proper maximum of the likelihood, so they and their errors are unreliable. Too "
                "few subjects have their values together: leave out the visit or response that "
                "most of them lack.",
                Invalidates.AT_THESE_SIZES,
            )
            for label, (*_, has_converged) in zip(
                self.pool.labels, self._observed_fits, strict=True
            )
            if not has_converged.all()
        ]


def _statistic(pool: Pool, adjusts: bool) -> MaximumLikelihoodMeans:
    covariates = np.empty((0, pool.n_rows)) if pool.units is None else pool.units.covariates
    return MaximumLikelihoodMeans(replace(pool, units=None), covariates, adjusts)


class IncompleteMeans(Combination):
    """The means in the pool's design, combined by ``matrix`` (visit, combination) if it is given.

    Even one visit's mean depends on all the other visits, so the pool always keeps them all.
    """

    def __init__(
        self, pool: Pool, matrix: Floats | None = None, means: MaximumLikelihoodMeans | None = None
    ) -> None:
        self._means = means = means or _statistic(pool, adjusts=True)
        inner = means if pool.units is None else Stratified(Clustered(means, pool))
        super().__init__(inner, np.eye(means.dimension) if matrix is None else matrix)
        self._given_matrix = matrix
        self.combines = matrix is not None

    def on_pool(self, pool: Pool) -> Parameter:
        return IncompleteMeans(pool, self._given_matrix)

    def combined(self, matrix: Floats) -> "IncompleteMeans":
        """Return other combinations of the visits, from the same fit."""
        return IncompleteMeans(self.pool, matrix, self._means)

    def component(self, index: int) -> Parameter:
        return self.combined(self._matrix[:, [index]])

    def shifted(self, offsets: Floats) -> Parameter:
        """Shift the data in the subjects' order, so that all null values get the same resamples."""
        pool = self.pool
        shifts = offsets @ np.linalg.pinv(self._matrix)
        values = pool.original_values() - shifts.T[:, pool.codes]
        return self.on_pool(pool.in_order(np.arange(pool.n_rows), values))

    @cached_property
    def degrees_of_freedom(self) -> Floats:
        df = self._means.degrees_of_freedom_of(self._matrix)
        return np.minimum(df, self.inner.degrees_of_freedom)


class FlippedInfluence(FlippedMeans):
    """Sign flips of the subjects' pseudo-values, combined by ``matrix`` (visit, combination)."""

    def __init__(
        self, visits: Pool, matrix: Floats, means: MaximumLikelihoodMeans | None = None
    ) -> None:
        self._visits = visits
        self._matrix = matrix
        self._means = means = means or _statistic(visits, adjusts=False)
        estimates = means.describe(Moments.ESTIMATE)[0]
        values = np.empty(visits.values.shape)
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
        """The degrees of freedom. For one effect, at most Satterthwaite's 2 n / (kurtosis - 1).

        The kurtosis is that of the influence values, and is taken as at least 2. Under selective
        dropout, the few complete subjects who resemble those who left carry most of the variance.
        """
        df = self._means.degrees_of_freedom_of(self._matrix)
        if self.dimension > 1:
            return df
        kurtosis_minus_one = np.array([np.mean(z_scores(x) ** 4) - 1 for x in self.residuals])
        return np.minimum(df, 2 * np.array(self.pool.sizes) / np.maximum(kurtosis_minus_one, 1.0))

    def component(self, index: int) -> Parameter:
        return FlippedInfluence(self._visits, self._matrix[:, [index]], self._means)

    def redrawn(self, rng: np.random.Generator) -> Parameter:
        return FlippedInfluence(self._visits.redrawn(rng), self._matrix)
