"""When the default takes a second opinion. No doubt depends on the null value."""

from typing import NamedTuple

import numpy as np

from robustperm._typing import Floats
from robustperm.diagnostics.caution import Doubt
from robustperm.prepivot.second_order import quotient
from robustperm.statistics.base import Estimator
from robustperm.statistics.estimates import standard_scores
from robustperm.statistics.pool import Pool
from robustperm.statistics.quantile import QuantileEstimator
from robustperm.statistics.wilcoxon import Wilcoxon

SPREAD_RATIO = 1.5
SKEWNESS = 0.15
_CORRELATION_GAP = 0.3
_MOST_CORRELATED = 100  # Of more responses, this many are compared.
_FLAT_KURTOSIS = 2.0
_ATOM = 0.25
FEWEST_BEYOND = 5


class Cumulants(NamedTuple):
    """Of each group's estimate, ``[group, component]``."""

    variance: Floats
    third: Floats

    @classmethod
    def of(cls, residuals: list[Floats]) -> "Cumulants":
        sizes = np.array([[x.shape[1]] for x in residuals], float)
        squares = np.array([np.einsum("cn,cn->c", x, x) for x in residuals])
        cubes = np.array([np.einsum("cn,cn,cn->c", x, x, x) for x in residuals])
        return cls(squares / (sizes * (sizes - 1)), cubes / sizes**3)

    def skewness(self, contrasts: Floats) -> Floats:
        """Of each effect's estimate, ``[contrast, component]``."""
        return quotient(contrasts**3 @ self.third, (contrasts**2 @ self.variance) ** 1.5)

    def largest_skewness(self, contrasts: Floats) -> Floats:
        """By component. Several contrasts count as all pairs, whichever group is the reference."""
        if len(contrasts) == 1:
            return np.abs(self.skewness(contrasts)[0])
        variance, third = (field[contrasts.any(axis=0)] for field in self)
        pairs = (
            quotient(np.abs(third[g] - third[:g]), (variance[g] + variance[:g]) ** 1.5).max(axis=0)
            for g in range(1, len(third))
        )
        return np.max(list(pairs), axis=0)

    def differ_in_spread(self, sizes: tuple[int, ...]) -> Floats:
        """By component. Two groups of one size are safe whatever their spreads."""
        variances = self.variance * np.array(sizes)[:, None]
        matters = len(sizes) > 2 or len(set(sizes)) > 1
        return (variances.max(axis=0) > SPREAD_RATIO**2 * variances.min(axis=0)) & matters


def find_doubts(estimator: Estimator, contrasts: Floats) -> list[Doubt]:
    inner, pool, residuals = estimator.uncombined, estimator.pool, estimator.residuals
    found = {}
    if isinstance(inner, QuantileEstimator):
        found[Doubt.TIES] = any(rests_on_ties(inner, x, _ATOM) for x in pool.samples())
        found[Doubt.FEW_BEYOND] = has_few_beyond(inner, min(pool.sizes))
    if residuals is not None:
        cumulants = Cumulants.of(residuals)
        found[Doubt.SPREAD] = bool(cumulants.differ_in_spread(pool.sizes).any())
        found[Doubt.CORRELATION] = _differ_in_correlation(residuals)
        if estimator.is_smooth:
            found[Doubt.SKEW] = cumulants.largest_skewness(contrasts).max() > SKEWNESS
    if not (inner.is_location or isinstance(inner, Wilcoxon)):
        found[Doubt.DISTANCE] = distance_apart(pool) > 1
        found[Doubt.FLATNESS] = is_flat(pool)
    return [doubt for doubt, is_found in found.items() if is_found]


def rests_on_ties(estimator: QuantileEstimator, sample: Floats, share: float) -> bool:
    return any(estimator.largest_atom(column) > share for column in sample)


def has_few_beyond(estimator: QuantileEstimator, size: int) -> bool:
    return size * min(estimator.q, 1 - estimator.q) < FEWEST_BEYOND - 1e-9


def distance_apart(pool: Pool) -> float:
    """In standard deviations within groups; for two groups of one size, between their means."""
    samples = pool.samples()
    within = np.average([x.var(axis=1) for x in samples], axis=0, weights=pool.sizes)
    between = np.maximum(pool.values.var(axis=1) - within, 0.0)
    return 2 * float(np.sqrt(quotient(between, within).max()))


def is_flat(pool: Pool, kurtosis: float = _FLAT_KURTOSIS) -> bool:
    """Towards two equal peaks, a permuted group's spread ceases to vary as t assumes."""
    return bool((np.square(standard_scores(pool.values) ** 2).mean(axis=1) < kurtosis).any())


def _differ_in_correlation(residuals: list[Floats]) -> bool:
    if len(residuals[0]) == 1 or len(residuals) == 1:
        return False
    if len(residuals) == 2 and residuals[0].shape == residuals[1].shape:
        return False
    scores = (standard_scores(x[:_MOST_CORRELATED]) for x in residuals)
    return bool(np.ptp([z @ z.T / z.shape[1] for z in scores], axis=0).max() > _CORRELATION_GAP)
