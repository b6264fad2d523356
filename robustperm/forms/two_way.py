"""The F statistic of a two-way analysis of variance, for designs with few blocks or subjects.

    F = |C theta|^2 / trace(C Gamma C')

The rows of C are orthonormal contrasts, and Gamma is the estimated covariance of the stacked
estimates theta. F is not asymptotically pivotal; by default `safeguards.huynh_feldt` is run too.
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
    """The ANOVA-type statistic, with C the Kronecker product of group and component contrasts."""

    title = "F"
    is_safeguarded = True

    def __init__(self, hypothesis: Hypothesis) -> None:
        super().__init__(hypothesis)
        parameter = hypothesis.parameter
        self.prepare_to_factor(1)  # Only for the wider tolerance for ties.
        component_contrasts = np.eye(hypothesis.dimension)
        if hypothesis.within is not None:  # Orthonormalize the visits' contrasts, in common units.
            units = relative_units(parameter.exponent)
            component_contrasts = _orthonormalizing_matrix(hypothesis.within) * units
        self._group_contrasts = _orthonormalizing_matrix(hypothesis.basis) @ hypothesis.basis
        self._component_contrasts = component_contrasts
        self._contrasts = np.kron(self._group_contrasts, component_contrasts)
        self._rounding_tolerance = np.abs(self._contrasts) @ np.tile(
            parameter.rounding_tolerance, len(hypothesis.basis.T)
        )

    def covariance(self, estimates: Estimates) -> Floats:
        """Return C Gamma C' for the observed sample."""
        if estimates.joint is not None:
            return self._contrasts @ estimates.joint[..., 0] @ self._contrasts.T
        by_group = estimates.covariance[:, packed_positions(self.hypothesis.dimension), 0]
        by_group = self._component_contrasts @ by_group @ self._component_contrasts.T
        pairs = zip(self._group_contrasts.T, by_group, strict=True)
        return np.sum([np.kron(np.outer(weights, weights), v) for weights, v in pairs], axis=0)

    def standardize(self, estimates: Estimates) -> Floats:
        """Return C theta / sqrt(trace(C Gamma C')), whose sum of squares is F."""
        k, d = estimates.theta.shape[:2]
        resample_shape = estimates.theta.shape[2:]
        effects = combine(self._contrasts, estimates.theta.reshape(k * d, *resample_shape))
        if estimates.joint is not None:
            trace: Floats = np.tensordot(self._contrasts.T @ self._contrasts, estimates.joint, 2)
        else:
            weighted_sum = np.tensordot(
                (self._group_contrasts**2).sum(axis=0), estimates.covariance, 1
            )
            gram = self._component_contrasts.T @ self._component_contrasts
            trace = np.tensordot(gram, weighted_sum[packed_positions(d)], 2)
        is_nonzero = trace > self._rounding_tolerance @ self._rounding_tolerance
        error = np.sqrt(np.where(is_nonzero, trace, 0.0))
        rounding_tolerance = self._rounding_tolerance.reshape((-1,) + (1,) * len(resample_shape))
        return studentize(effects, error, rounding_tolerance).reshape(-1, d, *resample_shape)


def _orthonormalizing_matrix(contrasts: Floats) -> Floats:
    """Return M such that ``M @ contrasts`` has orthonormal rows. The rows must be independent."""
    return np.linalg.inv(np.linalg.cholesky(contrasts @ contrasts.T))
