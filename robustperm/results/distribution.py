"""The result of a Kolmogorov-Smirnov or Cramér-von Mises test of two distributions."""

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
        """scipy's asymptotic p-value; None if there are ties, which it does not allow for."""
        return self._distance.asymptotic_pvalue()

    def summary_frame(self) -> pd.DataFrame:
        """Return one row, with the shift, the statistic and the p-value."""
        index = self._layout.contrast_index(self._distance.reference)
        return pd.DataFrame({"shift": self._record.shift, **self._record.headline()}, index)

    @property
    def _distance(self) -> Distance:
        return cast(Distance, self._record.ranking)
