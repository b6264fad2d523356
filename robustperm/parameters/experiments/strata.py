"""The strata's estimates, weighted by their shares of the rows.

A stratum whose groups are large enough has a variance of its own. The others are fine strata, such
as matched pairs: their variance comes from how much the effects differ between them.
"""

from collections.abc import Hashable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from robustperm._typing import Floats, Integers
from robustperm.design.hypotheses.contrasts import Contrasts
from robustperm.design.model import Response
from robustperm.design.units import Run
from robustperm.engine.run import Workload
from robustperm.parameters.base import Parameter, Rows, in_data_units
from robustperm.parameters.experiments.cells import CellEstimator, OfSamples
from robustperm.parameters.shared.estimates import Estimates, Moments, cross_products, kept_pairs
from robustperm.parameters.shared.pool import Pool
from robustperm.parameters.shared.two_sample import TwoSampleParameter

# What an experiment's parameter takes over from the plain one.
_FACTS = (
    *("name", "conjunction", "event", "no_effect", "bounds", "fewest_for_a_variance"),
    *("is_location", "is_linear", "is_per_response", "is_two_sample", "is_smooth"),
    *("feels_skewness", "has_variance", "exponent", "precision", "scale", "noise"),
)


class Part(NamedTuple):
    """A run of strata in a block: its cells' units, and ``shares[resample, stratum]``."""

    cells: Rows
    shares: Floats
    is_fine: bool


class Stratified(Parameter):
    """``plain`` is the same parameter for the same rows, as if they were independent.

    Where other parameters speak of rows, this one takes units. Without strata, there is one.
    """

    origin: Any = 0.0  # What the strata's own origins add to the plain parameter's.

    def __init__(self, pool: Pool, plain: Parameter, cells: CellEstimator) -> None:
        self.pool, self._plain, self._cells, self._units = pool, plain, cells, cells.units
        for fact in _FACTS:
            setattr(self, fact, getattr(plain, fact))

    def is_fine(self, run: Run) -> bool:
        fewest = 2 if self._units.are_clusters else self.fewest_for_a_variance
        return min(run.counts) < fewest and len(self._units.shares) > 1

    def _parts(self, rows: Rows) -> list[Part]:
        """A bootstrap draws fine strata whole, so a share goes with the units that are drawn."""
        units, count = self._units, len(rows[0])
        cells = [run.cells(rows) for run in units.runs]
        shares = [units.shares[units.strata[own[0][:, 0]]].reshape(count, -1) for own in cells]
        total = sum(own.sum(axis=1, keepdims=True) for own in shares)
        runs = zip(cells, shares, units.runs, strict=True)
        return [Part(own, share / total, self.is_fine(run)) for own, share, run in runs]

    def on_rows(self, rows: Rows, moments: Moments) -> Estimates:
        if len(self._units.shares) == 1:
            return self._without_noise(self._cells.estimates(rows, moments))
        return self._without_noise(self._combined(self._parts(rows), moments))

    def _combined(self, parts: list[Part], moments: Moments) -> Estimates:
        sums: list[Any] = [0.0] * moments.n_fields
        fine = []
        for cells, shares, is_fine in parts:
            found = self._cells.estimates(cells, Moments.ESTIMATE if is_fine else moments)
            fields = [field.reshape(*field.shape[:2], *shares.shape) for field in found.fields]
            for i, field in enumerate(
                fields
            ):  # A cumulant of order n takes the share's n-th power.
                sums[i] = sums[i] + np.einsum("gcrs,rs->gcr", field, shares ** (i + 1))
            if is_fine:
                fine.append((fields[0], shares))
        if not fine or moments == Moments.ESTIMATE:
            return Estimates(*sums)
        return _with_fine_strata(sums, _fine_scores(fine, sums[0]), moments)

    def _without_noise(self, estimates: Estimates) -> Estimates:
        """A variance that is mere rounding would make a huge statistic of an infinite one."""
        if estimates.cov is not None:
            is_noise = estimates.variance <= self.noise[:, None] ** 2 / len(self._units)
            if is_noise.any():
                is_packed = estimates.cov.shape[1] > self.dimension
                i, j = kept_pairs(
                    self.dimension, Moments.COVARIANCE if is_packed else Moments.VARIANCE
                )
                estimates.cov[is_noise[:, i] | is_noise[:, j]] = 0.0
                if estimates.joint is not None:
                    flat = is_noise.reshape(len(estimates.joint), -1)
                    estimates.joint[flat[:, None] | flat] = 0.0
        return estimates

    @cached_property
    def _observed_parts(self) -> list[Part]:
        return self._parts(self.pool.observed.rows())

    def influences(self) -> list[Floats] | None:
        """The units' scores. Those of a fine stratum's group share its score."""
        if not self.has_every_variance or self._plain.residuals is None:
            return None
        parts, k = self._observed_parts, len(self.pool.sizes)
        fine = [(self._cells.point(x.cells)[:, :, None], x.shares) for x in parts if x.is_fine]
        if fine:
            theta = self._combined(parts, Moments.ESTIMATE).theta
            between = _fine_scores(fine, theta)[:, :, 0] * np.sqrt(k / (k - 1))
        by_run = []
        for cells, shares, is_fine in parts:
            if is_fine:
                own, between = np.split(between, [shares.size], axis=-1)
                sizes = (units.shape[1] for units in cells)
                by_run.append(
                    [x.repeat(n, -1) / np.sqrt(n) for x, n in zip(own, sizes, strict=True)]
                )
            else:
                scores = self._cells.with_scores(cells)[1]
                by_run.append([(x * shares.T).reshape(len(x), -1) for x in scores])
        return [np.hstack(group) for group in zip(*by_run, strict=True)]

    @cached_property
    def degrees_of_freedom(self) -> Floats:
        """Satterthwaite's, if rows were independent with one variance (Bell and McCaffrey 2002)."""
        variance, uncertainty = np.zeros((2, len(self.pool.sizes)))
        n_fine = sum(part.shares.size for part in self._observed_parts if part.is_fine)
        for cells, shares, is_fine in self._observed_parts:
            for group, units in enumerate(cells):
                squares, size = self._cells.expected_squares(units) * shares.T**2, units.shape[1]
                variance[group] += squares.sum()
                if is_fine:  # The two groups of a contrast have one estimate of it between them.
                    uncertainty[group] += (
                        2 * np.sum(squares.sum(1) ** 2) * n_fine / max(n_fine - 1, 1)
                    )
                else:
                    uncertainty[group] += (
                        np.sum(squares**2) * size / max(size - self._cells.n_fitted, 1)
                    )
        kept = self._plain.degrees_of_freedom / np.maximum(np.array(self.pool.sizes) - 1, 1)
        return variance**2 / uncertainty * (1.0 if self._units.are_clusters else kept)

    def describe(self, moments: Moments) -> tuple[Floats, Floats]:
        estimates, plain = self.on_observed(moments), self._plain
        if isinstance(plain, TwoSampleParameter):
            return plain.against_the_other(estimates)
        own = in_data_units(plain.on_observed(Moments.ESTIMATE).theta[..., 0], self.exponent)
        origin = (plain.describe(Moments.ESTIMATE)[0] - own).mean(axis=0)
        theta, errors = estimates.theta[..., 0] + self.origin, np.sqrt(estimates.variance[..., 0])
        return origin + in_data_units(theta, self.exponent), in_data_units(errors, self.exponent)

    @property
    def rows_footprint(self) -> int:
        if isinstance(self._cells, OfSamples):
            return 4 * self.pool.n_rows + 2 * self._plain.rows_footprint
        return (2 + self.dimension) * len(self._units)

    def estimates_footprint(self, moments: Moments) -> int:
        joint = any(map(self.is_fine, self._units.runs)) and len(self.pool.sizes) > 2
        size = len(self.pool.sizes) * self.dimension
        return len(self._units.shares) * super().estimates_footprint(moments) + joint * 2 * size**2

    def workload(self, moments: Moments) -> Workload:
        # Each run of strata, and each size of a group of clusters, costs a call.
        at_least = 2048 if isinstance(self._cells, OfSamples) and self._units.are_clusters else 64
        return Workload(super().workload(moments).footprint, at_least)

    def positions(self, counts: Integers) -> Integers:
        return counts  # `Assignments` gives positions already.

    def on_pool(self, pool: Pool) -> Parameter:
        from robustperm.parameters.experiments.table import in_experiment  # It imports this file.

        return in_experiment(self._plain.on_pool, pool)

    @property
    def uncombined(self) -> Parameter:
        return self._plain

    def components(self, response: Response) -> tuple[Hashable, ...]:
        return self._plain.components(response)

    def name_effects(self, contrasts: Contrasts, names: tuple[str, ...]) -> Contrasts:
        return self._plain.name_effects(contrasts, names)

    def effect_range(self, contrasts: Floats) -> tuple[Floats, Floats]:
        return self._plain.effect_range(contrasts)


def _fine_scores(fine: list[tuple[Floats, Floats]], theta: Floats) -> Floats:
    """``scores[group, component, resample, stratum]``, right for contrasts of the groups.

    It is CR2 with the strata as clusters. A lone fine stratum is compared with all the strata.
    """
    own, shares = (np.concatenate(part, axis=-1) for part in zip(*fine, strict=True))
    leverages, centre = shares, theta
    if shares.shape[1] > 1:
        leverages = shares / shares.sum(axis=1, keepdims=True)
        centre = np.einsum("gcrs,rs->gcr", own, leverages)
    own -= centre[..., None]
    own -= own.mean(axis=0)
    return own * (shares / np.sqrt(1 - leverages))


def _with_fine_strata(sums: list[Floats], scores: Floats, moments: Moments) -> Estimates:
    """Each group gets an equal part of a contrast's variance (Morey 2008).

    For two groups that is all there is to know. For more, their joint covariance is kept too.
    """
    (k, d, count, _), (theta, within) = scores.shape, sums[:2]
    cov = within + np.array([cross_products(own, moments) for own in scores]) * (k / (k - 1))
    third = joint = None
    if moments == Moments.THIRD_CUMULANT:
        third = sums[2] + (scores * scores * scores).sum(axis=-1) * (k / (k - 1)) ** 2
    if k > 2:
        flat = scores.reshape(k * d, count, -1).swapaxes(0, 1)
        joint = np.moveaxis(flat @ flat.swapaxes(1, 2), 0, -1).copy()
        i, j = kept_pairs(d, moments)
        for group, own in enumerate(np.broadcast_to(within, cov.shape)):
            block = joint[group * d : (group + 1) * d, group * d : (group + 1) * d]
            block[i, j] = block[j, i] = block[i, j] + own
    return Estimates(theta, cov, third, joint)
