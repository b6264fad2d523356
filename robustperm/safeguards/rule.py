"""The default's rule: keep the exact test, and where the data cast doubt on it, ask another.

The largest of several p-values keeps every guarantee that any one of them has. The rule is the same
at every size, and for one test or for one of each of many columns.
"""

from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from robustperm._caution import Caution, Doubt, Voids, warn_of
from robustperm._typing import Booleans
from robustperm.forms.two_way import TwoWayF
from robustperm.plan import Plan, track
from robustperm.resampling.progress import share, steps
from robustperm.resampling.run import NullDistribution
from robustperm.safeguards.base import Bonferroni, Opinion, PValue, largest
from robustperm.safeguards.cautions import (
    displacement_cautions,
    form_cautions,
    shift_cautions,
    strata_cautions,
)
from robustperm.safeguards.checks import check_direction, check_variance
from robustperm.safeguards.correlation import StudentsLaw
from robustperm.safeguards.diagnostics import find_doubts, visit_rotation
from robustperm.safeguards.huynh_feldt import HuynhFeldt
from robustperm.safeguards.likelihood import LikelihoodTests, has_a_likelihood
from robustperm.safeguards.melded import Melded, is_too_blunt
from robustperm.safeguards.proportions import proportions_opinion
from robustperm.safeguards.ratios import AtEachNull, ratio_of_proportions
from robustperm.safeguards.score_test import ScoreTest
from robustperm.safeguards.skewness import skewness_cautions
from robustperm.safeguards.weighted_risks import (
    WithEffectiveCounts,
    has_few_weighted_events,
)
from robustperm.safeguards.welch_edgeworth import WelchEdgeworth, WithLogVariances
from robustperm.safeguards.wider_errors import wider_errors
from robustperm.scaled_plan import ScaledPlan
from robustperm.statistics.estimates import Moments

AT_THE_QUANTILE = (Doubt.TIES, Doubt.FEW_BEYOND, Doubt.NO_SYMMETRY)
_EVERY_TEST = np.ones(1, bool)
_FEW_EVENTS = (
    "With the weights, the rarer outcome is worth only a few rows in some group, so tests and "
    "intervals can claim too much."
)


@dataclass(frozen=True)
class Review:
    """What the default makes of a plan's data, before any resampling."""

    plan: Plan
    findings: dict[Doubt, Booleans] = field(default_factory=dict)  # By test.
    opinion: Opinion | None = None

    @property
    def doubts(self) -> tuple[Doubt, ...]:
        return tuple(doubt for doubt, flags in self.findings.items() if flags.any())

    def has(self, *doubts: Doubt) -> Booleans:
        """By test: whether it raises any of these doubts, or any at all."""
        flags = [own for doubt, own in self.findings.items() if not doubts or doubt in doubts]
        return np.logical_or.reduce([np.zeros(self.plan.n_tests, bool), *flags])

    @property
    def stands_alone(self) -> bool:
        return self.opinion is not None and self.opinion.stands_alone

    @property
    def far_opinion(self) -> Opinion | None:
        """For levels too small for resampling to reach, as among many hypotheses."""
        has_a_far_form = isinstance(self.opinion, WelchEdgeworth | AtEachNull | ScoreTest)
        if self.opinion is not None and not has_a_far_form:
            return self.opinion
        if isinstance(self.plan, ScaledPlan):
            return AtEachNull(self.plan, partial(_opinion_on_a_scale, True))
        return _large_sample_opinion(self, beyond_resolution=True)

    def unanswered(self, cautions: list[Caution]) -> list[Caution]:
        answered = self.opinion.answers if self.opinion else ()
        return [caution for caution in cautions if caution.doubt not in answered]

    def data_cautions(self) -> list[Caution]:
        """Those that do not depend on the form."""
        plan, observed = self.plan.tested, self.plan.tested.observed
        found = plan.scheme.cautions()
        if observed.has_every_variance:  # Other tests make no large-sample claim.
            found += observed.cautions(plan.moments)
        found += strata_cautions(observed)
        if plan.offsets is not None and observed.traits.is_location:
            found += shift_cautions(observed)
        elif plan.offsets is not None:
            found += displacement_cautions(plan.effects[1])
        return self.unanswered(found)

    def cautions(self) -> list[Caution]:
        plan = self.plan.tested
        found = [
            *plan.cautions,
            *form_cautions(plan.form, plan.prepivots, plan.scheme.unit),
            *self.data_cautions(),
        ]
        if self.opinion is not None and self.opinion.caveat:
            found.append(Caution(self.opinion.caveat, Voids.AT_THESE_SIZES, warns=False))
        is_guarded = plan.null.size == 1 and not isinstance(self.plan, ScaledPlan)
        if not is_guarded and has_few_weighted_events(self.plan.as_a_difference):
            found.append(Caution(_FEW_EVENTS, Voids.AT_THESE_SIZES))
        return found + self._skewness_cautions()

    def _skewness_cautions(self) -> list[Caution]:
        """A named prepivot takes no safeguard test, but gets the same warnings as the default."""
        plan, observed = self.plan.tested, self.plan.tested.observed
        if plan.prepivots.automatic:
            if self.stands_alone or (observed.traits.is_location and not self.doubts):
                return []
            return skewness_cautions(observed, plan.contrasts.matrix)
        if (
            plan.moments == Moments.ESTIMATE
            or not plan.prepivots.make_valid(plan.form)
            or proportions_opinion(plan)
        ):
            return []
        return [x for x in skewness_cautions(observed, plan.contrasts.matrix) if x.warns]

    def run(self) -> tuple[NullDistribution, tuple[PValue, ...]]:
        """The permutation test, and the p-values of which the largest is reported."""
        with share(0.5 if self.stands_alone else 1.0):
            null = self.plan.run()
        own: list[PValue] = [] if self.stands_alone else [null.counts]
        others = self.opinion.pvalues(self.plan.null) if self.opinion else []
        return null, (*own, *others)


def review(plan: Plan) -> Review:
    if not (plan.prepivots.automatic and plan.form_type.needs_opinion):
        return Review(plan)
    if not isinstance(plan, ScaledPlan):
        return _review(plan)
    findings = _on_a_scale(plan).findings
    return Review(plan, findings, AtEachNull(plan, partial(_opinion_on_a_scale, False)))


def _on_a_scale(plan: Plan) -> Review:
    """No effect keeps the difference's p-value. Any other ratio changes the groups' spreads."""
    if plan.offsets is not None and (opinion := ratio_of_proportions(plan)):
        return Review(plan, {Doubt.TWO_VALUES: _EVERY_TEST}, opinion)
    return _review(plan.tested)


def _opinion_on_a_scale(is_far: bool, plan: Plan) -> Opinion | None:
    found = _on_a_scale(plan)
    return found.far_opinion if is_far else found.opinion


def _review(plan: Plan) -> Review:
    found = _of_the_data(plan)
    if plan.offsets is None or found.stands_alone:
        return found
    if (wider := wider_errors(plan, found.opinion)) is None:
        return found
    return Review(plan, found.findings | {wider.doubt: _EVERY_TEST}, wider)


def _of_the_data(plan: Plan) -> Review:
    observed, by_column = plan.observed, plan.form_type.is_columnwise
    if plan.form_type is TwoWayF:
        return Review(plan, {Doubt.FEW_BLOCKS: _EVERY_TEST}, HuynhFeldt(plan))
    if not by_column and (opinion := proportions_opinion(plan)):
        return Review(plan, {Doubt.TWO_VALUES: _EVERY_TEST}, opinion)
    findings = find_doubts(observed, plan.contrasts.matrix, visit_rotation(plan), by_column)
    units = observed.pool.units
    always = (
        *plan.scheme.doubts,
        # Permuting spreads one group's heavy rows over all, so the resamples' tails are too short.
        *[Doubt.UNEVEN_WEIGHTS] * (units is not None and units.weights is not None),
        *[Doubt.SCALE] * (plan.scale.link != "" or plan.scale.name == "standardized"),
    )
    found = Review(plan, findings | dict.fromkeys(always, _EVERY_TEST))
    if not found.doubts:
        return found
    has_order_statistics = observed.traits.opinion == "order statistics" and not by_column
    if (
        has_order_statistics
        and found.has(*AT_THE_QUANTILE)
        and not is_too_blunt(plan, found.doubts)
    ):
        opinion = Melded(plan) if plan.null.size == 1 else Bonferroni(plan, Melded)
    else:
        opinion = _large_sample_opinion(found, beyond_resolution=False)
    return Review(plan, found.findings, opinion)


def _large_sample_opinion(found: Review, beyond_resolution: bool) -> Opinion | None:
    plan, kind = found.plan, found.plan.observed.traits.opinion
    if kind == "Student":
        return StudentsLaw(plan)
    if kind == "score" and found.has(Doubt.FEW_EVENTS).all() and has_a_likelihood(plan):
        return LikelihoodTests(plan)
    if kind == "score":
        return ScoreTest(plan, found.has(Doubt.SKEW), beyond_resolution)
    if not plan.observed.has_influences:
        return None
    is_mixed = found.has(Doubt.DISTANCE, Doubt.FLATNESS, Doubt.UNEVEN_WEIGHTS)
    # With missing values, the skewness rests on too few observations to shorten a tail by.
    is_mixed |= plan.observed.base.pool.gaps is not None
    if kind == "logarithms" and not beyond_resolution:
        return WithLogVariances(plan, is_mixed)
    if plan.null.size == 1 and has_few_weighted_events(plan):
        return WithEffectiveCounts(plan, is_mixed, beyond_resolution)
    return WelchEdgeworth(plan, is_mixed, beyond_resolution)


class Finding(NamedTuple):
    review: Review
    cautions: tuple[Caution, ...]
    null: NullDistribution
    pvalues: tuple[PValue, ...]


def fit_plans(plans: list[Plan]) -> list[Finding]:
    """Review each plan, warn once and before the work, and run them."""
    for plan in plans:
        check_direction(plan)
        check_variance(plan)
    reviews = [review(plan) for plan in plans]
    cautions = [tuple(each.cautions()) for each in reviews]
    warn_of(caution for own in cautions for caution in own)
    with track(plans[0], len(plans) * plans[0].scheme.count, " resamples"):
        return [
            Finding(each, own, *each.run())
            for each, own in zip(steps(reviews), cautions, strict=True)
        ]


def reasons(doubts: tuple[Doubt, ...]) -> str:
    return " and ".join(doubt.value for doubt in doubts)


def reported(plan: Plan) -> PValue:
    """What a fit of this plan would report."""
    found = review(plan)
    if found.opinion is not None and found.stands_alone:
        return largest(found.opinion.pvalues(plan.null))
    return largest(found.run()[1])
