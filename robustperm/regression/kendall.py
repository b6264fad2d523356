"""Kendall's tau-b, a U-statistic, with the variance of its projection."""

from dataclasses import replace

import numpy as np

from robustperm._jit import kernel
from robustperm._typing import Floats, Integers
from robustperm.inputs.rounding import with_ties_restored
from robustperm.regression.pearson_spearman import Association
from robustperm.resampling.run import Workload
from robustperm.statistics.estimates import Estimates, Moments, zero_rounding_errors


@kernel
def _concordances(levels: Integers, edges: Integers, balance: Floats, sums: Floats) -> None:
    """``sums[resample, row]``: the rows that agree with it in order, less those that disagree.

    The rows rise in x, and ``edges`` bound its ties. ``levels`` are y's dense ranks, and
    ``balance[level]`` counts all the rows below less those above. A Fenwick tree counts the rows
    so far, in O(log N) for each.
    """
    size = len(balance)
    tree, counts = np.empty(size + 1, np.int64), np.empty(size, np.int64)
    for r in range(len(levels)):
        tree[:], counts[:] = 0, 0
        for tie in range(len(edges) - 1):
            start, stop = edges[tie], edges[tie + 1]
            for seen in (start, stop):  # The rows with a smaller x, then also those that tie.
                for row in range(start, stop):
                    level = node = levels[r, row]
                    below = 0
                    while node > 0:
                        below += tree[node]
                        node &= node - 1
                    own = 2 * below + counts[level] - seen
                    sums[r, row] = own - balance[level] if seen == start else sums[r, row] + own
                    if stop - start == 1:
                        sums[r, row] += own
                for row in range(start, stop if seen == start else start):
                    counts[levels[r, row]] += 1
                    node = levels[r, row] + 1
                    while node <= size:
                        tree[node] += 1
                        node += node & -node
                if stop - start == 1:
                    break


class Kendall(Association):
    """Of one column."""

    traits = replace(Association.traits, name="Kendall correlation", degree=2)
    uses_ranks = True

    def __init__(self, x: Floats, y: Floats, covariates: Floats) -> None:
        x, y = with_ties_restored(x), with_ties_restored(y[None])[0]
        super().__init__(x, y, covariates)
        self._order, n = x[0].argsort(kind="stable"), len(y)
        x_counts = np.unique(x[0], return_counts=True)[1]
        _, self._levels, counts = np.unique(y, return_inverse=True, return_counts=True)
        self._edges = np.append(0, x_counts.cumsum())
        self._balance = 2.0 * counts.cumsum() - counts - n
        # How many rows do not tie with each, which tau-b divides by.
        untied_x, untied_y = n - x_counts.repeat(x_counts), n - counts
        pairs = max(untied_x.mean(), 1e-9), max(untied_y[self._levels].mean(), 1e-9)
        self._x_share, self._y_share = untied_x / pairs[0], untied_y / pairs[1]
        self._divisor, self.precision = np.sqrt(pairs[0] * pairs[1]), self.pool.arithmetic_precision

    def workload(self, moments: Moments) -> Workload:
        return Workload(4 * self.pool.n_rows)

    def _influences(self, orders: Integers) -> tuple[Floats, Floats]:
        """The coefficient, and ``influence[resample, row]`` with the rows rising in x."""
        levels = self._levels.take(orders.take(self._order, axis=1))
        sums = np.empty(levels.shape)
        _concordances(levels, self._edges, self._balance, sums)
        tau = sums.mean(axis=1) / self._divisor
        sums *= 2 / self._divisor
        sums -= tau[:, None] * (self._x_share + self._y_share.take(levels))
        return tau, zero_rounding_errors(sums, self.rounding_tolerance)

    def on_splits(self, splits: Integers, moments: Moments) -> Estimates:
        (tau, influence), n = self._influences(splits), self.pool.n_rows
        variance = np.vecdot(influence, influence) / (n * (n - 1))
        return Estimates(tau[None, None], variance[None, None])

    def observed_influences(self) -> list[Floats]:
        rising = self._influences(self.observed_resample)[1]
        return [rising[:, self._order.argsort()]]
