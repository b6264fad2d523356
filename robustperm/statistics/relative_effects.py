"""The unweighted relative effects of k groups (Brunner, Konietschke, Pauly and Puri 2017).

With F_g the mid-distribution function of group g, which counts ties half,

    p_h = mean of G(x) over the observations x of group h,    G = (F_1 + ... + F_k) / k.

So p_h estimates the probability that a value of group h exceeds one from the equal mixture of all
groups, with ties counted half.

An observation x of group h has the influence -F_g(x) / k on p_g for each g != h, and minus the sum
of those on p_h. The joint covariance is estimated by the sum, over groups, of the sample covariance
of these values over the group's size. A level is a distinct pooled value.

`RelativeEffects.fit` follows these formulas. For a few groups, `RelativeEffects.on_splits` gets the
same covariance from exact sums of whole numbers, without the influence values.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np
from numpy.typing import NDArray

from robustperm._jit import kernel
from robustperm._typing import Floats, Integers
from robustperm.resampling.run import Workload, map_blocks
from robustperm.resampling.scheme import Scheme
from robustperm.resampling.splits import Splits
from robustperm.resampling.stored import StoredPermutations, can_store
from robustperm.resampling.workers import Execution
from robustperm.statistics.base import Parameter, Rows, batches
from robustperm.statistics.capabilities import CanEqualize, HasPooledInfluence, StoresEstimates
from robustperm.statistics.estimates import Estimates, Moments, centre_samples
from robustperm.statistics.fits import Fit
from robustperm.statistics.levels import Levels
from robustperm.statistics.pool import Pool, middle
from robustperm.statistics.traits import Kind, Scope, Traits
from robustperm.statistics.weighted import centred, placements
from robustperm.statistics.wilcoxon_columns import MAX_EXACT_PRODUCTS, octets_of

MAX_RANKED_GROUPS = 100  # The cost of a permutation grows as n * k**2.
_MAX_GROUPS_FOR_SUMS = 6  # The fast path takes n * k**3 steps, which are quicker up to here.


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


@kernel
def _placement_products(
    octets: NDArray[np.uint8], order: Integers, run_ends: Integers, sums: Floats, products: Floats
) -> None:
    """Add up the placements 2 n_g F_g(x) over each other group h, and their products.

    ``order`` sorts the observations, and ``run_ends`` holds the end of each run of ties. The inner
    loops run over permutations, so that they compile to SIMD.

    Shapes: octets (group, byte, permutation); sums (h, g, permutation); products (h, g, g,
    permutation), of which only the lower triangles are filled.
    """
    k, _, width = octets.shape
    counts = np.zeros((k, width))  # In the current run.
    placement = np.zeros((k, width))
    start = 0
    for end in run_ends:
        for g in range(k):
            for rank in range(start, end):
                row = order[rank]
                bit = np.uint8(1 << (row & 7))
                for i in range(width):
                    count = 1.0 if octets[g, row >> 3, i] & bit else 0.0
                    if rank == start:  # The upper half of the previous run is now below.
                        placement[g, i] += counts[g, i] + count
                        counts[g, i] = count
                    else:
                        placement[g, i] += count
                        counts[g, i] += count
        start = end
        for h in range(k):
            for a in range(k):
                if a == h:
                    continue
                for i in range(width):
                    term = counts[h, i] * placement[a, i]
                    sums[h, a, i] += term
                    products[h, a, a, i] += term * placement[a, i]
                for b in range(a):
                    for i in range(width if b != h else 0):
                        products[h, a, b, i] += counts[h, i] * placement[a, i] * placement[b, i]


@dataclass(frozen=True)
class _EstimatedSplits(Splits):
    """Permutations whose ``estimates`` of one ``parameter`` are known already."""

    parameter: Parameter
    estimates: Estimates

    def at(self, block: slice) -> "_EstimatedSplits":
        """Return a view of these permutations."""
        return replace(self, masks=self.masks[:, block], estimates=self.estimates.at(block))


class RelativeEffects(Parameter, HasPooledInfluence, CanEqualize, StoresEstimates):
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

    def workload(self, moments: Moments) -> Workload:
        k = len(self.pool.sizes)
        return Workload(k * self.pool.n_rows // 32 + 4 * k * k, at_least=2048)

    def on_splits(self, splits: Splits, moments: Moments) -> Estimates:
        """Estimate a few permutations at a time, so that a large block needs little memory."""
        is_known = isinstance(splits, _EstimatedSplits) and splits.parameter is self
        if is_known and moments != Moments.ESTIMATE:
            return cast(_EstimatedSplits, splits).estimates
        k = len(self.pool.sizes)
        has_sums = k <= _MAX_GROUPS_FOR_SUMS and self.pool.n_rows <= MAX_EXACT_PRODUCTS
        estimate = self._from_sums if has_sums else self._from_influences
        footprint = 2 * k**3 + 256 if has_sums else self.rows_footprint
        parts = [estimate(splits.select(x)) for x in batches(np.arange(len(splits)), footprint)]
        theta, joint = (np.concatenate(field, axis=-1) for field in zip(*parts, strict=True))
        if moments == Moments.ESTIMATE:
            return Estimates(theta)
        return Estimates(theta, joint[range(k), range(k), None], joint=joint)

    def stored(self, scheme: Scheme, execution: Execution) -> Scheme:
        """Store the estimates if they fit in memory, since every contrast permutes all groups."""
        k = len(self.pool.sizes)
        if not can_store(scheme, k * (k + 2)):
            return scheme
        blocks = map_blocks(self._with_masks, scheme, self.workload(Moments.VARIANCE), execution)
        masks, *parts = zip(*blocks, strict=True)
        theta, cov, joint = fields = [np.concatenate(part, axis=-1) for part in parts]
        for field in fields:
            field.flags.writeable = False  # All the contrasts get views of it.
        estimates = Estimates(theta, cov, joint=joint)
        splits = _EstimatedSplits(np.concatenate(masks, axis=1), scheme.sizes, self, estimates)
        return StoredPermutations(scheme, splits.at)

    def _with_masks(self, splits: Splits) -> list[np.ndarray]:
        return [splits.masks, *self.on_splits(splits, Moments.VARIANCE).fields]

    def _from_influences(self, splits: Splits) -> tuple[Floats, Floats]:
        """Return the fields ``theta`` and ``joint`` of the estimates."""
        estimates = self.on_rows(self.pool.rows(splits), Moments.VARIANCE)
        return estimates.theta, cast(Floats, estimates.joint)

    def _from_sums(self, splits: Splits) -> tuple[Floats, Floats]:
        """Equal `_from_influences`, by the fast path."""
        k = len(splits.sizes)
        sums = np.zeros((k, k, len(splits)))
        products = np.zeros((k, k, k, len(splits)))
        _placement_products(octets_of(splits.masks), *self._runs, sums, products)
        n = np.array(splits.sizes, float)
        # The mean of F_h over group h itself is 1/2.
        theta = ((sums / (2 * np.outer(n, n))[..., None]).sum(axis=1) + 0.5) / k - 0.5
        h, a, b, coefficients = self._covariance_terms
        deviations = n[h, None] * products[h, a, b] - sums[h, a] * sums[h, b]
        return theta[:, None], (coefficients @ deviations).reshape(k, k, -1)

    @cached_property
    def _covariance_terms(self) -> tuple[Integers, Integers, Integers, Floats]:
        """The indices (h, a, b) of the products, and their coefficients (k * k, product).

        F_a(x) enters the influence value of an x of group h along (e_h - e_a) / k, where e is a
        unit vector.
        """
        n = np.array(self.pool.sizes, float)
        k = len(n)
        h, a, b = np.indices((k, k, k)).reshape(3, -1)
        h, a, b = (x[(a != h) & (b != h) & (b <= a)] for x in (h, a, b))
        e = np.eye(k)
        outer = (e[:, h] - e[:, a])[:, None] * (e[:, h] - e[:, b])
        symmetric = outer + (b < a) * outer.swapaxes(0, 1)
        divisor = 4 * k * k * n[a] * n[b] * n[h] ** 2 * np.maximum(n[h] - 1, 1)
        return h, a, b, symmetric.reshape(k * k, -1) / divisor

    @cached_property
    def _runs(self) -> tuple[Integers, Integers]:
        """The order that sorts the scheme's observations, and the end of each run of ties."""
        levels = self.pool.in_drawn_order(self.levels.of_row)
        return levels.argsort(), np.bincount(levels).cumsum()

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
