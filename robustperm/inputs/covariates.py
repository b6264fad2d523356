"""Convert a numeric or categorical covariate to columns of numbers."""

import numpy as np

from robustperm._typing import Floats
from robustperm.inputs.design import Grouping, Response
from robustperm.inputs.rounding import centred

MAX_COVARIATES = 200  # Limit on the columns, since each is refitted in every resample.


def covariate_columns(covariate: Response | Grouping) -> Floats:
    """Return the covariate's values, or an indicator for each level but the first.

    Missing values are NaN. A single level gets a column of zeros, to carry them. Very large
    integers may be shifted; see `centred`.

    Shapes: result (column, observation).
    """
    if isinstance(covariate, Response):
        return centred(covariate.values, covariate.remainders)[0]
    n_levels = len(covariate.levels)
    check_n_covariates(n_levels - 1, f"The categorical covariate {covariate.name!r}")
    indicators = covariate.codes == np.arange(1, max(n_levels, 2))[:, None]
    return np.where(covariate.codes < 0, np.nan, indicators)


def check_n_covariates(count: int, what: str) -> None:
    """Refuse more than `MAX_COVARIATES` columns. ``what`` is the subject of the message."""
    if count > MAX_COVARIATES:
        raise ValueError(
            f"{what} would take {count:,} columns, past the limit of {MAX_COVARIATES}. To adjust "
            "for many labels, pass them as strata=."
        )
