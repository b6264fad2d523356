"""What is said of a yes-or-no response: its events, and the number needed to treat."""

import math

from robustperm.plan import Plan
from robustperm.reporting.layout import Layout
from robustperm.reporting.report import listed


def percentages(layout: Layout) -> list[str]:
    return [_percent(x / n) for x, n in zip(layout.events, layout.sizes, strict=True)]


def _percent(share: float) -> str:
    """One decimal, or enough for two digits of a rare outcome."""
    rarer = min(share, 1 - share)
    return f"{share:.{max(1, -1 - math.floor(math.log10(rarer))) if rarer else 1}%}"


def events_text(layout: Layout) -> str:
    if not layout.events:
        return ""
    groups = zip(layout.events, layout.sizes, percentages(layout), strict=True)
    counts = [f"{x:,} of {n:,} ({percent})" for x, n, percent in groups]
    if len(counts) > 1:
        counts = [f"{text} in {name}" for text, name in zip(counts, layout.names, strict=True)]
    start = "Before adjustment, the" if layout.is_adjusted else "The"
    return f"{start} event occurred in {listed(counts)}."


def needed_to_treat(plan: Plan, layout: Layout, lower: float, upper: float) -> str:
    """For one difference of two risks: its reciprocal, rounded up."""
    is_a_pair = sorted(plan.contrasts.matrix[0]) == [-1, 1] or layout.member == "pair"
    if len(layout.events) != 2 or plan.scale.name != "difference" or not is_a_pair:
        return ""
    if not (effect := plan.effects[0].item()):
        return "infinite, since the risks are equal"
    far, near = (upper, lower) if effect > 0 else (-lower, -upper)

    def count(difference: float) -> str:
        return f"{max(math.ceil(1 / abs(difference) - 1e-9), 1):,}"

    reach = f"{count(far)} to {count(near)}" if near > 0 else f"{count(far)} or more"
    if near <= 0 < far:
        reach += ", which also holds no effect"
    return f"{count(effect)} for one {'more' if effect > 0 else 'fewer'} event (interval {reach})"
