"""Confidence bounds for one effect of a linearized test, whose resamples fit every null value.

The test rejects a null value v if the observed statistic T(v) is more extreme than the r-th most
extreme resample, where r is `Plan.critical_rank`. That resample is found once, and a bound solves

    T(v) = its statistic,

or the same equation for the tail probabilities if there is a prepivot. For a difference, T(v) is
(effect - v) / se. For a ratio, it is Fieller's (1954) statistic.
"""

import math
from dataclasses import replace
from functools import cache

import numpy as np

from robustperm._typing import Floats
from robustperm.inference.critical import most_extreme_of_plan
from robustperm.plan import Plan
from robustperm.safeguards.search import PRECISION, bracket, root
from robustperm.statistics.base import in_data_units

_LONGEST_STRIDE = 1e9  # In standard errors. If the search needs longer steps, there is no bound.
_LARGEST_MARGIN = 1e6  # The root finder needs finite values.


def critical_keys(plan: Plan, rank: int) -> list[Floats]:
    """Return the sort keys of the ``rank``-th most extreme resample in each tail."""
    tails = range(len(plan.form.tails))
    return [top.keys[:, -1] for top in most_extreme_of_plan(plan, plan.scorer(), tails, rank)]


def reference_bound(plan: Plan, critical: Floats, tail: int, side: int, guess: float) -> float:
    """Return the lower (``side=-1``) or upper (1) bound, given one tail's `critical_keys`.

    The search starts ``guess`` standard errors from the effect.
    """
    effect, se = (x.item() for x in plan.effects)
    data_scale = in_data_units(plan.parameter.scale, plan.observed.exponent).item()
    step = side * (se if se > 0 else data_scale or 1.0)

    @cache
    def margin(distance: float) -> float:
        """Return by how much the data are beyond the critical resample; positive if rejected."""
        at_null = replace(plan, null=np.full((1, 1), effect + step * distance))
        keys = [key.values[tail].item() for key in at_null.scorer().score_observed().sort_keys]
        excesses = (x - y for x, y in zip(keys, critical.tolist(), strict=True) if x != y)
        return min(max(next(excesses, 0.0), -_LARGEST_MARGIN), _LARGEST_MARGIN)

    if (ends := bracket(lambda distance: margin(distance) > 0, guess, _LONGEST_STRIDE)) is None:
        return side * math.inf
    precision = max(PRECISION, 4 * math.ulp(effect) / abs(step))
    return effect + step * root(margin, ends, xtol=precision, maxiter=500)
