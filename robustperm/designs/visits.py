"""Choose the statistic and the resampling scheme for each term of a repeated-measures design.

    term                        resample                          statistic
    has a between factor        permute subjects among groups     the design's, at each visit
    within only, means          flip the signs of each subject    `FlippedMeans`
    within only, others         permute each subject's visits     `ShuffledVisits`
    any, with scheme="pooled"   permute all the values            `ShuffledMeans`

With missing values, the first two use `IncompleteMeans` and `FlippedInfluence`. On a log, logit or
standardized scale, the second flips `pseudo_values`. `Visits.of_few_subjects` moves complete data
of very few subjects from the second case to the third.
"""

from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import partial

import numpy as np

from robustperm._options import listing
from robustperm._typing import Floats
from robustperm.designs.at_visits import AtVisits, ShuffledVisits
from robustperm.designs.clusters import ClustersInPlace
from robustperm.designs.combinations import Combination, combine_components
from robustperm.designs.delta_method import on_scale
from robustperm.designs.labels import component_names
from robustperm.designs.missing_visits import FlippedInfluence, IncompleteMeans
from robustperm.designs.pairs import on_pairs
from robustperm.designs.pseudo_values import pseudo_values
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

# With fewer subjects, the smallest p-value that sign flips can reach is large enough to cost power.
_MIN_SUBJECTS_TO_FLIP = 8


class Visits:
    """Repeated-measures data, from which the test of each term is built.

    ``make`` binds the statistic to a pool, and ``is_pooled`` stands for scheme="pooled". The
    attribute ``by_cell`` is the statistic of each group at each visit.
    """

    def __init__(
        self,
        make: Callable[[Pool], Parameter],
        data: Repeated,
        labels: tuple[Hashable, ...],
        is_pooled: bool,
    ) -> None:
        self._make = make
        self._is_pooled = is_pooled
        self._values = data.values
        if is_pooled and (make is not Mean or data.experiment or data.has_missing):
            raise ValueError(
                "scheme='pooled' shuffles single values, and is known to be valid only for means "
                "without missing values, clusters or covariates. Use scheme='auto'."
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
        # A mean treats the visits as separate responses.
        at_visits = make if make is Mean else partial(AtVisits, make, visits=self._visits)
        pool = pool_of(data.experiment)
        self.by_cell = IncompleteMeans(pool) if data.has_missing else in_design(at_visits, pool)
        # This raises if the statistic cannot take the response.
        component_names(self.by_cell, Response(data.values, data.responses, data.ordinal))
        self._unadjusted = pool_of(replace(data.experiment, covariates=None))

    def of_term(
        self, matrix: Floats, has_between: bool, draws: tuple[Requested, int], scale: Scale
    ) -> tuple[Scheme, Parameter]:
        """Return the scheme and the statistic of one term.

        ``matrix`` (visit, contrast) combines the visits, and ``has_between`` says whether the term
        compares groups. ``draws`` is the requested number of resamples and the seed.
        """
        pool = self._unadjusted
        scheme: Scheme
        parameter: Parameter
        n_units = sum(pool.n_units)
        values = self._values[0]  # (visit, subject). Only means use this, and have one response.
        if scale != DIFFERENCE and self._is_pooled:
            raise ValueError("scheme='pooled' compares differences. Use scheme='auto'.")
        if scale != DIFFERENCE and self._make is Mean and not has_between:
            values = pseudo_values(scale, pool.original_values(), pool.codes, weights=None)
            pool = pool.in_order(np.arange(pool.n_rows), values)
        if self._is_pooled:
            scheme = Orders(pool.values.size, *draws)
            parameter = ShuffledMeans(pool, matrix)
            scheme.noun = "permutations of all values"
        elif isinstance(self.by_cell, IncompleteMeans) and has_between:
            scheme = scheme_of(self.by_cell.pool, *draws)
            parameter = self.by_cell.combined(matrix)
        elif pool.is_missing is not None:
            scheme, parameter = flipped_with_missing(self.by_cell.pool, matrix, draws)
        elif has_between:
            scheme = scheme_of(self.by_cell.pool, *draws)
            parameter = combine_components(
                on_scale(scale, self.by_cell, has_common_sd=True), matrix
            )
        elif self._make is not Mean:
            return self._with_visits_shuffled(matrix, draws, scale)
        elif pool.units is None and matrix.size * len(pool.sizes) == 2:
            # One group at two visits gives exactly the results of the paired test.
            values = values[matrix[:, 0].argsort()]  # The subtracted visit comes first.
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
        """Do as `of_term`, but permute the visits of means too if there are too few sign flips."""
        pool = self._unadjusted
        if has_between or pool.is_missing is not None or sum(pool.n_units) >= _MIN_SUBJECTS_TO_FLIP:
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
    """Return the sign-flip test of contrasts within subjects or pairs that have missing values."""
    scheme = SignFlips(sum(pool.n_units), *draws)
    return scheme, _in_clusters(FlippedInfluence(pool, matrix), scheme)


def _in_clusters(parameter: Parameter, scheme: Scheme) -> Parameter:
    units = parameter.pool.units
    return ClustersInPlace(parameter, scheme) if units and units.are_clusters else parameter
