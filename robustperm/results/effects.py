"""A plan's effects as labelled frames."""

import pandas as pd

from robustperm._typing import Floats
from robustperm.inference.plan import Plan


def component_index(plan: Plan) -> pd.Index:
    name = "response" if plan.estimator.is_per_response else "component"
    return pd.Index(plan.components, name=name, tupleize_cols=False)


def by_component(index: pd.Index, plan: Plan) -> pd.Index:
    """With a second level if the parameter has several components."""
    if len(plan.components) == 1:
        return index
    components = component_index(plan)
    return pd.MultiIndex.from_product([index, components], names=[index.name, components.name])


def effects_frame(plan: Plan, **more: Floats) -> pd.DataFrame:
    """A row for each contrast and component. Each of ``more`` is [contrast, component]."""
    effects, errors = plan.effects
    columns = {"effect": effects, "se": errors, **more}
    index = by_component(pd.Index(plan.contrasts.labels, name="contrast"), plan)
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index)
