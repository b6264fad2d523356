"""The Wald statistic of each response by itself."""

from robustperm._typing import Floats
from robustperm.forms.base import Form, Hypothesis
from robustperm.forms.wald import distance_from_equality
from robustperm.resampling.tails import Tolerance
from robustperm.statistics.estimates import Estimates


class Columnwise(Form):
    """Its value is ``[response, resample]``. It tests one contrast, or that all are equal."""

    is_pivotal = is_columnwise = True

    def __init__(self, hypothesis: Hypothesis) -> None:
        super().__init__(hypothesis)
        pool = hypothesis.parameter.pool
        precision = (pool.arithmetic_precision + pool.resolution)[:, None]
        self.tolerance = Tolerance(precision, precision)

    @staticmethod
    def covers(hypothesis: Hypothesis) -> bool:
        n_contrasts, n_groups = hypothesis.contrasts.shape
        return n_contrasts == 1 or hypothesis.rank == n_groups - 1

    @property
    def is_signed(self) -> bool:
        return len(self.hypothesis.contrasts) == 1

    def standardize(self, estimates: Estimates) -> Floats:
        return self.hypothesis.ratios(estimates)

    def reduce(self, z: Floats) -> Floats:
        return z[0]

    def value(self, estimates: Estimates) -> Floats:
        if self.is_signed:
            return super().value(estimates)
        rounding_tolerance = 2 * self.hypothesis.parameter.rounding_tolerance[:, None]
        return distance_from_equality(estimates.theta, estimates.variance, rounding_tolerance)
