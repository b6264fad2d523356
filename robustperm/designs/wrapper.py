"""A statistic inside a design is a statistic again."""

from abc import abstractmethod
from dataclasses import replace
from typing import cast

import numpy as np

from robustperm._typing import Floats
from robustperm.statistics.base import Parameter
from robustperm.statistics.estimates import Estimates, Moments, kept_pairs
from robustperm.statistics.pool import Pool
from robustperm.statistics.survival import OfCurve


class Wrapper(Parameter):
    """It takes its traits, units and labels from ``inner``."""

    def __init__(self, inner: Parameter, pool: Pool | None = None) -> None:
        self.inner, self.pool = inner, pool or inner.pool
        self.exponent, self.precision = inner.exponent, inner.precision
        self.scale, self.rounding_tolerance, self.traits = (
            inner.scale,
            inner.rounding_tolerance,
            inner.traits,
        )
        if self.traits.safeguard == "order statistics":  # That test knows no design.
            self.traits = replace(self.traits, safeguard="Welch")

    @abstractmethod
    def around(self, inner: Parameter) -> Parameter:
        """The same design, of another statistic."""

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

    def described(self, found: Estimates) -> tuple[Floats, Floats]:
        return self.inner.described(found)

    def effect_range(self, contrasts: Floats) -> tuple[Floats, Floats]:
        return self.inner.effect_range(contrasts)

    def zero_rounding_errors(self, found: Estimates) -> Estimates:
        """A variance that is mere rounding would make a huge statistic of an infinite one."""
        if found.cov is None:
            return found
        is_noise = found.variance <= self.rounding_tolerance[:, None] ** 2 / sum(self.pool.n_units)
        if is_noise.any():
            is_packed = found.cov.shape[1] > self.dimension
            i, j = kept_pairs(self.dimension, Moments.COVARIANCE if is_packed else Moments.VARIANCE)
            found.cov[is_noise[:, i] | is_noise[:, j]] = 0.0
            if found.joint is not None:
                flat = np.reshape(is_noise, (len(found.joint), -1))
                found.joint[flat[:, None] | flat] = 0.0
        return found


def layers(parameter: Parameter) -> list[Parameter]:
    """Return the nested designs from the outside in, and last the statistic that they wrap."""
    return [parameter, *layers(parameter.inner)] if isinstance(parameter, Wrapper) else [parameter]


def of_curve(parameter: Parameter) -> OfCurve:
    """Return the statistic of censored times that these designs wrap."""
    return cast(OfCurve, layers(parameter)[-1])
