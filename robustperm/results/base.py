"""What every test's result has."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from robustperm._caution import texts
from robustperm._options import check_probability
from robustperm._pickles import public
from robustperm._typing import Floats
from robustperm.reporting import describe, plots
from robustperm.reporting.layout import Layout, Wording
from robustperm.reporting.record import Record
from robustperm.reporting.report import p_equals, paragraph, short, with_article
from robustperm.reporting.summary import Facts, Summary, Table, note_rows, number, probability
from robustperm.resampling.run import NullDistribution
from robustperm.resampling.tails import Tail, at_least, critical_rank
from robustperm.results.pickling import OfOneVersion
from robustperm.statistics.base import in_data_units

MORE = "More", "summary() has the whole result, and report() has sentences for a paper."


class Fitted(OfOneVersion):
    """What the results of one test and of many columns say of their data."""

    _record: Any  # It has a layout, a seed and cautions.

    @property
    def seed(self) -> int:
        """Pass this as ``random_state`` to repeat the run."""
        return self._record.seed

    @property
    def group_sizes(self) -> pd.Series:
        """The number of rows used in each group."""
        return pd.Series(self._layout.sizes, self._layout.group_index(), name="n")

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._layout.nobs

    @property
    def n_dropped(self) -> int:
        """The number of rows left out, for being incomplete or in a stratum that lacks a group."""
        return self._layout.n_dropped

    @property
    def cautions(self) -> tuple[str, ...]:
        """The doubts about this test on these data that remain. The summary shows each."""
        return texts(self._record.cautions)

    @property
    def _layout(self) -> Layout:
        return self._record.layout


@public
@dataclass(frozen=True, eq=False, repr=False)
class Result(Fitted, ABC):
    """The frozen result of a test. Frames and Series are made anew on each access."""

    _record: Record

    @property
    def statistic(self) -> float:
        """The statistic on the data, before any prepivoting."""
        return self._record.statistic

    @property
    def null_distribution(self) -> Floats:
        """The statistic on each resample, before any prepivoting. Read-only."""
        values = self._null.values
        exponent = self._record.exponent
        values = in_data_units(values, exponent) if exponent else values.view()
        values.flags.writeable = False
        return values

    @property
    def pvalue(self) -> float:
        """The p-value. Ties count as at least as extreme, so the permutation p-value is never 0.

        If the summary names a safeguard test with a larger p-value, it is that one. For the
        ``"max_pvalue"`` test of a constant effect it is the largest over the shifts, plus
        ``gamma``.
        """
        return self._record.pvalue

    @property
    def pvalue_se(self) -> float:
        """The p-value's Monte Carlo standard error; 0 if it was enumerated or computed."""
        return self._record.reported.pvalue_se

    @property
    def pvalue_asymptotic(self) -> float | None:
        """The large-sample p-value, without resampling; None where there is none."""
        return None

    @property
    def exact(self) -> bool:
        """Whether every distinct resample was enumerated."""
        return self._null.counts.exact

    @property
    def n_resamples(self) -> int:
        """How many resamples were used."""
        return len(self._null.values)

    def critical_value(self, alpha: float = 0.05) -> float | tuple[float, float]:
        """The test rejects at level ``alpha`` just when the statistic lies strictly beyond this.

        That is above it; below it for ``"less"`` and Wilks' lambda; above it in absolute value
        for ``two_sided="absolute"``. The doubled two-sided test gives ``(lower, upper)``. For a
        prepivoted test it is on the statistic's scale too, and the resampling runs again.
        """
        found = in_data_units(self._critical_at(self._level(alpha)), self._record.exponent).tolist()
        return found[0] if len(found) == 1 else (found[1], found[0])

    def rejection_probability(self, alpha: float = 0.05) -> float:
        """The randomized test function: 1 beyond the critical value, 0 within, a share on it.

        Its mean over all splits of the data is exactly ``alpha``.
        """
        return self._null.counts.rejection_probability(self._level(alpha))

    def summary(self, alpha: float = 0.05) -> Summary:
        """The hypotheses, estimates, p-value and guarantee, for printing or for a notebook.

        The summary has the methods ``as_text``, ``as_html`` and ``as_latex``.
        """
        alpha = check_probability("alpha", alpha)
        words = self._wording()
        findings = [("Statistic", f"{words.statistic} = {number(self.statistic)}")]
        if words.prepivot:
            findings.append(("Prepivot", words.prepivot))
        notes = describe.notes(self._record, alpha) + describe.caveats(self._record, alpha)
        findings += [
            ("p-value", self._pvalue_text()),
            *self._more_facts(alpha),
            ("Resamples", describe.resamples(self._record, words.resamples)),
            ("Guarantee", words.validity),
            *note_rows(*self.cautions, *words.notes, *notes),
        ]
        return Summary(words.title, [words.hypotheses(), *self._tables(alpha), Facts(findings)])

    def report(self, alpha: float = 0.05) -> str:
        """Sentences for a paper: the effect and its interval, the test, the p-value and the seed.

        They say how many rows were used and dropped. Any caution that warns, or that takes away
        a guarantee, follows them.
        """
        words = self._wording()
        alpha = check_probability("alpha", alpha)
        details = [f"prepivot: {words.prepivot}"] if words.prepivot else []
        details += describe.sidedness(self._record)
        details.append(describe.resamples(self._record, words.resamples))
        is_a_symbol = len(words.statistic) == 1 or not words.statistic.islower()
        name = f"{words.statistic} =" if is_a_symbol else f"a {words.statistic} of"
        test = (
            f"{with_article(self._method_name(words))} gave {name} "
            f"{short(self.statistic)}, {self._reported_text('; '.join(details))}."
        )
        sentences = self._findings(alpha), test, describe.sample(self._record)
        caveats = describe.caveats(self._record, alpha)
        return paragraph(*sentences, cautions=self._record.cautions, caveats=caveats)

    @abstractmethod
    def summary_frame(self) -> pd.DataFrame:
        """The findings as a tidy frame."""

    def plot(self, ax: Any = None) -> Any:
        """The statistic's resampling distribution, with the data's value and its tail marked.

        Returns the matplotlib axes.
        """
        ax = plots.make_axes(ax)
        words = self._wording()
        observed = self._record.ranking.key(np.array([self._null.statistic]))
        reached = at_least((self._record.ranking.key(self._null.values),), (observed,))
        in_tail = reached[int(np.argmin(self._null.counts.reached))]
        kind = " after prepivoting" if words.prepivot else ", doubled" if len(reached) > 1 else ""
        title = self._plot_title(kind)
        plots.null_distribution(
            ax, self.null_distribution, in_tail, self.statistic, words.statistic, title
        )
        return ax

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}(statistic={self.statistic:.6g}, pvalue={self.pvalue:.4g}, "
            f"n_resamples={self.n_resamples}, exact={self.exact})"
        )

    def _repr_html_(self) -> str:
        """What a notebook shows at once. It leaves out the intervals, which take a search."""
        words = self._wording()
        facts = Facts([("p-value", self._pvalue_text()), *note_rows(*self.cautions), MORE])
        return Summary(words.title, [words.hypotheses(), *self._quick_tables(), facts]).as_html()

    def _quick_tables(self) -> list[Table]:
        return self._tables(0.05)

    def _findings(self, alpha: float) -> str:
        """The report's sentence on the effects."""
        return ""

    def _method_name(self, words: Wording) -> str:
        return words.title

    def _reported_text(self, details: str) -> str:
        counts = self._null.counts
        is_least = min(counts.reached) == 1 and self.pvalue == counts.pvalue and not counts.exact
        prefix = "the smallest possible; " if is_least else ""
        return f"{p_equals(self.pvalue)} ({prefix}{details})"

    def _level(self, alpha: float) -> float:
        """The level at which the resamples are counted."""
        return max(0.0, check_probability("alpha", alpha) - self._record.gamma)

    def _wording(self) -> Wording:
        return self._wording_of(self._record)

    def _wording_of(self, record: Any) -> Wording:
        return describe.wording(record)

    @property
    def _null(self) -> NullDistribution:
        return self._record.null

    def _tables(self, alpha: float) -> list[Table]:
        return [Table.from_frame(self.group_sizes.to_frame())]

    @property
    def _signs(self) -> Floats:
        return np.array([-1.0 if tail is Tail.LESS else 1.0 for tail in self._record.ranking.tails])

    @property
    def _counted(self) -> Floats:
        """The resample that stopped a run stands for the data themselves."""
        return self._null.values[: self.n_resamples - self._null.counts.stopped_early]

    def _critical_at(self, level: float) -> Floats:
        rank = critical_rank(level, len(self._record.ranking.tails), len(self._counted), self.exact)
        return np.array(self._critical_values(rank)) if rank else self._signs * np.inf

    def _critical_values(self, rank: int) -> list[float]:
        """For each tail, the statistic of the ``rank``-th most extreme resample."""
        values = self._counted
        turned = np.partition(self._record.ranking.key(values).values, -rank, axis=1)[:, -rank]
        # A resample that ties with the data must not seem to lie on one side of them.
        observed = self._record.ranking.key(np.array([self._null.statistic]))
        low, high = observed.tolerance.band(observed.values[:, 0])
        turned = np.where((low <= turned) & (turned <= high), observed.values[:, 0], turned)
        return list(self._signs * turned)

    def _plot_title(self, kind: str) -> str:
        return f"p = {probability(self.pvalue)}{kind}"

    def _more_facts(self, alpha: float) -> list[tuple[str, str]]:
        return []

    def _pvalue_text(self) -> str:
        if self.exact:
            return f"{probability(self.pvalue)} (enumerated, so no Monte Carlo error)"
        return f"{probability(self.pvalue)} (Monte Carlo error {probability(self.pvalue_se)})"
