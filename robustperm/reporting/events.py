"""Text for a binary response: its event counts, and the number needed to treat (NNT).

NNT = ceil(1 / |risk difference|). The ends of its interval are the same function of the confidence
bounds, except that there is no upper end if the interval of the risk difference contains 0.
"""

import math

from robustperm.plan import Plan
from robustperm.reporting.layout import Layout
from robustperm.reporting.report import listed


def percentages(layout: Layout) -> list[str]:
    """Return each group's percentage of events, formatted."""
    return [_percent(x / n) for x, n in zip(layout.events, layout.sizes, strict=True)]


def _percent(proportion: float) -> str:
    """Format with one decimal, or with enough for two digits of a rare outcome."""
    rarer = min(proportion, 1 - proportion)
    return f"{proportion:.{max(1, -1 - math.floor(math.log10(rarer))) if rarer else 1}%}"


def events_text(layout: Layout) -> str:
    """Return the report's sentence on the events; "" unless the response is binary."""
    if not layout.events:
        return ""
    groups = zip(layout.events, layout.sizes, percentages(layout), strict=True)
    counts = [f"{x:,} of {n:,} ({percent})" for x, n, percent in groups]
    if len(counts) > 1:
        counts = [
            f"{text} in {name}" for text, name in zip(counts, layout.level_names, strict=True)
        ]
    start = "Before adjustment, the" if layout.is_adjusted else "The"
    return f"{start} event occurred in {listed(counts)}."


def needed_to_treat(plan: Plan, layout: Layout, lower: float, upper: float) -> str:
    """Return the number needed to treat, 1 / |risk difference| rounded up, with its interval.

    ``lower`` and ``upper`` bound the risk difference. Equal risks get no interval, and an effect
    that is no difference of two risks gets "".
    """
    is_pairwise = sorted(plan.contrasts.matrix[0]) == [-1, 1] or layout.member == "pair"
    if len(layout.events) != 2 or plan.scale.name != "difference" or not is_pairwise:
        return ""
    if not (effect := plan.effects[0].item()):
        return "infinite, since the risks are equal"
    # The bounds of the risk difference, with the sign that makes the estimate positive.
    largest, smallest = (upper, lower) if effect > 0 else (-lower, -upper)

    def nnt(difference: float) -> str:
        # The tolerance keeps rounding error from raising a whole number by one.
        return f"{max(math.ceil(1 / abs(difference) - 1e-9), 1):,}"

    interval = f"{nnt(largest)} to {nnt(smallest)}" if smallest > 0 else f"{nnt(largest)} or more"
    if smallest <= 0 < largest:
        interval += ", which also holds no effect"
    return f"{nnt(effect)} for one {'more' if effect > 0 else 'fewer'} event (interval {interval})"
