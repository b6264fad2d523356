"""What can go wrong when a user's p-value is permuted."""

import numpy as np

from robustperm._caution import Caution, Invalidates
from robustperm.resampling.run import NullDistribution


def design_cautions(unseen: list[str]) -> list[Caution]:
    """``unseen`` are the parts of the design for which the function has no argument."""
    if not unseen:
        return []
    text = (
        f"The function is not told the {' or the '.join(unseen)}, so its p-value treats the rows "
        "as one independent sample in each group. The test is exact if the groups make no "
        "difference at all, but not valid if they differ in spread. Give the function the "
        f"argument {' and '.join(unseen)}."
    )
    return [Caution(text)]


def resample_cautions(null: NullDistribution) -> list[Caution]:
    texts = []
    if n_undefined := np.count_nonzero(np.isnan(null.values)):
        texts.append(
            f"The function gave NaN on {n_undefined:,} of {len(null.values):,} resamples. They "
            "count as at least as extreme as the data, which raises the p-value."
        )
    n_others = np.count_nonzero(null.values == 0) - null.counts.exact
    if null.statistic == 0 and n_others > 0:
        texts.append(
            f"The function's p-value underflows to 0 on the data and on {n_others:,} of the "
            "resamples. These count as ties, which may raise the p-value."
        )
    return [Caution(text, Invalidates.NOTHING) for text in texts]
