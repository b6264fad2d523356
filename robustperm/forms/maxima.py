"""Forms that take the most extreme of several effects."""

import copy

import numpy as np

from robustperm._typing import Floats, Integers
from robustperm.forms.base import Form, Hypothesis
from robustperm.resampling.tails import Tail, Tails, Tolerance
from robustperm.statistics.estimates import Estimates, Moments


class Maximum(Form):
    is_maximum = True
    noun: str
    _order: Integers | None = None

    def __init__(self, hypothesis: Hypothesis) -> None:
        super().__init__(hypothesis)
        sides = {"two-sided": "largest absolute", "greater": "largest", "less": "smallest"}
        self.title = self.noun if self.is_signed else f"{sides[hypothesis.alternative]} {self.noun}"

    @property
    def is_one_maximum(self) -> bool:
        return self._order is None

    def successive(self, order: Integers) -> "Maximum":
        """The form whose value has a row per effect: the extreme of ``order`` up to there."""
        form = copy.copy(self)
        form._order = order
        return form

    def reduce(self, z: Floats) -> Floats:
        if self.is_signed:
            return z[0, 0]
        alternative = self.hypothesis.alternative
        z = z.reshape(-1, *z.shape[2:])
        if alternative == "two-sided" and self._order is None:  # Without a copy of every effect.
            return np.maximum(z.max(axis=0), 0.0 - z.min(axis=0))
        z = np.abs(z) if alternative == "two-sided" else z
        extreme = np.minimum if alternative == "less" else np.maximum
        if self._order is None:
            return extreme.reduce(z)
        rows = z[self._order]
        for i in range(1, len(rows)):  # NumPy's accumulate is several times slower on this axis.
            extreme(rows[i - 1], rows[i], out=rows[i])
        return rows


class MaxT(Maximum):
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
    noun = "pooled t"
    is_pooled = True

    def standardize(self, estimates: Estimates) -> Floats:
        hypothesis = self.hypothesis
        shares = 1 / np.array(hypothesis.parameter.pool.sizes, float)
        variance = np.multiply.outer(shares, hypothesis.pooled(estimates.variance))
        return hypothesis.ratios(Estimates(estimates.theta, variance))


class Difference(Maximum):
    """The effect itself, unstudentized."""

    noun = "difference"
    moments = Moments.ESTIMATE

    def __init__(self, hypothesis: Hypothesis) -> None:
        super().__init__(hypothesis)
        parameter = hypothesis.parameter
        self.exponent = int(parameter.exponent.max())
        self._units = np.ldexp(1.0, parameter.exponent - self.exponent)
        scale = (parameter.scale * self._units).max() * np.abs(hypothesis.contrasts).max()
        self.tolerance = Tolerance(parameter.precision, parameter.precision * scale)

    def standardize(self, estimates: Estimates) -> Floats:
        effects = self.hypothesis.effects(estimates)
        if len(self._units) > 1:
            effects *= self._units.reshape((-1,) + (1,) * (effects.ndim - 2))
        return effects
