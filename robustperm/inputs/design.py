"""The validated data that every test on independent groups starts from."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from robustperm._typing import Booleans, Floats, Integers

# Each variable's name, and the observations in which it is missing.
Absent = list[tuple[Hashable, Booleans]]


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

    @classmethod
    def join(cls, parts: Sequence["Response"]) -> "Response":
        """Side by side, as the columns of one."""
        names = tuple(name for part in parts for name in part.names)
        values = np.concatenate([part.values for part in parts])
        joined = cls(values, names, any(part.ordinal for part in parts))
        if all(part.remainders is None for part in parts):
            return joined
        return joined.holding(np.concatenate([part.with_remainders for part in parts], axis=1))

    def absent(self) -> Absent:
        """For each response that this holds, the observations that lack it."""
        return list(zip(self.names, np.isnan(self.values), strict=True))

    @property
    def with_remainders(self) -> Floats:
        """``[value or remainder, column, row]``, for moving rows about."""
        lost = np.zeros_like(self.values) if self.remainders is None else self.remainders
        return np.array([self.values, lost])

    def at(self, rows: Integers) -> "Response":
        if self.remainders is None:
            return replace(self, values=self.values.take(rows, axis=1))
        return self.holding(self.with_remainders[..., rows])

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
    categories: tuple[Hashable, ...] = ()  # Those that the user declared, also unused ones.
    is_ordered: bool = False  # The user chose the levels' order.

    def __len__(self) -> int:
        return len(self.codes)

    @property
    def is_declared(self) -> bool:
        """Whether the labels are to be taken as they are."""
        return bool(self.categories)

    @property
    def counts(self) -> Integers:
        """The observations at each level."""
        return np.bincount(self.codes[self.codes >= 0], minlength=len(self.levels))

    def absent(self) -> Absent:
        return [(self.name, self.codes < 0)]

    def at(self, rows: Integers) -> "Grouping":
        return replace(self, codes=self.codes[rows])


@dataclass(frozen=True)
class Experiment:
    """What is known of each row besides its response and its group. It is false if nothing is.

    A categorical covariate has a column for each level but the first, all under its one name.
    """

    strata: Grouping | None = None
    clusters: Grouping | None = None
    covariates: Response | None = None
    weights: Response | None = None
    frequencies: Response | None = None

    def __bool__(self) -> bool:
        return any(part is not None for part in vars(self).values())

    def absent(self) -> Absent:
        parts = (self.strata, self.clusters, self.covariates)
        return [each for part in parts if part is not None for each in part.absent()]

    def at(self, rows: Integers) -> "Experiment":
        return Experiment(*(None if x is None else x.at(rows) for x in vars(self).values()))

    def counts(self, n_rows: int) -> Floats:
        """How many observations each row stands for: 0 for a weight of 0, 1 for a missing one."""
        if self.frequencies is not None:
            return np.nan_to_num(self.frequencies.values[0], nan=1.0)
        return np.ones(n_rows) if self.weights is None else 1.0 * (self.weights.values[0] != 0)

    def without_equal_weights(self) -> "Experiment":
        if self.weights is None or np.ptp(self.weights.values):
            return self
        return replace(self, weights=None)


NO_EXPERIMENT = Experiment()


@dataclass(frozen=True)
class Design:
    """The rows of a response, each in one of at least two groups.

    ``rows`` are their positions in the user's data. ``origin`` has been taken off each response.
    A row may lack some of several responses, where the test can use the others.
    """

    response: Response
    groups: Grouping
    sizes: tuple[int, ...]
    rows: Integers
    n_dropped: int
    experiment: Experiment = NO_EXPERIMENT
    dropped_strata: tuple[int, int] = (0, 0)  # How many lacked a group, and their rows.
    origin: tuple[float, ...] = (0.0,)
    n_filled: int = 0  # The rows that lacked a covariate, and were kept.

    @property
    def has_gaps(self) -> bool:
        return bool(np.isnan(self.response.values).any())


@dataclass(frozen=True)
class Regressors:
    """A model matrix, ``values[coefficient, row]``, and each term's place but the intercept's."""

    values: Floats
    names: tuple[Hashable, ...]
    terms: dict[Hashable, slice]
    lone_levels: dict[Hashable, str] = field(default_factory=dict)  # By term: one with one row.
    unclear_references: dict[Hashable, str] = field(default_factory=dict)  # By term: an error.

    def absent(self) -> Absent:
        return list(zip(self.names, np.isnan(self.values), strict=True))

    def at(self, rows: Integers) -> "Regressors":
        return replace(self, values=self.values.take(rows, axis=1))

    def adjusted_for(self, covariates: Response) -> "Regressors":
        """With more columns, which are in no term."""
        values = np.vstack([self.values, covariates.values])
        return replace(self, values=values, names=self.names + covariates.names)

    def with_intercept(self) -> "Regressors":
        values = np.vstack([np.ones(self.values.shape[1]), self.values])
        terms = {term: slice(own.start + 1, own.stop + 1) for term, own in self.terms.items()}
        return replace(self, values=values, names=("Intercept", *self.names), terms=terms)

    def without_intercept(self) -> "Regressors":
        is_kept = np.ptp(self.values, axis=1) > 0
        for own in self.terms.values():
            is_kept[own] = True
        place = np.append(0, is_kept.cumsum()).tolist()
        names = tuple(name for name, keep in zip(self.names, is_kept, strict=True) if keep)
        terms = {term: slice(place[own.start], place[own.stop]) for term, own in self.terms.items()}
        return replace(self, values=self.values[is_kept], names=names, terms=terms)
