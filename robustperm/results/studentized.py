"""The result of comparing a parameter across groups."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from robustperm._typing import Floats, Integers
from robustperm.inference.critical import prepivoted_critical_values
from robustperm.inference.plan import Plan
from robustperm.resampling.tails import Key, Tails
from robustperm.results.base import Result, Wording
from robustperm.results.effects import by_component, component_index, effects_frame
from robustperm.results.summary import Table
from robustperm.results.wording import word_comparison


@dataclass(frozen=True, eq=False, repr=False)
class StudentizedResult(Result):
    _plan: Plan

    @property
    def params(self) -> pd.Series | pd.DataFrame:
        """Each group's estimate, with a column per response if there are several.

        For a two-sample statistic it is each group's effect against the other.
        """
        return self._by_group(self._described[0], "estimate")

    @property
    def bse(self) -> pd.Series | pd.DataFrame:
        """The standard errors of `params`; NaN for a `Functional` tested without a variance."""
        return self._by_group(self._described[1], "se")

    @cached_property
    def pvalue_asymptotic(self) -> float | None:
        """The large-sample p-value, valid under unequal spreads; None without a variance.

        It is the form's tail probability for normal estimates, or Welch's or Edgeworth's if the
        test was prepivoted by it.
        """
        return self._plan.asymptotic_pvalue()

    @property
    def effect(self) -> pd.Series:
        """The estimated contrasts: a level minus the reference level, unless others were given."""
        return self._effects()["effect"]

    @property
    def effect_se(self) -> pd.Series:
        """The effects' standard errors, from each group's own variance."""
        return self._effects()["se"]

    def summary_frame(self) -> pd.DataFrame:
        """A row per effect, beside the statistic and p-value of the whole test."""
        return self._effects().assign(**self._findings())

    @cached_property
    def _described(self) -> tuple[Floats, Floats]:
        return self._plan.estimator.describe(self._plan.order)

    def _by_group(self, values: Floats, name: str) -> pd.Series | pd.DataFrame:
        groups = self._layout.group_index()
        if values.shape[1] == 1:
            return pd.Series(values[:, 0], groups, name=name, copy=True)
        return pd.DataFrame(values, groups, component_index(self._plan), copy=True)

    def _effects(self) -> pd.DataFrame:
        return effects_frame(self._plan)

    @property
    def _exponent(self) -> Integers | int:
        return self._plan.form.exponent

    def _key(self, values: Floats) -> Key:
        return self._plan.form.key(values)

    @property
    def _tails(self) -> Tails:
        return self._plan.form.tails

    def _critical_values(self, rank: int) -> list[float]:
        if self._plan.prepivots.changes(self._plan.form):
            return prepivoted_critical_values(self._plan, rank)
        return super()._critical_values(rank)

    def _wording(self) -> Wording:
        return word_comparison(self._plan, self._layout)

    def _tables(self, alpha: float) -> list[Table]:
        return [self._groups_table(), Table.from_frame(self._effects())]

    def _groups_table(self) -> Table:
        plan, (estimates, errors) = self._plan, self._described
        if plan.estimator.is_two_sample:
            return Table.from_frame(self.group_sizes.to_frame())
        sizes = np.repeat(self._layout.sizes, len(plan.components))
        index = by_component(self._layout.group_index(), plan)
        name = plan.estimator.name if plan.estimator.name not in ("n", "se") else "estimate"
        columns = {"n": sizes, name: estimates.ravel(), "se": errors.ravel()}
        return Table.from_frame(pd.DataFrame(columns, index))
