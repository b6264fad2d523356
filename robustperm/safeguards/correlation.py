"""The second opinion on Pearson's or Spearman's correlation: its t, against Student's law."""

from typing import cast

import numpy as np
from scipy import special

from robustperm._caution import Diagnostic
from robustperm._typing import Floats
from robustperm.plan import Plan
from robustperm.regression.pearson_spearman import Pearson
from robustperm.resampling.tails import orient_to_alternative
from robustperm.safeguards.base import (
    ComputedPValue,
    PValue,
    Safeguard,
    open_ended,
    per_side,
)


class StudentTTest(Safeguard):
    title = "a large-sample t test"
    handles = frozenset({Diagnostic.UNEVEN_SKEW, Diagnostic.CURVATURE, Diagnostic.COVARIATES})

    def __init__(self, plan: Plan) -> None:
        super().__init__(plan)
        self._parameter = cast(Pearson, plan.parameter)

    def pvalues(self, null: Floats) -> list[PValue]:
        own, alternative = self._parameter, self.plan.alternative
        t = orient_to_alternative(
            (own.shifted(null) if null.any() else own).corrected_t(), alternative
        )
        tails = special.stdtr(own.degrees_of_freedom, -t)
        return [ComputedPValue.of(tail * (1 + (alternative == "two-sided"))) for tail in tails]

    def bounds(self, alpha: float) -> tuple[Floats, Floats]:
        from scipy.optimize import brentq

        level = per_side(self.plan.alternative, alpha)
        critical = -special.stdtrit(self._parameter.degrees_of_freedom[0], level)

        def gap(value: float, side: int) -> float:
            return self._parameter.shifted(np.array(value)).corrected_t().item() + side * critical

        lower, upper = (
            np.full(
                (1, 1), brentq(gap, -1, 1, (side,)) if gap(-1, side) > 0 > gap(1, side) else side
            )
            for side in (-1, 1)
        )
        return open_ended(self.plan.alternative, 1.0 * lower, 1.0 * upper)
