"""A separate Wald statistic for each of many responses.

With theta_g and v_g the estimate of group g and its variance, for one response,

    one contrast c:      t = sum_g c_g theta_g / sqrt(sum_g c_g**2 v_g)
    all groups equal:    W = sum_g (theta_g - m)**2 / v_g

where m is the mean of theta weighted by 1 / v (Chung and Romano 2013, equation 3.3, and for two
groups equation 2.8). This is a fast path: for independent groups, it equals `Wald` applied to each
response in turn.
"""

from robustperm._typing import Floats
from robustperm.forms.base import Form, Hypothesis
from robustperm.forms.wald import k_sample_wald
from robustperm.resampling.tails import Tolerance
from robustperm.statistics.estimates import Estimates


class Columnwise(Form):
    """The t or Wald statistic of each response, of shape (response, resample)."""

    is_pivotal = True
    is_columnwise = True

    def __init__(self, hypothesis: Hypothesis) -> None:
        super().__init__(hypothesis)
        pool = hypothesis.parameter.pool
        precision = (pool.arithmetic_precision + pool.resolution)[:, None]
        self.tolerance = Tolerance(precision, precision)

    @staticmethod
    def covers(hypothesis: Hypothesis) -> bool:
        """Return whether the hypothesis is one contrast, or the equality of all groups.

        Contrasts sum to zero, so k - 1 independent ones make all k groups equal.
        """
        n_contrasts, n_groups = hypothesis.contrasts.shape
        return n_contrasts == 1 or hypothesis.rank == n_groups - 1

    @property
    def is_signed(self) -> bool:
        return len(self.hypothesis.contrasts) == 1

    def standardize(self, estimates: Estimates) -> Floats:
        return self.hypothesis.ratios(estimates)

    def reduce(self, z: Floats) -> Floats:
        """Return t. With several contrasts, `value` does not call this."""
        return z[0]

    def value(self, estimates: Estimates) -> Floats:
        if self.is_signed:
            return super().value(estimates)
        # Twice one estimate's tolerance, since theta_g - m is a difference of two.
        rounding_tolerance = 2 * self.hypothesis.parameter.rounding_tolerance[:, None]
        return k_sample_wald(estimates.theta, estimates.variance, rounding_tolerance)
