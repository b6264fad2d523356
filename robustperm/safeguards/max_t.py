"""The large-sample distribution of the largest of several standardized effects."""

import numpy as np
from scipy import special

from robustperm._typing import Floats
from robustperm.forms.maxima import MaxT
from robustperm.plan import Plan
from robustperm.prepivots.gaussian import Gaussian, sobol_normals
from robustperm.statistics.estimates import Moments

_N_DRAWS = 2**15
_MOST_EFFECTS = 500
MIN_EXCEEDANCES = 30  # Further out there are too few draws, and Bonferroni's bound is close.


class MaxTDistribution:
    """Takes the smallest of the effects' own p-values to one for the whole family, and back.

    Past a limit on the number of effects, it is Bonferroni's bound.
    """

    def __init__(self, plan: Plan) -> None:
        form, self._size = MaxT(plan.hypothesis), plan.null.size
        self._n_sides = 2 if plan.alternative == "two-sided" else 1
        self._scores: Floats | None = None
        self._largest: Floats | None = None
        if self._size <= _MOST_EFFECTS and Gaussian.fits(form) and plan.moments > Moments.ESTIMATE:
            estimates = plan.observed.as_tested(form.hypothesis.joint_moments)
            loadings = form.loadings(estimates).reshape(self._size, -1)
            chunks = sobol_normals(loadings.shape[1], _N_DRAWS, 2**12)
            scores = np.hstack([(loadings @ normals).astype(np.float32) for normals in chunks])
            self._scores = np.abs(scores) if self._n_sides == 2 else scores
            self._largest = self._scores.max(axis=0)

    def adjust(self, pvalue: float) -> float:
        """The chance that some effect has a p-value as small."""
        return self._adjust(pvalue, self._size, self._largest)

    def step_down(self, pvalues: Floats) -> Floats:
        """Each effect meets the maximum over itself and the less extreme ones."""
        falling, largest, steps = (-pvalues).argsort(kind="stable"), None, []
        for size, effect in enumerate(falling, 1):
            if self._scores is not None:
                own = self._scores[effect]
                largest = own if largest is None else np.maximum(largest, own)
            steps.append(self._adjust(pvalues[effect], size, largest))
        return np.maximum.accumulate(steps[::-1])[::-1][falling.argsort()]

    def _adjust(self, pvalue: float, size: int, largest: Floats | None) -> float:
        bound = min(1.0, pvalue * size)
        if largest is None:
            return bound
        reached = int(np.count_nonzero(largest >= -special.ndtri(pvalue / self._n_sides)))
        return min(bound, max(pvalue, max(reached, MIN_EXCEEDANCES) / _N_DRAWS))

    def level(self, alpha: float) -> float:
        """A level for each effect, at and below which `adjust` gives at most ``alpha``."""
        bound, allowed = np.nextafter(alpha / self._size, 0), int(alpha * _N_DRAWS)
        if self._largest is None or allowed < MIN_EXCEEDANCES:
            return float(bound)
        critical = float(np.sort(self._largest)[-allowed - 1]) + 1e-5
        return float(np.clip(self._n_sides * special.ndtr(-critical), bound, alpha * (1 - 1e-6)))
