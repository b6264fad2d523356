"""The F statistic of a two-way analysis of variance, for blocks or subjects that are few.

    F = |C theta|^2 / trace(C V C')

The rows of C are orthonormal contrasts, and V is the estimated covariance of the estimates theta.
For means in complete blocks it is the treatment mean square over the residual mean square. In
general it is the ANOVA-type statistic of Brunner, Dette and Munk (1997). It inverts no matrix.
"""

import numpy as np

from robustperm._typing import Floats
from robustperm.forms.base import Hypothesis, combine
from robustperm.forms.wald import QuadraticForm
from robustperm.statistics.base import relative_units
from robustperm.statistics.estimates import Estimates, packed_positions, studentize


class TwoWayF(QuadraticForm):
    title = "F"
    is_safeguarded = True

    def __init__(self, hypothesis: Hypothesis) -> None:
        super().__init__(hypothesis)
        parameter = hypothesis.parameter
        self.allow_for_solving(1)
        of_components = np.eye(hypothesis.dimension)
        if hypothesis.within is not None:
            units = relative_units(parameter.exponent)
            of_components = _orthonormalizing(hypothesis.within) * units
        self._of_groups = _orthonormalizing(hypothesis.basis) @ hypothesis.basis
        self._of_components = of_components
        self._contrasts = np.kron(self._of_groups, of_components)
        self._rounding_tolerance = np.abs(self._contrasts) @ np.tile(
            parameter.rounding_tolerance, len(hypothesis.basis.T)
        )

    def covariance(self, estimates: Estimates) -> Floats:
        """C V C' of the observed sample."""
        if estimates.joint is not None:
            return self._contrasts @ estimates.joint[..., 0] @ self._contrasts.T
        by_group = estimates.covariance[:, packed_positions(self.hypothesis.dimension), 0]
        by_group = self._of_components @ by_group @ self._of_components.T
        pairs = zip(self._of_groups.T, by_group, strict=True)
        return np.sum([np.kron(np.outer(weights, weights), v) for weights, v in pairs], axis=0)

    def standardize(self, estimates: Estimates) -> Floats:
        (k, d), resamples = estimates.theta.shape[:2], estimates.theta.shape[2:]
        effects = combine(self._contrasts, estimates.theta.reshape(k * d, *resamples))
        if estimates.joint is not None:
            trace: Floats = np.tensordot(self._contrasts.T @ self._contrasts, estimates.joint, 2)
        else:
            pooled = np.tensordot((self._of_groups**2).sum(axis=0), estimates.covariance, 1)
            metric = self._of_components.T @ self._of_components
            trace = np.tensordot(metric, pooled[packed_positions(d)], 2)
        error = np.sqrt(
            np.where(trace > self._rounding_tolerance @ self._rounding_tolerance, trace, 0.0)
        )
        rounding_tolerance = self._rounding_tolerance.reshape((-1,) + (1,) * len(resamples))
        return studentize(effects, error, rounding_tolerance).reshape(-1, d, *resamples)


def _orthonormalizing(contrasts: Floats) -> Floats:
    """The matrix that turns these independent rows into orthonormal ones."""
    return np.linalg.inv(np.linalg.cholesky(contrasts @ contrasts.T))
