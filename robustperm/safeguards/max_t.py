"""Multiplicity adjustment by the asymptotic distribution of the largest t statistic.

Let Z be normal with mean 0, unit variances and the estimated correlations of the m effects. One
effect's p-value p is adjusted to

    P(max Z_j >= Phi^-1(1 - p)),    or if two-sided    P(max |Z_j| >= Phi^-1(1 - p / 2)).

The probability is estimated from 2^15 Sobol' points, floored at p and at 30 / 2^15, and then capped
at Bonferroni's bound min(1, m p). The step-down version is that of Westfall and Young (1993), with
normal draws in place of resamples.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from robustperm._typing import Floats
from robustperm.forms.maxima import MaxT
from robustperm.plan import Plan
from robustperm.prepivots.gaussian import Gaussian, sobol_normals
from robustperm.statistics.estimates import Moments

_N_DRAWS = 2**15  # The number of draws of Z.
_CHUNK_SIZE = 2**12  # The number of draws that are generated at a time.
_MAX_EFFECTS = 500  # With more effects nothing is drawn, and Bonferroni's bound is used.
# A tail is credited with at least this many draws. Fewer are too imprecise, and in such a small
# tail Bonferroni's bound is close.
MIN_EXCEEDANCES = 30


class MaxTDistribution:
    """The map from one effect's p-value to a familywise p-value, and its inverse.

    With too many effects, or without their covariance, the map is Bonferroni's.
    """

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._n_effects = plan.null.size
        self._n_sides = 2 if plan.alternative == "two-sided" else 1

    def __getstate__(self) -> dict[str, Any]:
        """Leave the draws out of a pickle, since they are large and can be made again."""
        return vars(MaxTDistribution(self._plan))

    @cached_property
    def _draws(self) -> Floats | None:
        """Z or |Z|, of shape (effect, draw)."""
        plan = self._plan
        form = MaxT(plan.hypothesis)
        has_covariance = Gaussian.fits(form) and plan.moments > Moments.ESTIMATE
        if self._n_effects > _MAX_EFFECTS or not has_covariance:
            return None
        estimates = plan.observed.as_tested(form.hypothesis.joint_moments)
        loadings = form.loadings(estimates).reshape(self._n_effects, -1)
        chunks = sobol_normals(loadings.shape[1], _N_DRAWS, _CHUNK_SIZE)
        draws = np.hstack([(loadings @ normals).astype(np.float32) for normals in chunks])
        return np.abs(draws) if self._n_sides == 2 else draws

    @cached_property
    def _maxima(self) -> Floats | None:
        return None if self._draws is None else self._draws.max(axis=0)

    def adjust(self, pvalue: float) -> float:
        """Estimate the null probability that some effect has a p-value this small."""
        return self._adjust(pvalue, self._n_effects, self._maxima)

    def step_down(self, pvalues: Floats) -> Floats:
        """Adjust each p-value by the maximum over its effect and all less significant ones.

        A running maximum then keeps the adjusted p-values in the order of the unadjusted.
        """
        descending = (-pvalues).argsort(kind="stable")
        maxima = None
        adjusted = []
        for n_effects, effect in enumerate(descending, 1):
            if self._draws is not None:
                draws = self._draws[effect]
                maxima = draws if maxima is None else np.maximum(maxima, draws)
            adjusted.append(self._adjust(pvalues[effect], n_effects, maxima))
        return np.maximum.accumulate(adjusted[::-1])[::-1][descending.argsort()]

    def _adjust(self, pvalue: float, n_effects: int, maxima: Floats | None) -> float:
        bonferroni = min(1.0, pvalue * n_effects)
        if maxima is None:
            return bonferroni
        n_exceedances = int(np.count_nonzero(maxima >= -special.ndtri(pvalue / self._n_sides)))
        return min(bonferroni, max(pvalue, max(n_exceedances, MIN_EXCEEDANCES) / _N_DRAWS))

    def level(self, alpha: float) -> float:
        """Return a per-effect significance level up to which `adjust` gives at most ``alpha``."""
        bonferroni = np.nextafter(alpha / self._n_effects, 0)
        max_exceedances = int(alpha * _N_DRAWS)
        if self._maxima is None or max_exceedances < MIN_EXCEEDANCES:
            return float(bonferroni)
        # The small margins keep rounding from putting the adjusted p-value above alpha.
        critical = float(np.sort(self._maxima)[-max_exceedances - 1]) + 1e-5
        return float(
            np.clip(self._n_sides * special.ndtr(-critical), bonferroni, alpha * (1 - 1e-6))
        )
