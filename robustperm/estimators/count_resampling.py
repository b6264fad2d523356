"""Decide when to resample counts of identical observations instead of single observations.

Under permutation, the number of copies of each distinct observation that a group receives is
multivariate hypergeometric. Drawing those counts gives the same permutation distribution as
permuting all the copies, and is faster for large data. This is done for data with
``freq_weights`` (`FrequencyTable`), and for the mean of heavily tied data (`TiedPermutations`).
"""

from dataclasses import replace
from typing import Any

import numpy as np

from robustperm.designs.frequency_weights import FrequencyTable
from robustperm.estimators.settings import Settings
from robustperm.inputs.design import Design
from robustperm.inputs.weights import with_rows_repeated
from robustperm.plan import Plan
from robustperm.prepivots.edgeworth import Edgeworth
from robustperm.resampling.ties import TiedPermutations
from robustperm.scaled_plan import ScaledPlan
from robustperm.statistics.estimates import Moments
from robustperm.statistics.pool import Pool
from robustperm.statistics.tied_mean import TiedMean, long_runs

# Up to this total count the rows are repeated, so every number equals that of the expanded data.
_MAX_ALWAYS_EXPANDED = 10_000


def expand_or_keep_counts(test: Any, settings: Settings, design: Design) -> Design:
    """Repeat each row by its frequency weight if that is cheap or necessary.

    The text passed with each case begins the error message for a table that is too large to expand.
    """
    experiment = design.experiment
    prepivots = settings.prepivots
    total = sum(design.sizes)
    if experiment.frequencies is None:
        return design
    # Counts are also expanded if they average at most 4 a row, where they would save little.
    if total <= max(_MAX_ALWAYS_EXPANDED, 4 * len(design.groups)):
        return with_rows_repeated(design, "With so few rows")
    if design.has_missing:
        return with_rows_repeated(design, "With incomplete responses")
    if experiment.clusters is not None or experiment.covariates is not None:
        return with_rows_repeated(design, "With clusters or covariates")
    needs_rows = prepivots.analytic is Edgeworth or (prepivots.draws and not prepivots.automatic)
    if needs_rows or settings.form_type.is_pooled or settings.form_type.moments == Moments.ESTIMATE:
        return with_rows_repeated(design, "With this form or prepivot")
    if test.response_contrasts is not None:
        return with_rows_repeated(design, "With response_contrasts")
    pool = Pool.from_design(design)
    if np.min(pool.sizes if pool.units is None else pool.units.counts) < 3:
        return with_rows_repeated(design, "Since a group has under 3 rows in a stratum")
    try:  # Check that the statistic and its variance can be computed from counts.
        FrequencyTable(settings.make_parameter, pool).on_observed(Moments.VARIANCE)
    except ValueError:
        return with_rows_repeated(design, "For this statistic")
    return design


def with_ties_counted(plan: Plan) -> Plan:
    """Draw counts of tied values where that is faster, for the mean of a large sample.

    The test is the same, but its random draws differ, so only ``prepivot="auto"`` does this.
    """
    parameter = plan.as_difference.parameter
    prepivots = plan.prepivots
    if not prepivots.automatic or plan.scheme.exact or plan.scale.name == "standardized":
        return plan
    # Permute as usual unless there are long runs of ties and no bootstrap prepivot.
    if not (runs := long_runs(parameter)) or prepivots.counts(plan.form):
        return plan
    scheme = TiedPermutations(parameter.pool.sizes, runs, plan.scheme.budget, prepivots.seed)
    if not isinstance(plan, ScaledPlan):
        return replace(plan, scheme=scheme, parameter=TiedMean(parameter.pool))
    return replace(plan, scheme=scheme, difference=TiedMean(parameter.pool))
