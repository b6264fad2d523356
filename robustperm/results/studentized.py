"""The result of a test of effects, from which the paired and regression results derive.

The reported p-value is the largest among the permutation test and any safeguard test (see
`safeguards.rule`). So the test rejects only if all of them do, and its critical value is the most
extreme of theirs. Some safeguard tests, such as those of proportions, replace the permutation test
instead. Intervals come from the `PlanRecord`; `comparisons`, `equivalence` and `check_level` run
the plan again.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from robustperm._caution import Diagnostic, warn_of
from robustperm._options import check_count, check_interval_alpha, check_number, check_probability
from robustperm._pickles import public
from robustperm._typing import Floats
from robustperm.exceptions import _warn
from robustperm.inference.asymptotic import asymptotic_pvalue
from robustperm.inference.critical import critical_values, safeguard_critical_values
from robustperm.inference.equivalence import margin_diagnoses, two_one_sided_tests
from robustperm.inference.level_check import simulate_null_pvalues
from robustperm.multitest.adjustments import check_adjustment
from robustperm.multitest.comparisons import Comparisons
from robustperm.plan import Plan, track
from robustperm.reporting import describe, plots
from robustperm.reporting.effect_plots import plot_estimates
from robustperm.reporting.effects import component_index, effects_frame
from robustperm.reporting.events import events_text, needed_to_treat
from robustperm.reporting.layout import Wording
from robustperm.reporting.panels import data_panel
from robustperm.reporting.record import PlanRecord
from robustperm.reporting.report import one_estimate
from robustperm.reporting.summary import Table, probability
from robustperm.reporting.wording import SAFEGUARD_NOT_LARGER
from robustperm.resampling.progress import progress_fraction
from robustperm.resampling.seeds import resolve_seed
from robustperm.resampling.workers import check_execution
from robustperm.results.base import Result
from robustperm.results.comparisons import comparisons_frame
from robustperm.results.equivalence import EquivalenceResult
from robustperm.results.rates import LevelCheck
from robustperm.safeguards.base import ComputedPValue, PValue, Safeguard, all_of
from robustperm.safeguards.rule import Diagnosis


@public
@dataclass(frozen=True, eq=False, repr=False)
class StudentizedResult(Result):
    """The result of a studentized or a paired test."""

    _record: PlanRecord

    def rejection_probability(self, alpha: float = 0.05) -> float:
        """Return the probability with which the randomized test rejects at level ``alpha``.

        The value is 1 beyond the critical value, 0 short of it, and a fraction at it. If the
        resamples are all the permutations of the data, its mean over them is exactly ``alpha``.
        With a safeguard test the value is the smaller of the two tests', or the safeguard test's
        alone if that replaces the permutation test.
        """
        level = self._level(alpha)
        return min(pvalue.rejection_probability(level) for pvalue in self._pvalues)

    @property
    def method(self) -> str:
        """The name of the test whose p-value is reported: the permutation test or a safeguard."""
        safeguard = self._record.reported_safeguard
        return super().method if safeguard is None else safeguard.name

    @cached_property
    def pvalue_asymptotic(self) -> float | None:
        """The asymptotic p-value, valid under unequal variances; None without a variance.

        It is the form's tail probability for normal estimates, or Welch's or Edgeworth's if the
        test was prepivoted by it. It is also None for a maximum of very many effects.
        """
        return asymptotic_pvalue(self._plan)

    @property
    def params(self) -> pd.Series | pd.DataFrame:
        """Each group's estimate, with a column per response if there are several.

        For a two-sample statistic it is each group's effect against the other.
        """
        return self._by_group(self._estimates_and_errors[0], "estimate")

    @property
    def bse(self) -> pd.Series | pd.DataFrame:
        """The standard errors of `params`; NaN for a `Functional` tested without a variance."""
        return self._by_group(self._estimates_and_errors[1], "se")

    @property
    def effect(self) -> pd.Series:
        """The estimated contrasts: a level minus the reference level, unless others were given."""
        return effects_frame(self._plan)["effect"]

    @property
    def effect_se(self) -> pd.Series:
        """The effects' standard errors, from each group's own variance."""
        return effects_frame(self._plan)["se"]

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return a confidence interval for each effect, in the columns ``lower`` and ``upper``.

        For one contrast of a location the interval is found by inverting this test. Other
        parameters use the permutation quantiles of t, and several effects get simultaneous
        intervals. A one-sided test gives one bound. Bounds that the data cannot give are
        infinite, or the ends of the parameter's range, and a warning says why.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.

        Notes
        -----
        Proportions get their interval by inverting a score test. A rank statistic with a standard
        error of 0 gets Hoeffding's bounds. If a safeguard test was run, the interval also contains
        every value that the safeguard does not reject. Where ties would make the interval
        contradict the p-value, it is extended to the null value or truncated there.

        On a scale of few values a median moves in whole steps. The summary then says so, and leaves
        out a standard error below a tenth of a step, which `effect_se` still has.
        """
        intervals = self._record.intervals(check_interval_alpha(alpha))
        if intervals.caveat:
            _warn(intervals.caveat)
        frame = effects_frame(self._plan, lower=intervals.lower, upper=intervals.upper)
        return frame[["lower", "upper"]]

    def comparisons(self, adjust: str | None = "max_t", alpha: float = 0.05) -> pd.DataFrame:
        """Test each contrast and response separately; all pairs if no contrasts were given.

        If the null is not that of no effect, the column ``value`` has each row's null value.

        Parameters
        ----------
        adjust : str or None, default "max_t"
            ``"max_t"`` is a step-down on the distribution of the maximum, and controls the
            familywise error rate in large samples. Any method of statsmodels' ``multipletests``
            works too. The intervals are simultaneous, except that None adjusts neither them nor the
            p-values.
        alpha : float, default 0.05
            For the simultaneous intervals, and for the two-stage methods of ``adjust``. An
            interval excludes the null only where the adjusted p-value is within it.

        Notes
        -----
        With ``prepivot="auto"``, each comparison permutes only the groups that it involves. If its
        data are the most extreme of those permutations, it reports a large-sample p-value where
        that is smaller, and the column ``large_sample`` is 1. Two-valued data, comparisons with
        a constant group, and bounded statistics such as ``"wilcoxon"`` keep their permutation
        p-value. A simultaneous interval is never narrower than the unadjusted one.
        """
        check_adjustment(adjust)
        plan = self._plan.all_pairs()
        alpha = check_interval_alpha(alpha)
        if plan.null.size > 1:
            observed = plan.observed
            observed.pool.require_size(observed.traits.min_n_variance, "comparisons()")
        comparisons = (
            self._record.comparisons if plan is self._plan else Comparisons(plan, self.pvalue)
        )
        with track(plan):
            with progress_fraction(0.7):
                if adjust is None:
                    intervals = comparisons.separate_intervals(alpha)
                elif plan is self._plan:
                    intervals = self._record.intervals(alpha)
                else:
                    intervals = comparisons.intervals(alpha)
            adjusted = comparisons.adjusted_by(adjust, alpha)
        return comparisons_frame(plan, intervals, comparisons, adjusted, alpha)

    def equivalence(self, low: float, high: float) -> EquivalenceResult:
        """Test that the effect lies between two margins; with several effects, that all do.

        The result's ``pvalue`` is the larger of two one-sided p-values, on the same resamples.

        Parameters
        ----------
        low, high : float
            The margins, in the effect's units.

        Returns
        -------
        EquivalenceResult
        """
        low = check_number("low", low)
        high = check_number("high", high)
        plan = self._plan.all_pairs()
        if low >= high:
            raise ValueError(f"low must be below high; got {low:g} and {high:g}.")
        low, high = (float(plan.scale.to_link(x, "Each margin")) for x in (low, high))
        unclear = self._plan.contrasts.unclear_reference
        no_effect = plan.observed.traits.no_effect
        # Margins that are symmetric about no effect do not depend on which level is the reference.
        if unclear and not np.isclose(no_effect - low, high - no_effect, atol=0):
            raise ValueError(unclear)
        pvalues = two_one_sided_tests(plan, low, high)
        diagnoses = margin_diagnoses(plan, low, high)
        cautions = tuple(caution for diagnosis in diagnoses for caution in diagnosis.cautions())
        warn_of(caution for caution in cautions if caution.text not in self.cautions)
        most_flagged = max(diagnoses, key=lambda diagnosis: len(diagnosis.diagnostics))
        words = self._wording_of(replace(self._record, diagnosis=most_flagged, cautions=cautions))
        words = words._replace(subject=self._wording().subject, design=self._wording().design)
        is_computed = any(isinstance(x, ComputedPValue) for pair in pvalues for x in pair)
        if words.safeguard and not (is_computed or most_flagged.replaces_permutation):
            words = words._replace(safeguard=SAFEGUARD_NOT_LARGER)
        sample = describe.sample(self._record)
        return EquivalenceResult(plan, (low, high), pvalues, words, cautions, sample)

    def check_level(
        self,
        alpha: float = 0.05,
        *,
        n_simulations: int = 1000,
        n_resamples: int = 999,
        n_jobs: int | None = None,
        random_state: Any = None,
    ) -> LevelCheck:
        """Estimate the test's type I error rate by simulation, on data like yours.

        Each group is transformed to make the null true, and then resampled with replacement.

        Parameters
        ----------
        alpha : float, default 0.05
            A p-value of at most this rejects.
        n_simulations : int, default 1000
            The number of data sets.
        n_resamples : int, default 999
            The most resamples that each test uses.
        n_jobs, random_state
            By default those of the fit.

        Returns
        -------
        LevelCheck
            With this test's ``rate`` and ``se``, and the unstudentized test's ``plain_rate``.

        Notes
        -----
        Locations are aligned by shifting, variances by rescaling, and correlations by mixing the
        columns. Proportions are drawn from the pooled sample. For rank statistics the groups are
        centred or rescaled, and the null is moved to what effect remains; for your own statistic
        only the null is moved.
        """
        alpha = check_probability("alpha", alpha)
        n_data_sets = check_count("n_simulations", n_simulations)
        n_resamples = min(check_count("n_resamples", n_resamples), self._plan.scheme.count)
        fit_execution = self._plan.execution
        execution = check_execution(
            fit_execution.n_jobs if n_jobs is None else n_jobs, fit_execution.progress
        )
        seed = self.seed if random_state is None else resolve_seed(random_state)
        pvalues = simulate_null_pvalues(self._plan, n_data_sets, n_resamples, seed, execution)
        return LevelCheck(pvalues, None, alpha, seed)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return a row per effect, with its interval, its separate test and the joint test.

        ``contrast_pvalue`` tests just that row's effect, and ``contrast_pvalue_adjusted`` allows
        for the other rows, as the interval does. ``statistic``, ``pvalue`` and ``pvalue_se`` belong
        to the joint test of all the effects, so they are the same in every row. With several
        effects and ``prepivot="auto"``, ``large_sample`` is as in `comparisons`.
        """
        plan = self._plan
        intervals = self._record.intervals(check_interval_alpha(alpha))
        raw = adjusted = np.full(plan.null.shape, self.pvalue if plan.null.size == 1 else np.nan)
        marks = {}
        if plan.null.size > 1 and plan.observed.has_every_variance:
            with track(plan):
                raw = self._record.comparisons.pvalues
                adjusted = self._record.comparisons.adjusted
            if plan.prepivots.automatic:
                marks["large_sample"] = self._record.comparisons.is_large_sample.ravel().astype(int)
        pvalues = {"contrast_pvalue": raw, "contrast_pvalue_adjusted": adjusted}
        frame = effects_frame(
            plan, printed=False, lower=intervals.lower, upper=intervals.upper, **pvalues
        )
        return frame.assign(**marks, **self._record.headline())

    def plot(self, ax: Any = None, alpha: float = 0.05) -> Any:
        """Plot the data by group, the effects with their intervals, and the null distribution.

        With fewer axes than plots, the first plots are left out. So a single axes gets the
        resampling distribution, or for several effects the intervals. The last axes is returned.
        """
        n_effects = self._plan.null.size
        alpha = check_interval_alpha(alpha)

        def draw_effects(ax: Any) -> None:
            plot_estimates(ax, self._plan, np.array(self._record.intervals(alpha)[:2]), alpha)

        panels: list[Any] = [draw_effects, partial(Result.plot, self)]
        if n_effects > 1:
            panels.reverse()
        if draw_data := self._plot_data():
            panels.insert(0, draw_data)
        widths = [0.4 if x is draw_effects and n_effects == 1 else 1.0 for x in panels]
        axes = plots.make_grid(ax, len(panels), 1, plots.forest_height(n_effects), widths)
        for panel_ax, draw in zip(axes[::-1], panels[::-1], strict=False):
            draw(panel_ax)
        return axes[-1]

    @property
    def _plan(self) -> Plan:
        return self._record.plan

    @property
    def _diagnosis(self) -> Diagnosis:
        return self._record.diagnosis

    @property
    def _pvalues(self) -> tuple[PValue, ...]:
        return self._record.pvalues

    def _critical_at(self, level: float) -> Floats:
        with track(self._plan):
            safeguard = all_of(self._diagnosis.safeguards)
            # The score test of a ratio is not on the scale of the statistic that is resampled.
            if safeguard is None or safeguard.plan is not self._plan.tested:
                return super()._critical_at(level)
            return self._critical_with(safeguard, level)

    def _critical_with(self, safeguard: Safeguard, level: float) -> Floats:
        """Return the critical values of the test that also, or only, needs ``safeguard``."""
        signs = self._signs
        oriented = signs * safeguard_critical_values(safeguard, level)
        if not safeguard.replaces_permutation:
            oriented = np.maximum(oriented, signs * super()._critical_at(level))
        # With discrete data, the search can end just on the wrong side of the observed statistic.
        # The critical value is then moved, so that it agrees with the p-value.
        observed = self._record.ranking.key(np.array([self._null.statistic])).values[:, 0]
        if self.pvalue > level:
            oriented = np.maximum(oriented, observed)
        elif (observed <= oriented).all():
            oriented[observed.argmax()] = np.nextafter(observed.max(), -np.inf)
        return signs * oriented

    def _critical_values(self, rank: int) -> list[float]:
        if self._plan.prepivots.changes(self._plan.form):
            return critical_values(self._plan.tested, rank)
        return super()._critical_values(rank)

    def _method_name(self, words: Wording) -> str:
        return describe.method_name(self._plan, self._layout)

    def _reported_text(self, details: str) -> str:
        text = super()._reported_text(details)
        if (safeguard := self._record.reported_safeguard) is None:
            return text
        if safeguard.replaces_permutation:
            return f"{text}, with the p-value from {safeguard.title}"
        return f"{text}, the larger of its own p-value and that of {safeguard.title}"

    def _pvalue_text(self) -> str:
        if isinstance(self._record.reported, ComputedPValue):
            return f"{probability(self.pvalue)} (computed, not resampled)"
        return super()._pvalue_text()

    def _more_facts(self, alpha: float) -> list[tuple[str, str]]:
        facts = []
        if (safeguard := self._wording().safeguard) and self._record.reports_safeguard:
            kind = "prepivoted" if self._plan.prepivots.changes(self._plan.form) else "studentized"
            pvalue = probability(self.pvalue_permutation)
            text = f"The {kind} {self._plan.scheme.kind} test alone gives {pvalue}."
            if len(self._diagnosis.safeguards) > 1 and (test := self._record.reported_safeguard):
                text = f"It is that of {test.title}. {text}"
            facts.append((safeguard[0], f"{safeguard[1]} {text}"))
        elif safeguard:
            facts.append(SAFEGUARD_NOT_LARGER)
        facts.append(("Interval", self._record.intervals(alpha).method))
        if number := self._needed_to_treat(alpha):
            facts.append(("NNT", f"The number needed to treat is {number}."))
        return facts

    def _plot_title(self, suffix: str) -> str:
        if self._diagnosis.safeguard is None or self.pvalue == self.pvalue_permutation:
            return super()._plot_title(suffix)
        source = "by a safeguard test"
        if self._diagnosis.has(Diagnostic.BINARY).any():
            source = "for two-valued data"
        permutation_text = f"these resamples alone: {probability(self.pvalue_permutation)}{suffix}"
        return f"p = {probability(self.pvalue)} {source}\n{permutation_text}"

    def _plot_data(self) -> Callable[[Any], None] | None:
        return data_panel(self._record)

    def _findings(self, alpha: float) -> str:
        effects = describe.effects(self._record, self._wording().subject, alpha)
        sentences = [events_text(self._layout), effects]
        if number := self._needed_to_treat(alpha):
            sentences.append(f"The number needed to treat was {number}.")
        return " ".join(filter(None, sentences))

    def _needed_to_treat(self, alpha: float) -> str:
        lower, upper = (float(x.flat[0]) for x in self._record.intervals(alpha)[:2])
        return needed_to_treat(self._plan, self._layout, lower, upper)

    def _one_estimate(self, alpha: float) -> str:
        """Return the report's sentence on a single estimate that compares no groups."""
        subject = self._wording().subject
        lower, upper = describe.printed_bounds(self._record, alpha)
        return one_estimate(
            subject, self.effect.iloc[0], lower.item(), upper.item(), alpha, self._plan.alternative
        )

    def _quick_tables(self) -> list[Table]:
        return [describe.printed_table(self._plan, effects_frame(self._plan, printed=True))]

    @property
    def _estimates_and_errors(self) -> tuple[Floats, Floats]:
        """The estimates and standard errors behind `params` and `bse`."""
        return self._record.group_estimates

    def _by_group(self, values: Floats, name: str) -> pd.Series | pd.DataFrame:
        """Label ``values``, of shape (group, component)."""
        groups = self._layout.group_index()
        if values.shape[1] == 1:
            return pd.Series(values[:, 0], groups, name=name, copy=True)
        return pd.DataFrame(values, groups, component_index(self._plan), copy=True)

    def _tables(self, alpha: float) -> list[Table]:
        lower, upper = describe.printed_bounds(self._record, check_interval_alpha(alpha))
        effects = effects_frame(self._plan, printed=True, lower=lower, upper=upper)
        return [self._groups_table(), describe.printed_table(self._plan, effects)]

    def _groups_table(self) -> Table:
        return describe.groups_table(self._record)
