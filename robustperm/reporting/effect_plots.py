"""Plots of a plan's effects with their intervals. Ratios get a logarithmic axis."""

from typing import Any

import numpy as np

from robustperm._options import confidence_level
from robustperm._typing import Floats
from robustperm.plan import Plan
from robustperm.reporting import plots
from robustperm.reporting.effects import effect_names, in_percent
from robustperm.reporting.report import short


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
    axis.set_major_formatter(
        lambda ratio, _: in_percent(plan, round(ratio - plan.scale.offset, 12), short)
    )
    axis.set_minor_locator(ticker.NullLocator())
    if side == "x":
        ax.set_xlabel(plan.scale.name)
