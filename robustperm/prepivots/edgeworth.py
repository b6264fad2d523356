"""Prepivoting by the one-term Edgeworth expansion of t (Fogarty 2021, section 4.3, equation 11).

For a contrast c of means, with standard error se, the upper tail of t = effect / se is estimated by

    1 - Phi(t) - a * phi(t) * (2 t**2 + 1) / 6,    a = sum_g c_g**3 m3_g / n_g**2 / se**3,

where Phi and phi are the normal distribution function and density, and group g has n_g observations
with the sample third central moment m3_g. Section 5.2 of the paper gives this for two groups. The
lower tail has -t and -a in place of t and a. In the tail of |t| the corrections cancel, which
leaves 2 (1 - Phi(|t|)).

To stay in logarithms, the code computes the tail as 1 - Phi(t) times a correction factor, which it
keeps at 0.001 or more. The result need not be monotone in t, nor at most 1.
"""

import numpy as np
from scipy import special

from robustperm._typing import Floats
from robustperm.forms.base import Form
from robustperm.prepivots.base import Analytic
from robustperm.prepivots.gaussian import log_normal_tail
from robustperm.resampling.tails import Tail, orient
from robustperm.statistics.estimates import Estimates, Moments

# A floor on the correction factor, which the paper does not have. In the extreme tail the expansion
# turns negative, and such a resample would outrank any real effect.
_SMALLEST_FACTOR = 1e-3


class Edgeworth(Analytic):
    """The prepivot by the skewness-corrected normal tail, for one contrast of means."""

    title = "Edgeworth"

    def __init__(self, form: Form) -> None:
        if not (form.hypothesis.is_single and form.hypothesis.parameter.traits.is_linear):
            raise ValueError(
                "prepivot='edgeworth' is defined for one contrast of the means of one response. "
                "Otherwise use prepivot='bootstrap' or 'gaussian'."
            )
        super().__init__(form)
        self.moments = Moments.THIRD_CUMULANT

    def log_tails(self, values: Floats, estimates: Estimates) -> Floats:
        t = self.t(estimates)
        tails = self.form.tails
        logs = self.single_effect_tails(t, log_normal_tail)
        if not self.form.is_signed or tails == (Tail.ABSOLUTE,):
            return logs  # The skewness terms of the two tails cancel.
        t = orient(t, tails).clip(-30, 1e50)  # Avoid overflow below.
        hazard = np.sqrt(2 / np.pi) / special.erfcx(t / np.sqrt(2))  # phi(t) / (1 - Phi(t))
        factor = 1 - orient(self._skewness(estimates), tails) * (2 * t * t + 1) * hazard / 6
        return logs + np.log(np.maximum(factor, _SMALLEST_FACTOR))

    def _skewness(self, estimates: Estimates) -> Floats:
        """Return a, the skewness of the estimated effect, or 0 if its standard error is 0."""
        hypothesis = self.form.hypothesis
        assert estimates.third is not None
        cumulant = hypothesis.contrasts[0] ** 3 @ estimates.third[:, 0]
        se = hypothesis.errors(estimates)[0, 0]
        se_cubed = se * se * se
        return np.divide(cumulant, se_cubed, out=np.zeros_like(cumulant), where=se_cubed > 0)
