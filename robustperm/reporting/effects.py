"""The labels, DataFrames and tables of a plan's effects, on the scale of ``compare``.

A plan holds its effects on a link, such as the log of a ratio (see `designs.scales`), and they are
back-transformed here. A lift is a ratio less 1, and is the only scale with an ``offset``.
"""

import math
import re
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from robustperm._typing import Floats
from robustperm.inputs.groupings import label_text
from robustperm.plan import Plan
from robustperm.reporting.phrases import phrases_of
from robustperm.reporting.summary import Table, number
from robustperm.statistics.traits import Scope

_BACK_TRANSFORMED = ("lower", "upper", "value")


def component_index(plan: Plan) -> pd.Index:
    """Return the index of the statistic's components, such as its responses or categories."""
    name = "response" if plan.observed.traits.is_per_response else "component"
    name = phrases_of(plan.observed).component or name
    return pd.Index(plan.components, name=name, tupleize_cols=False)


def by_component(index: pd.Index, plan: Plan) -> pd.Index:
    """Add a second level to ``index`` if the statistic has several components."""
    if len(plan.components) == 1:
        return index
    components = component_index(plan)
    return pd.MultiIndex.from_product([index, components], names=[index.name, components.name])


def effect_labels(plan: Plan, printed: bool = True) -> list[str]:
    """Return the labels of repeated measures: between-subject crossed with within-subject.

    A side on which the term has no factor has an empty label, which is left out.
    """

    def crossed(*labels: str) -> str:
        parts = [label for label in labels if label]
        if len(parts) == 1:
            return parts[0]
        return " x ".join(x if ") x (" in x else f"({x})" for x in parts)

    between = plan.contrasts.printed if printed else plan.contrasts.labels
    within = plan.printed_components if printed else plan.components
    return [_on_scale(plan, crossed(a, str(b))) for a in between for b in within]


def contrast_labels(plan: Plan, printed: bool = True) -> list[str]:
    """Return the contrasts' labels on the plan's scale, such as 'b - a' or 'b / a'."""
    contrasts = plan.contrasts
    return [_on_scale(plan, x) for x in (contrasts.printed if printed else contrasts.labels)]


def _on_scale(plan: Plan, label: str) -> str:
    """Turn 'b - a' into 'b / a' for a ratio. Other contrasts are named as being on the link."""
    scale = plan.scale
    if scale.name == "difference":
        return label
    minus_one = " - 1" if scale.offset else ""
    if not scale.link:
        return f"odds of {label}{minus_one}" if scale.is_ratio else f"{label}, standardized"
    masked = _without_levels(plan, label)
    # A ratio needs one plain difference in each factor of an interaction "(b - a) x (d - c)".
    parts = [part.count(" - ") for part in masked.split(") x (")]
    if set(parts) != {1} or any(mark in masked for mark in (" + ", "*", "/", "mean")):
        ratio = f"exp({scale.link} contrast {label})"
    else:
        signs = {match.start() + 1 for match in re.finditer(" - ", masked)}
        ratio = "".join("/" if i in signs else x for i, x in enumerate(label))
        if scale.link == "logit":
            ratio = f"odds {ratio}"
    return ratio + minus_one


def _without_levels(plan: Plan, label: str) -> str:
    """Blank out levels such as '5 mg/kg' or '18 - 25', which would be read as arithmetic."""
    levels = {x for cell in plan.observed.pool.labels for x in label_text(cell).split(":")}
    for level in sorted(levels, key=len, reverse=True):
        if re.search(r" - | \+ |[*/]|mean", level):
            label = label.replace(level, "_" * len(level))
    return label


def written(plan: Plan, effect: float, write: Callable[[float], str] = number) -> str:
    """Back-transform an effect from the plan's link, and format it. A lift is in percent."""
    return in_percent(plan, float(plan.back_transformed(effect)), write)


def in_percent(plan: Plan, effect: float, write: Callable[[float], str] = number) -> str:
    """Format a back-transformed effect, in percent if it is a lift."""
    is_a_lift = plan.scale.offset and math.isfinite(effect)
    return f"{write(100 * effect)}%" if is_a_lift else write(effect)


def effects_index(plan: Plan, printed: bool) -> pd.Index:
    """Return the effects' index. ``printed`` labels name the variable, as in 'dose 10'."""
    if plan.observed.traits.scope is Scope.MODEL:
        return pd.Index(plan.components, name=plan.observed.traits.name, tupleize_cols=False)
    if plan.within is not None:
        return pd.Index(effect_labels(plan, printed), name="contrast")
    return by_component(pd.Index(contrast_labels(plan, printed), name="contrast"), plan)


def effect_names(plan: Plan) -> list[str]:
    """Return the printed label of each effect."""
    index = effects_index(plan, printed=True)
    return [", ".join(map(label_text, x if index.nlevels > 1 else [x])) for x in index]


def effects_frame(plan: Plan, printed: bool = False, **more: Floats) -> pd.DataFrame:
    """Return a row per contrast and component, with the back-transformed effect and its error.

    ``more`` are further columns, of shape (contrast, component). Bounds and null values among them
    are back-transformed too.
    """
    effects, errors = plan.scale.back_transformed_with_errors(*plan.effects)
    columns = {"effect": effects, "se": errors}
    columns |= {
        name: plan.back_transformed(x) if name in _BACK_TRANSFORMED else x
        for name, x in more.items()
    }
    values = np.column_stack([column.ravel() for column in columns.values()])
    return pd.DataFrame(values, effects_index(plan, printed), list(columns))


def effects_table(plan: Plan, frame: pd.DataFrame) -> Table:
    """Format an `effects_frame`, with a ratio's name as the heading of the effects."""
    if plan.scale.offset:
        columns = frame.columns.intersection(["effect", "se", *_BACK_TRANSFORMED])
        frame = frame.assign(**{x: frame[x].map(partial(in_percent, plan)) for x in columns})
    name = plan.scale.name if plan.scale.is_ratio else "effect"
    return Table.from_frame(frame.rename(columns={"effect": name}))
