"""How often a test rejects on data resampled from the user's own, with the null made true."""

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

_MOST_TRIES = 100


def simulate_level(
    plan: Plan, count: int, n_resamples: int, seed: int, execution: Execution
) -> Floats:
    """``pvalues[test, data set]``: this test's, then the plain, unstudentized one's."""
    # Two-valued groups cannot be shifted, but drawing them all from the pool makes them equal.
    plan = plan.tested
    pool = plan.observed.pool
    is_pooled = plan.offsets is None and len(pool.sizes) > 1 and pool.counts is None
    if is_pooled and (plan.form_type is PearsonChiSquare or diagnose(plan).replaces_permutation):
        experiment = partial(_both_pvalues, plan, _from_the_pool, n_resamples)
    else:
        experiment = partial(_both_pvalues, _with_a_true_null(plan), _redrawn, n_resamples)
    return np.array(repeat(experiment, count, seed, execution)).T


def _with_a_true_null(plan: Plan) -> Plan:
    """Move the groups towards the null, and then the null to whatever effect is left.

    For a location the second step does it all, since the test shifts the groups by its null.
    """
    if isinstance(plan.parameter, CanEqualize) and plan.offsets is None:
        parameter, are_equal = plan.parameter.equalized()
        plan = replace(plan, parameter=parameter)
        if are_equal:
            return plan
    return replace(plan, null=plan.effects[0])


def _both_pvalues(
    plan: Plan,
    draw: Callable[[Plan, np.random.Generator], Plan],
    n_resamples: int,
    rng: np.random.Generator,
    seed: int,
) -> list[float]:
    drawn = replace(
        draw(plan, rng),
        scheme=plan.scheme.renewed(n_resamples, seed),
        prepivots=replace(plan.prepivots, seed=seed),
        execution=Execution(),
        every_pair=None,
    )
    plain = with_classical_scheme(drawn, n_resamples, seed).all_pairs()
    plain = replace(plain, prepivots=Prepivots(), form_type=Difference)
    if plain.null.size > 1:  # Only the studentized maximum has sides.
        plain = replace(plain, alternative="two-sided")
    return [reported_pvalue(drawn).pvalue, plain.run().counts.pvalue]


def _redrawn(plan: Plan, rng: np.random.Generator) -> Plan:
    """A draw that the test would refuse, as for a constant column, is drawn again."""
    for _ in range(_MOST_TRIES - 1):
        with suppress(ValueError):
            return replace(plan, parameter=plan.parameter.redrawn(rng))
    return replace(plan, parameter=plan.parameter.redrawn(rng))


def _from_the_pool(plan: Plan, rng: np.random.Generator) -> Plan:
    pool = plan.observed.pool
    drawn = [rng.choice(pool.original_values(), size, axis=1) for size in pool.sizes]
    return replace(plan, parameter=plan.parameter.on_pool(Pool.from_samples(drawn, pool.labels)))
