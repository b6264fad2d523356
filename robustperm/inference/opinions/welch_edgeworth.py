"""The second opinion on any statistic that is nearly a mean of its rows' influences.

It reads the tail of t, or of the Wald statistic, with corrections for small groups and for
skewness. For one response it also asks how often permuted residuals get as small a tail.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from robustperm._typing import Floats
from robustperm.diagnostics.caution import Doubt
from robustperm.diagnostics.doubts import Cumulants
from robustperm.forms.wald import Wald
from robustperm.forms.whitening import studentize
from robustperm.inference.critical import most_extreme
from robustperm.inference.opinions.base import Computed, Finding, Opinion, open_ended, per_side
from robustperm.inference.opinions.maximum_law import MaximumLaw
from robustperm.inference.plan import Plan
from robustperm.prepivot.second_order import SecondOrder, log_outer_tail, log_upper_tail, quotient
from robustperm.prepivot.table import Prepivots
from robustperm.resampling.tails import Key, at_least
from robustperm.statistics.base import in_data_units
from robustperm.statistics.residuals import Residuals


class WelchEdgeworth(Opinion):
    title = "Welch's test with an Edgeworth correction"
    answers = frozenset(Doubt) - {Doubt.TIES, Doubt.FEW_BEYOND, Doubt.TWO_VALUES}

    def __init__(self, plan: Plan, residuals: list[Floats]) -> None:
        super().__init__(plan)
        estimator, contrasts = plan.estimator, plan.contrasts.matrix
        self._residuals, self._hypothesis = residuals, plan.hypothesis(estimator)
        self._per_df = 2 / estimator.degrees_of_freedom
        cumulants = Cumulants.of(residuals)
        variance = contrasts**2 @ cumulants.variance
        self._errors = np.sqrt(variance)
        self._uncertainty = quotient(
            self._per_df * contrasts**4 @ cumulants.variance**2, variance**2
        )
        self._skewness = cumulants.skewness(contrasts) * estimator.is_smooth
        self._is_joint = (
            plan.null.size > 1 and not plan.form.is_maximum and Wald.can_estimate(self._hypothesis)
        )
        self._is_permuted = (
            estimator.is_smooth
            and len(residuals) > 1
            and estimator.dimension == 1
            and (self._is_joint or plan.null.size == 1)
        )
        if not estimator.is_smooth:
            self.title = "Welch's test"

    def findings(self, null: Floats) -> list[Finding]:
        computed = Computed.of(self._large_sample_pvalue(null))
        if not self._is_permuted:
            return [computed]
        return [computed, replace(self._of_residuals, null=null).run().tally]

    def rejects(self, alpha: float) -> Callable[[Floats], bool]:
        if not self._is_permuted:
            return super().rejects(alpha)
        critical = self._critical_keys(alpha)

        def rejects(null: Floats) -> bool:
            found = replace(self._of_residuals, null=null).scorer().score_observed().evidence
            needed = tuple(Key(critical[:, i], key.tolerance) for i, key in enumerate(found))
            is_beyond = bool(at_least(found, needed, strictly=True).any())
            return is_beyond and self._large_sample_pvalue(null) <= alpha

        return rejects

    def bounds(self, alpha: float) -> tuple[Floats, Floats]:
        plan = self.plan
        logs = np.full(2, np.log(per_side(plan.alternative, self._law.level(alpha))))
        if self._is_permuted and plan.null.size == 1:
            logs = np.minimum(logs, -self._critical_keys(alpha)[:, 0, 0])
        below, above = (
            in_data_units(self._reach(log, side), plan.estimator.exponent)
            for log, side in zip(logs, (1, -1), strict=True)
        )
        with np.errstate(invalid="ignore"):  # Effects that float64 cannot hold.
            lower, upper = plan.effects[0] - below, plan.effects[0] + above
        return open_ended(plan.alternative, np.fmax(lower, -np.inf), np.fmin(upper, np.inf))

    @cached_property
    def _of_residuals(self) -> Plan:
        return replace(
            self.plan,
            estimator=Residuals(self.plan.estimator, self._residuals),
            form_type=Wald,
            prepivots=Prepivots(SecondOrder),
            two_sided="doubled",
        )

    @property
    def _law(self) -> MaximumLaw:
        return MaximumLaw(self.plan)

    def _critical_keys(self, alpha: float) -> Floats:
        """``keys[tail, key, 0]`` of the permutation that the data must pass."""
        plan = self._of_residuals
        rank, tails = plan.critical_rank(alpha), range(len(plan.form.tails))
        if not rank:
            return np.full((len(tails), 2, 1), np.inf)
        return np.array(
            [top.keys[:, -1:] for top in most_extreme(plan, plan.scorer(), tails, rank)]
        )

    def _reach(self, log_tail: float, side: int) -> Floats:
        """How far each bound lies from its effect. The bisection is on the arcsinh of t."""
        low, high = np.full(self._errors.shape, -40.0), np.full(self._errors.shape, 40.0)
        for _ in range(45):
            middle = (low + high) / 2
            logs = log_upper_tail(np.sinh(middle), self._uncertainty, side * self._skewness)
            low, high = np.where(logs < log_tail, (low, middle), (middle, high))
        return np.where(high < 40, np.sinh(high) * self._errors, np.inf)

    def _large_sample_pvalue(self, null: Floats) -> float:
        plan, estimator = self.plan, self.plan.estimator
        theta = plan.observed.theta[..., 0]
        theta = theta - in_data_units(
            plan.contrasts.offsets(null - estimator.no_effect), -estimator.exponent
        )
        if self._is_joint:
            return self._joint_pvalue(theta)
        t = studentize(plan.contrasts.matrix @ theta, self._errors, self._hypothesis.noise)
        sides = {"greater": [1], "less": [-1], "two-sided": [1, -1]}[plan.alternative]
        logs = [log_upper_tail(s * t, self._uncertainty, s * self._skewness) for s in sides]
        smallest = min(1.0, len(sides) * float(np.exp(np.min(logs))))
        return smallest if plan.null.size == 1 else self._law.adjust(smallest)

    def _joint_pvalue(self, theta: Floats) -> float:
        estimator = self.plan.estimator
        form = Wald(self._hypothesis)
        estimates = estimator.on_observed(self._hypothesis.joint_order)
        wald = form.value(estimates._replace(theta=theta[..., None]))
        # Each row's part in the effects, once those are whitened.
        basis = self._hypothesis.basis
        rows = [
            np.kron(weights[:, None], x) / np.sqrt(x.shape[1] * (x.shape[1] - 1))
            for weights, x in zip(basis.T, self._residuals, strict=True)
        ]
        parts = np.array([x @ x.T for x in rows])
        lengths = np.sqrt(parts.sum(axis=0).diagonal())
        scales = quotient(np.ones_like(lengths), lengths)
        values, vectors = np.linalg.eigh(parts.sum(axis=0) * np.outer(scales, scales))
        is_free = values > 1e-10
        if not is_free.any():
            return float(wald[0] == 0)
        whiten = (vectors[:, is_free] / np.sqrt(values[is_free])).T * scales
        shares = whiten @ parts @ whiten.T
        uncertainty = np.einsum("gij,gij->g", shares, shares) + np.einsum("gii->g", shares) ** 2
        z = whiten @ (basis @ theta).ravel()
        direction = quotient(z, np.linalg.norm(z, keepdims=True)) @ whiten
        third = sum(((direction @ x) ** 3).sum() * (1 - 1 / x.shape[1]) ** 1.5 for x in rows)
        logs = log_outer_tail(
            wald, len(z), uncertainty @ self._per_df / 2, np.array(third * estimator.is_smooth)
        )
        return float(np.exp(logs[0])) * (2 if len(z) == 1 else 1)
