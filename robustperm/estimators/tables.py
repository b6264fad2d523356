"""When rows are resampled by their counts: those with ``freq_weights``, and many tied ones."""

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

_ALWAYS_REPEATED = 10_000  # Up to here every number is that of the repeated rows.


def as_rows_or_a_table(test: Any, settings: Settings, design: Design) -> Design:
    """Rows with counts are repeated if that is cheap or needed, and else kept as a table."""
    experiment, prepivots, total = design.experiment, settings.prepivots, sum(design.sizes)
    if experiment.frequencies is None:
        return design
    if total <= max(_ALWAYS_REPEATED, 4 * len(design.groups)):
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
    try:
        FrequencyTable(settings.make_parameter, pool).on_observed(Moments.VARIANCE)
    except ValueError:
        return with_rows_repeated(design, "For this statistic")
    return design


def with_ties_counted(plan: Plan) -> Plan:
    """The same test by other draws, which only the default may take."""
    own, prepivots = plan.as_difference.parameter, plan.prepivots
    if not prepivots.automatic or plan.scheme.exact or plan.scale.name == "standardized":
        return plan
    if not (runs := long_runs(own)) or prepivots.counts(plan.form):
        return plan
    scheme = TiedPermutations(own.pool.sizes, runs, plan.scheme.budget, prepivots.seed)
    if not isinstance(plan, ScaledPlan):
        return replace(plan, scheme=scheme, parameter=TiedMean(own.pool))
    return replace(plan, scheme=scheme, difference=TiedMean(own.pool))
