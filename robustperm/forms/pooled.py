"""The classical statistics that pool the groups' covariances: ANOVA, Hotelling and MANOVA."""

from functools import partial

import numpy as np

from robustperm._typing import Floats
from robustperm.forms.base import Hypothesis, combine
from robustperm.forms.wald import QuadraticForm, sum_of_squares, whiten_along
from robustperm.forms.whitening import Factors
from robustperm.resampling.tails import Tail
from robustperm.statistics.estimates import (
    Estimates,
    packed_pairs,
    packed_positions,
    studentize,
)


class Hotelling(QuadraticForm):
    """The Wald statistic with the pooled covariance."""

    title = "Hotelling's T-squared"
    is_pooled = True

    def __init__(self, hypothesis: Hypothesis) -> None:
        super().__init__(hypothesis)
        sizes, basis = np.array(hypothesis.parameter.pool.sizes), hypothesis.basis
        self.residual_df = int((sizes - 1).sum())
        if hypothesis.dimension > self.residual_df:
            self.refuse_responses()
        if not hypothesis.is_single:
            self.allow_for_solving(hypothesis.dimension)
        # Contrasts whose estimates are uncorrelated when the groups share a covariance.
        self._contrasts = np.linalg.solve(np.linalg.cholesky(basis / sizes @ basis.T), basis)
        self._rounding_tolerance = hypothesis.rounding_tolerance_of(self._contrasts).max(axis=0)[
            :, None
        ]

    @property
    def is_signed(self) -> bool:
        return False

    @property
    def footprint(self) -> int:
        return super().footprint + self.hypothesis.dimension**2

    def one_covariance(self) -> tuple[Floats, Floats]:
        sizes = np.array(self.hypothesis.parameter.pool.sizes)
        return sizes * (sizes - 1) / self.residual_df, self._contrasts

    def standardize(self, estimates: Estimates) -> Floats:
        effects = combine(self._contrasts, estimates.theta)
        return self._whiten(effects, self.hypothesis.pooled(estimates.covariance))

    def _whiten(self, effects: Floats, covariance: Floats) -> Floats:
        if self.hypothesis.dimension == 1:
            return studentize(effects, np.sqrt(covariance), self._rounding_tolerance[0])
        factors = Factors.of(covariance, self.hypothesis.dimension)
        return whiten_along(
            effects,
            covariance[0].size,
            partial(factors.whiten, rounding_tolerance=self._rounding_tolerance),
        )


class AnovaF(Hotelling):
    title = "F"

    def __init__(self, hypothesis: Hypothesis) -> None:
        if hypothesis.dimension > 1:
            raise ValueError(
                "form='anova_f' takes one response. For several, use 'wald', 'max_t', "
                "'hotelling', 'wilks', 'pillai', 'lawley_hotelling' or 'roy'."
            )
        super().__init__(hypothesis)

    def reduce(self, z: Floats) -> Floats:
        return sum_of_squares(z) / self.hypothesis.rank


class LawleyHotelling(Hotelling):
    title = "Lawley-Hotelling trace"

    def reduce(self, z: Floats) -> Floats:
        return sum_of_squares(z) / self.residual_df

    def of_roots(self, roots: Floats) -> Floats:
        return roots.sum(axis=0) / self.residual_df


def _eigenvalues(packed: Floats, size: int) -> Floats:
    """``[i, ...]`` of packed matrices."""
    if size > 2:
        matrices = np.moveaxis(packed[packed_positions(size)], (0, 1), (-2, -1))
        return np.moveaxis(np.linalg.eigvalsh(matrices), -1, 0)
    if size == 1:
        return packed
    a, c, b = packed
    middle, half = (a + b) / 2, (a - b) / 2
    radius = np.sqrt(half * half + c * c)
    return np.array([middle - radius, middle + radius])


class RootForm(Hotelling):
    """A function of the eigenvalues of the hypothesis matrix over the error matrix."""

    def __init__(self, hypothesis: Hypothesis) -> None:
        super().__init__(hypothesis)
        self.is_quadratic = min(hypothesis.rank, hypothesis.dimension) == 1

    def reduce(self, z: Floats) -> Floats:
        return self.of_roots(self._roots(z))

    def roots_of(self, gram: Floats) -> Floats:
        return _eigenvalues(gram, self.hypothesis.rank)

    def _roots(self, z: Floats) -> Floats:
        """Of ``z z'``. If the error matrix is singular and the effects are not, inf."""
        total = sum_of_squares(z)
        if self.is_quadratic:
            return total[None]
        # Squaring would cost the small roots their digits beside a very large one.
        large, z = total > 1e5 * self.residual_df, z if len(z) <= z.shape[1] else z.swapaxes(0, 1)
        usual = np.where(large, 0.0, z) if large.any() else z
        gram = np.einsum("ic...,jc...->ij...", usual, usual)[packed_pairs(len(z))]
        roots, infinite = _eigenvalues(gram, len(z)), np.isinf(total)
        if (large := large & ~infinite).any():
            singular_values = np.linalg.svd(np.moveaxis(z[:, :, large], 2, 0), compute_uv=False)
            roots[:, large] = singular_values.T**2
        roots[:, infinite] = np.inf
        return np.maximum(roots, 0.0)


class Wilks(RootForm):
    title = "Wilks' lambda"
    extreme = Tail.LESS

    def __init__(self, hypothesis: Hypothesis) -> None:
        super().__init__(hypothesis)
        self.tolerance = self.tolerance._replace(absolute=0.0)  # The evidence lies near zero.

    def of_roots(self, roots: Floats) -> Floats:
        return np.prod(1 / (1 + roots / self.residual_df), axis=0)


class Roy(RootForm):
    title = "Roy's greatest root"

    def of_roots(self, roots: Floats) -> Floats:
        return roots.max(axis=0) / self.residual_df


class Pillai(RootForm):
    title = "Pillai's trace"

    def of_roots(self, roots: Floats) -> Floats:
        roots = np.minimum(roots / self.residual_df, 1e30)
        return (roots / (1 + roots)).sum(axis=0)

    def value(self, estimates: Estimates) -> Floats:
        z = self.standardize(estimates)
        values, singular = self.reduce(z), np.isinf(z).any(axis=(0, 1))
        if singular.any() and not self.is_quadratic:
            values[singular] = self._against_the_total(estimates.at(singular))
        return values

    def _against_the_total(self, estimates: Estimates) -> Floats:
        """The trace of H (H + E)^-1, which stays finite when E is singular."""
        effects = combine(self._contrasts, estimates.theta)
        rows, columns = packed_pairs(self.hypothesis.dimension)
        errors = self.hypothesis.pooled(estimates.covariance) * self.residual_df
        total = errors + (effects[:, rows] * effects[:, columns]).sum(axis=0)
        return np.minimum(sum_of_squares(self._whiten(effects, total)), len(effects))
