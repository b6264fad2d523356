"""Forms and prepivots that do not suit the data."""

import numpy as np

from robustperm.diagnostics.caution import Caution, Voids
from robustperm.forms.base import Form
from robustperm.prepivot.edgeworth import Edgeworth
from robustperm.prepivot.table import Prepivots
from robustperm.resampling.tails import Tail
from robustperm.statistics.estimates import Order

NEEDS_A_PREPIVOT = Caution(
    "This form is not valid without a prepivot when the groups differ in spread or shape. Leave "
    "prepivot='auto' to make it so."
)


def form_cautions(form: Form, prepivots: Prepivots) -> list[Caution]:
    if not (form.is_pivotal or prepivots.changes(form)):
        return [NEEDS_A_PREPIVOT]
    return [*_of_many_responses(form), *_of_imbalance(form, prepivots)]


def _of_many_responses(form: Form) -> list[Caution]:
    hypothesis = form.hypothesis
    smallest = np.array(hypothesis.estimator.pool.sizes)[hypothesis.contrasts.any(axis=0)].min()
    if not form.is_pivotal or hypothesis.dimension < max(smallest, 2):
        return []
    text = (
        f"A group of {smallest} rows cannot estimate the covariance of {hypothesis.dimension} "
        "responses, so the Wald statistic can miss clear effects. form='max_t' does without it."
    )
    return [Caution(text, Voids.NOTHING)]


def _of_imbalance(form: Form, prepivots: Prepivots) -> list[Caution]:
    """The small group's values skew the permutation distribution, thinning the data's tail."""
    estimator = form.hypothesis.estimator
    sizes = np.array(estimator.pool.sizes)
    is_two_means = estimator.has_third_cumulant and len(sizes) == 2 and form.is_signed
    is_corrected = prepivots.automatic or prepivots.counts(form) or prepivots.analytic is Edgeworth
    if not is_two_means or is_corrected or Tail.ABSOLUTE in form.tails:
        return []
    small, large = sizes.argsort()
    if sizes[small] >= 50 or 1.5 * sizes[small] > sizes[large]:
        return []
    variances = estimator.on_observed(Order.VARIANCE).variance.ravel() * sizes
    if variances[small] <= 4 * variances[large]:
        return []
    text = (
        "The smaller group has over twice the other's standard deviation. At these sizes that can "
        "make this test reject too often and its interval too short; prepivot='auto' holds the "
        "level."
    )
    return [Caution(text, Voids.AT_THESE_SIZES, warns=False)]
