"""Any statistic as a mean: that of its rows' influences.

The data keep their own estimates and variances. A resample permutes the residuals, which have
the mean 0 in every group, so that neither the effect nor the null value bears on it.
"""

import numpy as np

from robustperm._typing import Floats
from robustperm.statistics.base import Estimator
from robustperm.statistics.estimates import Estimates, Order
from robustperm.statistics.mean import Mean
from robustperm.statistics.pool import Pool


class Residuals(Mean):
    is_location = False

    def __init__(self, inner: Estimator, residuals: list[Floats]) -> None:
        sizes = inner.pool.sizes
        # An order of the groups that does not depend on their labels.
        groups = sorted(range(len(sizes)), key=lambda g: (sizes[g], np.abs(residuals[g]).sum()))
        values = np.concatenate([residuals[g] for g in groups], axis=1)
        codes = np.repeat(groups, [sizes[g] for g in groups])
        super().__init__(Pool.from_rows(values, codes, sizes, inner.pool.labels))
        self._inner, own = inner, self.pool.exponent
        self._theta = np.ldexp(inner.on_observed(Order.ESTIMATE).theta, -own[:, None])
        self.exponent = inner.exponent + own
        self.noise = np.maximum(self.noise, np.ldexp(inner.noise, -own))
        self.precision = max(self.precision, inner.precision)
        self.no_effect, self.bounds = inner.no_effect, inner.bounds

    @property
    def degrees_of_freedom(self) -> Floats:
        return self._inner.degrees_of_freedom

    def on_observed(self, order: Order) -> Estimates:
        return super().on_observed(order)._replace(theta=self._theta)
