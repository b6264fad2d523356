"""Stratified means and their variances, computed directly from the permutations' bit masks.

A group's mask has a bit for each observation, in 64-bit words (see `resampling.splits`). Let w_s be
the weight of stratum s. If a group has n_s observations there, with sum S_s and sum of squares Q_s,
its estimate and estimated variance are

    theta = sum_s w_s * S_s / n_s,
    var(theta) = sum_s w_s**2 * (Q_s - S_s**2 / n_s) / (n_s * (n_s - 1)).

This equals `Stratified.on_rows`, which recomputes any permutation whose subtraction loses too many
digits.
"""

import numpy as np
from numpy import uint64

from robustperm._jit import summing_kernel
from robustperm._typing import Floats, Integers, Words
from robustperm.designs.cluster_sums import ClusterSums
from robustperm.designs.strata import Stratified
from robustperm.resampling.run import Workload
from robustperm.resampling.splits import Splits
from robustperm.statistics.base import recomputed
from robustperm.statistics.estimates import CANCELLATION_THRESHOLD, Estimates, Moments


@summing_kernel
def _add_masked_sums(by_word: Words, x: Floats, start: int, stop: int, sums: Floats) -> None:
    """Add the masked sums of ``x[start:stop]`` to ``sums[0]``, and of its squares to ``sums[1]``.

    Observations are taken 32 at a time. Each of the 4 bytes of their mask indexes a table of the
    sums over all 256 subsets of 8 observations.

    Shapes: by_word (word, permutation); sums (2, permutation).
    """
    table = np.empty((4, 256, 2))
    table[:, 0] = 0.0
    for first in range(start, stop, 32):
        n_rows = min(32, stop - first)
        for row in range(n_rows):
            part = row >> 3
            n_subsets = 1 << (row & 7)
            value = x[first + row]
            for subset in range(n_subsets):
                table[part, n_subsets + subset, 0] = table[part, subset, 0] + value
                table[part, n_subsets + subset, 1] = table[part, subset, 1] + value * value
        # The 32 bits may straddle two words. The second is shifted in two steps, since a shift by
        # 64 is undefined. All are uint64, which numba would otherwise mix with int64 as floats.
        word = uint64(first >> 6)
        following = uint64(min((first >> 6) + 1, len(by_word) - 1))
        shift = uint64(first & 63)
        carry = uint64(63 - (first & 63))
        in_range = uint64((1 << n_rows) - 1)
        byte = uint64(255)
        for i in range(uint64(by_word.shape[1])):
            bits = in_range & (
                by_word[word, i] >> shift | by_word[following, i] << uint64(1) << carry
            )
            a = bits & byte
            b = (bits >> uint64(8)) & byte
            c = (bits >> uint64(16)) & byte
            d = bits >> uint64(24)
            sums[0, i] += (table[0, a, 0] + table[1, b, 0]) + (table[2, c, 0] + table[3, d, 0])
            sums[1, i] += (table[0, a, 1] + table[1, b, 1]) + (table[2, c, 1] + table[3, d, 1])


@summing_kernel
def _stratified_means(
    by_word: Words, x: Floats, counts: Integers, weights: Floats, out: Floats
) -> None:
    """Add theta, its variance, and the variance's terms before subtraction to ``out``.

    The last group has no masks, and gets its sums by subtraction from the stratum's.

    Shapes: by_word (group, word, permutation); counts (stratum, group);
    out (3, group, permutation).
    """
    n_permutations = out.shape[2]
    stop = 0
    sums = np.empty((2, n_permutations))
    remainder = np.empty((2, n_permutations))
    for s in range(len(weights)):
        start = stop
        total = 0.0
        all_squares = 0.0
        for size in counts[s]:
            stop += size
        for row in range(start, stop):
            total = total + x[row]
            all_squares = all_squares + x[row] * x[row]
        for i in range(n_permutations):
            remainder[0, i] = total
            remainder[1, i] = all_squares
        for g, size in enumerate(counts[s]):
            is_last = g == len(by_word)
            for i in range(n_permutations):
                sums[0, i] = remainder[0, i] if is_last else 0.0
                sums[1, i] = remainder[1, i] if is_last else 0.0
            if not is_last:
                _add_masked_sums(by_word[g], x, start, stop, sums)
            per_row = 1 / size
            weight = weights[s] ** 2 / (size * (size - 1))
            for i in range(n_permutations):
                remainder[0, i] = remainder[0, i] - sums[0, i]
                remainder[1, i] = remainder[1, i] - sums[1, i]
                out[0, g, i] += weights[s] * per_row * sums[0, i]
                out[1, g, i] += weight * (sums[1, i] - sums[0, i] * sums[0, i] * per_row)
                out[2, g, i] += weight * (all_squares if is_last else sums[1, i])


class StratifiedSums(Stratified):
    """A mean or a ratio, with fast paths for one stratum, and for a mean of single observations."""

    inner: ClusterSums

    def _reads_masks(self, moments: Moments) -> bool:
        """Return whether a fast path applies. Every group needs 2 units in every stratum."""
        units = self.units
        if self.dimension > 1 or moments != Moments.VARIANCE or units.counts.min() == 1:
            return False
        if len(units.stratum_weights) == 1:
            return True
        return self.traits.is_linear and not units.are_clusters and units.weights is None

    def workload(self, moments: Moments) -> Workload:
        if self._reads_masks(moments):
            return Workload(16 * len(self.pool.sizes), at_least=1024)
        return super().workload(moments)

    def on_splits(self, splits: Splits, moments: Moments) -> Estimates:
        if not self._reads_masks(moments) or len(splits) == 1:
            return super().on_splits(splits, moments)
        if len(self.units.stratum_weights) == 1:
            return self.zero_rounding_errors(self.inner.on_masks(splits))
        by_size = np.argsort(splits.sizes, kind="stable")
        by_word = np.array([splits.masks[g].T for g in by_size[:-1]], order="C")
        counts = self.units.counts.take(by_size, 1)
        out = np.zeros((3, len(by_size), len(splits)))
        _stratified_means(by_word, self.inner.y[0], counts, self.units.stratum_weights, out)
        theta, variance, squares = out[:, by_size.argsort()]
        return recomputed(
            Estimates(theta[:, None], variance[:, None]),
            np.logical_or.reduce(variance < CANCELLATION_THRESHOLD * squares),
            self.rows_footprint,
            lambda indices: self.on_rows(splits.select(indices).rows(), moments),
        )
