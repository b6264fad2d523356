"""The sums of many columns over the smaller of two groups, for several permutations at once.

The sums are the matrix product ``values @ splits.in_smaller_group.T``. If column j mostly equals
one value c_j, usually 0, the fast path visits only its other entries:

    S_j = m * c_j + sum(x_ji - c_j for i in the smaller group if x_ji != c_j),

where m is the size of that group.
"""

import numpy as np
from scipy import sparse

from robustperm._jit import kernel
from robustperm._typing import Floats, Integers, Words
from robustperm.resampling.splits import Splits

_MAX_DENSITY = 0.1  # With a larger proportion of nonzero entries, the dense product is as fast.


@kernel
def _add_entries(
    masks: Words, starts: Integers, rows: Integers, entries: Floats, sums: Floats
) -> None:
    """Add to ``sums[column, i]`` the column's entries whose bits are set in ``masks[:, i]``.

    ``starts``, ``rows`` and ``entries`` are the arrays of a CSR matrix (column, observation).
    ``masks`` (word, resample) holds observation k in bit k % 64 of word k // 64.
    """
    for column in range(len(sums)):
        column_sums = sums[column]
        for k in range(starts[column], starts[column + 1]):
            words = masks[rows[k] >> 6]
            bit = np.uint64(1) << np.uint64(rows[k] & 63)
            entry = entries[k]
            for i in range(len(column_sums)):
                column_sums[i] += entry if words[i] & bit else 0.0


def sparse_plus_constant(values: Floats) -> tuple[sparse.csr_array, Floats] | None:
    """Write ``values`` (column, observation) as a sparse matrix plus constants (column, 1).

    Return None if that matrix would be empty or too dense. Each constant is the median of at most
    29 evenly spaced entries, which usually finds a value that fills most of the column.
    """
    subsample = np.sort(values[:, :: max(values.shape[1] // 15, 1)])
    constants = subsample[:, subsample.shape[1] // 2, None]
    differs = values != constants
    if not 0 < np.count_nonzero(differs) <= _MAX_DENSITY * values.size:
        return None
    columns, rows = np.divmod(np.flatnonzero(differs), values.shape[1])
    starts = np.searchsorted(columns, np.arange(len(values) + 1))
    entries = values[columns, rows] - constants[columns, 0]
    return sparse.csr_array((entries, rows, starts), values.shape), constants


class ColumnSums:
    """A function from permutations to the smaller group's sums of values (column, observation)."""

    def __init__(self, values: Floats) -> None:
        self._values = values
        self._sparse = sparse_plus_constant(values)

    def __call__(self, splits: Splits) -> Floats:
        """Return the sums, of shape (column, resample)."""
        if self._sparse is None:
            return self._values @ splits.in_smaller_group.T
        matrix, constants = self._sparse
        smaller = splits.smaller_group
        sums = np.repeat(constants * splits.sizes[smaller], len(splits), axis=1)
        masks = np.ascontiguousarray(splits.masks[smaller].T)
        _add_entries(masks, matrix.indptr, matrix.indices, matrix.data, sums)
        return sums
