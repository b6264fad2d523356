"""What the engine asks of a form, and the arithmetic that the forms share."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from robustperm._typing import Floats, Integers
from robustperm.forms.whitening import Factors
from robustperm.resampling.tails import SortKey, Tail, Tails, Tolerance, orient, signed_tails
from robustperm.statistics.base import Parameter
from robustperm.statistics.estimates import (
    Estimates,
    Moments,
    packed_pairs,
    studentize,
    transformed,
)
from robustperm.statistics.pool import EPS

MAX_JOINT_EFFECTS = 1000  # Their covariance matrix is factored in every resample.


def combine(matrix: Floats, values: Floats) -> Floats:
    """``matrix`` times ``values[group, ...]``."""
    return (matrix @ values.reshape(len(values), -1)).reshape(len(matrix), *values.shape[1:])


@dataclass(frozen=True)
class Hypothesis:
    """``contrasts[effect, group]`` times the groups' parameters is zero, in every component."""

    contrasts: Floats
    parameter: Parameter
    alternative: str
    two_sided: str
    within: Floats | None = None  # If the components are contrasts of visits: [component, visit].

    @property
    def dimension(self) -> int:
        return self.parameter.dimension

    @property
    def is_single(self) -> bool:
        return len(self.contrasts) == 1 and self.dimension == 1

    @cached_property
    def basis(self) -> Floats:
        """The contrasts without those that the others imply."""
        if len(self.contrasts) == 1:
            return self.contrasts
        nonzero = self.contrasts != 0
        if (nonzero & (nonzero.sum(axis=0) == 1)).any(axis=1).all():
            return self.contrasts  # Each has a group to itself, as against a reference.
        residuals = self.contrasts / np.linalg.norm(self.contrasts, axis=1, keepdims=True)
        kept = []
        while (lengths := np.linalg.norm(residuals, axis=1)).max() > 1e-9:
            kept.append(int((lengths > lengths.max() / 2).argmax()))
            unit = residuals[kept[-1]] / lengths[kept[-1]]
            residuals = residuals - np.outer(residuals @ unit, unit)
        return self.contrasts[sorted(kept)]

    @property
    def rank(self) -> int:
        return len(self.basis)

    @property
    def joint_moments(self) -> Moments:
        """What is needed to treat the components together."""
        return Moments.COVARIANCE if self.dimension > 1 else Moments.VARIANCE

    @cached_property
    def rounding_tolerance(self) -> Floats:
        return self.rounding_tolerance_of(self.contrasts)

    def rounding_tolerance_of(self, contrasts: Floats) -> Floats:
        """``rounding_tolerance[effect, component]``: an effect no larger is zero but for rounding."""
        return np.abs(contrasts).sum(axis=1)[:, None] * self.parameter.rounding_tolerance

    def effects(self, estimates: Estimates) -> Floats:
        """``effects[effect, component, ...]``."""
        return combine(self.contrasts, estimates.theta)

    def errors(self, estimates: Estimates) -> Floats:
        """The effects' standard errors, laid out as they are."""
        if estimates.joint is None:
            squared = combine(self.contrasts**2, estimates.variance)
        else:
            (k, d), contrasts = estimates.theta.shape[:2], self.contrasts
            joint = estimates.joint.reshape(k, d, k, d, *estimates.joint.shape[2:])
            products = (contrasts[:, :, None] * contrasts[:, None]).reshape(-1, k * k)
            by_pair = np.einsum("gchc...->ghc...", joint)
            squared = combine(products, by_pair.reshape(k * k, *by_pair.shape[2:]))
            apart = combine(contrasts**2, estimates.variance)
            squared[squared <= 1024 * EPS * apart] = 0.0  # All that is left is rounding.
        return np.sqrt(squared, out=squared)

    def packed_covariance(self, contrasts: Floats, joint: Floats) -> Floats:
        """Of these contrasts' effects, from `Estimates.joint`."""
        matrix = np.kron(contrasts, np.eye(self.dimension))
        return transformed(matrix, joint)[packed_pairs(len(matrix))]

    def ratios(self, estimates: Estimates) -> Floats:
        effects = self.effects(estimates)
        rounding_tolerance = self.rounding_tolerance.reshape(
            self.rounding_tolerance.shape + (1,) * (effects.ndim - 2)
        )
        return studentize(effects, self.errors(estimates), rounding_tolerance)

    def pooled(self, covariance: Floats) -> Floats:
        """The covariance of one row, if all groups shared it. For means, the usual pooled one."""
        sizes = np.array(self.parameter.pool.sizes, float)
        return combine((sizes * (sizes - 1) / (sizes - 1).sum())[None], covariance)[0]

    @property
    def n_sources(self) -> int:
        n_contrasts, n_groups = self.contrasts.shape
        return self.dimension * (1 if n_contrasts == 1 else n_groups)

    def sources(self, estimates: Estimates) -> Floats:
        """``sources[group, component, resample, s]``: the estimates' errors, as independent parts.

        Times a standard normal vector, it gives a draw whose effects have the estimated covariance.
        """
        (k, d, count), covariance = estimates.theta.shape, estimates.covariance
        if self.n_sources < k * d:  # One group can carry the whole error of a lone contrast.
            weights = self.contrasts[0] / np.abs(self.contrasts).max()
            sources = np.zeros((k, d, count, d))
            whole = combine(weights[None] ** 2, covariance)[0]
            if estimates.joint is not None:
                whole = self.packed_covariance(weights[None], estimates.joint)
            roots = Factors.of(whole, d).roots()
            sources[np.abs(weights).argmax()] = roots.swapaxes(1, 2)
            return sources
        if estimates.joint is not None:
            roots = Factors.of(estimates.joint[packed_pairs(k * d)], k * d).roots()
            return roots.swapaxes(1, 2).reshape(k, d, count, k * d)
        sources = np.zeros((k, d, count, k, d))
        for group in range(k):
            own = covariance[group]
            roots = np.sqrt(own)[None] if d == 1 else Factors.of(own, d).roots()
            sources[group, :, :, group] = roots.swapaxes(1, 2)
        return sources.reshape(k, d, count, k * d)


class Form(ABC):
    """A form bound to one hypothesis: it standardizes the effects, then reduces them."""

    title: str  # How a summary names the statistic.
    moments = Moments.VARIANCE
    is_pivotal = False  # Whether its large-sample distribution is free of the covariances.
    is_safeguarded = False  # Whether the default makes it valid by a second test, not a prepivot.
    is_quadratic = False  # Whether it is monotone in the standardized effects' sum of squares.
    is_pooled = False  # Whether it takes the groups to share one variance.
    is_maximum = False  # Whether it looks at the effects one by one.
    is_columnwise = False  # Whether each response has a test of its own.
    needs_safeguard = True  # Whether its null lets the groups differ in spread or shape.
    is_monotone_in_t = (
        True  # Whether for one effect it is a monotone function of t, given the variances.
    )
    extreme = Tail.GREATER  # For a statistic without a sign.

    def __init__(self, hypothesis: Hypothesis) -> None:
        self.hypothesis = hypothesis
        self.tails = self._choose_tails()
        self.exponent: Integers | int = 0  # Values times 2**exponent are in the data's units.
        self.tolerance = Tolerance(*(hypothesis.parameter.precision,) * 2)

    @property
    def is_signed(self) -> bool:
        return self.hypothesis.is_single

    @property
    def is_one_maximum(self) -> bool:
        """Whether its value is the most extreme of all the standardized effects."""
        return False

    @property
    def footprint(self) -> int:
        """The words of memory that `value` takes for one resample."""
        return 2 * len(self.hypothesis.contrasts) * self.hypothesis.dimension

    @abstractmethod
    def standardize(self, estimates: Estimates) -> Floats:
        """``z[effect, component, ...]``, linear in ``theta``.

        The covariance's last axis may have length 1 where ``theta``'s is longer.
        """

    @abstractmethod
    def reduce(self, z: Floats) -> Floats: ...

    def value(self, estimates: Estimates) -> Floats:
        """The statistic of each resample."""
        return self.reduce(self.standardize(estimates))

    def on_normal_draws(self, z: Floats, loadings: Floats) -> Floats:
        """The statistic of ``z[effect, component, resample, draw]``, drawn with these loadings."""
        return self.reduce(z)

    def loadings(self, estimates: Estimates) -> Floats:
        """``loadings[effect, component, resample, s]``: `Hypothesis.sources`, standardized."""
        sources = self.hypothesis.sources(estimates)
        found = self.standardize(estimates.map(lambda x: x[..., None])._replace(theta=sources))
        return np.where(np.isfinite(found), found, 0.0)

    def key(self, values: Floats) -> SortKey:
        return SortKey(orient(values, self.tails), self.tolerance)

    def _choose_tails(self) -> Tails:
        alternative = self.hypothesis.alternative
        if self.is_signed:
            return signed_tails(alternative, self.hypothesis.two_sided)
        if alternative != "two-sided":
            raise ValueError(
                f"alternative={alternative!r} needs a statistic with a direction. Use form='auto' "
                "or form='max_t', one contrast of one response, or alternative='two-sided'."
            )
        return (self.extreme,)
