"""The default's rule: keep the exact test, and where the data cast doubt on it, ask another.

The largest of several p-values keeps every guarantee that any one of them has. The rule is the same
at every size, and for one test or for one of each of many columns.
"""

from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from robustperm._caution import Caution, Diagnostic, Invalidates, warn_of
from robustperm._typing import Booleans
from robustperm.forms.two_way import TwoWayF
from robustperm.plan import Plan, track
from robustperm.resampling.progress import progress_fraction, steps
from robustperm.resampling.run import NullDistribution
from robustperm.safeguards.base import Bonferroni, PValue, Safeguard, largest
from robustperm.safeguards.cautions import (
    displacement_cautions,
    form_cautions,
    shift_cautions,
    strata_cautions,
)
from robustperm.safeguards.checks import check_direction, check_variance
from robustperm.safeguards.correlation import StudentTTest
from robustperm.safeguards.diagnostics import find_diagnostics, visit_rotation
from robustperm.safeguards.huynh_feldt import HuynhFeldt
from robustperm.safeguards.likelihood import LikelihoodTests, has_a_likelihood
from robustperm.safeguards.melded import Melded, cannot_reach_significance
from robustperm.safeguards.proportions import proportions_safeguard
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

AT_THE_QUANTILE = (Diagnostic.TIES, Diagnostic.FEW_BEYOND, Diagnostic.NO_SYMMETRY)
_EVERY_TEST = np.ones(1, bool)
_FEW_EVENTS = (
    "With the weights, the rarer outcome is worth only a few rows in some group, so tests and "
    "intervals can claim too much."
)


@dataclass(frozen=True)
class Diagnosis:
    """What the default makes of a plan's data, before any resampling."""

    plan: Plan
    findings: dict[Diagnostic, Booleans] = field(default_factory=dict)  # By test.
    safeguard: Safeguard | None = None

    @property
    def diagnostics(self) -> tuple[Diagnostic, ...]:
        return tuple(diagnostic for diagnostic, flags in self.findings.items() if flags.any())

    def has(self, *diagnostics: Diagnostic) -> Booleans:
        """By test: whether it raises any of these doubts, or any at all."""
        flags = [
            own
            for diagnostic, own in self.findings.items()
            if not diagnostics or diagnostic in diagnostics
        ]
        return np.logical_or.reduce([np.zeros(self.plan.n_tests, bool), *flags])

    @property
    def replaces_permutation(self) -> bool:
        return self.safeguard is not None and self.safeguard.replaces_permutation

    @property
    def tail_safeguard(self) -> Safeguard | None:
        """For levels too small for resampling to reach, as among many hypotheses."""
        has_a_far_form = isinstance(self.safeguard, WelchEdgeworth | AtEachNull | ScoreTest)
        if self.safeguard is not None and not has_a_far_form:
            return self.safeguard
        if isinstance(self.plan, ScaledPlan):
            return AtEachNull(self.plan, partial(_safeguard_on_a_scale, True))
        return _large_sample_safeguard(self, beyond_resolution=True)

    def unhandled(self, cautions: list[Caution]) -> list[Caution]:
        answered = self.safeguard.handles if self.safeguard else ()
        return [caution for caution in cautions if caution.diagnostic not in answered]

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
        return self.unhandled(found)

    def cautions(self) -> list[Caution]:
        plan = self.plan.tested
        found = [
            *plan.cautions,
            *form_cautions(plan.form, plan.prepivots, plan.scheme.unit),
            *self.data_cautions(),
        ]
        if self.safeguard is not None and self.safeguard.caveat:
            found.append(Caution(self.safeguard.caveat, Invalidates.AT_THESE_SIZES, warns=False))
        is_guarded = plan.null.size == 1 and not isinstance(self.plan, ScaledPlan)
        if not is_guarded and has_few_weighted_events(self.plan.as_difference):
            found.append(Caution(_FEW_EVENTS, Invalidates.AT_THESE_SIZES))
        return found + self._skewness_cautions()

    def _skewness_cautions(self) -> list[Caution]:
        """A named prepivot takes no safeguard test, but gets the same warnings as the default."""
        plan, observed = self.plan.tested, self.plan.tested.observed
        if plan.prepivots.automatic:
            if self.replaces_permutation or (observed.traits.is_location and not self.diagnostics):
                return []
            return skewness_cautions(observed, plan.contrasts.matrix)
        if (
            plan.moments == Moments.ESTIMATE
            or not plan.prepivots.is_asymptotically_valid(plan.form)
            or proportions_safeguard(plan)
        ):
            return []
        return [x for x in skewness_cautions(observed, plan.contrasts.matrix) if x.warns]

    def run(self) -> tuple[NullDistribution, tuple[PValue, ...]]:
        """The permutation test, and the p-values of which the largest is reported."""
        with progress_fraction(0.5 if self.replaces_permutation else 1.0):
            null = self.plan.run()
        own: list[PValue] = [] if self.replaces_permutation else [null.counts]
        others = self.safeguard.pvalues(self.plan.null) if self.safeguard else []
        return null, (*own, *others)


def diagnose(plan: Plan) -> Diagnosis:
    if not (plan.prepivots.automatic and plan.form_type.needs_safeguard):
        return Diagnosis(plan)
    if not isinstance(plan, ScaledPlan):
        return _review(plan)
    findings = _on_a_scale(plan).findings
    return Diagnosis(plan, findings, AtEachNull(plan, partial(_safeguard_on_a_scale, False)))


def _on_a_scale(plan: Plan) -> Diagnosis:
    """No effect keeps the difference's p-value. Any other ratio changes the groups' spreads."""
    if plan.offsets is not None and (safeguard := ratio_of_proportions(plan)):
        return Diagnosis(plan, {Diagnostic.BINARY: _EVERY_TEST}, safeguard)
    return _review(plan.tested)


def _safeguard_on_a_scale(is_far: bool, plan: Plan) -> Safeguard | None:
    found = _on_a_scale(plan)
    return found.tail_safeguard if is_far else found.safeguard


def _review(plan: Plan) -> Diagnosis:
    found = _of_the_data(plan)
    if plan.offsets is None or found.replaces_permutation:
        return found
    if (wider := wider_errors(plan, found.safeguard)) is None:
        return found
    return Diagnosis(plan, found.findings | {wider.diagnostic: _EVERY_TEST}, wider)


def _of_the_data(plan: Plan) -> Diagnosis:
    observed, by_column = plan.observed, plan.form_type.is_columnwise
    if plan.form_type is TwoWayF:
        return Diagnosis(plan, {Diagnostic.FEW_BLOCKS: _EVERY_TEST}, HuynhFeldt(plan))
    if not by_column and (safeguard := proportions_safeguard(plan)):
        return Diagnosis(plan, {Diagnostic.BINARY: _EVERY_TEST}, safeguard)
    findings = find_diagnostics(observed, plan.contrasts.matrix, visit_rotation(plan), by_column)
    units = observed.pool.units
    always = (
        *plan.scheme.diagnostics,
        # Permuting spreads one group's heavy rows over all, so the resamples' tails are too short.
        *[Diagnostic.UNEVEN_WEIGHTS] * (units is not None and units.weights is not None),
        *[Diagnostic.SCALE] * (plan.scale.link != "" or plan.scale.name == "standardized"),
    )
    found = Diagnosis(plan, findings | dict.fromkeys(always, _EVERY_TEST))
    if not found.diagnostics:
        return found
    has_order_statistics = observed.traits.safeguard == "order statistics" and not by_column
    if (
        has_order_statistics
        and found.has(*AT_THE_QUANTILE)
        and not cannot_reach_significance(plan, found.diagnostics)
    ):
        safeguard = Melded(plan) if plan.null.size == 1 else Bonferroni(plan, Melded)
    else:
        safeguard = _large_sample_safeguard(found, beyond_resolution=False)
    return Diagnosis(plan, found.findings, safeguard)


def _large_sample_safeguard(found: Diagnosis, beyond_resolution: bool) -> Safeguard | None:
    plan, kind = found.plan, found.plan.observed.traits.safeguard
    if kind == "Student":
        return StudentTTest(plan)
    if kind == "score" and found.has(Diagnostic.FEW_EVENTS).all() and has_a_likelihood(plan):
        return LikelihoodTests(plan)
    if kind == "score":
        return ScoreTest(plan, found.has(Diagnostic.SKEW), beyond_resolution)
    if not plan.observed.has_influences:
        return None
    is_mixed = found.has(Diagnostic.DISTANCE, Diagnostic.FLATNESS, Diagnostic.UNEVEN_WEIGHTS)
    # With missing values, the skewness rests on too few observations to shorten a tail by.
    is_mixed |= plan.observed.base.pool.is_missing is not None
    if kind == "logarithms" and not beyond_resolution:
        return WithLogVariances(plan, is_mixed)
    if plan.null.size == 1 and has_few_weighted_events(plan):
        return WithEffectiveCounts(plan, is_mixed, beyond_resolution)
    return WelchEdgeworth(plan, is_mixed, beyond_resolution)


class CompletedTest(NamedTuple):
    diagnosis: Diagnosis
    cautions: tuple[Caution, ...]
    null: NullDistribution
    pvalues: tuple[PValue, ...]


def fit_plans(plans: list[Plan]) -> list[CompletedTest]:
    """Review each plan, warn once and before the work, and run them."""
    for plan in plans:
        check_direction(plan)
        check_variance(plan)
    diagnoses = [diagnose(plan) for plan in plans]
    cautions = [tuple(each.cautions()) for each in diagnoses]
    warn_of(caution for own in cautions for caution in own)
    with track(plans[0], len(plans) * plans[0].scheme.count, " resamples"):
        return [
            CompletedTest(each, own, *each.run())
            for each, own in zip(steps(diagnoses), cautions, strict=True)
        ]


def reasons(diagnostics: tuple[Diagnostic, ...]) -> str:
    return " and ".join(diagnostic.value for diagnostic in diagnostics)


def reported_pvalue(plan: Plan) -> PValue:
    """What a fit of this plan would report."""
    found = diagnose(plan)
    if found.safeguard is not None and found.replaces_permutation:
        return largest(found.safeguard.pvalues(plan.null))
    return largest(found.run()[1])
