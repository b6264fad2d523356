"""The Wald test of a generalized linear model, whose influence values can be linearized.

At the maximum-likelihood fit, the error of the estimates is to first order that of the working
least-squares regression (see `glm`). Its influence values give the sandwich covariance, and

    t = (estimate - null) / se.

So the model is fitted once, whereas the score test of `glm_scores` fits it again at every null
value. The two tests have the same limit, but this one needs more events.
"""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from robustperm._caution import Diagnostic
from robustperm._typing import Booleans, Floats
from robustperm.regression.glm_scores import GeneralizedCoefficients
from robustperm.statistics.base import Parameter
from robustperm.statistics.estimates import Estimates, Moments

_SIZE_PER_EVENT = 2  # The observations that an event is worth, in deciding whether to linearize.


class WaldCoefficients(GeneralizedCoefficients):
    """The effects ``matrix @ b`` at the full fit. Only their influence values can be resampled."""

    traits = replace(GeneralizedCoefficients.traits, safeguard="Welch")

    @property
    def has_influences(self) -> bool:
        return not self.is_separated

    def on_splits(self, splits: Any, moments: Moments) -> Estimates:
        raise NotImplementedError("The full test is that of GeneralizedCoefficients.")

    def on_observed(self, moments: Moments) -> Estimates:
        estimates = self.working.on_observed(moments).times(self._units[None])
        return estimates._replace(theta=super().estimates(moments).theta)

    def estimates(self, moments: Moments) -> Estimates:
        return self.on_observed(moments)

    @property
    def _units(self) -> Floats:
        return np.ldexp(1.0, self.working.exponent)

    @cached_property
    def residuals(self) -> list[Floats]:
        return [x * self._units[:, None] for x in self.working.residuals]

    @property
    def degrees_of_freedom(self) -> Floats:
        return self.working.degrees_of_freedom

    def diagnostics(self) -> dict[Diagnostic, Booleans]:
        return self._diagnostics

    @cached_property
    def _diagnostics(self) -> dict[Diagnostic, Booleans]:
        return super().diagnostics()

    @property
    def effective_size(self) -> float:
        """The working regression's, or if smaller that of each effect's number of events."""
        size = self.working.effective_size
        if not self.model.has_discrete_response:
            return size
        weights = self.working.weights * self.model.working.sqrt_weights
        loadings = weights / np.linalg.norm(weights, axis=1, keepdims=True)
        return min(size, _SIZE_PER_EVENT * float(self.effective_events(loadings[:, None]).min()))


def score_and_wald(parameter: Parameter) -> tuple[Parameter, Parameter] | None:
    """Return the score and the Wald test of the same effects, or None if they are of no GLM."""
    if not isinstance(parameter, GeneralizedCoefficients):
        return None
    arguments = parameter.model, parameter.matrix, parameter.scheme
    if isinstance(parameter, WaldCoefficients):
        return GeneralizedCoefficients(*arguments), parameter
    wald = WaldCoefficients(*arguments)
    wald.working = parameter.working
    return parameter, wald
