"""The result of a factorial design: one test for each main effect and interaction."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

import pandas as pd

from robustperm._options import check_interval_alpha, check_probability
from robustperm._pickles import public
from robustperm.multitest.adjustments import check_adjustment
from robustperm.plan import Plan
from robustperm.reporting import describe, plots, wording
from robustperm.reporting.effects import written
from robustperm.reporting.report import listed, p_equals, paragraph, short
from robustperm.reporting.sentences import sentences
from robustperm.reporting.summary import Facts, Summary, Table, note_rows
from robustperm.results.comparisons import simple_effects_frame
from robustperm.results.studentized import StudentizedResult
from robustperm.results.terms import TermResults, shared
from robustperm.safeguards.base import ComputedPValue


@public
@dataclass(frozen=True, eq=False, repr=False)
class FactorialResult(TermResults[StudentizedResult]):
    """An ANOVA-like table. ``result["a:b"]`` is that term's own result.

    Each term compares unweighted averages of the cells' parameters, and permutes all observations,
    within any strata and by whole clusters. If cells are empty, the model is additive.

    Examples
    --------
    >>> import robustperm as rp
    >>> data = {"y": [1, 2, 2, 4, 5, 7, 6, 9], "a": list("xxxxyyyy"), "b": list("ppqqppqq")}
    >>> result = rp.StudentizedPermutationTest().fit("y ~ a * b", data)
    >>> list(result), result["a"].effect.to_dict()
    (['a', 'b', 'a:b'], {'y - x': 4.5})
    """

    _nested: tuple[Hashable, ...]  # Nested factors, which may be subjects or clusters.
    # Maps ``by`` and ``at`` to a plan, and to the other factors' levels for each of its effects.
    _simple_effects: Callable[[Any, Any], tuple[Plan, list[dict[Hashable, Hashable]]]]

    _kind = "Factorial permutation"
    group_sizes = shared("group_sizes")

    def comparisons(
        self, adjust: str | None = "max_t", alpha: float = 0.05, *, by: Any = None, at: Any = None
    ) -> pd.DataFrame:
        """Test the simple effects: one factor at each level of another, as one family.

        Parameters
        ----------
        adjust, alpha
            As in `StudentizedResult.comparisons`.
        by : label or list of labels
            The factor at whose levels the other is compared, such as ``"visit"``. With more
            factors, all but the one to compare.
        at : label, list or dict, optional
            Just these levels of ``by``, such as the last visit; for several factors, a dict by
            factor. The family is then only their comparisons.
        """
        if by is None:
            raise TypeError(
                "Say where to compare, as in comparisons(by=...) with a factor's name. For a "
                f"term's own effects, call result[{next(iter(self))!r}].comparisons()."
            )
        check_adjustment(adjust)
        alpha = check_interval_alpha(alpha)
        plan, levels = self._simple_effects(by, at)
        return simple_effects_frame(plan, pd.DataFrame(levels), adjust, alpha)

    def summary_frame(self) -> pd.DataFrame:
        """Return a row per term: its degrees of freedom, statistic and p-value."""
        hypotheses = [record.plan.form.hypothesis for record in self._records.values()]
        frame = pd.concat([self.statistic, self.pvalue, self.pvalue_se], axis=1)
        frame.insert(0, "df", [h.rank * h.dimension for h in hypotheses])
        return frame

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return a summary: the cells' estimates, the table of terms and the validity."""
        alpha = check_probability("alpha", alpha)
        first = self._first
        plans = [record.plan for record in self._records.values()]
        words = describe.wording(first)
        subject = words.subject
        null = f"For each term: it has no effect on {subject}, with the cells weighted equally."
        table = self.summary_frame()
        table.insert(1, "form", [plan.form.title.split(" (")[0] for plan in plans])
        if any(record.reports_safeguard for record in self._records.values()):
            table["pvalue_alone"] = [x.pvalue_permutation for x in self._records.values()]
            is_computed = [isinstance(x.reported, ComputedPValue) for x in self._records.values()]
            table["pvalue_se"] = table["pvalue_se"].mask(is_computed)
        # The maximum of the strings picks a nonempty description, if any term has one.
        prepivot = max(plan.prepivots.describe(plan.form) for plan in plans)
        notes = (*self.cautions, *words.notes, *describe.notes(first, alpha))
        notes += (wording.scale_note(first.plan, first.layout),)
        if first.layout.is_additive:
            notes += (
                "Some cells are empty, so the main effects are those of the additive model, fitted "
                "to the cells with equal weights. An interaction would bias them.",
            )
        if self._nested and first.layout.clusters is None:
            notes += (
                "All rows are taken as independent, also within each level of "
                f"{wording.joined(self._nested)}. If those are subjects or clusters, leave them "
                "out of the formula and pass them as clusters=.",
            )
        findings = [
            *([("Prepivot", prepivot)] if prepivot else []),
            *self._resamples(),
            *self._safeguards(self._records),
            ("Guarantee", self._validity()),
            *note_rows(*notes),
        ]
        alternative = wording.alternative_text(
            "An effect",
            written(plans[0], plans[0].observed.traits.no_effect),
            plans[0].alternative,
            plans[0].two_sided,
        )
        if not any(plan.form.is_signed for plan in plans) and plans[0].alternative == "two-sided":
            alternative = f"At least one of the term's effects is not {written(plans[0], 0.0)}."
        hypotheses = Facts([("Null hypothesis", null), ("Alternative", alternative), *words.design])
        sections: list[Facts | Table] = [
            hypotheses,
            describe.groups_table(first),
            Table.from_frame(table),
            Facts(findings),
        ]
        return Summary(f"{self._kind} test of {subject}", sections)

    def report(self) -> str:
        """Return sentences for a paper: each term's statistic and p-value, and the method.

        A term's own result reports its effects with their intervals.
        """
        clauses = [
            f"{term} gave {x.plan.form.title} = {short(x.statistic)}, {p_equals(x.pvalue)}"
            for term, x in self._records.items()
        ]
        subject = f"{self._kind.lower()} analysis of {describe.wording(self._first).subject}"
        findings = f"In the {subject}, {listed(clauses, limit=15)}."
        caveats = [wording.scale_note(self._first.plan, self._first.layout)]
        return paragraph(findings, self._method_text(), cautions=self._cautions, caveats=caveats)

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def plot(self, ax: Any = None, alpha: float = 0.05) -> Any:
        """Plot the terms' p-values. To plot a term's effects, use that term's result."""
        ax = plots.make_axes(ax, height=plots.forest_height(len(self)))
        plots.pvalue_bars(ax, list(self), self.pvalue.to_numpy(), check_probability("alpha", alpha))
        return ax

    def _validity(self) -> str:
        """Return the validity statement. In repeated measures, the terms' schemes may differ."""
        by_term = [sentences(x.plan, x.layout) for x in self._records.values()]
        exactness = " ".join(dict.fromkeys(x.exactness for x in by_term))
        combined = by_term[0]._replace(exactness=exactness)
        return wording.validity(combined, self._first.diagnosis, self._cautions)

    def _resamples(self) -> list[tuple[str, str]]:
        terms: dict[str, list[str]] = {}
        for term, record in self._records.items():
            terms.setdefault(describe.resamples(record, record.plan.scheme.noun), []).append(term)
        return [
            ("Resamples", (f"For {wording.joined(names)}: " if len(terms) > 1 else "") + text)
            for text, names in terms.items()
        ]
