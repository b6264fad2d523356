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

from functools import partial

import numpy as np
from scipy import special

from robustperm._typing import Floats
from robustperm.forms.two_way import TwoWayF
from robustperm.plan import Plan
from robustperm.safeguards.base import Safeguard, centred_estimates, log_pvalue
from robustperm.statistics.base import relative_units
from robustperm.statistics.estimates import Estimates


def huynh_feldt_test(plan: Plan) -> Safeguard:
    """Return the two-way F test, with degrees of freedom corrected for a lack of sphericity."""
    form = TwoWayF(plan.hypothesis)
    estimates = plan.observed.estimates(form.moments)
    covariance = form.covariance(estimates)
    if n_blocks := plan.observed.n_blocks:
        r = 1
        nu = n_blocks - 1.0
    else:
        r = plan.hypothesis.rank
        nu = _satterthwaite_df(plan, estimates)
    q = len(covariance) // r
    b = np.trace(covariance) ** 2 / (r * np.sum(covariance**2)) if covariance.any() else q
    f = q if b >= nu else np.clip(((nu + 1) * b - 2) / (nu - b), min(b, q), q)
    log_pvalues = partial(_log_pvalue, plan, form, estimates, (r * f, nu * f))
    return Safeguard("Huynh and Feldt's F test", plan, log_pvalues)


def _satterthwaite_df(plan: Plan, estimates: Estimates) -> float:
    """Return sum(v_g)^2 / sum(v_g^2 / df_g), over the groups that some contrast uses.

    v_g is the sum of the variances of group g's estimates. If all are 0, they count as equal.
    """
    observed = plan.observed
    units = relative_units(observed.exponent)
    is_used = np.where(plan.contrasts.matrix.any(axis=0), 1.0, 0.0)
    variances = is_used * (estimates.variance[..., 0] @ units**2)
    variances = variances if variances.any() else is_used
    return float(variances.sum() ** 2 / np.sum(variances**2 / observed.degrees_of_freedom))


def _log_pvalue(
    plan: Plan, form: TwoWayF, estimates: Estimates, df: tuple[float, float], null: Floats
) -> Floats:
    centred = estimates._replace(theta=centred_estimates(plan, null)[..., None])
    return log_pvalue(special.fdtrc(*df, form.value(centred).item()))
