"""A studentized multiplier bootstrap of the maximum over many columns, with step-down p-values.

Permutation mixes the groups' correlation matrices in proportion to their sizes, whereas the true
correlation of the columns' statistics weights each group by the variance of its estimate. So the
permuted maximum can be too small. Resampling within each group gets the correlation right.

Let e_gj be the n_g residuals (influence values, whose scale does not matter here) of column j in
group g. One draw takes, for each group, a vector w_g of n_g standard normal multipliers, the same
for all columns, and computes

    r_gj = correlation(w_g, e_gj),
    z_gj = sign(r_gj) * sqrt(-(n_g - 2.5) * log(1 - r_gj^2)),
    Z_j  = sum_g(c_g * se_gj * z_gj) / sqrt(sum_g((c_g * se_gj)^2)),

where c is the contrast and se_gj the standard error of the group's estimate. As in a rotation test,
r_gj has the null distribution of a normal sample's correlation for any residuals that vary, so z_gj
is close to standard normal even in a small group. The code keeps n_g - 2.5 at 0.1 or more, and
r_gj^2 at 0.9999 or less. Z_j is replaced by |Z_j| or -Z_j to suit the alternative.

For several contrasts C, Z_j is the length of the projection of (z_1j, z_2j, ...) on the row space
of C diag(se_j). For Pearson's or Spearman's correlation of centred x_j and y, Z_j is the normal
score of t = sum(sign(w) * x_j * y) / sqrt(sum((x_j * y)^2)), unless over 40% of the columns needed
a safeguard test (see `safeguards.rule`). For a statistic without influence values, Z_j = 0.

With the columns' observed normal scores s_1 <= ... <= s_m (see `common_scale`) and B draws,

    q_j = min(max(#{draws : max(Z_k, k <= j) >= s_j}, MIN_EXCEEDANCES) / B,  j * P(Z >= s_j)),
    adjusted p_j = max(q_j, ..., q_m).

P(Z >= s_j) is `CommonScale.pvalue_at`, and q_j is at most 1. This adapts the step-down of Westfall
and Young (1993): the second term of q_j is Holm's (1979) bound, which takes over where too few
draws reach s_j. The form of the bootstrap is the library's own.
"""

from functools import cached_property
from typing import cast

import numpy as np

from robustperm._typing import Floats, Integers
from robustperm.multitest.column_sums import sparse_plus_constant
from robustperm.multitest.common_scale import CommonScale
from robustperm.plan import Plan
from robustperm.regression.pearson_spearman import Pearson
from robustperm.resampling.run import CACHE_WORDS, MEMORY_WORDS, blocks_of
from robustperm.resampling.seeds import Purpose, stream
from robustperm.resampling.tails import orient_to_alternative
from robustperm.safeguards.max_t import MIN_EXCEEDANCES
from robustperm.statistics.estimates import divide_or_zero, z_scores

_MAX_DRAWS = 4096  # B, unless the multipliers would take too much memory.
# Permutation is taken to suffice for two groups that are within both of these tuned limits.
_MAX_SIZE_RATIO = 1.1  # The larger group's size over the smaller's.
_MAX_SAFEGUARDED = 0.1  # The fraction of columns that needed a safeguard test.
# Above this fraction, the products x * y are too skewed for sign flips, and correlations use the
# same bootstrap as other statistics.
_MAX_SAFEGUARDED_FOR_FLIPS = 0.4


def needs_multipliers(plan: Plan, safeguarded_fraction: float) -> bool:
    """Return whether the permuted maximum needs this bootstrap as a safeguard.

    Two groups of about equal size do not, unless many columns needed a safeguard test. The
    bootstrap does not cover a maximum over several contrasts.
    """
    if plan.scheme.flips_signs:
        return False  # Sign flips preserve the correlations between the columns.
    sizes = plan.observed.pool.n_units
    is_balanced = len(sizes) == 2 and max(sizes) <= _MAX_SIZE_RATIO * min(sizes)
    permutation_suffices = is_balanced and safeguarded_fraction <= _MAX_SAFEGUARDED
    return not permutation_suffices and not (
        plan.form.is_maximum and len(plan.contrasts.matrix) > 1
    )


def draw_normals(codes: Integers, seed: int) -> Floats:
    """Return the multipliers (draw, unit), drawn for each of the groups in ``codes`` in turn."""
    rng = np.random.default_rng(stream(seed, Purpose.MULTIPLIERS))
    n_draws = int(np.clip(2 * MEMORY_WORDS // len(codes), 1, _MAX_DRAWS))
    normals = np.empty((n_draws, len(codes)), np.float32, order="F")  # Units are gathered whole.
    for group in range(codes.max() + 1):
        units = np.flatnonzero(codes == group)
        for draws in blocks_of(n_draws, max(CACHE_WORDS // max(len(units), 1), 1)):
            block = rng.standard_normal((len(draws), len(units)), np.float32)
            normals.T[units, draws.start : draws.stop] = block.T
    return normals


def multiplier_pvalues(counts: Integers, n_draws: int, pvalues: Floats) -> Floats:
    """Return the adjusted p-values, given the tail counts and P(Z >= s_j) for ascending s."""
    holm = pvalues * np.arange(1, len(pvalues) + 1)
    q = np.minimum(holm, np.maximum(counts, MIN_EXCEEDANCES) / n_draws)
    return np.maximum.accumulate(q.clip(max=1)[::-1])[::-1]


class MultiplierBootstrap:
    """The draws of Z for columns that have the same observations.

    ``codes`` has the group of each unit, in the order that the permutations use. ``normals`` (draw,
    unit) are in the same order.
    """

    def __init__(
        self, codes: Integers, normals: Floats, scale: CommonScale, safeguarded_fraction: float
    ) -> None:
        self._may_flip = safeguarded_fraction <= _MAX_SAFEGUARDED_FOR_FLIPS
        self.n_draws = len(normals)
        self._group_rows = [np.flatnonzero(codes == g) for g in range(codes.max() + 1)]
        # For each group, w (unit, draw), standardized within each draw.
        self._multipliers = [
            np.ascontiguousarray(z_scores(normals[:, rows]).T) for rows in self._group_rows
        ]
        self._scale = scale

    def scores(self, plan: Plan) -> Floats:
        """Return Z (column, draw). For a statistic without influence values, Z is 0."""
        parameter = plan.parameter
        pool = plan.observed.pool
        is_correlation = parameter.traits.safeguard == "Student"
        if is_correlation and self._may_flip:
            correlation = cast(Pearson, plan.form.hypothesis.parameter)
            return orient_to_alternative(self._sign_flip_scores(correlation), plan.alternative)
        if not parameter.has_influences:
            return np.zeros((parameter.dimension, self.n_draws), np.float32)
        residuals = parameter.residuals[0]
        if len(pool.sizes) > 1:  # Gather the groups' residuals in the order of ``codes``.
            residuals = np.empty((parameter.dimension, sum(pool.n_units)))
            for rows, e in zip(pool.rows(pool.observed), parameter.residuals, strict=True):
                residuals[:, rows[0]] = e
            residuals = pool.in_drawn_order(residuals)
        z = [
            _group_scores(z_scores(residuals[:, rows]).astype(np.float32), multipliers)
            for rows, multipliers in zip(self._group_rows, self._multipliers, strict=True)
        ]
        se = np.sqrt(plan.estimates.variance[..., 0]).T  # (column, group)
        loadings = _orthonormal_rows(plan.form.hypothesis.basis * se[:, None]).astype(np.float32)
        projections = loadings @ np.stack(z, axis=1)  # (column, contrast, draw)
        if self._scale.rank > 1:
            return np.sqrt(np.einsum("ced,ced->cd", projections, projections))
        return orient_to_alternative(projections[:, 0], plan.alternative)

    @cached_property
    def _signs(self) -> Floats:
        return np.sign(self._multipliers[0])

    def _sign_flip_scores(self, correlation: Pearson) -> Floats:
        """Return the signed Z (column, draw) of correlations, by flipping the products' signs.

        A correlation's t has lighter tails than the normal distribution, and so do these draws.
        """
        products = correlation.x * correlation.y
        normalized = divide_or_zero(products, np.linalg.norm(products, axis=1, keepdims=True))
        return self._scale.score_of((normalized.astype(np.float32) @ self._signs).astype(float))


def _group_scores(residuals: Floats, multipliers: Floats) -> Floats:
    """Return one group's z (column, draw).

    Shapes: residuals (column, unit); multipliers (unit, draw). Both are standardized.
    """
    n = residuals.shape[1]
    # The multipliers sum to 0, so a constant can be dropped from each column to make it sparse.
    decomposed = sparse_plus_constant(residuals)
    r = (residuals if decomposed is None else decomposed[0]) @ multipliers * np.float32(1 / n)
    logs = np.log1p(-np.minimum(r * r, np.float32(0.9999)))
    return np.copysign(np.sqrt(logs * np.float32(-max(n - 2.5, 0.1))), r)


def _orthonormal_rows(loadings: Floats) -> Floats:
    """Return an orthonormal basis of each column's row space, padded with rows of zeros.

    Shapes: loadings and result (column, contrast, group).
    """
    if loadings.shape[1] == 1:
        return divide_or_zero(loadings, np.linalg.norm(loadings, axis=2, keepdims=True))
    _, singular_values, vectors = np.linalg.svd(loadings, full_matrices=False)
    # A singular value below 1e-9 of the largest is taken for a rounding error.
    return vectors * (singular_values > 1e-9 * singular_values[:, :1])[..., None]
