"""The fast path for functions of means: the mean, the ratio, the variance and the correlation.

Each statistic lists its features, such as x and x**2, and computes its estimate and variance from
their group means, the raw moments. Over permutations those are sums under bit masks, and over
bootstrap draws one matrix product. Up to rounding, the result equals the two-pass `estimate`, which
recomputes any resample whose raw moments lose too many digits to cancellation.
"""

from abc import abstractmethod
from collections.abc import Iterator
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np

from robustperm._typing import Booleans, Floats, Integers, Words
from robustperm.resampling.run import CACHE_WORDS, Workload
from robustperm.resampling.splits import Splits, masked_sums, unpack_bits
from robustperm.statistics.base import Parameter, recomputed
from robustperm.statistics.capabilities import TakesBatches
from robustperm.statistics.estimates import Estimates, Moments
from robustperm.statistics.groupwise import GroupwiseParameter
from robustperm.statistics.pool import Pool

# From this many features on, one matrix product is faster than the masked sums' lookup tables.
_MIN_FEATURES_FOR_MATMUL = 16
# A sum obtained by subtraction is recomputed if it is under this fraction of the total.
_MIN_REMAINDER = 1 / 16


class FunctionOfMeans(GroupwiseParameter, TakesBatches):
    """A statistic that is a smooth function of the means of some features of the data."""

    def __init__(self, pool: Pool) -> None:
        super().__init__(pool)
        self._cached_totals: dict[Moments, tuple[Floats, Floats]] = {}

    @cached_property
    def centred(self) -> Floats:
        """The values from which the `features` are computed, in the order of the scheme."""
        return self.pool.in_drawn_order(self.pool.values - self.pool.centre[:, None])

    @abstractmethod
    def n_features(self, moments: Moments) -> int:
        """Return the number of `features`."""

    @abstractmethod
    def features(self, x: Floats, moments: Moments) -> Iterator[Floats]:
        """Yield the features of ``x`` (response, ...), a few at a time to limit memory."""

    @abstractmethod
    def combine(
        self, raw_moments: Floats, size: Any, moments: Moments
    ) -> tuple[Estimates, Booleans]:
        """Return the estimates, and a mask (group, ...) of those that suffered cancellation.

        ``raw_moments`` (group, feature, ...) are the means of the features, and may be overwritten.
        """

    def middle(self, samples: Floats) -> Floats:
        """Return the value at which to centre each sample for the bootstrap.

        Unlike the mean, a middle value preserves the precision of draws that miss an outlier.
        """
        ordered = samples if len(samples) == 1 else np.sort(samples, axis=-1)
        return ordered[..., samples.shape[-1] // 2].copy()

    def stacked_features(self, x: Floats, moments: Moments) -> Floats:
        """Return all the features in one array, of shape (feature, ...)."""
        return np.concatenate(list(self.features(x, moments)))

    def _uses_matmul(self, moments: Moments) -> bool:
        return (
            _MIN_FEATURES_FOR_MATMUL <= self.n_features(moments) <= CACHE_WORDS // self.pool.n_rows
        )

    def workload(self, moments: Moments) -> Workload:
        footprint = 4 * len(self.pool.sizes) * self.n_features(moments)
        if self._uses_matmul(moments):
            return Workload(footprint + len(self.pool.sizes) * self.pool.n_rows, at_least=256)
        return Workload(footprint, at_least=1024)  # Enough to repay building the lookup tables.

    def on_batch(self, values: Floats, codes: Integers) -> Parameter:
        return self.on_pool(self.pool.of_columns(values, codes))

    def on_observed(self, moments: Moments) -> Estimates:
        return self.observed_from(self.pool.centre[:, None], moments)

    def on_splits(self, splits: Splits, moments: Moments) -> Estimates:
        sizes = np.array(splits.sizes, float)[:, None, None]
        estimates, cancelled = self.combine(
            self._raw_moments(splits, sizes, moments), sizes, moments
        )
        return recomputed(
            estimates,
            np.logical_or.reduce(cancelled),
            self.rows_footprint,
            lambda batch: self.on_rows(self.pool.rows(splits.select(batch)), moments),
        )

    def _raw_moments(self, splits: Splits, sizes: Floats, moments: Moments) -> Floats:
        """Return the means of the features, of shape (group, feature, permutation).

        Of two groups, the larger one's sums are the totals minus the smaller one's.
        """
        sums = np.empty((len(splits.sizes), self.n_features(moments), len(splits)))
        if len(splits.sizes) != 2:
            flat = self._sums(splits.masks.reshape(-1, splits.masks.shape[-1]), moments)
            return np.multiply(
                flat.reshape(len(flat), len(sizes), -1).swapaxes(0, 1), 1 / sizes, out=sums
            )
        small = splits.smaller_group
        totals, floors = self._totals(moments)
        sums[small] = self._sums(splits.masks[small], moments)
        remainder = np.subtract(totals, sums[small], out=sums[1 - small])
        # An outlier in the small group leaves few digits for the other one.
        cancelled = np.flatnonzero(np.logical_or.reduce(remainder < floors))
        if len(cancelled):
            remainder[:, cancelled] = self._sums(splits.masks[1 - small, cancelled], moments)
        sums *= 1 / sizes
        return sums

    def _sums(self, masks: Words, moments: Moments) -> Floats:
        """Return the sum of each feature under each mask, of shape (feature, mask)."""
        if self._uses_matmul(moments):
            weights = unpack_bits(masks, self.pool.n_rows).astype(float)
            return self.stacked_features(self.centred, moments) @ weights.T
        count = self.n_features(moments)
        features = chain.from_iterable(self.features(self.centred, moments))
        # `masked_sums` takes two features at once. An odd one gets a filler, which is dropped.
        pairs = [
            masked_sums(masks, next(features), next(features, self.centred[0]))
            for _ in range(0, count, 2)
        ]
        return (pairs[0] if len(pairs) == 1 else np.concatenate(pairs))[:count]

    def _totals(self, moments: Moments) -> tuple[Floats, Floats]:
        """Return each feature's total and, if nonnegative, its smallest accurate remainder."""
        if moments not in self._cached_totals:
            parts = [(x.sum(axis=1), x.min(axis=1)) for x in self.features(self.centred, moments)]
            totals, minima = (np.concatenate(part)[:, None] for part in zip(*parts, strict=True))
            self._cached_totals[moments] = (
                totals,
                np.where(minima < 0, -np.inf, totals * _MIN_REMAINDER),
            )
        return self._cached_totals[moments]
