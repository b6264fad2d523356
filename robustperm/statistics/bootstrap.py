"""Bootstrap estimates within each permuted sample, for the bootstrap prepivot.

For every permutation and every draw, `Draws.estimates` gives theta* - theta, the bootstrap estimate
minus the permuted sample's, with its variance (Fogarty 2021, section 3.4). All permutations use
the same bootstrap counts, so for means and order statistics the draws are one matrix product.
`DrawsOfMeans` and `DrawsOfOrderStatistics` are those fast paths, and equal `Draws` up to rounding.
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
from robustperm.statistics.of_means import FunctionOfMeans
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
        n_permutations = len(rows[0])
        for chunk in chunks:
            for draws in batches(
                np.arange(len(chunk[0])), n_permutations * parameter.rows_footprint
            ):
                drawn = drawn_rows(rows, [positions[draws] for positions in chunk])
                unflatten = partial(_unflatten, (n_permutations, len(draws)))
                estimates = parameter.on_rows(drawn, moments).map(unflatten)
                yield estimates._replace(theta=estimates.theta - theta)


def _unflatten(shape: tuple[int, int], values: Floats) -> Floats:
    return values.reshape(*values.shape[:-1], *shape)


def drawn_rows(rows: Rows, positions: list[Integers]) -> Rows:
    """Return each group's row indices in every bootstrap draw of every permutation.

    Shapes, by group: rows (permutation, observation); positions (draw, observation); the result
    (permutation * draw, observation), with the draws of one permutation adjacent.
    """
    return [
        group.take(drawn, axis=1).reshape(-1, group.shape[1])
        for group, drawn in zip(rows, positions, strict=True)
    ]


@singledispatch
def draws_of(parameter: Parameter) -> Draws:
    """Return the fastest bootstrap that applies to this statistic."""
    return Draws(parameter)


@draws_of.register
def _of_means(parameter: FunctionOfMeans) -> Draws:
    return DrawsOfMeans(parameter)


@draws_of.register
def _of_order_statistics(parameter: OrderStatisticParameter) -> Draws:
    return DrawsOfOrderStatistics(parameter) if parameter.is_sorted_sum else Draws(parameter)


class DrawsOfMeans(Draws):
    """The bootstrap of a function of means: a draw's means are features @ counts / n."""

    parameter: FunctionOfMeans

    def workload(self, n_draws: int, moments: Moments) -> Workload:
        pool = self.parameter.pool
        n_features = self.parameter.n_features(moments)
        footprint = (n_features + 2) * pool.n_rows + 2 * len(pool.sizes) * n_features * n_draws
        # The matrix product is efficient from about 256 rows.
        return Workload(footprint, at_least=max(4, 256 // n_features))

    def prepare(self, counts: Integers) -> Floats:
        return counts * (1 / counts.shape[1])

    def _samples(self, group: Any) -> Floats:
        """Return one group's values (response, permutation, observation), given its rows."""
        return self.parameter.pool.values.take(group, axis=1)

    def estimates(
        self, rows: Rows, chunks: Iterable[list[Any]], moments: Moments
    ) -> Iterator[Estimates]:
        parameter = self.parameter
        groups = [_PermutedGroup(parameter, self._samples(group), moments) for group in rows]
        sizes = np.array(parameter.pool.sizes, float)[:, None, None, None]
        averages = np.array(
            [group.features[: parameter.n_features(Moments.ESTIMATE)].mean(-1) for group in groups]
        )
        theta = parameter.combine(averages[..., None], sizes, Moments.ESTIMATE)[0].theta
        for chunk in chunks:
            draw_means = np.empty((len(groups), *groups[0].features.shape[:2], len(chunk[0])))
            for group, weights, out in zip(groups, chunk, draw_means, strict=True):
                flat = group.features.reshape(-1, weights.shape[1])
                np.matmul(flat, weights.T, out=out.reshape(len(flat), -1))
            estimates, cancelled = parameter.combine(draw_means, sizes, moments)
            for i, (group, weights) in enumerate(zip(groups, chunk, strict=True)):
                group.recompute(weights, cancelled[i], [field[i] for field in estimates.fields])
            np.subtract(estimates.theta, theta, out=estimates.theta)
            yield estimates


class _PermutedGroup:
    """One group in a block (batch) of permutations, with the features of its centred values.

    Shapes: samples (response, permutation, observation); features (feature, permutation,
    observation).
    """

    def __init__(self, parameter: FunctionOfMeans, samples: Floats, moments: Moments) -> None:
        self._parameter = parameter
        self._samples = samples
        self._moments = moments
        self._middle = parameter.middle(samples)
        self.features = parameter.stacked_features(samples - self._middle[..., None], moments)

    def recompute(self, weights: Floats, cancelled: Booleans, fields: list[Floats]) -> None:
        """Overwrite ``fields`` with two-pass estimates where ``cancelled`` (permutation, draw)."""
        dimension, _, size = self._samples.shape
        for batch in batches(np.flatnonzero(cancelled), 2 * dimension * size):
            permutations, draws = np.divmod(batch, len(weights))
            positions = counts_to_positions(np.rint(weights[draws] * size))
            drawn = self._samples[:, permutations[:, None], positions]
            recomputed = self._parameter.estimate(
                drawn, self._moments, self._middle[:, permutations]
            )
            for field, replacement in zip(fields, recomputed, strict=True):
                field[:, permutations, draws] = replacement


class DrawsOfOrderStatistics(Draws):
    """The bootstrap of an L-statistic: a draw only moves weight between the sorted values."""

    parameter: OrderStatisticParameter

    def workload(self, n_draws: int, moments: Moments) -> Workload:
        pool = self.parameter.pool
        return Workload(3 * pool.n_rows + 8 * len(pool.sizes) * n_draws, at_least=128)

    def prepare(self, counts: Integers) -> Floats:
        """Return each draw's estimate weights, variance weights and positions: (3, draw, rank)."""
        positions = counts_to_positions(counts)
        n_draws, size = counts.shape
        cells = (positions + np.arange(0, counts.size, size)[:, None]).ravel()
        weights = self.parameter.weights(size)
        draw_weights = (
            np.bincount(cells, np.tile(w, n_draws), counts.size)
            for w in (weights.estimate, weights.variance)
        )
        return np.array([*draw_weights, positions.ravel()]).reshape(3, n_draws, size)

    def estimates(
        self, rows: Rows, chunks: Iterable[list[Any]], moments: Moments
    ) -> Iterator[Estimates]:
        samples = [self.parameter.pool.values[0].take(group) for group in rows]
        for chunk in chunks:
            groups = zip(samples, chunk, strict=True)
            yield Estimates.stack(self._bootstrap(x, prepared, moments) for x, prepared in groups)

    def _bootstrap(self, samples: Floats, prepared: Floats, moments: Moments) -> GroupEstimates:
        """Return theta* - theta and its variance, for sorted samples (permutation, observation)."""
        size = samples.shape[1]
        weights = self.parameter.weights(size)
        estimate_weights, variance_weights, positions = prepared
        anchor = samples[:, weights.anchor]
        x = samples - anchor[:, None]
        estimate = x @ estimate_weights.T
        theta = (x @ weights.estimate)[:, None]
        if moments == Moments.ESTIMATE:
            return ((estimate - theta)[None],)
        square = (x * x) @ variance_weights.T
        variance = self.parameter.mean_square(estimate, x @ variance_weights.T, square)
        cancelled = np.flatnonzero(variance < square * CANCELLATION_THRESHOLD)
        variance *= weights.factor
        for batch in batches(cancelled, 2 * size):
            permutations, draws = np.divmod(batch, len(positions))
            drawn = samples[permutations[:, None], positions[draws].astype(np.intp)]
            recomputed = self.parameter.estimate(drawn[None], moments, anchor[permutations])
            estimate[permutations, draws], variance[permutations, draws] = (
                field[0] for field in recomputed
            )
        return (estimate - theta)[None], variance[None]
