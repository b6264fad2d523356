"""Tail probabilities of t and Wald statistics, corrected for small groups and for skewness.

Let p be the tail probability for normal data: Student's with Welch's degrees of freedom, or an F
distribution's for a Wald statistic (`wald_log_pvalues`). Let z be the normal deviate with that
tail, or the root of such a chi-square. For the skewness a of the estimate, in the direction of the
observed effect, the corrected tail is

    p * max(1 - a (2 z² + 1) h(z) / 6, 0.001),    h(z) = phi(z) / (1 - Phi(z)).

For t, above the floor, this equals 1 - Phi(z) - a phi(z) (2 z² + 1) / 6: the complement of the
one-term Edgeworth expansion that Fogarty (2021) uses for two means in the example of section 5.2.
A negative a lengthens the tail. Samples that miss a distribution's long tail are those that reject
falsely, and they also understate its skewness. So a is 2.5 times the less favourable of the two
shrunken estimates of `statistics.skewness`. `SkewnessCorrection` sets a to 0 if it may not act in
that direction, and has a variant for extreme tails. The use of z for t, this choice of a, and the
extension to Wald are the library's own.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from robustperm import _thresholds
from robustperm._typing import Floats
from robustperm.prepivots.welch import log_f_tail, log_t_tail
from robustperm.statistics.estimates import divide_or_zero
from robustperm.statistics.skewness import Cumulants

_MIN_FACTOR = 1e-3  # The floor of the factor on p, which would turn negative for large z.
_MIN_LOG_TAIL = -690.0  # Below this, a tail probability is about to underflow.


class SkewnessCorrection(NamedTuple):
    """The Edgeworth factor, and the directions in which it may change a tail probability.

    ``may_lengthen`` and ``may_shorten`` are flags, for all components or for each.
    ``asymptotic_tail`` is for significance levels too small for a permutation test to reach. Then
    the less favourable estimate is taken group by group, since in the extreme tail the groups'
    skewnesses do not cancel, and a factor 1 - x below 1 is replaced by the milder exp(-x).
    """

    may_lengthen: Any
    may_shorten: Any
    asymptotic_tail: bool = False

    def log_factor(self, z: Floats, terms: Floats) -> Floats:
        """Return the logarithm of the factor on p, for z >= 0.

        ``terms`` (2, group, ...) are each group's terms of the two estimates of the skewness.
        """
        if self.asymptotic_tail:
            skewness = terms.min(axis=0).sum(axis=0)
        else:
            skewness = terms.sum(axis=1).min(axis=0)
        is_allowed = np.where(skewness < 0, self.may_lengthen, self.may_shorten)
        a = _thresholds.SKEWNESS_FACTOR * skewness * is_allowed
        z = np.minimum(z, 1e50)  # Keeps z² h(z) finite.
        hazard = np.sqrt(2 / np.pi) / special.erfcx(z / np.sqrt(2))
        x = a * (2 * z**2 + 1) * hazard / 6
        log_factor = np.log(np.maximum(1 - x, _MIN_FACTOR))
        if self.asymptotic_tail:
            return np.where(x > 0, np.maximum(-x, log_factor), log_factor)
        return log_factor


class EffectTails(NamedTuple):
    """The corrected distribution of each effect's t statistic.

    Shapes: the standard errors ``errors`` and ``df`` (contrast, component); ``skewness_terms`` (2,
    group, contrast, component).
    """

    errors: Floats
    df: Floats
    skewness_terms: Floats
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
            cumulants.skewness_terms(contrasts.T[..., None]),
            correction,
        )

    def log_pvalues(self, t: Floats, alternative: str) -> Floats:
        """Return the log p-values. A two-sided p-value is twice the smaller tail."""
        side = -1 if alternative == "less" else 1
        sign = np.where(t == 0, side, np.sign(t))
        log_outer = log_t_tail(np.minimum(np.abs(t), 1e150), self.df)  # The cap keeps t² finite.
        z = -special.ndtri_exp(log_outer)
        log_outer += self.correction.log_factor(z, sign * self.skewness_terms)
        log_outer = np.minimum(log_outer, -1e-9)  # Keeps the complement positive.
        log_inner = np.log1p(-np.exp(log_outer))
        if alternative != "two-sided":
            return np.where(sign == side, log_outer, log_inner)
        return np.log(2) + np.minimum(log_outer, log_inner)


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
    terms = cumulants.skewness_terms(weights[:, None])[:, :, 0]
    return np.minimum(0.0, log_p + correction.log_factor(z, terms))
