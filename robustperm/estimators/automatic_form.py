"""``form="auto"``: the Wald statistic, unless too few units estimate the effects' covariance.

The thresholds are where the Wald statistic's power falls away in the simulations of
docs/studies.md, "Few blocks, subjects or observations". A named prepivot keeps the Wald statistic
wherever it can be computed at all.
"""

import numpy as np

from robustperm._typing import Integers
from robustperm.forms.base import Form
from robustperm.forms.maxima import MaxT
from robustperm.forms.two_way import TwoWayF
from robustperm.forms.wald import Wald
from robustperm.plan import Plan

UNITS_PER_RESPONSE = 2  # Wald needs at least so many in each group.
RESIDUAL_DF_PER_EFFECT = 3  # Wald needs more than so many, from blocks or subjects.


def form_for_groups(plan: Plan) -> type[Form]:
    if _needs_a_direction(plan):
        return MaxT
    hypothesis, blocks = plan.hypothesis, plan.observed.n_blocks
    d, is_default = hypothesis.dimension, plan.prepivots.automatic
    if d > 1:
        is_small = is_default and _group_sizes(plan).min() < UNITS_PER_RESPONSE * d
        return MaxT if is_small or is_singular(plan) or not Wald.can_estimate(hypothesis) else Wald
    has_few = is_default and 0 < blocks - 1 <= RESIDUAL_DF_PER_EFFECT * hypothesis.rank
    return TwoWayF if hypothesis.rank > 1 and (has_few or is_singular(plan)) else Wald


def form_for_visits(plan: Plan) -> type[Form]:
    if _needs_a_direction(plan):
        return MaxT
    hypothesis, sizes = plan.hypothesis, _group_sizes(plan)
    d, is_default = hypothesis.dimension, plan.prepivots.automatic
    has_few = is_default and ((sizes - 1).sum() <= RESIDUAL_DF_PER_EFFECT * d or sizes.min() <= d)
    return TwoWayF if d > 1 and (has_few or not Wald.can_estimate(hypothesis)) else Wald


def is_singular(plan: Plan) -> bool:
    """Whether the effects' covariance rests on blocks that are no more than the effects."""
    hypothesis = plan.hypothesis
    return 0 < plan.observed.n_blocks <= hypothesis.rank * hypothesis.dimension


def _needs_a_direction(plan: Plan) -> bool:
    return plan.null.size > 1 and plan.alternative != "two-sided"


def _group_sizes(plan: Plan) -> Integers:
    """The independent units of each group that a contrast involves."""
    return np.array(plan.observed.pool.n_units)[plan.contrasts.matrix.any(axis=0)]
