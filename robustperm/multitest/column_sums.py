"""Many columns' sums over the smaller of two groups. A sparse column's zeros get no visit."""

import numpy as np
from scipy import sparse

from robustperm._jit import kernel
from robustperm._typing import Floats, Integers, Words
from robustperm.resampling.splits import Splits

_MOST_FILLED = 0.1  # Beyond this share of the entries, a dense product is as fast.


@kernel
def _add_entries(
    by_word: Words, starts: Integers, rows: Integers, entries: Floats, sums: Floats
) -> None:
    """Add to ``sums[column, i]`` the column's entries that are in the mask ``by_word[:, i]``."""
    for column in range(len(sums)):
        own = sums[column]
        for place in range(starts[column], starts[column + 1]):
            words, bit = by_word[rows[place] >> 6], np.uint64(1) << np.uint64(rows[place] & 63)
            entry = entries[place]
            for i in range(len(own)):
                own[i] += entry if words[i] & bit else 0.0


def less_usual_value(values: Floats) -> tuple[sparse.csr_array, Floats] | None:
    """``values[column, row]`` as a sparse matrix and what each column adds to it, if they are."""
    usual = np.sort(values[:, :: max(values.shape[1] // 15, 1)])
    usual = usual[:, usual.shape[1] // 2, None]
    differs = values != usual
    if not 0 < np.count_nonzero(differs) <= _MOST_FILLED * values.size:
        return None
    columns, rows = np.divmod(np.flatnonzero(differs), values.shape[1])
    starts = np.searchsorted(columns, np.arange(len(values) + 1))
    entries = values[columns, rows] - usual[columns, 0]
    return sparse.csr_array((entries, rows, starts), values.shape), usual


class ColumnSums:
    def __init__(self, values: Floats) -> None:
        self._values, self._sparse = values, less_usual_value(values)

    def __call__(self, splits: Splits) -> Floats:
        """``sums[column, split]``."""
        if self._sparse is None:
            return self._values @ splits.in_smaller_group.T
        (matrix, usual), smaller = self._sparse, splits.smaller_group
        sums = np.repeat(usual * splits.sizes[smaller], len(splits), axis=1)
        by_word = np.ascontiguousarray(splits.masks[smaller].T)
        _add_entries(by_word, matrix.indptr, matrix.indices, matrix.data, sums)
        return sums
