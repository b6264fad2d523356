"""Multiplicity adjustments: the max-t step-down by permutation, and statsmodels' methods.

Number the m effects from the least to the most extreme observed statistic, and let M_j be the
maximum over the effects 1, ..., j. The step-down p-values of Westfall and Young (1993) are

    q_j = P*(M_j* >= M_j),    adjusted p_j = max(q_j, ..., q_m),

where P* is the permutation distribution. `step_down` departs from this in two ways. No adjusted
p-value is below the effect's unadjusted one. And each M_j is first prepivoted, that is, replaced by
its estimated tail probability (Fogarty 2021, section 3): permuted effects do not have their true
correlation, so the raw maxima need not be valid when the groups' variances differ.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from robustperm._options import check_choice
from robustperm._typing import Floats, Integers
from robustperm.forms.maxima import Maximum
from robustperm.plan import Plan, as_maximum
from robustperm.prepivots.scorer import ParameterScorer
from robustperm.resampling.run import map_blocks
from robustperm.resampling.tails import SortKeys, Tail, at_least, count_true, orient

STEP_DOWN = "max_t"


def check_adjustment(adjust: Any) -> None:
    """Raise unless ``adjust`` is None, "max_t" or a method of ``multipletests``."""
    if adjust is not None and not (isinstance(adjust, str) and adjust == STEP_DOWN):
        from statsmodels.stats.multitest import multitest_alias, multitest_methods_names

        if not (isinstance(adjust, str) and adjust.lower() in multitest_alias):
            names = [
                STEP_DOWN,
                "bonferroni",
                "sidak",
                "holm",
                "holm-sidak",
                "simes-hochberg",
                "hommel",
            ]
            check_choice(
                "adjust", adjust, [*names, *(n for n in multitest_methods_names if "fdr" in n)]
            )


def adjust_pvalues(pvalues: Floats, method: str | None, alpha: float) -> Floats:
    """Adjust p-values with statsmodels' ``multipletests``.

    A NaN is neither adjusted nor counted. The two-stage methods depend on ``alpha``.
    """
    from statsmodels.stats.multitest import multipletests

    adjusted = pvalues.copy()
    is_tested = ~np.isnan(pvalues)
    if method == "holm":
        adjusted[is_tested] = holm(pvalues[is_tested])
    elif method is not None and is_tested.any():
        with np.errstate(divide="ignore"):  # Sidak's method takes the log of 1 - p.
            _, corrected, *_ = multipletests(pvalues[is_tested], alpha, method)
        adjusted[is_tested] = corrected
    return adjusted


def holm(pvalues: Floats) -> Floats:
    """Adjust p-values by Holm's (1979) method. That of statsmodels collects garbage, slowly."""
    ascending = pvalues.argsort(kind="stable")
    adjusted = np.maximum.accumulate(pvalues[ascending] * np.arange(len(pvalues), 0, -1))
    return adjusted.clip(max=1)[ascending.argsort()]


def step_down(plan: Plan, raw: Floats) -> Floats:
    """Return the step-down p-values of the effects, each at least its ``raw`` p-value."""
    if raw.size == 1:
        return raw
    plan = as_maximum(plan)
    plan = replace(plan, prepivots=plan.prepivots.sharing_draws())
    form = plan.form
    assert isinstance(form, Maximum)
    estimates, _ = plan.scorer().observed()
    z = form.standardize(estimates).ravel()
    tail = Tail.ABSOLUTE if plan.alternative == "two-sided" else form.tails[0]
    ascending = orient(z, (tail,))[0].argsort(kind="stable")
    scorer = plan.scorer(plan.prepivots.bind(form.successive(ascending), plan.resamples))
    count = partial(_count_reached, scorer, scorer.score_observed().sort_keys)
    reached = sum(map_blocks(count, plan.resamples, scorer.workload, plan.execution))
    adjusted = np.empty(raw.size)
    adjusted[ascending] = stepwise_pvalues(reached, plan.resamples.count, plan.resamples.exact)
    return np.maximum(adjusted.reshape(raw.shape), raw)


def _count_reached(scorer: ParameterScorer, observed: SortKeys, block: Any) -> Integers:
    """Count, for each j, the resamples whose M_j is at least as extreme as the observed one."""
    return count_true(at_least(scorer.score(block).sort_keys, observed)[0])


def count_maxima(scores: Floats, thresholds: Floats, running_maximum: Floats) -> Integers:
    """Count, for each j, the draws whose maximum of ``scores[: j + 1]`` reaches ``thresholds[j]``.

    That maximum includes ``running_maximum``, which is updated in place. ``scores`` is overwritten.

    Shapes: scores (column, draw); thresholds (column,); running_maximum (draw,).
    """
    previous = running_maximum
    for row in scores:
        previous = np.maximum(previous, row, out=row)
    running_maximum[:] = previous
    return count_true(scores >= thresholds[:, None].astype(scores.dtype))


def stepwise_pvalues(reached: Any, n_resamples: int, exact: bool) -> Floats:
    """Convert the tail counts of M_1, ..., M_m to adjusted p-values, max(q_j, ..., q_m).

    For a count c of B resamples, q = (1 + c) / (1 + B) or, if they were enumerated (``exact``),
    max(c, 1) / B.
    """
    pvalues = np.maximum(reached + (not exact), 1) / (n_resamples + (not exact))
    return np.maximum.accumulate(pvalues[::-1])[::-1]
