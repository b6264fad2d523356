"""A plan's effects as labelled frames."""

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

_ON_THE_SCALE = ("lower", "upper", "value")


def component_index(plan: Plan) -> pd.Index:
    name = "response" if plan.observed.traits.is_per_response else "component"
    name = phrases_of(plan.observed).component or name
    return pd.Index(plan.components, name=name, tupleize_cols=False)


def by_component(index: pd.Index, plan: Plan) -> pd.Index:
    """With a second level if the observed has several components."""
    if len(plan.components) == 1:
        return index
    components = component_index(plan)
    return pd.MultiIndex.from_product([index, components], names=[index.name, components.name])


def effect_labels(plan: Plan, printed: bool = True) -> list[str]:
    """For repeated measures. A side on which the term has no factor has an empty label."""

    def crossed(*labels: str) -> str:
        parts = [label for label in labels if label]
        if len(parts) == 1:
            return parts[0]
        return " x ".join(x if ") x (" in x else f"({x})" for x in parts)

    between = plan.contrasts.printed if printed else plan.contrasts.labels
    within = plan.printed_components if printed else plan.components
    return [_on_scale(plan, crossed(a, str(b))) for a in between for b in within]


def contrast_labels(plan: Plan, printed: bool = True) -> list[str]:
    contrasts = plan.contrasts
    return [_on_scale(plan, x) for x in (contrasts.printed if printed else contrasts.labels)]


def _on_scale(plan: Plan, label: str) -> str:
    """'b - a' becomes 'b / a'. Any other contrast keeps its label, which is then of logarithms."""
    scale = plan.scale
    if scale.name == "difference":
        return label
    minus_one = " - 1" if scale.less else ""
    if not scale.link:
        return f"odds of {label}{minus_one}" if scale.is_ratio else f"{label}, standardized"
    bare = _without_levels(plan, label)
    parts = [part.count(" - ") for part in bare.split(") x (")]
    if set(parts) != {1} or any(mark in bare for mark in (" + ", "*", "/", "mean")):
        ratio = f"exp({scale.link} contrast {label})"
    else:
        signs = {found.start() + 1 for found in re.finditer(" - ", bare)}
        ratio = "".join("/" if i in signs else x for i, x in enumerate(label))
        if scale.link == "logit":
            ratio = f"odds {ratio}"
    return ratio + minus_one


def _without_levels(plan: Plan, label: str) -> str:
    """Blanked out, so that a level such as '5 mg/kg' or '18 - 25' is not read as arithmetic."""
    levels = {x for cell in plan.observed.pool.labels for x in label_text(cell).split(":")}
    for level in sorted(levels, key=len, reverse=True):
        if re.search(r" - | \+ |[*/]|mean", level):
            label = label.replace(level, "_" * len(level))
    return label


def written(plan: Plan, effect: float, write: Callable[[float], str] = number) -> str:
    """An effect on the plan's link, as the user reads it. A lift is in percent."""
    return in_percent(plan, float(plan.back_transformed(effect)), write)


def in_percent(plan: Plan, shown: float, write: Callable[[float], str] = number) -> str:
    is_a_lift = plan.scale.less and math.isfinite(shown)
    return f"{write(100 * shown)}%" if is_a_lift else write(shown)


def effects_index(plan: Plan, printed: bool) -> pd.Index:
    """A frame keeps the levels as they are. ``printed`` labels say what they stand for."""
    if plan.observed.traits.scope is Scope.MODEL:
        return pd.Index(plan.components, name=plan.observed.traits.name, tupleize_cols=False)
    if plan.within is not None:
        return pd.Index(effect_labels(plan, printed), name="contrast")
    return by_component(pd.Index(contrast_labels(plan, printed), name="contrast"), plan)


def effect_names(plan: Plan) -> list[str]:
    index = effects_index(plan, printed=True)
    return [", ".join(map(label_text, x if index.nlevels > 1 else [x])) for x in index]


def effects_frame(plan: Plan, printed: bool = False, **more: Floats) -> pd.DataFrame:
    """A row for each contrast and component. Each of ``more`` is [contrast, component]."""
    effects, errors = plan.scale.back_transformed_with_errors(*plan.effects)
    columns = {"effect": effects, "se": errors}
    columns |= {
        name: plan.back_transformed(x) if name in _ON_THE_SCALE else x for name, x in more.items()
    }
    values = np.column_stack([each.ravel() for each in columns.values()])
    return pd.DataFrame(values, effects_index(plan, printed), list(columns))


def effects_table(plan: Plan, frame: pd.DataFrame) -> Table:
    """Of such a frame, under the name of its scale."""
    if plan.scale.less:
        own = frame.columns.intersection(["effect", "se", *_ON_THE_SCALE])
        frame = frame.assign(**{x: frame[x].map(partial(in_percent, plan)) for x in own})
    name = plan.scale.name if plan.scale.is_ratio else "effect"
    return Table.from_frame(frame.rename(columns={"effect": name}))
