"""Plots of effects with their intervals. Ratios get a logarithmic axis."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from robustperm._options import confidence_level
from robustperm._typing import Floats
from robustperm.plan import Plan
from robustperm.reporting import plots
from robustperm.reporting.effect_table import Effect
from robustperm.reporting.effects import effect_names
from robustperm.reporting.formats import as_given, in_percent


def plot_estimates(ax: Any, plan: Plan, bounds: Floats, alpha: float) -> None:
    """Plot one effect with its interval, or several as a forest plot."""
    title = f"{confidence_level(alpha)} interval"
    if plan.null.size > 1:
        plot_effects(ax, plan, bounds, plan.null, f"Simultaneous {title}s")
    else:
        estimate = _positions(
            plan, np.array([plan.effects[0].item(), *bounds.flat, plan.null.item()])
        )
        plots.one_effect(ax, estimate.tolist(), effect_names(plan)[0], title)
        _as_ratios(plan, ax, "y")


def plot_effects(ax: Any, plan: Plan, bounds: Floats, marks: Floats, title: str) -> None:
    """Draw a forest plot. Of too many effects, keep those with the largest |t|.

    ``marks`` are the null values or margins, of shape (mark, effect). Here t is an effect's
    distance from its first mark, divided by its standard error if it has one.
    """
    effects, errors = (x.ravel() for x in plan.effects)
    labels = effect_names(plan)
    bounds = bounds.reshape(2, -1)
    marks = marks.reshape(-1, len(labels))
    with np.errstate(divide="ignore", invalid="ignore"):
        distances = np.nan_to_num(np.abs(effects - marks[0]) / np.nan_to_num(errors, nan=1.0))
    rows = np.sort(np.argsort(-distances, kind="stable")[: plots.MAX_ROWS])
    title += f"\nthe {len(rows)} clearest of {len(labels):,}" if len(rows) < len(labels) else ""
    effects, bounds, marks = (_positions(plan, x[..., rows]) for x in (effects, bounds, marks))
    plots.forest(ax, [labels[i] for i in rows], effects, bounds, marks, title)
    _as_ratios(plan, ax, "x")


def _positions(plan: Plan, effects: Floats) -> Floats:
    """Return the plotting positions. Ratios are first drawn as logarithms, for even margins."""
    if not plan.scale.is_ratio:
        return effects
    with np.errstate(divide="ignore"):
        return np.log(plan.scale.back_transformed(effects) + plan.scale.offset)


def _as_ratios(plan: Plan, ax: Any, side: str) -> None:
    """Exponentiate what was drawn as logarithms, and make the axis logarithmic."""
    if not plan.scale.is_ratio:
        return
    from matplotlib import ticker

    dimension = "xy".index(side)
    axis = getattr(ax, f"{side}axis")
    low, high = np.exp(axis.get_view_interval())
    for line in ax.lines:
        getattr(line, f"set_{side}data")(np.exp(line.get_data()[dimension]))
    for lines in ax.collections:
        segments = np.array(lines.get_segments())
        segments[..., dimension] = np.exp(segments[..., dimension])
        lines.set_segments(segments)
    ax.set(**{f"{side}scale": "log", f"{side}lim": (low, high)})
    # Linear ticks suit a narrow range of ratios, and these steps put one at no effect.
    locator: ticker.Locator = ticker.MaxNLocator(6, steps=[1, 2, 5, 10])
    if high > 8 * low:
        locator = ticker.LogLocator(subs=(1,) if high > 1000 * low else (1, 2, 5))
    axis.set_major_locator(locator)
    write = partial(in_percent, as_given) if plan.scale.offset else as_given
    axis.set_major_formatter(lambda ratio, _: write(round(ratio - plan.scale.offset, 12)))
    axis.set_minor_locator(ticker.NullLocator())
    if side == "x":
        ax.set_xlabel(plan.scale.name)


def plot_rows(
    ax: Any, labels: Sequence[str], rows: Sequence[Effect], title: str, in_one_unit: bool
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
    plots.right_margin(ax, ["{0} ({2} to {3})".format(*row.texts()) for row in rows])
    return ax


def _in_standard_errors(numbers: Floats, rows: Sequence[Effect]) -> Floats:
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
