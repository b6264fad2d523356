"""What every test's result has."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd

from robustperm._caution import Caution, texts
from robustperm._options import check_probability
from robustperm._pickles import public
from robustperm._typing import Floats, Integers
from robustperm.reporting import plots
from robustperm.reporting.layout import Layout, Wording
from robustperm.reporting.report import p_equals, paragraph, sample_text, short, with_article
from robustperm.reporting.summary import Facts, Summary, Table, note_rows, number, probability
from robustperm.resampling.run import NullDistribution
from robustperm.resampling.tails import SortKey, Tail, Tails, at_least, critical_rank
from robustperm.results.pickling import OfOneVersion
from robustperm.statistics.base import in_data_units

MORE = "More", "summary() has the whole result, and report() has sentences for a paper."


class Ranking(Protocol):
    """How a test orders the values of its statistic."""

    @property
    def tails(self) -> Tails: ...

    def key(self, values: Floats) -> SortKey:
        """The values, turned towards each tail."""


class Fitted(OfOneVersion):
    """What the results of one test and of many columns say of their data."""

    _layout: Layout
    _seed: int
    _cautions: tuple[Caution, ...]

    @property
    def seed(self) -> int:
        """Pass this as ``random_state`` to repeat the run."""
        return self._seed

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
        return texts(self._cautions)


@public
@dataclass(frozen=True, eq=False, repr=False)
class Result(Fitted, ABC):
    """The frozen result of a test. Frames and Series are made anew on each access."""

    _null: NullDistribution
    _layout: Layout
    _seed: int

    @property
    def statistic(self) -> float:
        """The statistic on the data, before any prepivoting."""
        return float(in_data_units(np.array(self._null.statistic), self._exponent))

    @property
    def null_distribution(self) -> Floats:
        """The statistic on each resample, before any prepivoting. Read-only."""
        values, exponent = self._null.values, self._exponent
        values = in_data_units(values, exponent) if exponent else values.view()
        values.flags.writeable = False
        return values

    @property
    def pvalue(self) -> float:
        """The permutation p-value. Ties count as at least as extreme, so it is never 0."""
        return self._null.counts.pvalue

    @property
    def pvalue_se(self) -> float:
        """The p-value's Monte Carlo standard error from sampling resamples; 0 if enumerated."""
        return self._null.counts.pvalue_se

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
        found = in_data_units(self._critical_at(self._level(alpha)), self._exponent).tolist()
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
        findings += [
            ("p-value", self._pvalue_text()),
            *self._more_facts(alpha),
            ("Resamples", self._resamples_text(words.resamples)),
            ("Guarantee", words.validity),
            *note_rows(*self.cautions, *words.notes, *self._notes(alpha), *self._caveats(alpha)),
        ]
        return Summary(words.title, [words.hypotheses(), *self._tables(alpha), Facts(findings)])

    def report(self, alpha: float = 0.05) -> str:
        """Sentences for a paper: the effect and its interval, the test, the p-value and the seed.

        They say how many rows were used and dropped. Any caution that warns, or that takes away
        a guarantee, follows them.
        """
        words, alpha = self._wording(), check_probability("alpha", alpha)
        details = [*self._sidedness(), self._resamples_text(words.resamples)]
        details[:0] = [f"prepivot: {words.prepivot}"] * bool(words.prepivot)
        is_a_symbol = len(words.statistic) == 1 or not words.statistic.islower()
        name = f"{words.statistic} =" if is_a_symbol else f"a {words.statistic} of"
        test = (
            f"{with_article(self._method_name(words))} gave {name} "
            f"{short(self.statistic)}, {self._reported_text('; '.join(details))}."
        )
        sentences = self._findings(alpha), test, self._sample_text()
        return paragraph(*sentences, cautions=self._cautions, caveats=self._caveats(alpha))

    @abstractmethod
    def summary_frame(self) -> pd.DataFrame:
        """The findings as a tidy frame."""

    def plot(self, ax: Any = None) -> Any:
        """The statistic's resampling distribution, with the data's value and its tail marked.

        Returns the matplotlib axes.
        """
        ax, words = plots.make_axes(ax), self._wording()
        observed = self._ranking.key(np.array([self._null.statistic]))
        reached = at_least((self._ranking.key(self._null.values),), (observed,))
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

    def _sample_text(self) -> str:
        layout = self._layout
        sizes = [f"{n:,} in {name}" for n, name in zip(layout.sizes, layout.names, strict=True)]
        is_split = 1 < len(sizes) <= 6 and sum(layout.sizes) == self.nobs
        unit = "value" if layout.member == "pair" and len(sizes) == 1 else layout.member
        text = sample_text(self.nobs, self.n_dropped, unit, sizes * is_split)
        text = " ".join([text, *(sentence for _, sentence in layout.missing_rows())])
        if layout.weights is None:
            return text
        return (
            f"{text} With the weights, the effective size was {short(sum(layout.effective_sizes))}."
        )

    def _caveats(self, alpha: float) -> list[str]:
        """Why the estimates or intervals may mislead."""
        return []

    def _method_name(self, words: Wording) -> str:
        return words.title

    def _sidedness(self) -> list[str]:
        return []

    def _reported_text(self, details: str) -> str:
        counts = self._null.counts
        is_least = min(counts.reached) == 1 and self.pvalue == counts.pvalue and not counts.exact
        return f"{p_equals(self.pvalue)} ({'the smallest possible; ' * is_least}{details})"

    @property
    def _exponent(self) -> Integers | int:
        """The statistic is kept in working units: times 2**exponent it is in the data's."""
        return 0

    def _level(self, alpha: float) -> float:
        """The level at which the resamples are counted."""
        return check_probability("alpha", alpha)

    @abstractmethod
    def _wording(self) -> Wording: ...

    @property
    @abstractmethod
    def _ranking(self) -> Ranking: ...

    def _tables(self, alpha: float) -> list[Table]:
        return [Table.from_frame(self.group_sizes.to_frame())]

    @property
    def _signs(self) -> Floats:
        return np.array([-1.0 if tail is Tail.LESS else 1.0 for tail in self._ranking.tails])

    @property
    def _counted(self) -> Floats:
        """The resample that stopped a run stands for the data themselves."""
        return self._null.values[: self.n_resamples - self._null.counts.stopped_early]

    def _critical_at(self, level: float) -> Floats:
        rank = critical_rank(level, len(self._ranking.tails), len(self._counted), self.exact)
        return np.array(self._critical_values(rank)) if rank else self._signs * np.inf

    def _critical_values(self, rank: int) -> list[float]:
        """For each tail, the statistic of the ``rank``-th most extreme resample."""
        values = self._counted
        turned = np.partition(self._ranking.key(values).values, -rank, axis=1)[:, -rank]
        # A resample that ties with the data must not seem to lie on one side of them.
        observed = self._ranking.key(np.array([self._null.statistic]))
        low, high = observed.tolerance.band(observed.values[:, 0])
        turned = np.where((low <= turned) & (turned <= high), observed.values[:, 0], turned)
        return list(self._signs * turned)

    def _plot_title(self, kind: str) -> str:
        return f"p = {probability(self.pvalue)}{kind}"

    def _more_facts(self, alpha: float) -> list[tuple[str, str]]:
        return []

    def _headline(self) -> dict[str, float]:
        return {"statistic": self.statistic, "pvalue": self.pvalue, "pvalue_se": self.pvalue_se}

    def _pvalue_text(self) -> str:
        if self.exact:
            return f"{probability(self.pvalue)} (enumerated, so no Monte Carlo error)"
        return f"{probability(self.pvalue)} (Monte Carlo error {probability(self.pvalue_se)})"

    def _resamples_text(self, noun: str) -> str:
        count = f"all {self.n_resamples:,}" if self.exact else f"{self.n_resamples:,} random"
        noun += ", until the p-value was known to about 10%" * self._null.counts.stopped_early
        noun += ", the most that max_resamples allows" * self._null.counts.is_capped
        return f"{count} {noun}; seed {self.seed}"

    def _notes(self, alpha: float) -> list[str]:
        notes = []
        if n_incomplete := self.n_dropped - self._layout.dropped_strata[1]:
            rows = (
                f"{self._layout.member} was"
                if n_incomplete == 1
                else f"{self._layout.member}s were"
            )
            notes.append(f"{n_incomplete:,} incomplete {rows} dropped.")
        smallest = self._smallest_pvalue()
        if smallest > alpha and not self._null.counts.stopped_early:
            cause = "The data are too few or too tied" if self.exact else "n_resamples is too small"
            notes.append(
                f"{cause} for any p-value to reach {alpha:g}; "
                f"the smallest possible is {probability(smallest)}."
            )
        return notes

    def _smallest_pvalue(self) -> float:
        counts, values = self._null.counts, self._null.values
        at_the_edge = 1
        if counts.exact:
            ends = self._ranking.key(np.array([values.min(), values.max()]))
            floors, _ = ends.tolerance.band(ends.values.max(axis=1, keepdims=True))
            at_the_edge = int((self._ranking.key(values).values >= floors).sum(axis=1).min())
        return min(len(counts.reached) * at_the_edge / counts.total, counts.pvalue)
