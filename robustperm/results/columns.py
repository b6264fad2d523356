"""The result of testing many columns."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from robustperm._caution import Caution
from robustperm._options import check_interval_alpha, check_probability, confidence_level, listing
from robustperm._pickles import public
from robustperm._typing import Booleans, Floats, Integers
from robustperm.exceptions import _warn
from robustperm.inference.intervals import Intervals
from robustperm.inputs.groupings import label_text, printed_label
from robustperm.multitest.adjustments import STEP_DOWN, adjust_pvalues
from robustperm.multitest.column_estimates import ColumnEstimates
from robustperm.plan import Plan, track
from robustperm.reporting import plots
from robustperm.reporting.effect_rows import EffectRow, cell, effect_header, effect_rows, plot_rows
from robustperm.reporting.effects import contrast_labels
from robustperm.reporting.layout import Layout, Wording
from robustperm.reporting.report import paragraph, resamples_text, sample_text, with_article
from robustperm.reporting.sentences import is_of_differences, sentences
from robustperm.reporting.summary import Facts, Summary, Table, note_rows, number
from robustperm.reporting.wording import word
from robustperm.resampling.progress import steps
from robustperm.results.base import Fitted
from robustperm.safeguards.rule import Diagnosis

_MOST_SHOWN = 10
_MOST_DRAWN = 20
_MOST_GROUPS_SHOWN = 6
_MOST_WITH_INTERVALS = 40  # Of more columns, `summary_frame` gives intervals only on request.
_ONE_STEP = (
    "With a family, a column's effect is one step from the model without it, which suits "
    "screening but has no interval. For one, fit that column's own RegressionPermutationTest."
)


class ColumnTable(NamedTuple):
    """By column; NaN for one that could not be tested."""

    statistic: Floats
    oriented: Floats
    pvalue: Floats
    pvalue_se: Floats
    adjusted: Floats
    effects: Floats  # This and the next are on the scale of ``compare``.
    errors: Floats
    nobs: Integers
    n_sharing: Integers  # How many columns have the same gaps.
    n_resamples: Integers
    has_safeguard: Booleans
    is_skewed: Booleans

    @classmethod
    def empty(cls, n_columns: int, n_contrasts: int) -> "ColumnTable":
        tests = np.full((5, n_columns), np.nan)
        effects = np.full((2, n_columns, n_contrasts), np.nan)
        counts = np.zeros((3, n_columns), int)
        flags = np.zeros((2, n_columns), bool)
        return cls(*tests, *effects, *counts, *flags)


class ColumnRecord(NamedTuple):
    """The facts of a completed test of many columns."""

    table: ColumnTable
    names: pd.Index
    layout: Layout  # This and the plan are those of a column with the fewest gaps.
    plan: Plan
    adjust: str | None
    seed: int
    cautions: tuple[Caution, ...]
    estimates: ColumnEstimates
    has_intervals: bool

    def shortfall(self, alpha: float) -> str:
        """A sentence if nothing was rejected, and one column with perfect evidence would not be."""
        if np.nanmin(self.table.adjusted) <= alpha:
            return ""
        best_case = np.ones(np.count_nonzero(self.table.nobs))
        scheme = self.plan.scheme
        argument = "n_resamples"
        most = scheme.count
        if scheme.sequential and self.adjust != STEP_DOWN:
            argument = "max_resamples"
            most = scheme.sequential.max_resamples
        best_case[0] = min(1, len(self.plan.form.tails) / (most + (not scheme.exact)))
        method = None if self.adjust == STEP_DOWN else self.adjust
        smallest = adjust_pvalues(best_case, method, alpha)[0]
        if self.adjust == STEP_DOWN:  # Columns with other gaps take their share of the level.
            smallest *= len(best_case) / self.table.n_sharing.max()
        if smallest <= alpha:
            return ""
        cause = "The rows are too few" if scheme.exact else f"{argument}={most} is too small"
        return (
            f"{cause} for adjust={self.adjust!r} to reject a column at {alpha:g}: one with "
            f"perfect evidence would get {min(smallest, 1):.3g}."
        )


@public
@dataclass(frozen=True, eq=False, repr=False)
class FeaturewiseResult(Fitted):
    """The findings are Series by column.

    ``nobs``, ``n_dropped`` and ``group_sizes`` are those of a column with the fewest gaps.
    `summary_frame` has each column's numbers of rows. The result holds a copy of the data, from
    which it works out `params` and the intervals when they are asked for.
    """

    _record: ColumnRecord

    @property
    def statistic(self) -> pd.Series:
        """Each column's statistic, before any prepivoting."""
        return self._series(self._table.statistic, "statistic")

    @property
    def pvalue(self) -> pd.Series:
        """Each column's own p-value."""
        return self._series(self._table.pvalue, "pvalue")

    @property
    def pvalue_se(self) -> pd.Series:
        """The Monte Carlo errors of `pvalue`."""
        return self._series(self._table.pvalue_se, "pvalue_se")

    @property
    def pvalue_adjusted(self) -> pd.Series:
        """The p-values, adjusted for the number of columns."""
        return self._series(self._table.adjusted, "pvalue_adjusted")

    @property
    def effect(self) -> pd.Series | pd.DataFrame:
        """Each column's effect; a frame if there are several contrasts."""
        return self._by_contrast(self._table.effects)

    @property
    def effect_se(self) -> pd.Series | pd.DataFrame:
        """The standard errors of `effect`."""
        return self._by_contrast(self._table.errors)

    @property
    def params(self) -> pd.DataFrame:
        """Each group's estimate, with a row for each column.

        A statistic that no group has by itself, such as a correlation, is its own effect.
        """
        if not self._groups:
            return pd.DataFrame(self.effect)
        groups = self._layout.group_index()
        return pd.DataFrame(self._group_estimates, self._names.copy(), groups, copy=True)

    def conf_int(self, alpha: float = 0.05, *, columns: Any = None) -> pd.DataFrame:
        """Each column's own interval, in the columns ``lower`` and ``upper``.

        They go with the unadjusted p-values, and are not simultaneous over the columns. For that,
        divide ``alpha`` by their number. With several contrasts the index has a second level, and
        one column's intervals are simultaneous. Each costs about as much as a single test.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.
        columns : label or list of labels, optional
            By default all.
        """
        if not self._record.has_intervals:
            raise ValueError(_ONE_STEP)
        alpha = check_interval_alpha(alpha)
        places = self._places(columns)
        bounds = self._bounds(places, alpha)
        index = self._names[places]
        for caveat in self._caveats(places, alpha):
            _warn(caveat)
        if len(labels := self._contrasts()) > 1:
            own = index.repeat(len(labels))
            levels = [own.get_level_values(i) for i in range(own.nlevels)]
            index = pd.MultiIndex.from_arrays(
                [*levels, pd.Index(labels * len(places), name="contrast")]
            )
        return pd.DataFrame(bounds.reshape(2, -1).T, index, ["lower", "upper"])

    @property
    def exact(self) -> bool:
        """Whether every split was enumerated."""
        return self._plan.scheme.exact

    @property
    def n_resamples(self) -> int:
        """How many resamples were used; with ``n_resamples="auto"``, the most for any column."""
        scheme = self._plan.scheme
        return int(self._table.n_resamples.max()) if scheme.sequential else scheme.count

    def summary_frame(self, alpha: float = 0.05, *, intervals: bool | None = None) -> pd.DataFrame:
        """A row per column: its test, the effect's error and interval, and each group's estimate.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.
        intervals : bool, optional
            Whether to add those of `conf_int`. By default they are added for up to 40 columns.
        """
        alpha = check_interval_alpha(alpha)
        effect = self.effect
        if intervals and not self._record.has_intervals:
            raise ValueError(_ONE_STEP)
        if intervals is None:
            intervals = self._record.has_intervals and len(self._names) <= _MOST_WITH_INTERVALS
        effect = effect.rename("effect") if isinstance(effect, pd.Series) else effect
        parts = [self._series(self._table.nobs, "n"), effect, self.statistic, self.pvalue]
        parts.append(self.pvalue_adjusted)
        if self._plan.scheme.sequential:
            parts.append(self._series(self._table.n_resamples, "n_resamples"))
        more = {"se": self._table.errors}
        labels = self._contrasts()
        if intervals:
            more["lower"], more["upper"] = self._bounds(self._places(None), alpha)
        for i, label in enumerate(labels):
            which = f"[{label}]" if len(labels) > 1 else ""
            parts += [self._series(values[:, i], name + which) for name, values in more.items()]
        sizes = self._estimates.sizes()
        for i, group in enumerate(map(label_text, self._groups)):
            parts.append(self._series(sizes[:, i], f"n[{group}]"))
            parts.append(self._series(self._group_estimates[:, i], f"estimate[{group}]"))
        return pd.concat(parts, axis=1)

    def summary(self, alpha: float = 0.05) -> Summary:
        """The columns with the most evidence, how many are rejected, and the guarantee.

        Only the columns that are shown get intervals.
        """
        return self._summary(
            check_probability("alpha", alpha), self._record.has_intervals and alpha < 0.5
        )

    def _summary(self, alpha: float, with_intervals: bool) -> Summary:
        found = self._table
        words = self._wording()
        shown = self._strongest(_MOST_SHOWN)
        tables = self._tables(shown, alpha if with_intervals else None)
        notes = [*self.cautions, self._record.shortfall(alpha)]
        if not self._record.has_intervals:
            notes.append(_ONE_STEP)
        notes += self._caveats(shown, alpha) if with_intervals else []
        if self._estimates.on_scale:
            notes.append("No effect is one null on every scale, so the tests are of differences.")
        if found.nobs.min() < self.nobs + self.n_dropped:
            notes.append("Each column was tested on its own complete rows.")
        rejected = np.count_nonzero(found.adjusted <= alpha)
        count = f"{self.n_resamples:,}"
        if self._plan.scheme.sequential:
            count = f"up to {count}"
        if self.exact:
            count = f"all {count}"
        prepivot = f"; prepivot: {words.prepivot}" if words.prepivot else ""
        facts = []
        if len(shown) < len(self._names):
            facts.append(("Shown", f"The {len(shown)} columns with the most evidence"))
        facts += [
            ("Rejected", f"{rejected:,} of {len(self._names):,} columns at {alpha:g}"),
            ("Statistic", words.statistic + prepivot),
            *self._safeguards(),
            ("Adjustment", self._adjustment_text()),
            *([("Intervals", self._intervals_text(alpha))] if with_intervals else []),
            ("Resamples", f"{count} shared {words.resamples}; seed {self.seed}"),
            ("Guarantee", words.validity),
            *note_rows(*notes),
        ]
        hypotheses = words.hypotheses()
        return Summary(words.title, [hypotheses, *tables, Facts(facts)])

    def report(self, alpha: float = 0.05) -> str:
        """Sentences for a paper: the test, the adjustment, and how many columns were rejected."""
        alpha = check_probability("alpha", alpha)
        found = self._table
        words = self._wording()
        how = {STEP_DOWN: "Westfall and Young's step-down", None: "no adjustment"}
        count = resamples_text(self._plan.scheme, words.resamples)
        kind = "an adjusted" if self._record.adjust else "a"
        n_safeguards = np.count_nonzero(found.has_safeguard)
        safeguards = f", with a second opinion for {n_safeguards:,} of them" if n_safeguards else ""
        sample = sample_text(self.nobs, self.n_dropped, self._layout.member)
        fewest = found.nobs[found.nobs > 0]
        if fewest.min(initial=self.nobs) < self.nobs:
            sample += f" Columns with more gaps used as few as {fewest.min():,}."
        return paragraph(
            f"{with_article(words.title)} was run on {np.count_nonzero(found.nobs):,} columns "
            f"({self._plan.alternative}; {count}; seed {self.seed}){safeguards}.",
            f"With {how.get(self._record.adjust, f'the {self._record.adjust} adjustment')}, "
            f"{np.count_nonzero(found.adjusted <= alpha):,} had {kind} p-value up to {alpha:g}.",
            sample,
            cautions=self._record.cautions,
        )

    def plot(self, ax: Any = None, alpha: float = 0.05) -> Any:
        """A volcano plot, and the p-values against those expected under the null.

        Pass two axes, or none, to get both; a single one gets the second. That axes is returned.
        """
        axes = plots.make_grid(ax, 2)
        found = self._table
        tested = ~np.isnan(self._table.pvalue)
        rejected = found.adjusted[tested] <= check_probability("alpha", alpha)
        if len(axes) > 1:
            effects = found.effects[tested]
            labels = self._contrasts(printed=True)
            null = self._on_scale.back_transformed(self._on_scale.null[:, 0])
            largest = np.abs(effects - null).argmax(axis=1)
            points = np.array([effects[np.arange(len(effects)), largest], found.pvalue[tested]])
            best = np.lexsort((-found.oriented[tested], points[1]))[: min(5, rejected.sum())]
            names = {i: label_text(self._names[tested][i]) for i in best.tolist()}
            name = "largest effect" if len(labels) > 1 else "effect"
            if len(labels) == 1 and len(self._layout.levels) > 1:
                name += f": {labels[0]}"
            plots.volcano(axes[0], points, rejected, names, name, null[0])
        plots.pvalue_quantiles(axes[-1], found.pvalue[tested], rejected, alpha)
        return axes[-1]

    def plot_effects(self, ax: Any = None, alpha: float = 0.05, *, columns: Any = None) -> Any:
        """A forest plot of the effects with their intervals. Returns the matplotlib axes.

        By default it shows the 20 ``columns`` with the most evidence, in their given order.
        """
        if not self._record.has_intervals:
            raise ValueError(_ONE_STEP)
        alpha = check_interval_alpha(alpha)
        places = np.sort(self._strongest(_MOST_DRAWN)) if columns is None else self._places(columns)
        rows = self._rows(places, alpha)
        has_several = len(self._contrasts()) > 1
        labels = [label_text(self._names[i]) for i, _ in rows]
        if has_several:
            labels = [f"{x}: {row.contrast}" for x, (_, row) in zip(labels, rows, strict=True)]
        title = f"{confidence_level(alpha)} intervals, not simultaneous over columns"
        if columns is None and len(places) < len(self._names):
            title += f"\nthe {len(places)} of {len(self._names):,} with the most evidence"
        ax = plot_rows(ax, labels, [row for _, row in rows], title, in_one_unit=True)
        if len(self._layout.levels) > 1 and not has_several:
            ax.set_xlabel(plots.plain(f"{ax.get_xlabel()}: {rows[0][1].contrast}"))
        return ax

    def _repr_html_(self) -> str:
        """What a notebook shows at once. It leaves out the intervals, which take a search."""
        return self._summary(0.05, with_intervals=False).as_html()

    def __repr__(self) -> str:
        return (
            f"FeaturewiseResult(n_columns={len(self._names)}, adjust={self._record.adjust!r}, "
            f"smallest_adjusted={np.nanmin(self._table.adjusted):.4g})"
        )

    @property
    def _table(self) -> ColumnTable:
        return self._record.table

    @property
    def _names(self) -> pd.Index:
        return self._record.names

    @property
    def _plan(self) -> Plan:
        return self._record.plan

    @property
    def _estimates(self) -> ColumnEstimates:
        return self._record.estimates

    def _wording(self) -> Wording:
        plan = self._plan
        layout = self._layout
        return word(sentences(plan, layout), Diagnosis(plan), layout, self._record.cautions)

    def _series(self, values: Floats | Integers, name: str) -> pd.Series:
        return pd.Series(values, self._names.copy(), name=name, copy=True)

    @property
    def _on_scale(self) -> Plan:
        """A plan whose contrasts and null are on the scale of ``compare``."""
        return next(iter(self._estimates.on_scale.values()), self._plan)

    def _contrasts(self, printed: bool = False) -> list[str]:
        return contrast_labels(self._on_scale, printed)

    def _by_contrast(self, values: Floats) -> pd.Series | pd.DataFrame:
        frame = pd.DataFrame(values, self._names.copy(), self._contrasts(), copy=True)
        return frame.iloc[:, 0] if frame.shape[1] == 1 else frame

    @property
    def _groups(self) -> tuple[Any, ...]:
        """The levels, if each has an estimate of its own."""
        layout = self._layout
        traits = self._plan.observed.traits
        is_joint = len(layout.levels) == 1 or (
            layout.member == "pair" and is_of_differences(traits)
        )
        return () if is_joint else layout.levels

    @cached_property
    def _group_estimates(self) -> Floats:
        return self._estimates.by_group(self._places(None))

    def _places(self, columns: Any) -> Integers:
        if columns is None:
            return np.arange(len(self._names))
        is_one = isinstance(columns, str | tuple) or not np.iterable(columns)
        labels = [columns] if is_one else list(columns)
        if unknown := [x for x in labels if x not in self._names]:
            raise ValueError(
                f"columns names {listing(unknown)}, but the columns are {listing(self._names)}."
            )
        return self._names.get_indexer_for(labels)

    def _strongest(self, count: int) -> Integers:
        found = self._table
        return np.lexsort((-found.oriented, found.pvalue, found.adjusted))[:count]

    def _intervals(self, places: Integers, alpha: float) -> dict[int, Intervals]:
        """Of those columns that were tested."""
        tested = places[self._table.nobs[places] > 0].tolist()
        pvalues = self._table.pvalue
        with track(self._plan, len(tested), " columns"):
            return {i: self._estimates.intervals(i, pvalues[i], alpha) for i in steps(tested)}

    def _bounds(self, places: Integers, alpha: float) -> Floats:
        """``[side, column, contrast]``, on the scale of ``compare``."""
        found = self._intervals(places, alpha)
        bounds = np.full((2, len(places), self._table.effects.shape[1]), np.nan)
        for row, i in enumerate(places.tolist()):
            if i in found:
                plan = self._estimates.on_scale.get(i, self._plan)
                bounds[:, row] = [plan.back_transformed(side)[:, 0] for side in found[i][:2]]
        return bounds

    def _rows(self, places: Integers, alpha: float | None) -> list[tuple[int, EffectRow]]:
        found = {} if alpha is None else self._intervals(places, alpha)
        return [
            (i, row)
            for i in places[self._table.nobs[places] > 0].tolist()
            for row in effect_rows(self._estimates.plan(i), found.get(i))
        ]

    def _caveats(self, places: Integers, alpha: float) -> list[str]:
        about: dict[str, list[int]] = {}
        for i, own in self._intervals(places, alpha).items():
            about.setdefault(own.caveat, []).append(i)
        return [f"For {listing(self._names[x], 5)}: {text}" for text, x in about.items() if text]

    def _tables(self, shown: Integers, alpha: float | None) -> list[Table]:
        """The groups, and the tests. One effect stands in the latter, and several by themselves."""
        found = self._table
        names = self._names[shown]
        if names.nlevels == 1 and names.name is None:
            names = names.rename("column")
        columns: dict[str, Any] = {"n": found.nobs[shown]}
        tables = []
        rows = self._rows(shown, alpha)
        header = effect_header(alpha)
        cells = [row.cells(alpha is not None) for _, row in rows]
        if 0 < len(self._groups) <= _MOST_GROUPS_SHOWN:
            sizes = self._estimates.sizes()[shown].T
            estimates = self._estimates.by_group(shown).T
            by_group = {}
            for group, own_sizes, own in zip(self._groups, sizes, estimates, strict=True):
                by_group[f"n, {printed_label(group)}"] = list(map(number, own_sizes))
                name = f"{self._plan.observed.traits.name}, {printed_label(group)}"
                by_group[name] = list(map(cell, own))
            tables.append(Table.from_frame(pd.DataFrame(columns | by_group, names)))
            columns = {}
        if len(self._contrasts()) > 1:
            lines = [
                [printed_label(self._names[i]), row.contrast, *own]
                for (i, row), own in zip(rows, cells, strict=True)
            ]
            tables.append(Table(["column", "contrast", *header], lines, 2))
        else:  # The columns that were not tested come last.
            cells += [[""] * len(header)] * (len(shown) - len(cells))
            header[0] = rows[0][1].contrast if self._groups else header[0]
            columns |= zip(header, zip(*cells, strict=True), strict=True)
        columns["statistic"] = list(map(cell, found.statistic[shown]))
        columns |= {"pvalue": found.pvalue[shown], "pvalue_adjusted": found.adjusted[shown]}
        if self._plan.scheme.sequential:
            columns["n_resamples"] = found.n_resamples[shown]
        return [*tables, Table.from_frame(pd.DataFrame(columns, names))]

    def _intervals_text(self, alpha: float) -> str:
        text = f"{confidence_level(alpha)}, each column's own. "
        text += "They are not simultaneous over the columns"
        text += ", only over the effects of one." if len(self._contrasts()) > 1 else "."
        if len(self._names) > _MOST_SHOWN:
            text += " Effects that were chosen for their evidence tend to be overstated."
        return text

    def _safeguards(self) -> list[tuple[str, str]]:
        count = np.count_nonzero(self._table.has_safeguard)
        text = (
            f"Taken for {count:,} columns, as in their own tests, since their data raise a doubt."
        )
        return [("Second opinion", text)] if count else []

    def _adjustment_text(self) -> str:
        if self._record.adjust != STEP_DOWN:
            return self._record.adjust or "none"
        form = self._plan.form
        if len(self._plan.observed.pool.sizes) == 1:
            return "Westfall-Young step-down."
        if self._plan.prepivots.automatic and not (form.is_maximum and len(self._plan.null) > 1):
            return "Westfall-Young step-down, with the columns on a common scale."
        return (
            "Westfall-Young step-down. It assumes that the groups share the columns' "
            "correlations; 'holm' does not."
        )
