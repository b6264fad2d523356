"""The second opinion on any statistic that is nearly a mean of its rows' influences."""

from functools import cached_property

import numpy as np

from robustperm._typing import Floats
from robustperm.diagnostics.caution import Doubt
from robustperm.forms.wald import Wald
from robustperm.forms.whitening import studentize
from robustperm.inference.opinions.base import Computed, Finding, Opinion, open_ended, per_side
from robustperm.inference.opinions.edgeworth_tails import EffectTails, cautious, wald_pvalue
from robustperm.inference.opinions.maximum_law import MaximumLaw
from robustperm.inference.plan import Plan
from robustperm.statistics.base import in_data_units
from robustperm.statistics.cumulants import Cumulants
from robustperm.statistics.estimates import quotient, standard_scores


class WelchEdgeworth(Opinion):
    answers = frozenset(Doubt) - {Doubt.TIES, Doubt.FEW_BEYOND, Doubt.TWO_VALUES}

    def __init__(self, plan: Plan, residuals: list[Floats], doubts: tuple[Doubt, ...]) -> None:
        super().__init__(plan)
        estimator, cumulants = plan.estimator, Cumulants.of(residuals)
        self.title = "Welch's test" + " with an Edgeworth correction" * estimator.feels_skewness
        self._residuals, self._hypothesis = residuals, plan.hypothesis(estimator)
        # A short tail is safe to allow for only while the permutation test guards that side.
        self._may_shorten = not {Doubt.DISTANCE, Doubt.FLATNESS} & set(doubts)
        self._tails = EffectTails.of(
            cumulants._replace(third=cumulants.third * estimator.feels_skewness),
            estimator.degrees_of_freedom,
            plan.contrasts.matrix,
            self._may_shorten,
        )

    def findings(self, null: Floats) -> list[Finding]:
        plan, estimator = self.plan, self.plan.estimator
        offsets = plan.contrasts.offsets(null - estimator.no_effect)
        theta = plan.observed.theta[..., 0] - in_data_units(offsets, -estimator.exponent)
        if null.size > 1 and not plan.form.is_maximum and Wald.can_estimate(self._hypothesis):
            return [Computed.of(self._joint_pvalue(theta))]
        t = studentize(plan.contrasts.matrix @ theta, self._tails.errors, self._hypothesis.noise)
        return [Computed.of(self._law.adjust(self._tails.pvalues(t, plan.alternative).min()))]

    def bounds(self, alpha: float) -> tuple[Floats, Floats]:
        plan = self.plan
        level = per_side(plan.alternative, self._law.level(alpha))
        below, above = (
            in_data_units(self._tails.reach(level, side), plan.estimator.exponent)
            for side in (1, -1)
        )
        with np.errstate(invalid="ignore"):  # Effects that float64 cannot hold.
            lower, upper = plan.effects[0] - below, plan.effects[0] + above
        return open_ended(plan.alternative, np.fmax(lower, -np.inf), np.fmin(upper, np.inf))

    @cached_property
    def _law(self) -> MaximumLaw:
        return MaximumLaw(self.plan)

    def _joint_pvalue(self, theta: Floats) -> float:
        estimator, residuals = self.plan.estimator, self._residuals
        estimates = estimator.on_observed(self._hypothesis.joint_order)
        wald = Wald(self._hypothesis).value(estimates._replace(theta=theta[..., None]))
        covariances = np.array([x @ x.T / (x.shape[1] * (x.shape[1] - 1)) for x in residuals])
        whitening = self._whitening(covariances)
        if not whitening.size:
            return float(wald[0] == 0)
        uncertainty = self._uncertainty(whitening, covariances)
        if estimator.dimension > 1:
            # A small group's covariance is too small just where the statistic is large, which
            # hides its share. The variances alone do not.
            apart = covariances * np.eye(estimator.dimension)
            uncertainty = max(uncertainty, self._uncertainty(self._whitening(apart), apart))
        skewness = self._skewness(whitening, theta) * estimator.feels_skewness
        rank, is_one_response = whitening.shape[1], estimator.dimension == 1
        return wald_pvalue(wald, rank, np.array([uncertainty]), skewness, is_one_response).item()

    def _whitening(self, covariances: Floats) -> Floats:
        """``[group, effect, component]``: from the estimates to effects that are uncorrelated."""
        basis, d = self._hypothesis.basis, covariances.shape[1]
        total = np.tensordot(basis[:, None] * basis, covariances, 1) if d > 1 else None
        total = (
            basis * covariances.ravel() @ basis.T
            if total is None
            else total.swapaxes(1, 2).reshape(len(basis) * d, -1)
        )
        scales = quotient(np.ones(len(total)), np.sqrt(total.diagonal()))
        values, vectors = np.linalg.eigh(total * np.outer(scales, scales))
        free = values > 1e-10
        whiten = (vectors[:, free] / np.sqrt(values[free])).T * scales
        return np.tensordot(basis, whiten.reshape(-1, len(basis), d), (0, 1))

    def _uncertainty(self, whitening: Floats, covariances: Floats) -> float:
        shares = whitening.swapaxes(1, 2) @ whitening @ covariances
        squares = np.einsum("gij,gji->g", shares, shares) + np.einsum("gii->g", shares) ** 2
        return float(squares @ (1 / self.plan.estimator.degrees_of_freedom))

    def _skewness(self, whitening: Floats, theta: Floats) -> Floats:
        """Of the combination of the estimates that has the largest t."""
        z = np.einsum("gec,gc->e", whitening, theta)
        weights = quotient(z, np.abs(z).max()) @ whitening
        own = Cumulants.of([w[None] @ x for w, x in zip(weights, self._residuals, strict=True)])
        pooled = np.hstack([standard_scores(x) for x in self._residuals if x.any()])
        if len(pooled) == 1:
            shapes = np.sign(weights) * np.mean(pooled**3)
        else:
            spreads = np.array([x.std(axis=1) for x in self._residuals])
            shapes = np.mean(standard_scores(weights * spreads @ pooled) ** 3, 1, keepdims=True)
        common = own._replace(third=shapes * own.variance**1.5 / np.sqrt(own.sizes))
        ones = np.ones((1, len(weights)))
        return cautious(own.skewness(ones), common.skewness(ones), self._may_shorten)[0]
