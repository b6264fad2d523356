"""The safeguard test of a generalized linear model's coefficients: Rao's (1948) score test.

With the efficient score U at the null model, and its covariance V under the family's variance
function (times the estimated dispersion, for a continuous response), U' V^-1 U is referred to the
chi-square distribution with a degree of freedom for each effect. For one effect, its signed root z
is referred to the standard normal. `FlippedScores.score_test` computes both.

In a group with few events nearly all residuals have one sign, which the sign-flip test mistakes for
evidence. The family's variance reflects how few events were expected.

If heavy tails skew the estimate, a small group's variance is often underestimated. The sign-flip t
is then also referred to Student's distribution, with the effective number of observations or
clusters as its degrees of freedom (`FlippedScores.effective_units`), and the larger p-value is
taken. For several effects, the sign-flip statistic is referred to the chi-square instead. That step
is the library's own.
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
    alpha_per_tail,
    bounds_for_alternative,
)
from robustperm.safeguards.glm_bounds import score_bound


class ScoreTest(Safeguard):
    """Rao's score test, joined by a t test for each test whose ``is_skewed`` is true.

    With ``asymptotic_tail``, no sign-flip test protects against a misspecified variance. The
    sign-flip t then always counts, against the normal distribution if there is no skewness.
    """

    handles = frozenset({Diagnostic.FEW_EVENTS, Diagnostic.FEW_UNITS, Diagnostic.SKEW})

    def __init__(self, plan: Plan, is_skewed: Booleans, asymptotic_tail: bool) -> None:
        super().__init__(plan)
        self.title = "the model's own score test"
        if is_skewed.any():
            self.title = "a score test with Student's t"
        self._uses_t = is_skewed | asymptotic_tail
        self._rank = plan.null.size // plan.n_tests
        self._df = np.where(is_skewed, cast(FlippedScores, plan.parameter).effective_units, np.inf)

    def pvalues(self, null: Floats) -> list[PValue]:
        plan = self.plan if null is self.plan.null else replace(self.plan, null=null)
        pvalues = self._tail_probabilities(_score_test(plan), np.inf)
        if self._uses_t.any():
            t_pvalues = self._tail_probabilities(plan.scorer().score_observed().statistic, self._df)
            pvalues = np.maximum(pvalues, t_pvalues * self._uses_t)
        return [ComputedPValue.of(pvalue) for pvalue in pvalues]

    def _tail_probabilities(self, statistic: Floats, df: Floats | float) -> Floats:
        """Return the p-values of chi-square statistics, or for one effect of t statistics."""
        if self._rank > 1:
            return special.chdtrc(self._rank, statistic.ravel())
        n_sides = 2 if self.plan.alternative == "two-sided" else 1
        return n_sides * special.stdtr(
            df, -orient_to_alternative(statistic.ravel(), self.plan.alternative)
        )

    def _critical_z_and_t(self, alpha: float) -> tuple[float, float]:
        """Return the critical values of the score test's z and of the sign-flip t."""
        tail_alpha = alpha_per_tail(self.plan.alternative, alpha)
        t = -special.stdtrit(self._df.item(), tail_alpha) if self._uses_t.item() else -np.inf
        return -float(special.ndtri(tail_alpha)), float(t)

    def bounds(self, alpha: float) -> tuple[Floats, Floats]:
        z, t = self._critical_z_and_t(alpha)
        lower, upper = (np.full((1, 1), score_bound(self.plan, side, z, t)) for side in (-1, 1))
        return bounds_for_alternative(self.plan.alternative, lower, upper)

    def critical_values(self, alpha: float) -> list[float]:
        """Return critical values for the sign-flip statistic, by its observed ratio to Rao's."""
        plan = self.plan
        abs_score = abs(_score_test(plan).item())
        ratio = (
            abs(plan.scorer().score_observed().statistic.item()) / abs_score if abs_score else 1.0
        )
        if self._rank > 1:
            return [ratio * float(special.chdtri(self._rank, alpha))]
        z, t = self._critical_z_and_t(alpha)
        return [max(ratio * z, t) * (-1 if tail is Tail.LESS else 1) for tail in plan.form.tails]


def _score_test(plan: Plan) -> Floats:
    return cast(FlippedScores, plan.form.hypothesis.parameter).score_test()
