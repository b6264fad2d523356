"""The results of comparing censored survival times: by a studentized or a log-rank test."""

from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import pandas as pd

from robustperm._pickles import public
from robustperm.distances.logrank import LogRank
from robustperm.inputs.groupings import label_text
from robustperm.reporting import plots
from robustperm.reporting.layout import Wording
from robustperm.reporting.panels import data_panel
from robustperm.reporting.record import FollowUp
from robustperm.reporting.report import listed, short
from robustperm.reporting.summary import Table
from robustperm.results.base import Result
from robustperm.results.repeated import VisitsResult
from robustperm.results.studentized import StudentizedResult


@public
@dataclass(frozen=True, eq=False, repr=False)
class SurvivalResult(StudentizedResult):
    """The result of a studentized test of a censored time."""

    @property
    def events(self) -> pd.DataFrame:
        """The numbers of events and of censored observations, for each estimate in `params`."""
        return cast(FollowUp, self._record.follow_up).counts(self.params.index)

    def _findings(self, alpha: float) -> str:
        named = zip(np.ravel(self.params), self._record.curve_names, strict=True)
        estimates = listed([f"{short(estimate)} in {name}" for estimate, name in named])
        return f"T{self._wording().subject[1:]} was {estimates}. {super()._findings(alpha)}"


@dataclass(frozen=True, eq=False, repr=False)
class SurvivalVisitsResult(SurvivalResult, VisitsResult):
    """One term of repeated measures of a censored time, such as two eyes of each patient."""


@public
@dataclass(frozen=True, eq=False, repr=False)
class LogRankResult(Result):
    """The result of ``DistributionTest("logrank")``."""

    @property
    def pvalue_asymptotic(self) -> float:
        """The usual log-rank p-value, from the chi-square or the normal distribution."""
        return self._logrank.asymptotic_pvalue()

    @property
    def events(self) -> pd.DataFrame:
        """Each group's numbers of events, censored observations and events expected under H0."""
        counts = cast(FollowUp, self._record.follow_up).counts(self._layout.group_index())
        return counts.assign(expected=counts["events"] - self._logrank.excess_events())

    def summary_frame(self) -> pd.DataFrame:
        """Return one row, with the degrees of freedom, the statistic and the p-value."""
        index = pd.Index([self._layout.grouping], name="term", tupleize_cols=False)
        return pd.DataFrame({"df": self._logrank.df, **self._record.headline()}, index)

    def plot(self, ax: Any = None) -> Any:
        """Plot the Kaplan-Meier curves and the resampling distribution.

        Pass two axes, or none, to get both; a single one gets the second. That axes is returned.
        """
        draw = data_panel(self._record)
        axes = plots.make_grid(ax, 1 if draw is None else 2, height=4.2)
        if len(axes) > 1 and draw is not None:
            draw(axes[0])
        return super().plot(axes[-1])

    @property
    def _logrank(self) -> LogRank:
        return cast(LogRank, self._record.ranking)

    def _tables(self, alpha: float) -> list[Table]:
        return [Table.from_frame(self.group_sizes.to_frame().join(self.events))]

    def _method_name(self, words: Wording) -> str:
        strata = self._layout.strata
        return words.title + ("" if strata is None else f" with strata by {label_text(strata)}")
