"""The mean difference of pairs, under each way of resampling them."""

from __future__ import annotations

from abc import abstractmethod
from functools import cached_property
from typing import Any

import numpy as np

from robustperm._typing import Floats, Integers, Words
from robustperm.engine.run import Workload
from robustperm.parameters.base import Estimator, Rows, batches, in_data_units
from robustperm.parameters.shared.derived_pools import restore_ties, stored_error
from robustperm.parameters.shared.estimates import (
    TRUSTED_SHARE,
    Estimates,
    Order,
    centre_samples,
    without_noise,
)
from robustperm.parameters.shared.pool import EPS, Pool, middle
from robustperm.schemes.base import Scheme
from robustperm.schemes.pairs import SignFlips
from robustperm.schemes.splits import masked_sums, unpack_bits


def in_one_order(values: Floats) -> Floats:
    """Pairs in an order that depends neither on the user's rows nor on which condition is first."""
    differences = values[-1] - values[0] if len(values) == 2 else values[0]
    sizes = np.abs(differences)
    restore_ties(sizes, stored_error(values).sum(axis=0), sizes.max())
    return values[:, np.lexsort((np.sign(differences), values.sum(axis=0), sizes))]


class PairedMean(Estimator):
    """One group, the differences less ``null``. ``values`` is as in `Pairs`, reference first."""

    name = "mean"
    is_location = True
    needs_both_samples = False

    def __init__(self, values: Floats, null: float = 0.0) -> None:
        self.values = values
        raw = values[1] - values[0] if len(values) == 2 else values[0]
        rounding = stored_error(values).sum(axis=0) + 2 * EPS * abs(null)
        differences = _with_ties_restored(raw - null, rounding)
        n_pairs, typical = len(raw), middle(rounding[None])
        codes = np.zeros(n_pairs, np.intp)
        super().__init__(Pool.from_rows(differences[None], codes, (n_pairs,), ("pairs",), typical))
        used = self._prepare(values, differences)
        self.exponent = np.frexp([max(np.abs(used).max(), np.abs(differences).max())])[1]
        self._used, self.differences = (np.ldexp(x, -self.exponent) for x in (used, differences))
        self.scale = np.abs(self._used).mean()[None]
        self.noise = 64 * EPS * self.scale + np.ldexp(typical, -self.exponent)

    def _prepare(self, values: Floats, differences: Floats) -> Floats:
        """The numbers that a resample draws on."""
        return differences

    @abstractmethod
    def resampled(self, block: Any) -> Floats:
        """``differences[resample, pair]``."""

    def _estimates(self, differences: Floats, order: Order) -> Estimates:
        anchor, offset, deviations = centre_samples(differences)
        size, deviations = deviations.shape[1], without_noise(deviations, self.noise / 8)
        variance = np.einsum("rn,rn->r", deviations, deviations) / (size * (size - 1))
        return Estimates(*np.array([anchor + offset, variance])[: order.n_fields, None, None])

    def on_splits(self, splits: Any, order: Order) -> Estimates:
        return self._estimates(self.resampled(splits), order)

    def on_rows(self, rows: Rows, order: Order) -> Estimates:
        return self._estimates(self.differences[rows[0]], order)

    def on_observed(self, order: Order) -> Estimates:
        return self._estimates(self.differences[None], order)

    def describe(self, order: Order) -> tuple[Floats, Floats]:
        """Each condition's mean."""
        exponent = np.frexp(np.abs(self.values).max())[1]
        scaled = np.ldexp(self.values, -exponent)
        errors = scaled.std(axis=1, ddof=1, keepdims=True) / np.sqrt(scaled.shape[1])
        means = scaled.mean(axis=1, keepdims=True)
        return in_data_units(means, exponent), in_data_units(errors, exponent)

    @cached_property
    def residuals(self) -> list[Floats]:
        return [centre_samples(self.differences[None])[2]]

    @property
    def is_one_sample(self) -> bool:
        return len(self.values) == 1

    def shifted(self, offsets: Floats) -> PairedMean:
        return type(self)(self.values, offsets.item())

    def redrawn(self, rng: np.random.Generator) -> PairedMean:
        n_pairs = self.pool.n_rows
        return type(self)(self.values[:, rng.integers(n_pairs, size=n_pairs)])

    def plain(self, scheme: Scheme, requested: int, seed: int) -> tuple[Estimator, Scheme]:
        return FlippedDifferences(self.values), SignFlips(self.pool.n_rows, requested, seed)


def _with_ties_restored(differences: Floats, rounding: Floats) -> Floats:
    """0.7 - 0.5 and 0.9 - 1.1 have one size, and 0.3 - 0.1 - 0.2 has none."""
    sizes = np.where(np.abs(differences) <= rounding, 0.0, np.abs(differences))
    if rounding.any():
        restore_ties(sizes, rounding, sizes.max())
    return np.copysign(sizes, differences)


class FlippedDifferences(PairedMean):
    """Flips leave the sum of squares as it is, so a resample needs one masked sum."""

    def workload(self, order: Order) -> Workload:
        return Workload(8, at_least=1024)

    def resampled(self, block: Words) -> Floats:
        flipped = unpack_bits(block, len(self.differences))
        return np.where(flipped, -self.differences, self.differences)

    def on_splits(self, splits: Any, order: Order) -> Estimates:
        x, size = self.differences, len(self.differences)
        means = (x.sum() - 2 * masked_sums(splits, x, x)[0]) / size
        square = np.mean(x * x)
        spreads = square - means * means
        fields = np.array([means, spreads / (size - 1)])[: order.n_fields, None, None]
        estimates = Estimates(*fields)
        for chosen in batches(np.flatnonzero(spreads < square * TRUSTED_SHARE), 2 * size):
            estimates.overwrite(chosen, super().on_splits(splits[chosen], order))
        return estimates


class WeightedDifferences(PairedMean):
    def resampled(self, block: Floats) -> Floats:
        return block * self.differences


class DrawnDifferences(PairedMean):
    def _prepare(self, values: Floats, differences: Floats) -> Floats:
        return centre_samples(differences)[2]

    def resampled(self, block: Integers) -> Floats:
        return self._used[block]


class PooledValues(PairedMean):
    """A resample picks 2n of all the values, and pairs its first half with its second."""

    needs_both_samples = True

    def _prepare(self, values: Floats, differences: Floats) -> Floats:
        first = values[0] - middle(values[0])
        return np.concatenate([first, first + differences])

    def resampled(self, block: Integers) -> Floats:
        first, second = np.split(self._used[block], 2, axis=1)
        return second - first


class MarginalValues(PairedMean):
    """A resample picks n values of each centred sample."""

    needs_both_samples = True

    def _prepare(self, values: Floats, differences: Floats) -> Floats:
        return centre_samples(values)[2]

    def resampled(self, block: Integers) -> Floats:
        first, second = np.split(block % self.pool.n_rows, 2, axis=1)
        return self._used[1][second] - self._used[0][first]
