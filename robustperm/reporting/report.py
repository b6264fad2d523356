"""Formatting of the numbers and sentences in ``report()``."""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

from robustperm._caution import Caution, Invalidates, texts
from robustperm._options import confidence_level, listing
from robustperm._typing import Floats
from robustperm.plan import Plan
from robustperm.reporting.effects import effect_names, effects_frame, in_percent
from robustperm.resampling.scheme import Scheme

FLOOR_METHOD = "large-sample test, below the smallest permutation p-value"


def short(value: float, digits: int = 3) -> str:
    """Format to ``digits`` significant digits, keeping all whole digits of a value below 1e9."""
    # Adding 0.0 turns -0.0 into 0.0.
    is_whole = 10 ** (digits - 1) <= abs(value) < 1e9
    return f"{value:,.0f}" if is_whole else f"{value + 0.0:,.{digits}g}"


def distinct_formatter(*values: float) -> Callable[[float], str]:
    """Return `short` with the fewest digits, from 3 to 8, that keep the values distinct."""
    distinct = {float(f"{x:.8g}") for x in values}
    for digits in range(3, 9):
        if len({short(x, digits) for x in distinct}) == len(distinct):
            break
    return partial(short, digits=digits)


def p_equals(pvalue: float) -> str:
    """Return 'p = ...' to two digits, or more if rounding would cross a usual level."""
    for digits in range(2, 7):
        text = f"{pvalue:.{digits}g}"
        if all((float(text) <= level) == (pvalue <= level) for level in (0.001, 0.01, 0.05, 0.1)):
            break
    return f"p = {text}"


def sides(alternative: str) -> str:
    """Return 'two-sided', or a phrase such as 'one-sided, less'."""
    return alternative if alternative == "two-sided" else f"one-sided, {alternative}"


def interval(
    lower: float,
    upper: float,
    alpha: float,
    alternative: str,
    kind: str = "",
    write: Callable[[float], str] = short,
) -> str:
    """Return the phrase for a confidence interval or a one-sided bound.

    The open end of a one-sided interval is left out even if it is finite, as for a probability.
    """
    lower = -math.inf if alternative == "less" else lower
    upper = math.inf if alternative == "greater" else upper
    level = f"{kind}{confidence_level(alpha)} confidence"
    if math.isinf(lower) and math.isinf(upper):
        return f"the {level} interval is unbounded"
    if math.isinf(lower) or math.isinf(upper):
        side, bound = ("upper", upper) if math.isinf(lower) else ("lower", lower)
        return f"{level} {side} bound {write(bound)}"
    return f"{level} interval {write(lower)} to {write(upper)}"


def listed(items: Sequence[str], limit: int = 6) -> str:
    """Join the items with semicolons, counting those beyond the first ``limit``."""
    return "; ".join(items[:limit]) + (
        f"; and {len(items) - limit} more" if len(items) > limit else ""
    )


def floor_note(names: Iterable[Any]) -> str:
    """Return the sentence on the members of a family that report `FLOOR_METHOD`, or ""."""
    if not (quoted := listing(names, 5)):
        return ""
    return (
        f"For {quoted}, no permutation was more extreme than the data, so a smaller p-value comes "
        "from a large-sample test, which is not exact."
    )


def with_article(title: str) -> str:
    """Put 'The' before a title, in lower case unless it starts with an author's name below."""
    is_name = title.startswith(("Kolmogorov", "Cramér", "Khmaladze", "Chung"))
    return f"The {title if is_name else title[0].lower() + title[1:]}"


def paragraph(*sentences: str, cautions: Iterable[Caution], caveats: Iterable[str] = ()) -> str:
    """Join the sentences, then add each caution that warns or limits validity, and the caveats."""
    warnings = texts(x for x in cautions if x.warns or x.invalidates is not Invalidates.NOTHING)
    caution_sentences = (
        f"Caution: {text}" for text in dict.fromkeys([*warnings, *caveats]) if text
    )
    return " ".join([*filter(None, sentences), *caution_sentences])


def sample_text(nobs: int, n_dropped: int, unit: str, sizes: Sequence[str] = ()) -> str:
    """Return the sentence on how many observations were used and dropped."""
    text = f"The analysis used {nobs:,} {unit}s" + (f" ({', '.join(sizes)})" if sizes else "")
    dropped = f"; {n_dropped:,} more {'was' if n_dropped == 1 else 'were'} dropped"
    return f"{text}{dropped}." if n_dropped else f"{text}."


def effects_text(
    plan: Plan, lower: Floats, upper: Floats, alpha: float, alternative: str, kind: str = ""
) -> str:
    """Return a clause for each of the first six effects, with its estimate and its interval."""
    frame = effects_frame(plan, lower=lower, upper=upper)
    parts = []
    rows = zip(effect_names(plan), frame["effect"], frame["lower"], frame["upper"], strict=True)
    no_effect = float(plan.back_transformed(plan.observed.traits.no_effect))
    for name, effect, low, high in rows:
        write = partial(in_percent, plan, write=distinct_formatter(effect, low, high, no_effect))
        estimate = "infinite" if effect == math.inf else write(effect)
        parts.append(
            f"{name} was {estimate} ({interval(low, high, alpha, alternative, kind, write)})"
        )
    return listed(parts)


def one_estimate(
    subject: str, estimate: float, lower: float, upper: float, alpha: float, alternative: str
) -> str:
    """Return a sentence such as 'The mean of y was 2.1 (95% confidence interval ...)'.

    ``subject`` must start with "the".
    """
    write = distinct_formatter(estimate, lower, upper)
    bounds = interval(lower, upper, alpha, alternative, write=write)
    return f"T{subject[1:]} was {write(estimate)} ({bounds})."


def resamples_text(scheme: Scheme, noun: str) -> str:
    """Return the scheme's number of resamples; its limit if the tests may stop early."""
    if scheme.sequential is not None:
        return f"up to {scheme.sequential.max_resamples:,} random {noun}, with early stopping"
    return f"all {scheme.count:,} {noun}" if scheme.exact else f"{scheme.count:,} random {noun}"
