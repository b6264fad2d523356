"""Tail counts for a batch of columns under an analytic prepivot, such as Welch's or Edgeworth's.

Prepivoting (Fogarty 2021, section 3) ranks resamples by their asymptotic tail probability p* in
place of their statistic T*, so a column's raw count is #{b : p*_b <= p}, with ties broken by T*.

Tail probabilities are costly. The prepivot gives limits (low, high) for each column, such that a
resample counts if T* > high and does not if T* < low; p* is computed only in between. Only Welch's
t has finite limits (`Analytic.undecided_range`). The counts equal those of `OneColumn`. The
step-down maximum uses T* itself.
"""

import numpy as np

from robustperm._typing import Booleans, Floats, Integers
from robustperm.multitest.column_counts import Batch, TailCounter, signs_of
from robustperm.prepivots.base import Analytic
from robustperm.resampling.splits import Splits
from robustperm.resampling.tails import SortKey, SortKeys, Tolerance, at_least, count_true
from robustperm.statistics.estimates import Estimates


class PrepivotedColumns(TailCounter):
    """The counter for a batch under an analytic prepivot.

    ``prepivot`` is bound to a single column. The (column, resample) pairs of the whole batch are
    passed to it as if they were all resamples of that column.
    """

    def __init__(self, prepivot: Analytic, batch: Batch, tie_thresholds: Floats) -> None:
        super().__init__(batch, tie_thresholds)
        self._prepivot = prepivot
        self._form = batch.plan.form
        self._parameter = batch.plan.parameter
        self.workload = self._parameter.workload(prepivot.moments)._replace(at_least=256)
        # Each column is rescaled, so that its rounding tolerance equals the prepivot's.
        self._scale_factors = (
            prepivot.form.hypothesis.parameter.rounding_tolerance
            / self._parameter.rounding_tolerance
        )
        estimates = self._parameter.on_observed(prepivot.moments)
        columns = np.arange(len(self._scale_factors))
        statistics = self._form.value(estimates)
        self._observed = self._sort_keys(statistics, estimates, columns, np.zeros_like(columns))
        self._limits = prepivot.undecided_range(self._observed[0])  # Low and high.

    def _sort_keys(
        self, statistics: Floats, estimates: Estimates, columns: Integers, resamples: Integers
    ) -> SortKeys:
        """Return the keys, -log p* and then T*, of the pairs ``(columns[i], resamples[i])``."""
        factors = self._scale_factors[columns]
        # The k-th field is a k-th cumulant, so it scales with the k-th power.
        rescaled = (
            (x[:, columns, resamples] * factors**power)[:, None]
            for power, x in enumerate(estimates.fields, 1)
        )
        return self._prepivot.sort_keys(statistics[columns, resamples], Estimates(*rescaled), None)

    def _compare(self, splits: Splits) -> tuple[Floats, Booleans]:
        """Return the statistics (column, resample), and the flags of `reached`."""
        estimates = self._parameter.on_splits(splits, self._prepivot.moments)
        statistics = np.ascontiguousarray(self._form.value(estimates))
        oriented = self._form.key(statistics).values
        low, high = self._limits[..., None]
        reached = oriented > high
        columns, resamples = np.nonzero(((oriented >= low) & ~reached).any(axis=0))
        if len(columns):
            tail_key, statistic_key = (
                SortKey(key.values[:, columns], key.tolerance) for key in self._observed
            )
            tolerance = Tolerance(*(x[columns, 0] for x in self._form.tolerance))
            observed = tail_key, SortKey(statistic_key.values, tolerance)
            keys = self._sort_keys(statistics, estimates, columns, resamples)
            reached[:, columns, resamples] = at_least(keys, observed)
        return statistics, reached

    def reached(self, splits: Splits) -> Booleans:
        return self._compare(splits)[1]

    def _count_tails(self, splits: Splits, sums: Floats | None) -> tuple[Floats, Floats, Integers]:
        statistics, reached = self._compare(splits)
        _, maximum_signs = signs_of(self._form.tails)
        return statistics, maximum_signs, count_true(reached)
