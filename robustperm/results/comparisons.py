"""The tables of ``comparisons()``: of a term, or of one factor at each level of the others."""

import pandas as pd

from robustperm._typing import Floats
from robustperm.exceptions import _warn
from robustperm.inference.intervals import Intervals
from robustperm.multitest.comparisons import Comparisons
from robustperm.plan import Plan, track
from robustperm.reporting.effects import effects_frame


def comparisons_frame(
    plan: Plan, intervals: Intervals, raw: Floats, adjusted: Floats, alpha: float
) -> pd.DataFrame:
    """The intervals are made to agree with the adjusted p-values."""
    intervals = intervals.agreeing(plan, plan.null, adjusted, alpha)
    if intervals.caveat:
        _warn(intervals.caveat)
    bounds = {"lower": intervals.lower, "upper": intervals.upper}
    values = {} if plan.offsets is None else {"value": plan.null}
    return effects_frame(plan, False, **bounds, **values, pvalue=raw, pvalue_adjusted=adjusted)


def simple_effects_frame(
    plan: Plan, levels: pd.DataFrame, adjust: str | None, alpha: float
) -> pd.DataFrame:
    """``levels`` has a row for each of the plan's effects: where its comparison is made."""
    parameter = plan.observed
    each = Comparisons(plan)
    parameter.pool.require_size(parameter.traits.min_n_variance, "comparisons()")
    with track(plan):
        intervals = each.separate_intervals(alpha) if adjust is None else each.intervals(alpha)
        raw = each.pvalues
        adjusted = each.adjusted_by(adjust, alpha)
    frame = comparisons_frame(plan, intervals, raw, adjusted, alpha)
    labels = pd.concat([levels, frame.index.to_frame(index=False)], axis=1)
    frame.index = pd.MultiIndex.from_frame(labels)
    # The rows of one level stand together, in the order of the levels.
    return frame.iloc[pd.MultiIndex.from_frame(levels).factorize()[0].argsort(kind="stable")]
