"""The safeguard test of Pearson's or Spearman's correlation: a t test.

For the standardized values (or midranks) x and y of n pairs, with k covariates regressed out,

    t = sum(x y) / sqrt(sum(x² y²) * inflation * (n - 1) / (n - 1 - k))

is referred to Student's distribution with n - 2 - k degrees of freedom. Without its last two
factors, t is the permuted statistic of DiCiccio and Romano (2017). The factors are this library's
own, and are applied in `Pearson.corrected_t`. ``inflation`` is 1, or for ranks the factor, floored
at 1, by which each observation's effect on the ranks of the others raises the estimated variance.
A nonzero null value is first removed by `Pearson.shifted`.
"""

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
    alpha_per_tail,
    bounds_for_alternative,
)


class StudentTTest(Safeguard):
    """The t test of a correlation, with one p-value for each column."""

    title = "a large-sample t test"
    handles = frozenset({Diagnostic.UNEVEN_SKEW, Diagnostic.CURVATURE, Diagnostic.COVARIATES})

    def __init__(self, plan: Plan) -> None:
        super().__init__(plan)
        self._parameter = cast(Pearson, plan.parameter)

    def pvalues(self, null: Floats) -> list[PValue]:
        alternative = self.plan.alternative
        under_null = self._parameter.shifted(null) if null.any() else self._parameter
        t = orient_to_alternative(under_null.corrected_t(), alternative)
        tails = special.stdtr(self._parameter.degrees_of_freedom, -t)
        n_sides = 2 if alternative == "two-sided" else 1
        return [ComputedPValue.of(tail * n_sides) for tail in tails]

    def bounds(self, alpha: float) -> tuple[Floats, Floats]:
        from scipy.optimize import brentq

        tail_alpha = alpha_per_tail(self.plan.alternative, alpha)
        critical = -special.stdtrit(self._parameter.degrees_of_freedom[0], tail_alpha)

        def t_minus_critical(rho: float, side: int) -> float:
            return self._parameter.shifted(np.array(rho)).corrected_t().item() + side * critical

        def bound(side: int) -> float:
            """Return the lower (-1) or upper (1) bound, which is ``side`` if there is no root."""
            has_root = t_minus_critical(-1, side) > 0 > t_minus_critical(1, side)
            return brentq(t_minus_critical, -1, 1, (side,)) if has_root else side

        lower, upper = (np.full((1, 1), bound(side)) for side in (-1, 1))
        # A bound of -1 or 1 is an integer, which 1.0 * turns into a float.
        return bounds_for_alternative(self.plan.alternative, 1.0 * lower, 1.0 * upper)
