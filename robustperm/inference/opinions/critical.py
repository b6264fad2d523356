"""The statistic at which a second opinion begins to reject."""

import numpy as np

from robustperm.inference.critical import direction_of
from robustperm.inference.opinions.base import Opinion
from robustperm.resampling.tails import Tail
from robustperm.statistics.base import in_data_units

_REACH, _STEPS = 20.0, 36


def opinion_critical_values(opinion: Opinion, alpha: float) -> list[float]:
    """For each tail. The null moves away from the effects, and all about the data is kept."""
    return [_in_one_tail(opinion, alpha, i) for i in range(len(opinion.plan.form.tails))]


def _in_one_tail(opinion: Opinion, alpha: float, tail: int) -> float:
    plan = opinion.plan
    scorer, form = plan.scorer(), plan.form
    observed, kind = scorer.observed()[0], form.tails[tail]
    direction = direction_of(scorer, observed, tail)
    if kind is Tail.ABSOLUTE and (plan.effects[0] < plan.null).all():
        direction = -direction
    step = in_data_units(
        plan.contrasts.matrix @ direction[..., 0], form.hypothesis.estimator.exponent
    )
    # The stretch is sinh(u), which covers every scale in few steps.
    low, high = -_REACH * (plan.alternative != "two-sided"), _REACH
    if opinion.pvalue(plan.effects[0] - step * np.sinh(high)) > alpha:
        return -np.inf if kind is Tail.LESS else np.inf
    for _ in range(_STEPS):
        middle = (low + high) / 2
        is_beyond = opinion.pvalue(plan.effects[0] - step * np.sinh(middle)) <= alpha
        low, high = (low, middle) if is_beyond else (middle, high)
    value = float(form.value(observed._replace(theta=direction * np.sinh(high)))[0])
    return abs(value) if kind is Tail.ABSOLUTE else value
