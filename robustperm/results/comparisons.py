"""The DataFrames of ``comparisons()``: a term's contrasts, or a factor's simple effects."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from robustperm._typing import Floats
from robustperm.exceptions import _warn
from robustperm.inference.intervals import Intervals
from robustperm.multitest.comparisons import Comparisons
from robustperm.plan import Plan, track
from robustperm.reporting.effects import compared_groups, effects_index
from robustperm.reporting.record import PlanRecord

Pair = tuple[Hashable, Hashable]


def compared_pairs(plan: Plan, record: PlanRecord) -> list[Pair]:
    """Return the two levels that each of the plan's effects compares; see `compared_groups`."""
    matrix = plan.contrasts.matrix
    if plan.within is None or record.cells is None:
        pairs = [compared_groups(row, record.layout.levels) for row in matrix]
        return [pair for pair in pairs for _ in plan.components]
    cells = record.cells.index.tolist()
    return [compared_groups(np.kron(row, x), cells) for row in matrix for x in plan.within]


def comparisons_frame(
    plan: Plan,
    intervals: Intervals,
    comparisons: Comparisons,
    adjusted: Floats,
    alpha: float,
    pairs: list[Pair],
) -> pd.DataFrame:
    """Return a row per effect, with intervals made consistent with the adjusted p-values."""
    intervals = intervals.consistent_with(plan, plan.null, adjusted, alpha)
    if intervals.caveat:
        _warn(intervals.caveat)
    effects, errors = plan.scale.back_transformed_with_errors(*plan.effects)
    lower, upper, value = map(plan.back_transformed, (*intervals[:2], plan.null))
    columns = {"effect": effects, "se": errors, "lower": lower, "upper": upper}
    columns |= {} if plan.offsets is None else {"value": value}
    columns |= {"pvalue": comparisons.pvalues, "pvalue_adjusted": adjusted}
    if plan.prepivots.automatic:
        columns["large_sample"] = comparisons.is_large_sample.astype(int)
    groups = dict(zip(("group", "reference"), map(list, zip(*pairs, strict=True)), strict=True))
    values = {name: column.ravel() for name, column in columns.items()}
    return pd.DataFrame(values | groups, effects_index(plan, printed=False))


def simple_effects_frame(
    plan: Plan, record: PlanRecord, levels: pd.DataFrame, adjust: str | None, alpha: float
) -> pd.DataFrame:
    """Test one factor's effects at each level of the others, adjusted as one family.

    ``levels`` has a row for each of the plan's effects, with the levels of the other factors.
    """
    observed = plan.observed
    comparisons = Comparisons(plan)
    observed.pool.require_size(observed.traits.min_n_variance, "comparisons()")
    with track(plan):
        intervals = (
            comparisons.separate_intervals(alpha)
            if adjust is None
            else comparisons.intervals(alpha)
        )
        adjusted = comparisons.adjusted_by(adjust, alpha)
    pairs = compared_pairs(plan, record)
    frame = comparisons_frame(plan, intervals, comparisons, adjusted, alpha, pairs)
    labels = pd.concat([levels, frame.index.to_frame(index=False)], axis=1)
    frame.index = pd.MultiIndex.from_frame(labels)
    # Group the rows by level, keeping the order of the levels.
    return frame.iloc[pd.MultiIndex.from_frame(levels).factorize()[0].argsort(kind="stable")]
