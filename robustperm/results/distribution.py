"""The result of comparing two whole distributions."""

from dataclasses import dataclass

import pandas as pd

from robustperm._pickles import public
from robustperm.distances.ecdf import Distance
from robustperm.reporting.layout import Wording
from robustperm.reporting.report import sides
from robustperm.reporting.summary import number
from robustperm.reporting.wording import joined
from robustperm.results.base import Ranking, Result


@public
@dataclass(frozen=True, eq=False, repr=False)
class DistributionResult(Result):
    """The result of `DistributionTest`."""

    _distance: Distance
    _shift: float

    _cautions = ()

    @property
    def pvalue_asymptotic(self) -> float | None:
        """scipy's large-sample p-value; None if there are ties, which it does not allow for."""
        return self._distance.asymptotic_pvalue()

    def summary_frame(self) -> pd.DataFrame:
        """One row, with the statistic and the p-value."""
        index = self._layout.contrast_index(self._distance.reference)
        return pd.DataFrame({"shift": self._shift, **self._headline()}, index)

    @property
    def _ranking(self) -> Ranking:
        return self._distance

    def _sidedness(self) -> list[str]:
        shift = [f"shift {number(self._shift)}"] * bool(self._shift)
        return [*shift, sides(self._distance.alternative)]

    def _wording(self) -> Wording:
        other, reference = self._layout.compared(self._distance.reference)
        response = joined(self._layout.responses)
        shifted = f", shifted by {number(self._shift)}" if self._shift else ""
        alternatives = {
            "two-sided": "They differ in some way: location, spread or shape.",
            "greater": f"Somewhere, {other} tends to larger values than that (one-sided).",
            "less": f"Somewhere, {other} tends to smaller values than that (one-sided).",
        }
        return Wording(
            title=f"{self._distance.name} permutation test of {response}",
            null=f"The distribution of {response} in {other} is that in {reference}{shifted}.",
            alternative=alternatives[self._distance.alternative],
            statistic=self._distance.symbol,
            validity="Exact at any sample size, with or without ties"
            + (", provided that the shift was not estimated from these data." if shifted else "."),
        )
