"""Choose the test statistic for ``form="auto"``.

The choice is the Wald statistic, unless too few independent units estimate the covariance matrix
that it inverts. With r independent contrasts of the groups, d responses or contrasts of visits,
and n_g units in group g, the exceptions are

    max t       for a one-sided test of several effects,
    max t       for groups with d > 1, if min(n_g) < 2 d,
    two-way F   for groups in b blocks with d = 1 and r > 1, if b - 1 <= 3 r,
    two-way F   for repeated measures with d > 1, if sum(n_g - 1) <= 3 d or min(n_g) <= d.

The rule is this library's own. The thresholds are where the Wald statistic loses its power in the
simulations of docs/studies.md, "Few blocks, subjects or observations". They apply only with
``prepivot="auto"``. Under any prepivot, the same forms also replace a Wald statistic that cannot be
computed. Blocks are strata so small that all the variance is estimated between them.
"""

import numpy as np

from robustperm._typing import Integers
from robustperm.forms.base import Form
from robustperm.forms.maxima import MaxT
from robustperm.forms.two_way import TwoWayF
from robustperm.forms.wald import Wald
from robustperm.plan import Plan

UNITS_PER_RESPONSE = 2  # The fewest in each group for the Wald statistic.
RESIDUAL_DF_PER_EFFECT = 3  # The Wald statistic needs more than this, from blocks or subjects.


def form_for_groups(plan: Plan) -> type[Form]:
    """Return the form for a comparison of independent groups."""
    if _is_one_sided_with_several_effects(plan):
        return MaxT
    hypothesis = plan.hypothesis
    n_blocks = plan.observed.n_blocks
    d = hypothesis.dimension
    is_automatic = plan.prepivots.automatic
    if d > 1:
        has_small_group = is_automatic and _group_sizes(plan).min() < UNITS_PER_RESPONSE * d
        if has_small_group or is_singular(plan) or not Wald.can_estimate(hypothesis):
            return MaxT
        return Wald
    has_few_df = is_automatic and 0 < n_blocks - 1 <= RESIDUAL_DF_PER_EFFECT * hypothesis.rank
    return TwoWayF if hypothesis.rank > 1 and (has_few_df or is_singular(plan)) else Wald


def form_for_visits(plan: Plan) -> type[Form]:
    """Return the form for one term of a repeated-measures design."""
    if _is_one_sided_with_several_effects(plan):
        return MaxT
    hypothesis = plan.hypothesis
    sizes = _group_sizes(plan)
    d = hypothesis.dimension
    is_automatic = plan.prepivots.automatic
    has_few_df = is_automatic and (
        (sizes - 1).sum() <= RESIDUAL_DF_PER_EFFECT * d or sizes.min() <= d
    )
    return TwoWayF if d > 1 and (has_few_df or not Wald.can_estimate(hypothesis)) else Wald


def is_singular(plan: Plan) -> bool:
    """Return whether the effects' covariance is singular for having no more blocks than effects."""
    hypothesis = plan.hypothesis
    return 0 < plan.observed.n_blocks <= hypothesis.rank * hypothesis.dimension


def _is_one_sided_with_several_effects(plan: Plan) -> bool:
    return plan.null.size > 1 and plan.alternative != "two-sided"


def _group_sizes(plan: Plan) -> Integers:
    """Return the number of independent units in each group that a contrast involves."""
    return np.array(plan.observed.pool.n_units)[plan.contrasts.matrix.any(axis=0)]
