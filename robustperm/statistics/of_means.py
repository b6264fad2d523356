"""Statistics that are functions of means: the mean, the ratio, the variance and the correlation.

Each names the features that it averages, and combines their means. Over splits those are masked
sums, and over bootstrap draws one matrix product. Where centring the sums cancels too many digits,
the resample is done again in two passes, by `estimate`.
"""

from abc import abstractmethod
from collections.abc import Iterator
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

# From this many powers on, one matrix product beats the tables behind the masked sums.
_FEWEST_FOR_A_PRODUCT = 16
# A sum found by subtraction from the total is trusted while it keeps this share of it.
_SMALLEST_REMAINDER = 1 / 16


class OfMeans(GroupwiseParameter, TakesBatches):
    def __init__(self, pool: Pool) -> None:
        super().__init__(pool)
        self.centred = pool.in_drawn_order(pool.values - pool.centre[:, None])
        self._known_totals: dict[Moments, tuple[Floats, Floats]] = {}

    @abstractmethod
    def n_features(self, moments: Moments) -> int:
        """How many `features` there are."""

    @abstractmethod
    def features(self, x: Floats, moments: Moments) -> Iterator[Floats]:
        """Products of ``x[response, ...]``, a few at a time, since all at once might not fit."""

    @abstractmethod
    def combine(self, raw: Floats, size: Any, moments: Moments) -> tuple[Estimates, Booleans]:
        """Estimates from ``raw[group, feature, ...]``, which may be overwritten.

        Also returns ``doubtful[group, ...]``, true where too many digits cancelled.
        """

    def middle(self, samples: Floats) -> Floats:
        """Centring a sample at a middle value keeps the digits of draws that miss an outlier."""
        ordered = samples if len(samples) == 1 else np.sort(samples, axis=-1)
        return ordered[..., samples.shape[-1] // 2].copy()

    def stacked_features(self, x: Floats, moments: Moments) -> Floats:
        return np.concatenate(list(self.features(x, moments)))

    def _uses_a_product(self, moments: Moments) -> bool:
        return _FEWEST_FOR_A_PRODUCT <= self.n_features(moments) <= CACHE_WORDS // self.pool.n_rows

    def workload(self, moments: Moments) -> Workload:
        footprint = 4 * len(self.pool.sizes) * self.n_features(moments)
        if self._uses_a_product(moments):
            return Workload(footprint + len(self.pool.sizes) * self.pool.n_rows, at_least=256)
        return Workload(footprint, at_least=1024)  # Enough splits to pay for the tables.

    def on_batch(self, values: Floats, codes: Integers) -> Parameter:
        return self.on_pool(self.pool.of_columns(values, codes))

    def on_splits(self, splits: Splits, moments: Moments) -> Estimates:
        sizes = np.array(splits.sizes, float)[:, None, None]
        estimates, doubtful = self.combine(self._averages(splits, sizes, moments), sizes, moments)
        return recomputed(
            estimates,
            np.logical_or.reduce(doubtful),
            self.rows_footprint,
            lambda chosen: self.on_rows(self.pool.rows(splits.select(chosen)), moments),
        )

    def _averages(self, splits: Splits, sizes: Floats, moments: Moments) -> Floats:
        """``averages[group, feature, split]``. The larger of two groups has the remainder."""
        sums = np.empty((len(splits.sizes), self.n_features(moments), len(splits)))
        if len(splits.sizes) != 2:
            flat = self._sums(splits.masks.reshape(-1, splits.masks.shape[-1]), moments)
            return np.multiply(
                flat.reshape(len(flat), len(sizes), -1).swapaxes(0, 1), 1 / sizes, out=sums
            )
        small = splits.smaller_group
        totals, floors = self._totals(moments)
        sums[small] = self._sums(splits.masks[small], moments)
        rest = np.subtract(totals, sums[small], out=sums[1 - small])
        # An outlier in the small group leaves few digits for the other one.
        lost = np.flatnonzero(np.logical_or.reduce(rest < floors))
        if len(lost):
            rest[:, lost] = self._sums(splits.masks[1 - small, lost], moments)
        sums *= 1 / sizes
        return sums

    def _sums(self, masks: Words, moments: Moments) -> Floats:
        """``sums[power, mask]``."""
        if self._uses_a_product(moments):
            weights = unpack_bits(masks, self.pool.n_rows).astype(float)
            return self.stacked_features(self.centred, moments) @ weights.T
        count, powers = (
            self.n_features(moments),
            chain.from_iterable(self.features(self.centred, moments)),
        )
        pairs = [
            masked_sums(masks, next(powers), next(powers, self.centred[0]))
            for _ in range(0, count, 2)
        ]
        return (pairs[0] if len(pairs) == 1 else np.concatenate(pairs))[:count]

    def _totals(self, moments: Moments) -> tuple[Floats, Floats]:
        """Each power's total; and for one that is never negative, the least trusted remainder."""
        if moments not in self._known_totals:
            parts = [(x.sum(axis=1), x.min(axis=1)) for x in self.features(self.centred, moments)]
            totals, least = (np.concatenate(part)[:, None] for part in zip(*parts, strict=True))
            self._known_totals[moments] = (
                totals,
                np.where(least < 0, -np.inf, totals * _SMALLEST_REMAINDER),
            )
        return self._known_totals[moments]
