"""The result of testing, within each subgroup, that an effect is constant.

With k subgroups, the joint p-value is min(1, k * the smallest p-value), which is the smallest
adjusted p-value of both Bonferroni's and Holm's method. Bands use the level alpha / k.
"""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from robustperm._options import check_probability
from robustperm._pickles import public
from robustperm.distances.constant_effect import Method, Problem
from robustperm.inputs.groupings import find_level, printed_label
from robustperm.multitest.adjustments import adjust_pvalues
from robustperm.reporting import plots
from robustperm.reporting.describe import constant_effect_wording
from robustperm.reporting.layout import Wording
from robustperm.reporting.record import Record
from robustperm.reporting.report import p_equals, paragraph, sample_text, with_article
from robustperm.reporting.summary import Facts, Summary, Table, note_rows, probability
from robustperm.results.constant_effect import ConstantEffectResult
from robustperm.results.containers import Results


@public
@dataclass(frozen=True, eq=False, repr=False)
class SubgroupResult(Results[ConstantEffectResult, Record]):
    """The result of `ConstantEffectTest` with subgroups. ``result[label]`` is one subgroup's."""

    _method: Method
    _problems: Mapping[Any, Problem]
    _name: Hashable
    _adjust: str
    _n_dropped: int

    def __getitem__(self, label: Hashable) -> ConstantEffectResult:
        return list(self._results.values())[find_level(label, list(self._results), "The key")]

    @property
    def pvalue(self) -> float:
        """The joint p-value, that the effect is constant within every subgroup."""
        return min(1.0, len(self) * self._most_significant.pvalue)

    @property
    def pvalue_se(self) -> float:
        """The joint p-value's Monte Carlo standard error."""
        return len(self) * self._most_significant.pvalue_se

    @property
    def pvalue_adjusted(self) -> pd.Series:
        """Each subgroup's p-value, adjusted for their number."""
        return self.summary_frame()["pvalue_adjusted"]

    @property
    def statistic(self) -> float:
        """The statistic of the subgroup with the smallest p-value."""
        return self._most_significant.statistic

    @property
    def effect(self) -> pd.Series:
        """Each subgroup's difference of means."""
        return self.summary_frame()["effect"]

    @property
    def effect_se(self) -> pd.Series:
        """The standard errors of `effect`."""
        return self.summary_frame()["se"]

    @property
    def params(self) -> pd.DataFrame:
        """The means, with a row per subgroup and a column per group."""
        return self._by_subgroup("params")

    @property
    def bse(self) -> pd.DataFrame:
        """The standard errors of `params`."""
        return self._by_subgroup("bse")

    @property
    def group_sizes(self) -> pd.DataFrame:
        """The sample sizes, with a row per subgroup and a column per group."""
        return self._by_subgroup("group_sizes")

    @property
    def nobs(self) -> int:
        """The number of observations used."""
        return sum(result.nobs for result in self._results.values())

    @property
    def n_dropped(self) -> int:
        """The number of incomplete observations that were dropped."""
        return self._n_dropped

    def summary_frame(self) -> pd.DataFrame:
        """Return a row per subgroup, with its unadjusted and its adjusted p-value."""
        frame = pd.concat([result.summary_frame() for result in self._results.values()])
        frame.index = self._index()
        frame.insert(0, "n", [result.nobs for result in self._results.values()])
        # The level 0.05 affects neither Bonferroni's nor Holm's adjusted p-values.
        return frame.assign(
            pvalue_adjusted=adjust_pvalues(frame["pvalue"].to_numpy(), self._adjust, 0.05)
        )

    def quantile_effects(self, quantiles: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        """Return each subgroup's quantile effects, with a band simultaneous over subgroups."""
        level = check_probability("alpha", alpha) / len(self)
        frames = [result.quantile_effects(quantiles, level) for result in self._results.values()]
        index = pd.MultiIndex.from_product([self._index(), frames[0].index])
        return pd.concat(frames).set_axis(index)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return a summary: the table of subgroups, the joint p-value and the validity."""
        alpha = check_probability("alpha", alpha)
        words = self._wording()
        table = self.summary_frame().drop(columns=["aligned_at", "pvalue_se"])
        findings = [
            ("Statistic", words.statistic),
            (
                "Joint p-value",
                f"{probability(self.pvalue)} (the smallest, adjusted by {self._adjust.title()})",
            ),
            ("Resamples", f"up to {self.n_resamples:,} splits in each subgroup; seed {self.seed}"),
            ("Guarantee", words.validity),
            *note_rows(*self.cautions),
        ]
        if self.n_dropped:
            findings.append(("Note", f"Incomplete rows dropped: {self.n_dropped:,}."))
        if len(self) * min(record.smallest_pvalue() for record in self._records.values()) > alpha:
            findings.append(
                ("Note", f"Too few rows or resamples for any p-value to reach {alpha:g}.")
            )
        null = f"Within each level of {self._name}: t{words.null[1:]}"
        hypotheses = Facts(
            [("Null hypothesis", null), ("Alternative", "The effect varies in some.")]
        )
        return Summary(words.title, [hypotheses, Table.from_frame(table), Facts(findings)])

    def report(self) -> str:
        """Return sentences for a paper: the test, the joint p-value, the resamples and the seed."""
        title = with_article(self._wording().title)
        return paragraph(
            f"{title}, within each of {len(self)} levels of {self._name}, gave a joint "
            f"{p_equals(self.pvalue)} by {self._adjust.title()}'s adjustment (up to "
            f"{self.n_resamples:,} splits in each; seed {self.seed}).",
            sample_text(self.nobs, self.n_dropped, "row"),
            cautions=self._cautions,
        )

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def plot(self, ax: Any = None, alpha: float = 0.05) -> Any:
        """Draw two plots per subgroup, with bands at ``alpha`` over the number of subgroups.

        A single axes gets the process of the subgroup with the smallest p-value. The last axes
        is returned.
        """
        level = check_probability("alpha", alpha) / len(self)
        if ax is not None and np.size(ax) == 1:
            return self._most_significant.plot(ax, level)
        axes = np.reshape(plots.make_grid(ax, 2, len(self)), (len(self), 2))
        for (label, result), row in zip(self._results.items(), axes, strict=True):
            result.plot(row, level)
            row[0].set_title(plots.escape(f"{self._name} = {printed_label(label)}"), loc="left")
        return axes[-1, -1]

    def __repr__(self) -> str:
        return f"SubgroupResult(pvalue={self.pvalue:.4g}, n_subgroups={len(self)})"

    def _wording(self) -> Wording:
        label = min(self, key=lambda label: self._records[label].pvalue)
        return constant_effect_wording(self._records[label], self._method, self._problems[label])

    def _index(self) -> pd.Index:
        return pd.Index(list(self._results), name=self._name, tupleize_cols=False)

    def _by_subgroup(self, name: str) -> pd.DataFrame:
        rows = [getattr(result, name) for result in self._results.values()]
        return pd.DataFrame(rows).set_axis(self._index())

    @property
    def _most_significant(self) -> ConstantEffectResult:
        return min(self._results.values(), key=lambda result: result.pvalue)
