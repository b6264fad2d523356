"""The base class of designs. A design wraps a `Parameter` and is one itself, so designs nest."""

from abc import abstractmethod
from dataclasses import replace
from typing import cast

import numpy as np

from robustperm._typing import Floats
from robustperm.statistics.base import Parameter
from robustperm.statistics.estimates import Estimates, Moments, kept_pairs
from robustperm.statistics.pool import Pool
from robustperm.statistics.survival import KaplanMeierParameter


class Wrapper(Parameter):
    """A statistic in a design. By default it has the traits, units and pool of ``inner``."""

    def __init__(self, inner: Parameter, pool: Pool | None = None) -> None:
        self.inner = inner
        self.pool = pool or inner.pool
        self.exponent = inner.exponent
        self.precision = inner.precision
        self.scale = inner.scale
        self.rounding_tolerance = inner.rounding_tolerance
        self.traits = inner.traits
        # That safeguard test (see `safeguards.rule`) cannot allow for a design.
        if self.traits.safeguard == "order statistics":
            self.traits = replace(self.traits, safeguard="Welch")

    @abstractmethod
    def around(self, inner: Parameter) -> Parameter:
        """Return the same design around another statistic."""

    def on_pool(self, pool: Pool) -> Parameter:
        return self.around(self.inner.on_pool(pool))

    @property
    def base_statistic(self) -> Parameter:
        return self.inner.base_statistic

    @property
    def has_influences(self) -> bool:
        return self.inner.has_influences

    @property
    def degrees_of_freedom(self) -> Floats:
        return self.inner.degrees_of_freedom

    @property
    def rows_footprint(self) -> int:
        return self.inner.rows_footprint

    def described(self, estimates: Estimates) -> tuple[Floats, Floats]:
        return self.inner.described(estimates)

    def effect_range(self, contrasts: Floats) -> tuple[Floats, Floats]:
        return self.inner.effect_range(contrasts)

    def zero_rounding_errors(self, estimates: Estimates) -> Estimates:
        """Set variances that are only rounding error, and their covariances, to 0 in place.

        The threshold is rounding_tolerance**2 over the number of units. Without it, a test
        statistic that should be infinite would be merely huge.
        """
        if estimates.cov is None:
            return estimates
        is_zero = estimates.variance <= self.rounding_tolerance[:, None] ** 2 / sum(
            self.pool.n_units
        )
        if is_zero.any():
            is_packed = estimates.cov.shape[1] > self.dimension
            i, j = kept_pairs(self.dimension, Moments.COVARIANCE if is_packed else Moments.VARIANCE)
            estimates.cov[is_zero[:, i] | is_zero[:, j]] = 0.0
            if estimates.joint is not None:
                flat = np.reshape(is_zero, (len(estimates.joint), -1))
                estimates.joint[flat[:, None] | flat] = 0.0
        return estimates


def layers(parameter: Parameter) -> list[Parameter]:
    """Return the nested designs from the outside in, and last the statistic that they wrap."""
    return [parameter, *layers(parameter.inner)] if isinstance(parameter, Wrapper) else [parameter]


def survival_statistic(parameter: Parameter) -> KaplanMeierParameter:
    """Return the statistic of censored times that these designs wrap."""
    return cast(KaplanMeierParameter, layers(parameter)[-1])
