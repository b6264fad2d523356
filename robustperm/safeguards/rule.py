"""The default's rule: which safeguard test is run, and which p-value is reported.

With ``prepivot="auto"``, diagnostics of the data are computed before any resampling. If one calls
for it, a safeguard test of the same null hypothesis is run too, and the reported p-value is

    p = max(p_permutation, p_safeguard).

That rejects only if both tests do, so its type I error rate is at most that of either, and it
can be conservative. The exceptions are marked (*): there the safeguard test replaces the
permutation test, p = p_safeguard. The rule is this library's own. It applies at every sample size,
and to each of many columns, but not to a form whose ``needs_safeguard`` is false.

Step 1. Take the first case that applies (`_diagnose_data`).

    the form is the two-way F                         HuynhFeldt
    the effects are contrasts of proportions          an exact or a score test (*)
    no diagnostic is raised (`find_diagnostics`)      no safeguard test
    a quantile has ties, has few values beyond it,    Melded, unless there are strata, clusters
        or is bootstrapped (`QUANTILE_DIAGNOSTICS`)        or the like, or the groups are too small
    otherwise, by the statistic (`_asymptotic_safeguard`):
        Pearson's or Spearman's correlation           StudentTTest
        one GLM coefficient, with few events,         LikelihoodTests (* at nonzero nulls, or
            if `can_use_likelihood`                   for a z that no sign flip could reach)
        other GLM coefficients                        ScoreTest
        a statistic without influence values          no safeguard test
        variances                                     WithLogVariances
        one contrast of weighted risks, few events    WithEffectiveCounts
        any other                                     WelchEdgeworth

A diagnostic is always raised by sampling weights, by a log, logit or standardized scale, and by
some resampling schemes. A batch of columns skips the cases of proportions and of Melded.

Step 2. Unless the null is no effect or (*) applies, a single effect also gets a t test with the
variance under the null (`null_variance_safeguard`) if it is a probability such as P(X < Y) that is
near 0 or 1, or a standardized effect of skewed data.

For a ratio or another `ScaledPlan`, what is resampled depends on the null value, so the steps are
taken anew at each one (`AtEachNull`). At a null other than 1, a single risk ratio or odds ratio
gets a score test (*; `ratio_safeguard`).

Problems that the chosen test does not handle are reported as cautions (`Diagnosis.cautions`).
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
from robustperm.safeguards.likelihood import LikelihoodTests, can_use_likelihood
from robustperm.safeguards.melded import Melded, cannot_reach_significance
from robustperm.safeguards.null_variance_safeguard import null_variance_safeguard
from robustperm.safeguards.proportions import proportions_safeguard
from robustperm.safeguards.ratios import AtEachNull, ratio_safeguard
from robustperm.safeguards.score_test import ScoreTest
from robustperm.safeguards.skewness import skewness_cautions
from robustperm.safeguards.weighted_risks import (
    WithEffectiveCounts,
    has_few_weighted_events,
)
from robustperm.safeguards.welch_edgeworth import WelchEdgeworth, WithLogVariances
from robustperm.scaled_plan import ScaledPlan
from robustperm.statistics.estimates import Moments

# The diagnostics for which a quantile is tested by order statistics.
QUANTILE_DIAGNOSTICS = (Diagnostic.TIES, Diagnostic.FEW_BEYOND, Diagnostic.NO_SYMMETRY)
_EVERY_TEST = np.ones(1, bool)  # A flag that broadcasts to all of a plan's tests.
_FEW_EVENTS_TEXT = (
    "With the weights, the rarer outcome is worth only a few rows in some group, so tests and "
    "intervals can claim too much."
)


@dataclass(frozen=True)
class Diagnosis:
    """The diagnostics that a plan's data raise, and the safeguard test that they call for.

    ``findings`` has a flag for each diagnostic and test. A plan has one test, or one for each
    column of a batch.
    """

    plan: Plan
    findings: dict[Diagnostic, Booleans] = field(default_factory=dict)
    safeguard: Safeguard | None = None

    @property
    def diagnostics(self) -> tuple[Diagnostic, ...]:
        """The diagnostics that at least one test raises."""
        return tuple(diagnostic for diagnostic, flags in self.findings.items() if flags.any())

    def has(self, *diagnostics: Diagnostic) -> Booleans:
        """Return whether each test raises one of these diagnostics (by default, any at all)."""
        flags = [
            is_raised
            for diagnostic, is_raised in self.findings.items()
            if not diagnostics or diagnostic in diagnostics
        ]
        return np.logical_or.reduce([np.zeros(self.plan.n_tests, bool), *flags])

    @property
    def replaces_permutation(self) -> bool:
        """Whether the safeguard test's p-value is reported without the permutation test's."""
        return self.safeguard is not None and self.safeguard.replaces_permutation

    @property
    def tail_safeguard(self) -> Safeguard | None:
        """The test for significance levels too small to resample, as among many hypotheses.

        No permutation test backs it up there, so it is the safeguard test's more conservative
        version (``asymptotic_tail=True``) if there is one. No diagnostic need be raised.
        """
        has_tail_version = isinstance(self.safeguard, WelchEdgeworth | AtEachNull | ScoreTest)
        if self.safeguard is not None and not has_tail_version:
            return self.safeguard
        if isinstance(self.plan, ScaledPlan):
            return AtEachNull(self.plan, partial(_scaled_safeguard, True))
        return _asymptotic_safeguard(self, asymptotic_tail=True)

    def unhandled(self, cautions: list[Caution]) -> list[Caution]:
        """Return the cautions whose cause the safeguard test does not handle."""
        handled = self.safeguard.handles if self.safeguard else ()
        return [caution for caution in cautions if caution.diagnostic not in handled]

    def data_cautions(self) -> list[Caution]:
        """Return the unhandled cautions about the data, which do not depend on the form."""
        plan = self.plan.tested
        observed = plan.observed
        cautions = plan.scheme.cautions()
        if observed.has_every_variance:  # Otherwise the test claims no asymptotic validity.
            cautions += observed.cautions(plan.moments)
        cautions += strata_cautions(observed)
        if plan.offsets is not None and observed.traits.is_location:
            cautions += shift_cautions(observed)
        elif plan.offsets is not None:
            cautions += displacement_cautions(errors=plan.effects[1])
        return self.unhandled(cautions)

    def cautions(self) -> list[Caution]:
        """Return all the cautions of this test."""
        plan = self.plan.tested
        cautions = [
            *plan.cautions,
            *form_cautions(plan.form, plan.prepivots, plan.scheme.unit),
            *self.data_cautions(),
        ]
        if self.safeguard is not None and self.safeguard.caveat:
            cautions.append(Caution(self.safeguard.caveat, Invalidates.AT_THESE_SIZES, warns=False))
        can_use_effective_counts = plan.null.size == 1 and not isinstance(self.plan, ScaledPlan)
        if not can_use_effective_counts and has_few_weighted_events(self.plan.as_difference):
            cautions.append(Caution(_FEW_EVENTS_TEXT, Invalidates.AT_THESE_SIZES))
        return cautions + self._skewness_cautions()

    def _skewness_cautions(self) -> list[Caution]:
        """Return the cautions about skewness. Outside the default, only those that warn."""
        plan = self.plan.tested
        observed = plan.observed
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
        cautions = skewness_cautions(observed, plan.contrasts.matrix)
        return [caution for caution in cautions if caution.warns]

    def run(self) -> tuple[NullDistribution, tuple[PValue, ...]]:
        """Return the permutation distribution, and the p-values whose largest is reported."""
        # A test that replaces the permutation test may resample too, so it gets half the bar.
        with progress_fraction(0.5 if self.replaces_permutation else 1.0):
            null = self.plan.run()
        permutation_pvalues: list[PValue] = [] if self.replaces_permutation else [null.counts]
        safeguard_pvalues = self.safeguard.pvalues(self.plan.null) if self.safeguard else []
        return null, (*permutation_pvalues, *safeguard_pvalues)


def diagnose(plan: Plan) -> Diagnosis:
    """Apply the rule. Any prepivot but "auto" gets no diagnostics and no safeguard test."""
    if not (plan.prepivots.automatic and plan.form_type.needs_safeguard):
        return Diagnosis(plan)
    if not isinstance(plan, ScaledPlan):
        return _diagnose_unscaled(plan)
    findings = _diagnose_scaled(plan).findings
    return Diagnosis(plan, findings, AtEachNull(plan, partial(_scaled_safeguard, False)))


def _diagnose_scaled(plan: Plan) -> Diagnosis:
    """Diagnose the test that a `ScaledPlan` runs at its null value.

    H0: ratio = 1 is tested as H0: difference = 0, and has that test's diagnosis. Any other ratio
    changes the groups' variances, and with them the diagnostics.
    """
    if plan.offsets is not None and (safeguard := ratio_safeguard(plan)):
        return Diagnosis(plan, {Diagnostic.BINARY: _EVERY_TEST}, safeguard)
    return _diagnose_unscaled(plan.tested)


def _scaled_safeguard(asymptotic_tail: bool, plan: Plan) -> Safeguard | None:
    """Return the safeguard test at the plan's null value, or its `Diagnosis.tail_safeguard`."""
    diagnosis = _diagnose_scaled(plan)
    return diagnosis.tail_safeguard if asymptotic_tail else diagnosis.safeguard


def _diagnose_unscaled(plan: Plan) -> Diagnosis:
    """Take steps 1 and 2 of the rule."""
    diagnosis = _diagnose_data(plan)
    if plan.offsets is None or diagnosis.replaces_permutation:
        return diagnosis
    if (t_test := null_variance_safeguard(plan, diagnosis.safeguard)) is None:
        return diagnosis
    return Diagnosis(plan, diagnosis.findings | {t_test.diagnostic: _EVERY_TEST}, t_test)


def _diagnose_data(plan: Plan) -> Diagnosis:
    """Take step 1 of the rule."""
    observed = plan.observed
    by_column = plan.form_type.is_columnwise
    if plan.form_type is TwoWayF:
        return Diagnosis(plan, {Diagnostic.FEW_BLOCKS: _EVERY_TEST}, HuynhFeldt(plan))
    if not by_column and (safeguard := proportions_safeguard(plan)):
        return Diagnosis(plan, {Diagnostic.BINARY: _EVERY_TEST}, safeguard)
    findings = find_diagnostics(observed, plan.contrasts.matrix, visit_rotation(plan), by_column)
    units = observed.pool.units
    design_diagnostics = list(plan.scheme.diagnostics)
    if units is not None and units.weights is not None:
        # Permuting deals one group's large weights to all groups, so the tails of the permutation
        # distribution are too short.
        design_diagnostics.append(Diagnostic.UNEVEN_WEIGHTS)
    if plan.scale.link != "" or plan.scale.name == "standardized":
        design_diagnostics.append(Diagnostic.SCALE)
    diagnosis = Diagnosis(plan, findings | dict.fromkeys(design_diagnostics, _EVERY_TEST))
    if not diagnosis.diagnostics:
        return diagnosis
    has_order_statistics = observed.traits.safeguard == "order statistics" and not by_column
    if (
        has_order_statistics
        and diagnosis.has(*QUANTILE_DIAGNOSTICS)
        and not cannot_reach_significance(plan, diagnosis.diagnostics)
    ):
        safeguard = Melded(plan) if plan.null.size == 1 else Bonferroni(plan, Melded)
    else:
        safeguard = _asymptotic_safeguard(diagnosis, asymptotic_tail=False)
    return Diagnosis(plan, diagnosis.findings, safeguard)


def _asymptotic_safeguard(diagnosis: Diagnosis, asymptotic_tail: bool) -> Safeguard | None:
    """Choose the large-sample test for the statistic. See `Diagnosis.tail_safeguard`."""
    plan = diagnosis.plan
    preferred_test = plan.observed.traits.safeguard
    if preferred_test == "Student":
        return StudentTTest(plan)
    if (
        preferred_test == "score"
        and diagnosis.has(Diagnostic.FEW_EVENTS).all()
        and can_use_likelihood(plan)
    ):
        return LikelihoodTests(plan)
    if preferred_test == "score":
        return ScoreTest(plan, diagnosis.has(Diagnostic.SKEW), asymptotic_tail)
    if not plan.observed.has_influences:
        return None
    # Skewness may not lower a p-value if the pooled sample is unlike the groups.
    pool_differs = diagnosis.has(
        Diagnostic.DISTANCE, Diagnostic.FLATNESS, Diagnostic.UNEVEN_WEIGHTS
    )
    # Nor may it with missing values, where too few observations estimate it.
    pool_differs |= plan.observed.base.pool.is_missing is not None
    if preferred_test == "logarithms" and not asymptotic_tail:
        return WithLogVariances(plan, pool_differs)
    if plan.null.size == 1 and has_few_weighted_events(plan):
        return WithEffectiveCounts(plan, pool_differs, asymptotic_tail)
    return WelchEdgeworth(plan, pool_differs, asymptotic_tail)


class CompletedTest(NamedTuple):
    """A plan's diagnosis, cautions and permutation distribution, and the p-values of its tests."""

    diagnosis: Diagnosis
    cautions: tuple[Caution, ...]
    null: NullDistribution
    pvalues: tuple[PValue, ...]


def fit_plans(plans: list[Plan]) -> list[CompletedTest]:
    """Check and diagnose the plans, issue each warning once, and then run them."""
    for plan in plans:
        check_direction(plan)
        check_variance(plan)
    diagnoses = [diagnose(plan) for plan in plans]
    cautions = [tuple(diagnosis.cautions()) for diagnosis in diagnoses]
    warn_of(caution for plan_cautions in cautions for caution in plan_cautions)
    with track(plans[0], len(plans) * plans[0].scheme.count, " resamples"):
        return [
            CompletedTest(diagnosis, plan_cautions, *diagnosis.run())
            for diagnosis, plan_cautions in zip(steps(diagnoses), cautions, strict=True)
        ]


def describe_diagnostics(diagnostics: tuple[Diagnostic, ...]) -> str:
    """Return the diagnostics as a phrase for a summary."""
    return " and ".join(diagnostic.value for diagnostic in diagnostics)


def reported_pvalue(plan: Plan) -> PValue:
    """Return the p-value that a fit would report, skipping a permutation test that is replaced."""
    diagnosis = diagnose(plan)
    if diagnosis.safeguard is not None and diagnosis.replaces_permutation:
        return largest(diagnosis.safeguard.pvalues(plan.null))
    return largest(diagnosis.run()[1])
