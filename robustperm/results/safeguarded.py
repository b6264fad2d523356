"""The p-value of a planned test, which a second opinion may have raised."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from robustperm._caution import Caution, Diagnostic
from robustperm._typing import Floats, Integers
from robustperm.inference.asymptotic import asymptotic_pvalue
from robustperm.inference.critical import critical_values, safeguard_critical_values
from robustperm.plan import Plan, track
from robustperm.reporting.layout import Layout, Wording
from robustperm.reporting.report import sides
from robustperm.reporting.sentences import sentences
from robustperm.reporting.summary import probability
from robustperm.reporting.wording import (
    IDLE_SAFEGUARD,
    method_name,
    word,
)
from robustperm.results.base import Ranking, Result
from robustperm.safeguards.base import ComputedPValue, PValue, largest
from robustperm.safeguards.rule import CompletedTest, Diagnosis


@dataclass(frozen=True, eq=False, repr=False)
class SafeguardedResult(Result):
    """The test itself. `StudentizedResult` adds the estimates and what follows from them."""

    _diagnosis: Diagnosis
    _pvalues: tuple[PValue, ...]
    _cautions: tuple[Caution, ...]

    @classmethod
    def _of(cls, fit: CompletedTest, layout: Layout, seed: int, *more: Any) -> Self:
        return cls(fit.null, layout, seed, fit.diagnosis, fit.pvalues, fit.cautions, *more)

    @property
    def pvalue(self) -> float:
        """The permutation p-value, or a second opinion's if the summary names a larger one."""
        return self._reported.pvalue

    @property
    def pvalue_se(self) -> float:
        """The p-value's Monte Carlo standard error; 0 if it was enumerated or computed."""
        return self._reported.pvalue_se

    def rejection_probability(self, alpha: float = 0.05) -> float:
        """The randomized test function: 1 beyond the critical value, 0 within, a share on it.

        Its mean over all splits of the data is exactly ``alpha``, or less after a second opinion.
        """
        level = self._level(alpha)
        return min(each.rejection_probability(level) for each in self._pvalues)

    @cached_property
    def pvalue_asymptotic(self) -> float | None:
        """The large-sample p-value, valid under unequal spreads; None without a variance.

        It is the form's tail probability for normal estimates, or Welch's or Edgeworth's if the
        test was prepivoted by it.
        """
        return asymptotic_pvalue(self._plan)

    @property
    def _plan(self) -> Plan:
        return self._diagnosis.plan

    @property
    def _ranking(self) -> Ranking:
        return self._plan.form

    @property
    def _exponent(self) -> Integers | int:
        return self._plan.form.exponent

    @property
    def _reported(self) -> PValue:
        return largest(self._pvalues)

    @property
    def _permutation_pvalue(self) -> float:
        return self._null.counts.pvalue

    @property
    def _reports_safeguard(self) -> bool:
        """Whether another test gave the p-value."""
        return self._diagnosis.replaces_permutation or self.pvalue != self._permutation_pvalue

    def _smallest_pvalue(self) -> float:
        return min(super()._smallest_pvalue(), self.pvalue)

    def _critical_at(self, level: float) -> Floats:
        with track(self._plan):
            return self._critical_for_all(level)

    def _critical_for_all(self, level: float) -> Floats:
        safeguard, signs = (
            self._diagnosis.safeguard and self._diagnosis.safeguard.as_tested,
            self._signs,
        )
        if safeguard is None:
            return super()._critical_at(level)
        turned = signs * safeguard_critical_values(safeguard, level)
        if not safeguard.replaces_permutation:
            turned = np.maximum(turned, signs * super()._critical_at(level))
        # Discrete data can put the search's end a hair on the wrong side of their own statistic.
        own = self._ranking.key(np.array([self._null.statistic])).values[:, 0]
        if self.pvalue > level:
            turned = np.maximum(turned, own)
        elif (own <= turned).all():
            turned[own.argmax()] = np.nextafter(own.max(), -np.inf)
        return signs * turned

    def _critical_values(self, rank: int) -> list[float]:
        if self._plan.prepivots.changes(self._plan.form):
            return critical_values(self._plan.tested, rank)
        return super()._critical_values(rank)

    def _wording(self) -> Wording:
        return word(
            sentences(self._plan, self._layout), self._diagnosis, self._layout, self._cautions
        )

    def _method_name(self, words: Wording) -> str:
        return method_name(self._plan, self._layout)

    def _sidedness(self) -> list[str]:
        plan = self._plan
        has_sides = plan.alternative != "two-sided" or plan.form.is_signed
        return [sides(plan.alternative)] if has_sides else []

    def _reported_text(self, details: str) -> str:
        safeguard, text = self._diagnosis.safeguard, super()._reported_text(details)
        if safeguard is None or not self._reports_safeguard:
            return text
        if safeguard.replaces_permutation:
            return f"{text}, with the p-value from {safeguard.title}"
        return f"{text}, the larger of its own p-value and that of {safeguard.title}"

    def _pvalue_text(self) -> str:
        if isinstance(self._reported, ComputedPValue):
            return f"{probability(self.pvalue)} (computed, not resampled)"
        return super()._pvalue_text()

    def _more_facts(self, alpha: float) -> list[tuple[str, str]]:
        safeguard = self._wording().safeguard
        if safeguard is None:
            return []
        if not self._reports_safeguard:
            return [IDLE_SAFEGUARD]
        kind = "prepivoted" if self._plan.prepivots.changes(self._plan.form) else "studentized"
        kind += f" {self._plan.scheme.kind}"
        plain = f"The {kind} test alone gives {probability(self._permutation_pvalue)}."
        return [(safeguard[0], f"{safeguard[1]} {plain}")]

    def _plot_title(self, kind: str) -> str:
        if self._diagnosis.safeguard is None or self.pvalue == self._permutation_pvalue:
            return super()._plot_title(kind)
        source = "by a second opinion"
        if self._diagnosis.has(Diagnostic.BINARY).any():
            source = "for two-valued data"
        alone = f"these resamples alone: {probability(self._permutation_pvalue)}{kind}"
        return f"p = {probability(self.pvalue)} {source}\n{alone}"
