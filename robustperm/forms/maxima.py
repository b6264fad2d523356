"""Maximum statistics: the largest t, the Tukey-Kramer statistic and the largest difference.

Let e_j be the effects, one for each contrast c and component. Let v_g be the estimated variance
of the estimate of group g, n_g its size, and s**2 the pooled variance of one observation. Then

    MaxT          max_j |e_j| / sqrt(sum_g c_g**2 v_g)
    Tukey         max_j |e_j| / sqrt(s**2 sum_g c_g**2 / n_g)
    Difference    max_j |e_j|

In Fogarty (2021) these are M_n of section 5.3, T_n of section 5.4 and, for one effect and up to a
factor of sqrt(n), T_n of section 5.2. Their equations have no numbers; all are cases of equation
(1). For all pairwise contrasts, the studentized range is sqrt(2) times `Tukey`.

A single effect keeps its sign, and a one-sided `MaxT` is the largest or the smallest signed t.
If the groups' estimates are correlated, the denominator of `MaxT` includes their covariances.
Only a single unpooled t is asymptotically pivotal, so under unequal covariances the others in
general need a prepivot.
"""

import copy

import numpy as np

from robustperm._typing import Floats, Integers
from robustperm.forms.base import Form, Hypothesis
from robustperm.resampling.tails import Tail, Tails, Tolerance
from robustperm.statistics.estimates import Estimates, Moments


class Maximum(Form):
    """Base class of the statistics that take the most extreme standardized effect."""

    is_maximum = True
    noun: str  # The name of one standardized effect, for the title.
    _order: Integers | None = None  # Set by `successive`.

    def __init__(self, hypothesis: Hypothesis) -> None:
        super().__init__(hypothesis)
        sides = {"two-sided": "largest absolute", "greater": "largest", "less": "smallest"}
        self.title = self.noun if self.is_signed else f"{sides[hypothesis.alternative]} {self.noun}"

    @property
    def is_one_maximum(self) -> bool:
        return self._order is None

    def successive(self, order: Integers) -> "Maximum":
        """Return the form of the successive maxima, which a step-down procedure needs.

        Row i of its value is the most extreme of the effects ``order[: i + 1]``.
        """
        form = copy.copy(self)
        form._order = order
        return form

    def reduce(self, z: Floats) -> Floats:
        if self.is_signed:
            return z[0, 0]
        alternative = self.hypothesis.alternative
        z = z.reshape(-1, *z.shape[2:])
        if alternative == "two-sided" and self._order is None:  # Avoids the copy in np.abs.
            return np.maximum(z.max(axis=0), 0.0 - z.min(axis=0))  # Unlike -x, never -0.0.
        z = np.abs(z) if alternative == "two-sided" else z
        extreme = np.minimum if alternative == "less" else np.maximum
        if self._order is None:
            return extreme.reduce(z)
        running = z[self._order]
        for i in range(1, len(running)):  # NumPy's accumulate is several times slower on this axis.
            extreme(running[i - 1], running[i], out=running[i])
        return running


class MaxT(Maximum):
    """The most extreme t ratio, with unpooled variances."""

    noun = "t"

    def __init__(self, hypothesis: Hypothesis) -> None:
        super().__init__(hypothesis)
        self.is_pivotal = hypothesis.is_single

    def standardize(self, estimates: Estimates) -> Floats:
        return self.hypothesis.ratios(estimates)

    def _choose_tails(self) -> Tails:
        if self.is_signed or self.hypothesis.alternative == "two-sided":
            return super()._choose_tails()
        return (Tail(self.hypothesis.alternative),)


class Tukey(Maximum):
    """The Tukey-Kramer statistic: the largest absolute t ratio, with the pooled variance."""

    noun = "pooled t"
    is_pooled = True

    def standardize(self, estimates: Estimates) -> Floats:
        hypothesis = self.hypothesis
        inverse_sizes = 1 / np.array(hypothesis.parameter.pool.sizes, float)
        variance = np.multiply.outer(inverse_sizes, hypothesis.pooled(estimates.variance))
        return hypothesis.ratios(Estimates(estimates.theta, variance))


class Difference(Maximum):
    """The largest absolute effect, unstudentized."""

    noun = "difference"
    moments = Moments.ESTIMATE

    def __init__(self, hypothesis: Hypothesis) -> None:
        super().__init__(hypothesis)
        parameter = hypothesis.parameter
        # Each component has its own working unit, a power of 2. Express them all in the largest.
        self.exponent = int(parameter.exponent.max())
        self._units = np.ldexp(1.0, parameter.exponent - self.exponent)
        scale = (parameter.scale * self._units).max() * np.abs(hypothesis.contrasts).max()
        self.tolerance = Tolerance(parameter.precision, parameter.precision * scale)

    def standardize(self, estimates: Estimates) -> Floats:
        effects = self.hypothesis.effects(estimates)
        if len(self._units) > 1:
            effects *= self._units.reshape((-1,) + (1,) * (effects.ndim - 2))
        return effects
