"""The safeguard test of a generalized linear model's coefficients: Rao's (1948) score test.

With the efficient score U at the null model, and its covariance V under the family's variance
function (times the estimated dispersion, for a continuous response), U' V^-1 U is referred to the
chi-square distribution with a degree of freedom for each effect. For one effect, its signed root z
is referred to the standard normal. `FlippedScores.score_test` computes both.

In a group with few events nearly all residuals have one sign, which the sign-flip test mistakes for
evidence. The family's variance reflects how few events were expected.

If heavy tails skew the estimate, a small group's variance is often underestimated. The sign-flip t
is then also referred to Student's distribution, with the effective number of observations or
clusters as its degrees of freedom (`FlippedScores.effective_units`), and the larger p-value is
taken. For several effects, the sign-flip statistic is referred to the chi-square instead. That step
is the library's own.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np
from scipy import special

from robustperm._typing import Booleans, Floats
from robustperm.plan import Plan
from robustperm.regression.glm import NoConvergence
from robustperm.regression.glm_scores import FlippedScores, GeneralizedCoefficients
from robustperm.safeguards.base import SMALLEST_PVALUE, Safeguard, t_log_pvalues
from robustperm.safeguards.bounds import Search

_NORMAL_DF = 1e12  # With these degrees of freedom, Student's distribution is the normal.


def score_tests(plan: Plan, is_skewed: Booleans, asymptotic_tail: bool) -> list[Safeguard]:
    """Return Rao's score test, and a t test for the plan's tests whose ``is_skewed`` is true.

    With ``asymptotic_tail``, no sign-flip test protects against a misspecified variance. The
    sign-flip t then always counts, against the normal distribution if there is no skewness.
    """
    tests = [rao_test(plan)]
    if (is_used := is_skewed | asymptotic_tail).any():
        df = np.where(is_skewed, cast(FlippedScores, plan.parameter).effective_units, _NORMAL_DF)
        log_pvalues = partial(_flip_t_log_pvalues, df, is_used)
        tests.append(model_test("a t test of the scores", plan, log_pvalues))
    return tests


def rao_test(plan: Plan) -> Safeguard:
    """Return Rao's score test."""
    return model_test("the model's score test", plan, _score_log_pvalues)


def model_test(title: str, plan: Plan, log_pvalues: Callable[[Plan], Floats]) -> Safeguard:
    """Return the test that applies ``log_pvalues`` to the model as fitted at each null value."""
    model = cast(FlippedScores, plan.parameter)
    has_bounds = plan.null.size == 1 and not model.adds_columns
    step = cast(GeneralizedCoefficients, model).search_step if has_bounds else None
    search = Search(step, precision=1e-7)  # A null fit is little more accurate than that.
    return Safeguard(title, plan, partial(_at_null, plan, log_pvalues), search)


def null_model(plan: Plan) -> GeneralizedCoefficients:
    """Return the GLM's coefficients, as fitted under the plan's null hypothesis."""
    return cast(GeneralizedCoefficients, plan.form.hypothesis.parameter)


def _at_null(plan: Plan, log_pvalues: Callable[[Plan], Floats], null: Floats) -> Floats:
    if null is plan.null:
        return log_pvalues(plan)
    try:
        return log_pvalues(replace(plan, null=null))
    except NoConvergence:  # The search for a bound has gone too far.
        return np.full(plan.n_tests, np.nan)


def _score_log_pvalues(plan: Plan) -> Floats:
    return _log_tails(plan, null_model(plan).score_test(), None)


def _flip_t_log_pvalues(df: Floats, is_used: Booleans, plan: Plan) -> Floats:
    statistic = plan.scorer().score_observed().statistic
    return np.where(is_used, _log_tails(plan, statistic, df), -np.inf)


def _log_tails(plan: Plan, statistic: Floats, df: Floats | None) -> Floats:
    """Return the log p-values of chi-square statistics, or for one effect of t statistics."""
    if (rank := plan.null.size // plan.n_tests) == 1:
        return t_log_pvalues(statistic, plan.alternative, df)
    return np.log(np.maximum(special.chdtrc(rank, statistic.ravel()), SMALLEST_PVALUE))
