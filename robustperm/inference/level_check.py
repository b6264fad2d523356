"""Simulate a test's type I error rate on data like the user's, for ``check_level``.

Data sets are drawn in one of two ways. The procedure is the library's own.

- To test no effect by Pearson's chi-square, or between groups of binary data, every group is drawn
  with replacement from the pooled sample, unless there are frequency weights.
- Otherwise the null is first made true of the observed data (`_with_true_null`). Each group is then
  bootstrapped separately, and so keeps its own variance and shape. A design may redraw in its own
  way, as a linear model does by the wild bootstrap.

Each data set gets two p-values. One is what a fit would report, which may be that of a safeguard
test (see `safeguards.rule`). The other is from the "classical" permutation test of the
unstudentized difference or, for several effects, of the largest absolute difference; it is not an F
test. `results.rates.LevelCheck` computes the proportions that are at most alpha.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from robustperm._typing import Floats
from robustperm.forms.maxima import Difference
from robustperm.forms.shares import PearsonChiSquare
from robustperm.plan import Plan, with_classical_scheme
from robustperm.prepivots.table import Prepivots
from robustperm.resampling.repetition import repeat
from robustperm.resampling.workers import Execution
from robustperm.safeguards.rule import diagnose, reported_pvalue
from robustperm.statistics.capabilities import CanEqualize
from robustperm.statistics.pool import Pool

_MAX_ATTEMPTS = 100  # The limit on draws for one data set that the test accepts as input.


def simulate_null_pvalues(
    plan: Plan, count: int, n_resamples: int, seed: int, execution: Execution
) -> Floats:
    """Return the p-values of [0] this test and [1] the classical test, on ``count`` null data sets.

    Shapes: result (2, data set).
    """
    plan = plan.tested
    pool = plan.observed.pool
    tests_no_effect = plan.offsets is None
    has_frequency_weights = pool.counts is not None
    can_pool = tests_no_effect and len(pool.sizes) > 1 and not has_frequency_weights
    # Binary or categorical groups cannot be shifted, but drawing from the pool makes them equal.
    # Between groups, only a test of proportions replaces the permutation test.
    if can_pool and (plan.form_type is PearsonChiSquare or diagnose(plan).replaces_permutation):
        experiment = partial(_simulate_once, plan, _draw_from_pool, n_resamples)
    else:
        experiment = partial(_simulate_once, _with_true_null(plan), _draw_by_group, n_resamples)
    return np.array(repeat(experiment, count, seed, execution)).T


def _with_true_null(plan: Plan) -> Plan:
    """Transform the groups towards the null, and then set the null to whatever effect is left.

    The first step applies only to a null of no effect, and depends on the statistic. Groups get the
    pooled variance, the pooled ratio or the average correlation; for Wilcoxon's and the relative
    effects they are centred. For a location the second step suffices, since the test shifts the
    groups by its null value.
    """
    if isinstance(plan.parameter, CanEqualize) and plan.offsets is None:
        parameter, are_equal = plan.parameter.equalized()
        plan = replace(plan, parameter=parameter)
        if are_equal:
            return plan
    effects, _ = plan.effects
    return replace(plan, null=effects)


def _simulate_once(
    plan: Plan,
    draw: Callable[[Plan, np.random.Generator], Plan],
    n_resamples: int,
    rng: np.random.Generator,
    seed: int,
) -> list[float]:
    """Draw one data set, and return the p-values of this test and of the classical test."""
    simulated = replace(
        draw(plan, rng),
        scheme=plan.scheme.renewed(n_resamples, seed),
        prepivots=replace(plan.prepivots, seed=seed),
        execution=Execution(),
        every_pair=None,
    )
    classical = with_classical_scheme(simulated, n_resamples, seed).all_pairs()
    classical = replace(classical, prepivots=Prepivots(), form_type=Difference)
    if classical.null.size > 1:  # Only the studentized maximum of several effects can be one-sided.
        classical = replace(classical, alternative="two-sided")
    return [reported_pvalue(simulated).pvalue, classical.run().counts.pvalue]


def _draw_by_group(plan: Plan, rng: np.random.Generator) -> Plan:
    """Bootstrap each group. Draw again if the test refuses the data, as for a constant column."""
    for _ in range(_MAX_ATTEMPTS - 1):
        with suppress(ValueError):
            return replace(plan, parameter=plan.parameter.redrawn(rng))
    return replace(plan, parameter=plan.parameter.redrawn(rng))


def _draw_from_pool(plan: Plan, rng: np.random.Generator) -> Plan:
    """Draw every group with replacement from the pooled sample."""
    pool = plan.observed.pool
    drawn = [rng.choice(pool.original_values(), size, axis=1) for size in pool.sizes]
    return replace(plan, parameter=plan.parameter.on_pool(Pool.from_samples(drawn, pool.labels)))
