"""The result of running one test on each of many columns.

The statistics, p-values and effects are computed by the fit, and held in a `ColumnTable`. Group
estimates and confidence intervals are computed on request, one column at a time.
"""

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
from robustperm.reporting import describe, plots
from robustperm.reporting.effect_rows import EffectRow, cell, effect_header, effect_rows, plot_rows
from robustperm.reporting.effects import contrast_labels
from robustperm.reporting.layout import Layout, Wording
from robustperm.reporting.report import (
    FLOOR_METHOD,
    floor_note,
    paragraph,
    resamples_text,
    sample_text,
    with_article,
)
from robustperm.reporting.sentences import is_of_differences, sentences
from robustperm.reporting.summary import Facts, Summary, Table, note_rows, number
from robustperm.reporting.wording import plan_wording
from robustperm.resampling.coupling import can_couple
from robustperm.resampling.progress import steps
from robustperm.results.base import Fitted
from robustperm.safeguards.rule import Diagnosis

_MAX_SUMMARY_COLUMNS = 10
_MAX_PLOTTED_COLUMNS = 20
_MAX_SUMMARY_GROUPS = 6
_MAX_COLUMNS_WITH_INTERVALS = 40  # Beyond this, `summary_frame` gives intervals only on request.
_ONE_STEP = (
    "With a family, a column's effect is one step from the model without it, which suits "
    "screening but has no interval. For one, fit that column's own RegressionPermutationTest."
)


class ColumnTable(NamedTuple):
    """The results, in arrays with an entry per column; NaN where it could not be tested."""

    statistic: Floats
    oriented: Floats  # The statistic, transformed so that larger values are more extreme.
    pvalue: Floats
    pvalue_permutation: Floats
    pvalue_se: Floats
    adjusted: Floats
    effects: Floats  # Shape (column, contrast), on the scale of ``compare``.
    errors: Floats  # The standard errors of `effects`.
    nobs: Integers  # 0 for a column that was not tested.
    n_sharing: Integers  # The number of columns that share its step-down.
    n_resamples: Integers
    has_safeguard: Booleans  # Whether a safeguard test (see `safeguards.rule`) was run.
    is_skewed: Booleans  # Whether the column is too skewed for the tail correction.
    has_large_sample_test: Booleans  # Whether a p-value at the floor may be replaced.
    is_large_sample: Booleans  # Whether it was; see `multitest.floor`.
    safeguard_name: np.ndarray  # Of the safeguard test whose p-value is reported, or "".

    @classmethod
    def empty(cls, n_columns: int, n_contrasts: int) -> "ColumnTable":
        """Return a table in which no column has been tested yet."""
        tests = np.full((6, n_columns), np.nan)
        effects = np.full((2, n_columns, n_contrasts), np.nan)
        counts = np.zeros((3, n_columns), int)
        flags = np.zeros((4, n_columns), bool)
        return cls(*tests, *effects, *counts, *flags, *np.full((1, n_columns), "", object))


class ColumnRecord(NamedTuple):
    """The facts of a completed test of many columns."""

    table: ColumnTable
    names: pd.Index
    layout: Layout  # Of a column with the fewest missing values.
    plan: Plan  # Of that same column.
    adjust: str | None
    seed: int
    cautions: tuple[Caution, ...]
    estimates: ColumnEstimates
    has_intervals: bool
    max_resamples: int  # The most that one column may get, unless the scheme is sequential.

    @property
    def resampling(self) -> str:
        return self.plan.resampled

    def shortfall(self, alpha: float) -> str:
        """Return a sentence if nothing was rejected and even the smallest p-value would not be.

        The best case gives one column the p-value n_tails / total and the others 1, where the total
        counts the resamples and, unless they are enumerated, the observed sample.
        """
        if np.nanmin(self.table.adjusted) <= alpha or self.table.has_large_sample_test.any():
            return ""
        best_case = np.ones(np.count_nonzero(self.table.nobs))
        scheme = self.plan.scheme
        argument = "n_resamples"
        limit = scheme.count if self.adjust == STEP_DOWN else self.max_resamples
        if scheme.sequential and self.adjust != STEP_DOWN:
            argument = "max_resamples"
            limit = scheme.sequential.max_resamples
        best_case[0] = min(1, len(self.plan.form.tails) / (limit + (not scheme.exact)))
        method = None if self.adjust == STEP_DOWN else self.adjust
        smallest = adjust_pvalues(best_case, method, alpha)[0]
        if self.adjust == STEP_DOWN:
            # A named prepivot divides alpha among the patterns of missing values.
            smallest *= len(best_case) / self.table.n_sharing.max()
        if smallest <= alpha:
            return ""
        cause = "The rows are too few" if scheme.exact else f"{argument}={limit} is too small"
        return (
            f"{cause} for adjust={self.adjust!r} to reject a column at {alpha:g}: one with "
            f"perfect evidence would get {min(smallest, 1):.3g}."
        )


@public
@dataclass(frozen=True, eq=False, repr=False)
class FeaturewiseResult(Fitted):
    """The result of `FeaturewiseTest`. The statistics and p-values are Series by column.

    ``nobs``, ``n_dropped`` and ``group_sizes`` are those of a column with the fewest missing
    values. `summary_frame` has each column's sample sizes. The result holds a copy of the data,
    from which it computes `params` and the intervals on request.
    """

    _record: ColumnRecord

    @property
    def statistic(self) -> pd.Series:
        """Each column's statistic, before any prepivoting."""
        return self._series(self._table.statistic, "statistic")

    @property
    def pvalue(self) -> pd.Series:
        """Each column's unadjusted p-value."""
        return self._series(self._table.pvalue, "pvalue")

    @property
    def pvalue_permutation(self) -> pd.Series:
        """Each column's unadjusted p-value from the resampling test alone."""
        return self._series(self._table.pvalue_permutation, "pvalue_permutation")

    @property
    def method(self) -> pd.Series:
        """For each column, the name of the test whose unadjusted p-value is reported."""
        names = self._series(self._table.safeguard_name, "method")
        names = names.mask(names == "", describe.method_name(self._plan, self._layout))
        return names.mask(self._table.is_large_sample, FLOOR_METHOD).where(self._table.nobs > 0)

    @property
    def pvalue_se(self) -> pd.Series:
        """The Monte Carlo standard errors of `pvalue`."""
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
        """Return each column's confidence interval, in the columns ``lower`` and ``upper``.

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
        positions = self._positions(columns)
        bounds = self._bounds(positions, alpha)
        index = self._names[positions]
        for caveat in self._caveats(positions, alpha):
            _warn(caveat)
        if len(labels := self._contrasts()) > 1:
            repeated = index.repeat(len(labels))
            levels = [repeated.get_level_values(i) for i in range(repeated.nlevels)]
            index = pd.MultiIndex.from_arrays(
                [*levels, pd.Index(labels * len(positions), name="contrast")]
            )
        return pd.DataFrame(bounds.reshape(2, -1).T, index, ["lower", "upper"])

    @property
    def exact(self) -> bool:
        """Whether every permutation was enumerated."""
        return self._plan.scheme.exact

    @property
    def n_resamples(self) -> int:
        """The number of resamples; if it differs between the columns, the largest."""
        return int(self._table.n_resamples.max())

    def summary_frame(self, alpha: float = 0.05, *, intervals: bool | None = None) -> pd.DataFrame:
        """Return a row per column: its test, effect, standard error, interval and groups.

        With ``prepivot="auto"``, ``large_sample`` is 1 where a large-sample p-value replaces the
        smallest possible permutation p-value.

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
            intervals = (
                self._record.has_intervals and len(self._names) <= _MAX_COLUMNS_WITH_INTERVALS
            )
        effect = effect.rename("effect") if isinstance(effect, pd.Series) else effect
        parts = [self._series(self._table.nobs, "n"), effect, self.statistic, self.pvalue]
        parts.append(self.pvalue_adjusted)
        if self._plan.prepivots.automatic:
            parts.append(self._series(self._table.is_large_sample.astype(int), "large_sample"))
        if self._stops_by_column:
            parts.append(self._series(self._table.n_resamples, "n_resamples"))
        by_contrast = {"se": self._table.errors}
        labels = self._contrasts()
        if intervals:
            by_contrast["lower"], by_contrast["upper"] = self._bounds(self._positions(None), alpha)
        for i, label in enumerate(labels):
            suffix = f"[{label}]" if len(labels) > 1 else ""
            parts += [
                self._series(values[:, i], name + suffix) for name, values in by_contrast.items()
            ]
        sizes = self._estimates.sizes()
        for i, group in enumerate(map(label_text, self._groups)):
            parts.append(self._series(sizes[:, i], f"n[{group}]"))
            parts.append(self._series(self._group_estimates[:, i], f"estimate[{group}]"))
        return pd.concat(parts, axis=1)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return a summary: the most significant columns, the rejections and the validity.

        Intervals are computed only for the columns that it lists, and only if ``alpha`` < 0.5.
        """
        return self._summary(
            check_probability("alpha", alpha), self._record.has_intervals and alpha < 0.5
        )

    def _summary(self, alpha: float, with_intervals: bool) -> Summary:
        table = self._table
        words = self._wording()
        top = self._strongest(_MAX_SUMMARY_COLUMNS)
        tables = self._tables(top, alpha if with_intervals else None)
        notes = [*self.cautions, self._record.shortfall(alpha)]
        if not self._record.has_intervals:
            notes.append(_ONE_STEP)
        notes += self._caveats(top, alpha) if with_intervals else []
        if self._estimates.on_scale:
            notes.append("No effect is one null on every scale, so the tests are of differences.")
        if table.nobs.min() < self.nobs + self.n_dropped:
            notes.append("Each column was tested on its own complete rows.")
        notes.append(floor_note(self._names[table.is_large_sample]))
        n_rejected = np.count_nonzero(table.adjusted <= alpha)
        count = f"{self.n_resamples:,}"
        if self._stops_by_column:
            count = f"up to {count}"
        if self.exact:
            count = f"all {count}"
        prepivot = f"; prepivot: {words.prepivot}" if words.prepivot else ""
        facts = []
        if len(top) < len(self._names):
            facts.append(("Shown", f"The {len(top)} columns with the most evidence"))
        facts += [
            ("Rejected", f"{n_rejected:,} of {len(self._names):,} columns at {alpha:g}"),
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
        """Return sentences for a paper: the test, the adjustment and the number of rejections."""
        alpha = check_probability("alpha", alpha)
        table = self._table
        words = self._wording()
        step_down = "Holm's adjustment" if self._takes_holm else "Westfall and Young's step-down"
        adjustments = {STEP_DOWN: step_down, None: "no adjustment"}
        count = resamples_text(self._plan.scheme, words.resamples)
        if self._stops_by_column and not self._plan.scheme.sequential:
            count += f", and up to {self.n_resamples:,} for the smallest p-values"
        kind = "an adjusted" if self._record.adjust else "a"
        n_safeguards = np.count_nonzero(table.has_safeguard)
        safeguards = f", with a safeguard test for {n_safeguards:,} of them" if n_safeguards else ""
        sample = sample_text(self.nobs, self.n_dropped, self._layout.member)
        sizes = table.nobs[table.nobs > 0]
        if sizes.min(initial=self.nobs) < self.nobs:
            sample += f" Columns with more gaps used as few as {sizes.min():,}."
        adjust = self._record.adjust
        return paragraph(
            f"{with_article(words.title)} was run on {np.count_nonzero(table.nobs):,} columns "
            f"({self._plan.alternative}; {count}; seed {self.seed}){safeguards}.",
            f"With {adjustments.get(adjust, f'the {adjust} adjustment')}, "
            f"{np.count_nonzero(table.adjusted <= alpha):,} had {kind} p-value up to {alpha:g}.",
            floor_note(self._names[table.is_large_sample]),
            sample,
            cautions=self._record.cautions,
        )

    def plot(self, ax: Any = None, alpha: float = 0.05) -> Any:
        """Draw a volcano plot, and the p-values against those expected under the null.

        Pass two axes, or none, to get both; a single one gets the second. That axes is returned.
        """
        axes = plots.make_grid(ax, 2)
        table = self._table
        tested = ~np.isnan(self._table.pvalue)
        rejected = table.adjusted[tested] <= check_probability("alpha", alpha)
        if len(axes) > 1:
            effects = table.effects[tested]
            labels = self._contrasts(printed=True)
            null = self._on_scale.back_transformed(self._on_scale.null[:, 0])
            largest = np.abs(effects - null).argmax(axis=1)
            points = np.array([effects[np.arange(len(effects)), largest], table.pvalue[tested]])
            best = np.lexsort((-table.oriented[tested], points[1]))[: min(5, rejected.sum())]
            names = {i: label_text(self._names[tested][i]) for i in best.tolist()}
            name = "largest effect" if len(labels) > 1 else "effect"
            if len(labels) == 1 and len(self._layout.levels) > 1:
                name += f": {labels[0]}"
            plots.volcano(axes[0], points, rejected, names, name, null[0])
        plots.pvalue_quantiles(axes[-1], table.pvalue[tested], rejected, alpha)
        return axes[-1]

    def plot_effects(self, ax: Any = None, alpha: float = 0.05, *, columns: Any = None) -> Any:
        """Draw a forest plot of the effects with their intervals. Returns the matplotlib axes.

        By default it shows the 20 ``columns`` with the most evidence, in their given order.
        """
        if not self._record.has_intervals:
            raise ValueError(_ONE_STEP)
        alpha = check_interval_alpha(alpha)
        positions = (
            np.sort(self._strongest(_MAX_PLOTTED_COLUMNS))
            if columns is None
            else self._positions(columns)
        )
        rows = self._rows(positions, alpha)
        has_several = len(self._contrasts()) > 1
        labels = [label_text(self._names[i]) for i, _ in rows]
        if has_several:
            labels = [f"{x}: {row.contrast}" for x, (_, row) in zip(labels, rows, strict=True)]
        title = f"{confidence_level(alpha)} intervals, not simultaneous over columns"
        if columns is None and len(positions) < len(self._names):
            title += f"\nthe {len(positions)} of {len(self._names):,} with the most evidence"
        ax = plot_rows(ax, labels, [row for _, row in rows], title, in_one_unit=True)
        if len(self._layout.levels) > 1 and not has_several:
            ax.set_xlabel(plots.escape(f"{ax.get_xlabel()}: {rows[0][1].contrast}"))
        return ax

    def _repr_html_(self) -> str:
        """Return the notebook view, without the intervals, which need a search."""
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

    @property
    def _stops_by_column(self) -> bool:
        """Whether some columns went on resampling after others had stopped."""
        scheme = self._plan.scheme
        return scheme.sequential is not None or self.n_resamples > scheme.count

    def _wording(self) -> Wording:
        plan = self._plan
        layout = self._layout
        return plan_wording(sentences(plan, layout), Diagnosis(plan), layout, self._record.cautions)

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
        """The group labels; empty if the groups have no separate estimates."""
        layout = self._layout
        traits = self._plan.observed.traits
        is_joint = len(layout.levels) == 1 or (
            layout.member == "pair" and is_of_differences(traits)
        )
        return () if is_joint else layout.levels

    @cached_property
    def _group_estimates(self) -> Floats:
        return self._estimates.by_group(self._positions(None))

    def _positions(self, columns: Any) -> Integers:
        """Return the positions of the labelled columns; of all, for None."""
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
        """Return the positions of the ``count`` most significant columns, in that order."""
        table = self._table
        return np.lexsort((-table.oriented, table.pvalue, table.adjusted))[:count]

    def _intervals(self, positions: Integers, alpha: float) -> dict[int, Intervals]:
        """Return the intervals by position, for those of the columns that were tested."""
        tested = positions[self._table.nobs[positions] > 0].tolist()
        pvalues = self._table.pvalue
        with track(self._plan, len(tested), " columns"):
            return {i: self._estimates.intervals(i, pvalues[i], alpha) for i in steps(tested)}

    def _bounds(self, positions: Integers, alpha: float) -> Floats:
        """Return the back-transformed confidence bounds, of shape (side, column, contrast)."""
        intervals = self._intervals(positions, alpha)
        bounds = np.full((2, len(positions), self._table.effects.shape[1]), np.nan)
        for row, i in enumerate(positions.tolist()):
            if i in intervals:
                plan = self._estimates.on_scale.get(i, self._plan)
                bounds[:, row] = [plan.back_transformed(side)[:, 0] for side in intervals[i][:2]]
        return bounds

    def _rows(self, positions: Integers, alpha: float | None) -> list[tuple[int, EffectRow]]:
        intervals = {} if alpha is None else self._intervals(positions, alpha)
        return [
            (i, row)
            for i in positions[self._table.nobs[positions] > 0].tolist()
            for row in effect_rows(self._estimates.plan(i), intervals.get(i))
        ]

    def _caveats(self, positions: Integers, alpha: float) -> list[str]:
        columns_by_caveat: dict[str, list[int]] = {}
        for i, intervals in self._intervals(positions, alpha).items():
            columns_by_caveat.setdefault(intervals.caveat, []).append(i)
        return [
            f"For {listing(self._names[x], 5)}: {text}"
            for text, x in columns_by_caveat.items()
            if text
        ]

    def _tables(self, top: Integers, alpha: float | None) -> list[Table]:
        """Return the tables of the groups and of the tests, and of the effects if several."""
        table = self._table
        names = self._names[top]
        if names.nlevels == 1 and names.name is None:
            names = names.rename("column")
        columns: dict[str, Any] = {"n": table.nobs[top]}
        tables = []
        rows = self._rows(top, alpha)
        header = effect_header(alpha)
        cells = [row.cells(alpha is not None) for _, row in rows]
        if 0 < len(self._groups) <= _MAX_SUMMARY_GROUPS:
            sizes = self._estimates.sizes()[top].T
            estimates = self._estimates.by_group(top).T
            by_group = {}
            for group, group_sizes, values in zip(self._groups, sizes, estimates, strict=True):
                by_group[f"n, {printed_label(group)}"] = list(map(number, group_sizes))
                name = f"{self._plan.observed.traits.name}, {printed_label(group)}"
                by_group[name] = list(map(cell, values))
            tables.append(Table.from_frame(pd.DataFrame(columns | by_group, names)))
            columns = {}
        if len(self._contrasts()) > 1:
            lines = [
                [printed_label(self._names[i]), row.contrast, *row_cells]
                for (i, row), row_cells in zip(rows, cells, strict=True)
            ]
            tables.append(Table(["column", "contrast", *header], lines, 2))
        else:  # The columns that were not tested come last.
            cells += [[""] * len(header)] * (len(top) - len(cells))
            header[0] = rows[0][1].contrast if self._groups else header[0]
            columns |= zip(header, zip(*cells, strict=True), strict=True)
        columns["statistic"] = list(map(cell, table.statistic[top]))
        columns |= {"pvalue": table.pvalue[top], "pvalue_adjusted": table.adjusted[top]}
        if self._stops_by_column:
            columns["n_resamples"] = table.n_resamples[top]
        return [*tables, Table.from_frame(pd.DataFrame(columns, names))]

    def _intervals_text(self, alpha: float) -> str:
        text = f"{confidence_level(alpha)}, each column's own. "
        text += "They are not simultaneous over the columns"
        text += ", only over the effects of one." if len(self._contrasts()) > 1 else "."
        if len(self._names) > _MAX_SUMMARY_COLUMNS:
            text += " Effects that were chosen for their evidence tend to be overstated."
        return text

    def _safeguards(self) -> list[tuple[str, str]]:
        count = np.count_nonzero(self._table.has_safeguard)
        text = f"Run for {count:,} columns, whose diagnostics call for one, as in their own tests."
        return [("Safeguard", text)] if count else []

    @property
    def _takes_holm(self) -> bool:
        """Whether Holm's method replaces a step-down over several patterns of missing values."""
        plan = self._plan
        has_patterns = self._estimates.n_patterns > 1
        return plan.prepivots.automatic and has_patterns and not can_couple(plan.scheme)

    def _adjustment_text(self) -> str:
        if self._record.adjust != STEP_DOWN:
            return self._record.adjust or "none"
        if self._takes_holm:
            return "Holm's, since columns with different missing values cannot share this scheme."
        form = self._plan.form
        if len(self._plan.observed.pool.sizes) == 1:
            return "Westfall-Young step-down."
        if self._plan.prepivots.automatic and not (form.is_maximum and len(self._plan.null) > 1):
            return "Westfall-Young step-down, with the columns on a common scale."
        return (
            "Westfall-Young step-down. It assumes that the groups share the columns' "
            "correlations; 'holm' does not."
        )
