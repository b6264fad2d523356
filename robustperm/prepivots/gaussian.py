"""Gaussian prepivoting (Fogarty 2021, section 3.3, equation 4).

Let T = g(theta, eta) be the test statistic of a resample, where the estimates theta have the
estimated covariance Gamma, and eta standardizes them. The tail probability is

    1 - K(T) = P(g(A, eta) >= T),    A ~ N(0, Gamma),

with eta and Gamma held at the resample's values. The standardized effects of A are L x, where x is
standard normal and the matrix L is `Form.loadings`. There are three cases:

    one effect          the normal tail of t, if T is monotone in t (as in section 5.2);
    a quadratic form    the tail, at the standardized effects' sum of squares, of a sum of
                        chi-squares weighted by the eigenvalues of L L';
    any other form      (1 + c) / (1 + B), where c of B draws of x give a g as extreme as T.

The last case adapts remark 2: the ones keep the logarithm finite, and the draws are fixed
quasi-random points, the same for every resample.
"""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np
from scipy import special

from robustperm._jit import kernel
from robustperm._typing import Floats, Integers
from robustperm.forms.base import MAX_JOINT_EFFECTS, Form
from robustperm.forms.wald import sum_of_squares
from robustperm.forms.whitening import Factors
from robustperm.prepivots.base import Analytic
from robustperm.prepivots.chi_squares import log_weighted_chi_square_tail
from robustperm.resampling.run import MEMORY_WORDS, Workload
from robustperm.resampling.tails import TAIL_SIGNS, SortKey, Tail, at_least, count_true
from robustperm.statistics.estimates import Estimates

N_DRAWS = 2**10  # B for each resample.
_N_DRAWS_FOR_A_PVALUE = 2**18  # B for the large-sample p-value, which is computed only once.


def sobol_normals(dimension: int, count: int, chunk: int) -> Iterator[Floats]:
    """Yield ``count`` standard normal Sobol points, in arrays of shape (dimension, chunk).

    ``chunk`` must divide ``count``. The scrambling is fixed, so the points need no user's seed.
    """
    from scipy.stats import qmc

    sampler = qmc.Sobol(dimension, rng=0)
    for _ in range(count // chunk):
        # Half a step of the sampler's grid keeps the points away from 0.
        yield special.ndtri(sampler.random(chunk) + 2.0**-31).T.copy()


@lru_cache(maxsize=8)
def _fixed_normals(dimension: int) -> Floats:
    return next(sobol_normals(dimension, N_DRAWS, N_DRAWS))


@kernel
def _count_maxima(
    loadings: Floats, normals: Floats, a: float, b: float, thresholds: Floats, counts: Integers
) -> None:
    """Add to ``counts`` the draws in which some effect z has max(a z, b z) >= the threshold.

    This equals the general case of `Gaussian._count_as_extreme`, without storing all the effects.
    (a, b) are a tail's `TAIL_SIGNS`, and a source is an entry of x.
    Shapes: loadings (resample, effect, source); normals (source, draw); counts (resample,).
    """
    width = min(normals.shape[1], 256)  # The number of draws that are handled together.
    z = np.empty(width)
    reached = np.empty(width)
    for start in range(0, normals.shape[1], width):
        tile = normals[:, start : start + width].copy()
        for r in range(len(loadings)):
            threshold = thresholds[r]
            for i in range(width):
                reached[i] = z[i] = 0.0
            for effect in range(loadings.shape[1]):
                for source in range(loadings.shape[2]):
                    weight = loadings[r, effect, source]
                    for i in range(width if weight else 0):  # Skip a loading of 0.
                        z[i] += weight * tile[source, i]
                for i in range(width):
                    is_extreme = (a * z[i] >= threshold) | (b * z[i] >= threshold)
                    reached[i] = 1.0 if is_extreme else reached[i]
                    z[i] = 0.0
            count = 0
            for i in range(width):
                count += reached[i] > 0
            counts[r] += count


def log_normal_tail(t: Floats) -> Floats:
    """Return log(1 - Phi(t))."""
    return special.log_ndtr(-t)


class Gaussian(Analytic):
    """The prepivot by the test statistic's tail probability under normal estimates."""

    title = "Gaussian"

    def __init__(self, form: Form) -> None:
        super().__init__(form)
        hypothesis = form.hypothesis
        self.moments = hypothesis.joint_moments
        self._n_sources = hypothesis.n_normals  # The length of x.
        self._is_function_of_t = hypothesis.is_single and form.is_monotone_in_t
        self._is_simulated = not (self._is_function_of_t or form.is_quadratic)
        if not self.fits(form):
            raise ValueError(
                f"prepivot='gaussian' has a limit of {MAX_JOINT_EFFECTS:,} for groups times "
                "responses. Use prepivot='bootstrap'."
            )

    @staticmethod
    def fits(form: Form) -> bool:
        """Return whether Gamma is small enough to factor, or the form is pivotal and needs none."""
        n_normals = len(form.hypothesis.contrasts.T) * form.hypothesis.dimension
        return form.is_pivotal or n_normals <= MAX_JOINT_EFFECTS

    @property
    def workload(self) -> Workload:
        if self._is_function_of_t:
            return super().workload
        per_effect = self._n_sources
        if self._is_simulated and not self.form.is_one_maximum:
            per_effect += N_DRAWS // 2
        return Workload(
            2 * self._n_sources**2 + self.form.footprint // 2 + self._n_effects * per_effect
        )

    @property
    def _n_effects(self) -> int:
        return len(self.form.hypothesis.contrasts) * self.form.hypothesis.dimension

    def log_tails(self, values: Floats, estimates: Estimates) -> Floats:
        if self._is_function_of_t:
            return self.single_effect_tails(self.t(estimates), log_normal_tail)
        loadings = self.form.loadings(estimates)
        if self._is_simulated:
            counts = self._count_as_extreme(values, loadings, _fixed_normals(self._n_sources))
            return np.log((counts + 1) / (N_DRAWS + 1))
        matrices = loadings.reshape(-1, *loadings.shape[2:]).swapaxes(0, 1)  # L, by resample.
        eigenvalues = np.linalg.eigvalsh(matrices @ matrices.swapaxes(1, 2))
        quadratic_form = sum_of_squares(self.form.standardize(estimates))
        return log_weighted_chi_square_tail(eigenvalues, quadratic_form)[None]

    def _count_as_extreme(self, values: Floats, loadings: Floats, normals: Floats) -> Integers:
        """Count the normal draws whose statistic is at least as extreme as each resample's.

        Shapes: loadings (contrast, component, resample, source); normals (source, draw);
        result (tail, resample).
        """
        key = self.form.key(values)
        if self.form.is_one_maximum:
            counts = np.zeros(len(values), np.int64)
            thresholds = key.tolerance.band(key.values[0])[0]  # The least values that tie with T.
            by_resample = loadings.reshape(-1, *loadings.shape[2:]).swapaxes(0, 1).copy()
            side = (
                "absolute"
                if self.form.hypothesis.alternative == "two-sided"
                else self.form.tails[0]
            )
            _count_maxima(by_resample, normals, *TAIL_SIGNS[Tail(side)], thresholds, counts)
            return counts[None]
        z = (loadings.reshape(-1, len(normals)) @ normals).reshape(*loadings.shape[:-1], -1)
        reference = SortKey(key.values[..., None], key.tolerance)
        reached = at_least((self.form.key(self.form.on_normal_draws(z, loadings)),), (reference,))
        return count_true(reached)

    def pvalue(self, estimates: Estimates) -> float:
        """Return the large-sample p-value 1 - K(T), doubled if there are two tails.

        For a pivotal form without a sign, such as Wald's, K is the chi-square distribution with
        rank(contrasts) * rank(pooled covariance) degrees of freedom.
        """
        values = self.form.value(estimates)
        if self.form.is_pivotal and not self.form.is_signed:
            df = self.form.hypothesis.rank * self._covariance_rank(estimates)
            return float(special.chdtrc(df, values[0]))
        if not self._is_simulated:
            return super().pvalue(estimates)
        loadings = self.form.loadings(estimates)
        chunk = 2**14
        while chunk > 1 and chunk * (self._n_effects + self._n_sources) > MEMORY_WORDS // 4:
            chunk //= 2
        chunks = sobol_normals(self._n_sources, _N_DRAWS_FOR_A_PVALUE, chunk)
        count = sum(self._count_as_extreme(values, loadings, normals).item() for normals in chunks)
        return (count + 1) / (_N_DRAWS_FOR_A_PVALUE + 1)

    def _covariance_rank(self, estimates: Estimates) -> int:
        """Return the number of linearly independent components, and at least 1."""
        hypothesis = self.form.hypothesis
        factors = Factors.of(hypothesis.pooled(estimates.covariance), hypothesis.dimension)
        return max(1, int(np.count_nonzero(factors.pivots)))
