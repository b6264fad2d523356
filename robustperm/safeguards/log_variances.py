"""A test of contrasts of variances, from confidence limits for each log variance.

A group has n observations and the sample variance s², on df degrees of freedom. The variance of
log s² is about (kurtosis - 1) / n. A sample that misses its long tail understates both its variance
and its kurtosis, so the upper limit uses a conservative kurtosis K:

    se_lower² = var(s²) / s⁴ + 2 / (n df)
    se_upper² = se_lower² + (K - kurtosis) / df
    K = max(kurtosis, pooled kurtosis, 3 + 3 skewness²) + sqrt(6 / n).

Here var(s²) is estimated from the influence values, and the pooled kurtosis is the groups' mean,
weighted by n. The last term is half the standard error of a normal sample's kurtosis. At a critical
value t, a group's limits are s² exp(-t se_lower) and s² exp(t se_upper). The estimate of a
contrast, sum(c_g s_g²), lies

    sqrt(sum(c_g² (limit_g - s_g²)²))

from its confidence bound, where each group takes the limit that moves the contrast towards that
bound. The t is Student's, with Satterthwaite's degrees of freedom for sum(c_g² se_upper_g²). This
test is the library's own.
"""

import numpy as np
from scipy import special

from robustperm._typing import Floats
from robustperm.plan import Plan
from robustperm.prepivots.welch import log_t_tail
from robustperm.safeguards.edgeworth_tails import SIDES
from robustperm.statistics.estimates import divide_or_zero

_MAX_EXPONENT = 200  # The cap on t * se, so that the squared limits do not overflow.
_BISECTION_STEPS = 8 * 0.5 ** np.arange(45)  # These find arcsinh(t) in [0, 16) to about 1e-12.


class LogVariances:
    """The test of each effect. Results have the shape (contrast, component).

    Differences and distances are in working units (see `statistics.pool`).
    """

    def __init__(self, plan: Plan) -> None:
        observed = plan.observed
        self._alternative = plan.alternative
        skewness, kurtosis = observed.pool.shapes
        n = np.array(observed.pool.sizes)[:, None]
        df = observed.degrees_of_freedom[:, None]
        pooled_kurtosis = (n * kurtosis).sum(axis=0) / n.sum()
        largest_kurtosis = np.maximum(np.maximum(kurtosis, pooled_kurtosis), 3 + 3 * skewness**2)
        conservative_kurtosis = largest_kurtosis + np.sqrt(6 / n)
        theta = plan.estimates.theta[..., 0]
        variance_of_log = divide_or_zero(plan.estimates.variance[..., 0], theta**2) + 2 / (n * df)
        self._se_lower = np.sqrt(variance_of_log)
        self._se_upper = np.sqrt(variance_of_log + (conservative_kurtosis - kurtosis) / df)
        self._terms = plan.contrasts.matrix[..., None] * theta  # (contrast, group, component)
        variance_terms = (plan.contrasts.matrix**2)[..., None] * self._se_upper**2
        self._df = variance_terms.sum(axis=1) ** 2 / (variance_terms**2 / df).sum(axis=1)

    def _distance(self, t: Floats, side: int) -> Floats:
        """Return the distance to the lower (1) or upper (-1) bound at the critical value ``t``."""
        signed_se = np.where(side * self._terms > 0, -self._se_lower, self._se_upper)
        relative_change = np.expm1(np.minimum(t[:, None] * signed_se, _MAX_EXPONENT))
        return np.linalg.norm(self._terms * relative_change, axis=1)

    def distance_to_bound(self, tail_alpha: float, side: int) -> Floats:
        """Return the distance from each estimate to its lower (1) or upper (-1) bound."""
        return self._distance(-special.stdtrit(self._df, min(tail_alpha, 0.5)), side)

    def log_pvalues(self, differences: Floats) -> Floats:
        """Return the log p-values, given the estimates less their null values.

        Bisection finds the t >= 0 at which the confidence bound reaches the null value. So a
        one-sided p-value is at most 1/2.
        """
        log_p = []
        for side in SIDES[self._alternative]:
            arcsinh_t = np.zeros(differences.shape)
            for step in _BISECTION_STEPS:
                is_short = self._distance(np.sinh(arcsinh_t + step), side) < side * differences
                arcsinh_t += step * is_short
            log_p.append(log_t_tail(np.sinh(arcsinh_t), self._df))
        return np.minimum(0.0, np.log(len(log_p)) + np.min(log_p, axis=0))
