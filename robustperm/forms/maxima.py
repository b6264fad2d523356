"""Forms that take the most extreme of several effects."""

import numpy as np

from robustperm._typing import Floats
from robustperm.forms.base import Form, Hypothesis
from robustperm.resampling.tails import Tail, Tails, Tolerance
from robustperm.statistics.estimates import Estimates, Order


class Maximum(Form):
    is_maximum = True
    noun: str

    def __init__(self, hypothesis: Hypothesis) -> None:
        super().__init__(hypothesis)
        sides = {"two-sided": "largest absolute", "greater": "largest", "less": "smallest"}
        self.title = self.noun if self.is_signed else f"{sides[hypothesis.alternative]} {self.noun}"

    def reduce(self, z: Floats) -> Floats:
        if self.is_signed:
            return z[0, 0]
        if self.hypothesis.alternative == "less":
            return z.min(axis=(0, 1))
        return (z if self.hypothesis.alternative == "greater" else np.abs(z)).max(axis=(0, 1))


class MaxT(Maximum):
    noun = "t"

    def __init__(self, hypothesis: Hypothesis) -> None:
        super().__init__(hypothesis)
        self.is_pivotal = hypothesis.is_single

    def standardize(self, estimates: Estimates) -> Floats:
        return self.hypothesis.ratios(estimates, estimates.variance)

    def _choose_tails(self) -> Tails:
        if self.is_signed or self.hypothesis.alternative == "two-sided":
            return super()._choose_tails()
        return (Tail(self.hypothesis.alternative),)


class Tukey(Maximum):
    noun = "pooled t"

    def standardize(self, estimates: Estimates) -> Floats:
        hypothesis = self.hypothesis
        shares = 1 / np.array(hypothesis.estimator.pool.sizes, float)
        variance = np.multiply.outer(shares, hypothesis.pooled(estimates.variance))
        return hypothesis.ratios(estimates, variance)


class Difference(Maximum):
    """The effect itself, unstudentized."""

    noun = "difference"
    order = Order.ESTIMATE

    def __init__(self, hypothesis: Hypothesis) -> None:
        super().__init__(hypothesis)
        estimator = hypothesis.estimator
        self.exponent = int(estimator.exponent.max())
        self._units = np.ldexp(1.0, estimator.exponent - self.exponent)
        scale = (estimator.scale * self._units).max() * np.abs(hypothesis.contrasts).max()
        self.tolerance = Tolerance(estimator.precision, estimator.precision * scale)

    def standardize(self, estimates: Estimates) -> Floats:
        effects = self.hypothesis.effects(estimates)
        if len(self._units) > 1:
            effects *= self._units.reshape((-1,) + (1,) * (effects.ndim - 2))
        return effects
