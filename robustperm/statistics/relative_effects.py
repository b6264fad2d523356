"""The unweighted relative effects of k groups (Brunner, Konietschke, Pauly and Puri 2017).

With F_g the mid-distribution function of group g, which counts ties half,

    p_h = mean of G(x) over the observations x of group h,    G = (F_1 + ... + F_k) / k.

So p_h estimates the probability that a value of group h exceeds one from the equal mixture of all
groups, with ties counted half.

An observation x of group h has the influence -F_g(x) / k on p_g for each g != h, and minus the sum
of those on p_h. The joint covariance is estimated by the sum, over groups, of the sample covariance
of these values over the group's size. A level is a distinct pooled value.
"""

from functools import cached_property

import numpy as np

from robustperm._jit import kernel
from robustperm._typing import Floats, Integers
from robustperm.statistics.base import Parameter, Rows
from robustperm.statistics.capabilities import CanEqualize, HasPooledInfluence
from robustperm.statistics.estimates import Estimates, Moments, centre_samples
from robustperm.statistics.fits import Fit
from robustperm.statistics.levels import Levels
from robustperm.statistics.pool import Pool, middle
from robustperm.statistics.traits import Kind, Scope, Traits
from robustperm.statistics.weighted import centred, placements

MAX_RANKED_GROUPS = 100  # The cost of a permutation grows as n * k**2.


@kernel
def _sweep(
    levels: Integers, edges: Integers, mid_cdf: Floats, theta: Floats, influence: Floats
) -> None:
    """Fill ``theta`` with p - 1/2, and ``influence`` with the scaled influence values.

    Group g occupies ``edges[g]:edges[g + 1]``, and ``mid_cdf`` is workspace for the F_g. The
    squares of scaled influence values sum to the variance. Indices are unsigned, so that numba
    skips the check for negative ones.

    Shapes: levels (resample, observation); mid_cdf (level, group); theta (resample, group);
    influence (resample, group, observation).
    """
    k = np.uint64(len(edges) - 1)
    for r in range(np.uint64(len(levels))):
        mid_cdf[:] = 0.0
        for g in range(k):
            for row in range(np.uint64(edges[g]), np.uint64(edges[g + 1])):
                mid_cdf[np.uint64(levels[r, row]), g] += 1
            cumulative = 0.0
            per_row = 1 / (edges[g + 1] - edges[g])
            for level in range(len(mid_cdf)):
                cumulative += mid_cdf[level, g]
                mid_cdf[level, g] = (cumulative - mid_cdf[level, g] / 2) * per_row
        for h in range(k):
            rows = range(np.uint64(edges[h]), np.uint64(edges[h + 1]))
            size = edges[h + 1] - edges[h]
            anchor = np.uint64(levels[r, edges[h]])
            weight = 1 / (k * np.sqrt(size * max(size - 1, 1)))
            total = 0.0
            for row in rows:
                influence[r, h, row] = 0.0
            for g in range(k):
                # Subtracting one observation's value makes equal values give exactly 0.
                origin = mid_cdf[anchor, g]
                mean = 0.0
                for row in rows:
                    mean += mid_cdf[np.uint64(levels[r, row]), g] - origin
                mean /= size
                total += mean + origin
                if g != h:
                    for row in rows:
                        value = weight * (mean - (mid_cdf[np.uint64(levels[r, row]), g] - origin))
                        influence[r, g, row] = value
                        influence[r, h, row] -= value
            theta[r, h] = total / k - 0.5


class RelativeEffects(Parameter, HasPooledInfluence, CanEqualize):
    """The relative effect of each group, minus 1/2."""

    traits = Traits(
        "relative effect",
        Kind.RANK,
        Scope.ALL,
        bounds=(0.0, 1.0),
        is_per_response=False,
        is_unbiased=True,
    )

    def __init__(self, pool: Pool) -> None:
        if len(pool.values) != 1:
            raise ValueError("Only one response can be compared by the relative effect.")
        if len(pool.sizes) > MAX_RANKED_GROUPS:
            raise ValueError(
                f"statistic='wilcoxon' has a limit of {MAX_RANKED_GROUPS} groups; "
                f"got {len(pool.sizes):,}."
            )
        super().__init__(pool)
        self.levels = Levels(pool.values[0])
        # The tolerances are looser than for two groups, since each effect sums k means.
        self._set_unitless(1e-13, 16 * pool.arithmetic_precision)

    @property
    def rows_footprint(self) -> int:
        return (3 + 2 * len(self.pool.sizes)) * self.pool.n_rows + 2 * len(self.pool.sizes) ** 2

    @property
    def origin(self) -> Floats:
        return np.full(1, 0.5)

    def fit(self, rows: Rows) -> Fit:
        levels, n_levels = self.levels.of_samples(rows)
        k = len(rows)
        n_resamples = len(rows[0])
        edges = np.cumsum([0, *(group.shape[1] for group in rows)])
        theta = np.empty((n_resamples, k))
        influence = np.empty((n_resamples, k, edges[-1]))
        _sweep(np.hstack(levels), edges, np.empty((n_levels, k)), theta, influence)
        return Fit(theta.T[:, None], np.split(influence.swapaxes(0, 1), edges[1:-1], axis=-1))

    def weighted(self, rows: Rows, weights: list[Floats], sizes: list[Floats]) -> Fit:
        """Return p - 1/2 and the unscaled influence values, with weighted F_g and means."""
        theta = []
        influences = []
        for h, mid_cdf in enumerate(placements(*self.levels.of_samples(rows), weights)):
            means, influence = centred(-mid_cdf / len(rows), weights[h])
            influence[h] -= influence.sum(axis=0)  # The effects have a constant sum.
            theta.append(-means.sum(axis=0, keepdims=True) - 0.5)
            influences.append(influence)
        return Fit(np.array(theta), influences)

    def on_rows(self, rows: Rows, moments: Moments) -> Estimates:
        return self.fit(rows).estimates(moments)

    def equalized(self) -> tuple[Parameter, bool]:
        return self.on_pool(
            self.pool.with_samples(lambda sample: sample - middle(sample)[:, None])
        ), False

    def _mixture(self, weights: Floats) -> Floats:
        """Return the weighted mid-distribution function of the pool at each observation."""
        mass = np.bincount(self.levels.of_row, weights)
        return (mass.cumsum() - mass / 2)[None, self.levels.of_row]

    def pooled_influence(self) -> Floats:
        return self._mixture(np.ones(self.pool.n_rows))

    @cached_property
    def residuals(self) -> list[Floats]:
        """Each group's centred G(x), which ignores its influence on the other groups.

        These residuals only set degrees of freedom.
        """
        sizes = np.array(self.pool.sizes)
        codes = self.pool.codes
        mixture = self._mixture(1 / (len(sizes) * sizes[codes]))
        return [centre_samples(mixture[:, codes == g])[2] for g in range(len(sizes))]
