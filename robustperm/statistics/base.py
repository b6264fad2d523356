"""What the engine asks of a statistic."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from robustperm._typing import Booleans, Floats, Integers
from robustperm.resampling.bootstrap import counts_to_positions
from robustperm.resampling.engine import CACHE_WORDS, Workload
from robustperm.resampling.splits import Splits
from robustperm.statistics.estimates import Estimates, Moments, Order
from robustperm.statistics.pool import Pool

# For each group, ``rows[resample, i]``: its rows of the pool, in rising order.
Rows = list[Integers]


def batches(indices: Integers, footprint: int) -> Iterator[Integers]:
    """Cut ``indices`` so that each part's work stays near the cache."""
    size = max(1, CACHE_WORDS // footprint)
    return (indices[start : start + size] for start in range(0, len(indices), size))


class Estimator(ABC):
    """A statistic bound to one pool. Only `on_rows` and `describe` must be written.

    Estimates are in working units: times ``2**exponent`` they are in the data's, up to an
    origin that all groups share and that contrasts therefore cancel.
    """

    name: str  # As in "the mean of y".

    def __init__(self, pool: Pool) -> None:
        self.pool = pool
        self.exponent = pool.exponent
        self.precision = pool.precision
        self.scale = pool.spread  # A typical size of the numbers that make up an estimate.
        self.noise = pool.noise  # An effect no larger than this is zero but for rounding.

    @property
    def dimension(self) -> int:
        return len(self.exponent)

    @property
    def workload(self) -> Workload:
        """The cost of `on_splits`."""
        return Workload(self.rows_footprint)

    @property
    def rows_footprint(self) -> int:
        """The words of memory that `on_rows` takes for one resample."""
        return 2 * self.pool.values.size

    def draws_workload(self, n_draws: int, order: Order) -> Workload:
        """The cost of `on_draws` for one split."""
        return Workload(n_draws * self.rows_footprint)

    @abstractmethod
    def on_rows(self, rows: Rows, order: Order) -> Estimates:
        """Estimate directly from each group's rows."""

    @abstractmethod
    def describe(self) -> tuple[Floats, Floats]:
        """The observed estimates and standard errors, [group, component], in the data's units."""

    def on_splits(self, splits: Splits, order: Order) -> Estimates:
        return self.on_rows(splits.rows(), order)

    def on_observed(self, order: Order) -> Estimates:
        return self.on_splits(self.pool.observed, order)

    def prepare_draws(self, counts: Integers) -> Any:
        """One group's bootstrap counts, as the array that `on_draws` wants."""
        return counts_to_positions(counts)

    def on_draws(
        self, rows: Rows, chunks: Iterable[list[Any]], order: Order
    ) -> Iterator[Estimates]:
        """Yield bootstrap estimates, [..., split, draw], less those of the split itself."""
        own = self.on_rows(rows, Order.ESTIMATE).theta[..., None]
        n_splits = len(rows[0])
        for chunk in chunks:
            for draws in batches(np.arange(len(chunk[0])), n_splits * self.rows_footprint):
                drawn = [
                    group.take(positions[draws], axis=1).reshape(-1, group.shape[1])
                    for group, positions in zip(rows, chunk, strict=True)
                ]
                fields = self.on_rows(drawn, order).fields
                theta, *rest = (f.reshape(*f.shape[:2], n_splits, len(draws)) for f in fields)
                yield Estimates(theta - own, *rest)

    def redo_directly(self, estimates: Estimates, splits: Splits, doubtful: Booleans) -> None:
        """Replace what a fast path may have got wrong through cancellation."""
        order = Order(len(estimates.fields))
        for chosen in batches(np.flatnonzero(doubtful), self.rows_footprint):
            estimates.overwrite(chosen, self.on_rows(splits.select(chosen).rows(), order))


class GroupwiseEstimator(Estimator):
    """A parameter that each group has by itself. Only `moments` must be written."""

    @abstractmethod
    def moments(self, samples: Floats, order: Order, origin: Floats) -> Moments:
        """One group's moments from ``samples[response, resample, row]``.

        A location is measured from ``origin[response, 0]``, to keep its digits.
        """

    def on_rows(self, rows: Rows, order: Order) -> Estimates:
        return self._on_samples((self.pool.values.take(group, axis=1) for group in rows), order)

    def on_splits(self, splits: Splits, order: Order) -> Estimates:
        if len(self.pool.values) > 1:
            return super().on_splits(splits, order)
        return self._on_samples((x[None] for x in splits.gather(self.pool.values[0])), order)

    def _on_samples(self, samples: Iterable[Floats], order: Order) -> Estimates:
        origin = self.pool.centre[:, None]
        return Estimates.stack(self.moments(sample, order, origin) for sample in samples)

    def describe(self) -> tuple[Floats, Floats]:
        pool, origin = self.pool, np.zeros((len(self.pool.values), 1))
        samples = (pool.values[:, None, pool.codes == group] for group in range(len(pool.sizes)))
        estimates = Estimates.stack(self.moments(x, Order.COVARIANCE, origin) for x in samples)
        theta, errors = estimates.theta[..., 0], np.sqrt(estimates.variance[..., 0])
        return in_data_units(theta, self.exponent), in_data_units(errors, self.exponent)


def in_data_units(values: Floats, exponent: Integers | int) -> Floats:
    """Undo the rescaling. What float64 cannot hold, such as the variance of 1e200, is inf."""
    with np.errstate(over="ignore"):
        return np.ldexp(values, exponent)
