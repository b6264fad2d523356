"""The test of a coefficient that is no term by itself, for a regression's table."""

from dataclasses import replace
from typing import cast

import numpy as np

from robustperm.inputs.contrasts import Contrasts
from robustperm.plan import Plan
from robustperm.regression.coefficients import Coefficients
from robustperm.safeguards.rule import CompletedTest, diagnose


def fit_coefficient(plan: Plan, place: int, name: str, null: float, seed: int) -> CompletedTest:
    """A term's test, run on one of the model's coefficients. It gives no warning of its own."""
    term = cast(Coefficients, plan.parameter)
    parameter, scheme = term.one_coefficient(place, plan.scheme.budget, seed)
    own = replace(
        plan,
        scheme=scheme,
        parameter=parameter,
        contrasts=Contrasts(plan.contrasts.matrix, (name,)),
        components=(name,),
        null=np.full((1, 1), null),
    )
    found = diagnose(own)
    return CompletedTest(found, tuple(found.cautions()), *found.run())
