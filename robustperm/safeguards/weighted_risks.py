"""The safeguard test of a contrast of weighted proportions with few events.

If a group's heavily weighted observations happen to have no events, both its estimate and its
variance are too low. So a group with weights w and weighted proportion p is also treated as a
binomial sample, with Kish's effective size and the effective count

    n = sum(w)² / sum(w²),    x = n p.

The score statistic of Miettinen and Nurminen (1985) for these counts (see `binomial_tails`), whose
variance is that under the null, is referred to the standard normal distribution. The larger of its
p-value and that of `WelchEdgeworth` is taken. This combination is the library's own.
"""

import numpy as np
from scipy import special

from robustperm._typing import Booleans, Floats
from robustperm.inputs.weights import effective_sizes
from robustperm.plan import Plan
from robustperm.safeguards.base import alpha_per_tail, bounds_for_alternative, normal_pvalue
from robustperm.safeguards.binomial_tails import contrast_scores
from robustperm.safeguards.welch_edgeworth import WelchEdgeworth
from robustperm.statistics.estimates import Moments

_MIN_EVENTS = 5  # Events are few if a group's effective count of either outcome is below this.


def _risks_and_sizes(plan: Plan) -> tuple[Floats, Floats] | None:
    """Return each group's p and n, or None unless these are weighted risks with few events."""
    observed = plan.observed
    pool = observed.pool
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
    return (risks, sizes) if (np.minimum(risks, 1 - risks) * sizes).min() < _MIN_EVENTS else None


def has_few_weighted_events(plan: Plan) -> bool:
    """Return whether the plan compares weighted proportions, and some group has few events."""
    return _risks_and_sizes(plan) is not None


class WithEffectiveCounts(WelchEdgeworth):
    """The larger p-value of Welch's test and the score test of the effective counts."""

    def __init__(self, plan: Plan, pool_differs: Booleans, asymptotic_tail: bool) -> None:
        super().__init__(plan, pool_differs, asymptotic_tail)
        self.title = "Welch's test and a score test of the effective counts"
        risks_and_sizes = _risks_and_sizes(plan)
        assert risks_and_sizes is not None
        risks, self._sizes = risks_and_sizes
        self._counts = risks * self._sizes
        (self._weights,) = plan.contrasts.matrix
        # Just inside the range of the effect, at whose ends the score has no variance.
        self._max_effect = (1 - 1e-9) * np.abs(self._weights).sum() / 2

    def _score(self, null: float) -> float:
        null = float(np.clip(null, -self._max_effect, self._max_effect))
        return contrast_scores(self._counts[None], self._sizes, self._weights, null).item()

    def log_pvalues(self, null: Floats) -> Floats:
        score_pvalue = normal_pvalue(self._score(null.item()), self.plan.alternative).pvalue
        return np.maximum(super().log_pvalues(null), np.log(score_pvalue))

    def bounds(self, alpha: float) -> tuple[Floats, Floats]:
        from scipy.optimize import brentq

        z = special.ndtri(alpha_per_tail(self.plan.alternative, alpha))  # The lower quantile.
        ends = (-self._max_effect, self._max_effect)

        def null_with_score(target: float) -> Floats:
            """Solve score(null) = target. The score is decreasing in the null value."""
            attainable = np.clip(target, self._score(ends[1]), self._score(ends[0]))
            return np.full((1, 1), brentq(lambda x: self._score(x) - attainable, *ends, xtol=1e-12))

        score_lower, score_upper = bounds_for_alternative(
            self.plan.alternative, null_with_score(-z), null_with_score(z)
        )
        lower, upper = super().bounds(alpha)
        return np.minimum(lower, score_lower), np.maximum(upper, score_upper)
