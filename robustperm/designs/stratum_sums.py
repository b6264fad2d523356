"""Means and ratios in an experiment, straight from the bit masks of a block of assignments."""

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
    """Of ``x[start:stop]`` and its squares, for the masks ``by_word[:, i]``, by tables of bytes."""
    table = np.empty((4, 256, 2))
    table[:, 0] = 0.0
    for first in range(start, stop, 32):
        n_rows = min(32, stop - first)
        for row in range(n_rows):
            part, known, value = row >> 3, 1 << (row & 7), x[first + row]
            for subset in range(known):
                table[part, known + subset, 0] = table[part, subset, 0] + value
                table[part, known + subset, 1] = table[part, subset, 1] + value * value
        word, following = uint64(first >> 6), uint64(min((first >> 6) + 1, len(by_word) - 1))
        shift, carry = uint64(first & 63), uint64(63 - (first & 63))
        wanted, byte = uint64((1 << n_rows) - 1), uint64(255)
        for i in range(uint64(by_word.shape[1])):
            bits = wanted & (
                by_word[word, i] >> shift | by_word[following, i] << uint64(1) << carry
            )
            a, b = bits & byte, (bits >> uint64(8)) & byte
            c, d = (bits >> uint64(16)) & byte, bits >> uint64(24)
            sums[0, i] += (table[0, a, 0] + table[1, b, 0]) + (table[2, c, 0] + table[3, d, 0])
            sums[1, i] += (table[0, a, 1] + table[1, b, 1]) + (table[2, c, 1] + table[3, d, 1])


@summing_kernel
def _stratified_means(
    by_word: Words, x: Floats, counts: Integers, shares: Floats, found: Floats
) -> None:
    """Add to ``found[:, group, split]`` the estimate, its variance, and the size of what cancelled.

    The last group has no masks in ``by_word[group]``. It gets what the others leave.
    """
    count, stop = found.shape[2], 0
    own, rest = np.empty((2, count)), np.empty((2, count))
    for s in range(len(shares)):
        start, total, all_squares = stop, 0.0, 0.0
        for size in counts[s]:
            stop += size
        for row in range(start, stop):
            total, all_squares = total + x[row], all_squares + x[row] * x[row]
        for i in range(count):
            rest[0, i], rest[1, i] = total, all_squares
        for g, size in enumerate(counts[s]):
            is_last = g == len(by_word)
            for i in range(count):
                own[0, i], own[1, i] = (rest[0, i], rest[1, i]) if is_last else (0.0, 0.0)
            if not is_last:
                _add_masked_sums(by_word[g], x, start, stop, own)
            per_row, weight = 1 / size, shares[s] ** 2 / (size * (size - 1))
            for i in range(count):
                rest[0, i], rest[1, i] = rest[0, i] - own[0, i], rest[1, i] - own[1, i]
                found[0, g, i] += shares[s] * per_row * own[0, i]
                found[1, g, i] += weight * (own[1, i] - own[0, i] * own[0, i] * per_row)
                found[2, g, i] += weight * (all_squares if is_last else own[1, i])


class StratifiedSums(Stratified):
    """The fast path of a mean in strata, where single observations were assigned."""

    inner: ClusterSums

    def _reads_masks(self, moments: Moments) -> bool:
        units = self.units
        if self.dimension > 1 or moments != Moments.VARIANCE or units.counts.min() == 1:
            return False
        return self.traits.is_linear and not units.are_clusters and units.weights is None

    def workload(self, moments: Moments) -> Workload:
        if self._reads_masks(moments):
            return Workload(16 * len(self.pool.sizes), at_least=1024)
        return super().workload(moments)

    def on_splits(self, splits: Splits, moments: Moments) -> Estimates:
        if not self._reads_masks(moments) or len(splits) == 1:
            return super().on_splits(splits, moments)
        by_size = np.argsort(splits.sizes, kind="stable")
        by_word = np.array([splits.masks[g].T for g in by_size[:-1]], order="C")
        counts, found = (
            self.units.counts.take(by_size, 1),
            np.zeros((3, len(by_size), len(splits))),
        )
        _stratified_means(by_word, self.inner.y[0], counts, self.units.stratum_weights, found)
        theta, variance, squares = found[:, by_size.argsort()]
        return recomputed(
            Estimates(theta[:, None], variance[:, None]),
            np.logical_or.reduce(variance < CANCELLATION_THRESHOLD * squares),
            self.rows_footprint,
            lambda chosen: self.on_rows(splits.select(chosen).rows(), moments),
        )
