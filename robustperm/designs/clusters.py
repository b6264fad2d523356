"""Any statistic of rows that come in clusters.

A cluster's score is the sum of its rows', over the root of 1 less its share of the group's rows.
For a mean that is the CR2 variance of Bell and McCaffrey (2002).
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from robustperm._typing import Floats, Integers
from robustperm.designs.weights import weighted_fit
from robustperm.designs.wrapper import Wrapper
from robustperm.resampling.run import Workload
from robustperm.resampling.scheme import Scheme
from robustperm.statistics.base import Parameter, Rows
from robustperm.statistics.estimates import Estimates, Moments
from robustperm.statistics.fits import Fit
from robustperm.statistics.pool import Pool
from robustperm.statistics.traits import Scope


def by_cluster(fit: Fit, places: list[Integers], sizes: list[Integers]) -> Fit:
    """From the rows' scores to their clusters'.

    By group: ``sizes[resample, cluster]`` counts their rows, and ``places[resample, row]`` index
    that array, flat.
    """
    scores = []
    for x, own, n_rows in zip(fit.influence, places, sizes, strict=True):
        n, sums = x.shape[-1], [np.bincount(own.ravel(), column.ravel()) for column in x]
        scores.append(np.reshape(sums, (-1, *n_rows.shape)) * np.sqrt((n - 1) / (n - n_rows)))
    return Fit(fit.theta, scores)


class OfUnits(Wrapper):
    """Where ``inner`` takes rows, this takes the pool's units: its clusters, or else its rows."""

    n_fitted = 1.0  # The degrees of freedom that an estimate uses up.
    least_block = 64  # Each run of strata costs a call, so blocks must not be too short.

    def __init__(self, inner: Parameter, pool: Pool) -> None:
        super().__init__(inner, pool)
        assert pool.units is not None
        self.units = pool.units
        if self.units.are_clusters and min(self.units.sizes) < 2:
            raise ValueError(
                f"The group {pool.labels[int(np.argmin(self.units.sizes))]!r} has a single "
                "cluster, so its effect cannot be told from that cluster's. Each group needs at "
                "least 2 clusters."
            )

    def around(self, inner: Parameter) -> Parameter:
        return type(self)(inner, self.pool)

    def on_pool(self, pool: Pool) -> Parameter:
        return type(self)(self.inner.on_pool(replace(pool, units=None)), pool)

    def on_rows(self, units: Rows, moments: Moments) -> Estimates:
        return self.fit(units).estimates(moments)

    def expected_squares(self, units: Integers) -> Floats:
        """Of one group's scores, if its rows were independent with a variance of 1."""
        mass = self.units.total_weights[
            units
        ]  # With weights, this makes the effective size Kish's.
        total = mass.sum(axis=1, keepdims=True)
        return mass / total / self.units.n_rows[units].sum(axis=1, keepdims=True)


class Clustered(OfUnits):
    def __init__(self, inner: Parameter, pool: Pool) -> None:
        super().__init__(inner, pool)
        units, traits = self.units, self.traits
        self.least_block = 2048 if units.are_clusters else 64  # So does each size of a group.
        # The smallest group of a stratum could get its smallest units.
        rows = np.append(0, units.n_rows[np.lexsort((units.n_rows, units.strata))].cumsum())
        starts = np.searchsorted(units.strata, np.arange(len(units.stratum_weights)))
        fewest = int((rows[starts + units.counts.min(axis=1)] - rows[starts]).min())
        if fewest < traits.min_n_estimate:
            raise ValueError(
                f"The {traits.name} needs {traits.min_n_estimate} rows of each group in "
                f"every stratum, but an assignment can leave one with {fewest}. Strata that "
                "assigned the groups in equal shares may be merged."
            )

    @property
    def rows_footprint(self) -> int:
        return 4 * self.pool.n_rows + 2 * self.inner.rows_footprint

    def on_rows(self, units: Rows, moments: Moments) -> Estimates:
        is_weighted = self.units.weights is not None
        if not (self.units.are_clusters or is_weighted):
            return self.inner.on_rows(next(self._samples(units))[1], moments)
        if moments > Moments.ESTIMATE or is_weighted:
            return super().on_rows(units, moments)
        theta = np.empty((len(units), self.dimension, len(units[0])))
        for chosen, rows, _ in self._samples(units):
            theta[..., chosen] = self.inner.on_rows(rows, moments).theta
        return Estimates(theta)

    def fit(self, units: Rows) -> Fit:
        theta = np.empty((len(units), self.dimension, len(units[0])))
        width = self.dimension * (len(units) if self.traits.scope is Scope.ALL else 1)
        scores: list[Floats] = [np.empty((width, *own.shape)) for own in units]
        for chosen, rows, places in self._samples(units):
            sizes, w = [self.units.n_rows[own[chosen]] for own in units], self.units.weights
            if w is None:
                found = by_cluster(self.inner.fit(rows), places, sizes)
            else:
                found = weighted_fit(self.inner, rows, [w[own] for own in rows], places)
            theta[..., chosen] = found.theta
            for out, own in zip(scores, found.influence, strict=True):
                out[:, chosen] = own
        return Fit(theta, scores)

    def _samples(self, units: Rows) -> Iterator[tuple[Integers, Rows, Rows]]:
        """Resamples whose groups have the same numbers of rows go together.

        With them come their rows in rising order, and each row's unit as a place among theirs.
        """
        batches = [np.arange(len(units[0]))]
        if self.units.are_clusters:
            sizes = np.array([self.units.n_rows[own].sum(axis=1) for own in units])
            order = np.lexsort(sizes)
            batches = np.split(order, np.flatnonzero(np.diff(sizes[:, order]).any(axis=0)) + 1)
        for chosen in batches:
            rows: Rows = []
            places: Rows = []
            for own in units:
                flat = own[chosen].ravel()
                place = np.repeat(np.arange(len(flat)), self.units.n_rows[flat])
                keys = (self.units.rows_of(flat) * len(flat) + place).reshape(len(chosen), -1)
                row, place = np.divmod(np.sort(keys), len(flat))
                rows.append(row)
                places.append(place)
            yield chosen, rows, places


class ClustersInPlace(Wrapper):
    """Clusters or weights, for resamples that keep each row in its group.

    ``inner``'s pool has the units, and ``scheme`` resamples as if each were one row.
    """

    def __init__(self, inner: Parameter, scheme: Scheme) -> None:
        super().__init__(inner)
        assert inner.pool.units is not None
        self.units, self._scheme = inner.pool.units, scheme

    def around(self, inner: Parameter) -> Parameter:
        return ClustersInPlace(inner, self._scheme)

    def shifted(self, offsets: Floats) -> Parameter:
        return self.around(self.inner.shifted(offsets))

    def component(self, index: int) -> Parameter:
        return self.around(self.inner.component(index))

    def redrawn(self, rng: np.random.Generator) -> Parameter:
        return self.around(self.inner.redrawn(rng))

    @property
    def observed_resample(self) -> Any:
        return self._scheme.observed_resample

    @cached_property
    def _members(self) -> list[tuple[Integers, Integers]]:
        """For each group: each row's place among its clusters, and their sizes."""
        clusters = (self.units.of_row[self.pool.codes == g] for g in range(len(self.pool.sizes)))
        return [np.unique(own, return_inverse=True, return_counts=True)[1:] for own in clusters]

    def fit(self, block: Any) -> Fit:
        by_row, each = (
            self._scheme.expand_to_members(block, self.units.of_row),
            np.arange(len(block)),
        )
        places: list[Integers] = [own + each[:, None] * len(sizes) for own, sizes in self._members]
        if (w := self.units.weights) is not None:
            weights = [
                np.tile(w[self.pool.codes == g], (len(block), 1)) for g in range(len(places))
            ]
            return weighted_fit(self.inner, by_row, weights, places)
        sizes = [np.tile(sizes, (len(block), 1)) for _, sizes in self._members]
        return by_cluster(self.inner.fit(by_row), places, sizes)

    def on_splits(self, splits: Any, moments: Moments) -> Estimates:
        return self.zero_rounding_errors(super().on_splits(splits, moments))

    def workload(self, moments: Moments) -> Workload:
        return Workload(4 * self.rows_footprint + self.estimates_footprint(moments), 16)

    @property
    def degrees_of_freedom(self) -> Floats:
        """Satterthwaite's, as for independent groups of clusters."""
        masses = (
            self.units.total_weights[self.units.groups == g] for g in range(len(self.pool.sizes))
        )
        return np.array([n.sum() ** 2 / (n @ n) * (1 - 1 / len(n)) for n in masses])
