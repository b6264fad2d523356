"""The result of comparing a parameter across groups."""

from dataclasses import dataclass

import pandas as pd

from robustperm._typing import Floats, Integers
from robustperm.inference.plan import Plan
from robustperm.resampling.tails import Key
from robustperm.results.base import Result, Wording
from robustperm.results.summary import Table
from robustperm.results.wording import word_comparison
from robustperm.statistics.base import in_data_units
from robustperm.statistics.estimates import Order


@dataclass(frozen=True, eq=False, repr=False)
class StudentizedResult(Result):
    _plan: Plan

    @property
    def params(self) -> pd.Series:
        """Each group's estimate."""
        return self._by_group(self._plan.estimator.describe()[0], "estimate")

    @property
    def bse(self) -> pd.Series:
        """The standard error of each group's estimate."""
        return self._by_group(self._plan.estimator.describe()[1], "se")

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
        return self._effects().assign(
            statistic=self.statistic, pvalue=self.pvalue, pvalue_se=self.pvalue_se
        )

    def _by_group(self, values: Floats, name: str) -> pd.Series:
        return pd.Series(values[:, 0], self._layout.group_index(), name=name)

    def _effects(self) -> pd.DataFrame:
        estimator, hypothesis = self._plan.estimator, self._plan.form().hypothesis
        estimates = estimator.on_observed(Order.COVARIANCE)
        columns = {
            "effect": hypothesis.effects(estimates),
            "se": hypothesis.errors(estimates.variance),
        }
        return pd.DataFrame(
            {k: in_data_units(v[..., 0], estimator.exponent).ravel() for k, v in columns.items()},
            pd.Index(self._plan.contrasts.labels, name="contrast"),
        )

    @property
    def _exponent(self) -> Integers | int:
        return self._plan.form().exponent

    def _key(self, values: Floats) -> Key:
        return self._plan.form().key(values)

    def _wording(self) -> Wording:
        return word_comparison(self._plan, self._layout)

    def _tables(self, alpha: float) -> list[Table]:
        name = self._plan.estimator.name
        groups = pd.DataFrame({"n": self.group_sizes, name: self.params, "se": self.bse})
        return [Table.from_frame(groups), Table.from_frame(self._effects())]
