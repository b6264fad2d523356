"""The argument ``compare`` puts a plan on another scale."""

from dataclasses import replace

from robustperm.designs.delta_method import (
    check_scale,
    is_on_boundary,
    on_scale,
    scale_for,
    tail_variance,
    without_rounding,
)
from robustperm.designs.scales import DIFFERENCE, Scale
from robustperm.plan import Plan
from robustperm.scaled_plan import ScaledPlan, with_scale
from robustperm.statistics.base import Parameter


def checked_scale(scale: Scale, parameter: Parameter, labels: tuple) -> Scale:
    """The scale as it applies to this statistic, if it has a meaning for these estimates."""
    if scale == DIFFERENCE:
        return scale
    scale = scale_for(scale, parameter.traits)
    if scale.is_ratio and not scale.link:
        return scale
    check_scale(scale, parameter, estimates := without_rounding(parameter), labels)
    if scale.name == "standardized":
        return scale._replace(tail_variance=tail_variance(parameter))
    return scale._replace(sign=-1.0) if scale.link and (estimates < 0).any() else scale


def groups_on_scale(plan: Plan, scale: Scale, has_response_contrasts: bool) -> Plan:
    if (scale := checked_scale(scale, plan.parameter, plan.observed.pool.labels)) == DIFFERENCE:
        return plan
    if has_response_contrasts:
        raise ValueError(
            "compare= takes no response_contrasts. For ratios across the responses of the same "
            "rows, use RepeatedMeasuresTest(compare=...)."
        )
    if (parameter := on_scale(scale, plan.parameter)) is plan.parameter:
        return replace(plan, scale=scale)
    if plan.form_type.is_pooled:
        raise ValueError("A form that pools variances compares differences. Use form='wald'.")
    return with_scale(replace(plan, parameter=parameter), scale, plan.parameter)


def check_empty_cells(plan: Plan) -> None:
    """A pair of groups may have a ratio of 0 or infinity, but other contrasts need logarithms."""
    if not isinstance(plan, ScaledPlan) or plan.preserves_signs:
        return
    estimates = without_rounding(plan.difference)
    if (is_void := is_on_boundary(plan.scale, estimates).any(axis=1)).any():
        raise ValueError(
            f"All the rows of {plan.observed.pool.labels[is_void.argmax()]!r} have the same "
            f"outcome, so its {plan.scale.link} is infinite, and so is any average over it. "
            "Compare the cells in pairs, as in 'y ~ a:b' with comparisons(), or use "
            "compare='difference'."
        )
