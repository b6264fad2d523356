"""The second opinion on any statistic that is nearly a mean of its rows' influences."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from robustperm._caution import Diagnostic
from robustperm._typing import Booleans, Floats
from robustperm.forms.wald import Wald
from robustperm.plan import Plan
from robustperm.safeguards.base import (
    MOST_FOR_ALL_PAIRS,
    SMALLEST_PVALUE,
    ComputedPValue,
    PValue,
    Safeguard,
    open_ended,
    per_side,
)
from robustperm.safeguards.diagnostics import has_reliable_skewness, visit_rotation
from robustperm.safeguards.edgeworth_tails import (
    Correction,
    EffectTails,
    equality_log_pvalues,
    wald_log_pvalues,
)
from robustperm.safeguards.log_variances import LogVariances
from robustperm.safeguards.max_t import MaxTDistribution
from robustperm.statistics.base import in_data_units
from robustperm.statistics.estimates import Cumulants, divide_or_zero, studentize, z_scores
from robustperm.statistics.traits import Scope


class WelchEdgeworth(Safeguard):
    """``is_mixed`` where the pool is unlike the groups, so that permuting it guards no tail."""

    handles = frozenset(Diagnostic) - {Diagnostic.TIES, Diagnostic.FEW_BEYOND, Diagnostic.BINARY}

    def __init__(self, plan: Plan, is_mixed: Booleans, beyond_resolution: bool = False) -> None:
        super().__init__(plan)
        observed, traits = plan.observed, plan.observed.traits
        self._hypothesis, self._cumulants = plan.hypothesis, observed.cumulants
        is_clear = has_reliable_skewness(observed)
        self.title = "a large-sample test" if traits.scope is Scope.MODEL else "Welch's test"
        self.title += " with an Edgeworth correction" * bool(traits.is_smooth and is_clear.any())
        if beyond_resolution:  # Far out, the noise in an estimated skewness would outweigh it.
            is_clear = self._cumulants.are_clearly_skewed()
        if not (plan.form_type.is_columnwise or plan.form_type.is_maximum):
            is_clear = np.array([is_clear.any()])
        may_shorten = traits.is_smooth & ~is_mixed & is_clear
        self._correction = Correction(
            traits.is_sensitive_to_skewness & is_clear, may_shorten, beyond_resolution
        )

    def pvalues(self, null: Floats) -> list[PValue]:
        return [ComputedPValue.of(pvalue) for pvalue in np.exp(self.log_pvalues(null)).tolist()]

    def log_pvalues(self, null: Floats) -> Floats:
        plan, observed, hypothesis = self.plan, self.plan.observed, self._hypothesis
        offsets = plan.contrasts.offsets(null - observed.traits.no_effect)
        theta = plan.estimates.theta[..., 0] - in_data_units(offsets, -observed.exponent)
        has_one_effect = null.size == plan.n_tests
        if not has_one_effect and plan.form_type.is_columnwise:
            return self._of_equality(plan.form.value(plan.estimates)[:, 0], theta)
        if not (has_one_effect or plan.form.is_maximum) and Wald.can_estimate(hypothesis):
            return self._jointly(theta)
        t = studentize(
            plan.contrasts.matrix @ theta, self._tails.errors, hypothesis.rounding_tolerance
        )
        logs = self._tails.log_pvalues(t, plan.alternative)
        if has_one_effect:
            return logs[0]
        return np.log([self._max_t.adjust(max(np.exp(logs.min()), SMALLEST_PVALUE))])

    def _of_equality(self, wald: Floats, theta: Floats) -> Floats:
        df = self.plan.observed.degrees_of_freedom
        return equality_log_pvalues(wald, theta, self._cumulants, df, self._correction)

    def bounds(self, alpha: float) -> tuple[Floats, Floats]:
        plan, level = self.plan, per_side(self.plan.alternative, alpha)
        below, above = (
            in_data_units(self._tails.reach(level, side), plan.observed.exponent)
            for side in (1, -1)
        )
        with np.errstate(invalid="ignore"):  # Effects that float64 cannot hold.
            lower, upper = plan.effects[0] - below, plan.effects[0] + above
        return open_ended(plan.alternative, np.fmax(lower, -np.inf), np.fmin(upper, np.inf))

    @cached_property
    def _tails(self) -> EffectTails:
        df, contrasts = self.plan.observed.degrees_of_freedom, self.plan.contrasts.matrix
        tails = EffectTails.of(self._cumulants, df, contrasts, self._correction)
        if self.plan.estimates.joint is None:
            return tails
        return tails._replace(errors=self._hypothesis.errors(self.plan.estimates)[..., 0])

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_max_t"}

    @cached_property
    def _max_t(self) -> MaxTDistribution:
        return MaxTDistribution(self.plan)

    @cached_property
    def _rotation(self) -> Floats | None:
        return visit_rotation(self.plan)

    def _jointly(self, theta: Floats) -> Floats:
        observed, residuals = self.plan.observed, self.plan.observed.residuals
        estimates = observed.estimates(self._hypothesis.joint_moments)
        wald = Wald(self._hypothesis).value(estimates._replace(theta=theta[..., None]))
        is_one_response = observed.dimension == 1 and estimates.joint is None
        if is_one_response and self._hypothesis.rank == len(theta) - 1:
            return self._of_equality(wald, theta)
        if (rotation := self._rotation) is not None:
            residuals, theta = [rotation @ x for x in residuals], theta @ rotation.T
        covariances = np.array([x @ x.T / (x.shape[1] * (x.shape[1] - 1)) for x in residuals])
        whitening = self._whitening(covariances)
        if not whitening.size:
            return np.where(wald == 0, 0.0, np.log(SMALLEST_PVALUE))
        uncertainty = self._uncertainty(whitening, covariances)
        if observed.dimension > 1:
            # A small group's covariance is too small just where the statistic is large, which
            # hides its share. The variances alone do not.
            apart = covariances * np.eye(observed.dimension)
            uncertainty = max(uncertainty, self._uncertainty(self._whitening(apart), apart))
        rank = whitening.shape[1]
        logs, score = wald_log_pvalues(wald, rank, np.array([uncertainty]), is_one_response)
        factor = self._correction.log_factor(score, *self._skewness(whitening, theta, residuals))
        return np.minimum(0.0, logs + factor)

    def _whitening(self, covariances: Floats) -> Floats:
        """``[group, effect, component]``: from the estimates to effects that are uncorrelated."""
        basis, d = self._hypothesis.basis, covariances.shape[1]
        spread = basis[:, None, :, None] * covariances.swapaxes(0, 1)  # [effect, i, group, j]
        total = (basis @ spread).reshape(len(basis) * d, -1)
        scales = divide_or_zero(np.ones(len(total)), np.sqrt(total.diagonal()))
        values, vectors = np.linalg.eigh(total * np.outer(scales, scales))
        free = values > 1e-10
        whiten = (vectors[:, free] / np.sqrt(values[free])).T * scales
        return np.tensordot(basis, whiten.reshape(-1, len(basis), d), (0, 1))

    def _uncertainty(self, whitening: Floats, covariances: Floats) -> float:
        shares = whitening.swapaxes(1, 2) @ whitening @ covariances
        squares = np.einsum("gij,gji->g", shares, shares) + np.einsum("gii->g", shares) ** 2
        return float(squares @ (1 / self.plan.observed.degrees_of_freedom))

    def _skewness(
        self, whitening: Floats, theta: Floats, residuals: list[Floats]
    ) -> tuple[Floats, Floats]:
        """Of the combination of the estimates that has the largest t."""
        z = np.einsum("gec,gc->e", whitening, theta)
        weights = divide_or_zero(z, np.abs(z).max()) @ whitening
        if (known := self.plan.observed.skewness_along(weights)) is not None:
            return known[None], known[None]
        own = Cumulants.of([w[None] @ x for w, x in zip(weights, residuals, strict=True)])
        pooled = np.hstack([z_scores(x) for x in residuals if x.any()])
        if len(pooled) == 1:
            shapes = np.sign(weights) * np.mean(pooled**3)
        else:
            spreads = np.array([x.std(axis=1) for x in residuals])
            shapes = np.mean(z_scores(weights * spreads @ pooled) ** 3, 1, keepdims=True)
        common = own._replace(third=shapes * own.variance**1.5 / np.sqrt(own.sizes))
        ones = np.ones((1, len(weights)))
        return own.skewness_by_group(ones)[:, 0], common.skewness_by_group(ones)[:, 0]


class WithLogVariances(WelchEdgeworth):
    """For variances. Several effects get Bonferroni's correction on the logarithms."""

    def __init__(self, plan: Plan, is_mixed: Booleans) -> None:
        super().__init__(plan, is_mixed)
        self.title = "Welch's test of the variances and of their logarithms"

    def log_pvalues(self, null: Floats) -> Floats:
        plan = replace(self.plan, null=null)
        if len(null) < MOST_FOR_ALL_PAIRS and plan.alternative == "two-sided":
            plan = plan.all_pairs()
        gaps = plan.contrasts.matrix @ plan.estimates.theta[..., 0]
        gaps -= in_data_units(plan.null, -plan.observed.exponent)
        logs = LogVariances(plan).log_pvalues(gaps).reshape(-1, plan.n_tests)
        own = np.minimum(0.0, logs.min(axis=0) + np.log(len(logs)))
        return np.maximum(super().log_pvalues(null), own)

    def bounds(self, alpha: float) -> tuple[Floats, Floats]:
        plan, (lower, upper) = self.plan, super().bounds(alpha)
        level, tails = per_side(plan.alternative, alpha), LogVariances(plan)
        below, above = (
            in_data_units(tails.reach(level, side), plan.observed.exponent) for side in (1, -1)
        )
        with np.errstate(invalid="ignore"):
            return np.fmin(lower, plan.effects[0] - below), np.fmax(upper, plan.effects[0] + above)
