"""The results of a regression: of one term or set of contrasts, and of the whole model.

The fit tests each term. The table of coefficients also needs a test of each coefficient that is no
term by itself; these run on first use. Each interval inverts its coefficient's test.
"""

from __future__ import annotations

from collections.abc import Hashable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd

from robustperm._caution import texts
from robustperm._options import check_interval_alpha, confidence_level
from robustperm._pickles import public
from robustperm._typing import Floats
from robustperm.exceptions import _warn
from robustperm.inference.coefficients import fit_coefficient
from robustperm.inference.intervals import Intervals, heading
from robustperm.plan import track
from robustperm.regression.coefficients import Coefficients
from robustperm.regression.glm import NoConvergence
from robustperm.reporting import describe, plots, wording
from robustperm.reporting.effects import effects_frame
from robustperm.reporting.layout import Layout
from robustperm.reporting.record import PlanRecord
from robustperm.reporting.regression_sentences import (
    distribution_of,
    regression_name,
    statistic_names,
)
from robustperm.reporting.report import (
    distinct_formatter,
    effects_text,
    interval,
    listed,
    p_equals,
    paragraph,
    short,
)
from robustperm.reporting.summary import Facts, Summary, Table, note_rows
from robustperm.resampling.progress import progress_fraction, steps
from robustperm.results.base import SEE_SUMMARY
from robustperm.results.studentized import StudentizedResult
from robustperm.results.terms import TermResults
from robustperm.statistics.estimates import Moments

if TYPE_CHECKING:
    from robustperm.inputs.regression import Regression

_INTERCEPTS = ("Intercept", "const")


def regression_layout(data: Regression) -> Layout:
    """Return the names and counts of the data of a regression."""
    strata, clusters = (None if x is None else x.name for x in (data.strata, data.clusters))
    layout = Layout.of_one_sample(data.response.names, len(data.rows), data.n_dropped)
    return layout._replace(strata=strata, clusters=clusters)


@public
@dataclass(frozen=True, eq=False, repr=False)
class CoefficientResult(StudentizedResult):
    """The test of one term, or of contrasts. ``params`` and ``bse`` are the whole model's."""

    _names: tuple[Hashable, ...]

    @cached_property
    def _estimates_and_errors(self) -> tuple[Floats, Floats]:
        parameter = cast(Coefficients, self._plan.parameter)
        return parameter.of_effects(np.eye(len(self._names))).describe(Moments.VARIANCE)

    def _by_group(self, values: Floats, name: str) -> pd.Series:
        index = pd.Index(self._names, name="coefficient", tupleize_cols=False)
        return pd.Series(values[0], index, name=name, copy=True)

    def _findings(self, alpha: float) -> str:
        lower, upper = self._record.intervals(alpha)[:2]
        kind = "simultaneous " if self._plan.null.size > 1 else ""
        response = wording.joined(self._layout.responses)
        effects = effects_text(self._plan, lower, upper, alpha, self._plan.alternative, kind)
        model = regression_name(self._plan)
        ratio = _ratio_text(self._record, alpha)
        return f"Of the coefficients in the {model} of {response}, {effects}{ratio}."

    def _tables(self, alpha: float) -> list[Table]:
        frame = _bounded_effects(self._record, alpha)
        return [Table.from_frame(frame), *_ratio_tables(frame, _ratio_name(self._record))]


def _bounded_effects(record: PlanRecord, alpha: float) -> pd.DataFrame:
    lower, upper = record.intervals(check_interval_alpha(alpha))[:2]
    return effects_frame(record.plan, lower=lower, upper=upper)


def _ratio_name(record: PlanRecord) -> str:
    """Return the name of a coefficient's exponential, such as 'odds ratio', if it has one."""
    distribution = distribution_of(record.plan)
    return "" if distribution is None else distribution.ratio


def _ratio_text(record: PlanRecord, alpha: float) -> str:
    """Return the report's clause on a single coefficient's exponential, if that is a ratio."""
    name = _ratio_name(record)
    if not name or record.plan.null.size > 1 or record.plan.components[0] in _INTERCEPTS:
        return ""
    ratio, lower, upper = _exponentials(_bounded_effects(record, alpha), name).iloc[0]
    article = "an" if name.startswith("odds") else "a"
    write = distinct_formatter(ratio, lower, upper, 1.0)
    return f", for {article} {name} of {write(ratio)} ({write(lower)} to {write(upper)})"


def _exponentials(frame: pd.DataFrame, ratio: str) -> pd.DataFrame:
    with np.errstate(over="ignore"):
        return np.exp(frame[["effect", "lower", "upper"]]).rename(columns={"effect": ratio})


def _ratio_tables(frame: pd.DataFrame, ratio: str) -> list[Table]:
    """Return the table of exponentiated coefficients, if they are ratios; no intercept is."""
    frame = frame[~frame.index.isin(_INTERCEPTS)]
    return [Table.from_frame(_exponentials(frame, ratio))] if ratio and len(frame) else []


@public
@dataclass(frozen=True, eq=False, repr=False)
class RegressionResult(TermResults[CoefficientResult]):
    """A regression table. ``result["x"]`` is that term's own result.

    ``params`` and ``bse`` are Series by coefficient. ``statistic`` and ``pvalue`` are Series by
    term: t for a term of one column, and Wald's statistic for one of several. With a family they
    are those of the scores, and the coefficients are on the link's scale.
    """

    _names: tuple[Hashable, ...]
    _has_every_term: bool = True  # False if the user chose ``terms``.

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return a confidence interval for each coefficient, by inverting its test.

        The intervals are not simultaneous. If ``terms`` was given, only theirs are computed.
        """
        intervals = self._intervals(check_interval_alpha(alpha))
        for caveat in dict.fromkeys(x.caveat for x in intervals if x.caveat):
            _warn(caveat)
        return self._bounds(intervals)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return a row per coefficient, with its test and interval. `pvalue` is by term."""
        return self._coefficient_table().join(self.conf_int(alpha))

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return a summary: the coefficients with intervals, the terms' tests and the validity."""
        alpha = check_interval_alpha(alpha)
        first = self._first
        intervals = self._intervals(alpha)
        records = list(self._coefficients.values())
        cautions = [*self._cautions, *(x for record in records for x in record.cautions)]
        words = describe.wording(replace(first, cautions=tuple(self._cautions)))
        table = self._coefficient_table().join(self._bounds(intervals)).drop(columns="pvalue_se")
        ratios = _ratio_tables(table, _ratio_name(first))
        t_name = statistic_names(first.plan)[0]
        table = table.rename(columns={"effect": "estimate", "statistic": t_name})
        if any(record.reports_safeguard for record in records):
            table["pvalue_alone"] = pd.Series([x.pvalue_permutation for x in records], self._index)
        if len(self) > 1:
            plan = first.plan
            alternative = wording.alternative_text(
                "A coefficient", "0", plan.alternative, plan.two_sided
            )
            null = "For each term: its coefficients are 0, whatever those of the other terms."
            words = words._replace(null=null, alternative=alternative)
        inverted = "the values that each coefficient's own test does not reject"
        notes = [*texts(cautions), *describe.notes(first, alpha), *(x.caveat for x in intervals)]
        longest = max(records, key=lambda x: len(x.null.values))
        findings = [
            ("Intervals", heading(records[0].plan, alpha) + inverted),
            ("Resamples", describe.resamples(longest, words.resamples)),
            *self._safeguards({**self._coefficients, **self._records}),
            ("Guarantee", words.validity),
            *note_rows(*notes, self._scheme_note(), self._untested_note()),
        ]
        tables = [Table.from_frame(table), *ratios, *self._joint_tests()]
        return Summary(self._title, [words.hypotheses(), *tables, Facts(findings)])

    def report(self, alpha: float = 0.05) -> str:
        """Return sentences for a paper: each tested coefficient with its interval and p-value."""
        alpha = check_interval_alpha(alpha)
        clauses = []
        caveats = []
        for term, record in self._records.items():
            pvalue = p_equals(record.pvalue)
            df = record.plan.null.size
            if df > 1:
                kind = statistic_names(record.plan)[1]
                clauses.append(f"{term} had {kind} = {short(record.statistic)} ({df} df, {pvalue})")
                continue
            lower, upper = (bound.item() for bound in record.intervals(alpha)[:2])
            write = distinct_formatter(estimate := self._results[term].effect.iloc[0], lower, upper)
            name = record.plan.components[0]
            effect = write(estimate)
            bounds = interval(lower, upper, alpha, record.plan.alternative, write=write)
            caveats += describe.caveats(record, alpha)
            ratio = _ratio_text(record, alpha)
            clauses.append(f"{name} had the coefficient {effect} ({bounds}, {pvalue}){ratio}")
        model = regression_name(self._first.plan)
        findings = f"In the {model} of {self._response}, {listed(clauses, limit=12)}."
        return paragraph(findings, self._method_text(), cautions=self._cautions, caveats=caveats)

    def _repr_html_(self) -> str:
        """Return the notebook view, without the intervals, which need a search."""
        parts = [self.params, self.bse], [self.statistic, self.pvalue]
        tables = [Table.from_frame(pd.concat(columns, axis=1)) for columns in parts]
        facts = Facts([*note_rows(*self.cautions), SEE_SUMMARY])
        return Summary(self._title, [*tables, facts]).as_html()

    @property
    def _title(self) -> str:
        name = regression_name(self._first.plan).replace("least-squares ", "")
        return f"Permutation tests of the {name} of {self._response}"

    @property
    def _response(self) -> str:
        return wording.joined(self._first.layout.responses)

    def plot(self, ax: Any = None, alpha: float = 0.05) -> Any:
        """Plot the tested terms' coefficients with their intervals. Returns the matplotlib axes."""
        alpha = check_interval_alpha(alpha)
        tested = {name for record in self._records.values() for name in record.plan.components}
        table = self._coefficient_table().join(self._bounds(self._intervals(alpha)))
        table["null"] = pd.Series({x: y.plan.null.item() for x, y in self._coefficients.items()})
        table = table[table.index.map(str).isin(tested)]
        title = f"{confidence_level(alpha)} intervals"
        if len(table) > plots.MAX_ROWS:
            title += f"\nthe {plots.MAX_ROWS} clearest of {len(table):,}"
            table = table[
                table["statistic"].abs().rank(method="first", ascending=False) <= plots.MAX_ROWS
            ]
        ax = plots.make_axes(ax, plots.forest_height(len(table)))
        columns = table.T
        effects, *bounds, null = columns.loc[["effect", "lower", "upper", "null"]].to_numpy()
        # Coefficients differ in units, so the axis can hide a short interval: print the bounds.
        rows = zip(table.index, *bounds, strict=True)
        labels = [f"{name} [{short(lower)}, {short(upper)}]" for name, lower, upper in rows]
        plots.forest(ax, labels, effects, np.array(bounds), null[None], title)
        ax.set_xlabel("coefficient")
        return ax

    @cached_property
    def _coefficients(self) -> dict[Hashable, PlanRecord]:
        """The test of each coefficient. A term of one column is reused; the others run here."""
        first = self._first
        known = dict[int, PlanRecord]()
        nulls = dict[int, float]()
        for record in self._records.values():
            # Each row of a term's matrix is the indicator of one coefficient.
            columns = cast(Coefficients, record.plan.parameter).matrix.argmax(axis=1).tolist()
            nulls |= zip(columns, record.plan.null[0].tolist(), strict=True)
            known |= {columns[0]: record} if len(columns) == 1 else {}
        wanted = range(len(self._names)) if self._has_every_term else sorted(nulls)
        with track(first.plan):
            for column in steps([column for column in wanted if column not in known]):
                name = str(self._names[column])
                null = nulls.get(column, 0.0)
                # With some links no model has an intercept of 0, so it is left untested.
                with suppress(NoConvergence):
                    fit = fit_coefficient(first.plan, column, name, null, self.seed)
                    known[column] = PlanRecord.of(fit, first.layout, self.seed)
        return {self._names[column]: known[column] for column in wanted if column in known}

    @property
    def _index(self) -> pd.Index:
        return pd.Index(list(self._coefficients), name="coefficient", tupleize_cols=False)

    def _intervals(self, alpha: float) -> list[Intervals]:
        with track(self._first.plan):
            with progress_fraction(0.3):
                records = list(self._coefficients.values())
            return [record.intervals(alpha) for record in steps(records)]

    def _bounds(self, intervals: list[Intervals]) -> pd.DataFrame:
        rows = [(x.lower.item(), x.upper.item()) for x in intervals]
        return self._with_untested(pd.DataFrame(rows, self._index, ["lower", "upper"]))

    def _coefficient_table(self) -> pd.DataFrame:
        rows = [effects_frame(x.plan).assign(**x.headline()) for x in self._coefficients.values()]
        table = self._with_untested(pd.concat(rows).set_axis(self._index))
        return table.fillna({"effect": self.params, "se": self.bse}) if self._untested else table

    @property
    def _untested(self) -> list[Hashable]:
        names = self._names if self._has_every_term else ()
        return [name for name in names if name not in self._coefficients]

    def _with_untested(self, table: pd.DataFrame) -> pd.DataFrame:
        return table.reindex(self.params.index) if self._untested else table

    def _joint_tests(self) -> list[Table]:
        """Return the table of the terms with several coefficients, if there are any."""
        sizes = [record.plan.null.size for record in self._records.values()]
        name = statistic_names(self._first.plan)[1]
        frame = pd.DataFrame({"df": sizes, name: self.statistic, "pvalue": self.pvalue})
        return [Table.from_frame(frame[frame["df"] > 1])] if max(sizes) > 1 else []

    def _untested_note(self) -> str:
        if not self._untested:
            return ""
        return (
            f"{wording.joined(self._untested)} has no test: the model does not converge without it."
        )

    def _scheme_note(self) -> str:
        flips = self._first.plan.scheme.flips_signs
        others = [
            name
            for name, record in self._coefficients.items()
            if record.plan.scheme.flips_signs != flips
        ]
        if not others:
            return ""
        return f"Permuting cannot test {wording.joined(others)}, so sign flips were used there."
