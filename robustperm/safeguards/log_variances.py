"""Variances compared through their logarithms, whose errors depend on the kurtosis alone.

The variance of log s² is about (kurtosis - 1) / n. A sample that misses its long tail understates
both its variance and its kurtosis. So a variance's upper limit takes the largest of the group's own
kurtosis, the pooled one, and 3 + 3 skewness², plus half the standard error of a normal sample's
kurtosis. The groups' limits add in squares to a contrast's.
"""

import numpy as np
from scipy import special

from robustperm._typing import Floats
from robustperm.plan import Plan
from robustperm.prepivots.welch import log_t_tail
from robustperm.safeguards.edgeworth_tails import SIDES
from robustperm.statistics.estimates import divide_or_zero


class LogVariances:
    """Of the plan's effects, ``[contrast, component]``, in working units."""

    def __init__(self, plan: Plan) -> None:
        observed, self._alternative = plan.observed, plan.alternative
        skewness, kurtosis = observed.pool.shapes
        n, df = np.array(observed.pool.sizes)[:, None], observed.degrees_of_freedom[:, None]
        pooled = (n * kurtosis).sum(axis=0) / n.sum()
        guarded = np.maximum(np.maximum(kurtosis, pooled), 3 + 3 * skewness**2) + np.sqrt(6 / n)
        theta = plan.estimates.theta[..., 0]
        own = divide_or_zero(plan.estimates.variance[..., 0], theta**2) + 2 / (n * df)
        self._down, self._up = np.sqrt([own, own + (guarded - kurtosis) / df])
        self._terms = plan.contrasts.matrix[..., None] * theta  # [contrast, group, component]
        used = (plan.contrasts.matrix**2)[..., None] * self._up**2
        self._df = used.sum(axis=1) ** 2 / (used**2 / df).sum(axis=1)

    def _distance(self, t: Floats, side: int) -> Floats:
        """How far the effect is from its bound at ``t`` errors; ``side`` is 1 for the lower."""
        errors = np.where(side * self._terms > 0, -self._down, self._up)
        return np.linalg.norm(self._terms * np.expm1(np.minimum(t[:, None] * errors, 200)), axis=1)

    def reach(self, level: float, side: int) -> Floats:
        return self._distance(-special.stdtrit(self._df, min(level, 0.5)), side)

    def log_pvalues(self, gaps: Floats) -> Floats:
        """Of nulls that lie ``gaps`` below the effects. The search is on arcsinh t."""
        logs = []
        for side in SIDES[self._alternative]:
            low = np.zeros(gaps.shape)
            for step in 8 * 0.5 ** np.arange(45):
                low += step * (self._distance(np.sinh(low + step), side) < side * gaps)
            logs.append(log_t_tail(np.sinh(low), self._df))
        return np.minimum(0.0, np.log(len(logs)) + np.min(logs, axis=0))
