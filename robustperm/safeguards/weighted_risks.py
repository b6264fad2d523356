"""The second opinion on a contrast of weighted proportions.

A group whose heavy rows happen to lack events has both a low estimate and a small variance. Where
events are few, each group therefore also counts as a binomial sample of Kish's effective size, and
a score test takes the variance of such samples under the null.
"""

import numpy as np
from scipy import special

from robustperm._typing import Booleans, Floats
from robustperm.inputs.weights import effective_sizes
from robustperm.plan import Plan
from robustperm.safeguards.base import normal_pvalue, open_ended, per_side
from robustperm.safeguards.binomial_tails import contrast_scores
from robustperm.safeguards.welch_edgeworth import WelchEdgeworth
from robustperm.statistics.estimates import Moments

_FEWEST_EVENTS = 5


def _risks_and_sizes(plan: Plan) -> tuple[Floats, Floats] | None:
    """By group, with Kish's sizes. None unless they are weighted risks, and events are few."""
    observed, pool = plan.observed, plan.observed.pool
    if pool.units is None or (w := pool.units.weights) is None or not observed.traits.is_linear:
        return None
    if (
        len(pool.sizes) == 1
        or len(pool.values) > 1
        or not np.isin(pool.original_values(), (0, 1)).all()
    ):
        return None
    sizes = effective_sizes(w, pool.codes)
    risks = observed.describe(Moments.ESTIMATE)[0][:, 0].clip(0, 1)
    return (risks, sizes) if (np.minimum(risks, 1 - risks) * sizes).min() < _FEWEST_EVENTS else None


def has_few_weighted_events(plan: Plan) -> bool:
    return _risks_and_sizes(plan) is not None


class WithEffectiveCounts(WelchEdgeworth):
    def __init__(self, plan: Plan, is_mixed: Booleans, beyond_resolution: bool) -> None:
        super().__init__(plan, is_mixed, beyond_resolution)
        self.title = "Welch's test and a score test of the effective counts"
        found = _risks_and_sizes(plan)
        assert found is not None
        risks, self._sizes = found
        self._counts, (self._weights,) = risks * self._sizes, plan.contrasts.matrix
        self._reach = (1 - 1e-9) * np.abs(self._weights).sum() / 2

    def _score(self, null: float) -> float:
        null = float(np.clip(null, -self._reach, self._reach))
        return contrast_scores(self._counts[None], self._sizes, self._weights, null).item()

    def log_pvalues(self, null: Floats) -> Floats:
        own = normal_pvalue(self._score(null.item()), self.plan.alternative).pvalue
        return np.maximum(super().log_pvalues(null), np.log(own))

    def bounds(self, alpha: float) -> tuple[Floats, Floats]:
        from scipy.optimize import brentq

        z, ends = special.ndtri(per_side(self.plan.alternative, alpha)), (-self._reach, self._reach)

        def reaching(goal: float) -> Floats:
            """The score falls as the null rises."""
            inside = np.clip(goal, self._score(ends[1]), self._score(ends[0]))
            return np.full((1, 1), brentq(lambda x: self._score(x) - inside, *ends, xtol=1e-12))

        least, most = open_ended(self.plan.alternative, reaching(-z), reaching(z))
        lower, upper = super().bounds(alpha)
        return np.minimum(lower, least), np.maximum(upper, most)
