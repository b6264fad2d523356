"""The effects of many tests as rows of one table or one forest plot, each on its own scale."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from robustperm._options import confidence_level
from robustperm._typing import Floats
from robustperm.designs.scales import Scale
from robustperm.inference.intervals import Intervals
from robustperm.plan import Plan
from robustperm.reporting import plots
from robustperm.reporting.effects import effect_names, effects_frame
from robustperm.reporting.report import short


class EffectRow(NamedTuple):
    """One effect with its interval, back-transformed to the scale of ``compare``."""

    contrast: str
    scale: Scale
    effect: float
    se: float
    lower: float
    upper: float
    value: float  # Under the null.

    def written(self, value: float) -> str:
        """Format a value; in percent for a lift, which is the only scale with an offset."""
        return f"{short(100 * value)}%" if self.scale.offset and np.isfinite(value) else cell(value)

    @property
    def interval(self) -> str:
        if np.isnan(self.lower):
            return ""
        return f"{self.written(self.lower)} to {self.written(self.upper)}"

    def cells(self, with_interval: bool) -> list[str]:
        cells = [self.written(self.effect), self.written(self.se)]
        return [*cells, self.interval] if with_interval else cells


def cell(value: float) -> str:
    """Format a number for a table: four significant digits, and NaN as ""."""
    # Adding 0.0 turns -0.0 into 0.0.
    return "" if np.isnan(value) else f"{value + 0.0:.4g}" if abs(value) < 1000 else short(value)


def effect_header(alpha: float | None) -> list[str]:
    """Return the headings of `EffectRow.cells`, with an interval unless ``alpha`` is None."""
    return [
        "effect",
        "std. error",
        *([] if alpha is None else [f"{confidence_level(alpha)} interval"]),
    ]


def effect_rows(plan: Plan, intervals: Intervals | None) -> list[EffectRow]:
    """Return a row for each of the plan's effects. Without intervals, the bounds are NaN."""
    unknown = np.full(plan.null.shape, np.nan)
    lower, upper = (unknown, unknown) if intervals is None else intervals[:2]
    numbers = effects_frame(plan, lower=lower, upper=upper, value=plan.null).to_numpy().tolist()
    return [
        EffectRow(name, plan.scale, *row)
        for name, row in zip(effect_names(plan), numbers, strict=True)
    ]


def plot_rows(
    ax: Any, labels: Sequence[str], rows: Sequence[EffectRow], title: str, in_one_unit: bool
) -> Any:
    """Draw a forest plot, in standard errors unless ``in_one_unit``, with numbers in the margin."""
    if not rows:
        raise ValueError("None of these tests estimates an effect, so there is nothing to plot.")
    if len(rows) > plots.MAX_ROWS:
        title += f"\nthe first {plots.MAX_ROWS} of {len(rows):,}"
        labels = labels[: plots.MAX_ROWS]
        rows = rows[: plots.MAX_ROWS]
    ax = plots.make_grid(ax, 1, height=plots.forest_height(len(rows)), widths=[1.7])[0]
    numbers = np.array([(row.effect, row.lower, row.upper, row.value) for row in rows]).T
    scale = rows[0].scale
    if in_one_unit:
        numbers = numbers * (100 if scale.offset else 1)
        unit = ", %" if scale.offset else ""
        name = scale.name + unit if scale.is_ratio else "effect"
    else:
        numbers = _in_standard_errors(numbers, rows)
        name = "standard errors from the null value"
    plots.forest(ax, labels, numbers[0], numbers[1:3], numbers[3:], title)
    ax.set_xlabel(name)
    plots.right_margin(ax, [f"{row.written(row.effect)} ({row.interval})" for row in rows])
    return ax


def _in_standard_errors(numbers: Floats, rows: Sequence[EffectRow]) -> Floats:
    """Return (x - null) / se, on the log scale for a ratio, where se(log r) = se(r) / r.

    ``numbers`` has the shape (4, row): effect, lower, upper and null. A row without a standard
    error uses a quarter of the range of its finite numbers.
    """
    is_ratio = np.array([row.scale.is_ratio for row in rows])
    ratios = numbers + [row.scale.offset for row in rows]
    with np.errstate(invalid="ignore", divide="ignore"):
        errors = np.array([row.se for row in rows]) / np.where(is_ratio, ratios[0], 1.0)
        deviations = np.where(is_ratio, np.log(ratios / ratios[3]), numbers - numbers[3])
        quarters = np.ptp(np.where(np.isfinite(deviations), deviations, 0.0), axis=0) / 4
        return deviations / np.where(errors > 0, errors, np.where(quarters > 0, quarters, 1.0))
