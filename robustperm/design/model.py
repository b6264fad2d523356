"""The validated data that every test on independent groups starts from."""

from collections.abc import Hashable
from dataclasses import dataclass

from robustperm._typing import Floats, Integers


@dataclass(frozen=True)
class Response:
    """Measured columns, ``values[column, row]``, with NaN where a value is missing.

    An ordinal response holds the ranks of its categories.
    """

    values: Floats
    names: tuple[Hashable, ...]
    ordinal: bool = False

    def __len__(self) -> int:
        return self.values.shape[1]


@dataclass(frozen=True)
class Grouping:
    """A label for each row, as an index into ``levels``; -1 where it is missing."""

    codes: Integers
    levels: tuple[Hashable, ...]
    name: Hashable

    def __len__(self) -> int:
        return len(self.codes)


@dataclass(frozen=True)
class Design:
    """Complete rows of a response, each in one of at least two groups."""

    response: Response
    groups: Grouping
    sizes: tuple[int, ...]
    n_dropped: int
