"""The safeguard test of a contrast of weighted proportions with few events.

If a group's heavily weighted observations happen to have no events, both its estimate and its
variance are too low. So a group with weights w and weighted proportion p is also treated as a
binomial sample, with Kish's effective size and the effective count

    n = sum(w)² / sum(w²),    x = n p.

The score statistic of Miettinen and Nurminen (1985) for these counts (see `binomial_tails`), whose
variance is that under the null, is referred to the standard normal distribution. This use of that
test is the library's own.
"""

from functools import partial

import numpy as np

from robustperm import _thresholds
from robustperm._typing import Floats
from robustperm.inputs.weights import effective_sizes
from robustperm.plan import Plan
from robustperm.safeguards.base import Safeguard, t_log_pvalues
from robustperm.safeguards.binomial_tails import contrast_scores
from robustperm.safeguards.bounds import Search
from robustperm.statistics.estimates import Moments


def _risks_and_sizes(plan: Plan) -> tuple[Floats, Floats] | None:
    """Return each group's p and n, or None unless these are weighted risks with few events."""
    observed = plan.observed
    pool = observed.pool
    if pool.units is None or (w := pool.units.weights) is None or not observed.traits.is_linear:
        return None
    if (
        len(pool.sizes) == 1
        or len(pool.values) > 1
        or not np.isin(pool.original_values(), (0, 1)).all()
    ):
        return None
    sizes = effective_sizes(w, pool.codes)
    risks = observed.describe(Moments.ESTIMATE)[0][:, 0].clip(0, 1)
    n_events = (np.minimum(risks, 1 - risks) * sizes).min()
    return (risks, sizes) if n_events < _thresholds.FEW_EVENTS else None


def has_few_weighted_events(plan: Plan) -> bool:
    """Return whether the plan compares weighted proportions, and some group has few events."""
    return _risks_and_sizes(plan) is not None


def effective_count_tests(plan: Plan) -> list[Safeguard]:
    """Return the score test if one contrast of weighted risks has few events, or else none."""
    if plan.null.size > 1 or (risks_and_sizes := _risks_and_sizes(plan)) is None:
        return []
    max_effect = np.abs(plan.contrasts.matrix).sum() / 2
    log_pvalues = partial(_log_pvalue, plan, *risks_and_sizes, max_effect)
    search = Search(limits=(-max_effect, max_effect))
    return [Safeguard("a score test of the effective counts", plan, log_pvalues, search)]


def _log_pvalue(
    plan: Plan, risks: Floats, sizes: Floats, max_effect: float, null: Floats
) -> Floats:
    limit = (1 - 1e-9) * max_effect  # At the ends of the range, the score has no variance.
    value = float(np.clip(null.item(), -limit, limit))
    z = contrast_scores((risks * sizes)[None], sizes, plan.contrasts.matrix[0], value)
    return t_log_pvalues(z, plan.alternative)
