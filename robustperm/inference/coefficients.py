"""Test a single regression coefficient, for the table of coefficients.

A regression tests each term of its formula. A coefficient that is not a term by itself, such as one
level of a factor, is tested here with the settings of a term's test.
"""

from dataclasses import replace
from typing import cast

import numpy as np

from robustperm.inputs.contrasts import Contrasts
from robustperm.plan import Plan
from robustperm.regression.coefficients import Coefficients
from robustperm.regression.glm_wald import score_and_wald
from robustperm.safeguards.rule import CompletedTest, diagnose


def with_glm_test(plan: Plan) -> Plan:
    """Give a generalized linear model the Wald test if linearized, and else the score test."""
    if plan.resampling == "full" or (tests := score_and_wald(plan.parameter)) is None:
        return plan
    score, wald = (replace(plan, parameter=parameter) for parameter in tests)
    return wald if wald.is_linearized else score


def fit_coefficient(plan: Plan, index: int, name: str, null: float, seed: int) -> CompletedTest:
    """Test H0: coefficient number ``index`` = ``null``, with the settings of a term's ``plan``.

    The cautions are returned, and no warning is issued.
    """
    term = cast(Coefficients, plan.parameter)
    parameter, scheme = term.one_coefficient(index, plan.scheme.budget, seed)
    coefficient_plan = replace(
        plan,
        scheme=scheme,
        parameter=parameter,
        contrasts=Contrasts(plan.contrasts.matrix, (name,)),
        components=(name,),
        null=np.full((1, 1), null),
    )
    diagnosis = diagnose(with_glm_test(coefficient_plan))
    return CompletedTest(diagnosis, tuple(diagnosis.cautions()), *diagnosis.run())
