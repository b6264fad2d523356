"""Permutations that are kept in memory, for tests that would each draw and evaluate them again."""

from collections.abc import Callable
from typing import Any

import numpy as np

from robustperm._typing import Integers
from robustperm.resampling.permutations import Permutations
from robustperm.resampling.run import MEMORY_WORDS
from robustperm.resampling.scheme import Scheme
from robustperm.resampling.splits import Splits


def can_store(scheme: Scheme, footprint: int) -> bool:
    """Return whether the scheme's resamples can be stored, each with ``footprint`` more words."""
    n_words = scheme.count * (scheme.footprint + footprint)
    return type(scheme) is Permutations and n_words <= MEMORY_WORDS


class StoredPermutations(Permutations):
    """The permutations of ``scheme``, of which ``block_at`` returns any slice from memory.

    A copy or a pickle is the original scheme, with nothing stored.
    """

    def __init__(self, scheme: Scheme, block_at: Callable[[slice], Splits]) -> None:
        vars(self).update(vars(scheme))  # The same sizes, seed and count.
        self._block_at = block_at

    def take(self, indices: Integers) -> Splits:
        is_range = len(indices) and (np.diff(indices) == 1).all()
        if not is_range or indices[-1] >= self.count:  # Sequential stopping may need more.
            return super().take(indices)
        return self._block_at(slice(indices[0], indices[-1] + 1))

    def __reduce__(self) -> tuple[Any, ...]:
        return Permutations, (self.sizes, self.budget, self.seed)
