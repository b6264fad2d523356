"""The unweighted relative effects of three or more groups (Brunner, Konietschke, Pauly, Puri 2017).

A group's effect is the chance that its value exceeds one from the equal mixture of all the groups.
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

MAX_RANKED_GROUPS = 100  # A permutation costs the rows times their square.


@kernel
def _sweep(levels: Integers, edges: Integers, below: Floats, theta: Floats, scores: Floats) -> None:
    """``levels[resample, row]`` has each group's rows between its edges.

    ``below[level, group]`` becomes the group's mid-distribution function. A row of group h adds the
    others' functions to k times h's effect, and takes each group's own from that group's.
    """
    k = np.uint64(len(edges) - 1)
    for r in range(np.uint64(len(levels))):
        below[:] = 0.0
        for g in range(k):
            for row in range(np.uint64(edges[g]), np.uint64(edges[g + 1])):
                below[np.uint64(levels[r, row]), g] += 1
            passed, per_row = 0.0, 1 / (edges[g + 1] - edges[g])
            for level in range(len(below)):
                passed += below[level, g]
                below[level, g] = (passed - below[level, g] / 2) * per_row
        for h in range(k):
            rows = range(np.uint64(edges[h]), np.uint64(edges[h + 1]))
            size, anchor = edges[h + 1] - edges[h], np.uint64(levels[r, edges[h]])
            weight, total = 1 / (k * np.sqrt(size * max(size - 1, 1))), 0.0
            for row in rows:
                scores[r, h, row] = 0.0
            for g in range(k):
                # From one row's own values, so that equal ones leave exactly 0.
                origin, mean = below[anchor, g], 0.0
                for row in rows:
                    mean += below[np.uint64(levels[r, row]), g] - origin
                mean /= size
                total += mean + origin
                if g != h:
                    for row in rows:
                        own = weight * (mean - (below[np.uint64(levels[r, row]), g] - origin))
                        scores[r, g, row] = own
                        scores[r, h, row] -= own
            theta[r, h] = total / k - 0.5


class RelativeEffects(Parameter, HasPooledInfluence, CanEqualize):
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
        self._set_unitless(1e-13, 16 * pool.arithmetic_precision)

    @property
    def rows_footprint(self) -> int:
        return (3 + 2 * len(self.pool.sizes)) * self.pool.n_rows + 2 * len(self.pool.sizes) ** 2

    @property
    def origin(self) -> Floats:
        return np.full(1, 0.5)

    def fit(self, rows: Rows) -> Fit:
        (levels, n_levels), k, count = self.levels.of_samples(rows), len(rows), len(rows[0])
        edges = np.cumsum([0, *(group.shape[1] for group in rows)])
        theta, scores = np.empty((count, k)), np.empty((count, k, edges[-1]))
        _sweep(np.hstack(levels), edges, np.empty((n_levels, k)), theta, scores)
        return Fit(theta.T[:, None], np.split(scores.swapaxes(0, 1), edges[1:-1], axis=-1))

    def weighted(self, rows: Rows, shares: list[Floats], sizes: list[Floats]) -> Fit:
        theta, influences = [], []
        for h, below in enumerate(placements(*self.levels.of_samples(rows), shares)):
            means, own = centred(-below / len(rows), shares[h])
            own[h] -= own.sum(axis=0)  # What it takes from the other groups, it gives its own.
            theta.append(-means.sum(axis=0, keepdims=True) - 0.5)
            influences.append(own)
        return Fit(np.array(theta), influences)

    def on_rows(self, rows: Rows, moments: Moments) -> Estimates:
        return self.fit(rows).estimates(moments)

    def equalized(self) -> tuple[Parameter, bool]:
        return self.on_pool(
            self.pool.with_samples(lambda sample: sample - middle(sample)[:, None])
        ), False

    def _mixture(self, weights: Floats) -> Floats:
        """At each row, the mid-distribution function of the rows with these weights."""
        mass = np.bincount(self.levels.of_row, weights)
        return (mass.cumsum() - mass / 2)[None, self.levels.of_row]

    def pooled_influence(self) -> Floats:
        return self._mixture(np.ones(self.pool.n_rows))

    @cached_property
    def residuals(self) -> list[Floats]:
        """Each row's part, were the other groups alike. They only set degrees of freedom."""
        sizes, codes = np.array(self.pool.sizes), self.pool.codes
        mixture = self._mixture(1 / (len(sizes) * sizes[codes]))
        return [centre_samples(mixture[:, codes == g])[2] for g in range(len(sizes))]
