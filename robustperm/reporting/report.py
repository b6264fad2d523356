"""The sentences of ``report()`` on the sample and the tests, and their joining."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

from robustperm._caution import Caution, Invalidates, texts
from robustperm._options import listing
from robustperm.reporting import describe
from robustperm.reporting.effect_table import Effects
from robustperm.reporting.formats import (
    as_given,
    capitalized,
    counted,
    joined,
    listed,
    number,
    probability,
)
from robustperm.reporting.layout import Layout, Wording
from robustperm.reporting.record import PlanRecord, Record
from robustperm.safeguards.base import ComputedPValue
from robustperm.statistics.traits import Scope

_AUTHORS = "Kolmogorov", "Cramér", "Khmaladze", "Chung"


def paragraph(*sentences: str, cautions: Iterable[Caution], caveats: Iterable[str] = ()) -> str:
    """Join the sentences, then add each caution that warns or limits validity, and the caveats."""
    warnings = texts(x for x in cautions if x.warns or x.invalidates is not Invalidates.NOTHING)
    notes = (f"Caution: {text}" for text in dict.fromkeys([*warnings, *caveats]) if text)
    return " ".join([*filter(None, sentences), *notes])


def with_article(title: str) -> str:
    """Put 'the' before a title, in lower case unless it starts with an author's name."""
    return f"the {title if title.startswith(_AUTHORS) else title[0].lower() + title[1:]}"


def sides(alternative: str) -> str:
    """Return 'two-sided', or a phrase such as 'one-sided, less'."""
    return alternative if alternative == "two-sided" else f"one-sided, {alternative}"


def sample_size(layout: Layout, by_group: bool = True) -> str:
    """Return the sentence on how many observations were used and dropped."""
    unit = "value" if layout.member == "pair" and len(layout.levels) == 1 else layout.member
    text = f"The analysis used {counted(layout.nobs, unit)}"
    if by_group and 1 < len(layout.sizes) <= 6 and sum(layout.sizes) == layout.nobs:
        sizes = zip(layout.sizes, layout.level_names, strict=True)
        text += f" ({', '.join(f'{n:,} in {name}' for n, name in sizes)})"
    if n := layout.n_incomplete:
        text += f"; {n:,} more {'was' if n == 1 else 'were'} dropped for missing data"
    return f"{text}."


def sample(record: Record, words: Wording, by_group: bool) -> str:
    """Return the sentences on the observations, clusters, strata, missing values and events."""
    layout = record.layout
    parts = [sample_size(layout, by_group)]
    parts += [f"There were {text}" for x, text in words.design if x in ("Strata", "Clusters")]
    parts += [sentence for _, sentence in layout.missing_data_facts()]
    if layout.weights is not None:
        size = number(sum(layout.effective_sizes))
        parts.append(f"With the weights, the effective sample size was {size}.")
    if record.follow_up is not None:
        parts.append(record.follow_up.sentence(record.curve_names))
    return " ".join(parts)


def effects_text(effects: Effects, has_pvalues: bool) -> str:
    """Return the sentence on the effects and their intervals; "" if there are none."""
    if not (clauses := effects.clauses(has_pvalues)):
        return ""
    lead = "with simultaneous confidence intervals, " if effects.is_adjusted else ""
    return capitalized(f"{lead}{clauses}.")


def intervals_and_adjustment(effects: Effects, family: str) -> str:
    """Return the sentences on how the intervals were found, and the p-values adjusted."""
    methods = {row.interval_method.partition(" at alpha")[0]: None for row in effects.rows}
    start = "The intervals were" if len(effects.rows) > 1 else "The interval was"
    text = f"{start} obtained {' or '.join(filter(None, methods))}." if any(methods) else ""
    if not effects.is_adjusted:
        return text
    return f"{text} Each effect had its own test, adjusted by a max-t step-down {family}.".strip()


def estimand(record: Record) -> str:
    """Return the sentence on how strata are averaged; "" if they are not."""
    if not isinstance(record, PlanRecord) or record.layout.strata is None:
        return ""
    if record.plan.observed.traits.scope is Scope.MODEL:
        return ""
    return "The estimates are averages over the strata, weighted by stratum size."


def _settings(record: Record, words: Wording) -> str:
    shift = [f"shift {as_given(record.shift)}"] if record.shift else []
    alternative = record.plan.alternative if isinstance(record, PlanRecord) else record.alternative
    sided = [] if alternative is None else [*shift, sides(alternative)]
    return "; ".join([*sided, describe.resamples(record, words)])


def outcome(record: Record, words: Wording) -> str:
    """Return the reported p-value, after the statistic if the p-value is that statistic's."""
    text = f"p = {probability(record.pvalue)}"
    text += ", the smallest possible" if record.is_smallest_possible else ""
    is_resampled = record.reported_safeguard is None and math.isfinite(record.statistic)
    return f"{describe.statistic(record, words)}, {text}" if is_resampled else text


def one_test(record: Record, words: Wording) -> str:
    """Return a clause on the test that gave the p-value, which starts in lower case."""
    name = with_article(describe.test_name(record, words))
    settings = _settings(record, words)
    if (safeguard := record.reported_safeguard) is None:
        return f"{name} gave {outcome(record, words)} ({settings})"
    text = f"{safeguard.title} gave {outcome(record, words)}"
    if not safeguard.replaces_permutation:
        other = f"{describe.resampled_outcome(record, words)}; {settings}"
        return (
            f"{text}; the procedure reports the larger of this and the p-value of {name} ({other})"
        )
    if isinstance(record.reported, ComputedPValue):
        settings = sides(record.alternative) if record.alternative else ""
    return f"{text} ({settings})" if settings else text


def outcomes(tests: Mapping[str, tuple[Record, Wording]]) -> str:
    """Return a clause with the statistic and the p-value of each of several tests."""
    return listed([f"for {name}, {outcome(*test)}" for name, test in tests.items()], 15)


def joint_tests(tests: Mapping[str, tuple[Record, Wording]]) -> str:
    """Return the sentence on those of the tests that have several effects, or ""."""
    joint = {
        name: (record, words)
        for name, (record, words) in tests.items()
        if not isinstance(record, PlanRecord) or record.plan.null.size > 1
    }
    return f"The joint tests gave: {outcomes(joint)}." if joint else ""


def several_tests(tests: Mapping[str, tuple[Record, Wording]]) -> str:
    """Return the sentences on which test gave the p-value of each of several."""
    members: dict[str, list[str]] = {}
    for name, (record, words) in tests.items():
        text = f"{with_article(describe.test_name(record, words))} ({_settings(record, words)})"
        if (safeguard := record.reported_safeguard) is not None:
            other = f", as the procedure reports the larger of that and the one from {text}"
            if safeguard.replaces_permutation:
                other = (
                    ""
                    if isinstance(record.reported, ComputedPValue)
                    else f" ({_settings(record, words)})"
                )
            text = safeguard.title + other
        members.setdefault(text, []).append(name)
    if len(members) == 1:
        return f"Each test's p-value is from {next(iter(members))}."
    return " ".join(
        capitalized(f"for {joined(names)}, the p-value is from {text}.")
        for text, names in members.items()
    )


def floor_note(names: Iterable[Any]) -> str:
    """Return the sentence on p-values that replace the smallest possible one, or ""."""
    if not (quoted := listing(names, 5)):
        return ""
    return (
        f"For {quoted}, no permutation was more extreme than the data, so a smaller p-value comes "
        "from a large-sample test, which is not exact."
    )
