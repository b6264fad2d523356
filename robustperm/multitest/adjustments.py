"""Adjusting p-values for the number of hypotheses."""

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
    """By statsmodels' ``multipletests``. A NaN is neither adjusted nor counted.

    The two-stage methods depend on ``alpha``.
    """
    from statsmodels.stats.multitest import multipletests

    adjusted, known = pvalues.copy(), ~np.isnan(pvalues)
    if method is not None and known.any():
        with np.errstate(divide="ignore"):  # Sidak's takes the log of 1 - p.
            adjusted[known] = multipletests(pvalues[known], alpha, method)[1]
    return adjusted


def step_down(plan: Plan, raw: Floats) -> Floats:
    """Each effect meets the prepivoted maximum over itself and the less extreme effects.

    Under permutation the effects do not have their true correlation, so the maxima alone would
    not be valid when the groups differ in spread.
    """
    if raw.size == 1:
        return raw
    plan = as_maximum(plan)
    plan = replace(plan, prepivots=plan.prepivots.sharing_draws())
    form = plan.form
    assert isinstance(form, Maximum)
    z = form.standardize(plan.scorer().observed()[0]).ravel()
    tail = Tail.ABSOLUTE if plan.alternative == "two-sided" else form.tails[0]
    rising = orient(z, (tail,))[0].argsort(kind="stable")
    scorer = plan.scorer(plan.prepivots.bind(form.successive(rising), plan.scheme))
    count = partial(_count_reached, scorer, scorer.score_observed().sort_keys)
    reached = sum(map_blocks(count, plan.scheme, scorer.workload, plan.execution))
    adjusted = np.empty(raw.size)
    adjusted[rising] = stepwise_pvalues(reached, plan.scheme.count, plan.scheme.exact)
    return np.maximum(adjusted.reshape(raw.shape), raw)


def _count_reached(scorer: ParameterScorer, observed: SortKeys, block: Any) -> Integers:
    return count_true(at_least(scorer.score(block).sort_keys, observed)[0])


def stepwise_pvalues(reached: Any, n_resamples: int, exact: bool) -> Floats:
    """From counts in rising order of evidence. No step is passed before the ones above it."""
    pvalues = np.maximum(reached + (not exact), 1) / (n_resamples + (not exact))
    return np.maximum.accumulate(pvalues[::-1])[::-1]
