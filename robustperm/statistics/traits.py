"""The facts about a statistic that decide which tests, intervals and second opinions suit it."""

from dataclasses import dataclass
from enum import Enum, auto
from math import inf
from typing import Literal


class Kind(Enum):
    """How an estimate behaves in small samples."""

    MEAN = auto()
    AVERAGE = auto()  # Nearly a mean, as a trimmed mean, a ratio or a slope is.
    QUANTILE = auto()  # It jumps with the data.
    DISPERSION = auto()  # It rests on the tails, which small samples miss.
    RANK = auto()  # It uses only the order of the data.
    ASSOCIATION = auto()  # Of two variables, one of which is reordered.
    OTHER = auto()


class Scope(Enum):
    """What an estimate belongs to."""

    GROUP = auto()  # Each group has its own.
    PAIR = auto()  # Two groups have one between them, as the chance that one exceeds the other.
    ALL = auto()  # Each group's depends on all the groups.
    MODEL = auto()  # Its components are effects already, as the coefficients of a term are.


@dataclass(frozen=True)
class Traits:
    """The defaults suit a smooth estimate of each response of each group, in the data's units."""

    name: str  # As in "the mean of y".
    kind: Kind = Kind.OTHER
    scope: Scope = Scope.GROUP
    power: int = 1  # Of the data's units, in which it is measured.
    bounds: tuple[float, float] = (-inf, inf)
    no_effect: float = 0.0
    min_n_estimate: int = 1  # Rows in a group.
    min_n_variance: int = 2
    degree: int = 0  # For a U-statistic, the rows of each group that its kernel takes.
    quantile: float | None = None
    safeguard: Literal["Welch", "order statistics", "logarithms", "Student", "score"] = "Welch"

    is_location: bool = False  # Shifting the data makes any null one of no effect.
    is_sensitive_to_location: bool = False  # Groups that lie apart mislead its permutation test.
    is_per_response: bool = True  # There is one component for each response.
    is_unbiased: bool = False  # Also in the smallest strata.
    has_variance: bool = True  # False where only the jackknife can supply one.
    permutes_groups: bool = True  # False where resamples keep each row in its group.

    @property
    def is_linear(self) -> bool:
        """Of a combination of responses, it is that combination of its values."""
        return self.kind is Kind.MEAN

    @property
    def is_smooth(self) -> bool:
        return self.kind is not Kind.QUANTILE

    @property
    def is_sensitive_to_skewness(self) -> bool:
        """For a correlation, an Edgeworth term from skewed products cost power and no more."""
        return self.kind not in (Kind.QUANTILE, Kind.RANK, Kind.ASSOCIATION)

    @property
    def is_two_sample(self) -> bool:
        return self.scope is Scope.PAIR
