"""Equivalence as two one-sided tests of each effect."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from robustperm.inference.intervals import Intervals, resampled_intervals
from robustperm.plan import Plan, separate_test, track
from robustperm.resampling.progress import steps
from robustperm.safeguards.base import PValue
from robustperm.safeguards.checks import check_attainable
from robustperm.safeguards.rule import Diagnosis, diagnose, reported_pvalue


def _own_tests(plan: Plan) -> Iterator[Plan]:
    return (separate_test(plan, *place) for place in np.ndindex(plan.null.shape))


def _one_sided(plan: Plan) -> Iterator[tuple[Plan, Plan]]:
    for single in _own_tests(plan):
        yield replace(single, alternative="greater"), replace(single, alternative="less")


def two_one_sided_tests(plan: Plan, low: float, high: float) -> list[tuple[PValue, PValue]]:
    """All must reject, so no adjustment for their number is needed."""
    check_attainable(plan, np.array([[low, high]]), "Each margin")
    sides = [
        replace(side, null=np.full((1, 1), margin))
        for pair in _one_sided(plan)
        for side, margin in zip(pair, (low, high), strict=True)
    ]
    with track(plan):
        pvalues = [reported_pvalue(side) for side in steps(sides)]
    return list(zip(pvalues[::2], pvalues[1::2], strict=True))


def margin_diagnoses(plan: Plan, low: float, high: float) -> list[Diagnosis]:
    """The doubts about each effect's test at a margin that is not the value of no effect."""
    margin = np.full((1, 1), high if low == plan.observed.traits.no_effect else low)
    return [diagnose(replace(side, null=margin)) for side in _own_tests(plan)]


def equivalence_bounds(
    plan: Plan, margins: tuple[float, float], pvalues: list[tuple[PValue, PValue]], alpha: float
) -> Intervals:
    """Each effect's one-sided bounds, side by side."""
    with track(plan):
        pairs = [
            [
                resampled_intervals(side, alpha).agreeing(side, margin, own.pvalue, alpha)
                for side, margin, own in zip(steps(sides), margins, both, strict=True)
            ]
            for sides, both in zip(steps(_one_sided(plan)), pvalues, strict=True)
        ]
    lower, upper = np.array([(above.lower.item(), below.upper.item()) for above, below in pairs]).T
    caveat = max(side.caveat for pair in pairs for side in pair)
    return Intervals(
        lower, upper, f"{100 * (1 - 2 * alpha):.6g}%, from two one-sided bounds", caveat
    )
