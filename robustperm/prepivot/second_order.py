"""The tail of t or of a Wald statistic, corrected both for small groups and for skewness.

Welch's degrees of freedom turn the statistic into a normal or chi-square score. The first
Edgeworth term then corrects that score's tail, for the skewness in the direction of the effects.
"""

import numpy as np
from scipy import special

from robustperm._typing import Floats
from robustperm.forms.base import Form
from robustperm.prepivot.base import Analytic
from robustperm.prepivot.edgeworth import SMALLEST_FACTOR
from robustperm.resampling.tails import orient
from robustperm.statistics.estimates import Estimates, Order


def log_outer_tail(wald: Floats, rank: int, uncertainty: Floats, skewness: Floats) -> Floats:
    """The log of the tail beyond ``wald``; for one effect, of the tail on its own side.

    ``uncertainty`` is the total variance of the estimated covariance matrix, once whitened.
    Hotelling's distribution with that variance is Welch's t for one effect. Bartlett's
    transformation takes it to a chi-square.
    """
    df = np.maximum(rank * (rank + 1) / np.maximum(uncertainty, 1e-12), (rank + 1) / 2)
    square = (df - rank / 2) * np.log1p(np.minimum(wald, 1e300) / df)
    normal = special.log_ndtr(-np.sqrt(square))
    hazard = np.exp(-square / 2 - normal) / np.sqrt(2 * np.pi)
    factor = np.maximum(1 - skewness * (2 * square + 1) * hazard / 6, SMALLEST_FACTOR)
    if rank == 1:
        return normal + np.log(factor)
    with np.errstate(divide="ignore"):
        return np.log(special.chdtrc(rank, square) * factor)


def log_upper_tail(t: Floats, uncertainty: Floats, skewness: Floats) -> Floats:
    side, size = np.where(t < 0, -1.0, 1.0), np.minimum(np.abs(t), 1e150)
    outer = log_outer_tail(size * size, 1, uncertainty, side * skewness)
    return np.where(side > 0, outer, np.log1p(-np.exp(outer)))


def quotient(top: Floats, bottom: Floats) -> Floats:
    """0 where there is no variance to divide by."""
    return np.divide(top, bottom, out=np.zeros_like(top), where=bottom > 0)


class SecondOrder(Analytic):
    """For the Wald form of the means of one response."""

    title = "Welch-Edgeworth"

    def __init__(self, form: Form) -> None:
        super().__init__(form)
        self.order = Order.THIRD_CUMULANT
        self._per_df = 2 / form.hypothesis.estimator.degrees_of_freedom

    def log_tails(self, values: Floats, estimates: Estimates) -> Floats:
        assert estimates.third is not None
        variance, third = estimates.variance[:, 0], estimates.third[:, 0]
        if self.form.is_signed:
            return self._of_one_effect(values, variance, third)
        shares, weights = self._shares_and_weights(estimates)
        length = np.einsum("gr,gr,gr->r", weights, weights, variance)
        cubes = np.einsum("gr,gr,gr,gr->r", weights, weights, weights, third)
        skewness, rank = quotient(cubes, length * np.sqrt(length)), self.form.hypothesis.rank
        logs = log_outer_tail(values, rank, self._per_df @ (shares * shares), skewness)
        return logs[None] + (np.log(2) if rank == 1 else 0.0)

    def _of_one_effect(self, t: Floats, variance: Floats, third: Floats) -> Floats:
        contrast = self.form.hypothesis.contrasts[0]
        total = contrast**2 @ variance
        uncertainty = quotient((self._per_df * contrast**4) @ (variance * variance), total * total)
        skewness = quotient(contrast**3 @ third, total * np.sqrt(total))
        side, size = np.where(t < 0, -1.0, 1.0), np.minimum(np.abs(t), 1e150)
        outer = log_outer_tail(size * size, 1, uncertainty, side * skewness)
        return np.where(orient(side, self.form.tails) > 0, outer, np.log1p(-np.exp(outer)))

    def _shares_and_weights(self, estimates: Estimates) -> tuple[Floats, Floats]:
        """Each group's share in the effects' variance, and the contrast with the largest t."""
        hypothesis, variance = self.form.hypothesis, estimates.variance[:, 0]
        if hypothesis.rank == len(variance) - 1:
            least = variance.min(axis=0)
            precisions = np.divide(least, variance, out=np.ones_like(variance), where=variance > 0)
            precisions /= precisions.sum(axis=0)
            theta = estimates.theta[:, 0]
            gaps = theta - np.einsum("gr,gr->r", precisions, theta)
            return (1 - precisions) * (variance > 0), _bounded(precisions * gaps)
        loadings, z = self.form.loadings(estimates)[:, 0], self.form.standardize(estimates)[:, 0]
        along = np.einsum("erg,er->gr", loadings, _bounded(z.clip(-1e150, 1e150)))
        return np.einsum("erg,erg->gr", loadings, loadings), quotient(along, np.sqrt(variance))


def _bounded(direction: Floats) -> Floats:
    """The same direction, with entries whose cubes cannot overflow."""
    return quotient(direction, np.abs(direction).max(axis=0))
