"""The panels of a plan's plot: its data, and its effects with their intervals."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from robustperm._options import confidence_level
from robustperm._typing import Floats
from robustperm.inputs.groupings import label_text, printed_label
from robustperm.plan import Plan
from robustperm.reporting import data_plots, plots
from robustperm.reporting.effects import effect_names, effects_frame
from robustperm.reporting.layout import Layout

_MOST_GROUPS = 12


def groups_panel(plan: Plan, layout: Layout, estimates: Floats) -> Callable[[Any], None] | None:
    """None where the data are not one response in a few groups."""
    observed = plan.observed
    is_one_response = len(observed.pool.values) == len(layout.responses) == 1
    if not is_one_response or not 1 < len(layout.levels) <= _MOST_GROUPS:
        return None
    if observed.pool.counts is not None:  # Its distinct rows would pass for the data.
        return None
    return partial(
        data_plots.groups,
        samples=[x[0] + layout.origin[0] for x in observed.pool.original_samples()],
        labels=[printed_label(level) for level in layout.levels],
        names=(label_text(layout.grouping), label_text(layout.responses[0])),
        centres=(observed.traits.name, estimates[:, 0]) if observed.traits.is_location else None,
    )


def plot_estimates(ax: Any, plan: Plan, bounds: Floats, alpha: float) -> None:
    title = f"{confidence_level(alpha)} interval"
    if plan.null.size > 1:
        plot_effects(ax, plan, bounds, plan.null, f"Simultaneous {title}s")
    else:
        estimate = [plan.effects[0].item(), *bounds.flat, plan.null.item()]
        plots.one_effect(ax, estimate, effect_names(plan)[0], title)


def plot_effects(ax: Any, plan: Plan, bounds: Floats, marks: Floats, title: str) -> None:
    """A forest plot. Of too many effects, those furthest from their marks are shown."""
    frame, labels = effects_frame(plan), effect_names(plan)
    effects, bounds = frame["effect"].to_numpy(), bounds.reshape(2, -1)
    marks = marks.reshape(-1, len(frame))
    distances = (frame["effect"] - marks[0]).abs() / frame["se"].fillna(1.0)
    rows = np.sort(np.argsort(-distances.fillna(0.0).to_numpy(), kind="stable")[: plots.MOST_ROWS])
    title += f"\nthe {len(rows)} clearest of {len(frame):,}" if len(rows) < len(frame) else ""
    plots.forest(
        ax, [labels[i] for i in rows], effects[rows], bounds[:, rows], marks[:, rows], title
    )
