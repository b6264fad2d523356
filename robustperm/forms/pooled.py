"""Statistics that pool the groups' covariances: Hotelling's T-squared, ANOVA F and MANOVA.

Let theta (group, component) hold the estimates of k groups of sizes n_g, and C be q independent
contrasts. With N = sum_g n_g, df = N - k and S the pooled covariance of one observation
(`Hypothesis.pooled`), the hypothesis and error matrices are

    H = (C theta)' inv(C diag(1 / n_g) C') (C theta),    E = df * S.

With lambda_i the eigenvalues of H inv(E), the statistics are

    Hotelling          trace(H inv(S))
    AnovaF             H / (q S), for one response
    LawleyHotelling    sum_i lambda_i
    Wilks              prod_i 1 / (1 + lambda_i)
    Pillai             sum_i lambda_i / (1 + lambda_i)
    Roy                max_i lambda_i

In Fogarty (2021) these are L_n of section 5.3, F_n of section 5.4 and the four statistics of
appendix A.1. Their equations have no numbers; all are cases of equation (1). The eigenvalues here
are scaled as in statsmodels, and those of the paper are df / (k - 1) times as large. Under unequal
covariances, these statistics in general need a prepivot to be asymptotically valid.

The code whitens the effects into z (contrast, component), so that the nonzero eigenvalues of z z'
are those of H inv(S), namely df * lambda_i.
"""

from functools import partial

import numpy as np

from robustperm._typing import Floats
from robustperm.forms.base import Hypothesis, combine
from robustperm.forms.wald import QuadraticForm, sum_of_squares
from robustperm.forms.whitening import Factors, whiten_along
from robustperm.resampling.tails import Tail
from robustperm.statistics.estimates import (
    Estimates,
    packed_pairs,
    packed_positions,
    studentize,
)


class Hotelling(QuadraticForm):
    """Hotelling's T-squared: the Wald statistic with the pooled covariance."""

    title = "Hotelling's T-squared"
    is_pooled = True

    def __init__(self, hypothesis: Hypothesis) -> None:
        super().__init__(hypothesis)
        sizes = np.array(hypothesis.parameter.pool.sizes)
        basis = hypothesis.basis
        self.residual_df = int((sizes - 1).sum())
        if hypothesis.dimension > self.residual_df:
            self.raise_too_few_observations()
        if not hypothesis.is_single:
            self.prepare_to_factor(hypothesis.dimension)
        # Equivalent contrasts, with C diag(1 / n_g) C' = I. Under equal covariances their effects
        # are uncorrelated, and each has the covariance S.
        self._contrasts = np.linalg.solve(np.linalg.cholesky(basis / sizes @ basis.T), basis)
        by_contrast = hypothesis.rounding_tolerance_of(self._contrasts)
        self._rounding_tolerance = by_contrast.max(axis=0)[:, None]

    @property
    def is_signed(self) -> bool:
        return False

    @property
    def footprint(self) -> int:
        return super().footprint + self.hypothesis.dimension**2

    def common_covariance(self) -> tuple[Floats, Floats]:
        sizes = np.array(self.hypothesis.parameter.pool.sizes)
        return sizes * (sizes - 1) / self.residual_df, self._contrasts

    def standardize(self, estimates: Estimates) -> Floats:
        effects = combine(self._contrasts, estimates.theta)
        return self._whiten(effects, self.hypothesis.pooled(estimates.covariance))

    def _whiten(self, effects: Floats, covariance: Floats) -> Floats:
        """Whiten the components of every contrast by the same packed covariance matrix."""
        if self.hypothesis.dimension == 1:
            return studentize(effects, np.sqrt(covariance), self._rounding_tolerance[0])
        factors = Factors.of(covariance, self.hypothesis.dimension)
        return whiten_along(
            effects,
            covariance[0].size,
            partial(factors.whiten, rounding_tolerance=self._rounding_tolerance),
        )


class AnovaF(Hotelling):
    """The F statistic of the one-way analysis of variance."""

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
    """The Lawley-Hotelling trace, trace(H inv(E))."""

    title = "Lawley-Hotelling trace"

    def reduce(self, z: Floats) -> Floats:
        return sum_of_squares(z) / self.residual_df

    def from_eigenvalues(self, eigenvalues: Floats) -> Floats:
        return eigenvalues.sum(axis=0) / self.residual_df


def _eigenvalues(packed: Floats, size: int) -> Floats:
    """Return the eigenvalues (i, ...) of packed symmetric matrices; in closed form up to 2 x 2."""
    if size > 2:
        matrices = np.moveaxis(packed[packed_positions(size)], (0, 1), (-2, -1))
        return np.moveaxis(np.linalg.eigvalsh(matrices), -1, 0)
    if size == 1:
        return packed
    a, c, b = packed  # The matrix [[a, c], [c, b]].
    middle = (a + b) / 2
    half_difference = (a - b) / 2
    radius = np.sqrt(half_difference * half_difference + c * c)
    return np.array([middle - radius, middle + radius])


class EigenvalueForm(Hotelling):
    """Base class of the MANOVA statistics that need every eigenvalue of H inv(E)."""

    def __init__(self, hypothesis: Hypothesis) -> None:
        super().__init__(hypothesis)
        self.is_quadratic = min(hypothesis.rank, hypothesis.dimension) == 1

    def reduce(self, z: Floats) -> Floats:
        return self.from_eigenvalues(self._gram_eigenvalues(z))

    def eigenvalues_of(self, gram: Floats) -> Floats:
        return _eigenvalues(gram, self.hypothesis.rank)

    def _gram_eigenvalues(self, z: Floats) -> Floats:
        """Return the eigenvalues of z z'; all inf if the effects lie outside the range of E."""
        trace = sum_of_squares(z)
        if self.is_quadratic:  # There is only one nonzero eigenvalue.
            return trace[None]
        # Beside a very large eigenvalue, forming z z' would lose the digits of the small ones.
        # Those resamples take the singular values of z instead.
        is_large = trace > 1e5 * self.residual_df
        if len(z) > z.shape[1]:  # z'z is smaller, and has the same nonzero eigenvalues.
            z = z.swapaxes(0, 1)
        moderate = np.where(is_large, 0.0, z) if is_large.any() else z
        gram = np.einsum("ic...,jc...->ij...", moderate, moderate)[packed_pairs(len(z))]
        eigenvalues = _eigenvalues(gram, len(z))
        is_infinite = np.isinf(trace)
        needs_svd = is_large & ~is_infinite
        if needs_svd.any():
            singular_values = np.linalg.svd(np.moveaxis(z[:, :, needs_svd], 2, 0), compute_uv=False)
            eigenvalues[:, needs_svd] = singular_values.T**2
        eigenvalues[:, is_infinite] = np.inf
        return np.maximum(eigenvalues, 0.0)


class Wilks(EigenvalueForm):
    """Wilks' lambda, det(E) / det(H + E). Small values reject."""

    title = "Wilks' lambda"
    extreme = Tail.LESS

    def __init__(self, hypothesis: Hypothesis) -> None:
        super().__init__(hypothesis)
        # Extreme values lie near zero, where an absolute tolerance would tie them all.
        self.tolerance = self.tolerance._replace(absolute=0.0)

    def from_eigenvalues(self, eigenvalues: Floats) -> Floats:
        return np.prod(1 / (1 + eigenvalues / self.residual_df), axis=0)


class Roy(EigenvalueForm):
    """Roy's greatest root: the largest eigenvalue of H inv(E)."""

    title = "Roy's greatest root"

    def from_eigenvalues(self, eigenvalues: Floats) -> Floats:
        return eigenvalues.max(axis=0) / self.residual_df


class Pillai(EigenvalueForm):
    """Pillai's trace, trace(H inv(H + E))."""

    title = "Pillai's trace"

    def from_eigenvalues(self, eigenvalues: Floats) -> Floats:
        lambdas = np.minimum(eigenvalues / self.residual_df, 1e30)  # The cap avoids inf / inf.
        return (lambdas / (1 + lambdas)).sum(axis=0)

    def value(self, estimates: Estimates) -> Floats:
        z = self.standardize(estimates)
        values = self.reduce(z)
        singular = np.isinf(z).any(axis=(0, 1))
        if singular.any() and not self.is_quadratic:
            values[singular] = self._trace_over_total(estimates.at(singular))
        return values

    def _trace_over_total(self, estimates: Estimates) -> Floats:
        """Compute trace(H inv(H + E)) directly, which is at most q even when E is singular."""
        effects = combine(self._contrasts, estimates.theta)
        rows, columns = packed_pairs(self.hypothesis.dimension)
        error_matrix = self.hypothesis.pooled(estimates.covariance) * self.residual_df
        hypothesis_matrix = (effects[:, rows] * effects[:, columns]).sum(axis=0)
        total = error_matrix + hypothesis_matrix
        return np.minimum(sum_of_squares(self._whiten(effects, total)), len(effects))
