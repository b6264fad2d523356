"""What the engine asks of a form, and the arithmetic that the forms share."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from robustperm._typing import Floats, Integers
from robustperm.resampling.tails import Key, Tail, Tails, Tolerance, orient, signed_tails
from robustperm.statistics.base import Estimator
from robustperm.statistics.estimates import Estimates, Order


def studentize(effects: Floats, errors: Floats, noise: Floats) -> Floats:
    """Effects over their standard errors: 0 where the effect is zero, else inf over zero."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        ratios = effects / errors
    np.copyto(ratios, 0.0, where=np.abs(effects) <= noise)
    return ratios


def combine(matrix: Floats, values: Floats) -> Floats:
    """``matrix`` times ``values[group, ...]``."""
    return (matrix @ values.reshape(len(values), -1)).reshape(len(matrix), *values.shape[1:])


@dataclass(frozen=True)
class Hypothesis:
    """``contrasts[effect, group]`` times the groups' parameters is zero, in every component."""

    contrasts: Floats
    estimator: Estimator
    alternative: str
    two_sided: str

    @property
    def dimension(self) -> int:
        return self.estimator.dimension

    @property
    def is_single(self) -> bool:
        return len(self.contrasts) == 1 and self.dimension == 1

    @cached_property
    def rank(self) -> int:
        if len(self.contrasts) == 1:
            return 1
        lengths = np.linalg.norm(self.contrasts, axis=1, keepdims=True)
        return int(np.linalg.matrix_rank(self.contrasts / lengths, tol=1e-9))

    @cached_property
    def noise(self) -> Floats:
        """``noise[effect, component]``: an effect no larger is zero but for rounding."""
        return np.abs(self.contrasts).sum(axis=1)[:, None] * self.estimator.noise

    def effects(self, estimates: Estimates) -> Floats:
        """``effects[effect, component, ...]``."""
        return combine(self.contrasts, estimates.theta)

    def errors(self, variance: Floats) -> Floats:
        """The effects' standard errors, given ``variance[group, component, ...]``."""
        squared = combine(self.contrasts**2, variance)
        return np.sqrt(squared, out=squared)

    def ratios(self, estimates: Estimates, variance: Floats) -> Floats:
        effects = self.effects(estimates)
        noise = self.noise.reshape(self.noise.shape + (1,) * (effects.ndim - 2))
        return studentize(effects, self.errors(variance), noise)


class Form(ABC):
    """A form bound to one hypothesis."""

    title: str  # How a summary names the statistic.
    order = Order.COVARIANCE
    is_pivotal = False  # Whether its large-sample distribution is free of the covariances.
    extreme = Tail.GREATER  # For a statistic without a sign.

    def __init__(self, hypothesis: Hypothesis) -> None:
        self.hypothesis = hypothesis
        self.tails = self._choose_tails()
        self.exponent: Integers | int = 0  # Values times 2**exponent are in the data's units.
        self.tolerance = Tolerance(*(hypothesis.estimator.precision,) * 2)

    @property
    def is_signed(self) -> bool:
        return self.hypothesis.is_single

    @abstractmethod
    def value(self, estimates: Estimates) -> Floats:
        """The statistic of each resample."""

    def key(self, values: Floats) -> Key:
        return Key(orient(values, self.tails), self.tolerance)

    def _choose_tails(self) -> Tails:
        alternative = self.hypothesis.alternative
        if self.is_signed:
            return signed_tails(alternative, self.hypothesis.two_sided)
        if alternative != "two-sided":
            raise ValueError(
                f"alternative={alternative!r} needs a statistic with a direction. Compare two "
                "groups, or use alternative='two-sided'."
            )
        return (self.extreme,)
