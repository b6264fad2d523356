"""The validated data that every test on independent groups starts from."""

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np

from robustperm._typing import Floats, Integers


@dataclass(frozen=True)
class Response:
    """Measured columns, ``values[column, row]``, with NaN where a value is missing.

    An ordinal response holds the ranks of its categories. ``remainders`` is what float64 has
    rounded off very large integers, if anything.
    """

    values: Floats
    names: tuple[Hashable, ...]
    ordinal: bool = False
    remainders: Floats | None = None

    def __len__(self) -> int:
        return self.values.shape[1]

    @property
    def with_remainders(self) -> Floats:
        """``[value or remainder, column, row]``, for moving rows about."""
        lost = np.zeros_like(self.values) if self.remainders is None else self.remainders
        return np.array([self.values, lost])

    def holding(self, both: Floats) -> "Response":
        """The inverse of `with_remainders`."""
        return replace(
            self, values=both[0], remainders=both[1] if np.nansum(abs(both[1])) else None
        )


@dataclass(frozen=True)
class Grouping:
    """A label for each row, as an index into ``levels``; -1 where it is missing."""

    codes: Integers
    levels: tuple[Hashable, ...]
    name: Hashable
    is_declared: bool = False  # As categories, so that numbers are surely labels.

    def __len__(self) -> int:
        return len(self.codes)


@dataclass(frozen=True)
class Design:
    """Complete rows of a response, each in one of at least two groups.

    ``origin`` has been taken off each response.
    """

    response: Response
    groups: Grouping
    sizes: tuple[int, ...]
    n_dropped: int
    origin: tuple[float, ...] = (0.0,)
