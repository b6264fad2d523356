"""Cautions for a permutation test whose test statistic is a user's p-value function."""

import numpy as np

from robustperm._caution import Caution, Invalidates
from robustperm.resampling.run import NullDistribution


def design_cautions(ignored: list[str]) -> list[Caution]:
    """Caution if the function has no argument for the parts of the design named in ``ignored``."""
    if not ignored:
        return []
    text = (
        f"The function is not told the {' or the '.join(ignored)}, so its p-value treats the data "
        "as one independent sample in each group. The test is exact if the groups make no "
        "difference at all, but not valid if they differ in variance. Give the function the "
        f"argument {' and '.join(ignored)}."
    )
    return [Caution(text)]


def resample_cautions(null: NullDistribution) -> list[Caution]:
    """Caution if NaNs or underflow to 0 on the resamples may have raised the p-value."""
    texts = []
    if n_undefined := np.count_nonzero(np.isnan(null.values)):
        texts.append(
            f"The function gave NaN on {n_undefined:,} of {len(null.values):,} resamples. They "
            "count as at least as extreme as the data, which raises the p-value."
        )
    # An enumeration (``exact``) includes the observed sample, which is subtracted.
    n_tied_resamples = np.count_nonzero(null.values == 0) - null.counts.exact
    if null.statistic == 0 and n_tied_resamples > 0:
        texts.append(
            f"The function's p-value underflows to 0 on the data and on {n_tied_resamples:,} of "
            "the resamples. These count as ties, which may raise the p-value."
        )
    return [Caution(text, Invalidates.NOTHING) for text in texts]
