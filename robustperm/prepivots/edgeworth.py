"""Prepivoting by the one-term Edgeworth expansion of t (Fogarty 2021, section 5.2)."""

import numpy as np
from scipy import special

from robustperm._typing import Floats
from robustperm.forms.base import Form
from robustperm.prepivots.base import Analytic
from robustperm.prepivots.gaussian import log_normal_tail
from robustperm.resampling.tails import Tail, orient
from robustperm.statistics.estimates import Estimates, Moments

# Far out, the expansion turns negative, and such a resample would outrank any real effect.
_SMALLEST_FACTOR = 1e-3


class Edgeworth(Analytic):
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
        t, tails = self.t(estimates), self.form.tails
        logs = self.single_effect_tails(t, log_normal_tail)
        if not self.form.is_signed or tails == (Tail.ABSOLUTE,):
            return logs  # The skewness terms of the two tails cancel.
        t = orient(t, tails).clip(-30, 1e50)
        hazard = np.sqrt(2 / np.pi) / special.erfcx(t / np.sqrt(2))
        factor = 1 - orient(self._skewness(estimates), tails) * (2 * t * t + 1) * hazard / 6
        return logs + np.log(np.maximum(factor, _SMALLEST_FACTOR))

    def _skewness(self, estimates: Estimates) -> Floats:
        hypothesis = self.form.hypothesis
        assert estimates.third is not None
        third = hypothesis.contrasts[0] ** 3 @ estimates.third[:, 0]
        error = hypothesis.errors(estimates)[0, 0]
        cube = error * error * error
        return np.divide(third, cube, out=np.zeros_like(third), where=cube > 0)
