"""Tail probabilities of t and Wald statistics, corrected for small groups and for skewness.

Let p be the tail probability for normal data: Student's with Welch's degrees of freedom, or an F
distribution's for a Wald statistic (`wald_log_pvalues`). Let z be the normal deviate with that
tail, or the root of such a chi-square. For the skewness a of the estimate, in the direction of the
observed effect, the corrected tail is

    p * max(1 - a (2 z² + 1) h(z) / 6, 0.001),    h(z) = phi(z) / (1 - Phi(z)).

For t, above the floor, this equals 1 - Phi(z) - a phi(z) (2 z² + 1) / 6: the complement of the
one-term Edgeworth expansion that Fogarty (2021) uses for two means in the example of section 5.2.
A negative a lengthens the tail. Samples that miss a distribution's long tail are those that reject
falsely, and they also understate its skewness. So a is the more conservative of two inflated
estimates,

    a = min(1.5 a_separate, (1 + 30 / max(df, 15)) a_common),

where a_separate uses each group's third moment, and a_common assumes that the groups share one
skewness. For t, df is Welch's, and for Wald it is fixed at 15. `SkewnessCorrection` sets a to 0
if it may not act in that direction, and has a variant for extreme tails. The use of z for t, this
choice of a, and the extension to Wald are the library's own.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from robustperm._typing import Floats
from robustperm.prepivots.welch import log_f_tail, log_t_tail
from robustperm.statistics.estimates import Cumulants, divide_or_zero

# The two inflations and _FEW_DF were tuned on normal and lognormal data. The validation tries
# other distributions.
_SEPARATE_INFLATION = 1.5  # The factor on a_separate.
_COMMON_INFLATION = 3.0  # The largest factor on a_common.
_FEW_DF = 15  # Above these degrees of freedom, that factor falls towards 1.

_MIN_FACTOR = 1e-3  # The floor of the factor on p, which would turn negative for large z.
_MAX_ARCSINH_T = 40.0  # The search for a critical t covers |arcsinh(t)| up to this.
_ARCSINH_TOLERANCE = 2e-11  # The accuracy of that search.
_GRID_SIZE = 64  # The number of points in each of its successively finer grids.
_MIN_LOG_TAIL = -690.0  # Below this, a tail probability is about to underflow.
SIDES = {"greater": (1,), "less": (-1,), "two-sided": (1, -1)}  # The signs of t that reject.


class SkewnessCorrection(NamedTuple):
    """The Edgeworth factor, and the directions in which it may change a tail probability.

    ``may_lengthen`` and ``may_shorten`` are flags, for all components or for each.
    ``asymptotic_tail`` is for significance levels too small for a permutation test to reach. Then
    a = sum(min(1.5 separate_g, 3 common_g)) over the groups' terms, and a factor 1 - x below 1 is
    replaced by exp(-x), with the same floor.
    """

    may_lengthen: Any
    may_shorten: Any
    asymptotic_tail: bool = False

    def log_factor(self, z: Floats, separate: Floats, common: Floats, df: Any = _FEW_DF) -> Floats:
        """Return the logarithm of the factor on p, for z >= 0.

        ``separate`` and ``common`` have each group's term of a_separate and a_common on axis 0.
        """
        if self.asymptotic_tail:  # In the extreme tail, the groups' skewnesses do not cancel.
            by_group = np.minimum(_SEPARATE_INFLATION * separate, _COMMON_INFLATION * common)
            skewness = by_group.sum(axis=0)
        else:
            inflation = 1 + (_COMMON_INFLATION - 1) * _FEW_DF / np.maximum(df, _FEW_DF)
            skewness = np.minimum(
                _SEPARATE_INFLATION * separate.sum(axis=0), inflation * common.sum(axis=0)
            )
        z = np.minimum(z, 1e50)  # Keeps z² h(z) finite.
        skewness = skewness * np.where(skewness < 0, self.may_lengthen, self.may_shorten)
        hazard = np.sqrt(2 / np.pi) / special.erfcx(z / np.sqrt(2))
        term = skewness * (2 * z**2 + 1) * hazard / 6
        log_factor = np.log(np.maximum(1 - term, _MIN_FACTOR))
        if self.asymptotic_tail:  # Shorten the tail by exp(-term), which is milder than 1 - term.
            return np.where(term > 0, np.maximum(-term, log_factor), log_factor)
        return log_factor


class EffectTails(NamedTuple):
    """The corrected distribution of each effect's t statistic.

    Shapes: the standard errors ``errors`` and ``df`` (contrast, component); the terms of the
    skewness, ``separate`` and ``common`` (group, contrast, component).
    """

    errors: Floats
    df: Floats
    separate: Floats
    common: Floats
    correction: SkewnessCorrection

    @classmethod
    def of(
        cls, cumulants: Cumulants, df: Floats, contrasts: Floats, correction: SkewnessCorrection
    ) -> "EffectTails":
        """Compute the standard errors, Welch's degrees of freedom and the skewness terms."""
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
        """Return log P(side * T >= side * t), for a ``side`` of 1 or -1."""
        abs_t = np.minimum(np.abs(t), 1e150)  # Keeps t² finite.
        sign = np.where(t == 0, side, np.sign(t))
        log_outer_tail = log_t_tail(abs_t, self.df)
        z = -special.ndtri_exp(log_outer_tail)
        log_outer_tail += self.correction.log_factor(
            z, sign * self.separate, sign * self.common, self.df
        )
        log_outer_tail = np.minimum(log_outer_tail, -1e-9)  # Keeps the complement positive.
        return np.where(sign == side, log_outer_tail, np.log1p(-np.exp(log_outer_tail)))

    def log_pvalues(self, t: Floats, alternative: str) -> Floats:
        """Return the log p-values. A two-sided p-value is twice the smaller tail."""
        log_p = [self.log_tail(t, side) for side in SIDES[alternative]]
        return np.minimum(0.0, np.log(len(log_p)) + np.min(log_p, axis=0))

    def distance_to_bound(self, tail_alpha: float, side: int) -> Floats:
        """Return the distance from each estimate to its lower (1) or upper (-1) confidence bound.

        There is one contrast. The corrected tail need not be monotone, so a grid of arcsinh(t) is
        searched for the last point that is not rejected.
        """
        n_effects = self.errors.size
        effects = np.arange(n_effects)
        low = np.full(n_effects, -_MAX_ARCSINH_T)
        width = 2 * _MAX_ARCSINH_T
        largest_t = np.sinh(low + width)[None]
        is_unbounded = self.log_tail(side * largest_t, side)[0] >= np.log(tail_alpha)
        n_steps = _GRID_SIZE
        while width > _ARCSINH_TOLERANCE:
            grid = low + np.linspace(0, width, n_steps + 1)[:-1, None]
            is_inside = self.log_tail(side * np.sinh(grid), side) >= np.log(tail_alpha)
            is_inside[0] = True
            low = grid[-1 - is_inside[::-1].argmax(axis=0), effects]
            width = width / n_steps
            # A grid saves calls for one effect. For many, bisection does less arithmetic.
            n_steps = _GRID_SIZE if n_effects == 1 else 2
        # The 1e-10, which exceeds the search's tolerance, moves the bound to the accepted side.
        return np.where(is_unbounded, np.inf, np.sinh(low - 1e-10) * self.errors)


def wald_log_pvalues(
    wald: Floats, rank: int, covariance_error: Floats, is_one_response: bool
) -> tuple[Floats, Floats]:
    """Return the log p-values for normal data, and the roots of chi-squares with the same tails.

    ``covariance_error`` is A, the total variance of the estimated covariance matrix of the whitened
    effects. One response takes `welch_f`. Several take Hotelling's T² with nu = r (r + 1) / A
    degrees of freedom for the rank r, as Krishnamoorthy and Yu (2004) do for two groups:

        wald (nu - r + 1) / (r nu) ~ F(r, nu - r + 1).
    """
    # The floors and the cap keep the degrees of freedom finite and positive, and wald finite.
    covariance_error = np.maximum(covariance_error, 1e-12)
    wald = np.minimum(wald, 1e300)
    if is_one_response:
        divisor, df = welch_f(rank, covariance_error)
    else:
        df = np.maximum(rank * (rank + 1) / covariance_error - rank + 1, 1e-3)
        divisor = rank * (df + rank - 1) / df
    log_p = log_f_tail(wald / divisor, rank, df)
    return log_p, np.sqrt(chi_square_from_log_tail(log_p, rank))


def welch_f(rank: int, covariance_error: Floats) -> tuple[Floats, Floats]:
    """Return the divisor and df for which wald / divisor ~ F(rank, df).

    This is Welch's F, or for general contrasts Johansen's (1980). For ``covariance_error``, see
    `wald_log_pvalues`.
    """
    divisor = rank + (rank - 1) / (rank + 2) * covariance_error
    df = 2 * rank * (rank + 2) / (3 * covariance_error)
    return divisor, df


def chi_square_from_log_tail(log_tail: Floats, rank: int) -> Floats:
    """Return the chi-square value, on ``rank`` degrees of freedom, with this log tail probability.

    Where the tail would underflow, it is extrapolated by its leading factor exp(-x / 2).
    """
    floored = np.maximum(log_tail, _MIN_LOG_TAIL)
    return special.chdtri(rank, np.exp(floored)) + 2 * (floored - log_tail)


def equality_log_pvalues(
    wald: Floats, theta: Floats, cumulants: Cumulants, df: Floats, correction: SkewnessCorrection
) -> Floats:
    """Return each component's log p-value for equal groups, by Welch's F corrected for skewness.

    With w_g the groups' precisions scaled to sum to 1, A = 2 sum((1 - w_g)² / df_g) over the groups
    whose variance is positive.

    Shapes: wald (component,); theta (group, component); df (group,).
    """
    variance = cumulants.variance
    precisions = np.where(variance > 0, divide_or_zero(variance.min(axis=0), variance), 1.0)
    precisions /= precisions.sum(axis=0)
    one_minus_precision = (1 - precisions) * (variance > 0)
    covariance_error = 2 / df @ one_minus_precision**2
    log_p, z = wald_log_pvalues(wald, len(theta) - 1, covariance_error, is_one_response=True)
    # The skewness is that of the contrast with the largest t, which has these weights.
    weights = precisions * (theta - (precisions * theta).sum(axis=0))
    weights = divide_or_zero(weights, np.abs(weights).max(axis=0))
    separate, common = (
        divide_or_zero(weights**3 * third, (weights**2 * variance).sum(axis=0) ** 1.5)
        for third in (cumulants.third, cumulants.with_common_skewness().third)
    )
    return np.minimum(0.0, log_p + correction.log_factor(z, separate, common))
