"""The results of a regression: of one term or set of contrasts, and of the whole model."""

from __future__ import annotations

from collections.abc import Hashable
from contextlib import suppress
from dataclasses import dataclass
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
from robustperm.regression.glm_scores import SEPARATION
from robustperm.reporting import plots, wording
from robustperm.reporting.effects import effects_frame
from robustperm.reporting.layout import Layout, Wording
from robustperm.reporting.regression_sentences import distribution_of, regression_name
from robustperm.reporting.report import (
    distinct_formatter,
    effects_text,
    interval,
    listed,
    p_equals,
    paragraph,
    short,
)
from robustperm.reporting.sentences import sentences
from robustperm.reporting.summary import Facts, Summary, Table, note_rows
from robustperm.resampling.progress import progress_fraction, steps
from robustperm.results.base import MORE
from robustperm.results.studentized import StudentizedResult
from robustperm.results.terms import TermResults
from robustperm.statistics.estimates import Moments

if TYPE_CHECKING:
    from robustperm.inputs.regression import Regression

_INTERCEPTS = ("Intercept", "const")


def regression_layout(data: Regression) -> Layout:
    strata, clusters = (None if x is None else x.name for x in (data.strata, data.clusters))
    layout = Layout.of_one_sample(data.response.names, len(data.rows), data.n_dropped)
    return layout._replace(strata=strata, clusters=clusters)


@public
@dataclass(frozen=True, eq=False, repr=False)
class CoefficientResult(StudentizedResult):
    """The test of one term, or of contrasts. ``params`` and ``bse`` are the whole model's."""

    _names: tuple[Hashable, ...]

    @property
    def _parameter(self) -> Coefficients:
        return cast(Coefficients, self._plan.parameter)

    @cached_property
    def _described(self) -> tuple[Floats, Floats]:
        return self._parameter.of_effects(np.eye(len(self._names))).describe(Moments.VARIANCE)

    def _by_group(self, values: Floats, name: str) -> pd.Series:
        index = pd.Index(self._names, name="coefficient", tupleize_cols=False)
        return pd.Series(values[0], index, name=name, copy=True)

    def _findings(self, alpha: float) -> str:
        (lower, upper), kind = (
            self._intervals(alpha)[:2],
            "simultaneous " * (self._plan.null.size > 1),
        )
        response = wording.joined(self._layout.responses)
        found = effects_text(self._plan, lower, upper, alpha, self._plan.alternative, kind)
        model, ratio = regression_name(self._plan), self._ratio_text(alpha)
        return f"Of the coefficients in the {model} of {response}, {found}{ratio}."

    def _ratio_text(self, alpha: float) -> str:
        """For a report, after one coefficient."""
        if not self._ratio or self._plan.null.size > 1 or self._plan.components[0] in _INTERCEPTS:
            return ""
        ratio, lower, upper = _exponentials(self._bounded_effects(alpha), self._ratio).iloc[0]
        article = "an" if self._ratio.startswith("odds") else "a"
        write = distinct_formatter(ratio, lower, upper, 1.0)
        return f", for {article} {self._ratio} of {write(ratio)} ({write(lower)} to {write(upper)})"

    @property
    def _ratio(self) -> str:
        """What a coefficient's exponential is called, if anything."""
        distribution = distribution_of(self._plan)
        return "" if distribution is None else distribution.ratio

    @property
    def _statistic_names(self) -> tuple[str, str]:
        """For one coefficient and for several."""
        return ("t", "Wald") if distribution_of(self._plan) is None else ("score t", "Score")

    def _wording(self) -> Wording:
        words, (one, several) = super()._wording(), self._statistic_names
        name = one if words.statistic == "t" else words.statistic.replace("Wald", several)
        return words._replace(statistic=name)

    def _method_name(self, words: Wording) -> str:
        name = super()._method_name(words)
        if distribution_of(self._plan) is None:
            return name
        return name.replace("studentized permutation", "sign-flip score")

    def _intervals(self, alpha: float) -> Intervals:
        found = super()._intervals(alpha)
        is_separated = SEPARATION in self.cautions
        return found._replace(caveat=SEPARATION) if is_separated else found

    def _bounded_effects(self, alpha: float) -> pd.DataFrame:
        lower, upper = self._intervals(check_interval_alpha(alpha))[:2]
        return effects_frame(self._plan, lower=lower, upper=upper)

    def _tables(self, alpha: float) -> list[Table]:
        frame = self._bounded_effects(alpha)
        return [Table.from_frame(frame), *_ratio_tables(frame, self._ratio)]


def _exponentials(frame: pd.DataFrame, ratio: str) -> pd.DataFrame:
    with np.errstate(over="ignore"):
        return np.exp(frame[["effect", "lower", "upper"]]).rename(columns={"effect": ratio})


def _ratio_tables(frame: pd.DataFrame, ratio: str) -> list[Table]:
    """An intercept's exponential is no ratio."""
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

    _has_every_term: bool = True

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """For each coefficient, the values that its own test does not reject.

        The intervals are not simultaneous. If ``terms`` was given, only theirs are computed.
        """
        intervals = self._intervals(check_interval_alpha(alpha))
        for caveat in dict.fromkeys(own.caveat for own in intervals if own.caveat):
            _warn(caveat)
        return self._bounds(intervals)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """A row per coefficient, with its own test and interval. `pvalue` has the terms' tests."""
        return self._coefficient_table().join(self.conf_int(alpha))

    def summary(self, alpha: float = 0.05) -> Summary:
        """The coefficients with their tests and intervals, the terms' tests, and the guarantee."""
        alpha, first = check_interval_alpha(alpha), self._first
        intervals, results = self._intervals(alpha), list(self._coefficients.values())
        cautions = [*self._cautions, *(x for result in results for x in result._cautions)]
        own = sentences(first._plan, first._layout)
        words = wording.word(own, first._diagnosis, first._layout, self._cautions)
        table = self._coefficient_table().join(self._bounds(intervals)).drop(columns="pvalue_se")
        ratios = _ratio_tables(table, first._ratio)
        table = table.rename(columns={"effect": "estimate", "statistic": first._statistic_names[0]})
        if any(result._reports_safeguard for result in results):
            table["pvalue_alone"] = pd.Series([x._permutation_pvalue for x in results], self._index)
        if len(self) > 1:
            plan = first._plan
            sides = wording.word_alternative("A coefficient", "0", plan.alternative, plan.two_sided)
            null = "For each term: its coefficients are 0, whatever those of the other terms."
            words = words._replace(null=null, alternative=sides)
        inverted = "the values that each coefficient's own test does not reject"
        notes = [*texts(cautions), *first._notes(alpha), *(x.caveat for x in intervals)]
        findings = [
            ("Intervals", heading(results[0]._plan, alpha) + inverted),
            (
                "Resamples",
                max(results, key=lambda x: x.n_resamples)._resamples_text(words.resamples),
            ),
            *self._safeguards({**self._coefficients, **self._results}),
            ("Guarantee", words.validity),
            *note_rows(*notes, self._scheme_note(), self._untested_note()),
        ]
        tables = [Table.from_frame(table), *ratios, *self._joint_tests()]
        return Summary(self._title, [words.hypotheses(), *tables, Facts(findings)])

    def report(self, alpha: float = 0.05) -> str:
        """Sentences for a paper: each tested coefficient with its interval and p-value."""
        alpha, found, caveats = check_interval_alpha(alpha), [], []
        for term, result in self._results.items():
            pvalue, df = p_equals(result.pvalue), result._plan.null.size
            if df > 1:
                kind = result._statistic_names[1]
                found.append(f"{term} had {kind} = {short(result.statistic)} ({df} df, {pvalue})")
                continue
            lower, upper = (bound.item() for bound in result._intervals(alpha)[:2])
            write = distinct_formatter(estimate := result.effect.iloc[0], lower, upper)
            name, effect = result._plan.components[0], write(estimate)
            bounds = interval(lower, upper, alpha, result._plan.alternative, write=write)
            caveats += result._caveats(alpha)
            ratio = result._ratio_text(alpha)
            found.append(f"{name} had the coefficient {effect} ({bounds}, {pvalue}){ratio}")
        model = regression_name(self._first._plan)
        findings = f"In the {model} of {self._response}, {listed(found, 12)}."
        return paragraph(findings, self._method_text(), cautions=self._cautions, caveats=caveats)

    def _repr_html_(self) -> str:
        """What a notebook shows at once. It leaves out the intervals, which take a search."""
        parts = [self.params, self.bse], [self.statistic, self.pvalue]
        tables = [Table.from_frame(pd.concat(columns, axis=1)) for columns in parts]
        facts = Facts([*note_rows(*self.cautions), MORE])
        return Summary(self._title, [*tables, facts]).as_html()

    @property
    def _title(self) -> str:
        name = regression_name(self._first._plan).replace("least-squares ", "")
        return f"Permutation tests of the {name} of {self._response}"

    @property
    def _response(self) -> str:
        return wording.joined(self._first._layout.responses)

    def plot(self, ax: Any = None, alpha: float = 0.05) -> Any:
        """The tested terms' coefficients with their intervals. Returns the matplotlib axes."""
        alpha = check_interval_alpha(alpha)
        tested = {name for result in self._results.values() for name in result._plan.components}
        table = self._coefficient_table().join(self._bounds(self._intervals(alpha)))
        table["null"] = pd.Series({x: y._plan.null.item() for x, y in self._coefficients.items()})
        table = table[table.index.map(str).isin(tested)]
        title = f"{confidence_level(alpha)} intervals"
        if len(table) > plots.MOST_ROWS:
            title += f"\nthe {plots.MOST_ROWS} clearest of {len(table):,}"
            table = table[
                table["statistic"].abs().rank(method="first", ascending=False) <= plots.MOST_ROWS
            ]
        ax, columns = plots.make_axes(ax, plots.forest_height(len(table))), table.T
        effects, *bounds, null = columns.loc[["effect", "lower", "upper", "null"]].to_numpy()
        # Coefficients have units of their own, so one axis can hide a small one's interval.
        rows = zip(table.index, *bounds, strict=True)
        labels = [f"{name} [{short(lower)}, {short(upper)}]" for name, lower, upper in rows]
        plots.forest(ax, labels, effects, np.array(bounds), null[None], title)
        ax.set_xlabel("coefficient")
        return ax

    @cached_property
    def _coefficients(self) -> dict[Hashable, CoefficientResult]:
        """Those that are no term by themselves are tested only now."""
        first, known, nulls = self._first, dict[int, CoefficientResult](), dict[int, float]()
        for result in self._results.values():
            places = result._parameter.matrix.argmax(axis=1).tolist()
            nulls |= zip(places, result._plan.null[0].tolist(), strict=True)
            known |= {places[0]: result} if len(places) == 1 else {}
        shown = range(len(first._names)) if self._has_every_term else sorted(nulls)
        with track(first._plan):
            for place in steps([place for place in shown if place not in known]):
                name, null = str(first._names[place]), nulls.get(place, 0.0)
                # With some links no model has an intercept of 0. It then goes untested.
                with suppress(NoConvergence):
                    fit = fit_coefficient(first._plan, place, name, null, self.seed)
                    known[place] = first._of(fit, first._layout, self.seed, first._names)
        return {first._names[place]: known[place] for place in shown if place in known}

    @property
    def _index(self) -> pd.Index:
        return pd.Index(list(self._coefficients), name="coefficient", tupleize_cols=False)

    def _intervals(self, alpha: float) -> list[Intervals]:
        with track(self._first._plan):
            with progress_fraction(0.3):
                results = list(self._coefficients.values())
            return [result._intervals(alpha) for result in steps(results)]

    def _bounds(self, intervals: list[Intervals]) -> pd.DataFrame:
        rows = [(own.lower.item(), own.upper.item()) for own in intervals]
        return self._with_untested(pd.DataFrame(rows, self._index, ["lower", "upper"]))

    def _coefficient_table(self) -> pd.DataFrame:
        rows = [x._effects().assign(**x._headline()) for x in self._coefficients.values()]
        table = self._with_untested(pd.concat(rows).set_axis(self._index))
        return table.fillna({"effect": self.params, "se": self.bse}) if self._untested else table

    @property
    def _untested(self) -> list[Hashable]:
        names = self._first._names if self._has_every_term else ()
        return [name for name in names if name not in self._coefficients]

    def _with_untested(self, table: pd.DataFrame) -> pd.DataFrame:
        return table.reindex(self.params.index) if self._untested else table

    def _joint_tests(self) -> list[Table]:
        sizes = [result._plan.null.size for result in self._results.values()]
        name = self._first._statistic_names[1]
        frame = pd.DataFrame({"df": sizes, name: self.statistic, "pvalue": self.pvalue})
        return [Table.from_frame(frame[frame["df"] > 1])] if max(sizes) > 1 else []

    def _untested_note(self) -> str:
        if not self._untested:
            return ""
        return (
            f"{wording.joined(self._untested)} has no test: the model does not converge without it."
        )

    def _scheme_note(self) -> str:
        flips = self._first._plan.scheme.flips_signs
        others = [
            x for x, own in self._coefficients.items() if own._plan.scheme.flips_signs != flips
        ]
        if not others:
            return ""
        return f"Permuting cannot test {wording.joined(others)}, so sign flips were used there."
