"""The sentences and tables that describe a completed test, as functions of its record."""

from typing import Any, cast

import numpy as np
import pandas as pd

from robustperm._typing import Floats
from robustperm.distances.constant_effect import METHODS, Method, Problem
from robustperm.distances.ecdf import Distance
from robustperm.distances.logrank import LogRank
from robustperm.forms.shares import PearsonChiSquare
from robustperm.inputs.groupings import label_text
from robustperm.plan import Plan
from robustperm.reporting.effects import by_component, effects_table, written
from robustperm.reporting.events import percentages
from robustperm.reporting.layout import Layout, Wording
from robustperm.reporting.record import PlanRecord, Record
from robustperm.reporting.regression_sentences import statistic_names
from robustperm.reporting.report import effects_text, sample_text, short, sides
from robustperm.reporting.sentences import sentences
from robustperm.reporting.summary import Table, number, probability
from robustperm.reporting.wording import joined, plan_wording, scale_note, scale_step, unit_rows

_ALIGNMENT_NOTE = (
    "'Aligned at' is no estimate. Of the shifts that the data do not rule out, it is the one that "
    "suits a constant effect best, so the statistic was read there."
)
_EXACT_CHI_SQUARE = "Exact whenever the null hypothesis holds, however rare a category is."
_CENSORING_NOTE = (
    "The test is exact only if its condition holds for the censoring as well as the events."
)


def wording(record: Record) -> Wording:
    """Return the summary's text for a test of effects, a log-rank test or an ECDF distance."""
    layout = record.layout
    if isinstance(record, PlanRecord):
        words = _effects_wording(record)
    elif isinstance(record.ranking, LogRank):
        words = _logrank_wording(record.ranking, layout)
    else:
        words = _distribution_wording(cast(Distance, record.ranking), layout, record.shift)
    if record.follow_up is not None:
        words = words._replace(design=(record.follow_up.fact(), *words.design))
    return words


def _effects_wording(record: PlanRecord) -> Wording:
    plan = record.plan
    words = plan_wording(
        sentences(plan, record.layout), record.diagnosis, record.layout, record.cautions
    )
    if isinstance(plan.form, PearsonChiSquare):
        return words._replace(validity=_EXACT_CHI_SQUARE)
    if record.follow_up is not None:
        return words._replace(notes=(*words.notes, _CENSORING_NOTE))
    one, several = statistic_names(plan)
    name = one if words.statistic == "t" else words.statistic.replace("Wald", several)
    return words._replace(statistic=name)


def _distribution_wording(distance: Distance, layout: Layout, shift: float) -> Wording:
    other, reference = layout.compared(distance.reference)
    response = joined(layout.responses)
    shifted = f", shifted by {number(shift)}" if shift else ""
    alternatives = {
        "two-sided": "They differ in some way: location, spread or shape.",
        "greater": f"Somewhere, {other} tends to larger values than that (one-sided).",
        "less": f"Somewhere, {other} tends to smaller values than that (one-sided).",
    }
    return Wording(
        title=f"{distance.name} permutation test of {response}",
        null=f"The distribution of {response} in {other} is that in {reference}{shifted}.",
        alternative=alternatives[distance.alternative],
        statistic=distance.symbol,
        validity="Exact at any sample size, with or without ties"
        + (", provided that the shift was not estimated from these data." if shifted else "."),
    )


def _logrank_wording(logrank: LogRank, layout: Layout) -> Wording:
    time = label_text(layout.responses[0])
    where = ", within each stratum" if layout.strata is not None else ""
    alternative = "Some group has its events sooner."
    statistic = f"Chi-square ({logrank.df} df)"
    groups = joined(layout.level_names) if len(layout.level_names) <= 4 else "all the groups"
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
        design=unit_rows(logrank.pool, layout),
    )


def constant_effect_wording(record: Record, method: Method, problem: Problem) -> Wording:
    """Return the summary's text for a test of a constant effect."""
    other, reference = record.layout.compared(problem.reference)
    response = joined(record.layout.responses)
    gamma = problem.gamma
    validity = method.validity.format(gamma=gamma, confidence=100 * (1 - gamma))
    if method.transforms and any(caution.warns for caution in record.cautions):
        validity = "NOT valid for an outcome of this shape; see the notes."
    return Wording(
        title=f"{method.title} test of a constant effect on {response}",
        null=f"The distribution of {response} in {other} is that in {reference}, shifted by "
        "some constant.",
        alternative="They also differ in spread or shape, so the effect varies.",
        statistic=method.symbol(problem.statistic),
        validity=validity,
        notes=(_ALIGNMENT_NOTE,) if method == METHODS["khmaladze"] else (),
    )


def method_name(plan: Plan, layout: Layout) -> str:
    """Return the test's name, such as 'studentized permutation test with strata by site'."""
    if isinstance(plan.form, PearsonChiSquare):
        return "permutation test"
    name = f"{'studentized ' if plan.form.is_pivotal else ''}{plan.scheme.kind} test"
    if plan.observed.traits.safeguard == "score":
        name = name.replace("studentized permutation", "sign-flip score")
    if plan.offsets is not None:
        is_single = plan.null.size == 1
        name += f" of the value {written(plan, plan.null.item())}" if is_single else " of margins"
    units = {"strata": layout.strata, "clusters": layout.clusters}
    parts = [f"{kind} by {label_text(x)}" for kind, x in units.items() if x is not None]
    parts += [f"weights {label_text(layout.weights)}"] if layout.weights is not None else []
    parts += [f"adjustment for {joined(layout.covariates)}"] if layout.covariates else []
    return f"{name} with {joined(parts)}" if parts else name


def sidedness(record: Record) -> list[str]:
    """Return the phrases for the null shift and the alternative, where the test has them."""
    shift = [f"shift {number(record.shift)}"] if record.shift else []
    return [] if record.alternative is None else [*shift, sides(record.alternative)]


def sample(record: Record) -> str:
    """Return the sentences on how many observations were used, dropped and censored."""
    layout = record.layout
    sizes = [f"{n:,} in {name}" for n, name in zip(layout.sizes, layout.level_names, strict=True)]
    lists_sizes = 1 < len(sizes) <= 6 and sum(layout.sizes) == layout.nobs
    unit = "value" if layout.member == "pair" and len(sizes) == 1 else layout.member
    parts = [sample_text(layout.nobs, layout.n_dropped, unit, sizes if lists_sizes else ())]
    parts += [sentence for _, sentence in layout.missing_data_facts()]
    if layout.weights is not None:
        size = short(sum(layout.effective_sizes))
        parts.append(f"With the weights, the effective size was {size}.")
    if record.follow_up is not None:
        parts.append(record.follow_up.sentence(record.curve_names))
    return " ".join(parts)


def resamples(record: Record, noun: str) -> str:
    """Return the number of resamples, why the run stopped, and the seed."""
    counts = record.null.counts
    n = len(record.null.values)
    text = f"all {n:,} {noun}" if counts.exact else f"{n:,} random {noun}"
    text += ", until the p-value was known to about 10%" if counts.stopped_early else ""
    text += ", the most that max_resamples allows" if counts.is_capped else ""
    return f"{text}; seed {record.seed}"


def notes(record: Record, alpha: float) -> list[str]:
    """Return the notes on dropped observations, and on a test that cannot reach ``alpha``."""
    layout = record.layout
    counts = record.null.counts
    texts = []
    _, n_in_dropped_strata = layout.dropped_strata
    if n_incomplete := layout.n_dropped - n_in_dropped_strata:
        members = f"{layout.member} was" if n_incomplete == 1 else f"{layout.member}s were"
        texts.append(f"{n_incomplete:,} incomplete {members} dropped.")
    smallest = record.smallest_pvalue()
    if smallest > alpha and not counts.stopped_early:
        cause = "The data are too few or too tied" if counts.exact else "n_resamples is too small"
        texts.append(
            f"{cause} for any p-value to reach {alpha:g}; "
            f"the smallest possible is {probability(smallest)}."
        )
    return texts


def caveats(record: Record, alpha: float) -> list[str]:
    """Return the reasons why the estimates or intervals may mislead. Some may be empty."""
    if not isinstance(record, PlanRecord):
        return []
    return [record.intervals(alpha).caveat, scale_note(record.plan, record.layout)]


def effects(record: PlanRecord, subject: str, alpha: float) -> str:
    """Return the report's sentence on the effects and their intervals."""
    plan = record.plan
    kind = "simultaneous " if plan.null.size > 1 else ""
    text = effects_text(plan, *printed_bounds(record, alpha), alpha, plan.alternative, kind)
    if record.layout.events and plan.scale.name == "ratio":
        text = f"the risk ratio {text}"
    return f"For {subject}, {text}."


def printed_bounds(record: PlanRecord, alpha: float) -> tuple[Floats, Floats]:
    """Return the confidence bounds. For coarse data, one that just passes 0 is printed as 0.

    That is a bound within a thousandth of `scale_step` of 0, if its interval contains 0.
    """
    lower, upper = record.intervals(alpha)[:2]
    tolerance = scale_step(record.plan) / 1000
    contains_zero = (lower <= 0) & (upper >= 0)
    return (
        np.where(contains_zero & (lower > -tolerance), 0.0, lower),
        np.where(contains_zero & (upper < tolerance), 0.0, upper),
    )


def printed_table(plan: Plan, frame: pd.DataFrame) -> Table:
    """Return estimates as a table, without standard errors below a tenth of `scale_step`."""
    if step := scale_step(plan):
        frame = frame.assign(se=frame["se"].mask(frame["se"] < step / 10))
    return effects_table(plan, frame) if "effect" in frame else Table.from_frame(frame)


def groups_table(record: PlanRecord) -> Table:
    """Return each group's or cell's size, estimate and standard error.

    For a censored response, the numbers of events and of censored times follow the size.
    """
    if record.cells is None:
        table = estimates_table(record, *record.group_estimates)
    else:
        table = Table.from_frame(record.cells)
    if record.follow_up is None:
        return table
    counts = Table.from_frame(record.follow_up.counts(None))
    after_n = table.n_labels + 1
    lines = zip([table.header, *table.rows], [counts.header, *counts.rows], strict=True)
    header, *rows = ([*line[:after_n], *events[-2:], *line[after_n:]] for line, events in lines)
    return Table(header, rows, table.n_labels)


def estimates_table(record: PlanRecord, estimates: Floats, errors: Floats) -> Table:
    """Return the table of the given estimates and standard errors, of shape (group, component)."""
    plan = record.plan
    layout = record.layout
    if plan.observed.traits.is_two_sample:
        return Table.from_frame(pd.DataFrame({"n": layout.sizes}, layout.group_index()))
    sizes = np.repeat(layout.sizes, len(plan.components))
    if layout.n_observed and not plan.observed.is_combined:
        sizes = np.ravel(layout.n_observed)
    name = plan.observed.traits.name
    if name in ("n", "se") or plan.observed.is_combined:
        name = "estimate"
    columns: dict[str, Any] = {"n": sizes}
    if layout.events:
        percent = "crude percent" if layout.is_adjusted else "percent"
        columns |= {"events": layout.events, percent: percentages(layout)}
    columns |= {name: estimates.ravel(), "se": errors.ravel()}
    return printed_table(plan, pd.DataFrame(columns, by_component(layout.group_index(), plan)))
