"""The results of comparing censored times."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from robustperm._pickles import public
from robustperm.designs.wrapper import of_curve
from robustperm.distances.logrank import LogRank
from robustperm.inputs.groupings import label_text, named_levels
from robustperm.reporting import plots, survival_plots
from robustperm.reporting.layout import Layout, Wording
from robustperm.reporting.report import listed, short, sides
from robustperm.reporting.summary import Table
from robustperm.reporting.wording import joined, unit_rows
from robustperm.results.base import Ranking, Result
from robustperm.results.repeated import VisitsResult
from robustperm.results.studentized import StudentizedResult
from robustperm.safeguards.rule import CompletedTest
from robustperm.statistics.kaplan_meier import Curve

_INDEPENDENT = "Censoring is taken to say nothing of when the event would have come."
_ALIKE = "The test is exact only if its condition holds for the censoring as well as the events."


class FollowUp(NamedTuple):
    """Each group's curve, and how the event column was read."""

    curves: dict[Hashable, Curve]
    coding: str

    def counts(self, index: pd.Index) -> pd.DataFrame:
        rows = [(x.events.sum(), x.censored.sum()) for x in self.curves.values()]
        return pd.DataFrame(rows, index, ["events", "censored"]).astype(np.int64)

    def fact(self) -> tuple[str, str]:
        return "Events", f"{self.coding} {_INDEPENDENT}"

    def sentence(self, names: list[str]) -> str:
        events = [x.events.sum() for x in self.curves.values()]
        each = "; ".join(f"{n:,.0f} in {name}" for n, name in zip(events, names, strict=True))
        censored = sum(x.censored.sum() for x in self.curves.values())
        text = f"Events numbered {sum(events):,.0f}" + f" ({each})" * (len(names) <= 6)
        return f"{text}, and censored times {censored:,.0f}."

    def panel(self, names: list[str], layout: Layout, **marks: Any) -> Callable[[Any], None] | None:
        if len(names) > survival_plots.MOST_CURVES:
            return None
        curves, time = list(self.curves.values()), label_text(layout.responses[0])
        title = "Kaplan-Meier curves" + ", before adjustment" * layout.is_adjusted
        return partial(
            survival_plots.curves, curves=curves, names=names, time=time, title=title, **marks
        )


@public
@dataclass(frozen=True, eq=False, repr=False)
class SurvivalResult(StudentizedResult):
    """The result of a studentized test of a censored time."""

    _follow_up: FollowUp

    @classmethod
    def _with(
        cls, found: FollowUp, fit: CompletedTest, layout: Layout, seed: int, *more: Any
    ) -> Self:
        return cls._of(fit, layout._replace(responses=layout.responses[:1]), seed, *more, found)

    @property
    def events(self) -> pd.DataFrame:
        """For each estimate in `params`, how many rows had the event and how many were censored."""
        return self._follow_up.counts(self.params.index)

    @property
    def _curve_names(self) -> list[str]:
        return list(self._layout.names)

    def _wording(self) -> Wording:
        words = super()._wording()
        design, notes = (self._follow_up.fact(), *words.design), (*words.notes, _ALIKE)
        return words._replace(design=design, notes=notes)

    def _groups_table(self) -> Table:
        """The counts follow each group's n."""
        table, counts = super()._groups_table(), Table.from_frame(self.events)
        at = table.n_labels + 1
        header, *rows = (
            [*own[:at], *more[-2:], *own[at:]]
            for own, more in zip(
                [table.header, *table.rows], [counts.header, *counts.rows], strict=True
            )
        )
        return Table(header, rows, table.n_labels)

    def _findings(self, alpha: float) -> str:
        named = zip(np.ravel(self.params), self._curve_names, strict=True)
        each = listed([f"{short(estimate)} in {name}" for estimate, name in named])
        return f"T{self._wording().subject[1:]} was {each}. {super()._findings(alpha)}"

    def _sample_text(self) -> str:
        return f"{super()._sample_text()} {self._follow_up.sentence(self._curve_names)}"

    def _plot_data(self) -> Any:
        statistic = of_curve(self._plan.parameter)
        compared = statistic.kind, statistic.setting, statistic.traits.name
        return self._follow_up.panel(self._curve_names, self._layout, compared=compared)


@dataclass(frozen=True, eq=False, repr=False)
class SurvivalVisitsResult(SurvivalResult, VisitsResult):
    """One term of repeated measures of a censored time, such as two eyes of each patient."""

    @property
    def _curve_names(self) -> list[str]:
        cells = self._cells.index.to_frame()
        by_factor = (named_levels(cells[factor].tolist(), factor) for factor in cells)
        return [", ".join(cell) for cell in zip(*by_factor, strict=True)]


@public
@dataclass(frozen=True, eq=False, repr=False)
class LogRankResult(Result):
    """The result of ``DistributionTest("logrank")``."""

    _logrank: LogRank
    _follow_up: FollowUp

    _cautions = ()

    @property
    def pvalue_asymptotic(self) -> float:
        """The usual log-rank p-value, from the chi-square or the normal distribution."""
        return self._logrank.asymptotic_pvalue()

    @property
    def events(self) -> pd.DataFrame:
        """Each group's events, its censored rows, and the events expected under the null."""
        counts = self._follow_up.counts(self._layout.group_index())
        return counts.assign(expected=counts["events"] - self._logrank.excess_events())

    def summary_frame(self) -> pd.DataFrame:
        """One row, with the degrees of freedom, the statistic and the p-value."""
        index = pd.Index([self._layout.grouping], name="term", tupleize_cols=False)
        return pd.DataFrame({"df": self._logrank.df, **self._headline()}, index)

    def plot(self, ax: Any = None) -> Any:
        """The Kaplan-Meier curves, and the resampling distribution.

        Pass two axes, or none, to get both; a single one gets the second. That axes is returned.
        """
        draw = self._follow_up.panel(list(self._layout.names), self._layout)
        axes = plots.make_grid(ax, 1 if draw is None else 2, height=4.2)
        if len(axes) > 1 and draw is not None:
            draw(axes[0])
        return super().plot(axes[-1])

    @property
    def _ranking(self) -> Ranking:
        return self._logrank

    def _tables(self, alpha: float) -> list[Table]:
        return [Table.from_frame(self.group_sizes.to_frame().join(self.events))]

    def _sidedness(self) -> list[str]:
        return [sides(self._logrank.alternative)]

    def _method_name(self, words: Wording) -> str:
        strata = self._layout.strata
        return words.title + ("" if strata is None else f" with strata by {label_text(strata)}")

    def _sample_text(self) -> str:
        return f"{super()._sample_text()} {self._follow_up.sentence(list(self._layout.names))}"

    def _wording(self) -> Wording:
        layout, logrank = self._layout, self._logrank
        time, where = (
            label_text(layout.responses[0]),
            ", within each stratum" * (layout.strata is not None),
        )
        alternative, statistic = (
            "Some group has its events sooner.",
            f"Chi-square ({logrank.df} df)",
        )
        groups = joined(layout.names) if len(layout.names) <= 4 else "all the groups"
        if logrank.alternative != "two-sided":
            other, reference = layout.compared(logrank.reference)
            when = "later" if logrank.alternative == "greater" else "sooner"
            alternative = f"Events come {when} in {other} than in {reference} (one-sided)."
            statistic = "z"
        return Wording(
            title=f"Log-rank permutation test of {time}",
            null=f"The survival curve of {time} is the same in {groups}{where}.",
            alternative=f"{alternative} Curves that cross can hide a difference.",
            statistic=statistic,
            validity="Exact at any sample size if the groups are also censored alike. Valid in "
            "large samples if they are not.",
            design=(self._follow_up.fact(), *unit_rows(logrank.pool, layout)),
        )
