"""A generalized linear model's own tests, for few events whose variance is the family's.

Under a null that expects hardly any events in a group, only the rows with events have residuals
to flip. Five of them give 32 patterns, too few to reject any value at 5%, however small. The score
and likelihood-ratio tests have no such floor. Each is liberal on one side of a small count and
cautious on the other, so the larger p-value is taken.
"""

from dataclasses import replace
from typing import cast

import numpy as np
from scipy import special

from robustperm._caution import Diagnostic
from robustperm._typing import Floats
from robustperm.plan import Plan
from robustperm.regression.glm_scores import FlippedScores, GeneralizedCoefficients
from robustperm.resampling.tails import Tail
from robustperm.safeguards.base import (
    PValue,
    Safeguard,
    normal_pvalue,
    open_ended,
    per_side,
)
from robustperm.safeguards.glm_bounds import first_rejection, null_model

_MOST_INFLATION = 1.5  # Beyond it the counts are overdispersed, and only the flips are trusted.
_STRONG = 3.0  # One event in a small group can give a z of 2 or more by chance.


def has_a_likelihood(plan: Plan) -> bool:
    """Whether one effect is tested, on independent counts that vary as their family says."""
    if plan.null.size > 1 or cast(FlippedScores, plan.parameter).is_of_columns:
        return False
    model = (parameter := cast(GeneralizedCoefficients, plan.parameter)).model
    is_plain = model.counts_events and model.starts is None and model.weights is None
    return is_plain and parameter.inflation <= _MOST_INFLATION


class LikelihoodTests(Safeguard):
    """The flips still test no effect, unless the evidence is more than any flip could show."""

    title = "the model's own test (score and likelihood ratio)"
    handles = frozenset(
        {Diagnostic.FEW_EVENTS, Diagnostic.FEW_UNITS, Diagnostic.SKEW, Diagnostic.BINARY}
    )
    claims = "Not exact, since the null model is estimated.", "and the family's variance is right"
    inverted = "the model's score test or its likelihood-ratio test"

    def __init__(self, plan: Plan) -> None:
        super().__init__(plan)
        self._inflation = cast(GeneralizedCoefficients, plan.parameter).inflation
        self.replaces_permutation = plan.null.item() != 0 or self._is_beyond_the_flips()

    @property
    def replaces_in_intervals(self) -> bool:
        return True

    def _is_beyond_the_flips(self) -> bool:
        return abs(self._z(self.plan)) > max(_STRONG, null_model(self.plan).max_attainable_t)

    def _z(self, plan: Plan) -> float:
        """Of the two tests' signed roots, the one nearer to 0."""
        score = (tested := null_model(plan)).score_test().item()
        return float(np.sign(score) * np.sqrt(min(score**2, tested.deviance) / self._inflation))

    def pvalues(self, null: Floats) -> list[PValue]:
        plan = self.plan if null is self.plan.null else replace(self.plan, null=null)
        return [normal_pvalue(self._z(plan), plan.alternative)]

    def bounds(self, alpha: float) -> tuple[Floats, Floats]:
        z = -float(special.ndtri(per_side(self.plan.alternative, alpha)))

        def bound(side: int) -> Floats:
            found = first_rejection(self.plan, side, lambda at: -side * self._z(at) - z, z)
            return np.full((1, 1), found)

        return open_ended(self.plan.alternative, bound(-1), bound(1))

    def critical_values(self, alpha: float) -> list[float]:
        """The flips' statistic keeps its observed ratio to this test's."""
        plan, own = self.plan, abs(self._z(self.plan))
        ratio = abs(plan.scorer().score_observed().statistic.item()) / own if own else 1.0
        z = -ratio * float(special.ndtri(per_side(plan.alternative, alpha)))
        return [-z if tail is Tail.LESS else z for tail in plan.form.tails]
