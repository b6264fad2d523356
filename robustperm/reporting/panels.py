"""The choice of a plot for the data of a completed test."""

from collections.abc import Callable
from functools import partial
from typing import Any

import pandas as pd

from robustperm._typing import Floats
from robustperm.designs.wrapper import survival_statistic
from robustperm.inputs.groupings import label_text, printed_label
from robustperm.plan import Plan
from robustperm.reporting import data_plots
from robustperm.reporting.formats import joined
from robustperm.reporting.layout import Layout
from robustperm.reporting.record import FollowUp, PlanRecord, Record

_MAX_GROUPS = 12


def data_panel(record: Record) -> Callable[[Any], None] | None:
    """Return a function that draws the data on given axes, or None if no plot suits them."""
    if record.follow_up is not None:
        return _survival_panel(record, record.follow_up)
    assert isinstance(record, PlanRecord)
    if record.cells is not None:
        return _profiles_panel(record, record.cells)
    return _groups_panel(record.plan.as_difference, record.layout, record.group_estimates[0])


def _survival_panel(record: Record, follow_up: FollowUp) -> Callable[[Any], None] | None:
    if len(follow_up.curves) > data_plots.MAX_CURVES:
        return None
    compared = None
    if isinstance(record, PlanRecord):
        statistic = survival_statistic(record.plan.parameter)
        compared = statistic.kind, statistic.setting, statistic.traits.name
    return partial(
        data_plots.curves,
        curves=list(follow_up.curves.values()),
        labels=record.curve_names,
        time=label_text(record.layout.responses[0]),
        title="Kaplan-Meier curves" + (", before adjustment" if record.layout.is_adjusted else ""),
        compared=compared,
    )


def _profiles_panel(record: PlanRecord, cells: pd.DataFrame) -> Callable[[Any], None]:
    layout = record.layout
    # The columns of `cells` are n, the estimate and se, and its rows run over visits within groups.
    estimates, errors = cells.iloc[:, 1:].to_numpy().T.reshape(2, len(layout.levels), -1)
    visits = cells.index.to_frame().to_numpy()[: estimates.shape[1], -len(layout.within) :]
    return partial(
        data_plots.profiles,
        estimates=estimates,
        errors=errors,
        groups=layout.level_names,
        visits=[printed_label(tuple(visit)) for visit in visits],
        axis_labels=(label_text(layout.within), joined(layout.responses)),
        statistic=record.plan.observed.traits.name,
        n_observed=layout.n_observed,
    )


def _groups_panel(plan: Plan, layout: Layout, estimates: Floats) -> Callable[[Any], None] | None:
    """Return the strip plot, or None unless the data are one response in a few groups."""
    observed = plan.observed
    is_one_response = len(observed.pool.values) == len(layout.responses) == 1
    if not is_one_response or not 1 < len(layout.levels) <= _MAX_GROUPS:
        return None
    if observed.pool.counts is not None:  # A frequency table's rows would look like raw data.
        return None
    return partial(
        data_plots.groups,
        samples=[x[0] + layout.origin[0] for x in observed.pool.original_samples()],
        labels=[printed_label(level) for level in layout.levels],
        axis_labels=(label_text(layout.grouping), label_text(layout.responses[0])),
        centres=(observed.traits.name, estimates[:, 0]) if observed.traits.is_location else None,
    )
