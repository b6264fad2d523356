"""Lin's (2013) estimator without clusters, with a fast path for its intervals.

Let m be a shift of the groups that raises the effect by 1, and r = y - estimate * m. At the null
value estimate - delta, the test permutes r + delta * m. The effect L is linear in the response and
its covariance V is bilinear, so fitting r and m gives each permutation's t at every null value:

    t(delta) = (L(r) + delta * L(m)) / sqrt(V(r, r) + 2 * delta * V(r, m) + delta**2 * V(m, m)).
"""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from robustperm._typing import Floats, Integers
from robustperm.designs.lin import LinEstimator
from robustperm.designs.strata import Stratified
from robustperm.resampling.scheme import Scheme
from robustperm.resampling.splits import Splits
from robustperm.statistics.capabilities import HasCurves
from robustperm.statistics.curves import Curves
from robustperm.statistics.estimates import Estimates, Moments
from robustperm.statistics.fits import Fit


class UnclusteredLin(Stratified, HasCurves):
    """Lin's estimator with its HC2 variance, and with t as a function of the null value."""

    inner: LinEstimator

    @cached_property
    def _observed_groups(self) -> list[tuple[Floats, Floats, Floats]]:
        """`LinEstimator.fit_group` of each observed group, so that the data are fitted once."""
        return [self.inner.fit_group(units, self.inner.y) for units in self.pool.observed_rows]

    @property
    def _observed_fit(self) -> Fit:
        theta, influence, _ = zip(*self._observed_groups, strict=True)
        return Fit(np.array(theta), list(influence))

    def on_observed(self, moments: Moments) -> Estimates:
        return self.zero_rounding_errors(self._observed_fit.estimates(moments))

    def observed_influences(self) -> list[Floats]:
        return self.by_unit(self._observed_fit)

    def _expected_squared_influence(self, group: int, units: Integers) -> Floats:
        return self._observed_groups[group][2]

    def has_curves(self, scheme: Scheme) -> bool:
        # Enumerated assignments have many ties, which only the test itself detects reliably.
        return not scheme.exact

    def curves_of(self, contrast: Floats) -> Callable[[Splits], Curves]:
        unit_shift = (contrast / (contrast @ contrast))[self.units.groups]
        effect = contrast @ self.on_observed(Moments.ESTIMATE).theta.ravel()
        y = np.array([self.inner.y[0] - effect * unit_shift, unit_shift])  # r and m.
        return partial(self._curves, y, contrast)

    def _curves(self, y: Floats, contrast: Floats, splits: Splits) -> Curves:
        estimates = self.inner.fit_of(y, splits.rows()).estimates(Moments.COVARIANCE)
        effects = np.tensordot(contrast, estimates.theta, 1)
        return Curves(*effects, *np.tensordot(contrast**2, estimates.covariance, 1))
