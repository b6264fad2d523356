"""Counting for a batch of columns whose resamples are ranked by an analytic prepivot."""

import numpy as np

from robustperm._typing import Booleans, Floats, Integers
from robustperm.multitest.column_counts import Batch, Counter, signs_of
from robustperm.prepivots.base import Analytic
from robustperm.resampling.splits import Splits
from robustperm.resampling.tails import SortKey, SortKeys, Tolerance, at_least, count_true
from robustperm.statistics.estimates import Estimates


class PrepivotedColumns(Counter):
    """``prepivot`` is that of one column. It sees every column's resamples as its own."""

    def __init__(self, prepivot: Analytic, batch: Batch, floors: Floats) -> None:
        super().__init__(batch, floors)
        self._prepivot, self._form, self._parameter = (
            prepivot,
            batch.plan.form,
            batch.plan.parameter,
        )
        self.workload = self._parameter.workload(prepivot.moments)._replace(at_least=256)
        # In these units, what is mere rounding in each column is so for the prepivot too.
        self._units = (
            prepivot.form.hypothesis.parameter.rounding_tolerance
            / self._parameter.rounding_tolerance
        )
        estimates, each = self._parameter.on_observed(prepivot.moments), np.arange(len(self._units))
        self._observed = self._keys(self._form.value(estimates), estimates, each, 0 * each)
        self._doubtful = prepivot.doubtful_values(self._observed[0])

    def _keys(
        self, values: Floats, found: Estimates, columns: Integers, splits: Integers
    ) -> SortKeys:
        units, fields = self._units[columns], enumerate(found.fields, 1)
        chosen = Estimates(
            *((x[:, columns, splits] * units**power)[:, None] for power, x in fields)
        )
        return self._prepivot.sort_keys(values[columns, splits], chosen, None)

    def _compare(self, splits: Splits) -> tuple[Floats, Booleans]:
        estimates = self._parameter.on_splits(splits, self._prepivot.moments)
        values = np.ascontiguousarray(self._form.value(estimates))
        turned, (low, high) = self._form.key(values).values, self._doubtful[..., None]
        reached = turned > high
        columns, places = np.nonzero(((turned >= low) & ~reached).any(axis=0))
        if len(columns):
            first, last = (SortKey(x.values[:, columns], x.tolerance) for x in self._observed)
            own = SortKey(last.values, Tolerance(*(x[columns, 0] for x in self._form.tolerance)))
            keys = self._keys(values, estimates, columns, places)
            reached[:, columns, places] = at_least(keys, (first, own))
        return values, reached

    def reached(self, splits: Splits) -> Booleans:
        return self._compare(splits)[1]

    def _count_tails(self, splits: Splits, sums: Floats | None) -> tuple[Floats, Floats, Integers]:
        values, reached = self._compare(splits)
        return values, signs_of(self._form.tails)[1], count_true(reached)
