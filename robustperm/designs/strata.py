"""Stratified estimates of any statistic: weighted averages over the strata.

Let w_s be stratum s's proportion of the observations, or of their weight, and theta_s and v_s one
group's estimate and estimated variance there. The stratified estimate and its variance are

    theta = sum_s w_s * theta_s,    var(theta) = sum_s w_s**2 * v_s.

A stratum is called small if some group has too few units in it for v_s, as in matched pairs. Small
strata are left out of that variance. They contribute to the variance of a contrast through the
variation of its values d_s among them:

    sum_s w_s**2 * (d_s - dbar)**2 / (1 - w_s / W),

where W is their total weight and dbar their weighted mean. That is CR2 (Bell and McCaffrey 2002)
with the strata as clusters. For the mean of matched pairs it gives the paired t statistic. For the
average effect in these strata, it is conservative if the effect varies between them. If only one
stratum is small, dbar is the overall estimate and W is 1.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from robustperm._typing import Booleans, Floats, Integers
from robustperm.designs.clusters import UnitStatistic
from robustperm.designs.combinations import is_combined
from robustperm.designs.wrapper import Wrapper
from robustperm.inputs.units import Units
from robustperm.resampling.run import Workload
from robustperm.statistics.base import Parameter, Rows, in_data_units
from robustperm.statistics.estimates import Estimates, Moments, means_by
from robustperm.statistics.fits import Fit, with_between
from robustperm.statistics.traits import Scope, Traits


class StratumRun(NamedTuple):
    """Consecutive strata with the same group sizes, in one block of resamples."""

    cells: Rows  # For each group: (resample * stratum, unit).
    weights: Floats  # w_s, as (resample, stratum).
    is_small: bool

    def by_stratum(self, field: Floats) -> Floats:
        """Reshape (group, component, resample * stratum) to give the strata an axis."""
        return field.reshape(*field.shape[:2], *self.weights.shape)

    def weighted(self, field: Floats, order: int) -> Floats:
        """Return sum_s w_s**order * field_s, as for a cumulant of that order."""
        return np.einsum("gcrs,rs->gcr", self.by_stratum(field), self.weights**order)


def _small_strata(units: Units, traits: Traits) -> Booleans:
    """Return whether each stratum is small. The only stratum of a design never is."""
    fewest = 2 if units.are_clusters else traits.min_n_variance
    return (units.counts.min(axis=1) < fewest) & (len(units.stratum_weights) > 1)


def has_small_strata(parameter: Parameter) -> bool:
    """Return whether some of the variance is estimated between strata."""
    units = parameter.pool.units
    return units is not None and bool(_small_strata(units, parameter.traits).any())


def n_blocks(parameter: Parameter) -> int:
    """Return the number of strata if all the variance is estimated between them, and else 0."""
    units = parameter.pool.units
    if units is None or not _small_strata(units, parameter.traits).all():
        return 0
    return len(units.stratum_weights)


def errors_of_matched_groups(parameter: Parameter) -> Floats:
    """Return each group's standard error (group, component) in a design with small strata.

    The variance between small strata applies only to contrasts. For unweighted means without
    covariates, a group's own is that formula with its means in place of d_s, if all strata are
    small. Any other estimate has none, and gets NaN.
    """
    pool = parameter.pool
    units = pool.units
    assert units is not None
    shape = len(pool.sizes), parameter.dimension
    is_mean = parameter.traits.is_linear and not is_combined(parameter) and pool.is_missing is None
    if not (is_mean and n_blocks(parameter)) or len(units.covariates) or units.weights is not None:
        return np.full(shape, np.nan)
    cells = units.strata[units.of_row] * shape[0] + pool.codes
    means = means_by(cells, pool.values).T.reshape(-1, *shape)
    w = units.stratum_weights
    deviations = means - np.tensordot(w, means, 1)
    return in_data_units(np.sqrt(np.tensordot(w**2 / (1 - w), deviations**2, 1)), pool.exponent)


class Stratified(Wrapper):
    """A statistic averaged over strata. An unstratified design has one stratum."""

    inner: UnitStatistic

    def __init__(self, inner: UnitStatistic) -> None:
        super().__init__(inner)
        self.units = inner.units
        self.is_small = _small_strata(self.units, self.traits)

    def around(self, inner: Any) -> Parameter:
        return type(self)(inner)

    def _stratum_runs(self, rows: Rows) -> list[StratumRun]:
        """Divide a block into runs of strata, each of which is estimated in one call.

        A bootstrap draws small strata whole, so the weights are those of the units that were drawn.
        """
        units = self.units
        n_resamples = len(rows[0])
        cells = [run.cells(rows) for run in units.runs]
        weights = [
            units.stratum_weights[units.strata[cell[0][:, 0]]].reshape(n_resamples, -1)
            for cell in cells
        ]
        total = sum(w.sum(axis=1, keepdims=True) for w in weights)
        is_small = [self.is_small[run.strata.start] for run in units.runs]
        return list(map(StratumRun, cells, (w / total for w in weights), is_small))

    def on_rows(self, rows: Rows, moments: Moments) -> Estimates:
        if len(self.units.stratum_weights) == 1:
            return self.zero_rounding_errors(self.inner.on_rows(rows, moments))
        sums: list[Any] = [None] * 4
        small = []
        for run in self._stratum_runs(rows):
            needed = Moments.ESTIMATE if run.is_small else moments
            estimates = self.inner.on_rows(run.cells, needed)
            # The fields theta, cov, third and joint are cumulants of these orders.
            for i, (field, order) in enumerate(zip(estimates, (1, 2, 3, 2), strict=True)):
                if field is not None:
                    sums[i] = run.weighted(field, order) + (0.0 if sums[i] is None else sums[i])
            if run.is_small:
                small.append((run, estimates.theta))
        total = Estimates(*sums)
        if small and moments > Moments.ESTIMATE:
            total = with_between(total, _between_influence(small, total.theta), moments)
        return self.zero_rounding_errors(total)

    def fit(self, rows: Rows) -> Fit:
        if len(self.units.stratum_weights) == 1:
            return self.inner.fit(rows)
        n_resamples = len(rows[0])
        small = []
        by_run = []
        theta = np.zeros((len(rows), 1, n_resamples))
        for run in self._stratum_runs(rows):
            if run.is_small:
                stratum_theta = self.inner.on_rows(run.cells, Moments.ESTIMATE).theta
                small.append((run, stratum_theta))
            else:
                stratum_theta, influence, _ = self.inner.fit(run.cells)
                weights = run.weights.reshape(-1, 1)
                by_run.append([(x * weights).reshape(len(x), n_resamples, -1) for x in influence])
            theta = theta + run.weighted(stratum_theta, 1)
        influence = [_side_by_side(group) for group in zip(*by_run, strict=True)]
        between = _between_influence(small, theta) if small else None
        return Fit(theta, influence or [np.empty((*x.shape, 0)) for x in theta], between)

    def observed_influences(self) -> list[Floats]:
        return self.by_unit(self.fit(self.pool.observed_rows))

    def by_unit(self, fit: Fit) -> list[Floats]:
        """Return each group's influence values (component, unit) from the fit of one resample.

        They are scaled: their squares sum to the group's variance. The units of a small stratum
        each get an equal part of k / (k - 1) times its squared value, as in `with_between`.
        """
        influence = [x[:, 0] for x in fit.group_influence]
        is_small = self.is_small
        k = len(fit.theta)
        if fit.between is None:
            return influence
        for group, counts in enumerate(self.units.counts.T):
            all_units = np.empty((self.dimension, counts.sum()))
            in_small_stratum = is_small.repeat(counts)
            between = fit.between[group, :, 0] * np.sqrt(k / (k - 1) / counts[is_small])
            all_units[:, ~in_small_stratum] = influence[group]
            all_units[:, in_small_stratum] = between.repeat(counts[is_small], axis=1)
            influence[group] = all_units
        return influence

    @cached_property
    def degrees_of_freedom(self) -> Floats:
        """Satterthwaite's degrees of freedom for homoscedastic, independent observations.

        This approximates those of Bell and McCaffrey (2002). Let q be w_s**2 times a unit's
        expected squared influence value. A group has df = sum(q)**2 / sum_s a_s, where

            a_s = sum(q**2 in s) * n_s / max(n_s - n_fitted, 1)    for a large stratum of n_s units,
            a_s = 2 * sum(q in s)**2 * m / max(m - 1, 1)           for each of m small strata.

        Without clusters, df is multiplied by the statistic's own df over the group's size minus 1.
        """
        variance, denominator = np.zeros((2, len(self.pool.sizes)))
        n_small = self.is_small.sum()
        inner = self.inner
        for cells, weights, is_small in self._stratum_runs(self.pool.observed_rows):
            for g, units in enumerate(cells):
                squares = self._expected_squared_influence(g, units) * weights.T**2
                size = units.shape[1]
                variance[g] += squares.sum()
                if is_small:  # Both groups of a contrast use the same variance estimate.
                    denominator[g] += (
                        2 * np.sum(squares.sum(1) ** 2) * n_small / max(n_small - 1, 1)
                    )
                else:
                    denominator[g] += (
                        np.vdot(squares, squares) * size / max(size - inner.n_fitted, 1)
                    )
        df_fraction = inner.degrees_of_freedom / np.maximum(np.array(self.pool.sizes) - 1, 1)
        return variance**2 / denominator * (1.0 if self.units.are_clusters else df_fraction)

    def _expected_squared_influence(self, group: int, units: Integers) -> Floats:
        return self.inner.expected_squared_influence(units)

    def estimates_footprint(self, moments: Moments) -> int:
        k = len(self.pool.sizes)
        n_strata = len(self.units.stratum_weights)
        n_joint = n_strata if self.traits.scope is Scope.ALL else 0
        if self.is_small.any() and k > 2:
            n_joint += 2
        return n_strata * super().estimates_footprint(moments) + n_joint * (k * self.dimension) ** 2

    def workload(self, moments: Moments) -> Workload:
        return Workload(super().workload(moments).footprint, self.inner.min_block)


def _between_influence(small: list[tuple[StratumRun, Floats]], theta: Floats) -> Floats:
    """Return the small strata's influence values (group, component, resample, stratum).

    They are centred over the groups, so they apply only to contrasts. A single small stratum is
    compared with the overall estimate ``theta``.
    """
    influence = _side_by_side([run.by_stratum(estimates) for run, estimates in small])
    weights = _side_by_side([run.weights for run, _ in small])
    leverages = weights
    centre = theta
    if weights.shape[1] > 1:
        leverages = weights / weights.sum(axis=1, keepdims=True)
        centre = np.einsum("gcrs,rs->gcr", influence, leverages)
    influence = influence - centre[..., None]
    influence -= influence.mean(axis=0)
    influence *= weights / np.sqrt(1 - leverages)
    return influence


def _side_by_side(runs: Sequence[Floats]) -> Floats:
    """Concatenate along the last axis, without a copy in the common case of one run."""
    return runs[0] if len(runs) == 1 else np.concatenate(runs, axis=-1)
