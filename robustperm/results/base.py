"""The base class of the result of one permutation test.

`Result` reads a `Record`. Its critical value is the k-th most extreme resampled statistic, with k
from `critical_rank`. Its rejection probability is the randomization test function phi of Chung and
Romano (2013, section 1). Subclasses supply the tables and sentences of the summary and the report.
"""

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
from robustperm.results.pickling import VersionedPickle
from robustperm.statistics.base import in_data_units

SEE_SUMMARY = "More", "summary() has the whole result, and report() has sentences for a paper."


class Fitted(VersionedPickle):
    """The attributes that the result of one test shares with that of many columns."""

    _record: Any  # A `Record` or a `ColumnRecord`: both have a layout, a seed and cautions.

    @property
    def seed(self) -> int:
        """The seed of the resamples. Pass it as ``random_state`` to repeat the run."""
        return self._record.seed

    @property
    def resampling(self) -> str:
        """What was resampled: "full" for the data, or "linearized" for their influence values."""
        return self._record.resampling

    @property
    def group_sizes(self) -> pd.Series:
        """The number of observations used in each group."""
        return pd.Series(self._layout.sizes, self._layout.group_index(), name="n")

    @property
    def nobs(self) -> int:
        """The number of observations used."""
        return self._layout.nobs

    @property
    def n_dropped(self) -> int:
        """The number of observations dropped: incomplete, or in a stratum that lacks a group."""
        return self._layout.n_dropped

    @property
    def cautions(self) -> tuple[str, ...]:
        """The warnings about this test on these data. The summary shows each of them."""
        return texts(self._record.cautions)

    @property
    def _layout(self) -> Layout:
        return self._record.layout


@public
@dataclass(frozen=True, eq=False, repr=False)
class Result(Fitted, ABC):
    """The immutable result of a test. Each access returns a new DataFrame or Series."""

    _record: Record

    @property
    def statistic(self) -> float:
        """The observed test statistic, before any prepivoting."""
        return self._record.statistic

    @property
    def null_distribution(self) -> Floats:
        """The test statistic of each resample, before any prepivoting. Read-only."""
        values = self._null.values
        exponent = self._record.exponent
        values = in_data_units(values, exponent) if exponent else values.view()
        values.flags.writeable = False
        return values

    @property
    def pvalue(self) -> float:
        """The p-value. Ties count as at least as extreme, so the permutation p-value is never 0.

        If the summary names a safeguard test (see `safeguards.rule`), it is that test's p-value
        where that is larger or replaces the permutation test. For the ``"max_pvalue"`` test of a
        constant effect it is the largest over the shifts, plus ``gamma``, and at most 1.
        """
        return self._record.pvalue

    @property
    def pvalue_permutation(self) -> float:
        """The p-value of the resampling test alone. It is `pvalue` unless `method` is another."""
        return self._record.pvalue_permutation

    @property
    def method(self) -> str:
        """The name of the test whose p-value is reported."""
        return self._method_name(self._wording())

    @property
    def pvalue_se(self) -> float:
        """The p-value's Monte Carlo standard error; 0 if it was enumerated or computed."""
        return self._record.reported.pvalue_se

    @property
    def pvalue_asymptotic(self) -> float | None:
        """The asymptotic p-value, which needs no resampling; None if there is none."""
        return None

    @property
    def exact(self) -> bool:
        """Whether every distinct resample was enumerated."""
        return self._null.counts.exact

    @property
    def n_resamples(self) -> int:
        """The number of resamples used."""
        return len(self._null.values)

    def critical_value(self, alpha: float = 0.05) -> float | tuple[float, float]:
        """Return the critical value of the statistic at significance level ``alpha``.

        The test rejects if and only if the statistic is strictly above it: below it for ``"less"``,
        Wilks' lambda and `PValueTest`, and above it in absolute value for ``two_sided="absolute"``.
        The doubled two-sided test gives ``(lower, upper)``. For a prepivoted test the value is also
        on the statistic's scale, and the resampling runs again. It is infinite if the test cannot
        reject at this level.
        """
        values = in_data_units(
            self._critical_at(self._level(alpha)), self._record.exponent
        ).tolist()
        # Two tails come in the order (greater, less).
        return values[0] if len(values) == 1 else (values[1], values[0])

    def rejection_probability(self, alpha: float = 0.05) -> float:
        """Return the probability with which the randomized test rejects at level ``alpha``.

        The value is 1 beyond the critical value, 0 short of it, and a fraction at it. If the
        resamples are all the permutations of the data, its mean over them is exactly ``alpha``. The
        ``"max_pvalue"`` test of a constant effect uses the level ``alpha - gamma``.
        """
        return self._null.counts.rejection_probability(self._level(alpha))

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return a printable summary: the hypotheses, estimates, p-value and validity.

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
        """Return sentences for a paper: the effect, its interval, the test, p-value and seed.

        They say how many observations were used and dropped. They end with any caution that issued
        a warning or that limits the test's validity.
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
        """Return the results as a tidy DataFrame."""

    def plot(self, ax: Any = None) -> Any:
        """Plot the resampling distribution, with the observed statistic and its tail marked.

        Returns the matplotlib axes.
        """
        ax = plots.make_axes(ax)
        words = self._wording()
        observed = self._record.ranking.key(np.array([self._null.statistic]))
        is_extreme = at_least((self._record.ranking.key(self._null.values),), (observed,))
        in_tail = is_extreme[int(np.argmin(self._null.counts.reached))]
        suffix = (
            " after prepivoting" if words.prepivot else ", doubled" if len(is_extreme) > 1 else ""
        )
        title = self._plot_title(suffix)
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
        """Return the notebook view, without the intervals, which need a search."""
        words = self._wording()
        facts = Facts([("p-value", self._pvalue_text()), *note_rows(*self.cautions), SEE_SUMMARY])
        return Summary(words.title, [words.hypotheses(), *self._quick_tables(), facts]).as_html()

    def _quick_tables(self) -> list[Table]:
        """Return the tables of the notebook view."""
        return self._tables(0.05)

    def _findings(self, alpha: float) -> str:
        """Return the report's sentences on the effects."""
        return ""

    def _method_name(self, words: Wording) -> str:
        return words.title

    def _reported_text(self, details: str) -> str:
        """Return the report's p-value, with ``details`` in parentheses."""
        prefix = "the smallest possible; " if self._is_smallest_possible else ""
        return f"{p_equals(self.pvalue)} ({prefix}{details})"

    @property
    def _is_smallest_possible(self) -> bool:
        """Whether the reported p-value is the permutation test's, and no resample has a smaller."""
        counts = self._null.counts
        if self.pvalue != counts.pvalue or min(counts.beyond):
            return False
        return self.pvalue < 1 and self.pvalue <= self._record.smallest_pvalue()

    def _level(self, alpha: float) -> float:
        """Return the significance level that applies to the permutation p-value."""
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
        """For each tail, the sign that makes larger values more extreme."""
        return np.array([-1.0 if tail is Tail.LESS else 1.0 for tail in self._record.ranking.tails])

    @property
    def _counted(self) -> Floats:
        """The resampled statistics, less one that stopped the run: it stands for the data."""
        return self._null.values[: self.n_resamples - self._null.counts.stopped_early]

    def _critical_at(self, level: float) -> Floats:
        """Return each tail's critical value, which is infinite if the test cannot reject.

        The values are in working units: the data's units divided by 2**exponent of the record.
        """
        rank = critical_rank(level, len(self._record.ranking.tails), len(self._counted), self.exact)
        return np.array(self._critical_values(rank)) if rank else self._signs * np.inf

    def _critical_values(self, rank: int) -> list[float]:
        """Return, for each tail, the statistic of the ``rank``-th most extreme resample."""
        values = self._counted
        oriented = np.partition(self._record.ranking.key(values).values, -rank, axis=1)[:, -rank]
        # A value that ties with the observed statistic, up to rounding, is set equal to it.
        observed = self._record.ranking.key(np.array([self._null.statistic]))
        low, high = observed.tolerance.band(observed.values[:, 0])
        oriented = np.where((low <= oriented) & (oriented <= high), observed.values[:, 0], oriented)
        return list(self._signs * oriented)

    def _plot_title(self, suffix: str) -> str:
        return f"p = {probability(self.pvalue)}{suffix}"

    def _more_facts(self, alpha: float) -> list[tuple[str, str]]:
        """Return the summary's lines that follow the p-value."""
        return []

    def _pvalue_text(self) -> str:
        prefix = "the smallest possible; " if self._is_smallest_possible else ""
        if self.exact:
            return f"{probability(self.pvalue)} ({prefix}enumerated, so no Monte Carlo error)"
        error = probability(self.pvalue_se)
        return f"{probability(self.pvalue)} ({prefix}Monte Carlo error {error})"
