"""The result of comparing the proportions of categories across groups."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

from scipy import special

from robustperm._pickles import public
from robustperm.inference.asymptotic import asymptotic_pvalue
from robustperm.inputs.groupings import label_text, printed_label
from robustperm.reporting import data_plots
from robustperm.results.studentized import StudentizedResult

_MAX_PLOTTED_GROUPS = 12
_MAX_PLOTTED_CATEGORIES = 10


@public
@dataclass(frozen=True, eq=False, repr=False)
class SharesResult(StudentizedResult):
    """The result of ``statistic="shares"``. ``params`` has a column for each category."""

    @cached_property
    def pvalue_asymptotic(self) -> float | None:
        """The asymptotic p-value; for unadjusted groups, that of Pearson's chi-square test.

        Pearson's and Wald's statistics are referred to the chi-square distribution, and the largest
        t to the maximum of correlated normal variables.
        """
        form: Any = self._plan.form
        if form.is_maximum:
            return asymptotic_pvalue(self._plan)
        return float(special.chdtrc(form.size, self.statistic))

    def _plot_data(self) -> Callable[[Any], None] | None:
        layout = self._layout
        categories = self._plan.components
        if len(layout.levels) > _MAX_PLOTTED_GROUPS or len(categories) > _MAX_PLOTTED_CATEGORIES:
            return None
        return partial(
            data_plots.proportions,
            proportions=self._estimates_and_errors[0],
            labels=[printed_label(level) for level in layout.levels],
            sizes=layout.sizes,
            categories=[printed_label(category) for category in categories],
            axis_labels=(label_text(layout.grouping), label_text(layout.responses[0])),
        )
