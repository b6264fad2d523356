"""The score and likelihood-ratio tests of one GLM coefficient that rests on few events.

With Rao's (1948) score statistic z_s and the likelihood-ratio statistic D, the p-value is that of

    z = sign(z_s) sqrt(min(z_s², D) / phi)

under the standard normal distribution. Here phi estimates the counts' variance over the family's;
it is floored at 1, and is 1 for a binomial response. Each test tends to be liberal on one side of a
small count and conservative on the other, so the minimum takes the larger two-sided p-value. This
combination is the library's own.

Sign flips fail here. If the null expects hardly any events in a group, only the observations with
events have residuals to flip. Five of them give 32 sign patterns, too few to reject any null value
at the two-sided 5% level. The score and likelihood-ratio tests have no such smallest p-value.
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
    alpha_per_tail,
    bounds_for_alternative,
    normal_pvalue,
)
from robustperm.safeguards.glm_bounds import first_rejection, null_model

# Above this phi, the counts are overdispersed and the family's likelihood is not trusted.
_MAX_INFLATION = 1.5
# A test of no effect drops the sign flips only above this |z|. One event in a small group can give
# a z of 2 or more under the null.
_MIN_Z_WITHOUT_FLIPS = 3.0


def can_use_likelihood(plan: Plan) -> bool:
    """Return whether one effect is tested on unclustered, unweighted counts, not overdispersed."""
    if plan.null.size > 1 or cast(FlippedScores, plan.parameter).adds_columns:
        return False
    parameter = cast(GeneralizedCoefficients, plan.parameter)
    model = parameter.model
    are_independent_counts = (
        model.has_discrete_response and model.starts is None and model.weights is None
    )
    return are_independent_counts and parameter.inflation <= _MAX_INFLATION


class LikelihoodTests(Safeguard):
    """The larger p-value of the score and likelihood-ratio tests.

    These replace the sign-flip test at every nonzero null value. At zero they do so only if |z| is
    over 3 and exceeds the (approximate) largest t that a sign flip can give.
    """

    title = "the model's own test (score and likelihood ratio)"
    handles = frozenset(
        {Diagnostic.FEW_EVENTS, Diagnostic.FEW_UNITS, Diagnostic.SKEW, Diagnostic.BINARY}
    )
    claims = "Not exact, since the null model is estimated.", "and the family's variance is right"
    inverted_test = "the model's score test or its likelihood-ratio test"

    def __init__(self, plan: Plan) -> None:
        super().__init__(plan)
        self._inflation = cast(GeneralizedCoefficients, plan.parameter).inflation
        self.replaces_permutation = plan.null.item() != 0 or self._exceeds_every_flip()

    @property
    def replaces_in_intervals(self) -> bool:
        return True

    def _exceeds_every_flip(self) -> bool:
        return abs(self._z(self.plan)) > max(
            _MIN_Z_WITHOUT_FLIPS, null_model(self.plan).max_attainable_t
        )

    def _z(self, plan: Plan) -> float:
        """Return the module docstring's z at the plan's null value."""
        tested = null_model(plan)
        score = tested.score_test().item()
        return float(np.sign(score) * np.sqrt(min(score**2, tested.deviance) / self._inflation))

    def pvalues(self, null: Floats) -> list[PValue]:
        plan = self.plan if null is self.plan.null else replace(self.plan, null=null)
        return [normal_pvalue(self._z(plan), plan.alternative)]

    def bounds(self, alpha: float) -> tuple[Floats, Floats]:
        z = -float(special.ndtri(alpha_per_tail(self.plan.alternative, alpha)))

        def bound(side: int) -> Floats:
            value = first_rejection(
                self.plan, side, lambda null_plan: -side * self._z(null_plan) - z, z
            )
            return np.full((1, 1), value)

        return bounds_for_alternative(self.plan.alternative, bound(-1), bound(1))

    def critical_values(self, alpha: float) -> list[float]:
        """Return the normal critical values, times the observed ratio of the sign-flip t to z."""
        plan = self.plan
        abs_z = abs(self._z(plan))
        ratio = abs(plan.scorer().score_observed().statistic.item()) / abs_z if abs_z else 1.0
        z = -ratio * float(special.ndtri(alpha_per_tail(plan.alternative, alpha)))
        return [-z if tail is Tail.LESS else z for tail in plan.form.tails]
