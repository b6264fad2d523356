"""The result of testing several outcomes, each with its own test.

The p-values are adjusted over the whole table by `adjust_outcomes`, by default with Holm's (1979)
method. The confidence intervals are not adjusted for the number of outcomes.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from robustperm._caution import Caution
from robustperm._options import check_interval_alpha, confidence_level, listing
from robustperm._pickles import public
from robustperm._typing import Booleans, Floats
from robustperm.designs.scales import DIFFERENCE
from robustperm.exceptions import _warn
from robustperm.inference.intervals import Intervals
from robustperm.inputs.groupings import label_text, printed_label
from robustperm.multitest.floor import has_large_sample_test
from robustperm.multitest.outcomes import HOLM, OutcomePValues, adjust_outcomes
from robustperm.reporting import describe
from robustperm.reporting.effect_rows import EffectRow, cell, effect_header, effect_rows, plot_rows
from robustperm.reporting.effects import effects_index
from robustperm.reporting.record import PlanRecord, Record
from robustperm.reporting.report import FLOOR_METHOD, floor_note, listed, p_equals, paragraph
from robustperm.reporting.summary import Facts, Summary, Table, note_rows, number, probability
from robustperm.resampling.progress import steps, tracked
from robustperm.results.base import SEE_SUMMARY, Result
from robustperm.results.containers import Results

# The blank row of an outcome that was not tested, or whose test estimates no effect.
_NO_EFFECT = EffectRow("", DIFFERENCE, *[np.nan] * 5)


@public
@dataclass(frozen=True, eq=False, repr=False)
class ScorecardResult(Results[Result, Record]):
    """The result of `FeaturewiseTest` with a dict of tests. ``result["y"]`` is one outcome's.

    ``statistic`` and the p-values are Series by outcome. So are the effects and their intervals,
    unless some outcome has several: then their index has the contrast as a second level.
    """

    _outcomes: tuple[str, ...]
    _causes: dict[str, str]  # Why each untested outcome could not be tested.
    _adjust: str | None
    _alpha: float
    _progress: bool | str

    def __getitem__(self, outcome: str) -> Any:
        if outcome in self._causes:
            raise KeyError(f"{outcome!r} was not tested. {self._causes[outcome]}")
        if outcome not in self._results:
            raise KeyError(f"The outcomes are {listing(self._outcomes)}; got {outcome!r}.")
        return self._results[outcome]

    @property
    def untested(self) -> dict[str, str]:
        """Each outcome that could not be tested, with the cause. Its numbers are NaN."""
        return dict(self._causes)

    @property
    def statistic(self) -> pd.Series:
        """Each outcome's statistic, before any prepivoting."""
        return self._attribute("statistic")

    @property
    def pvalue(self) -> pd.Series:
        """Each outcome's unadjusted p-value. `method` says where it is a large-sample one."""
        return self._by_outcome([record.pvalue for record in self._records.values()], "pvalue")

    @property
    def pvalue_permutation(self) -> pd.Series:
        """Each outcome's unadjusted p-value from the resampling test alone."""
        return self._attribute("pvalue_permutation")

    @property
    def method(self) -> pd.Series:
        """For each outcome, the name of the test whose p-value is reported."""
        return self._attribute("method").mask(self._is_large_sample, FLOOR_METHOD)

    @property
    def pvalue_se(self) -> pd.Series:
        """The Monte Carlo standard errors of `pvalue`."""
        return self._attribute("pvalue_se").mask(self._is_large_sample, 0.0)

    @property
    def pvalue_adjusted(self) -> pd.Series:
        """The outcomes' p-values, adjusted for the whole table."""
        return self._by_outcome(list(self._adjusted[0]), "pvalue_adjusted")

    @property
    def nobs(self) -> pd.Series:
        """The number of observations used for each outcome."""
        return self._attribute("nobs").fillna(0).astype(np.int64)

    @property
    def n_dropped(self) -> pd.Series:
        """The number of observations dropped for each outcome."""
        return self._attribute("n_dropped")

    @property
    def group_sizes(self) -> pd.DataFrame:
        """The sample sizes, with a row per outcome and a column per group."""
        sizes = pd.DataFrame([result.group_sizes for result in self._results.values()], list(self))
        return sizes.reindex(self._index).fillna(0).astype(np.int64)

    @property
    def params(self) -> pd.DataFrame:
        """The estimates, with a column per group, and a row per outcome or per category of one."""
        return self._by_group(0)

    @property
    def bse(self) -> pd.DataFrame:
        """The standard errors of `params`."""
        return self._by_group(1)

    @property
    def effect(self) -> pd.Series:
        """The effects, each on the scale that its test's ``compare`` chose."""
        return self._effects(None)["effect"]

    @property
    def effect_se(self) -> pd.Series:
        """The standard errors of `effect`."""
        return self._effects(None)["se"]

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return each outcome's confidence intervals, in the columns ``lower`` and ``upper``.

        They are simultaneous over one outcome's effects, but not over the outcomes. For that,
        divide ``alpha`` by the number of outcomes.
        """
        alpha = check_interval_alpha(alpha)
        for name, intervals in self._intervals(alpha).items():
            if intervals.caveat:
                _warn(f"For {name!r}: {intervals.caveat}")
        return self._effects(alpha)[["lower", "upper"]]

    def summary_frame(self, alpha: float = 0.05, *, intervals: bool = True) -> pd.DataFrame:
        """Return a row per effect: each group's n and estimate, the effect, interval and tests.

        ``statistic``, ``pvalue`` and ``pvalue_adjusted`` belong to the outcome. If some outcome has
        several effects, ``contrast_pvalue`` tests a row's effect separately, and
        ``contrast_pvalue_adjusted`` allows for the whole table. ``intervals=False`` is quicker.
        ``large_sample`` is 1 in the rows in which a large-sample p-value, the outcome's or the
        effect's, replaces the smallest possible permutation p-value.
        """
        effects = self._effects(check_interval_alpha(alpha) if intervals else None)
        outcomes = effects.index.get_level_values("outcome")
        sizes = self.group_sizes
        # Within an outcome, the effects run through its components for each contrast in turn.
        estimates = np.vstack(
            [
                np.resize(self._estimates(name, 0), (len(rows), sizes.shape[1]))
                for name, rows in self._rows(None).items()
            ]
        )
        groups: dict[str, Any] = {"n": self.nobs[outcomes].to_numpy()}
        for group, values in zip(sizes, estimates.T, strict=True):
            groups[f"n[{label_text(group)}]"] = sizes[group][outcomes].to_numpy()
            groups[f"estimate[{label_text(group)}]"] = values
        tests = pd.concat([self.statistic, self.pvalue, self.pvalue_adjusted], axis=1)
        parts = [pd.DataFrame(groups), effects, tests.loc[outcomes]]
        frame = pd.concat([part.reset_index(drop=True) for part in parts], axis=1)
        if self._has_several_effects:
            frame["contrast_pvalue"] = self._by_effect([x.effects for x in self._pvalues])
            frame["contrast_pvalue_adjusted"] = self._by_effect(self._adjusted[1])
        if any(record.plan.prepivots.automatic for record in self._estimated.values()):
            frame["large_sample"] = np.concatenate(list(self._large_sample_rows.values())).astype(
                int
            )
        return frame.set_axis(effects.index)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return a summary: the estimates, the effects, their intervals and p-values, validity.

        The summary has the methods ``as_text``, ``as_html`` and ``as_latex``.
        """
        alpha = check_interval_alpha(alpha)
        words = {name: describe.wording(record) for name, record in self._records.items()}
        design = [("Outcomes", "Each has its own test, on its own complete rows.")]
        design += self._merged_facts({name: text.design for name, text in words.items()})
        facts_by_outcome = {
            name: [
                ("Guarantee", text.validity),
                *([("Alternative", text.alternative)] if self._needs_alternative(name) else []),
                *note_rows(*self[name].cautions, *text.notes),
            ]
            for name, text in words.items()
        }
        n_rejected = np.count_nonzero(self._adjusted[0] <= alpha)
        facts = [
            ("Rejected", f"{n_rejected} of {len(self)} outcomes at {alpha:g}"),
            ("Adjustment", self._adjustment_text()),
            ("Intervals", self._intervals_text(alpha)),
            *self._safeguards(),
            ("Resamples", self._resamples_text()),
            *self._merged_facts(facts_by_outcome),
            *note_rows(
                *self._caveats(alpha),
                self._floor_note(),
                *untested_notes(self._causes),
                outcome_shortfall(self._records, self._adjust, alpha),
            ),
        ]
        tables = self._groups_table(), self._effects_table(alpha)
        return Summary(self._title, [Facts(design), *tables, Facts(facts)])

    def report(self, alpha: float = 0.05) -> str:
        """Return sentences for a paper: the tests, the effects and the rejected outcomes."""
        alpha = check_interval_alpha(alpha)
        adjusted = self.pvalue_adjusted
        kind = "adjusted " if self._adjust is not None else ""
        rejected = [
            f"{name} ({kind}{p_equals(p)})" for name, p in adjusted[adjusted <= alpha].items()
        ]
        sizes = self.nobs[list(self)]
        n_range = " to ".join(dict.fromkeys(f"{n:,}" for n in (sizes.min(), sizes.max())))
        estimated = [self._estimated[name] for name in self._intervals(alpha)]
        adjustments = {HOLM: "Holm's adjustment", None: "no adjustment"}
        return paragraph(
            f"Each of {len(self)} outcomes was compared across {self._grouping} by its own "
            f"permutation test, on its own {n_range} complete rows ({self._resamples_text()}).",
            *(describe.effects(x, describe.wording(x).subject, alpha) for x in estimated),
            f"With {adjustments.get(self._adjust, f'the {self._adjust} adjustment')}, "
            f"{len(rejected) or 'none'} had a p-value up to {alpha:g}"
            + (f": {listed(rejected, limit=12)}." if rejected else "."),
            self._floor_note(),
            *untested_notes(self._causes),
            cautions=self._cautions,
            caveats=self._caveats(alpha),
        )

    def plot(self, ax: Any = None, alpha: float = 0.05) -> Any:
        """Draw a forest plot of the effects. Returns the matplotlib axes.

        Unless all are on one scale without units, such as lifts, each is drawn in its own
        standard errors. The margin has its numbers on its own scale.
        """
        alpha = check_interval_alpha(alpha)
        named = [
            (f"{name}: {row.contrast}", row)
            for name, rows in self._rows(alpha).items()
            for row in rows
            if row is not _NO_EFFECT
        ]
        labels = [x for x, _ in named]
        rows = [row for _, row in named]
        scales = {row.scale.name for row in rows}
        title = f"{confidence_level(alpha)} intervals, not simultaneous over outcomes"
        return plot_rows(ax, labels, rows, title, len(scales) == 1 and "difference" not in scales)

    plot_effects = plot

    def __repr__(self) -> str:
        return (
            f"ScorecardResult(n_outcomes={len(self._outcomes)}, adjust={self._adjust!r}, "
            f"smallest_adjusted={self._adjusted[0].min():.4g})"
        )

    def _repr_html_(self) -> str:
        """Return the notebook view, without the intervals, which need a search."""
        notes = note_rows(*self.cautions, self._floor_note(), *untested_notes(self._causes))
        facts = Facts([("Adjustment", self._adjustment_text()), *notes, SEE_SUMMARY])
        tables = self._groups_table(), self._effects_table(None)
        return Summary(self._title, [*tables, facts]).as_html()

    # The numbers.

    @property
    def _index(self) -> pd.Index:
        return pd.Index(self._outcomes, name="outcome")

    @cached_property
    def _estimated(self) -> dict[str, PlanRecord]:
        """The records of the tests that estimate effects; a test of distributions does not."""
        return {name: x for name, x in self._records.items() if isinstance(x, PlanRecord)}

    @property
    def _has_several_effects(self) -> bool:
        """Whether any outcome has more than one effect."""
        return any(record.plan.null.size > 1 for record in self._estimated.values())

    @cached_property
    def _pvalues(self) -> list[OutcomePValues]:
        with tracked(self._progress):
            return [_pvalues_of(record) for record in steps(self._records.values())]

    @cached_property
    def _adjusted(self) -> tuple[Floats, list[Floats]]:
        """The outcomes' adjusted p-values, and for each outcome those of its effects."""
        return adjust_outcomes(self._pvalues, self._adjust, self._alpha)

    @property
    def _is_large_sample(self) -> Booleans:
        """Whether each outcome's p-value is a large-sample one, below its floor."""
        names = [name for name, record in self._estimated.items() if record.is_large_sample]
        return self._index.isin(names)

    @cached_property
    def _large_sample_rows(self) -> dict[str, Booleans]:
        """For each outcome's effects, whether its p-value or theirs is a large-sample one."""
        flags = {name: np.zeros(1, bool) for name in self._outcomes}
        for name, record in self._estimated.items():
            flags[name] = np.full(record.plan.null.size, record.is_large_sample)
            if record.plan.null.size > 1 and record.plan.observed.has_every_variance:
                flags[name] |= record.comparisons.is_large_sample.ravel()
        return flags

    def _intervals(self, alpha: float) -> dict[str, Intervals]:
        with tracked(self._progress):
            return {name: x.intervals(alpha) for name, x in steps(self._estimated.items())}

    def _rows(self, alpha: float | None) -> dict[str, list[EffectRow]]:
        """Return each outcome's effects, with intervals unless ``alpha`` is None."""
        intervals = {} if alpha is None else self._intervals(alpha)
        rows = {
            x: effect_rows(record.plan, intervals.get(x)) for x, record in self._estimated.items()
        }
        return {name: rows.get(name, [_NO_EFFECT]) for name in self._outcomes}

    def _effects(self, alpha: float | None) -> pd.DataFrame:
        rows = [row for outcome_rows in self._rows(alpha).values() for row in outcome_rows]
        unused = ["value", "lower", "upper"] if alpha is None else ["value"]
        frame = pd.DataFrame(rows).drop(columns=unused)
        names = [(name, label) for name in self._outcomes for label in self._contrasts(name)]
        frame["outcome"], frame["contrast"] = zip(*names, strict=True)
        frame["scale"] = ["" if row is _NO_EFFECT else row.scale.name for row in rows]
        return frame.set_index(["outcome", "contrast"] if self._has_several_effects else "outcome")

    def _contrasts(self, name: str) -> list[str]:
        """Return the labels of an outcome's effects, as in the index of its own result."""
        if name not in self._estimated:
            return [""]
        index = effects_index(self._estimated[name].plan, printed=False)
        return [", ".join(map(label_text, x if index.nlevels > 1 else [x])) for x in index]

    def _components(self, name: str) -> list[str]:
        components = self._estimated[name].plan.components if name in self._estimated else [""]
        return [label_text(x) for x in components] if len(components) > 1 else [""]

    def _estimates(self, name: str, part: int) -> Floats:
        """Return the estimates (``part`` 0) or standard errors (1), of shape (component, group)."""
        if name not in self._estimated:
            return np.full((1, len(self._first.layout.levels)), np.nan)
        return self._estimated[name].group_estimates[part].T

    def _by_group(self, part: int) -> pd.DataFrame:
        """Return the frame of the estimates (``part`` 0) or of the standard errors (1)."""
        names = [(name, x) for name in self._outcomes for x in self._components(name)]
        index = pd.MultiIndex.from_tuples(names, names=["outcome", "component"])
        values = np.vstack([self._estimates(name, part) for name in self._outcomes])
        row_index = index if len(index) > len(self._outcomes) else self._index
        return pd.DataFrame(values, row_index, self._first.layout.group_index())

    def _attribute(self, name: str) -> pd.Series:
        return self._by_outcome([getattr(result, name) for result in self._results.values()], name)

    def _by_outcome(self, values: list[Any], name: str) -> pd.Series:
        return pd.Series(values, list(self), name=name).reindex(self._index)

    def _by_effect(self, values: list[Floats]) -> Floats:
        known = dict(zip(self, values, strict=True))
        return np.concatenate([known.get(name, [np.nan]) for name in self._outcomes])

    # The text.

    @property
    def _grouping(self) -> str:
        return label_text(self._first.layout.grouping)

    @property
    def _title(self) -> str:
        return f"Permutation tests of a table of outcomes, by {self._grouping}"

    @property
    def _cautions(self) -> list[Caution]:
        return outcome_cautions(self._records)

    def _groups_table(self) -> Table:
        sizes = self.group_sizes
        rows = []
        for name, record in self._records.items():
            statistic = describe.wording(record).title.partition(" permutation test")[0]
            if isinstance(record, PlanRecord):
                statistic = record.plan.as_difference.observed.traits.name
            counts = [number(n) for n in sizes.loc[name]]
            for i, component in enumerate(self._components(name)):
                estimates = map(cell, self._estimates(name, 0)[i])
                pairs = zip([""] * len(counts) if i else counts, estimates, strict=True)
                label = f"{statistic}: {component}" if component else statistic
                rows.append(["" if i else name, label, *(x for pair in pairs for x in pair)])
        header = [x for group in map(printed_label, sizes) for x in (f"n, {group}", group)]
        return Table(["outcome", "statistic", *header], rows, 2)

    def _effects_table(self, alpha: float | None) -> Table:
        """Return a line per outcome. One with several effects has its joint test, then each."""
        header = effect_header(alpha)
        rows = []
        blank = [""] * len(header)
        rows_by_outcome = self._rows(alpha)
        adjusted = dict(zip(self, zip(*self._adjusted, strict=True), strict=True))
        for name, effects in rows_by_outcome.items():
            if name in self._causes:
                rows.append([name, "not tested", *blank, "", ""])
                continue
            joint, by_effect = adjusted[name]
            pvalues = probability(self._records[name].pvalue), probability(joint)
            cells = [(row.contrast, *row.cells(alpha is not None)) for row in effects]
            if len(effects) == 1:
                rows.append([name, *cells[0], *pvalues])
                continue
            rows.append([name, "all effects", *blank, *pvalues])
            rows += [["", *x, "", probability(p)] for x, p in zip(cells, by_effect, strict=True)]
        return Table(["outcome", "contrast", *header, "p-value", "adjusted p"], rows, 2)

    def _merged_facts(self, facts: dict[str, Any]) -> Iterator[tuple[str, str]]:
        """Yield each distinct (heading, text) once, naming its outcomes unless it holds for all."""
        outcomes_by_fact: dict[tuple[str, str], list[str]] = {}
        for name, rows in facts.items():
            for row in rows:
                outcomes_by_fact.setdefault(tuple(row), []).append(name)
        headings = [heading for heading, _ in outcomes_by_fact]
        for heading, text in sorted(outcomes_by_fact, key=lambda row: headings.index(row[0])):
            names = outcomes_by_fact[heading, text]
            yield heading, text if len(names) == len(self) else f"For {listing(names)}: {text}"

    def _needs_alternative(self, name: str) -> bool:
        """Return whether the test is one-sided or has a null value, which the table omits."""
        record = self._records[name]
        has_null_value = isinstance(record, PlanRecord) and record.plan.offsets is not None
        return has_null_value or describe.sidedness(record) not in ([], ["two-sided"])

    def _safeguards(self) -> list[tuple[str, str]]:
        names = [name for name, record in self._estimated.items() if record.reports_safeguard]
        text = f"It gave the p-value of {listing(names)}. Each one's own summary says why."
        return [("Safeguard", text)] if names else []

    def _floor_note(self) -> str:
        return floor_note([name for name, rows in self._large_sample_rows.items() if rows.any()])

    def _adjustment_text(self) -> str:
        if self._adjust is None:
            return "None."
        if self._adjust != HOLM:
            apart = (
                ", and apart from that over all their effects" if self._has_several_effects else ""
            )
            return f"{self._adjust}, over the outcomes{apart}."
        within = (
            ", and a step-down within each one's share of the level"
            if self._has_several_effects
            else ""
        )
        return (
            f"Holm's over the outcomes{within}. It holds the familywise error over the whole "
            "table, however the outcomes are related."
        )

    def _intervals_text(self, alpha: float) -> str:
        text = f"{confidence_level(alpha)}, each outcome's own. "
        text += "They are not simultaneous over the outcomes"
        if self._has_several_effects:
            return f"{text}, only over the effects of one."
        return f"{text}, so they go with the unadjusted p-values."

    def _resamples_text(self) -> str:
        results = self._results.values()
        count = f"{self.n_resamples:,}"
        if len({x.n_resamples for x in results}) > 1:
            count = f"up to {count}"
        seeds = ", ".join(dict.fromkeys(str(x.seed) for x in results))
        return f"{count} resamples for each outcome; seed {seeds}"

    def _caveats(self, alpha: float) -> list[str]:
        caveats = {
            name: describe.caveats(self._records[name], alpha) for name in self._intervals(alpha)
        }
        return [f"For {name!r}: {text}" for name in caveats for text in caveats[name] if text]


def outcome_cautions(records: Mapping[str, Record]) -> list[Caution]:
    """Return the cautions of all the tests, each prefixed with its outcome."""
    return [
        caution._replace(text=f"For {name!r}: {caution.text}")
        for name, record in records.items()
        for caution in record.cautions
    ]


def untested_notes(causes: Mapping[str, str]) -> list[str]:
    """Return a note for each outcome that could not be tested."""
    return [
        f"{name!r} was not tested, and the adjustment does not count it. {cause}"
        for name, cause in causes.items()
    ]


def outcome_shortfall(records: Mapping[str, Record], adjust: str | None, alpha: float) -> str:
    """Return a sentence if no Holm-adjusted p-value can reach ``alpha``, and otherwise ""."""
    counts = [record.null.counts for record in records.values()]
    if adjust != HOLM or any(x.stopped_early for x in counts):
        return ""
    plans = [x.plan for x in records.values() if isinstance(x, PlanRecord) and x.in_family]
    if any(has_large_sample_test(plan).all() for plan in plans):
        return ""
    if (smallest := len(records) * min(x.smallest_pvalue() for x in records.values())) <= alpha:
        return ""
    cause = "The rows are too few" if all(x.exact for x in counts) else "n_resamples is too small"
    return (
        f"{cause} to reject one of {len(records)} outcomes at {alpha:g}: one with perfect "
        f"evidence would get {min(smallest, 1):.3g}."
    )


def _pvalues_of(record: Record) -> OutcomePValues:
    """Return an outcome's p-value, and the unadjusted and adjusted ones of its effects.

    The adjustment is within the outcome. Several effects without variances get NaN.
    """
    pvalue = record.pvalue
    if not isinstance(record, PlanRecord) or record.plan.null.size == 1:
        return OutcomePValues(pvalue, *np.full((2, 1), pvalue))
    if not record.plan.observed.has_every_variance:
        return OutcomePValues(pvalue, *np.full((2, record.plan.null.size), np.nan))
    comparisons = record.comparisons
    return OutcomePValues(pvalue, comparisons.pvalues.ravel(), comparisons.adjusted.ravel())
