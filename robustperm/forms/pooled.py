"""The classical statistics that pool the groups' covariances: ANOVA, Hotelling and MANOVA."""

from functools import partial

import numpy as np

from robustperm._typing import Floats
from robustperm.engine.tails import Tail
from robustperm.forms.base import Hypothesis, combine
from robustperm.forms.wald import QuadraticForm, sum_of_squares, whiten_along
from robustperm.forms.whitening import Factors
from robustperm.parameters.shared.estimates import Estimates, packed_pairs, studentize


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
        self._noise = hypothesis.noise_of(self._contrasts).max(axis=0)[:, None]

    @property
    def is_signed(self) -> bool:
        return False

    @property
    def footprint(self) -> int:
        return super().footprint + self.hypothesis.dimension**2

    def standardize(self, estimates: Estimates) -> Floats:
        effects = combine(self._contrasts, estimates.theta)
        return self._whiten(effects, self.hypothesis.pooled(estimates.covariance))

    def _whiten(self, effects: Floats, covariance: Floats) -> Floats:
        if self.hypothesis.dimension == 1:
            return studentize(effects, np.sqrt(covariance), self._noise[0])
        factors = Factors.of(covariance, self.hypothesis.dimension)
        return whiten_along(effects, covariance[0].size, partial(factors.whiten, noise=self._noise))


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


def _eigenvalues(matrices: Floats) -> Floats:
    if matrices.shape[-1] > 2:
        return np.linalg.eigvalsh(matrices)
    a, b, c = matrices[..., 0, 0], matrices[..., 1, 1], matrices[..., 0, 1]
    middle, radius = (a + b) / 2, np.hypot((a - b) / 2, c)
    return np.stack([middle - radius, middle + radius], axis=-1)


class RootForm(Hotelling):
    """A function of the eigenvalues of the hypothesis matrix over the error matrix."""

    def __init__(self, hypothesis: Hypothesis) -> None:
        super().__init__(hypothesis)
        self.is_quadratic = min(hypothesis.rank, hypothesis.dimension) == 1

    def roots(self, z: Floats) -> Floats:
        """``roots[..., i]``. If the error matrix is singular and the effects are not, inf."""
        total = sum_of_squares(z)
        if self.is_quadratic:
            return total[..., None] / self.residual_df
        infinite = np.isinf(total)
        if infinite.any():
            z = np.where(infinite, 0.0, z)
        z = z if len(z) <= z.shape[1] else z.swapaxes(0, 1)
        roots = _eigenvalues(np.einsum("ic...,jc...->...ij", z, z))
        # Squaring would cost the small roots their digits beside a very large one.
        large = total > 1e5 * self.residual_df
        if large.any():
            roots[large] = np.linalg.svd(np.moveaxis(z[:, :, large], 2, 0), compute_uv=False) ** 2
        roots[infinite] = np.inf
        return np.maximum(roots, 0.0) / self.residual_df


class Wilks(RootForm):
    title = "Wilks' lambda"
    extreme = Tail.LESS

    def __init__(self, hypothesis: Hypothesis) -> None:
        super().__init__(hypothesis)
        self.tolerance = self.tolerance._replace(absolute=0.0)  # The evidence lies near zero.

    def reduce(self, z: Floats) -> Floats:
        return np.prod(1 / (1 + self.roots(z)), axis=-1)


class Roy(RootForm):
    title = "Roy's greatest root"

    def reduce(self, z: Floats) -> Floats:
        return self.roots(z).max(axis=-1)


class Pillai(RootForm):
    title = "Pillai's trace"

    def reduce(self, z: Floats) -> Floats:
        roots = np.minimum(self.roots(z), 1e300)
        return (roots / (1 + roots)).sum(axis=-1)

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
