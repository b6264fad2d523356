"""The Wald statistic with each group's own covariance."""

import numpy as np

from robustperm._typing import Floats
from robustperm.forms.base import Form, Hypothesis, studentize
from robustperm.statistics.estimates import Estimates


class Wald(Form):
    is_pivotal = True

    def __init__(self, hypothesis: Hypothesis) -> None:
        super().__init__(hypothesis)
        self.title = "t" if self.is_signed else "Wald"

    def value(self, estimates: Estimates) -> Floats:
        hypothesis = self.hypothesis
        if self.is_signed:
            return hypothesis.ratios(estimates, estimates.variance)[0, 0]
        theta, variance = estimates.theta[:, 0], estimates.variance[:, 0]
        return _all_equal(theta, variance, 2 * hypothesis.estimator.noise[0])


def _all_equal(theta: Floats, variance: Floats, noise: Floats) -> Floats:
    """Squared distances from the precision-weighted mean, in standard errors.

    Groups without variance take all the weight, which is the formula's limit.
    """
    smallest = variance.min(axis=0)
    weights = np.divide(smallest, variance, out=np.ones_like(variance), where=variance > 0)
    centre = (weights * theta).sum(axis=0) / weights.sum(axis=0)
    ratios = studentize(theta - centre, np.sqrt(variance), noise)
    return np.einsum("g...,g...->...", ratios, ratios)
