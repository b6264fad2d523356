"""The result of a test of a correlation."""

from dataclasses import dataclass
from typing import Any, cast

import pandas as pd

from robustperm._options import check_interval_alpha
from robustperm._pickles import public
from robustperm._typing import Floats
from robustperm.inputs.correlation import Bivariate
from robustperm.inputs.groupings import label_text
from robustperm.regression.pearson_spearman import Association
from robustperm.reporting import data_plots, plots
from robustperm.reporting.layout import Layout
from robustperm.results.base import Result
from robustperm.results.studentized import StudentizedResult


def correlation_layout(data: Bivariate) -> Layout:
    """Return the names and counts of the data of a correlation test."""
    layout = Layout.of_one_sample(data.x.names + data.y.names, len(data.rows), data.n_dropped)
    return layout._replace(covariates=data.covariate_names)


@public
@dataclass(frozen=True, eq=False, repr=False)
class CorrelationResult(StudentizedResult):
    """The result of `CorrelationTest`. ``effect`` and ``params`` hold the coefficient.

    ``effect_se`` is valid at any correlation. The statistic uses the standard error under the null
    hypothesis instead.
    """

    def plot(self, ax: Any = None, alpha: float = 0.05) -> Any:
        """Draw a scatter plot of the data, and the resampling distribution beside it.

        A single axes gets only the distribution. The last matplotlib axes is returned.
        """
        axes = plots.make_grid(ax, 2)
        parameter = cast(Association, self._plan.parameter)
        if len(axes) > 1:
            names = list(map(label_text, self._layout.responses))
            alpha = check_interval_alpha(alpha)
            if parameter.n_covariates:
                ranks = "rank of " if parameter.uses_ranks else ""
                names = [f"{ranks}{name}: standardized residual" for name in names]
            (row,) = self._effects(alpha).rows
            title = f"{parameter.traits.name} {row.texts()[0]}\n{row.interval(alpha)}"
            data_plots.scatter(axes[0], parameter.points, names, title)
        return Result.plot(self, axes[-1])

    def _by_group(self, values: Floats, name: str) -> pd.Series:
        return pd.Series(values[0], self.effect.index, name=name, copy=True)
