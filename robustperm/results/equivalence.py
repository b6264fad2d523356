"""The result of an equivalence test by two one-sided tests (TOST).

H0: effect <= low or effect >= high. The p-value is the larger of the two one-sided p-values, and
with several effects the largest of all. The matching interval has confidence 1 - 2 * alpha. Each
one-sided p-value may be that of a safeguard test (see `safeguards.rule`).
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from robustperm._caution import Caution, texts
from robustperm._options import check_interval_alpha
from robustperm._pickles import public
from robustperm.inference.equivalence import equivalence_bounds
from robustperm.inference.intervals import Intervals
from robustperm.plan import Plan
from robustperm.reporting import plots
from robustperm.reporting.effect_plots import plot_effects
from robustperm.reporting.effects import (
    effect_names,
    effects_frame,
    effects_index,
    effects_table,
    written,
)
from robustperm.reporting.layout import Wording
from robustperm.reporting.report import effects_text, p_equals, paragraph, resamples_text
from robustperm.reporting.summary import Facts, Summary, note_rows, probability
from robustperm.results.pickling import VersionedPickle
from robustperm.safeguards.base import PValue, largest


@public
@dataclass(frozen=True, eq=False, repr=False)
class EquivalenceResult(VersionedPickle):
    """The result of ``equivalence()``: two one-sided tests of each effect."""

    _plan: Plan
    _margins: tuple[float, float]  # On the plan's link: for a ratio, their logarithms.
    _pvalues: list[tuple[PValue, PValue]]  # By effect: against the low and the high margin.
    _words: Wording
    _cautions: tuple[Caution, ...]
    _sample_text: str = ""

    @property
    def cautions(self) -> tuple[str, ...]:
        """The warnings about these tests on these data. The summary shows each of them."""
        return texts(self._cautions)

    @property
    def pvalue(self) -> float:
        """The largest one-sided p-value. It is small when every effect is within the margins."""
        return self._largest_pvalue.pvalue

    @property
    def pvalue_se(self) -> float:
        """The p-value's Monte Carlo standard error."""
        return self._largest_pvalue.pvalue_se

    def summary_frame(self) -> pd.DataFrame:
        """Return a row per effect, with the p-values for effect > low and for effect < high."""
        low, high = np.array([[side.pvalue for side in pair] for pair in self._pvalues]).T
        return effects_frame(
            self._plan, pvalue_low=low, pvalue_high=high, pvalue=np.maximum(low, high)
        )

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return a summary: the margins, both p-values, and the interval that must lie within."""
        low, high = self._written_margins
        lower, upper, method, caveat = self._bounds(alpha)
        claim = effect_names(self._plan)[0] if len(self._pvalues) == 1 else "Some effect"
        hypotheses = [
            ("Null hypothesis", f"{claim} is at most {low} or at least {high}."),
            ("Alternative", f"Equivalence: between {low} and {high}."),
            *self._words.design,
        ]
        table = self.summary_frame().drop(columns=["se", "pvalue"])
        table.index = effects_index(self._plan, printed=True)
        table.insert(1, "lower", self._plan.back_transformed(lower).ravel())
        table.insert(2, "upper", self._plan.back_transformed(upper).ravel())
        verdict = "equivalence is shown" if self.pvalue <= alpha else "equivalence is not shown"
        findings = [
            (
                "p-value",
                f"{probability(self.pvalue)}, the largest one-sided: {verdict} at {alpha:g}",
            ),
            *filter(None, [self._words.safeguard]),
            ("Interval", method),
            ("Guarantee", self._words.validity),
            *note_rows(*self.cautions, *self._words.notes, caveat),
        ]
        title = f"Equivalence test of {self._words.subject}"
        return Summary(
            title, [Facts(hypotheses), effects_table(self._plan, table), Facts(findings)]
        )

    def report(self, alpha: float = 0.05) -> str:
        """Return sentences for a paper: the effects, their intervals, the margins and p-value."""
        lower, upper, _, caveat = self._bounds(alpha)
        low, high = self._written_margins
        plan = self._plan
        count = resamples_text(plan.scheme, self._words.resamples)
        effects = effects_text(plan, lower, upper, 2 * alpha, "two-sided")
        return paragraph(
            f"For {self._words.subject}, {effects}.",
            f"Two one-sided {plan.scheme.kind} tests of equivalence within {low} and "
            f"{high} gave {p_equals(self.pvalue)} ({count}; seed {plan.prepivots.seed}).",
            self._sample_text,
            cautions=self._cautions,
            caveats=[caveat],
        )

    def plot(self, ax: Any = None, alpha: float = 0.05) -> Any:
        """Plot the intervals between the margins. Returns the matplotlib axes."""
        ax = plots.make_axes(ax)
        bounds = np.array(self._bounds(alpha)[:2])
        title = f"{100 * (1 - 2 * alpha):.6g}% intervals; p = {probability(self.pvalue)}"
        margins = np.multiply.outer(self._margins, np.ones(self._plan.null.size))
        plot_effects(ax, self._plan, bounds, margins, title)
        return ax

    def __repr__(self) -> str:
        low, high = self._plan.back_transformed(np.array(self._margins))
        return f"EquivalenceResult(low={low:g}, high={high:g}, pvalue={self.pvalue:.4g})"

    def _repr_html_(self) -> str:
        """Return the notebook view, without the intervals, which need a search."""
        table = self.summary_frame().set_axis(effects_index(self._plan, printed=True))
        margins = "Margins", " and ".join(self._written_margins)
        facts = Facts([margins, *note_rows(*self.cautions)])
        title = f"Equivalence test of {self._words.subject}"
        return Summary(title, [effects_table(self._plan, table), facts]).as_html()

    def _bounds(self, alpha: float) -> Intervals:
        alpha = check_interval_alpha(alpha)
        return equivalence_bounds(self._plan, self._margins, self._pvalues, alpha)

    @property
    def _written_margins(self) -> list[str]:
        return [written(self._plan, margin) for margin in self._margins]

    @property
    def _largest_pvalue(self) -> PValue:
        return largest(side for pair in self._pvalues for side in pair)
