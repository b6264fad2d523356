"""`Plan`: one fully specified test, which can be run again for intervals and comparisons."""

from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from robustperm._caution import Caution
from robustperm._typing import Floats
from robustperm.designs.automatic_resampling import can_linearize, should_linearize
from robustperm.designs.centring import centred_groups
from robustperm.designs.combinations import one_component
from robustperm.designs.observed import Observed
from robustperm.designs.rescaling import is_rescalable
from robustperm.designs.scales import DIFFERENCE, Scale
from robustperm.designs.table import scheme_of
from robustperm.forms.base import Form, Hypothesis
from robustperm.forms.maxima import Difference, Maximum, MaxT
from robustperm.forms.table import FormType
from robustperm.inputs.contrasts import Contrasts
from robustperm.prepivots.base import Prepivot
from robustperm.prepivots.scorer import ParameterScorer
from robustperm.prepivots.table import Prepivots
from robustperm.resampling.progress import tracked
from robustperm.resampling.run import NullDistribution, map_blocks, run_test
from robustperm.resampling.scheme import Requested, Scheme
from robustperm.resampling.tails import critical_rank
from robustperm.resampling.workers import Execution
from robustperm.statistics.base import Parameter, in_data_units
from robustperm.statistics.capabilities import HasClassicalTest, HasCurves
from robustperm.statistics.curves import Curves
from robustperm.statistics.estimates import Estimates, Moments
from robustperm.statistics.traits import Scope

_MIN_PERMUTATIONS = 40  # With fewer, a two-sided p-value cannot reach 0.05.


@dataclass(frozen=True)
class Plan:
    """The test of H0: ``contrasts @ theta = null``, where theta has a row for each group.

    The scheme resamples, the parameter estimates, the form reduces the effects to a test
    statistic, and any prepivots replace that by its tail probability. ``null`` has the shape
    (contrast, component) and is in the data's units, or on the link of ``scale`` if it has one.
    `ScaledPlan` extends this to ratios.
    """

    scheme: Scheme
    parameter: Parameter
    form_type: FormType
    prepivots: Prepivots
    contrasts: Contrasts
    components: tuple[Hashable, ...]
    null: Floats
    alternative: str
    two_sided: str
    execution: Execution
    cautions: tuple[Caution, ...] = ()
    scale: Scale = DIFFERENCE  # The parameter and the null value are on this scale's link.
    # In repeated measures, the components are contrasts of visits.
    within: Floats | None = None  # Their weights, of shape (component, visit).
    printed_components: tuple[str, ...] = ()
    every_pair: Callable[[], "Plan"] | None = None  # The same null, with all pairs of visits.
    resampling: str = "full"  # As requested: "auto", "full" or "linearized".
    # The facts about the data, which plans of the same parameter share.
    observed: Observed = field(default=None, repr=False, compare=False)  # type: ignore[assignment]

    def __post_init__(self) -> None:
        if self.observed is None or not self.observed.is_of(self.parameter):
            object.__setattr__(self, "observed", Observed(self.parameter))

    # The observed sample.

    @cached_property
    def moments(self) -> Moments:
        """The moments that are reported: the variance, or the estimate alone.

        The second is for a group too small for a variance, and for a variance that would take a
        jackknife which the test does not need.
        """
        if not self.observed.has_every_variance:
            return Moments.ESTIMATE
        needed = self.prepivots.first_layer(self.form).moments
        if self.parameter.traits.has_variance:
            return Moments.VARIANCE
        return min(needed, Moments.VARIANCE)

    @cached_property
    def estimates(self) -> Estimates:
        """Each group's observed estimates, in working units (see `Parameter`)."""
        if self.scale.link == "log" and is_rescalable(self.parameter):
            return self.observed.with_covariate_uncertainty(self.moments)
        return self.observed.estimates(self.moments)

    @cached_property
    def effects(self) -> tuple[Floats, Floats]:
        """The estimated effects and their standard errors, in the shape and units of ``null``."""
        effects = self.hypothesis.effects(self.estimates)[..., 0]  # The only resample.
        effects[np.abs(effects) <= self.hypothesis.rounding_tolerance] = 0.0
        errors = self.hypothesis.errors(self.estimates)[..., 0]
        return (
            in_data_units(effects, self.parameter.exponent) + self.parameter.traits.no_effect,
            in_data_units(errors, self.parameter.exponent),
        )

    def effect_range(self) -> tuple[Floats, Floats]:
        """Return the smallest and the largest value that each effect can take."""
        return self.parameter.effect_range(self.contrasts.matrix)

    def back_transformed(self, effects: Any) -> Any:
        """Back-transform effects from the link to the scale that the user asked for."""
        return self.scale.back_transformed(effects)

    # The null hypothesis.

    @cached_property
    def hypothesis(self) -> Hypothesis:
        """The contrasts and the alternative, bound to the data as observed."""
        return Hypothesis(
            self.contrasts.matrix, self.parameter, self.alternative, self.two_sided, self.within
        )

    @cached_property
    def offsets(self) -> Floats | None:
        """The minimum-norm shifts (group, component) that meet the null; None for no effect."""
        null = self.null - self.parameter.traits.no_effect
        return self.contrasts.offsets(null) if null.any() else None

    @property
    def is_exact(self) -> bool:
        """Whether the null can make the groups exchangeable: no effect, or a shift in location."""
        if self.offsets is None:
            return True
        return self.scale.name == "difference" and self.parameter.traits.is_location

    @property
    def n_tests(self) -> int:
        """The number of p-values: one, or one for each column of a batch."""
        return self.parameter.dimension if self.form_type.is_columnwise else 1

    # Related tests.

    @property
    def tested(self) -> "Plan":
        """The plan that is resampled for this null value. Only `ScaledPlan` has another."""
        return self

    @property
    def as_difference(self) -> "Plan":
        """The plan that has the groups' untransformed estimates. Only `ScaledPlan` has another."""
        return self

    def with_contrasts(self, contrasts: Contrasts) -> Self:
        """Return the test of no effect for other contrasts of the same groups."""
        shape = len(contrasts.labels), self.parameter.dimension
        null = np.full(shape, self.parameter.traits.no_effect)
        return replace(self, contrasts=contrasts, null=null)

    def map_parameter(self, function: Callable[[Parameter], Parameter]) -> Self:
        """Return the same test of ``function(parameter)``."""
        return replace(self, parameter=function(self.parameter))

    def one_effect(self, contrast: int, component: int) -> Self:
        """Return the test of one effect, by a test statistic that has a sign.

        A plan whose test statistic already has a sign is returned unchanged.
        """
        if self.form.is_signed:
            return self
        labels = self.contrasts.labels
        if self.parameter.traits.scope is Scope.MODEL:
            labels = (str(self.components[component]),)
        plan = self.map_parameter(lambda parameter: one_component(parameter, component))
        scheme = self.scheme
        if plan.parameter.pool.counts is not None:  # One response has other distinct rows to draw.
            scheme = scheme_of(plan.parameter.pool, scheme.budget, self.prepivots.seed)
        return replace(
            plan,
            scheme=scheme,
            form_type=maximum_type(self),
            contrasts=Contrasts(self.contrasts.matrix[[contrast]], (labels[contrast],)),
            components=(self.components[component],),
            null=self.null[[contrast]][:, [component]],
            within=None if self.within is None else self.within[[component]],
            printed_components=self.printed_components[component : component + 1],
            every_pair=None,
            cautions=(),
            resampling="linearized" if self.is_linearized else self.resampling,
        )

    def all_pairs(self) -> "Plan":
        """Restate the null hypothesis for every pair of groups, unless the user gave contrasts."""
        if self.every_pair is not None:
            return self.every_pair()
        if self.contrasts.every_pair is None:
            return self
        pairs = self.contrasts.every_pair()
        plan = self.with_contrasts(pairs)
        return plan if self.offsets is None else replace(plan, null=pairs.matrix @ self.offsets)

    # Resampling.

    @cached_property
    def is_linearized(self) -> bool:
        """Whether the influence values are resampled in place of the data."""
        if self.resampling != "auto":
            return self.resampling == "linearized" and can_linearize(self.observed)
        return not self.scheme.exact and should_linearize(self.observed, self._has_bootstrap)

    @property
    def resampled(self) -> str:
        """The resampling that is run, "full" or "linearized". It includes that of many columns."""
        is_linearized = self.is_linearized or self.observed.shares_linearized_resamples
        return "linearized" if is_linearized else "full"

    @cached_property
    def _has_bootstrap(self) -> bool:
        return bool(self.prepivots.counts(self.form_type(self.hypothesis)))

    @property
    def _means(self) -> Parameter:
        """The means of the influence values, which a linearized test resamples."""
        return self.observed.linearized.statistic(needs_rows=self._has_bootstrap)

    @cached_property
    def resamples(self) -> Scheme:
        """The resamples that `scorer` evaluates: the design's, or those of influence values."""
        if self.tested is not self:
            return self.tested.resamples
        if not self.is_linearized:
            return self.scheme
        return self.observed.linearized.scheme(self._means, self.scheme.budget, self.scheme.seed)

    @cached_property
    def centred(self) -> Parameter | None:
        """The statistic that the default permutes in place of a variance of separated groups."""
        is_default = self.prepivots.automatic and self.within is None
        return centred_groups(self.parameter) if is_default else None

    @cached_property
    def form(self) -> Form:
        """The test statistic. A location is first shifted, so that the null is no effect."""
        if self.tested is not self:
            return self.tested.form
        if self.is_linearized:
            return self.form_type(replace(self.hypothesis, parameter=self._means))
        if self.centred is not None:
            return self.form_type(replace(self.hypothesis, parameter=self.centred))
        if self.offsets is None or not self.parameter.traits.is_location:
            return self.form_type(self.hypothesis)
        shifted = self.parameter.shifted(self.offsets)
        return self.form_type(replace(self.hypothesis, parameter=shifted))

    def scorer(self, prepivot: Prepivot | None = None) -> ParameterScorer:
        """Return what evaluates a block of resamples, by default with the plan's prepivots.

        Only the full test of a location shifts the data. Otherwise the null value is subtracted
        from the observed estimates alone, which is asymptotically valid.
        """
        prepivot = prepivot or self.prepivots.bind(self.form, self.resamples)
        if self.tested is not self:
            return self.tested.scorer(prepivot)
        on_observed = None
        if self.is_linearized:
            on_observed = partial(self.observed.in_units, self._means.exponent)
        if self.offsets is None or (self.parameter.traits.is_location and not self.is_linearized):
            return ParameterScorer(prepivot, None, on_observed)
        displacement = in_data_units(self.offsets, -self.form.hypothesis.parameter.exponent)
        if np.abs(displacement).max() > 1e100:  # A margin against overflow when it is squared.
            raise ValueError("The null value dwarfs every estimate. Is it in the data's units?")
        return ParameterScorer(prepivot, displacement, on_observed)

    def run(self) -> NullDistribution:
        """Run the permutation test."""
        scorer = self.scorer()
        observed = scorer.score_observed()
        return run_test(self.resamples, scorer.against(observed), self.execution, observed)

    def critical_rank(self, alpha: float) -> int:
        """Return the rank of the critical value, counted from the most extreme resample."""
        resamples = self.resamples
        return critical_rank(alpha, len(self.form.tails), resamples.count, resamples.exact)

    @cached_property
    def curves(self) -> Curves:
        """Every resample's t for the first contrast, as a function of the null value.

        Only a parameter that `HasCurves` has them. They serve intervals at every level.
        """
        workload = self.parameter.workload(Moments.VARIANCE)
        assert isinstance(self.parameter, HasCurves)
        curves = self.parameter.curves_of(self.contrasts.matrix[0])
        blocks = map_blocks(curves, self.scheme, workload, self.execution)
        return Curves(*map(np.concatenate, zip(*blocks, strict=True)))


def track(plan: Plan, total: int = 100, unit: str = "%") -> AbstractContextManager[None]:
    """Show the progress of a public call that runs this plan, with advice if it is slow."""
    advice = ""
    if plan.prepivots.counts(plan.form):  # There are bootstrap layers.
        advice = "The time goes to the bootstrap, which form='wald' with prepivot='auto' avoids. "
    elif not plan.parameter.traits.has_variance and plan.moments > Moments.ESTIMATE:
        advice = "The time goes to the jackknife, which Functional(estimate, variance) avoids. "
    return tracked(plan.execution.progress, total, unit, advice)


def maximum_type(plan: Plan) -> type[Maximum]:
    """Return the form for the most extreme effect: studentized, unless there is no variance."""
    return Difference if plan.moments == Moments.ESTIMATE else MaxT


def as_maximum(plan: Plan) -> Plan:
    """Return the test of the most extreme effect. A maximum of several is prepivoted."""
    maximum = replace(plan, form_type=maximum_type(plan))
    if plan.null.size == 1:
        return maximum
    return replace(maximum, prepivots=plan.prepivots.for_maximum(plan.form, maximum.form))


def without_unused_groups(plan: Plan) -> Plan:
    """Leave out the groups that no contrast involves.

    All are kept if every group enters each estimate, or if the resamples do not permute groups.
    """
    used = np.flatnonzero(plan.contrasts.matrix.any(axis=0))
    traits = plan.parameter.traits
    uses_all = len(used) == len(plan.parameter.pool.sizes) or traits.scope is Scope.ALL
    if uses_all or not traits.permutes_groups:
        return plan
    pool = plan.parameter.pool.of_groups(used)
    return replace(
        plan.map_parameter(lambda parameter: parameter.on_pool(pool)),
        scheme=scheme_of(pool, plan.scheme.budget, plan.prepivots.seed),
        contrasts=Contrasts(plan.contrasts.matrix[:, used], plan.contrasts.labels),
    )


def separate_test(plan: Plan, contrast: int, component: int) -> Plan:
    """Return the test of one effect. prepivot="auto" permutes only the groups that it involves.

    It permutes all groups if those have too few permutations for a small p-value.
    """
    single = plan.one_effect(contrast, component)
    if plan.null.size == 1 or not plan.prepivots.automatic:
        return single
    reduced = without_unused_groups(single)
    return reduced if reduced.scheme.n_distinct >= _MIN_PERMUTATIONS else single


def with_classical_scheme(plan: Plan, requested: Requested, seed: int) -> Plan:
    """Resample as the classical test would: sign flips for pairs, Freedman-Lane for regression."""
    if not isinstance(plan.parameter, HasClassicalTest):
        return plan
    if (classical := plan.parameter.classical_test(requested, seed)) is None:
        return plan
    parameter, scheme = classical
    return replace(plan, parameter=parameter, scheme=scheme)
