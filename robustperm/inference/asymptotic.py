"""The large-sample p-value that results show beside the permutation p-value."""

from robustperm.plan import Plan
from robustperm.prepivots.gaussian import Gaussian
from robustperm.statistics.estimates import Moments


def asymptotic_pvalue(plan: Plan) -> float | None:
    """Return the tail probability under the plan's analytic prepivot, by default the Gaussian."""
    if plan.moments == Moments.ESTIMATE or not Gaussian.fits(plan.form):
        return None
    approximation = (plan.prepivots.analytic or Gaussian)(plan.form)
    return approximation.pvalue(plan.scorer(approximation).observed()[0])
