"""The safeguard test of Pearson's or Spearman's correlation: a t test.

For the standardized values (or midranks) x and y of n pairs, with k covariates regressed out,

    t = sum(x y) / sqrt(sum(x² y²) * inflation * (n - 1) / (n - 1 - k))

is referred to Student's distribution with n - 2 - k degrees of freedom. Without its last two
factors, t is the permuted statistic of DiCiccio and Romano (2017). The factors are this library's
own, and are applied in `Pearson.corrected_t`. ``inflation`` is 1, or for ranks the factor, floored
at 1, by which each observation's effect on the ranks of the others raises the estimated variance.
A nonzero null value is first removed by `Pearson.shifted`.
"""

from functools import partial
from typing import cast

from robustperm._typing import Floats
from robustperm.plan import Plan
from robustperm.regression.pearson_spearman import Pearson
from robustperm.safeguards.base import Safeguard, t_log_pvalues


def correlation_test(plan: Plan) -> Safeguard:
    """Return the t test of a correlation, with one p-value for each column."""
    log_pvalues = partial(_log_pvalues, cast(Pearson, plan.parameter), plan.alternative)
    return Safeguard("a large-sample t test", plan, log_pvalues)


def _log_pvalues(correlation: Pearson, alternative: str, null: Floats) -> Floats:
    under_null = correlation.shifted(null) if null.any() else correlation
    return t_log_pvalues(under_null.corrected_t(), alternative, correlation.degrees_of_freedom)
