"""Each group's size and estimate, as a table and in sentences, and the number needed to treat."""

import math
from typing import Any

import numpy as np
import pandas as pd

from robustperm._options import confidence_level
from robustperm._typing import Floats
from robustperm.inputs.groupings import named_levels
from robustperm.reporting.effect_table import Effect
from robustperm.reporting.effects import by_component
from robustperm.reporting.formats import capitalized, joined, listed
from robustperm.reporting.layout import Layout
from robustperm.reporting.phrases import phrases_of
from robustperm.reporting.record import PlanRecord, Record
from robustperm.reporting.sentences import quotient
from robustperm.reporting.summary import MAX_ROWS, Table
from robustperm.reporting.wording import scale_step

_MAX_REPORTED = 12


def groups_frame(record: Record, estimates: tuple[Floats, Floats] | None = None) -> pd.DataFrame:
    """Return each group's or cell's n, any counts of events, and any estimate with its se.

    ``estimates`` and their standard errors, of shape (group, component), replace the record's.
    """
    layout = record.layout
    frame = pd.DataFrame({"n": layout.sizes}, layout.group_index())
    if isinstance(record, PlanRecord) and record.cells is not None:
        frame = record.cells.set_axis(["n", "estimate", "se"], axis=1)
    elif isinstance(record, PlanRecord) and not record.plan.observed.traits.is_two_sample:
        plan = record.plan
        columns: dict[str, Any] = {"n": np.repeat(layout.sizes, len(plan.components))}
        if layout.n_observed and not plan.observed.is_combined:
            columns["n"] = np.ravel(layout.n_observed)
        if layout.events:
            columns["events"] = layout.events
        values, errors = estimates or record.group_estimates
        columns |= {"estimate": values.ravel(), "se": errors.ravel()}
        frame = pd.DataFrame(columns, by_component(layout.group_index(), plan))
    if record.follow_up is not None:
        for name, counts in list(record.follow_up.counts(None).items())[::-1]:
            frame.insert(1, name, counts.to_numpy())
    return frame


def _texts(record: Record, frame: pd.DataFrame, digits: int | None) -> list[list[str]]:
    """Return each estimate and its standard error."""
    step = scale_step(record.plan) if isinstance(record, PlanRecord) else 0.0
    pairs = zip(frame["estimate"], frame["se"], strict=True)
    return [Effect((), effect=x, se=se, step=step).texts(digits)[:2] for x, se in pairs]


def statistic_name(record: Record) -> str:
    """Return the heading of the groups' estimates, such as 'median' or 'orders / sessions'."""
    if not isinstance(record, PlanRecord):
        return "mean"
    observed = record.plan.as_difference.observed
    if phrases_of(observed).is_quotient:
        return quotient(record.layout)
    if record.layout.events:
        return "adjusted risk" if record.layout.is_adjusted else "risk"
    if record.cells is not None:
        return str(record.cells.columns[1])
    is_unclear = observed.is_combined or observed.traits.name in ("n", "events", "censored")
    return "estimate" if is_unclear else observed.traits.name


def groups_table(record: Record, frame: pd.DataFrame, digits: int | None) -> Table:
    """Format a `groups_frame`."""
    if "estimate" not in frame:
        return Table.from_frame(frame, digits)
    texts = np.full((len(frame), 2), "", object)
    texts[:MAX_ROWS] = _texts(record, frame.iloc[:MAX_ROWS], digits)
    columns = {statistic_name(record): texts[:, 0], "std. error": texts[:, 1]}
    return Table.from_frame(frame.drop(columns=["estimate", "se"]).assign(**columns))


def groups_text(record: Record, frame: pd.DataFrame, subject: str) -> str:
    """Return the report's sentences on a `groups_frame`; "" if it is long or has no estimates."""
    layout = record.layout
    if "estimate" not in frame or len(frame) > _MAX_REPORTED:
        return ""
    levels = (frame.index.get_level_values(i) for i in range(frame.index.nlevels))
    by_level = (_named(level.tolist(), level.name) for level in levels)
    names = [", ".join(cell) for cell in zip(*by_level, strict=True)]
    sentences = []
    if layout.events:
        counts = zip(frame["events"], frame["n"], names, strict=True)
        parts = [f"{x:,} of {n:,} ({_percent(x / n)}) for {name}" for x, n, name in counts]
        sentences.append(f"The event ({joined(layout.responses)}) occurred in {_series(parts)}.")
        subject = "the risk"
    if layout.is_adjusted or not layout.events:
        parts = [
            f"{estimate} ({f'SE {se}, ' if se else ''}n = {n:,}) for {name}"
            for (estimate, se), n, name in zip(
                _texts(record, frame, None), frame["n"], names, strict=True
            )
        ]
        sentences.append(capitalized(f"{_adjustment(layout)}{subject} was {_series(parts)}."))
    return " ".join(sentences)


def _named(labels: list[Any], name: Any) -> tuple[str, ...]:
    """Return `named_levels`, and for the cells of a factorial design 'x, dose 1'."""
    factors = str(name).split(":")
    if len(factors) == 1 or any(not isinstance(x, tuple) or len(x) != len(factors) for x in labels):
        return named_levels(labels, name)
    by_factor = map(named_levels, zip(*labels, strict=True), factors)
    return tuple(map(", ".join, zip(*by_factor, strict=True)))


def _series(parts: list[str]) -> str:
    return " and ".join(parts) if len(parts) == 2 else listed(parts, _MAX_REPORTED)


def _adjustment(layout: Layout) -> str:
    names = [*layout.covariates, *([] if layout.strata is None else [layout.strata])]
    return f"adjusted for {joined(names)}, " if names else ""


def _percent(proportion: float) -> str:
    """Format with one decimal, or with enough for two digits of a rare outcome."""
    rarer = min(proportion, 1 - proportion)
    return f"{proportion:.{max(1, -1 - math.floor(math.log10(rarer))) if rarer else 1}%}"


def needed_to_treat(record: PlanRecord, row: Effect, alpha: float) -> str:
    """Return 1 / |risk difference| rounded up, with its interval; "" for any other effect.

    It is given only if the interval of the risk difference excludes 0. Otherwise that of its
    inverse would run from a benefit through infinity to a harm.
    """
    plan = record.plan
    is_pairwise = sorted(plan.contrasts.matrix[0]) == [-1, 1] or record.layout.member == "pair"
    is_risk_difference = len(record.layout.events) == 2 and plan.scale.name == "difference"
    if not (is_pairwise and is_risk_difference and row.lower * row.upper > 0 and row.effect):
        return ""
    # The tolerance keeps rounding error from raising a whole number by one.
    estimate, *bounds = (
        max(math.ceil(1 / abs(x) - 1e-9), 1) for x in (row.effect, row.lower, row.upper)
    )
    interval = f"CI {min(bounds):,} to {max(bounds):,}"
    if row.alternative != "two-sided":
        interval = f"upper confidence bound {max(bounds):,}"
    change = "more" if row.effect > 0 else "fewer"
    return f"{estimate:,} for one {change} event ({confidence_level(alpha)} {interval})"
