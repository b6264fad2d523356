"""Welch's test with an Edgeworth correction: the safeguard test of most statistics.

An asymptotically linear estimate is treated as the mean of its influence values, which give each
group's covariance V_g, third cumulant and degrees of freedom df_g. The test depends on the effects:

    one effect           t = (estimate - null) / se, with Welch's degrees of freedom
    a maximum            the smallest such p-value, adjusted by `MaxTDistribution`; also taken if
                         the groups are too small, or the effects too many, for a Wald statistic
    several, jointly     the Wald statistic, referred to an F distribution

The scale and the degrees of freedom of that F depend on

    A = sum over groups of (trace(B_g²) + trace(B_g)²) / df_g,    B_g = W_g' W_g V_g,

where W_g maps group g's estimates to uncorrelated effects of unit variance. That gives Welch's or
Johansen's (1980) F for one response, and follows Krishnamoorthy and Yu (2004) for several. With
several, the library takes the larger of A and its value for diagonal V_g. A tail is then corrected
for skewness where `WelchEdgeworth` allows it. `edgeworth_tails` has the formulas of the tails.
"""

from functools import cached_property
from typing import Any

import numpy as np

from robustperm._caution import Diagnostic
from robustperm._typing import Booleans, Floats
from robustperm.forms.wald import Wald
from robustperm.plan import Plan
from robustperm.safeguards.base import (
    SMALLEST_PVALUE,
    ComputedPValue,
    PValue,
    Safeguard,
    alpha_per_tail,
    bonferroni_family,
    bounds_for_alternative,
)
from robustperm.safeguards.diagnostics import has_reliable_skewness, visit_rotation
from robustperm.safeguards.edgeworth_tails import (
    EffectTails,
    SkewnessCorrection,
    equality_log_pvalues,
    wald_log_pvalues,
)
from robustperm.safeguards.log_variances import LogVariances
from robustperm.safeguards.max_t import MaxTDistribution
from robustperm.statistics.base import in_data_units
from robustperm.statistics.estimates import Cumulants, divide_or_zero, studentize, z_scores

_MIN_EIGENVALUE = 1e-10  # Smaller eigenvalues of the effects' correlation matrix count as zero.


class WelchEdgeworth(Safeguard):
    """Welch's t or F test on influence values, corrected for skewness.

    The correction needs `has_reliable_skewness`, or with ``asymptotic_tail`` a clear skewness (see
    also `SkewnessCorrection`). It may lengthen the tail of a statistic that is sensitive to
    skewness. It may shorten that of a smooth statistic, since the permutation test protects that
    side, but not in the tests flagged by ``pool_differs``, whose pooled sample is unlike the
    groups.
    """

    handles = frozenset(Diagnostic) - {Diagnostic.TIES, Diagnostic.FEW_BEYOND, Diagnostic.BINARY}

    def __init__(self, plan: Plan, pool_differs: Booleans, asymptotic_tail: bool = False) -> None:
        super().__init__(plan)
        observed = plan.observed
        traits = observed.traits
        self._cumulants = observed.cumulants
        use_skewness = has_reliable_skewness(observed)
        self.title = "Welch's test" if traits.is_linear else "a large-sample test"
        if traits.is_smooth and use_skewness.any():
            self.title += " with an Edgeworth correction"
        if asymptotic_tail:  # The extreme tail magnifies the sampling error of a weak skewness.
            use_skewness = self._cumulants.are_clearly_skewed()
        if not (plan.form_type.is_columnwise or plan.form_type.is_maximum):
            use_skewness = np.array([use_skewness.any()])
        may_shorten = traits.is_smooth & ~pool_differs & use_skewness
        may_lengthen = traits.is_sensitive_to_skewness & use_skewness
        self._correction = SkewnessCorrection(may_lengthen, may_shorten, asymptotic_tail)

    def pvalues(self, null: Floats) -> list[PValue]:
        return [ComputedPValue.of(pvalue) for pvalue in np.exp(self.log_pvalues(null)).tolist()]

    def log_pvalues(self, null: Floats) -> Floats:
        plan = self.plan
        observed = plan.observed
        hypothesis = self.plan.hypothesis
        offsets = plan.contrasts.offsets(null - observed.traits.no_effect)
        theta = plan.estimates.theta[..., 0] - in_data_units(offsets, -observed.exponent)
        has_one_effect = null.size == plan.n_tests
        if not has_one_effect and plan.form_type.is_columnwise:
            return self._equality_log_pvalues(plan.form.value(plan.estimates)[:, 0], theta)
        if not (has_one_effect or plan.form.is_maximum) and Wald.can_estimate(hypothesis):
            return self._wald_log_pvalues(theta)
        t = studentize(
            plan.contrasts.matrix @ theta, self._tails.errors, hypothesis.rounding_tolerance
        )
        log_p = self._tails.log_pvalues(t, plan.alternative)
        if has_one_effect:
            return log_p[0]
        return np.log([self._max_t.adjust(max(np.exp(log_p.min()), SMALLEST_PVALUE))])

    def _equality_log_pvalues(self, wald: Floats, theta: Floats) -> Floats:
        df = self.plan.observed.degrees_of_freedom
        return equality_log_pvalues(wald, theta, self._cumulants, df, self._correction)

    def bounds(self, alpha: float) -> tuple[Floats, Floats]:
        plan = self.plan
        tail_alpha = alpha_per_tail(plan.alternative, alpha)
        below, above = (
            in_data_units(self._tails.distance_to_bound(tail_alpha, side), plan.observed.exponent)
            for side in (1, -1)
        )
        with np.errstate(invalid="ignore"):  # Overflow gives inf - inf, which fmax and fmin drop.
            lower = plan.effects[0] - below
            upper = plan.effects[0] + above
        return bounds_for_alternative(
            plan.alternative, np.fmax(lower, -np.inf), np.fmin(upper, np.inf)
        )

    @cached_property
    def _tails(self) -> EffectTails:
        """The distribution of each effect's t. Correlated groups use their joint covariance."""
        df = self.plan.observed.degrees_of_freedom
        contrasts = self.plan.contrasts.matrix
        tails = EffectTails.of(self._cumulants, df, contrasts, self._correction)
        if self.plan.estimates.joint is None:
            return tails
        return tails._replace(errors=self.plan.hypothesis.errors(self.plan.estimates)[..., 0])

    def __getstate__(self) -> dict[str, Any]:
        """Leave the simulated maxima out of a pickle, since they are large and can be redrawn."""
        return {name: value for name, value in vars(self).items() if name != "_max_t"}

    @cached_property
    def _max_t(self) -> MaxTDistribution:
        return MaxTDistribution(self.plan)

    @cached_property
    def _rotation(self) -> Floats | None:
        return visit_rotation(self.plan)

    def _wald_log_pvalues(self, theta: Floats) -> Floats:
        """Return the joint test's log p-value. ``theta`` has the null values subtracted."""
        observed = self.plan.observed
        residuals = observed.residuals
        estimates = observed.estimates(self.plan.hypothesis.joint_moments)
        wald = Wald(self.plan.hypothesis).value(estimates._replace(theta=theta[..., None]))
        is_one_response = observed.dimension == 1 and estimates.joint is None
        if is_one_response and self.plan.hypothesis.rank == len(theta) - 1:
            return self._equality_log_pvalues(wald, theta)
        if (rotation := self._rotation) is not None:
            residuals = [rotation @ x for x in residuals]
            theta = theta @ rotation.T
        covariances = np.array([x @ x.T / (x.shape[1] * (x.shape[1] - 1)) for x in residuals])
        whitening = self._whitening(covariances)
        if not whitening.size:  # No effect has any variance.
            return np.where(wald == 0, 0.0, np.log(SMALLEST_PVALUE))
        covariance_error = self._covariance_error(whitening, covariances)
        if observed.dimension > 1:
            # A small group's covariance is underestimated in just the direction that makes Wald
            # large, which understates A. Computing A from the variances only avoids that.
            diagonals = covariances * np.eye(observed.dimension)
            diagonal_error = self._covariance_error(self._whitening(diagonals), diagonals)
            covariance_error = max(covariance_error, diagonal_error)
        rank = whitening.shape[1]
        log_p, z = wald_log_pvalues(wald, rank, np.array([covariance_error]), is_one_response)
        separate, common = self._skewness_terms(whitening, theta, residuals)
        return np.minimum(0.0, log_p + self._correction.log_factor(z, separate, common))

    def _whitening(self, covariances: Floats) -> Floats:
        """Return W (group, effect, component), given V (group, component, component)."""
        basis = self.plan.hypothesis.basis
        d = covariances.shape[1]
        # Shape: (contrast, component, group, component).
        weighted_covariances = basis[:, None, :, None] * covariances.swapaxes(0, 1)
        effect_covariance = (basis @ weighted_covariances).reshape(len(basis) * d, -1)
        scales = divide_or_zero(
            np.ones(len(effect_covariance)), np.sqrt(effect_covariance.diagonal())
        )
        eigenvalues, eigenvectors = np.linalg.eigh(effect_covariance * np.outer(scales, scales))
        is_positive = eigenvalues > _MIN_EIGENVALUE
        whiten = (eigenvectors[:, is_positive] / np.sqrt(eigenvalues[is_positive])).T * scales
        return np.tensordot(basis, whiten.reshape(-1, len(basis), d), (0, 1))

    def _covariance_error(self, whitening: Floats, covariances: Floats) -> float:
        """Return A, the total variance of the whitened effects' estimated covariance matrix."""
        b = whitening.swapaxes(1, 2) @ whitening @ covariances
        squares = np.einsum("gij,gji->g", b, b) + np.einsum("gii->g", b) ** 2
        return float(squares @ (1 / self.plan.observed.degrees_of_freedom))

    def _skewness_terms(
        self, whitening: Floats, theta: Floats, residuals: list[Floats]
    ) -> tuple[Floats, Floats]:
        """Return each group's term in the skewness of the combination that has the largest t.

        The first result uses each group's third moment, and the second a common skewness. Both
        have the shape (group, 1). If the statistic supplies the skewness, both are that one term.
        """
        z = np.einsum("gec,gc->e", whitening, theta)
        weights = divide_or_zero(z, np.abs(z).max()) @ whitening
        if (known := self.plan.observed.skewness_along(weights)) is not None:
            return known[None], known[None]
        separate = Cumulants.of([w[None] @ x for w, x in zip(weights, residuals, strict=True)])
        pooled = np.hstack([z_scores(x) for x in residuals if x.any()])
        if len(pooled) == 1:
            common_skewness = np.sign(weights) * np.mean(pooled**3)
        else:
            sd = np.array([x.std(axis=1) for x in residuals])
            common_skewness = np.mean(z_scores(weights * sd @ pooled) ** 3, 1, keepdims=True)
        common = separate._replace(
            third=common_skewness * separate.variance**1.5 / np.sqrt(separate.sizes)
        )
        ones = np.ones((1, len(weights)))
        return separate.skewness_by_group(ones)[:, 0], common.skewness_by_group(ones)[:, 0]


class WithLogVariances(WelchEdgeworth):
    """The larger p-value of Welch's test of variances and of the `LogVariances` test.

    For several effects, the second test gets Bonferroni's correction.
    """

    def __init__(self, plan: Plan, pool_differs: Booleans) -> None:
        super().__init__(plan, pool_differs)
        self.title = "a large-sample test of the variances and of their logarithms"

    def log_pvalues(self, null: Floats) -> Floats:
        plan = bonferroni_family(self.plan, null)
        differences = plan.contrasts.matrix @ plan.estimates.theta[..., 0]
        differences -= in_data_units(plan.null, -plan.observed.exponent)
        log_p = LogVariances(plan).log_pvalues(differences).reshape(-1, plan.n_tests)
        bonferroni = np.minimum(0.0, log_p.min(axis=0) + np.log(len(log_p)))
        return np.maximum(super().log_pvalues(null), bonferroni)

    def bounds(self, alpha: float) -> tuple[Floats, Floats]:
        plan = self.plan
        lower, upper = super().bounds(alpha)
        tail_alpha = alpha_per_tail(plan.alternative, alpha)
        log_variances = LogVariances(plan)
        below, above = (
            in_data_units(log_variances.distance_to_bound(tail_alpha, side), plan.observed.exponent)
            for side in (1, -1)
        )
        with np.errstate(invalid="ignore"):
            return np.fmin(lower, plan.effects[0] - below), np.fmax(upper, plan.effects[0] + above)
