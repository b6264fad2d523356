"""Kendall's tau-b, studentized by the variance of its projection as a U-statistic.

Let a_i and b_i count the observations that do not tie with observation i in x and in y. Then

    s_i = sum_j sign(x_i - x_j) * sign(y_i - y_j)
    tau = mean(s) / D,    D = sqrt(mean(a) * mean(b))
    f_i = 2 s_i / D - tau * (a_i / mean(a) + b_i / mean(b))
    estimated var(tau) = sum_i f_i**2 / (n (n - 1))

The influence values f_i follow by the delta method from those of the three U-statistics in tau,
so the variance allows for ties, and for dependence between x and y. A resample permutes y.
"""

from dataclasses import replace

import numpy as np

from robustperm._jit import kernel
from robustperm._typing import Floats, Integers
from robustperm.inputs.rounding import with_ties_restored
from robustperm.regression.pearson_spearman import Association
from robustperm.resampling.run import Workload
from robustperm.statistics.estimates import Estimates, Moments, zero_rounding_errors


@kernel
def _concordances(y_ranks: Integers, edges: Integers, net_below: Floats, sums: Floats) -> None:
    """Write s_i into ``sums`` (resample, observation), in O(n log n) with a Fenwick tree.

    The observations are sorted by x, and ``edges`` are the bounds of its runs of ties. ``y_ranks``
    (resample, observation) are dense ranks, and ``net_below[rank]`` is the number of observations
    with a lower y minus the number with a higher y. With net(m) the same difference among the first
    m observations, one in the run from start to stop has s_i = net(start) + net(stop) - net_below.
    """
    size = len(net_below)
    tree = np.empty(size + 1, np.int64)
    counts = np.empty(size, np.int64)
    for r in range(len(y_ranks)):
        tree[:] = 0
        counts[:] = 0
        for tie in range(len(edges) - 1):
            start = edges[tie]
            stop = edges[tie + 1]
            for seen in (start, stop):  # Before and after the run is added to the tree.
                for row in range(start, stop):
                    rank = y_ranks[r, row]
                    node = rank
                    below = 0
                    while node > 0:
                        below += tree[node]
                        node &= node - 1
                    net = 2 * below + counts[rank] - seen
                    sums[r, row] = net - net_below[rank] if seen == start else sums[r, row] + net
                    if stop - start == 1:  # Without ties in x, net(stop) = net(start).
                        sums[r, row] += net
                for row in range(start, stop if seen == start else start):
                    counts[y_ranks[r, row]] += 1
                    node = y_ranks[r, row] + 1
                    while node <= size:
                        tree[node] += 1
                        node += node & -node
                if stop - start == 1:
                    break


class Kendall(Association):
    """Kendall's tau-b between one column x and y. ``covariates`` must be empty."""

    traits = replace(Association.traits, name="Kendall correlation", degree=2)
    uses_ranks = True

    def __init__(self, x: Floats, y: Floats, covariates: Floats) -> None:
        x = with_ties_restored(x)
        y = with_ties_restored(y[None])[0]
        super().__init__(x, y, covariates)
        self._order = x[0].argsort(kind="stable")
        n = len(y)
        x_counts = np.unique(x[0], return_counts=True)[1]
        _, self._y_ranks, y_counts = np.unique(y, return_inverse=True, return_counts=True)
        self._edges = np.append(0, x_counts.cumsum())
        self._net_below = 2.0 * y_counts.cumsum() - y_counts - n
        untied_x = n - x_counts.repeat(x_counts)  # a, in the order of x.
        untied_y = n - y_counts  # b, by the dense rank of y.
        # The floors make tau 0, and not NaN, for a constant variable.
        mean_untied_x = max(untied_x.mean(), 1e-9)
        mean_untied_y = max(untied_y[self._y_ranks].mean(), 1e-9)
        self._relative_untied_x = untied_x / mean_untied_x
        self._relative_untied_y = untied_y / mean_untied_y
        self._divisor = np.sqrt(mean_untied_x * mean_untied_y)
        self.precision = self.pool.arithmetic_precision

    def workload(self, moments: Moments) -> Workload:
        return Workload(4 * self.pool.n_rows)

    def _influences(self, orders: Integers) -> tuple[Floats, Floats]:
        """Return tau and the influence values (resample, observation), in the order of x."""
        y_ranks = self._y_ranks.take(orders.take(self._order, axis=1))
        sums = np.empty(y_ranks.shape)
        _concordances(y_ranks, self._edges, self._net_below, sums)
        tau = sums.mean(axis=1) / self._divisor
        sums *= 2 / self._divisor
        sums -= tau[:, None] * (self._relative_untied_x + self._relative_untied_y.take(y_ranks))
        return tau, zero_rounding_errors(sums, self.rounding_tolerance)

    def on_splits(self, splits: Integers, moments: Moments) -> Estimates:
        tau, influence = self._influences(splits)
        n = self.pool.n_rows
        variance = np.vecdot(influence, influence) / (n * (n - 1))
        return Estimates(tau[None, None], variance[None, None])

    def observed_influences(self) -> list[Floats]:
        in_x_order = self._influences(self.observed_resample)[1]
        return [in_x_order[:, self._order.argsort()]]
