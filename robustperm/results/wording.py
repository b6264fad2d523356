"""The null hypothesis and the guarantee of a comparison, in words."""

from collections.abc import Hashable, Sequence

from robustperm.design.groupings import label_text
from robustperm.inference.plan import Plan
from robustperm.results.base import Layout, Wording

_CONVENTIONS = {"doubled": "twice the smaller tail", "absolute": "by absolute value"}


def joined(labels: Sequence[Hashable]) -> str:
    """'a', 'a and b', 'a, b and c'."""
    *first, last = map(label_text, labels)
    return f"{', '.join(first)} and {last}" if first else last


def word_alternative(effect: str, value: str, alternative: str, two_sided: str) -> str:
    if alternative == "two-sided":
        return f"{effect} is not {value} (two-sided, {_CONVENTIONS[two_sided]})"
    return f"{effect} is {alternative} than {value} (one-sided)"


def word_comparison(plan: Plan, layout: Layout) -> Wording:
    form, name = plan.form(), plan.estimator.name
    levels = layout.levels
    groups = joined(levels) if len(levels) <= 4 else f"all {len(levels)} groups"
    alternative = "At least two groups differ in it."
    if form.is_signed:
        (effect,) = plan.contrasts.labels
        alternative = word_alternative(effect, "0", plan.alternative, plan.two_sided)
    guarantee = "Exact if the groups have the same distribution. "
    if form.is_pivotal or plan.prepivots:
        guarantee += (
            "Valid in large samples if only the null hypothesis holds, whatever the groups' "
            "spreads and shapes."
        )
    else:
        guarantee += (
            "NOT valid, even in large samples, if they differ in spread or shape; "
            "prepivot='auto' would be."
        )
    return Wording(
        title=f"Permutation test of the {name} of {joined(layout.responses)}",
        null=f"The {name} of {joined(layout.responses)} is the same in {groups}.",
        alternative=alternative,
        statistic=form.title,
        prepivot=f"bootstrap, {plan.n_bootstrap:,} draws" if plan.prepivots else "",
        guarantee=guarantee,
    )
