"""The law of the most extreme column, with each group's own correlations.

Permuting mixes the groups' correlations by their sizes, while a statistic weights them by their
precisions. A multiplier bootstrap of each group's residuals has them right. Each draw is
studentized, as in a rotation test, so that every column's score is standard normal at any size.
"""

from functools import cached_property
from typing import cast

import numpy as np

from robustperm._typing import Floats, Integers
from robustperm.multitest.column_sums import less_usual_value
from robustperm.multitest.common_scale import Scale
from robustperm.plan import Plan
from robustperm.regression.pearson_spearman import Pearson
from robustperm.resampling.run import MEMORY_WORDS
from robustperm.resampling.seeds import Purpose, stream
from robustperm.resampling.tails import orient_to_alternative
from robustperm.safeguards.max_t import MIN_EXCEEDANCES
from robustperm.statistics.estimates import divide_or_zero, z_scores

_MOST_DRAWS = 4096
_MOST_FOR_FLIPS = 0.4  # With more columns in doubt, their products are too skewed to flip.
_MOST_IMBALANCE, _MOST_IN_DOUBT = 1.1, 0.1


def needs_multipliers(plan: Plan, share_in_doubt: float) -> bool:
    """For two groups of one size, permuting gives the right law, unless many columns are odd."""
    if plan.scheme.flips_signs:
        return False  # Flips keep each row's correlations as they are.
    sizes = plan.observed.pool.n_units
    is_balanced = len(sizes) == 2 and max(sizes) <= _MOST_IMBALANCE * min(sizes)
    is_safe = is_balanced and share_in_doubt <= _MOST_IN_DOUBT
    return not is_safe and not (plan.form.is_maximum and len(plan.contrasts.matrix) > 1)


class Multipliers:
    """Give it the columns in rising order of evidence. ``codes`` follow the splits' rows."""

    def __init__(self, plan: Plan, codes: Integers, scale: Scale, share_in_doubt: float) -> None:
        self._may_flip = share_in_doubt <= _MOST_FOR_FLIPS
        rng = np.random.default_rng(stream(plan.prepivots.seed, Purpose.MULTIPLIERS))
        self._n_draws = int(np.clip(2 * MEMORY_WORDS // len(codes), 1, _MOST_DRAWS))
        self._rows = [np.flatnonzero(codes == g) for g in range(len(plan.observed.pool.sizes))]
        self._directions = [
            z_scores(rng.standard_normal((self._n_draws, len(rows)), np.float32)).T.copy()
            for rows in self._rows
        ]
        self._scale, self._running = scale, np.full(self._n_draws, -np.inf, np.float32)
        self._reached: list[Integers] = []
        self._scores: list[Floats] = []

    def add(self, plan: Plan, scores: Floats) -> None:
        """``scores`` are the columns' own."""
        maxima = self._draw(plan)
        np.maximum(maxima[0], self._running, out=maxima[0])
        for i in range(1, len(maxima)):
            np.maximum(maxima[i - 1], maxima[i], out=maxima[i])
        self._running = maxima[-1].copy()
        self._reached.append(np.count_nonzero(maxima >= scores[:, None].astype(np.float32), axis=1))
        self._scores.append(scores)

    def pvalues(self) -> Floats:
        """Stepped down. Where few draws reach a column, Holm's bound is the sharper."""
        reached, scores = np.concatenate(self._reached), np.concatenate(self._scores)
        holm = self._scale.pvalue_at(scores) * np.arange(1, len(scores) + 1)
        pvalues = np.minimum(holm, np.maximum(reached, MIN_EXCEEDANCES) / self._n_draws)
        return np.maximum.accumulate(pvalues.clip(max=1)[::-1])[::-1]

    def _draw(self, plan: Plan) -> Floats:
        """``scores[column, draw]``."""
        parameter, pool = plan.parameter, plan.observed.pool
        if parameter.traits.safeguard == "Student" and self._may_flip:
            own = cast(Pearson, plan.form.hypothesis.parameter)
            return orient_to_alternative(self._flipped_products(own), plan.alternative)
        if not parameter.has_influences:
            return np.zeros((parameter.dimension, self._n_draws), np.float32)
        residuals = parameter.residuals[0]
        if len(pool.sizes) > 1:
            residuals = np.empty((parameter.dimension, sum(pool.n_units)))
            for rows, part in zip(pool.rows(pool.observed), parameter.residuals, strict=True):
                residuals[:, rows[0]] = part
            residuals = pool.in_drawn_order(residuals)
        z = [
            _normal_scores(z_scores(residuals[:, rows]).astype(np.float32), directions)
            for rows, directions in zip(self._rows, self._directions, strict=True)
        ]
        errors = np.sqrt(plan.estimates.variance[..., 0]).T
        loadings = _orthonormal(plan.form.hypothesis.basis * errors[:, None]).astype(np.float32)
        effects = loadings @ np.stack(z, axis=1)
        if self._scale.rank > 1:
            return np.sqrt(np.einsum("ced,ced->cd", effects, effects))
        return orient_to_alternative(effects[:, 0], plan.alternative)

    @cached_property
    def _signs(self) -> Floats:
        return np.sign(self._directions[0])

    def _flipped_products(self, parameter: Pearson) -> Floats:
        """A correlation's t has lighter tails than a normal score, and so have these."""
        products = parameter.x * parameter.y
        unit = divide_or_zero(products, np.linalg.norm(products, axis=1, keepdims=True))
        return self._scale.score_of((unit.astype(np.float32) @ self._signs).astype(float))


def _normal_scores(residuals: Floats, directions: Floats) -> Floats:
    """Of the correlation between each column's residuals and each ``directions[:, draw]``."""
    size, parts = residuals.shape[1], less_usual_value(residuals)
    # A direction sums to 0, so it does not feel what all of a column's rows share.
    correlations = (residuals if parts is None else parts[0]) @ directions * np.float32(1 / size)
    squares = np.log1p(-np.minimum(correlations * correlations, np.float32(0.9999)))
    return np.copysign(np.sqrt(squares * np.float32(-max(size - 2.5, 0.1))), correlations)


def _orthonormal(loadings: Floats) -> Floats:
    """Rows that span those of ``loadings[column]``; zero where there is no variance."""
    if loadings.shape[1] == 1:
        return divide_or_zero(loadings, np.linalg.norm(loadings, axis=2, keepdims=True))
    _, values, vectors = np.linalg.svd(loadings, full_matrices=False)
    return vectors * (values > 1e-9 * values[:, :1])[..., None]
