"""The result of comparing two whole distributions."""

from dataclasses import dataclass
from typing import cast

import pandas as pd

from robustperm._pickles import public
from robustperm.distances.ecdf import Distance
from robustperm.results.base import Result


@public
@dataclass(frozen=True, eq=False, repr=False)
class DistributionResult(Result):
    """The result of `DistributionTest`."""

    @property
    def pvalue_asymptotic(self) -> float | None:
        """scipy's large-sample p-value; None if there are ties, which it does not allow for."""
        return self._distance.asymptotic_pvalue()

    def summary_frame(self) -> pd.DataFrame:
        """One row, with the statistic and the p-value."""
        index = self._layout.contrast_index(self._distance.reference)
        return pd.DataFrame({"shift": self._record.shift, **self._record.headline()}, index)

    @property
    def _distance(self) -> Distance:
        return cast(Distance, self._record.ranking)
