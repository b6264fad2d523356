"""The large-sample distribution of the largest of several standardized effects."""

import numpy as np
from scipy import special

from robustperm._typing import Floats, Integers
from robustperm.forms.maxima import MaxT
from robustperm.inference.plan import Plan
from robustperm.prepivot.gaussian import Gaussian, sobol_normals

_N_DRAWS = 2**15
_MOST_EFFECTS = 500
_FEWEST_REACHED = 30  # Further out there are too few draws, and Bonferroni's bound is close.


class MaximumLaw:
    """Takes the smallest of the effects' own p-values to one for the whole family, and back.

    Past a limit on the number of effects, it is Bonferroni's bound.
    """

    def __init__(self, plan: Plan) -> None:
        form, self._size = MaxT(plan.hypothesis(plan.estimator)), plan.null.size
        self._n_sides = 2 if plan.alternative == "two-sided" else 1
        self._scores: Floats | None = None
        if 1 < self._size <= _MOST_EFFECTS and Gaussian.fits(form):
            estimates = plan.estimator.on_observed(form.hypothesis.joint_order)
            loadings = form.loadings(estimates).reshape(self._size, -1)
            # An effect without variance counts as independent of the others.
            loadings = np.hstack([loadings, np.eye(self._size)[:, ~loadings.any(axis=1)]])
            chunks = sobol_normals(loadings.shape[1], _N_DRAWS, 2**12)
            scores = np.hstack([(loadings @ normals).astype(np.float32) for normals in chunks])
            self._scores = np.abs(scores) if self._n_sides == 2 else scores

    def adjust(self, pvalue: float, among: Integers | slice = slice(None)) -> float:
        """The chance that some effect has a p-value as small."""
        bound = min(1.0, pvalue * len(np.arange(self._size)[among]))
        if self._scores is None:
            return bound
        reached = np.count_nonzero(self._scores[among].max(axis=0) >= self._score(pvalue))
        return min(bound, max(pvalue, max(int(reached), _FEWEST_REACHED) / _N_DRAWS))

    def level(self, alpha: float) -> float:
        """A level for each effect, at and below which `adjust` gives at most ``alpha``."""
        bound, allowed = np.nextafter(alpha / self._size, 0), int(alpha * _N_DRAWS)
        if self._size == 1:
            return alpha
        if self._scores is None or allowed < _FEWEST_REACHED:
            return float(bound)
        critical = float(np.sort(self._scores.max(axis=0))[-allowed - 1]) + 1e-5
        return float(np.clip(self._n_sides * special.ndtr(-critical), bound, alpha))

    def _score(self, pvalue: float) -> float:
        return float(-special.ndtri(pvalue / self._n_sides))
