"""The skewness of an estimate, as every diagnostic and safeguard test defines it.

The sample skewness s = m3 / m2^1.5 of n values is mostly sampling error in small samples, so it is
shrunk towards 0:

    s * max(0, 1 - 2 se² / s²),    se² = 6 (n - 2) / ((n + 1) (n + 3)),

where se is its standard error for normal data. A group's estimate, as a mean of n influence values,
has the skewness a_g = s / sqrt(n). That is computed twice: with the group's own s, and with the
groups' pooled s. An effect sum(c_g theta_g) of estimates with the variances v_g then has

    a = sum(c_g³ a_g v_g^1.5) / sum(c_g² v_g)^1.5.

The shrinkage is the library's own.
"""

from typing import Any, NamedTuple, Self

import numpy as np

from robustperm import _thresholds
from robustperm._typing import Booleans, Floats
from robustperm.statistics.estimates import divide_or_zero, z_scores


def _skewness_variance(n: Any) -> Floats:
    """Return se². Two values have no skewness but rounding error, so they count as three."""
    return 6 * np.maximum(n - 2, 1) / ((n + 1) * (n + 3))


def shrink(skewness: Floats, n: Any) -> Floats:
    """Return the shrunken value of the sample skewness of ``n`` values."""
    threshold = _thresholds.SHRINKAGE * _skewness_variance(n)
    return skewness * (1 - threshold / np.maximum(skewness**2, threshold))


def is_clearly_skewed(shrunken: Floats, n: Any) -> Booleans:
    """Return whether the shrunken skewness of ``n`` values is far beyond chance."""
    return shrunken**2 > _thresholds.CLEAR_SKEWNESS**2 * _skewness_variance(n)


def shrunken_skewness(samples: Floats) -> Floats:
    """Return the shrunken skewness along the last axis."""
    z = z_scores(samples)
    n = z.shape[-1]
    return shrink(np.einsum("...n,...n,...n->...", z, z, z) / n, n)


def conservative_kurtosis(skewness: Floats, kurtosis: Floats, n: Any) -> Floats:
    """Return a sample's kurtosis, raised for a long tail that ``n`` observations may have missed.

    The floor is 3 + 3 s² for the skewness s, which has twice the excess kurtosis of a gamma
    distribution. Large samples show their tails, so only the fraction min(1, m / n) of the distance
    to that floor is added. Longer tails take more observations: m = 200 max(1, kurtosis / 3)².
    """
    floor = 3 + 3 * skewness**2
    size = _thresholds.KURTOSIS_SIZE * np.maximum(kurtosis / 3, 1) ** 2
    return kurtosis + np.minimum(1, size / n) * np.maximum(floor - kurtosis, 0)


def counted_sd(groups: list[tuple[Floats, Floats]]) -> Floats:
    """Return the standard deviations (group, component) of residuals with their counts."""
    return np.sqrt([x**2 @ counts / counts.sum() for x, counts in groups])


class Cumulants(NamedTuple):
    """The variance v_g and the skewness a_g of each group's estimate.

    Shapes: sizes (group, 1); variance (group, component); skewness (2, group, component), from each
    group's own sample skewness and then from the pooled one.
    """

    sizes: Floats
    variance: Floats
    skewness: Floats

    @classmethod
    def of(cls, residuals: list[Floats]) -> Self:
        """Compute the cumulants from each group's `Parameter.residuals` (component, unit)."""
        return cls.of_sums(
            np.array([[x.shape[1]] for x in residuals], float),
            np.array([np.einsum("cn,cn->c", x, x) for x in residuals]),
            np.array([np.einsum("cn,cn,cn->c", x, x, x) for x in residuals]),
        )

    @classmethod
    def of_counts(cls, groups: list[tuple[Floats, Floats]]) -> Self:
        """Compute the cumulants from each group's distinct residuals and their counts."""
        sizes = np.array([[counts.sum()] for _, counts in groups])
        return cls.of_sums(sizes, *(np.array([x**k @ c for x, c in groups]) for k in (2, 3)))

    @classmethod
    def of_sums(cls, sizes: Floats, squares: Floats, cubes: Floats) -> Self:
        """Compute the cumulants from the residuals' sums of squares and cubes."""
        separate = divide_or_zero(cubes, squares**1.5) * np.sqrt(sizes)
        weights = sizes * (squares > 0)
        n_pooled = weights.sum(axis=0)
        pooled = shrink(divide_or_zero((weights * separate).sum(axis=0), n_pooled), n_pooled)
        skewness = np.array([shrink(separate, sizes), pooled * (squares > 0)]) / np.sqrt(sizes)
        return cls(sizes, squares / (sizes * (sizes - 1)), skewness)

    def skewness_terms(self, weights: Floats) -> Floats:
        """Return each group's term of a, for effects with these weights c.

        Shapes: weights (group, effect, component or 1); result (2, group, effect, component).
        """
        terms = weights * np.sqrt(self.variance)[:, None]
        terms = divide_or_zero(terms, np.linalg.norm(terms, axis=0))
        return terms * terms * terms * self.skewness[:, :, None]

    def largest_skewness(self, contrasts: Floats) -> Floats:
        """Return the largest |a| of an effect by either estimate, for each component.

        Several contrasts are replaced by all pairwise differences of their groups, so that the
        result does not depend on the reference group.
        """
        if len(contrasts) == 1:
            return np.abs(self.skewness_terms(contrasts.T[..., None]).sum(axis=1)).max(axis=(0, 1))
        used = contrasts.any(axis=0)
        variance = self.variance[used]
        third = self.skewness[:, used] * variance**1.5
        pairs = (
            divide_or_zero(third[:, [g]] - third[:, :g], (variance[g] + variance[:g]) ** 1.5)
            for g in range(1, len(variance))
        )
        return np.max([np.abs(skewness).max(axis=(0, 1)) for skewness in pairs], axis=0)

    def differ_in_variance(self) -> Booleans:
        """Return, by component, whether the groups' standard deviations are unequal."""
        variances = self.variance * self.sizes
        return variances.max(axis=0) > _thresholds.SD_RATIO**2 * variances.min(axis=0)

    def are_skewed_when_pooled(self) -> Booleans:
        """Return, by component, whether the shrunken pooled skewness exceeds its standard error."""
        squares = (self.skewness[1] ** 2 * self.sizes).max(axis=0)
        return squares > _skewness_variance(self.sizes.sum())

    def are_clearly_skewed(self) -> Booleans:
        """Return, by component, whether a group or the pooled sample is clearly skewed."""
        n = np.array([self.sizes, np.full_like(self.sizes, self.sizes.sum())])
        is_clear = is_clearly_skewed(self.skewness * np.sqrt(self.sizes), n)
        return np.logical_or.reduce(is_clear, axis=(0, 1))
