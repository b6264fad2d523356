"""Prepivoting by the p-value of Welch's t or F test.

Fogarty (2021) permutes large-sample p-values in section 3.2, and suggests Welch's t in section 6.
The use of Welch's F is this library's extension.

Let h_g be group g's leverage: its contribution to the variance of the q whitened effects, so that
the h_g sum to q. Let df_g be n_g - 1 for a group of n_g, whatever the statistic, or
`Units.degrees_of_freedom` in a design with strata, clusters or the like. Let

    A = sum_g h_g**2 / df_g.

For one contrast c of estimates with variances v, h_g = c_g**2 v_g / sum(c**2 v), and t is referred
to Student's distribution with the Welch-Satterthwaite degrees of freedom 1 / A. For q > 1 contrasts
with the Wald statistic W,

    F = W / (q + 2 A (q - 1) / (q + 2))

is referred to the F distribution with q and q (q + 2) / (3 A) degrees of freedom. This is Welch's F
if the null is that all groups are equal, and Johansen's (1980) F for general contrasts.
"""

import numpy as np
from scipy import special

from robustperm._typing import Floats
from robustperm.forms.base import Form
from robustperm.prepivots.base import Analytic
from robustperm.resampling.run import Workload
from robustperm.resampling.tails import SortKey, Tail
from robustperm.statistics.estimates import Estimates, Moments


def log_f_tail(x: Floats, first_df: float, second_df: Floats) -> Floats:
    """Return log P(F >= x) for the F distribution, even where the probability underflows.

    The probability is the regularized incomplete beta function I_z(a, b). Near underflow, that is
    approximated by the first terms of its continued fraction.
    """
    x, a = np.broadcast_arrays(x, second_df / 2)
    b = first_df / 2
    with np.errstate(divide="ignore"):
        logs = np.log(special.fdtrc(first_df, 2 * a, x))
        is_tiny = logs < -600  # A float64 begins to underflow near exp(-708).
        a = a[is_tiny]
        z = 1 / (1 + b * x[is_tiny] / a)
        log_prefactor = a * np.log(z) + b * np.log1p(-z) - np.log(a) - special.betaln(a, b)
        logs[is_tiny] = log_prefactor - np.log1p(-(a + b) * z / (a + 1))
    return logs


def log_t_tail(t: Floats, df: Floats) -> Floats:
    """Return log P(T >= t) for Student's distribution, even where the probability underflows."""
    with np.errstate(over="ignore"):
        log_smaller_tail = log_f_tail(t * t, 1, df) - np.log(2)
    return np.where(t >= 0, log_smaller_tail, np.log1p(-np.exp(log_smaller_tail)))


class Welch(Analytic):
    """The prepivot by Welch's t for one effect, or by his F for Wald on one response."""

    title = "Welch"

    def __init__(self, form: Form) -> None:
        hypothesis = form.hypothesis
        if not (hypothesis.is_single or (form.is_pivotal and hypothesis.dimension == 1)):
            raise ValueError(
                "prepivot='welch' needs one response, and form='wald' if there are several "
                "contrasts. Otherwise use prepivot='gaussian' or 'bootstrap'."
            )
        super().__init__(form)
        self.moments = Moments.VARIANCE
        pool = hypothesis.parameter.pool
        self._group_df = (
            np.array(pool.sizes) - 1.0 if pool.units is None else pool.units.degrees_of_freedom
        )

    @property
    def workload(self) -> Workload:
        return Workload(32 + 2 * len(self._group_df) ** 2)

    def log_tails(self, values: Floats, estimates: Estimates) -> Floats:
        hypothesis = self.form.hypothesis
        if hypothesis.is_single:
            variances = hypothesis.contrasts.T**2 * estimates.variance[:, 0]
            leverages = variances / np.maximum(variances.sum(axis=0), 1e-300)
            df = 1 / self._satterthwaite_sum(leverages)
            return self.single_effect_tails(self.t(estimates), lambda t: log_t_tail(t, df))
        q = hypothesis.rank
        a = self._satterthwaite_sum(self._leverages(estimates))
        f = values / (q + 2 * (q - 1) / (q + 2) * a)
        return log_f_tail(f, q, q * (q + 2) / (3 * a))[None]

    def undecided_range(self, key: SortKey) -> Floats:
        """Return the range of t that can have the tail probability of ``key``.

        Welch's degrees of freedom lie between the smallest group's and the sum of all groups'.
        A form without a sign gets the whole line.
        """
        whole_line = super().undecided_range(key)
        if not self.form.is_signed:
            return whole_line
        tails = np.exp(-np.array(key.tolerance.band(key.values))).clip(max=1.0)
        tails /= 2 if self.form.tails == (Tail.ABSOLUTE,) else 1
        df_range = self._group_df.min(), self._group_df.sum()
        quantiles = [-special.stdtrit(df, tails) for df in df_range]
        # The margin allows for error in the quantiles, which are not trusted in the extreme tails.
        limits = np.array([np.minimum(*quantiles)[0] - 1e-4, np.maximum(*quantiles)[1] + 1e-4])
        return np.where((tails > 1e-12) & (tails < 1 - 1e-12), limits, whole_line)

    def _leverages(self, estimates: Estimates) -> Floats:
        """Return h for several contrasts. Shapes: (group, resample)."""
        return (self.form.loadings(estimates) ** 2).sum(axis=(0, 1)).T

    def _satterthwaite_sum(self, leverages: Floats) -> Floats:
        """Return A, or 1 where no group varies, since the degrees of freedom then do not matter."""
        total = (1 / self._group_df) @ leverages**2
        return np.where(total > 0, total, 1.0)
