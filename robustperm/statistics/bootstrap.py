"""Bootstrap estimates within each permuted sample, for the bootstrap prepivot.

For every permutation and every draw, `Draws.estimates` gives theta* - theta, the bootstrap estimate
less the permuted sample's, with its variance (Fogarty 2021, section 3.4). All permutations share
the same bootstrap counts, so for means and order statistics the draws are one matrix product.
"""

from collections.abc import Iterable, Iterator
from functools import partial, singledispatch
from typing import Any

import numpy as np

from robustperm._typing import Booleans, Floats, Integers
from robustperm.resampling.bootstrap import counts_to_positions
from robustperm.resampling.run import Workload
from robustperm.statistics.base import Parameter, Rows, batches
from robustperm.statistics.estimates import (
    CANCELLATION_THRESHOLD,
    Estimates,
    GroupEstimates,
    Moments,
)
from robustperm.statistics.of_means import OfMeans
from robustperm.statistics.order_statistics import OrderStatisticParameter


class Draws:
    """The bootstrap of any statistic, which is estimated anew on each draw."""

    def __init__(self, parameter: Parameter) -> None:
        self.parameter = parameter

    def workload(self, n_draws: int, moments: Moments) -> Workload:
        """Return the memory that `estimates` takes for one permutation."""
        parameter = self.parameter
        return Workload(
            n_draws * (parameter.rows_footprint + parameter.estimates_footprint(moments))
        )

    def positions(self, counts: Integers) -> Integers:
        """Convert one group's part of `Scheme.bootstrap` to positions among its units."""
        return counts_to_positions(counts) if self.parameter.pool.units is None else counts

    def prepare(self, counts: Integers) -> Any:
        """Convert one group's bootstrap counts to the array that `estimates` takes."""
        return self.positions(counts)

    def estimates(
        self, rows: Rows, chunks: Iterable[list[Any]], moments: Moments
    ) -> Iterator[Estimates]:
        """Yield theta* - theta, of shape (group, component, permutation, draw), chunk by chunk."""
        parameter = self.parameter
        theta = parameter.on_rows(rows, Moments.ESTIMATE).theta[..., None]
        n_splits = len(rows[0])
        for chunk in chunks:
            for draws in batches(np.arange(len(chunk[0])), n_splits * parameter.rows_footprint):
                drawn = drawn_rows(rows, [positions[draws] for positions in chunk])
                unflatten = partial(_unflatten, (n_splits, len(draws)))
                estimates = parameter.on_rows(drawn, moments).map(unflatten)
                yield estimates._replace(theta=estimates.theta - theta)


def _unflatten(shape: tuple[int, int], values: Floats) -> Floats:
    return values.reshape(*values.shape[:-1], *shape)


def drawn_rows(rows: Rows, positions: list[Integers]) -> Rows:
    """The rows of every bootstrap draw of every split, a split's draws side by side."""
    return [
        group.take(picks, axis=1).reshape(-1, group.shape[1])
        for group, picks in zip(rows, positions, strict=True)
    ]


@singledispatch
def draws_of(parameter: Parameter) -> Draws:
    """Return the fastest bootstrap that applies to this statistic."""
    return Draws(parameter)


@draws_of.register
def _of_means(parameter: OfMeans) -> Draws:
    return DrawsOfMeans(parameter)


@draws_of.register
def _of_order_statistics(parameter: OrderStatisticParameter) -> Draws:
    return DrawsOfOrderStatistics(parameter) if parameter.is_sorted_sum else Draws(parameter)


class DrawsOfMeans(Draws):
    """For a function of means: a draw's means are the data's powers times its counts over n."""

    parameter: OfMeans

    def workload(self, n_draws: int, moments: Moments) -> Workload:
        pool = self.parameter.pool
        powers = self.parameter.n_features(moments)
        per_split = (powers + 2) * pool.n_rows + 2 * len(pool.sizes) * powers * n_draws
        return Workload(per_split, at_least=max(4, 256 // powers))  # Enough rows for a product.

    def prepare(self, counts: Integers) -> Floats:
        return counts * (1 / counts.shape[1])

    def estimates(
        self, rows: Rows, chunks: Iterable[list[Any]], moments: Moments
    ) -> Iterator[Estimates]:
        parameter = self.parameter
        groups = [
            _Group(parameter, parameter.pool.values.take(group, axis=1), moments) for group in rows
        ]
        sizes = np.array(parameter.pool.sizes, float)[:, None, None, None]
        averages = np.array(
            [group.powers[: parameter.n_features(Moments.ESTIMATE)].mean(-1) for group in groups]
        )
        own = parameter.combine(averages[..., None], sizes, Moments.ESTIMATE)[0].theta
        for chunk in chunks:
            raw = np.empty((len(groups), *groups[0].powers.shape[:2], len(chunk[0])))
            for group, weights, out in zip(groups, chunk, raw, strict=True):
                flat = group.powers.reshape(-1, weights.shape[1])
                np.matmul(flat, weights.T, out=out.reshape(len(flat), -1))
            estimates, doubtful = parameter.combine(raw, sizes, moments)
            for i, (group, weights) in enumerate(zip(groups, chunk, strict=True)):
                group.redo(weights, doubtful[i], [field[i] for field in estimates.fields])
            np.subtract(estimates.theta, own, out=estimates.theta)
            yield estimates


class _Group:
    """One group in a block of splits: ``powers[power, split, row]`` of its centred values."""

    def __init__(self, parameter: OfMeans, samples: Floats, moments: Moments) -> None:
        self._parameter, self._samples, self._moments = parameter, samples, moments
        self._middle = parameter.middle(samples)
        self.powers = parameter.stacked_features(samples - self._middle[..., None], moments)

    def redo(self, weights: Floats, doubtful: Booleans, fields: list[Floats]) -> None:
        dimension, _, size = self._samples.shape
        for chosen in batches(np.flatnonzero(doubtful), 2 * dimension * size):
            splits, draws = np.divmod(chosen, len(weights))
            positions = counts_to_positions(np.rint(weights[draws] * size))
            drawn = self._samples[:, splits[:, None], positions]
            recomputed = self._parameter.estimate(drawn, self._moments, self._middle[:, splits])
            for field, replacement in zip(fields, recomputed, strict=True):
                field[:, splits, draws] = replacement


class DrawsOfOrderStatistics(Draws):
    """For a weighted sum of order statistics: a draw of sorted values only moves the weights."""

    parameter: OrderStatisticParameter

    def workload(self, n_draws: int, moments: Moments) -> Workload:
        pool = self.parameter.pool
        return Workload(3 * pool.n_rows + 8 * len(pool.sizes) * n_draws, at_least=128)

    def prepare(self, counts: Integers) -> Floats:
        positions = counts_to_positions(counts)
        n_draws, size = counts.shape
        cells = (positions + np.arange(0, counts.size, size)[:, None]).ravel()
        moved = (
            np.bincount(cells, np.tile(w, n_draws), counts.size)
            for w in self.parameter.weights(size)[:2]
        )
        return np.array([*moved, positions.ravel()]).reshape(3, n_draws, size)

    def estimates(
        self, rows: Rows, chunks: Iterable[list[Any]], moments: Moments
    ) -> Iterator[Estimates]:
        samples = [self.parameter.pool.values[0].take(group) for group in rows]
        for chunk in chunks:
            groups = zip(samples, chunk, strict=True)
            yield Estimates.stack(self._bootstrap(x, prepared, moments) for x, prepared in groups)

    def _bootstrap(self, samples: Floats, prepared: Floats, moments: Moments) -> GroupEstimates:
        size = samples.shape[1]
        weights, (for_estimate, for_spread, positions) = self.parameter.weights(size), prepared
        anchor = samples[:, weights.anchor]
        x = samples - anchor[:, None]
        estimate, own = x @ for_estimate.T, (x @ weights.estimate)[:, None]
        if moments == Moments.ESTIMATE:
            return ((estimate - own)[None],)
        square = (x * x) @ for_spread.T
        variance = self.parameter.mean_square(estimate, x @ for_spread.T, square)
        doubtful = np.flatnonzero(variance < square * CANCELLATION_THRESHOLD)
        variance *= weights.factor
        for chosen in batches(doubtful, 2 * size):
            splits, draws = np.divmod(chosen, len(positions))
            drawn = samples[splits[:, None], positions[draws].astype(np.intp)]
            recomputed = self.parameter.estimate(drawn[None], moments, anchor[splits])
            estimate[splits, draws], variance[splits, draws] = (field[0] for field in recomputed)
        return (estimate - own)[None], variance[None]
