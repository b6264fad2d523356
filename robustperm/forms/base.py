"""`Hypothesis`, a set of linear contrasts, and `Form`, the base class of test statistics.

Let theta (group, component) hold the estimates of k groups with d components each, and let C
(contrast, group) be the contrast matrix. To test H0: C theta = 0, a form computes

    effects = C theta
    V = kron(C, I_d) Gamma kron(C, I_d)'
    T = g(effects, V)

where Gamma is the estimated covariance of the stacked estimates, block-diagonal for independent
groups, and V is that of the effects. These are equations (1) and (2) of Fogarty (2021), with C
transposed and the factors of n absorbed in Gamma. Each subclass of `Form` is one function g.

Estimates are in working units: each component is rescaled by a power of 2 (see `statistics.pool`).
In shapes, "..." stands for the axes of the resamples. A packed covariance matrix is its lower
triangle, row by row.
"""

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

MAX_JOINT_EFFECTS = 1000  # The largest covariance matrix to factor in every resample.


def combine(matrix: Floats, values: Floats) -> Floats:
    """Return ``matrix @ values``, where the product is over the first axis of ``values``."""
    return (matrix @ values.reshape(len(values), -1)).reshape(len(matrix), *values.shape[1:])


@dataclass(frozen=True)
class Hypothesis:
    """The null hypothesis ``contrasts @ theta = 0`` in every component, and its alternative.

    Shapes: contrasts (contrast, group).
    """

    contrasts: Floats
    parameter: Parameter
    alternative: str
    two_sided: str  # "doubled" doubles the smaller tail, and "absolute" ranks by |T|.
    # In repeated measures, the components are contrasts of visits.
    within: Floats | None = None  # Their weights, of shape (component, visit).

    @property
    def dimension(self) -> int:
        """The number of components, d."""
        return self.parameter.dimension

    @property
    def is_single(self) -> bool:
        """Whether there is just one effect: one contrast of one component."""
        return len(self.contrasts) == 1 and self.dimension == 1

    @cached_property
    def basis(self) -> Floats:
        """A largest linearly independent subset of the contrasts."""
        if len(self.contrasts) == 1:
            return self.contrasts
        nonzero = self.contrasts != 0
        if (nonzero & (nonzero.sum(axis=0) == 1)).any(axis=1).all():
            # Each contrast involves a group that no other does, as with a reference group.
            return self.contrasts
        # Gram-Schmidt, which pivots on the first contrast with a large residual.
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
        """The moments that a joint test of all components needs."""
        return Moments.COVARIANCE if self.dimension > 1 else Moments.VARIANCE

    @cached_property
    def rounding_tolerance(self) -> Floats:
        return self.rounding_tolerance_of(self.contrasts)

    def rounding_tolerance_of(self, contrasts: Floats) -> Floats:
        """Return the size (contrast, component) up to which an effect is a rounding error."""
        return np.abs(contrasts).sum(axis=1)[:, None] * self.parameter.rounding_tolerance

    def effects(self, estimates: Estimates) -> Floats:
        """Return C theta, of shape (contrast, component, ...)."""
        return combine(self.contrasts, estimates.theta)

    def errors(self, estimates: Estimates) -> Floats:
        """Return the standard errors sqrt(diag(V)), in the shape of `effects`."""
        if estimates.joint is None:
            variance = combine(self.contrasts**2, estimates.variance)
        else:
            k, d = estimates.theta.shape[:2]
            contrasts = self.contrasts
            joint = estimates.joint.reshape(k, d, k, d, *estimates.joint.shape[2:])
            products = (contrasts[:, :, None] * contrasts[:, None]).reshape(-1, k * k)
            by_pair = np.einsum("gchc...->ghc...", joint)
            variance = combine(products, by_pair.reshape(k * k, *by_pair.shape[2:]))
            if_independent = combine(contrasts**2, estimates.variance)
            variance[variance <= 1024 * EPS * if_independent] = 0.0  # Zero but for rounding.
        return np.sqrt(variance, out=variance)

    def packed_covariance(self, contrasts: Floats, joint: Floats) -> Floats:
        """Return the packed V of these contrasts, given Gamma as `Estimates.joint`."""
        matrix = np.kron(contrasts, np.eye(self.dimension))
        return transformed(matrix, joint)[packed_pairs(len(matrix))]

    def ratios(self, estimates: Estimates) -> Floats:
        """Return the t ratios, effect / standard error, in the shape of `effects`.

        An effect within the rounding tolerance gives 0. Any other is infinite if its error is 0.
        """
        effects = self.effects(estimates)
        shape = self.rounding_tolerance.shape + (1,) * (effects.ndim - 2)
        return studentize(effects, self.errors(estimates), self.rounding_tolerance.reshape(shape))

    def pooled(self, covariance: Floats) -> Floats:
        """Return the pooled covariance of one observation, sum_g n_g (n_g - 1) Gamma_g / (N - k).

        ``covariance[g]`` is Gamma_g, the covariance of the estimate of a group of size n_g. For
        means, the result is the usual pooled sample covariance.
        """
        sizes = np.array(self.parameter.pool.sizes, float)
        return combine((sizes * (sizes - 1) / (sizes - 1).sum())[None], covariance)[0]

    @property
    def n_normals(self) -> int:
        """The number of independent normal variables that a draw of the effects needs."""
        n_contrasts, n_groups = self.contrasts.shape
        return self.dimension * (1 if n_contrasts == 1 else n_groups)

    def covariance_root(self, estimates: Estimates) -> Floats:
        """Return a matrix R such that the contrasts of R @ normals have the covariance V.

        Here ``normals`` are `n_normals` independent standard normal variables. With several
        contrasts, R R' = Gamma.

        Shapes: result (group, component, resample, normal variable).
        """
        k, d, n_resamples = estimates.theta.shape
        covariance = estimates.covariance
        if self.n_normals < k * d:  # One contrast: assign all of its variance to one group.
            weights = self.contrasts[0] / np.abs(self.contrasts).max()
            root = np.zeros((k, d, n_resamples, d))
            contrast_cov = combine(weights[None] ** 2, covariance)[0]
            if estimates.joint is not None:
                contrast_cov = self.packed_covariance(weights[None], estimates.joint)
            cholesky = Factors.of(contrast_cov, d).cholesky_factor()
            root[np.abs(weights).argmax()] = cholesky.swapaxes(1, 2)
            return root
        if estimates.joint is not None:
            cholesky = Factors.of(estimates.joint[packed_pairs(k * d)], k * d).cholesky_factor()
            return cholesky.swapaxes(1, 2).reshape(k, d, n_resamples, k * d)
        root = np.zeros((k, d, n_resamples, k, d))
        for group in range(k):
            group_cov = covariance[group]
            if d == 1:
                cholesky = np.sqrt(group_cov)[None]
            else:
                cholesky = Factors.of(group_cov, d).cholesky_factor()
            root[group, :, :, group] = cholesky.swapaxes(1, 2)
        return root.reshape(k, d, n_resamples, k * d)


class Form(ABC):
    """A test statistic bound to one hypothesis: ``T = reduce(standardize(estimates))``."""

    title: str  # How a summary names the statistic.
    moments = Moments.VARIANCE
    is_pivotal = False  # Whether its limiting null distribution is free of the covariances.
    # Whether by default a safeguard test (see `safeguards.rule`) takes the place of a prepivot.
    is_safeguarded = False
    is_quadratic = False  # Whether it is monotone in the standardized effects' sum of squares.
    is_pooled = False  # Whether it assumes equal variances.
    is_maximum = False  # Whether it is the most extreme of the individual effects.
    is_columnwise = False  # Whether each response is tested separately.
    needs_safeguard = True  # Whether the groups can differ in variance or shape under the null.
    is_monotone_in_t = True  # Whether, for one effect and given variances, it is monotone in t.
    extreme = Tail.GREATER  # The tail that rejects, if the statistic has no sign.

    def __init__(self, hypothesis: Hypothesis) -> None:
        self.hypothesis = hypothesis
        self.tails = self._choose_tails()
        self.exponent: Integers | int = 0  # Values times 2**exponent are in the data's units.
        self.tolerance = Tolerance(hypothesis.parameter.precision, hypothesis.parameter.precision)

    @property
    def is_signed(self) -> bool:
        """Whether the statistic has the sign of the effect, and so has two tails."""
        return self.hypothesis.is_single

    @property
    def is_one_maximum(self) -> bool:
        """Whether the statistic is a single number, the most extreme standardized effect."""
        return False

    @property
    def footprint(self) -> int:
        """The memory that `value` takes for one resample, in 8-byte words."""
        return 2 * len(self.hypothesis.contrasts) * self.hypothesis.dimension

    def selected(self, estimates: Estimates, moments: Moments) -> Estimates:
        """Convert estimates of the parameter that the form was given to those of its own."""
        return estimates

    @abstractmethod
    def standardize(self, estimates: Estimates) -> Floats:
        """Return the standardized effects z (contrast, component, ...), linear in ``theta``.

        The last axis of the covariance may have length 1 where that of ``theta`` is longer.
        """

    @abstractmethod
    def reduce(self, z: Floats) -> Floats:
        """Return the test statistic, given the standardized effects."""

    def value(self, estimates: Estimates) -> Floats:
        """Return the test statistic of each resample."""
        return self.reduce(self.standardize(estimates))

    def on_normal_draws(self, z: Floats, loadings: Floats) -> Floats:
        """Return the test statistic of the Gaussian draws ``z = loadings @ normals``.

        Shapes: z (contrast, component, resample, draw).
        """
        return self.reduce(z)

    def loadings(self, estimates: Estimates) -> Floats:
        """Return L such that the standardized effects have the covariance L L'.

        Entries that a zero variance would make infinite or NaN are set to 0.

        Shapes: result (contrast, component, resample, normal variable).
        """
        root = self.hypothesis.covariance_root(estimates)
        loadings = self.standardize(estimates.map(lambda x: x[..., None])._replace(theta=root))
        return np.where(np.isfinite(loadings), loadings, 0.0)

    def key(self, values: Floats) -> SortKey:
        """Return the key that orders values of the statistic by how extreme they are."""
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
