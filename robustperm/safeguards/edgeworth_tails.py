"""Tails of t and of Wald statistics, corrected for small groups and for skewness.

Welch's degrees of freedom give the tail for normal data. The first Edgeworth term then scales it,
for the skewness of the estimate in the direction of the effects.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from robustperm._typing import Floats
from robustperm.prepivots.welch import log_f_tail, log_t_tail
from robustperm.statistics.estimates import Cumulants, divide_or_zero

# Chosen on normal and lognormal data; the validation tries them on other shapes.
_OWN, _COMMON, _FEW_DF = 1.5, 3.0, 15
_SMALLEST_FACTOR = 1e-3  # Far out, the expansion would turn negative.
SIDES = {"greater": (1,), "less": (-1,), "two-sided": (1, -1)}


class Correction(NamedTuple):
    """What skewness may do to a tail. The first two may differ by component."""

    may_lengthen: Any
    may_shorten: Any
    beyond_resolution: bool = False  # The level is too small to resample, so this stands alone.

    def log_factor(self, score: Floats, own: Floats, common: Floats, df: Any = _FEW_DF) -> Floats:
        """At a normal score of at least 0, from each group's part in the effect's skewness.

        A negative skewness lengthens the tail. The samples that mislead are those that miss their
        long tail, and so understate it. Hence the less favourable of two estimates, both inflated.
        """
        if self.beyond_resolution:  # Far out, one group's skewness does not offset another's.
            skewness = np.minimum(_OWN * own, _COMMON * common).sum(axis=0)
        else:
            inflation = 1 + (_COMMON - 1) * _FEW_DF / np.maximum(df, _FEW_DF)
            skewness = np.minimum(_OWN * own.sum(axis=0), inflation * common.sum(axis=0))
        score = np.minimum(score, 1e50)
        skewness = skewness * np.where(skewness < 0, self.may_lengthen, self.may_shorten)
        hazard = np.sqrt(2 / np.pi) / special.erfcx(score / np.sqrt(2))
        term = skewness * (2 * score**2 + 1) * hazard / 6
        logs = np.log(np.maximum(1 - term, _SMALLEST_FACTOR))
        return np.where(term > 0, np.maximum(-term, logs), logs) if self.beyond_resolution else logs


class EffectTails(NamedTuple):
    """Of each effect's t, ``[contrast, component]``. The skewnesses are by group first."""

    errors: Floats
    df: Floats
    own: Floats
    common: Floats
    correction: Correction

    @classmethod
    def of(
        cls, cumulants: Cumulants, df: Floats, contrasts: Floats, correction: Correction
    ) -> "EffectTails":
        variance = contrasts**2 @ cumulants.variance
        inverse_df = divide_or_zero(contrasts**4 / df @ cumulants.variance**2, variance**2)
        return cls(
            np.sqrt(variance),
            1 / np.where(inverse_df > 0, inverse_df, 1.0),
            cumulants.skewness_by_group(contrasts),
            cumulants.with_common_skewness().skewness_by_group(contrasts),
            correction,
        )

    def log_tail(self, t: Floats, side: int) -> Floats:
        """The log of the chance that ``side`` times t is at least the data's."""
        size, outward = np.minimum(np.abs(t), 1e150), np.where(t == 0, side, np.sign(t))
        outer = log_t_tail(size, self.df)
        score = -special.ndtri_exp(outer)
        outer += self.correction.log_factor(
            score, outward * self.own, outward * self.common, self.df
        )
        outer = np.minimum(outer, -1e-9)
        return np.where(outward == side, outer, np.log1p(-np.exp(outer)))

    def log_pvalues(self, t: Floats, alternative: str) -> Floats:
        logs = [self.log_tail(t, side) for side in SIDES[alternative]]
        return np.minimum(0.0, np.log(len(logs)) + np.min(logs, axis=0))

    def reach(self, level: float, side: int) -> Floats:
        """For one contrast: how far off its one-sided bounds lie. The search is on arcsinh t."""
        count = self.errors.size
        each, low, width = np.arange(count), np.full(count, -40.0), 80.0
        is_unbounded = self.log_tail(side * np.sinh(low + width)[None], side)[0] >= np.log(level)
        n_steps = 64
        while width > 2e-11:
            grid = low + np.linspace(0, width, n_steps + 1)[:-1, None]
            is_inside = self.log_tail(side * np.sinh(grid), side) >= np.log(level)
            is_inside[0] = True
            low, width = grid[-1 - is_inside[::-1].argmax(axis=0), each], width / n_steps
            n_steps = 64 if count == 1 else 2  # For many, the calls' overhead does not matter.
        return np.where(is_unbounded, np.inf, np.sinh(low - 1e-10) * self.errors)


def wald_log_pvalues(
    wald: Floats, rank: int, uncertainty: Floats, is_one_response: bool
) -> tuple[Floats, Floats]:
    """For normal data, and the root of the chi-square that has the same tail.

    ``uncertainty`` is the total variance of the effects' estimated covariance, once whitened. One
    response takes Welch's F. Several take Hotelling's distribution with that variance, as
    Krishnamoorthy and Yu (2004) do for two groups.
    """
    uncertainty, wald = np.maximum(uncertainty, 1e-12), np.minimum(wald, 1e300)
    if is_one_response:
        divisor, df = welch_f(rank, uncertainty)
    else:
        df = np.maximum(rank * (rank + 1) / uncertainty - rank + 1, 1e-3)
        divisor = rank * (df + rank - 1) / df
    logs = log_f_tail(wald / divisor, rank, df)
    return logs, np.sqrt(chi_square_with(logs, rank))


def welch_f(rank: int, uncertainty: Floats) -> tuple[Floats, Floats]:
    """What divides a Wald statistic to make it an F, and its second degrees of freedom."""
    return rank + (rank - 1) / (rank + 2) * uncertainty, 2 * rank * (rank + 2) / (3 * uncertainty)


def chi_square_with(log_tail: Floats, rank: int) -> Floats:
    """Where the tail would underflow, only its leading term counts."""
    floored = np.maximum(log_tail, -690.0)
    return special.chdtri(rank, np.exp(floored)) + 2 * (floored - log_tail)


def equality_log_pvalues(
    wald: Floats, theta: Floats, cumulants: Cumulants, df: Floats, correction: Correction
) -> Floats:
    """That all groups are equal, for each component by itself."""
    variance = cumulants.variance
    precisions = np.where(variance > 0, divide_or_zero(variance.min(axis=0), variance), 1.0)
    precisions /= precisions.sum(axis=0)
    shares = (1 - precisions) * (variance > 0)
    logs, score = wald_log_pvalues(wald, len(theta) - 1, 2 / df @ shares**2, True)
    # The contrast with the largest t.
    weights = precisions * (theta - (precisions * theta).sum(axis=0))
    weights = divide_or_zero(weights, np.abs(weights).max(axis=0))
    own, common = (
        divide_or_zero(weights**3 * third, (weights**2 * variance).sum(axis=0) ** 1.5)
        for third in (cumulants.third, cumulants.with_common_skewness().third)
    )
    return np.minimum(0.0, logs + correction.log_factor(score, own, common))
