"""Which statistic, and which scheme, each term of repeated measures gets."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import partial

import numpy as np

from robustperm._options import listing
from robustperm._typing import Floats
from robustperm.designs.at_visits import AtVisits, ShuffledVisits
from robustperm.designs.clusters import ClustersInPlace
from robustperm.designs.combinations import Combination, combine_components
from robustperm.designs.delta_method import on_scale, pseudo_values
from robustperm.designs.labels import component_names
from robustperm.designs.missing_visits import FlippedInfluence, IncompleteMeans
from robustperm.designs.pairs import on_pairs
from robustperm.designs.scales import DIFFERENCE, Scale
from robustperm.designs.subject_means import FlippedMeans, ShuffledMeans
from robustperm.designs.table import in_design, scheme_of
from robustperm.inputs.design import NO_EXPERIMENT, Response
from robustperm.inputs.repeated import Repeated
from robustperm.resampling.pairs import SignFlips
from robustperm.resampling.rearrangements import Orders, Shuffles
from robustperm.resampling.scheme import Requested, Scheme
from robustperm.statistics.base import Parameter
from robustperm.statistics.derived_pools import combined
from robustperm.statistics.mean import Mean
from robustperm.statistics.pool import Pool

_FEWEST_FLIPPED = 8  # Subjects. With fewer, the smallest p-value of the flips costs power.


class Visits:
    """``by_cell`` estimates each group at each visit. ``is_pooled`` to shuffle all the values."""

    def __init__(
        self,
        make: Callable[[Pool], Parameter],
        data: Repeated,
        labels: tuple[Hashable, ...],
        is_pooled: bool,
    ) -> None:
        self._make, self._is_pooled, self._values = make, is_pooled, data.values
        if is_pooled and (make is not Mean or data.experiment or data.has_missing):
            raise ValueError(
                "scheme='pooled' shuffles single values, and is known to be valid only for means "
                "without gaps, clusters or covariates. Use scheme='auto'."
            )
        if data.experiment.covariates is not None and len(labels) == 1 and not data.has_missing:
            raise ValueError(
                "Covariates that are constant within a subject adjust comparisons of groups, and "
                "there is one group. A comparison of visits needs none: leave them out."
            )
        if make is Mean and len(data.responses) > 1:
            raise ValueError(f"Long data have one response; got {listing(data.responses)}.")
        within = data.within
        self._visits = tuple(
            ":".join(str(x[i]) for x, i in zip(within.levels, cell, strict=True))
            for cell in within.cells
        )
        pool_of = partial(Pool.of, data.values.reshape(-1, len(data.groups)), data.groups, labels)
        # A mean takes the visits as so many responses.
        at_visits = make if make is Mean else partial(AtVisits, make, visits=self._visits)
        pool = pool_of(data.experiment)
        self.by_cell = IncompleteMeans(pool) if data.has_missing else in_design(at_visits, pool)
        component_names(self.by_cell, Response(data.values, data.responses, data.ordinal))
        self._unadjusted = pool_of(replace(data.experiment, covariates=None))

    def of_term(
        self, matrix: Floats, has_between: bool, draws: tuple[Requested, int], scale: Scale
    ) -> tuple[Scheme, Parameter]:
        """``matrix[visit, contrast]`` combines the visits."""
        pool = self._unadjusted
        scheme: Scheme
        parameter: Parameter
        n_units, values = sum(pool.n_units), self._values[0]
        if scale != DIFFERENCE and self._is_pooled:
            raise ValueError("scheme='pooled' compares differences. Use scheme='auto'.")
        if scale != DIFFERENCE and self._make is Mean and not has_between:
            values = pseudo_values(scale, pool.original_values(), pool.codes, None)
            pool = pool.in_order(np.arange(pool.n_rows), values)
        if self._is_pooled:
            scheme, parameter = Orders(pool.values.size, *draws), ShuffledMeans(pool, matrix)
            scheme.noun = "permutations of all values"
        elif pool.is_missing is not None and has_between:
            pool = self.by_cell.pool
            scheme, parameter = scheme_of(pool, *draws), IncompleteMeans(pool, matrix)
        elif pool.is_missing is not None:
            scheme, parameter = flipped_with_missing(self.by_cell.pool, matrix, draws)
        elif has_between:
            scheme = scheme_of(self.by_cell.pool, *draws)
            parameter = combine_components(on_scale(scale, self.by_cell, True), matrix)
        elif self._make is not Mean:
            return self._with_visits_shuffled(matrix, draws, scale)
        elif pool.units is None and matrix.size * len(pool.sizes) == 2:
            values = values[matrix[:, 0].argsort()]  # The paired test, to the last digit.
            scheme, parameter = on_pairs(
                "mean", values, NO_EXPERIMENT, lambda n: SignFlips(n, *draws)
            )
        else:
            scheme = SignFlips(n_units, *draws)
            parameter = _in_clusters(FlippedMeans(combined(pool, matrix)), scheme)
        scheme.unit = self._unit
        return scheme, parameter

    def of_few_subjects(
        self, matrix: Floats, has_between: bool, draws: tuple[Requested, int], scale: Scale
    ) -> tuple[Scheme, Parameter]:
        """As `of_term`, but means are shuffled too where the sign flips would be too few."""
        pool = self._unadjusted
        if has_between or pool.is_missing is not None or sum(pool.n_units) >= _FEWEST_FLIPPED:
            return self.of_term(matrix, has_between, draws, scale)
        return self._with_visits_shuffled(matrix, draws, scale)

    def _with_visits_shuffled(
        self, matrix: Floats, draws: tuple[Requested, int], scale: Scale
    ) -> tuple[Scheme, Parameter]:
        scheme = Shuffles(sum(self._unadjusted.n_units), len(self._visits), *draws)
        scheme.unit = self._unit
        shuffled = ShuffledVisits(self._make, self._unadjusted, self._visits)
        return scheme, Combination(on_scale(scale, _in_clusters(shuffled, scheme)), matrix)

    @property
    def _unit(self) -> str:
        return "subject" if self._unadjusted.units is None else "cluster"


def flipped_with_missing(
    pool: Pool, matrix: Floats, draws: tuple[Requested, int]
) -> tuple[Scheme, Parameter]:
    """For contrasts within the subjects, or within pairs."""
    scheme = SignFlips(sum(pool.n_units), *draws)
    return scheme, _in_clusters(FlippedInfluence(pool, matrix), scheme)


def _in_clusters(parameter: Parameter, scheme: Scheme) -> Parameter:
    units = parameter.pool.units
    return ClustersInPlace(parameter, scheme) if units and units.are_clusters else parameter
