"""Prepivoting by Welch's t or F. For general contrasts that is Johansen's (1980) F."""

import numpy as np
from scipy import special

from robustperm._typing import Floats
from robustperm.forms.base import Form
from robustperm.prepivots.base import Analytic
from robustperm.resampling.run import Workload
from robustperm.resampling.tails import SortKey, Tail
from robustperm.statistics.estimates import Estimates, Moments


def log_f_tail(x: Floats, first_df: float, second_df: Floats) -> Floats:
    """The log of P(F >= x), from the continued fraction's first terms where it underflows."""
    x, a = np.broadcast_arrays(x, second_df / 2)
    b = first_df / 2
    with np.errstate(divide="ignore"):
        logs = np.log(special.fdtrc(first_df, 2 * a, x))
        far = logs < -600
        a, z = a[far], 1 / (1 + b * x[far] / a[far])
        front = a * np.log(z) + b * np.log1p(-z) - np.log(a) - special.betaln(a, b)
        logs[far] = front - np.log1p(-(a + b) * z / (a + 1))
    return logs


def log_t_tail(t: Floats, df: Floats) -> Floats:
    with np.errstate(over="ignore"):
        outer = log_f_tail(t * t, 1, df) - np.log(2)
    return np.where(t >= 0, outer, np.log1p(-np.exp(outer)))


class Welch(Analytic):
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
            parts = hypothesis.contrasts.T**2 * estimates.variance[:, 0]
            df = 1 / self._uncertainty(parts / np.maximum(parts.sum(axis=0), 1e-300))
            return self.single_effect_tails(self.t(estimates), lambda t: log_t_tail(t, df))
        rank, uncertainty = hypothesis.rank, self._uncertainty(self._leverages(estimates))
        f = values / (rank + 2 * (rank - 1) / (rank + 2) * uncertainty)
        return log_f_tail(f, rank, rank * (rank + 2) / (3 * uncertainty))[None]

    def doubtful_values(self, key: SortKey) -> Floats:
        """Welch's degrees of freedom lie between the smallest group's and the sum of all."""
        everything = super().doubtful_values(key)
        if not self.form.is_signed:
            return everything
        tails = np.exp(-np.array(key.tolerance.band(key.values))).clip(max=1.0)
        tails /= 2 if self.form.tails == (Tail.ABSOLUTE,) else 1
        ends = [-special.stdtrit(df, tails) for df in (self._group_df.min(), self._group_df.sum())]
        found = np.array([np.minimum(*ends)[0] - 1e-4, np.maximum(*ends)[1] + 1e-4])
        return np.where((tails > 1e-12) & (tails < 1 - 1e-12), found, everything)

    def _leverages(self, estimates: Estimates) -> Floats:
        return (self.form.loadings(estimates) ** 2).sum(axis=(0, 1)).T

    def _uncertainty(self, shares: Floats) -> Floats:
        """From each group's share in the effects' variance. Without any, df does not matter."""
        total = (1 / self._group_df) @ shares**2
        return np.where(total > 0, total, 1.0)
