"""The large-sample p-value that results show beside the permutation p-value.

It is 1 - F(T), for the observed statistic T and a large-sample estimate F of its null distribution
(Fogarty 2021, section 3.2). By default F is the Gaussian one of his equation 4. A signed statistic
takes the tail of the alternative, and both tails if that is two-sided.
"""

from robustperm.plan import Plan
from robustperm.prepivots.gaussian import Gaussian
from robustperm.statistics.estimates import Moments


def asymptotic_pvalue(plan: Plan) -> float | None:
    """Return the tail probability under the plan's analytic prepivot, by default the Gaussian.

    Return None if there are no standard errors, or too many effects for the Gaussian prepivot.
    """
    if plan.moments == Moments.ESTIMATE or not Gaussian.fits(plan.form):
        return None
    approximation = (plan.prepivots.analytic or Gaussian)(plan.form)
    return approximation.pvalue(plan.scorer(approximation).observed()[0])
