"""Refuse a plan that the data or the arguments cannot support, before any resampling."""

from robustperm._typing import Floats
from robustperm.exceptions import InputError
from robustperm.plan import Plan
from robustperm.statistics.estimates import Moments
from robustperm.statistics.jackknife import JACKKNIFE_FAILS, jackknife_fails


def check_sizes(plan: Plan) -> None:
    """Allow a group of one observation only if the test does not need that group's variance."""
    traits = plan.observed.traits
    pool = plan.observed.pool
    can_pool = plan.form_type.is_pooled and traits.is_linear and max(pool.sizes) > 1
    is_prepivoted = plan.prepivots.analytic or plan.prepivots.draws
    if is_prepivoted or not (plan.form_type.moments == Moments.ESTIMATE or can_pool):
        pool.require_size(traits.min_n_variance, "a standard error")


def check_direction(plan: Plan) -> None:
    """Refuse a one-sided test or a nonzero null if it is unclear which group is the reference."""
    if plan.contrasts.unclear_reference and (
        plan.alternative != "two-sided" or plan.offsets is not None
    ):
        raise InputError(plan.contrasts.unclear_reference)


def check_variance(plan: Plan) -> None:
    """Refuse an inconsistent jackknife under the default. Other prepivots get a warning."""
    if plan.prepivots.automatic and jackknife_fails(plan.observed.traits, plan.moments):
        raise ValueError(JACKKNIFE_FAILS)


def check_influence_values(plan: Plan) -> None:
    """Refuse ``resampling="linearized"`` for a statistic that has no influence values."""
    if plan.resampling == "linearized" and not plan.observed.has_influences:
        raise ValueError(
            f"resampling='linearized' needs influence values, which the "
            f"{plan.observed.traits.name} does not have in these data. Use resampling='auto'."
        )


def check_attainable(plan: Plan, null: Floats, argument: str) -> None:
    """Refuse a null value outside the range of the effect."""
    low, high = plan.effect_range()
    if ((null < low) | (null > high)).any():
        raise ValueError(
            f"{argument} must lie between {low.min():g} and {high.max():g} for the "
            f"{plan.observed.traits.name}; got {null.squeeze().tolist()}."
        )
