"""The heteroscedasticity-robust Wald statistic, and the base class of quadratic forms.

Let theta be the stacked estimates of k groups with d components each, Gamma their estimated
covariance, which is not pooled, and C a matrix of q independent contrasts, applied to each
component. Then

    W = (C theta)' inv(C Gamma C') (C theta)

is asymptotically chi-square with q * d degrees of freedom under H0, for any nonsingular
covariances, so its permutation test needs no prepivot. For the means of two groups it is the
unpooled Hotelling statistic S_n of Fogarty (2021, section 5.3). With N observations in all,
N C Gamma C' estimates the covariance in that paper's equation (2). W is computed as z'z, where z is
C theta whitened. If C Gamma C' is singular, W takes its pseudo-inverse, and is infinite when
C theta lies outside its range.

For independent groups, two cases with d = 1 need no matrix. With v_g the estimated variance of
theta_g:

- One contrast c gives the signed root of W. For two groups it is the studentized statistic of
  Chung and Romano (2013, equation 2.8 and theorem 2.2), which for means is Welch's t:

      t = sum_g c_g theta_g / sqrt(sum_g c_g**2 v_g)

- The hypothesis that all k parameters are equal gives the statistic of Chung and Romano (2013,
  equation 3.3 and theorem 3.1), which is W_n in Fogarty (2021, section 5.4):

      W = sum_g (theta_g - m)**2 / v_g,    m = sum_g (theta_g / v_g) / sum_g (1 / v_g)
"""

from functools import cached_property, partial

import numpy as np

from robustperm._options import listing
from robustperm._typing import Floats, Integers
from robustperm.forms.base import MAX_JOINT_EFFECTS, Form, Hypothesis, combine
from robustperm.forms.whitening import Factors, whiten_along, whiten_from_root
from robustperm.resampling.tails import Tolerance
from robustperm.statistics.base import batches
from robustperm.statistics.estimates import (
    Estimates,
    diagonal,
    packed_pairs,
    packed_positions,
    studentize,
)

# Forming C Gamma C' loses the digits of groups whose variance is far below that of another. A
# pivot below this fraction of its diagonal entry shows such cancellation.
_MIN_PIVOT_RATIO = 1e-5
_FACTORIZATION_PRECISION = 1e-9  # The relative accuracy of a statistic that factors a matrix.


class QuadraticForm(Form):
    """Base class of the statistics that are functions of z z', by default its trace.

    z (contrast, component) holds the standardized effects.
    """

    is_quadratic = True

    def __init__(self, hypothesis: Hypothesis) -> None:
        super().__init__(hypothesis)
        self.moments = hypothesis.joint_moments

    def prepare_to_factor(self, size: int) -> None:
        """Check the order of the matrix to be factored, and widen the tolerance for ties."""
        if size > MAX_JOINT_EFFECTS:
            raise ValueError(
                f"This form treats {size:,} effects jointly, past the limit of "
                f"{MAX_JOINT_EFFECTS:,}. Use form='max_t'."
            )
        precision = max(self.tolerance.relative, _FACTORIZATION_PRECISION)
        self.tolerance = Tolerance(precision, precision)

    def raise_too_few_observations(self) -> None:
        pool = self.hypothesis.parameter.pool
        unit = "observation" if pool.units is None else pool.units.noun
        raise ValueError(
            f"Groups of {listing(pool.n_units)} {unit}s are too small to "
            f"estimate the covariance of {self.hypothesis.dimension} responses, which this form "
            "must invert. Use form='max_t', or fewer responses."
        )

    def reduce(self, z: Floats) -> Floats:
        return sum_of_squares(z)

    def common_covariance(self) -> tuple[Floats, Floats] | None:
        """Return weights w and contrasts, if sum_g w_g Gamma_g is each contrast's covariance.

        The contrasts are those that the form whitens, each by that one d x d matrix. With
        `eigenvalues_of` and `from_eigenvalues`, this serves `prepivots.joint_screening`.
        """
        return None

    def eigenvalues_of(self, gram: Floats) -> Floats:
        """Return the eigenvalues of the packed z z', or just their sum if that is enough."""
        return gram[diagonal(self.hypothesis.rank)].sum(axis=0, keepdims=True)

    def from_eigenvalues(self, eigenvalues: Floats) -> Floats:
        """Return the statistic, given the eigenvalues of z z' along the first axis."""
        return eigenvalues.sum(axis=0)


def sum_of_squares(z: Floats) -> Floats:
    """Return the sum of squares of z (contrast, component, ...) over its first two axes."""
    return np.einsum("ec...,ec...->...", z, z)


class Wald(QuadraticForm):
    """The Wald statistic W with unpooled covariances, or t for a single effect."""

    is_pivotal = True

    def __init__(self, hypothesis: Hypothesis) -> None:
        super().__init__(hypothesis)
        self.size = hypothesis.rank * hypothesis.dimension  # The degrees of freedom, q * d.
        self.title = "t" if self.is_signed else f"Wald ({self.size} df)"
        n_groups = len(hypothesis.basis.T)
        self._tests_all_equal = hypothesis.dimension == 1 and self.size == n_groups - 1
        if not (self.is_signed or self._tests_all_equal):
            if not _has_enough_observations(hypothesis):
                self.raise_too_few_observations()
            self.prepare_to_factor(self.size)

    @staticmethod
    def can_estimate(hypothesis: Hypothesis) -> bool:
        """Return whether C Gamma C' is small enough to factor, and can have full rank."""
        size = hypothesis.rank * hypothesis.dimension
        return size <= MAX_JOINT_EFFECTS and _has_enough_observations(hypothesis)

    @property
    def footprint(self) -> int:
        return super().footprint + (0 if self._tests_all_equal else self.size**2)

    def value(self, estimates: Estimates) -> Floats:
        if self.is_signed or not self._tests_all_equal or estimates.joint is not None:
            return super().value(estimates)
        # Twice one estimate's tolerance, since theta_g - m is a difference of two.
        rounding_tolerance = 2 * self.hypothesis.parameter.rounding_tolerance[0]
        return k_sample_wald(estimates.theta[:, 0], estimates.variance[:, 0], rounding_tolerance)

    def common_covariance(self) -> tuple[Floats, Floats] | None:
        basis = self.hypothesis.basis
        return (basis[0] ** 2, basis) if len(basis) == 1 else None

    def reduce(self, z: Floats) -> Floats:
        return z[0, 0] if self.is_signed else super().reduce(z)

    def standardize(self, estimates: Estimates) -> Floats:
        """Return z = inv(L) C theta, where L L' = C Gamma C'."""
        if self.is_signed:
            return self.hypothesis.ratios(estimates)
        effects = combine(self.hypothesis.basis, estimates.theta)
        covariance = estimates.covariance.reshape(*estimates.covariance.shape[:2], -1)
        vectors = effects.reshape(1, self.size, -1)
        whiten = partial(self._whiten, covariance)
        if estimates.joint is not None:  # The groups' estimates are correlated.
            hypothesis = self.hypothesis
            packed = hypothesis.packed_covariance(hypothesis.basis, estimates.joint)
            rounding_tolerance = hypothesis.rounding_tolerance_of(hypothesis.basis).reshape(-1, 1)
            whiten = partial(
                Factors.of(packed, self.size).whiten, rounding_tolerance=rounding_tolerance
            )
        return whiten_along(vectors, covariance.shape[-1], whiten).reshape(effects.shape)

    @cached_property
    def _packed_layout(self) -> tuple[Floats, Integers | slice]:
        """The weights and the order that turn the groups' covariances into a packed C Gamma C'.

        Block (a, b) of that matrix is sum_g C[a, g] C[b, g] Gamma_g. The weights, of shape
        (pair of contrasts, group), give the packed blocks, and the order arranges their entries.
        """
        basis = self.hypothesis.basis
        d = self.hypothesis.dimension
        first, second = packed_pairs(len(basis))
        # Each entry pairs component i of contrast a with component j of contrast b.
        (a, i), (b, j) = (np.divmod(index, d) for index in packed_pairs(self.size))
        order = packed_positions(len(basis))[a, b] * (d * (d + 1) // 2) + packed_positions(d)[i, j]
        return basis[first] * basis[second], order if min(len(basis), d) > 1 else slice(None)

    def _whiten(self, covariance: Floats, vectors: Floats) -> Floats:
        """Whiten the effects of independent groups.

        Shapes: covariance (group, packed entry, resample); vectors (vector, effect, resample).
        """
        hypothesis = self.hypothesis
        weights, order = self._packed_layout
        packed = combine(weights, covariance).reshape(-1, covariance.shape[-1])[order]
        factors = Factors.of(packed, self.size)
        rounding_tolerance = hypothesis.rounding_tolerance_of(hypothesis.basis).reshape(-1, 1)
        whitened = factors.whiten(vectors, rounding_tolerance)
        if hypothesis.rank == 1:
            return whitened
        # After cancellation, recompute from a square root of Gamma, without forming C Gamma C'.
        has_cancellation = (factors.pivots < _MIN_PIVOT_RATIO * factors.variances).any(axis=0)
        k = len(covariance)
        d = hypothesis.dimension
        for batch in batches(np.flatnonzero(has_cancellation), (k * d) ** 2):
            estimates = Estimates(np.empty((k, d, len(batch))), covariance[..., batch])
            root = combine(hypothesis.basis, hypothesis.covariance_root(estimates))
            root = root.reshape(self.size, len(batch), -1).swapaxes(1, 2)
            whitened[..., batch] = whiten_from_root(vectors[..., batch], root, rounding_tolerance)
        return whitened


def _has_enough_observations(hypothesis: Hypothesis) -> bool:
    """Return whether C Gamma C' can have full rank. A group of n units adds at most n - 1 to it."""
    d = hypothesis.dimension
    used = hypothesis.contrasts != 0
    ranks = np.minimum(np.array(hypothesis.parameter.pool.n_units) - 1, d)
    return bool((used @ ranks >= d).all() and used.any(axis=0) @ ranks >= hypothesis.rank * d)


def k_sample_wald(theta: Floats, variance: Floats, rounding_tolerance: Floats) -> Floats:
    """Return W for the equality of all groups (Chung and Romano 2013, equation 3.3).

    Groups with zero variance get all the weight in the mean, which is the limit of the formula.

    Shapes: theta and variance (group, ...).
    """
    smallest = variance.min(axis=0)
    weights = np.divide(smallest, variance, out=np.ones_like(variance), where=variance > 0)
    weighted_mean = (weights * theta).sum(axis=0) / weights.sum(axis=0)
    z = studentize(theta - weighted_mean, np.sqrt(variance), rounding_tolerance)
    return np.einsum("g...,g...->...", z, z)
