"""The safeguard test of the two-way F: Huynh and Feldt's (1976) F test.

The permutation distribution of F (see `TwoWayF`) assumes sphericity. So the default always also
refers F to the F distribution with (r f, nu f) degrees of freedom, where

    f = ((nu + 1) b - 2) / (nu - b), clipped to [b, q],    b = trace(M)^2 / (r trace(M^2)).

If b >= nu or M = 0, then f = q. M is the estimated (r q, r q) covariance of the orthonormal
contrasts, q of which lie within a block or subject. So f / q is Huynh and Feldt's epsilon.

    blocks                r = 1, and nu = blocks - 1
    groups of subjects    r counts the independent contrasts between groups, and nu is
                          Satterthwaite's degrees of freedom

The nu + 1 is Lecoutre's (1991) correction for several groups. Satterthwaite's nu in place of the
pooled one, the division by r and the floor at b are this library's adaptations.
"""

import numpy as np
from scipy import special

from robustperm._caution import Diagnostic
from robustperm._typing import Floats
from robustperm.forms.two_way import TwoWayF
from robustperm.plan import Plan
from robustperm.safeguards.base import ComputedPValue, PValue, Safeguard
from robustperm.statistics.base import in_data_units, relative_units


class HuynhFeldt(Safeguard):
    """The two-way F test, with degrees of freedom corrected for a lack of sphericity."""

    title = "Huynh and Feldt's F test"
    handles = frozenset(Diagnostic) - {Diagnostic.TIES, Diagnostic.FEW_BEYOND, Diagnostic.BINARY}

    def __init__(self, plan: Plan) -> None:
        super().__init__(plan)
        hypothesis = plan.hypothesis
        self._form = TwoWayF(hypothesis)
        self._estimates = plan.observed.estimates(self._form.moments)
        covariance = self._form.covariance(self._estimates)
        if n_blocks := plan.observed.n_blocks:
            r = 1
            nu = n_blocks - 1.0
        else:
            r = hypothesis.rank
            nu = self._satterthwaite_df()
        q = len(covariance) // r
        b = np.trace(covariance) ** 2 / (r * np.sum(covariance**2)) if covariance.any() else q
        f = q if b >= nu else np.clip(((nu + 1) * b - 2) / (nu - b), min(b, q), q)
        self._df = r * f, nu * f

    def _satterthwaite_df(self) -> float:
        """Return sum(v_g)^2 / sum(v_g^2 / df_g), over the groups that some contrast uses.

        v_g is the sum of the variances of group g's estimates. If all are 0, they count as equal.
        """
        observed = self.plan.observed
        units = relative_units(observed.exponent)
        is_used = np.where(self.plan.contrasts.matrix.any(axis=0), 1.0, 0.0)
        variances = is_used * (self._estimates.variance[..., 0] @ units**2)
        variances = variances if variances.any() else is_used
        return float(variances.sum() ** 2 / np.sum(variances**2 / observed.degrees_of_freedom))

    def pvalues(self, null: Floats) -> list[PValue]:
        observed = self.plan.observed
        offsets = self.plan.contrasts.offsets(null - observed.traits.no_effect)
        theta = self._estimates.theta - in_data_units(offsets, -observed.exponent)[..., None]
        statistic = self._form.value(self._estimates._replace(theta=theta)).item()
        return [ComputedPValue.of(special.fdtrc(*self._df, statistic))]
