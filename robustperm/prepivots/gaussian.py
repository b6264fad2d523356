"""Gaussian prepivoting (Fogarty 2021, equation 4).

The tail probability is the form's on normal estimates with the resample's own covariance,
while what standardizes them is held fixed.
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

N_DRAWS = 2**10
_N_DRAWS_FOR_A_PVALUE = 2**18


def sobol_normals(dimension: int, count: int, chunk: int) -> Iterator[Floats]:
    """``normals[source, draw]``: evenly spread points, which need no seed from the user."""
    from scipy.stats import qmc

    sampler = qmc.Sobol(dimension, rng=0)
    for _ in range(count // chunk):
        yield special.ndtri(sampler.random(chunk) + 2.0**-31).T.copy()


@lru_cache(maxsize=8)
def _fixed_normals(dimension: int) -> Floats:
    return next(sobol_normals(dimension, N_DRAWS, N_DRAWS))


@kernel
def _count_maxima(
    loadings: Floats, normals: Floats, a: float, b: float, floors: Floats, counts: Integers
) -> None:
    """How many draws have some effect at the floor. The draws of all effects are never stored."""
    width = min(normals.shape[1], 256)
    z, reached = np.empty(width), np.empty(width)
    for start in range(0, normals.shape[1], width):
        tile = normals[:, start : start + width].copy()
        for r in range(len(loadings)):
            floor = floors[r]
            for i in range(width):
                reached[i] = z[i] = 0.0
            for effect in range(loadings.shape[1]):
                for source in range(loadings.shape[2]):
                    weight = loadings[r, effect, source]
                    for i in range(width if weight else 0):
                        z[i] += weight * tile[source, i]
                for i in range(width):
                    reached[i] = 1.0 if (a * z[i] >= floor) | (b * z[i] >= floor) else reached[i]
                    z[i] = 0.0
            count = 0
            for i in range(width):
                count += reached[i] > 0
            counts[r] += count


def log_normal_tail(t: Floats) -> Floats:
    return special.log_ndtr(-t)


class Gaussian(Analytic):
    title = "Gaussian"

    def __init__(self, form: Form) -> None:
        super().__init__(form)
        hypothesis = form.hypothesis
        self.moments = hypothesis.joint_moments
        self._n_sources = hypothesis.n_sources
        self._is_of_t = hypothesis.is_single and form.is_monotone_in_t
        self._is_simulated = not (self._is_of_t or form.is_quadratic)
        if not self.fits(form):
            raise ValueError(
                f"prepivot='gaussian' has a limit of {MAX_JOINT_EFFECTS:,} for groups times "
                "responses. Use prepivot='bootstrap'."
            )

    @staticmethod
    def fits(form: Form) -> bool:
        n_sources = len(form.hypothesis.contrasts.T) * form.hypothesis.dimension
        return form.is_pivotal or n_sources <= MAX_JOINT_EFFECTS

    @property
    def workload(self) -> Workload:
        if self._is_of_t:
            return super().workload
        columns = self._n_sources + N_DRAWS // 2 * (
            self._is_simulated and not self.form.is_one_maximum
        )
        return Workload(2 * self._n_sources**2 + self.form.footprint // 2 + self._size * columns)

    @property
    def _size(self) -> int:
        return len(self.form.hypothesis.contrasts) * self.form.hypothesis.dimension

    def log_tails(self, values: Floats, estimates: Estimates) -> Floats:
        if self._is_of_t:
            return self.single_effect_tails(self.t(estimates), log_normal_tail)
        loadings = self.form.loadings(estimates)
        if self._is_simulated:
            reached = self._count_reached(values, loadings, _fixed_normals(self._n_sources))
            return np.log((reached + 1) / (N_DRAWS + 1))
        matrices = loadings.reshape(-1, *loadings.shape[2:]).swapaxes(0, 1)
        weights = np.linalg.eigvalsh(matrices @ matrices.swapaxes(1, 2))
        points = sum_of_squares(self.form.standardize(estimates))
        return log_weighted_chi_square_tail(weights, points)[None]

    def _count_reached(self, values: Floats, loadings: Floats, normals: Floats) -> Integers:
        own = self.form.key(values)
        if self.form.is_one_maximum:
            counts, floors = np.zeros(len(values), np.int64), own.tolerance.band(own.values[0])[0]
            by_resample = loadings.reshape(-1, *loadings.shape[2:]).swapaxes(0, 1).copy()
            side = (
                "absolute"
                if self.form.hypothesis.alternative == "two-sided"
                else self.form.tails[0]
            )
            _count_maxima(by_resample, normals, *TAIL_SIGNS[Tail(side)], floors, counts)
            return counts[None]
        z = (loadings.reshape(-1, len(normals)) @ normals).reshape(*loadings.shape[:-1], -1)
        reference = SortKey(own.values[..., None], own.tolerance)
        reached = at_least((self.form.key(self.form.on_normal_draws(z, loadings)),), (reference,))
        return count_true(reached)

    def pvalue(self, estimates: Estimates) -> float:
        hypothesis, values = self.form.hypothesis, self.form.value(estimates)
        if self.form.is_pivotal and not self.form.is_signed:
            return float(special.chdtrc(hypothesis.rank * self._n_free(estimates), values[0]))
        if not self._is_simulated:
            return super().pvalue(estimates)
        loadings, chunk = self.form.loadings(estimates), 2**14
        while chunk > 1 and chunk * (self._size + self._n_sources) > MEMORY_WORDS // 4:
            chunk //= 2
        chunks = sobol_normals(self._n_sources, _N_DRAWS_FOR_A_PVALUE, chunk)
        reached = sum(self._count_reached(values, loadings, normals).item() for normals in chunks)
        return (reached + 1) / (_N_DRAWS_FOR_A_PVALUE + 1)

    def _n_free(self, estimates: Estimates) -> int:
        """How many components are not combinations of the others."""
        hypothesis = self.form.hypothesis
        factors = Factors.of(hypothesis.pooled(estimates.covariance), hypothesis.dimension)
        return max(1, int(np.count_nonzero(factors.pivots)))
