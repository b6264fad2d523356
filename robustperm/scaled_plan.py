"""`ScaledPlan`: the test of a ratio, an odds ratio or a standardized effect (``compare=``).

Effects are estimated on the scale's link, such as log(theta_1) - log(theta_0). What is resampled
depends on the null value, so that the test is exact if the groups, after any rescaling, are
exchangeable:

1. H0: ratio = 1 is tested as H0: difference = 0.
2. H0: ratio = r is tested as H0: difference = 0 after one group is divided by r, if the statistic
   allows it and the data are not binary (as in Fieller 1954; see `designs.rescaling`).
3. Any other null is tested on the link, with the delta method's variance. So is every null whose
   contrasts do not reduce to differences (`ScaledPlan.is_tested_as_difference`).
"""

from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from robustperm.designs.observed import Observed
from robustperm.designs.paired_mean import pairs_of
from robustperm.designs.rescaling import Multiplied, is_rescalable, rescaled
from robustperm.designs.scales import DIFFERENCE, Scale
from robustperm.plan import Plan
from robustperm.statistics.base import Parameter
from robustperm.statistics.traits import Kind

# Rescaling clips the log of a null ratio at this plus the largest absolute estimated log ratio.
_MAX_LOG_RATIO = 20.0


@dataclass(frozen=True)
class ScaledPlan(Plan):
    """``parameter`` is on the link. ``difference`` has the same components, untransformed."""

    difference: Parameter = field(kw_only=True)
    observed_difference: Observed = field(default=None, repr=False, compare=False)  # type: ignore[assignment]

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.observed_difference is None or not self.observed_difference.is_of(self.difference):
            object.__setattr__(self, "observed_difference", Observed(self.difference))

    @property
    def preserves_signs(self) -> bool:
        """Whether each effect is zero, or positive, just when its difference is.

        That fails for contrasts of three or more logarithms, such as a trend.
        """
        are_pairs = (np.count_nonzero(self.contrasts.matrix, axis=1) <= 2).all()
        return not self.scale.link or bool(are_pairs)

    @property
    def is_tested_as_difference(self) -> bool:
        """Whether no effect on this scale is the same null hypothesis as no difference.

        Besides pairs, that holds for a two-sided test that all the groups involved are equal.
        """
        if self.preserves_signs:
            return True
        n_groups = self.contrasts.matrix.any(axis=0).sum()
        return self.hypothesis.rank == n_groups - 1 and self.alternative == "two-sided"

    @cached_property
    def is_rescaled(self) -> bool:
        """Whether ratios are tested by rescaling the data. Binary data are never rescaled."""
        if self.scale.link != "log" or not self.is_tested_as_difference:
            return False
        if (pairs := pairs_of(self.difference)) is None:
            is_binary = bool(self.difference.pool.are_binary().any())
        else:
            is_binary = len(np.unique(pairs)) <= 2
        return is_rescalable(self.difference) and not is_binary

    @property
    def is_exact(self) -> bool:
        """Whether the null can make the groups exchangeable: no effect, or a rescaling.

        Groups whose variances are rescaled keep their means, so they do not become exchangeable.
        """
        if self.offsets is None:
            return True
        return self.is_rescaled and self.parameter.traits.kind is not Kind.DISPERSION

    @property
    def on_link_scale(self) -> Plan:
        """The test that resamples the transformed estimates at every null value."""
        return Plan(**_fields_of(self))

    @property
    def as_difference(self) -> Plan:
        """The test of no difference."""
        changes = {"parameter": self.difference, "observed": self.observed_difference}
        return Plan(**_fields_of(self, null=0 * self.null, scale=DIFFERENCE, **changes))

    @cached_property
    def tested(self) -> Plan:
        """The plan that is resampled for this null value: one of the three cases above."""
        if not self.is_tested_as_difference or not (self.offsets is None or self.is_rescaled):
            return self.on_link_scale
        plan = self.as_difference
        if self.scale.sign < 0:  # For negative estimates, the ratio rises as the difference falls.
            plan = replace(plan, contrasts=replace(self.contrasts, matrix=-self.contrasts.matrix))
        if self.offsets is None:
            return plan
        # The first group keeps its scale. Pairs have one row, which is already the log ratio.
        log_ratios = self.offsets - self.offsets[0] if len(self.offsets) > 1 else self.offsets
        limit = _MAX_LOG_RATIO
        if np.abs(log_ratios).max() > limit:
            limit += np.abs(self.on_link_scale.effects[0]).max()
        factors = np.exp(-log_ratios.clip(-limit, limit))
        if not plan.is_linearized:
            parameter = rescaled(self.difference, factors)
            return replace(plan, parameter=parameter, scale=self.scale, resampling="full")
        if Multiplied.applies(self.difference):
            parameter = Multiplied(self.difference, plan.observed, factors)
        else:
            parameter = rescaled(self.difference, factors)
        observed = Observed(parameter, unscaled=plan.observed)
        return replace(
            plan, parameter=parameter, observed=observed, scale=self.scale, resampling="linearized"
        )

    @cached_property
    def is_linearized(self) -> bool:
        return self.tested.is_linearized

    def map_parameter(self, function: Callable[[Parameter], Parameter]) -> Self:
        return replace(
            self, parameter=function(self.parameter), difference=function(self.difference)
        )

    def back_transformed(self, effects: Any) -> Any:
        """If the data have both signs, a ratio with no lower bound goes to -inf and not to 0."""
        ratios = self.scale.back_transformed(effects)
        if not self.is_rescaled or self.difference.traits.kind is Kind.DISPERSION:
            return ratios
        pairs = pairs_of(self.difference)
        data = self.difference.pool.values if pairs is None else pairs
        return np.where(np.isneginf(effects) & (data.min() < 0 < data.max()), -np.inf, ratios)


def with_scale(plan: Plan, scale: Scale, difference: Parameter | None) -> Plan:
    """Declare that the plan's parameter is on the scale's link.

    ``difference`` is the untransformed parameter, or None if its test cannot stand in.
    """
    if difference is None:
        return replace(plan, scale=scale)
    return ScaledPlan(**_fields_of(plan, scale=scale), difference=difference)


def is_rescaled(plan: Plan) -> bool:
    """Return whether the plan tests ratios by rescaling the data."""
    return isinstance(plan, ScaledPlan) and plan.is_rescaled


def _fields_of(plan: Plan, **changes: Any) -> dict[str, Any]:
    return {item.name: getattr(plan, item.name) for item in fields(Plan)} | changes
