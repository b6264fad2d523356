"""The estimates and intervals of many columns, worked out only when they are asked for."""

from typing import NamedTuple

import numpy as np

from robustperm._typing import Floats, Integers
from robustperm.inference.intervals import Intervals
from robustperm.multitest.column_parameters import is_undefined
from robustperm.multitest.column_tests import ColumnTests
from robustperm.multitest.comparisons import Comparisons
from robustperm.plan import Plan


class FittedFamily(NamedTuple):
    """Columns with the same gaps, and the size of each group in them."""

    columns: Integers
    tests: ColumnTests
    sizes: tuple[int, ...]


class ColumnEstimates:
    """The tests hold their own copy of the data. ``on_scale`` has any plans under ``compare=``."""

    def __init__(
        self, families: list[FittedFamily], on_scale: dict[int, Plan], n_columns: int
    ) -> None:
        self._families, self.on_scale, self._n_columns = families, on_scale, n_columns
        self._tests = {column: own.tests for own in families for column in own.columns.tolist()}
        self._known: dict[tuple[int, float], Intervals] = {}

    def sizes(self) -> Integers:
        """``[column, group]``; 0 for a column that was not tested."""
        sizes = np.zeros((self._n_columns, len(self._families[0].sizes)), np.intp)
        for family in self._families:
            sizes[family.columns] = family.sizes
        return sizes

    def by_group(self, columns: Integers) -> Floats:
        """Each group's estimate, ``[column, group]``."""
        found = np.full((self._n_columns, len(self._families[0].sizes)), np.nan)
        is_asked = np.bincount(columns, minlength=self._n_columns) > 0
        for family in self._families:
            if len(own := family.columns[is_asked[family.columns]]):
                found[own] = family.tests.estimates(own)
        return found[columns]

    def plan(self, column: int) -> Plan:
        return self.on_scale.get(column) or self._tests[column].plan_of(column)

    def intervals(self, column: int, pvalue: float, alpha: float) -> Intervals:
        """As from the column's own test. They hold the null wherever ``pvalue`` keeps it."""
        if (column, alpha) not in self._known:
            self._known[column, alpha] = _intervals(self.plan(column), pvalue, alpha)
        return self._known[column, alpha]


def _intervals(plan: Plan, pvalue: float, alpha: float) -> Intervals:
    if is_undefined(plan.parameter):
        caveat = "A column that does not vary has no estimate, so its interval is the whole range."
        return Intervals(*plan.effect_range(), "", caveat)
    found = Comparisons(plan, pvalue).intervals(alpha)
    return found if plan.null.size == 1 else found.agreeing(plan, plan.null, pvalue, alpha)
