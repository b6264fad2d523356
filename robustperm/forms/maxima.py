"""Forms that take the most extreme of several effects."""

import numpy as np

from robustperm._typing import Floats
from robustperm.forms.base import Form, Hypothesis
from robustperm.resampling.tails import Tolerance
from robustperm.statistics.estimates import Estimates, Order


class Difference(Form):
    """The effect itself, unstudentized."""

    order = Order.ESTIMATE

    def __init__(self, hypothesis: Hypothesis) -> None:
        super().__init__(hypothesis)
        estimator = hypothesis.estimator
        self.title = "difference" if self.is_signed else "largest difference"
        self.exponent = int(estimator.exponent[0])
        self.tolerance = Tolerance(estimator.precision, estimator.precision * estimator.scale[0])

    def value(self, estimates: Estimates) -> Floats:
        effects = self.hypothesis.effects(estimates)
        return effects[0, 0] if self.is_signed else np.abs(effects).max(axis=(0, 1))
