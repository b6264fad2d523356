"""Means and their covariance, from power sums wherever those keep enough digits."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from robustperm._typing import Booleans, Floats, Integers
from robustperm.resampling.bootstrap import counts_to_positions
from robustperm.resampling.engine import Workload
from robustperm.resampling.splits import Splits
from robustperm.statistics.base import GroupwiseEstimator, Rows, batches
from robustperm.statistics.estimates import (
    Estimates,
    Moments,
    Order,
    diagonal,
    packed_cross_products,
    packed_pairs,
    packed_products,
)
from robustperm.statistics.pool import Pool

# Power sums are trusted while the centred sum keeps this share of the raw one.
SMALLEST_SHARE = 2.0**-8


def centre_samples(samples: Floats) -> tuple[Floats, Floats, Floats]:
    """One value of each sample, the mean's distance from it, and the deviations from the mean.

    Going through one of the values makes the deviations of a constant sample exactly zero.
    """
    anchor = samples[..., samples.shape[-1] // 2]
    deviations = samples - anchor[..., None]
    offset = deviations.mean(axis=-1)
    deviations -= offset[..., None]
    return anchor, offset, deviations


def mean_moments(samples: Floats, order: Order, origin: Floats) -> Moments:
    """The two-pass computation."""
    size = samples.shape[-1]
    anchor, offset, deviations = centre_samples(samples)
    moments = [(anchor - origin) + offset]
    if order >= Order.COVARIANCE:
        moments.append(packed_cross_products(deviations) / (size * (size - 1)))
    if order >= Order.THIRD_CUMULANT:
        moments.append((deviations * deviations * deviations).sum(axis=-1) / size**3)
    return tuple(moments)


def _from_raw_moments(raw: Floats, dimension: int, size: Any) -> tuple[Moments, Booleans]:
    """Centre, in place, the averages of the values, their packed products and their cubes.

    Also mark the resamples in which that cancelled too many digits.
    """
    n_products = dimension * (dimension + 1) // 2
    means, products, cubes = np.split(raw, [dimension, dimension + n_products])
    if not len(products):
        return (means,), np.zeros(raw.shape[1:], bool)
    squares = slice(None) if dimension == 1 else diagonal(dimension)
    floor = products[squares] * SMALLEST_SHARE
    products -= packed_products(means)
    doubtful = np.logical_or.reduce(products[squares] < floor)
    if len(cubes):
        cubes -= means * (3 * products[squares] + means * means)
        cubes /= size * size
    products *= 1 / (size - 1)
    return (means, products, cubes)[: 2 + bool(len(cubes))], doubtful


def _n_powers(dimension: int, order: Order) -> int:
    return sum((dimension, dimension * (dimension + 1) // 2, dimension)[:order])


class Mean(GroupwiseEstimator):
    name = "mean"

    def __init__(self, pool: Pool) -> None:
        pool.require_size(2, "a standard error")
        super().__init__(pool)
        self._centred = pool.values - pool.centre[:, None]
        self.scale = np.maximum(np.abs(self._centred).mean(axis=1), pool.spread)

    @property
    def workload(self) -> Workload:
        # The tables behind the masked sums pay off from about a thousand splits.
        powers = _n_powers(self.dimension, Order.COVARIANCE)
        return Workload(4 * len(self.pool.sizes) * powers, at_least=1024)

    def draws_workload(self, n_draws: int, order: Order) -> Workload:
        powers = _n_powers(self.dimension, order)
        per_split = (powers + 2) * self.pool.n_rows + 2 * len(self.pool.sizes) * powers * n_draws
        return Workload(per_split, at_least=256 // powers)  # Enough rows for a matrix product.

    def moments(self, samples: Floats, order: Order, origin: Floats) -> Moments:
        return mean_moments(samples, order, origin)

    def on_splits(self, splits: Splits, order: Order) -> Estimates:
        sizes = np.array(splits.sizes, float)[:, None]
        raw = self._power_sums(splits, max(order, Order.COVARIANCE))
        raw /= sizes
        moments, doubtful = _from_raw_moments(raw, self.dimension, sizes)
        estimates = Estimates(*(field.swapaxes(0, 1) for field in moments[:order]))
        self.redo_directly(estimates, splits, np.logical_or.reduce(doubtful))
        return estimates

    def _power_sums(self, splits: Splits, order: Order) -> Floats:
        x = self._centred
        if self.dimension == 1 and order == Order.COVARIANCE:
            return splits.power_sums(x[0], x[0] * x[0])
        count = _n_powers(self.dimension, order)
        sums = np.empty((count + count % 2, len(splits.sizes), len(splits)))
        powers = self._powers()
        for start in range(0, count, 2):
            sums[start : start + 2] = splits.sums(next(powers), next(powers, x[0]))
        return sums[:count]

    def _powers(self) -> Iterator[Floats]:
        """One column at a time, since all products of many responses would not fit."""
        x = self._centred
        yield from x
        yield from (x[i] * x[j] for i, j in zip(*packed_pairs(self.dimension), strict=True))
        yield from (column * column * column for column in x)

    def prepare_draws(self, counts: Integers) -> Floats:
        return counts / counts.shape[1]

    def on_draws(
        self, rows: Rows, chunks: Iterable[list[Any]], order: Order
    ) -> Iterator[Estimates]:
        groups = [_BootstrapGroup(self.pool.values.take(group, axis=1), order) for group in rows]
        for chunk in chunks:
            raw = np.empty((len(groups), *groups[0].powers.shape[:2], len(chunk[0])))
            for group, weights, out in zip(groups, chunk, raw, strict=True):
                group.fill(weights, out)
            bounds = [_n_powers(self.dimension, Order(lower)) for lower in range(1, order)]
            yield Estimates(*np.split(raw, bounds, axis=1))


class _BootstrapGroup:
    """One group in a block of splits, whose bootstrap moments are one matrix product."""

    def __init__(self, samples: Floats, order: Order) -> None:
        self.dimension, n_splits, self.size = samples.shape
        self.order, self.samples = order, samples
        self.powers = np.empty((_n_powers(self.dimension, order), n_splits, self.size))
        # Centring at a middle value keeps the digits of draws that miss an outlier.
        if self.dimension == 1:
            self.middle = samples[..., self.size // 2]
        else:
            self.middle = np.sort(samples, axis=-1)[..., self.size // 2]
        centred = np.subtract(samples, self.middle[..., None], out=self.powers[: self.dimension])
        self.offset = centred.mean(axis=-1)
        if order >= Order.COVARIANCE:
            packed_products(centred, out=self.powers[self.dimension :])
        if order >= Order.THIRD_CUMULANT:
            self.powers[-self.dimension :] = centred * centred * centred

    def fill(self, weights: Floats, out: Floats) -> None:
        """Write the moments under ``weights[draw, row]`` to ``out[moment, split, draw]``."""
        np.matmul(self.powers.reshape(-1, self.size), weights.T, out=out.reshape(-1, len(weights)))
        moments, doubtful = _from_raw_moments(out, self.dimension, self.size)
        for chosen in batches(np.flatnonzero(doubtful), 2 * self.dimension * self.size):
            splits, draws = np.divmod(chosen, len(weights))
            positions = counts_to_positions(np.rint(weights[draws] * self.size))
            drawn = self.samples[:, splits[:, None], positions]
            redone = mean_moments(drawn, self.order, self.middle[:, splits])
            for field, replacement in zip(moments, redone, strict=True):
                field[:, splits, draws] = replacement
        out[: self.dimension] -= self.offset[..., None]
