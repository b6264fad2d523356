"""The DataFrames of ``comparisons()``: a term's contrasts, or a factor's simple effects."""

import pandas as pd

from robustperm._typing import Floats
from robustperm.exceptions import _warn
from robustperm.inference.intervals import Intervals
from robustperm.multitest.comparisons import Comparisons
from robustperm.plan import Plan, track
from robustperm.reporting.effects import effects_frame


def comparisons_frame(
    plan: Plan, intervals: Intervals, comparisons: Comparisons, adjusted: Floats, alpha: float
) -> pd.DataFrame:
    """Return a row per effect, with intervals made consistent with the adjusted p-values."""
    intervals = intervals.consistent_with(plan, plan.null, adjusted, alpha)
    if intervals.caveat:
        _warn(intervals.caveat)
    bounds = {"lower": intervals.lower, "upper": intervals.upper}
    values = {} if plan.offsets is None else {"value": plan.null}
    frame = effects_frame(
        plan,
        printed=False,
        **bounds,
        **values,
        pvalue=comparisons.pvalues,
        pvalue_adjusted=adjusted,
    )
    if plan.prepivots.automatic:
        frame["large_sample"] = comparisons.is_large_sample.ravel().astype(int)
    return frame


def simple_effects_frame(
    plan: Plan, levels: pd.DataFrame, adjust: str | None, alpha: float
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
    frame = comparisons_frame(plan, intervals, comparisons, adjusted, alpha)
    labels = pd.concat([levels, frame.index.to_frame(index=False)], axis=1)
    frame.index = pd.MultiIndex.from_frame(labels)
    # Group the rows by level, keeping the order of the levels.
    return frame.iloc[pd.MultiIndex.from_frame(levels).factorize()[0].argsort(kind="stable")]
