"""The second opinion on a generalized linear model: its own score test (Rao 1948).

Where a group has few events, its residuals nearly all have one sign, which flips take for evidence.
The family's variance knows how few events were to be expected. Where long tails skew an
estimate, a small group's variance is often too low, so the flips' t also meets Student's law.
"""

from dataclasses import replace
from typing import cast

import numpy as np
from scipy import special

from robustperm._caution import Diagnostic
from robustperm._typing import Booleans, Floats
from robustperm.plan import Plan
from robustperm.regression.glm_scores import FlippedScores
from robustperm.resampling.tails import Tail, orient_to_alternative
from robustperm.safeguards.base import (
    ComputedPValue,
    PValue,
    Safeguard,
    open_ended,
    per_side,
)
from robustperm.safeguards.glm_bounds import score_bound


class ScoreTest(Safeguard):
    """``beyond_resolution`` no flips guard against a wrong variance, so their t counts too."""

    handles = frozenset({Diagnostic.FEW_EVENTS, Diagnostic.FEW_UNITS, Diagnostic.SKEW})

    def __init__(self, plan: Plan, is_skewed: Booleans, beyond_resolution: bool) -> None:
        super().__init__(plan)
        self.title = "the model's own score test"
        if is_skewed.any():
            self.title = "a score test with Student's t"
        self._heeds_t, self._rank = is_skewed | beyond_resolution, plan.null.size // plan.n_tests
        self._df = np.where(is_skewed, cast(FlippedScores, plan.parameter).effective_units, np.inf)

    def pvalues(self, null: Floats) -> list[PValue]:
        plan = self.plan if null is self.plan.null else replace(self.plan, null=null)
        pvalues = self._tails(_score_test(plan), np.inf)
        if self._heeds_t.any():
            by_t = self._tails(plan.scorer().score_observed().statistic, self._df)
            pvalues = np.maximum(pvalues, by_t * self._heeds_t)
        return [ComputedPValue.of(pvalue) for pvalue in pvalues]

    def _tails(self, statistic: Floats, df: Floats | float) -> Floats:
        if self._rank > 1:
            return special.chdtrc(self._rank, statistic.ravel())
        sides = 1 + (self.plan.alternative == "two-sided")
        return sides * special.stdtr(
            df, -orient_to_alternative(statistic.ravel(), self.plan.alternative)
        )

    def _quantiles(self, alpha: float) -> tuple[float, float]:
        """What the score test's z must pass, and what the flips' t must."""
        level = per_side(self.plan.alternative, alpha)
        t = -special.stdtrit(self._df.item(), level) if self._heeds_t.item() else -np.inf
        return -float(special.ndtri(level)), float(t)

    def bounds(self, alpha: float) -> tuple[Floats, Floats]:
        z, t = self._quantiles(alpha)
        lower, upper = (np.full((1, 1), score_bound(self.plan, side, z, t)) for side in (-1, 1))
        return open_ended(self.plan.alternative, lower, upper)

    def critical_values(self, alpha: float) -> list[float]:
        """The flips' statistic keeps its observed ratio to the score test's."""
        plan, own = self.plan, abs(_score_test(self.plan).item())
        ratio = abs(plan.scorer().score_observed().statistic.item()) / own if own else 1.0
        if self._rank > 1:
            return [ratio * float(special.chdtri(self._rank, alpha))]
        z, t = self._quantiles(alpha)
        return [max(ratio * z, t) * (-1 if tail is Tail.LESS else 1) for tail in plan.form.tails]


def _score_test(plan: Plan) -> Floats:
    return cast(FlippedScores, plan.form.hypothesis.parameter).score_test()
