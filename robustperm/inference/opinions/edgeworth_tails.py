"""Tails of t and of Wald statistics, corrected for small groups and for skewness.

Welch's degrees of freedom give the tail for normal data. The first Edgeworth term then scales it,
for the skewness of the estimate in the direction of the effects.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from robustperm._typing import Floats
from robustperm.prepivot.welch import log_f_tail, log_t_tail
from robustperm.statistics.cumulants import Cumulants
from robustperm.statistics.estimates import quotient

# Chosen on normal and lognormal data; the validation tries them on other shapes.
_OWN, _COMMON = 1.5, 3.0
_SMALLEST_FACTOR = 1e-3  # Far out, the expansion would turn negative.


def cautious(own: Floats, common: Floats, may_shorten: bool) -> Floats:
    """The skewness to correct for. A negative one lengthens the tail.

    The samples that mislead are those that miss their long tail, and so understate their own
    skewness. Hence the less favourable of two estimates, both inflated: the noisier one less.
    """
    return np.minimum(np.minimum(_OWN * own, _COMMON * common), np.inf if may_shorten else 0.0)


def log_factor(score: Floats, skewness: Floats) -> Floats:
    """How skewness scales the tail beyond a normal score that is at least 0."""
    score = np.minimum(score, 1e50)
    hazard = np.sqrt(2 / np.pi) / special.erfcx(score / np.sqrt(2))
    return np.log(np.maximum(1 - skewness * (2 * score**2 + 1) * hazard / 6, _SMALLEST_FACTOR))


class EffectTails(NamedTuple):
    """Of each effect's t, ``[contrast, component]``."""

    errors: Floats
    df: Floats
    own: Floats
    common: Floats
    may_shorten: bool

    @classmethod
    def of(
        cls, cumulants: Cumulants, df: Floats, contrasts: Floats, may_shorten: bool
    ) -> "EffectTails":
        variance = contrasts**2 @ cumulants.variance
        inverse_df = quotient(contrasts**4 / df @ cumulants.variance**2, variance**2)
        return cls(
            np.sqrt(variance),
            1 / np.where(inverse_df > 0, inverse_df, 1.0),
            cumulants.skewness(contrasts),
            cumulants.with_one_shape().skewness(contrasts),
            may_shorten,
        )

    def log_tail(self, t: Floats, side: int) -> Floats:
        """The log of the chance that ``side`` times t is at least the data's."""
        size, outward = np.minimum(np.abs(t), 1e150), np.where(t == 0, side, np.sign(t))
        outer = log_t_tail(size, self.df)
        skewness = cautious(outward * self.own, outward * self.common, self.may_shorten)
        outer = np.minimum(outer + log_factor(-special.ndtri_exp(outer), skewness), -1e-9)
        return np.where(outward == side, outer, np.log1p(-np.exp(outer)))

    def pvalues(self, t: Floats, alternative: str) -> Floats:
        sides = {"greater": [1], "less": [-1], "two-sided": [1, -1]}[alternative]
        logs = np.min([self.log_tail(t, side) for side in sides], axis=0)
        return np.minimum(1.0, len(sides) * np.exp(logs))

    def reach(self, level: float, side: int) -> Floats:
        """How far from its effect each one-sided bound lies. The bisection is on arcsinh t."""
        low, high = np.full(self.df.shape, -40.0), np.full(self.df.shape, 40.0)
        for _ in range(42):
            middle = (low + high) / 2
            is_beyond = self.log_tail(side * np.sinh(middle), side) < np.log(level)
            low, high = np.where(is_beyond, (low, middle), (middle, high))
        return np.where(high < 40, np.sinh(high) * self.errors, np.inf)


def wald_pvalue(
    wald: Floats, rank: int, uncertainty: Floats, skewness: Floats, is_one_response: bool
) -> Floats:
    """``uncertainty`` is the total variance of the effects' estimated covariance, once whitened.

    One response takes Welch's F. Several take Hotelling's distribution with that variance, as
    Krishnamoorthy and Yu (2004) do for two groups.
    """
    uncertainty, wald = np.maximum(uncertainty, 1e-12), np.minimum(wald, 1e300)
    if is_one_response:
        df = 2 * rank * (rank + 2) / (3 * uncertainty)
        f = wald / (rank + (rank - 1) / (rank + 2) * uncertainty)
    else:
        df = np.maximum(rank * (rank + 1) / uncertainty - rank + 1, 1e-3)
        f = wald / rank * df / (df + rank - 1)
    tail = np.exp(log_f_tail(f, rank, df))
    score = np.sqrt(special.chdtri(rank, np.maximum(tail, 1e-300)))
    return np.minimum(1.0, tail * np.exp(log_factor(score, skewness)))
