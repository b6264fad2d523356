"""The Wald statistic with each group's own covariance, and what all quadratic forms share."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from robustperm._options import listing
from robustperm._typing import Floats, Integers
from robustperm.forms.base import MAX_JOINT_EFFECTS, Form, Hypothesis, combine
from robustperm.forms.whitening import Factors, whiten_by_roots
from robustperm.resampling.tails import Tolerance
from robustperm.statistics.base import batches
from robustperm.statistics.estimates import (
    Estimates,
    diagonal,
    packed_pairs,
    packed_positions,
    studentize,
)

# Summing groups of very different spread loses the smaller ones; a pivot this small shows it.
_SMALLEST_SHARE = 1e-5
_SOLVING_PRECISION = 1e-9  # What is left of the digits once a matrix has been factored.


class QuadraticForm(Form):
    is_quadratic = True

    def __init__(self, hypothesis: Hypothesis) -> None:
        super().__init__(hypothesis)
        self.moments = hypothesis.joint_moments

    def allow_for_solving(self, size: int) -> None:
        """Called by a form that factors a matrix with ``size`` rows."""
        if size > MAX_JOINT_EFFECTS:
            raise ValueError(
                f"This form treats {size:,} effects jointly, past the limit of "
                f"{MAX_JOINT_EFFECTS:,}. Use form='max_t'."
            )
        self.tolerance = Tolerance(*(max(self.tolerance.relative, _SOLVING_PRECISION),) * 2)

    def refuse_responses(self) -> None:
        pool = self.hypothesis.parameter.pool
        unit = "row" if pool.units is None else pool.units.noun
        raise ValueError(
            f"Groups of {listing(pool.n_units)} {unit}s are too small to "
            f"estimate the covariance of {self.hypothesis.dimension} responses, which this form "
            "must invert. Use form='max_t', or fewer responses."
        )

    def reduce(self, z: Floats) -> Floats:
        return sum_of_squares(z)

    def one_covariance(self) -> tuple[Floats, Floats] | None:
        """If one matrix whitens each effect: the groups' weights in it, and the contrasts."""
        return None

    def roots_of(self, gram: Floats) -> Floats:
        """What `of_roots` needs of ``z z'``, packed. Here the eigenvalues' sum is enough."""
        return gram[diagonal(self.hypothesis.rank)].sum(axis=0, keepdims=True)

    def of_roots(self, roots: Floats) -> Floats:
        """The statistic, from the eigenvalues ``roots[i, ...]`` of ``z z'``."""
        return roots.sum(axis=0)


def sum_of_squares(z: Floats) -> Floats:
    return np.einsum("ec...,ec...->...", z, z)


def whiten_along(vectors: Floats, count: int, whiten: Callable[[Floats], Floats]) -> Floats:
    """Whiten ``vectors[m, variable, ...]``, whose later axes hold ``count`` resamples.

    A last axis beyond the resamples, as in `Form.loadings`, holds more vectors for each.
    """
    m, size = vectors.shape[:2]
    stacked = np.moveaxis(vectors.reshape(m, size, count, -1), -1, 0)
    whitened = whiten(stacked.reshape(-1, size, count)).reshape(stacked.shape)
    return np.moveaxis(whitened, 0, -1).reshape(vectors.shape)


class Wald(QuadraticForm):
    is_pivotal = True

    def __init__(self, hypothesis: Hypothesis) -> None:
        super().__init__(hypothesis)
        self.size = hypothesis.rank * hypothesis.dimension
        self.title = "t" if self.is_signed else f"Wald ({self.size} df)"
        self._all_equal = hypothesis.dimension == 1 and self.size == len(hypothesis.basis.T) - 1
        if not (self.is_signed or self._all_equal):
            if not _has_enough_rows(hypothesis):
                self.refuse_responses()
            self.allow_for_solving(self.size)

    @staticmethod
    def can_estimate(hypothesis: Hypothesis) -> bool:
        size = hypothesis.rank * hypothesis.dimension
        return size <= MAX_JOINT_EFFECTS and _has_enough_rows(hypothesis)

    @property
    def footprint(self) -> int:
        return super().footprint + (0 if self._all_equal else self.size**2)

    def value(self, estimates: Estimates) -> Floats:
        if self.is_signed or not self._all_equal or estimates.joint is not None:
            return super().value(estimates)
        theta, variance = estimates.theta[:, 0], estimates.variance[:, 0]
        return distance_from_equality(
            theta, variance, 2 * self.hypothesis.parameter.rounding_tolerance[0]
        )

    def one_covariance(self) -> tuple[Floats, Floats] | None:
        basis = self.hypothesis.basis
        return (basis[0] ** 2, basis) if len(basis) == 1 else None

    def reduce(self, z: Floats) -> Floats:
        return z[0, 0] if self.is_signed else super().reduce(z)

    def standardize(self, estimates: Estimates) -> Floats:
        if self.is_signed:
            return self.hypothesis.ratios(estimates)
        effects = combine(self.hypothesis.basis, estimates.theta)
        covariance = estimates.covariance.reshape(*estimates.covariance.shape[:2], -1)
        vectors = effects.reshape(1, self.size, -1)
        whiten = partial(self._whiten, covariance)
        if estimates.joint is not None:
            hypothesis = self.hypothesis
            packed = hypothesis.packed_covariance(hypothesis.basis, estimates.joint)
            rounding_tolerance = hypothesis.rounding_tolerance_of(hypothesis.basis).reshape(-1, 1)
            whiten = partial(
                Factors.of(packed, self.size).whiten, rounding_tolerance=rounding_tolerance
            )
        return whiten_along(vectors, covariance.shape[-1], whiten).reshape(effects.shape)

    @cached_property
    def _layout(self) -> tuple[Floats, Integers | slice]:
        """Group weights for each pair of contrasts, and where the packed entries then stand."""
        basis, d = self.hypothesis.basis, self.hypothesis.dimension
        first, second = packed_pairs(len(basis))
        (a, i), (b, j) = (np.divmod(index, d) for index in packed_pairs(self.size))
        places = packed_positions(len(basis))[a, b] * (d * (d + 1) // 2) + packed_positions(d)[i, j]
        return basis[first] * basis[second], places if min(len(basis), d) > 1 else slice(None)

    def _whiten(self, covariance: Floats, vectors: Floats) -> Floats:
        hypothesis, (weights, places) = self.hypothesis, self._layout
        packed = combine(weights, covariance).reshape(-1, covariance.shape[-1])[places]
        factors = Factors.of(packed, self.size)
        rounding_tolerance = hypothesis.rounding_tolerance_of(hypothesis.basis).reshape(-1, 1)
        whitened = factors.whiten(vectors, rounding_tolerance)
        if hypothesis.rank == 1:
            return whitened
        doubtful = (factors.pivots < _SMALLEST_SHARE * factors.variances).any(axis=0)
        k, d = len(covariance), hypothesis.dimension
        for chosen in batches(np.flatnonzero(doubtful), (k * d) ** 2):
            part = Estimates(np.empty((k, d, len(chosen))), covariance[..., chosen])
            roots = combine(hypothesis.basis, hypothesis.sources(part))
            roots = roots.reshape(self.size, len(chosen), -1).swapaxes(1, 2)
            whitened[..., chosen] = whiten_by_roots(vectors[..., chosen], roots, rounding_tolerance)
        return whitened


def _has_enough_rows(hypothesis: Hypothesis) -> bool:
    """A group of n rows gives a covariance matrix of rank n - 1 at most."""
    d, used = hypothesis.dimension, hypothesis.contrasts != 0
    ranks = np.minimum(np.array(hypothesis.parameter.pool.n_units) - 1, d)
    return bool((used @ ranks >= d).all() and used.any(axis=0) @ ranks >= hypothesis.rank * d)


def distance_from_equality(theta: Floats, variance: Floats, rounding_tolerance: Floats) -> Floats:
    """Squared distances from the precision-weighted mean, in standard errors.

    Groups without variance take all the weight, which is the formula's limit.
    """
    smallest = variance.min(axis=0)
    weights = np.divide(smallest, variance, out=np.ones_like(variance), where=variance > 0)
    centre = (weights * theta).sum(axis=0) / weights.sum(axis=0)
    ratios = studentize(theta - centre, np.sqrt(variance), rounding_tolerance)
    return np.einsum("g...,g...->...", ratios, ratios)
