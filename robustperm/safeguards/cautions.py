"""Data on which the theory of a form, of small strata or of a moved null fails."""

import numpy as np

from robustperm._caution import Caution, Diagnostic, Invalidates
from robustperm._typing import Floats
from robustperm.designs.observed import Observed
from robustperm.forms.base import Form
from robustperm.prepivots.edgeworth import Edgeworth
from robustperm.prepivots.table import Prepivots
from robustperm.resampling.tails import Tail
from robustperm.statistics.estimates import Moments
from robustperm.statistics.pool import middle

_SMALL_CELL = 10

NEEDS_A_PREPIVOT = Caution(
    "This form is not valid without a prepivot when the groups differ in spread or shape. Leave "
    "prepivot='auto' to make it so."
)
_FEWEST_EVENTS = 10


def form_cautions(form: Form, prepivots: Prepivots, unit: str) -> list[Caution]:
    if not prepivots.is_asymptotically_valid(form):
        return [NEEDS_A_PREPIVOT]
    return [*_of_many_responses(form, unit), *_of_imbalance(form, prepivots)]


def _of_many_responses(form: Form, unit: str) -> list[Caution]:
    hypothesis = form.hypothesis
    smallest = np.array(hypothesis.parameter.pool.n_units)[hypothesis.contrasts.any(axis=0)].min()
    if form.is_pooled or not form.is_pivotal or hypothesis.dimension < max(smallest, 2):
        return []
    rows, responses = ("subjects", "contrasts") if unit == "subject" else ("rows", "responses")
    text = (
        f"A group of {smallest} {rows} cannot estimate the covariance of {hypothesis.dimension} "
        f"{responses}, so the Wald statistic can miss clear effects. form='max_t' does without it."
    )
    return [Caution(text, Invalidates.NOTHING)]


def too_few_subjects(dimension: int) -> Caution:
    text = (
        f"The subjects are too few for a Wald statistic of {dimension} contrasts of the visits, so "
        "such a term was tested by its largest t. Pass form='max_t' for that, or form='auto'."
    )
    return Caution(text, Invalidates.NOTHING)


def _of_imbalance(form: Form, prepivots: Prepivots) -> list[Caution]:
    """The small group's values skew the permutation distribution, thinning the data's tail."""
    observed = Observed(form.hypothesis.parameter)
    sizes = np.array(observed.pool.n_units)
    is_two_means = (
        observed.traits.is_linear
        and observed.traits.permutes_groups
        and len(sizes) == 2
        and form.is_signed
    )
    is_corrected = prepivots.automatic or prepivots.counts(form) or prepivots.analytic is Edgeworth
    if not is_two_means or is_corrected or Tail.ABSOLUTE in form.tails:
        return []
    small, large = sizes.argsort()
    if sizes[small] >= 50 or 1.5 * sizes[small] > sizes[large]:
        return []
    variances = observed.as_tested(Moments.VARIANCE).variance.ravel() * sizes
    if variances[small] <= 4 * variances[large]:
        return []
    text = (
        "The smaller group has over twice the other's standard deviation. At these sizes that can "
        "make this test reject too often and its interval too short; prepivot='auto' holds the "
        "level."
    )
    return [Caution(text, Invalidates.AT_THESE_SIZES, warns=False)]


def shift_cautions(observed: Observed) -> list[Caution]:
    """Any shift, however small, parts tied groups, and then every other split looks milder."""
    pool = observed.pool
    sizes = np.array(pool.sizes)[:, None]
    tied = np.array([(x == middle(x)[:, None]).sum(axis=1) for x in pool.samples()])
    is_mostly_one_value = ((2 * tied >= sizes) & (tied > 2)).all(axis=0)
    if (varies := np.ptp(pool.values, axis=1) > 0).any():  # A change from baseline is 0 there.
        is_mostly_one_value &= varies
    if not (is_mostly_one_value & ((sizes - tied).min(axis=0) < _FEWEST_EVENTS)).any():
        return []
    text = (
        f"The data are mostly one value, and fewer than {_FEWEST_EVENTS} in a sample differ from "
        "it, as with rare events. Intervals and tests of a margin or a nonzero value can then be "
        "far too confident."
    )
    diagnostic = Diagnostic.BINARY if observed.traits.is_smooth else Diagnostic.TIES
    return [Caution(text, Invalidates.AT_THESE_SIZES, diagnostic)]


def displacement_cautions(errors: Floats) -> list[Caution]:
    if not (errors == 0).any():
        return []
    text = (
        "An effect has a standard error of 0, so its statistic is infinite however near the null "
        "value lies. Only a test of no effect can be trusted."
    )
    return [Caution(text, Invalidates.AT_THESE_SIZES, Diagnostic.BINARY)]


def strata_cautions(observed: Observed) -> list[Caution]:
    """Unlike a mean, an estimate can be biased in small cells, and strata add that bias up."""
    units = observed.pool.units
    if units is None or len(units.stratum_weights) == 1 or observed.traits.is_unbiased:
        return []
    counts = units.counts
    is_biased = (counts.min(axis=1) < _SMALL_CELL) & (counts.max(axis=1) > counts.min(axis=1))
    if units.stratum_weights[is_biased].sum() < 0.25:
        return []
    text = (
        f"Many strata have unequal groups of under {_SMALL_CELL} {units.noun}s. The "
        f"{observed.traits.name} of so few can be biased, by more in the smaller group, and more "
        "strata do not cure that. Strata that assigned the groups in equal shares may be merged."
    )
    return [Caution(text, Invalidates.AT_THESE_SIZES, warns=False)]
