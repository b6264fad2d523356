"""What each design says for itself: its subject, its null hypothesis and when it is exact."""

from functools import partial

import numpy as np

from robustperm._caution import Diagnostic
from robustperm.inputs.groupings import label_text
from robustperm.plan import Plan
from robustperm.reporting.effects import contrast_labels, effect_labels, written
from robustperm.reporting.layout import Layout
from robustperm.reporting.phrases import phrases_of
from robustperm.reporting.regression_sentences import of_regression
from robustperm.reporting.summary import number
from robustperm.reporting.wording import IN_CLUSTERS, OF_RESIDUALS, Sentences, claims, few, joined
from robustperm.scaled_plan import is_rescaled
from robustperm.statistics.estimates import Moments
from robustperm.statistics.traits import Kind, Scope, Traits

_OWN_FORM = (
    "your own form is that it changes continuously with the effects, and is not flat where it is "
    "large"
)
_OWN_FUNCTION = (
    "your own function is that its estimate is about normal, with a standard error that can be "
    "estimated; a maximum, for one, is not"
)
_JACKKNIFE = (
    "Standard errors are the jackknife's, which fails for quantiles; form='difference' needs none."
)


def sentences(plan: Plan, layout: Layout) -> Sentences:
    own = _of_design(plan, layout)
    if layout.seen:
        own = own._replace(scope=f"{own.scope}, given the assumption on missing values")
        if plan.observed.traits.permutes_groups and plan.is_exact:
            own = own._replace(exactness=_exactness_with_gaps(plan, layout))
    return own._replace(design=own.design + layout.missing_rows())


def _exactness_with_gaps(plan: Plan, layout: Layout) -> str:
    if plan.offsets is not None:
        return "Not exact, since a shift in the values may also change which are missing."
    units = f"{plan.scheme.unit}s"
    alike = f"the groups' {units} are alike both in their values and in which are missing"
    if layout.covariates:
        alike = (
            f"the {units} were assigned at random, and the groups change neither their values nor "
            "which are missing"
        )
    return f"Splits are exact only if {alike}."


def _of_design(plan: Plan, layout: Layout) -> Sentences:
    if layout.member == "pair":
        return _of_pairs(plan, layout)
    if layout.member == "subject":
        return _of_visits(plan, layout)
    if plan.observed.traits.scope is Scope.MODEL:
        return of_regression(plan, layout)
    if plan.observed.traits.kind is Kind.ASSOCIATION:
        return _of_correlation(plan, layout)
    return _of_groups(plan, layout)


def _of_groups(plan: Plan, layout: Layout) -> Sentences:
    exactness = plan.scheme.exactness("")
    if not plan.is_exact:
        exactness = "Not exact at any sample size, since the null does not make the groups alike."
    elif plan.offsets is not None:
        shift = "shift in" if _fixes_every_shift(plan) else "least-squares shifts that meet"
        shift = "factor in" if is_rescaled(plan) else shift
        exactness = plan.scheme.exactness(f"the {shift} the null")
    scope = "whatever the groups' spreads and shapes" + _in_clusters(plan)
    own = Sentences("Permutation", _subject(plan, layout), _null(plan, layout), exactness, scope)
    return _with_users_code(own, plan)


def _in_clusters(plan: Plan) -> str:
    return IN_CLUSTERS if plan.scheme.unit == "cluster" else ""


def _with_users_code(own: Sentences, plan: Plan) -> Sentences:
    traits = plan.observed.traits
    condition = _OWN_FUNCTION if phrases_of(plan.observed).is_user_function else ""
    if not plan.form.is_monotone_in_t:
        condition = _OWN_FORM
    is_jackknifed = not traits.has_variance and plan.moments != Moments.ESTIMATE
    return own._replace(condition=condition, notes=(_JACKKNIFE,) if is_jackknifed else ())


def _subject(plan: Plan, layout: Layout) -> str:
    """Such as 'the median of score'. The strata's medians do not average to the group's."""
    is_averaged = layout.strata is not None and not plan.observed.traits.is_linear
    return _statistic_of(plan, layout) + (" (averaged over strata)" if is_averaged else "")


def _statistic_of(plan: Plan, layout: Layout) -> str:
    observed = plan.observed
    phrases = phrases_of(observed)
    if observed.is_combined:  # Not "the median of b - a", which is something else.
        combined = few(plan.components, "contrasts")
        return f"the {observed.traits.name} of {few(layout.responses)} (combined as {combined})"
    if phrases.component:
        each = f"each {phrases.component} of {label_text(layout.responses[0])}"
        return f"the {observed.traits.name} of {each}"
    names = plan.components if observed.traits.is_per_response else layout.responses
    if phrases.conjunction != "and":
        both = f" {phrases.conjunction} ".join(map(label_text, names))
        return f"the {observed.traits.name} of {both}"
    return f"the {observed.traits.name} of {few(names)}"


def _null(plan: Plan, layout: Layout) -> str:
    levels = layout.names
    labels = contrast_labels(plan)
    what = _subject(plan, layout)
    if plan.observed.traits.is_two_sample:
        (effect,) = labels
        (weights,) = plan.contrasts.matrix
        value = written(plan, plan.null.item())
        if not phrases_of(plan.observed).event:
            return f"The kernel's expected value for {effect} is {value}."
        level, reference = (label_text(levels[i]) for i in (weights.argmax(), weights.argmin()))
        event = phrases_of(plan.observed).event.format(level=level, reference=reference)
        it = "P" if plan.scale.is_ratio else "that"
        return f"{effect} = {value}, where {it} is the chance that {event}, ties counted half."
    if plan.offsets is None and plan.contrasts.implicit:
        groups = joined(levels) if len(levels) <= 4 else f"all {len(levels)} groups"
        return f"T{what[1:]} is the same in {groups}."
    values = [
        row[0] if len(set(row)) == 1 else f"({', '.join(row)})"
        for row in ([written(plan, x) for x in own] for own in plan.null)
    ]
    return f"For {what}: {claims(labels, values)}."


def _fixes_every_shift(plan: Plan) -> bool:
    """Otherwise many shifts meet the null, and the test is exact for just one of them."""
    pool = plan.observed.pool
    rank = np.linalg.matrix_rank(plan.contrasts.matrix)
    return rank == len(pool.sizes) - 1 and plan.observed.dimension == len(pool.values)


def is_of_differences(traits: Traits) -> bool:
    """Of pairs: whether only the differences have the statistic, as they have a median."""
    return not traits.is_linear and traits.kind is not Kind.RANK


def _of_pairs(plan: Plan, layout: Layout) -> Sentences:
    traits = plan.observed.traits
    response = joined(layout.responses)
    has_both = len(layout.levels) == 2
    phrases = phrases_of(plan.observed)
    (label,) = contrast_labels(plan)
    value = written(plan, plan.null.item())
    notes = []
    null = f"The {traits.name} of {label} is {value}."
    if phrases.event:
        null = f"{label} is {value}: the chance that {phrases.event}, ties counted half."
    what = "" if phrases.event else " difference"
    effect = "" if has_both or phrases.event else "It"
    if not traits.has_variance:
        notes.append("The standard error is the jackknife's, which fails for quantiles.")
    if is_of_differences(traits):
        what = " of the differences"
        effect = "It"
        if Diagnostic.NO_SYMMETRY in plan.scheme.diagnostics:
            notes.append(
                "Sign flips can test only a centre, such as a median, so this is a bootstrap."
            )
    if plan.scale.name != "difference" and not phrases.event:
        what = ""
        effect = ""
        null = f"For the means: {label} = {value}."
    if response != "y":
        what += f" {'in' if what else 'of'} {response}"
    heading = "Paired"
    scope = "whatever the shapes and the dependence within pairs"
    exactness = plan.scheme.exactness("")
    if not has_both:
        heading = "One-sample"
        what = f" of {response}"
        scope = "whatever the distribution's shape"
        if plan.scheme.flips_signs and layout.clusters is None:
            exactness = "Exact if each value is symmetric about the null value."
    exactness = phrases.exactness or exactness
    if layout.clusters is not None and not layout.seen:
        exactness = (
            "Exact if the conditions were assigned at random, alike within each cluster, and make "
            "no difference."
        )
    if plan.offsets is not None and is_rescaled(plan):
        exactness = (
            "Exact if the values of a pair are exchangeable once one is divided by the ratio."
        )
    if not plan.is_exact:
        exactness = "Not exact, since this null does not make the differences symmetric."
    subject = f"the {traits.name}{what}"
    scope = scope + _in_clusters(plan)
    return Sentences(heading, subject, null, exactness, scope, effect=effect, notes=tuple(notes))


def _of_visits(plan: Plan, layout: Layout) -> Sentences:
    traits = plan.observed.traits
    scheme = plan.scheme
    phrases = phrases_of(plan.observed)
    subject = (
        f"the {traits.name} of {f' {phrases.conjunction} '.join(map(label_text, layout.responses))}"
    )
    exactness = phrases.exactness or scheme.exactness("")
    if not plan.is_exact:
        exactness = "Not exact, since the null is not that of no effect."
    elif scheme.flips_signs and plan.tested.scale.name != "difference":
        exactness = "Sign flips are not exact on this scale."
    elif scheme.flips_signs and not layout.seen:
        exactness = (
            f"Sign flips are exact if the {scheme.unit}s' contrasts are symmetric about the null."
        )
    elif traits.permutes_groups and plan.observed.pool.units is None:
        exactness = "Splits are exact if the groups' subjects have one distribution."
    levels = "some or all levels" if layout.seen else "every level"
    design = f"{layout.nobs:,}, each at {levels} of {joined(layout.within)}"
    design += f", in groups by {joined(layout.between)}." if layout.between else "."
    labels = effect_labels(plan)
    own = Sentences(
        "Repeated-measures",
        subject,
        f"For {subject}: {claims(labels, map(partial(written, plan), plan.null.flat))}.",
        exactness,
        "whatever the shapes, spreads and correlations" + _in_clusters(plan),
        effect=labels[0],
        design=(("Subjects", design),),
    )
    return _with_users_code(own, plan)


def _of_correlation(plan: Plan, layout: Layout) -> Sentences:
    subject = f"the {'partial ' if layout.covariates else ''}{plan.observed.traits.name}"
    subject += f" of {joined(layout.responses)}"
    null = f"T{subject[1:]} is {number(plan.null.item())}."
    exactness = plan.scheme.exactness("")
    own = Sentences("Permutation", subject, null, exactness, "however else they are dependent")
    if layout.covariates:
        row = "Covariates", f"{joined(layout.covariates)}, taken out by least squares."
        return own._replace(exactness=OF_RESIDUALS, design=(row,))
    if plan.offsets is not None:
        return own._replace(
            exactness="Not exact, since the null does not make the variables independent."
        )
    return own
