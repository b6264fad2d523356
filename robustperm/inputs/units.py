"""The units that an experiment assigned to groups: its rows or its clusters, within strata."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from robustperm._typing import Floats, Integers
from robustperm.inputs.design import Experiment

_COLLINEAR = 1e-7  # What is left of a standardized covariate that the others explain.


class Run(NamedTuple):
    """Neighbouring strata with the same number of units in each group."""

    strata: slice
    counts: tuple[int, ...]
    starts: tuple[int, ...]  # How many units of each group lie in earlier strata.

    @property
    def n_strata(self) -> int:
        return self.strata.stop - self.strata.start

    def cells(self, units: list[Integers]) -> list[Integers]:
        """From each group's ``units[resample, i]`` to its ``units[resample and stratum, i]``."""
        return [
            own[:, start : start + count * self.n_strata].reshape(-1, count)
            for own, start, count in zip(units, self.starts, self.counts, strict=True)
        ]


@dataclass(frozen=True)
class Units:
    """Units are numbered stratum by stratum, and strata of one composition are neighbours.

    So in every assignment, a group's units in rising order fall into the strata in the same way.
    Without strata, there is one. The shares and the covariates' centre define the estimand, so
    they stay as they are when rows are left out or redrawn.
    """

    of_row: Integers
    groups: Integers  # By unit, as observed.
    strata: Integers  # By unit.
    shares: Floats  # By stratum: its share of the rows.
    covariates: Floats  # [covariate, row]: standardized, centred in each stratum, not collinear.
    are_clusters: bool
    weights: Floats | None = None  # By row.
    frequencies: Floats | None = None  # By unit, if each stands for so many.

    @classmethod
    def of(cls, experiment: Experiment, codes: Integers) -> Units:
        """For rows in the groups ``codes``. Their order also orders the units of a stratum."""
        strata: Integers = np.zeros(len(codes), np.intp)
        unit_of_row: Integers = np.arange(len(codes))
        if experiment.strata is not None:
            strata = _renumbered(experiment.strata.codes)
        if experiment.clusters is not None:
            unit_of_row = _renumbered(experiment.clusters.codes)
        weights = None if experiment.weights is None else experiment.weights.values[0]
        mass = experiment.counts(len(codes)) if weights is None else weights
        covariates: Floats = np.empty((0, len(codes)))
        if experiment.covariates is not None:
            covariates = _standardized(experiment.covariates.values, strata, mass)
        shares, are_clusters = (
            np.bincount(strata, mass) / mass.sum(),
            experiment.clusters is not None,
        )
        groups, of_unit = np.empty((2, unit_of_row.max() + 1), np.intp)
        groups[unit_of_row], of_unit[unit_of_row] = codes, strata
        frequencies = None if experiment.frequencies is None else mass
        parts = unit_of_row, groups, of_unit, shares, covariates
        return cls(*parts, are_clusters, weights, frequencies)._in_order()

    def _in_order(self) -> Units:
        by_composition = np.lexsort(self.counts.T)
        strata = by_composition.argsort()[self.strata]
        order = strata.argsort(kind="stable")
        return replace(
            self,
            of_row=order.argsort()[self.of_row],
            groups=self.groups[order],
            strata=strata[order],
            shares=self.shares[by_composition],
            frequencies=None if self.frequencies is None else self.frequencies[order],
        )

    def __len__(self) -> int:
        return len(self.groups)

    @property
    def noun(self) -> str:
        return "cluster" if self.are_clusters else "row"

    @cached_property
    def counts(self) -> Integers:
        """``counts[stratum, group]`` of units."""
        n_groups = self.groups.max() + 1
        cells, size = self.strata * n_groups + self.groups, len(self.shares) * n_groups
        return np.bincount(cells, self.frequencies, size).astype(np.intp).reshape(-1, n_groups)

    @cached_property
    def sizes(self) -> tuple[int, ...]:
        """The units in each group."""
        return tuple(self.counts.sum(axis=0).tolist())

    @cached_property
    def n_rows(self) -> Integers:
        """By unit."""
        return np.bincount(self.of_row)

    @cached_property
    def mass(self) -> Floats:
        """By unit: the sum of its rows' weights, or their number."""
        return np.bincount(self.of_row, self.weights).astype(float)

    @cached_property
    def runs(self) -> list[Run]:
        counts = self.counts
        edges = [0, *(np.flatnonzero(np.diff(counts, axis=0).any(axis=1)) + 1).tolist()]
        before = counts.cumsum(axis=0) - counts
        return [
            Run(slice(first, stop), tuple(counts[first].tolist()), tuple(before[first].tolist()))
            for first, stop in zip(edges, [*edges[1:], len(counts)], strict=True)
        ]

    @property
    def degrees_of_freedom(self) -> Floats:
        """Of each group's variance, by counts alone, so the same in every assignment."""
        lacks_own_variance = self.counts.min(axis=1) == 1
        within = (self.counts[~lacks_own_variance] - 1).sum(axis=0)
        between = (
            max(int(lacks_own_variance.sum()) - 1, 0) / 2
        )  # Two groups in a contrast share it.
        return np.maximum(within + between - len(self.covariates) * (not self.are_clusters), 1.0)

    def sums(self, values: Floats) -> Floats:
        """From ``values[column, row]`` to ``sums[column, unit]``, with any weights."""
        values = values if self.weights is None else values * self.weights
        return np.array([np.bincount(self.of_row, column) for column in values])

    def rows_of(self, units: Integers) -> Integers:
        """The rows of these units, one unit after another."""
        if not self.are_clusters:
            return self._rows_by_unit[units]
        sizes = self.n_rows[units]
        ends = sizes.cumsum()
        places = np.repeat(self._ends[units] - ends, sizes) + np.arange(ends[-1])
        return self._rows_by_unit[places]

    @cached_property
    def _rows_by_unit(self) -> Integers:
        return self.of_row.argsort(kind="stable")

    @cached_property
    def _ends(self) -> Integers:
        return self.n_rows.cumsum()

    def at(self, rows: Integers) -> Units:
        """For the same rows in another order."""
        weights = None if self.weights is None else self.weights[rows]
        return replace(
            self, of_row=self.of_row[rows], covariates=self.covariates[:, rows], weights=weights
        )

    def made_of(self, units: Integers) -> tuple[Units, Integers]:
        """The experiment that has these units, in their present groups, and its rows.

        The first of them take the places of this one's first stratum, and so on.
        """
        rows, sizes = self.rows_of(units), self.n_rows[units]
        groups = _renumbered(self.groups[units])
        per_stratum = self.counts[:, np.unique(self.groups[units])].sum(axis=1)
        strata = np.repeat(np.arange(len(per_stratum)), per_stratum)
        shares = self.shares[self.strata[units[per_stratum.cumsum() - 1]]]
        of_row, shares = np.repeat(np.arange(len(units)), sizes), shares / shares.sum()
        made = replace(self.at(rows), of_row=of_row, groups=groups, strata=strata, shares=shares)
        return made, rows

    def bootstrap(self, rng: np.random.Generator, n_draws: int) -> list[Integers]:
        """For each group, ``positions[draw, i]`` among its units.

        Units are drawn within their stratum and group. Where a group has only one, whole strata
        are drawn instead, from those of the same composition.
        """
        parts: list[list[Integers]] = [[] for _ in self.sizes]
        for run in self.runs:
            shape, is_whole = (n_draws, run.n_strata, 1), min(run.counts) == 1
            strata = np.arange(run.n_strata)[:, None]
            if is_whole:
                strata = rng.integers(run.n_strata, size=shape)
            for own, start, count in zip(parts, run.starts, run.counts, strict=True):
                within = np.arange(count)
                if not is_whole:
                    within = np.sort(rng.integers(count, size=(*shape[:2], count)))
                own.append((start + strata * count + within).reshape(n_draws, -1))
        return [np.hstack(own) for own in parts]


def _renumbered(codes: Integers) -> Integers:
    """Without the gaps that unused codes leave."""
    return (np.bincount(codes) > 0).cumsum()[codes] - 1


def _standardized(covariates: Floats, strata: Integers, weights: Floats) -> Floats:
    """A covariate is left out if the strata and the earlier ones explain it."""
    kept, basis, sizes = [], np.empty((0, len(strata))), np.bincount(strata, weights)
    for column in covariates[np.ptp(covariates, axis=1) > 0]:
        x = (column - column[0]) / np.ptp(column)
        x = (x - (np.bincount(strata, weights * x) / sizes)[strata]) / x.std()
        left = x - basis @ x @ basis
        if left.std() > _COLLINEAR:
            kept.append(x / x.std())
            basis = np.vstack([basis, left / np.linalg.norm(left)])
    return np.reshape(kept, (len(kept), len(strata)))
