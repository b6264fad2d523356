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
from functools import partial
from typing import cast

import numpy as np

from robustperm import _thresholds
from robustperm._caution import Diagnostic
from robustperm._typing import Floats
from robustperm.plan import Plan
from robustperm.regression.glm_scores import FlippedScores, GeneralizedCoefficients
from robustperm.safeguards.base import Safeguard, t_log_pvalues
from robustperm.safeguards.score_test import model_test, null_model


def can_use_likelihood(plan: Plan) -> bool:
    """Return whether one effect is tested on unclustered, unweighted counts, not overdispersed."""
    if plan.null.size > 1 or cast(FlippedScores, plan.parameter).adds_columns:
        return False
    parameter = cast(GeneralizedCoefficients, plan.parameter)
    model = parameter.model
    are_independent_counts = (
        model.has_discrete_response and model.starts is None and model.weights is None
    )
    return are_independent_counts and parameter.inflation <= _thresholds.OVERDISPERSION


def likelihood_test(plan: Plan) -> Safeguard:
    """Return the test of the module docstring.

    It replaces the sign-flip test at every nonzero null value. At zero it does so only if |z|
    exceeds both the (approximate) largest t that a sign flip can give and a threshold, since one
    event in a small group can give a z of 2 or more under the null.
    """
    phi = cast(GeneralizedCoefficients, plan.parameter).inflation
    title = "the model's score and likelihood-ratio tests"
    replaces_permutation = plan.null.item() != 0 or abs(_z(phi, plan)) > max(
        _thresholds.UNREACHABLE_Z, null_model(plan).max_attainable_t
    )
    return replace(
        model_test(title, plan, partial(_log_pvalue, phi)),
        handles=frozenset(Diagnostic),
        replaces_permutation=replaces_permutation,
        replaces_in_intervals=True,
    )


def _z(phi: float, plan: Plan) -> float:
    tested = null_model(plan)
    score = tested.score_test().item()
    return float(np.sign(score) * np.sqrt(min(score**2, tested.deviance) / phi))


def _log_pvalue(phi: float, plan: Plan) -> Floats:
    return t_log_pvalues(_z(phi, plan), plan.alternative)
