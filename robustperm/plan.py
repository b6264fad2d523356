"""A test, fully specified, that can be run again for intervals and comparisons."""

from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from robustperm._caution import Caution
from robustperm._typing import Floats
from robustperm.designs.combinations import one_component
from robustperm.designs.covariates import in_population
from robustperm.designs.scales import DIFFERENCE, Scale
from robustperm.designs.table import scheme_of
from robustperm.exceptions import InputError
from robustperm.forms.base import Form, Hypothesis
from robustperm.forms.maxima import Difference, Maximum, MaxT
from robustperm.forms.table import FormType
from robustperm.inputs.contrasts import Contrasts
from robustperm.prepivots.base import Prepivot
from robustperm.prepivots.gaussian import Gaussian
from robustperm.prepivots.scorer import ParameterScorer
from robustperm.prepivots.table import Prepivots
from robustperm.resampling.progress import tracked
from robustperm.resampling.run import NullDistribution, map_blocks, run_test
from robustperm.resampling.scheme import Scheme
from robustperm.resampling.tails import critical_rank
from robustperm.resampling.workers import Execution
from robustperm.statistics.base import Parameter, in_data_units, relative_units
from robustperm.statistics.curves import Curves
from robustperm.statistics.estimates import Estimates, Moments
from robustperm.statistics.jackknife import JACKKNIFE_FAILS, jackknife_fails
from robustperm.statistics.traits import Kind, Scope

_FEWEST_SPLITS = 40
_FURTHEST = 20.0  # Past the estimate, the logarithm of a ratio that stands for any larger one.


@dataclass(frozen=True)
class Plan:
    """The four choices (scheme, parameter, form, prepivots) and the hypothesis.

    ``null[contrast, component]`` is the effect under the null, in the data's units.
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
    # These serve repeated measures, whose components are contrasts of visits.
    within: Floats | None = None  # Their weights, [component, visit].
    printed_components: tuple[str, ...] = ()
    every_pair: Callable[[], "Plan"] | None = None  # The same null, with all pairs of visits.
    cautions: tuple[Caution, ...] = ()
    # Under ``compare=``, the parameter and the null are on the scale's link.
    scale: Scale = DIFFERENCE
    difference: Parameter | None = None  # The same components without it, if they can stand in.

    @property
    def is_tested_as_a_difference(self) -> bool:
        """Whether no effect on this scale is the same null as no difference."""
        if self.difference is None or self.has_the_signs_of_differences:
            return self.difference is not None
        n_used = self.contrasts.matrix.any(axis=0).sum()
        makes_all_equal = self.hypothesis(self.parameter).rank == n_used - 1
        return makes_all_equal and self.alternative == "two-sided"

    @property
    def has_the_signs_of_differences(self) -> bool:
        """Of each effect alone. A trend in the logarithms, say, may be 0 where theirs is not."""
        are_pairs = (np.count_nonzero(self.contrasts.matrix, axis=1) <= 2).all()
        return self.difference is not None and (not self.scale.link or bool(are_pairs))

    @cached_property
    def is_rescaled(self) -> bool:
        """Whether dividing the groups by a ratio makes that null one of no difference (Fieller)."""
        own = self.difference
        if own is None or self.scale.link != "log" or not self.is_tested_as_a_difference:
            return False
        is_two_valued = (
            own.pool.are_two_valued().any() if own.pairs is None else len(np.unique(own.pairs)) <= 2
        )
        return own.traits.is_rescalable and not is_two_valued

    @property
    def on_its_link(self) -> "Plan":
        return self if self.difference is None else replace(self, difference=None)

    @property
    def as_a_difference(self) -> "Plan":
        """Of no effect, with the groups' own estimates."""
        if self.difference is None:
            return self
        return replace(
            self, parameter=self.difference, null=0 * self.null, difference=None, scale=DIFFERENCE
        )

    def shown(self, effects: Any) -> Any:
        """On the user's scale. A ratio of data of both signs need not stop at 0."""
        shown, own = self.scale.shown(effects), self.difference
        if own is None or not self.is_rescaled or own.traits.kind is Kind.SPREAD:
            return shown
        data = own.pool.values if own.pairs is None else own.pairs
        return np.where(np.isneginf(effects) & (data.min() < 0 < data.max()), -np.inf, shown)

    @property
    def tested(self) -> "Plan":
        """What is resampled for this null. Only under ``compare=`` is it another plan."""
        # A plan that cached itself would keep its data until the next garbage collection.
        return self if self.difference is None else self._tested_on_a_scale

    @cached_property
    def _tested_on_a_scale(self) -> "Plan":
        own = self.difference
        if (
            own is None
            or not self.is_tested_as_a_difference
            or not (self.offsets is None or self.is_rescaled)
        ):
            return self.on_its_link
        plain = self.as_a_difference
        if self.scale.sign < 0:  # The ratio rises as the difference falls.
            plain = replace(plain, contrasts=replace(self.contrasts, matrix=-self.contrasts.matrix))
        if self.offsets is None:
            return plain
        logs = self.offsets - self.offsets[0] * (len(self.offsets) > 1)
        furthest = _FURTHEST
        if np.abs(logs).max() > furthest:
            furthest += np.abs(self.on_its_link.effects[0]).max()
        own = own.rescaled(np.exp(-logs.clip(-furthest, furthest)))
        return replace(plain, parameter=own, scale=self.scale)

    @cached_property
    def offsets(self) -> Floats | None:
        """The smallest ``offsets[group, component]`` whose contrasts are the null's effects."""
        moved = self.null - self.parameter.traits.no_effect
        if not moved.any():
            return None
        return self.contrasts.offsets(moved)

    @property
    def is_exact(self) -> bool:
        """A location can be shifted until the null is equality. Other parameters cannot."""
        if self.offsets is not None and self.scale.name != "difference":
            return self.is_rescaled and self.parameter.traits.kind is not Kind.SPREAD
        return self.offsets is None or self.parameter.traits.is_location

    @property
    def n_tests(self) -> int:
        return self.parameter.dimension if self.form_type.is_columnwise else 1

    @cached_property
    def form(self) -> Form:
        if self.difference is not None:
            return self.tested.form
        parameter = self.parameter
        if self.offsets is not None and parameter.traits.is_location:
            parameter = parameter.shifted(self.offsets)
        return self.form_type(self.hypothesis(parameter))

    @cached_property
    def moments(self) -> Moments:
        """What can be reported. The jackknife is not forced on a test that does without it."""
        if not self.parameter.has_every_variance:
            return Moments.ESTIMATE
        needed = self.prepivots.first_layer(self.form).moments
        return (
            Moments.VARIANCE
            if self.parameter.traits.has_variance
            else min(needed, Moments.VARIANCE)
        )

    @cached_property
    def observed(self) -> Estimates:
        """The estimates on the data as given, whatever the null."""
        found = self.parameter.estimates(self.moments)
        is_rescaled = self.scale.link == "log" and self.parameter.traits.is_rescalable
        return in_population(self.parameter, found) if is_rescaled else found

    @cached_property
    def effects(self) -> tuple[Floats, Floats]:
        """The estimated effects and their standard errors, laid out as ``null`` is."""
        parameter, hypothesis = self.parameter, self.hypothesis(self.parameter)
        effects = hypothesis.effects(self.observed)[..., 0]
        effects[np.abs(effects) <= hypothesis.noise] = 0.0
        errors = hypothesis.errors(self.observed)[..., 0]
        return (
            in_data_units(effects, parameter.exponent) + parameter.traits.no_effect,
            in_data_units(errors, parameter.exponent),
        )

    @cached_property
    def rotation(self) -> Floats | None:
        """From contrasts of visits to their principal components, which no reference affects."""
        if self.within is None or self.form.is_maximum or len(self.within) == 1:
            return None
        units = relative_units(self.parameter.exponent)
        orthonormal = np.linalg.inv(np.linalg.cholesky(self.within @ self.within.T)) * units
        pooled = orthonormal @ np.hstack(self.parameter.residuals)
        axes = np.linalg.eigh(pooled @ pooled.T)[1].T
        return axes @ orthonormal

    def hypothesis(self, parameter: Parameter) -> Hypothesis:
        return Hypothesis(
            self.contrasts.matrix, parameter, self.alternative, self.two_sided, self.within
        )

    @property
    def is_robust(self) -> bool:
        return self.prepivots.make_valid(self.form)

    def on_its_own_groups(self) -> "Plan":
        """Without the groups that no contrast involves."""
        used, pool = np.flatnonzero(self.contrasts.matrix.any(axis=0)), self.parameter.pool
        traits = self.parameter.traits
        if len(used) == len(pool.sizes) or traits.scope is Scope.ALL or not traits.is_regrouped:
            return self
        own = pool.of_groups(used)
        return replace(
            self,
            scheme=scheme_of(own, self.scheme.budget, self.prepivots.seed),
            parameter=self.parameter.on_pool(own),
            difference=self.difference and self.difference.on_pool(own),
            contrasts=Contrasts(self.contrasts.matrix[:, used], self.contrasts.labels),
        )

    def with_contrasts(self, contrasts: Contrasts) -> "Plan":
        """Other contrasts of the same groups, with no effect under the null."""
        null = np.full(
            (len(contrasts.labels), self.parameter.dimension), self.parameter.traits.no_effect
        )
        return replace(self, contrasts=contrasts, null=null)

    def one_effect(self, contrast: int, component: int) -> "Plan":
        """The test of one effect alone, by a form that has a sign."""
        if self.form.is_signed:
            return self
        matrix, labels = self.contrasts.matrix, self.contrasts.labels
        if self.parameter.traits.scope is Scope.MODEL:
            labels = (str(self.components[component]),)
        parameter, scheme = one_component(self.parameter, component), self.scheme
        if parameter.pool.counts is not None:  # One response has other distinct rows to draw.
            scheme = scheme_of(parameter.pool, scheme.budget, self.prepivots.seed)
        return replace(
            self,
            scheme=scheme,
            parameter=parameter,
            difference=self.difference and one_component(self.difference, component),
            form_type=self.maximum_type,
            contrasts=Contrasts(matrix[[contrast]], (labels[contrast],)),
            components=(self.components[component],),
            null=self.null[[contrast]][:, [component]],
            within=None if self.within is None else self.within[[component]],
            printed_components=self.printed_components[component : component + 1],
            every_pair=None,
            cautions=(),
        )

    @property
    def maximum_type(self) -> type[Maximum]:
        """How to look at the effects one by one: studentized, unless there is no variance."""
        return Difference if self.moments == Moments.ESTIMATE else MaxT

    def as_a_maximum(self) -> "Plan":
        """The robust test of the most extreme effect."""
        maximum = replace(self, form_type=self.maximum_type)
        if self.null.size == 1:
            return maximum
        return replace(maximum, prepivots=self.prepivots.for_a_maximum(self.form, maximum.form))

    def all_pairs(self) -> "Plan":
        """If no contrasts were asked for, the same null hypothesis about every pair of groups."""
        if self.every_pair is not None:
            return self.every_pair()
        if self.contrasts.every_pair is None:
            return self
        pairs = self.contrasts.every_pair()
        plan = self.with_contrasts(pairs)
        return plan if self.offsets is None else replace(plan, null=pairs.matrix @ self.offsets)

    def critical_rank(self, alpha: float) -> int:
        return critical_rank(alpha, len(self.form.tails), self.scheme.count, self.scheme.exact)

    def effect_range(self) -> tuple[Floats, Floats]:
        """The least and the most that each contrast can be."""
        return self.parameter.effect_range(self.contrasts.matrix)

    def tracked(self, total: int = 100, unit: str = "%") -> AbstractContextManager[None]:
        """The progress of a public call that runs this plan."""
        advice = ""
        if self.prepivots.counts(self.form):
            advice = (
                "The time goes to the bootstrap, which form='wald' with prepivot='auto' avoids. "
            )
        elif not self.parameter.traits.has_variance and self.moments > Moments.ESTIMATE:
            advice = "The time goes to the jackknife, which Functional(estimate, variance) avoids. "
        return tracked(self.execution.progress, total, unit, advice)

    def check_sizes(self) -> None:
        """A group may have a single row, unless the test needs its own variance."""
        parameter, form = self.parameter, self.form_type
        can_pool = form.is_pooled and parameter.traits.is_linear and max(parameter.pool.sizes) > 1
        is_prepivoted = self.prepivots.analytic or self.prepivots.draws
        if is_prepivoted or not (form.moments == Moments.ESTIMATE or can_pool):
            parameter.pool.require_size(parameter.traits.fewest_for_a_variance, "a standard error")

    def check_direction(self) -> None:
        if self.contrasts.unclear_reference and (
            self.alternative != "two-sided" or self.offsets is not None
        ):
            raise InputError(self.contrasts.unclear_reference)

    def check_variance(self) -> None:
        """The default refuses an inconsistent standard error. A named prepivot is warned of it."""
        if self.prepivots.automatic and jackknife_fails(self.parameter.traits, self.moments):
            raise ValueError(JACKKNIFE_FAILS)

    def check_attainable(self, null: Floats, argument: str) -> None:
        low, high = self.effect_range()
        if ((null < low) | (null > high)).any():
            raise ValueError(
                f"{argument} must lie between {low.min():g} and {high.max():g} for the "
                f"{self.parameter.traits.name}; got {null.squeeze().tolist()}."
            )

    def scorer(self) -> ParameterScorer:
        return self.scorer_of(self.form)

    def scorer_of(self, form: Form) -> ParameterScorer:
        return self._scorer(self.prepivots.bind(form, self.scheme))

    def _scorer(self, prepivot: Prepivot) -> ParameterScorer:
        if self.difference is not None:
            return self.tested._scorer(prepivot)
        if self.offsets is None or self.parameter.traits.is_location:
            return ParameterScorer(prepivot, None)
        displacement = in_data_units(self.offsets, -self.parameter.exponent)
        if np.abs(displacement).max() > 1e100:
            raise ValueError("The null value dwarfs every estimate. Is it in the data's units?")
        return ParameterScorer(prepivot, displacement)

    def asymptotic_pvalue(self) -> float | None:
        if self.moments == Moments.ESTIMATE or not Gaussian.fits(self.form):
            return None
        approximation = (self.prepivots.analytic or Gaussian)(self.form)
        return approximation.pvalue(self._scorer(approximation).observed()[0])

    @cached_property
    def curves(self) -> Curves:
        """For a parameter that has them: every resample's t, at any null."""
        workload = self.parameter.workload(Moments.VARIANCE)
        curves = self.parameter.curves_of(self.contrasts.matrix[0])
        blocks = map_blocks(curves, self.scheme, workload, self.execution)
        return Curves(*map(np.concatenate, zip(*blocks, strict=True)))

    def run(self) -> NullDistribution:
        observed = (scorer := self.scorer()).score_observed()
        return run_test(self.scheme, scorer.against(observed), self.execution, observed)


def own_test(plan: Plan, contrast: int, component: int) -> Plan:
    """By default on the effect's own groups, unless they have too few splits for a small p."""
    one = plan.one_effect(contrast, component)
    if plan.null.size == 1 or not plan.prepivots.automatic:
        return one
    own = one.on_its_own_groups()
    return own if own.scheme.n_distinct >= _FEWEST_SPLITS else one
