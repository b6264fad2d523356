"""What a check of the data can find."""

from collections.abc import Iterable
from enum import Enum, auto
from typing import NamedTuple

from robustperm.exceptions import RobustnessWarning, _warn


class Diagnostic(Enum):
    """A trait of the data that can make the permutation distribution a poor guide."""

    UNEQUAL_VARIANCES = "the groups differ in spread"
    CORRELATION = "the groups differ in their correlations"
    SKEW = "the effect's estimate is skewed"
    DISTANCE = "the groups lie apart"
    FLATNESS = "the pooled data are flat or two-peaked"
    TIES = "ties lie at the quantile"
    FEW_BEYOND = "few rows lie beyond the quantile"
    FEW_UNITS = "the estimate rests on few rows or clusters"
    FEW_BLOCKS = "the blocks or subjects are too few to estimate the effects' covariance"
    FEW_EVENTS = "the estimate rests on few events"
    COVARIATES = "the covariates are many for so few rows"
    UNEVEN_SKEW = "the variables are skewed, and the spread of one varies with the other"
    CURVATURE = "the ranks follow a curve"
    NO_SYMMETRY = "a bootstrap is not exact"
    SELECTIVE_MISSINGNESS = "those with gaps differ from the others"
    SCALE = "the effect is no plain difference"
    NEAR_BOUNDARY = "the probability is near 0 or 1"
    LONG_TAIL = "the spread rests on a long tail"
    UNEVEN_WEIGHTS = "the weights are unequal"
    BINARY = "the response has two values"


class Invalidates(Enum):
    """Which of a test's guarantees a caution takes away."""

    NOTHING = auto()
    AT_THESE_SIZES = auto()  # Validity for groups that differ needs more rows than there are.
    ROBUSTNESS = auto()  # No number of rows would bring that validity.


class Caution(NamedTuple):
    """``diagnostic`` is its cause, if a second opinion can answer it."""

    text: str
    invalidates: Invalidates = Invalidates.ROBUSTNESS
    diagnostic: Diagnostic | None = None
    warns: bool = True


def texts(cautions: Iterable[Caution]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(caution.text for caution in cautions))


def warn_of(cautions: Iterable[Caution]) -> None:
    for text in texts(caution for caution in cautions if caution.warns):
        _warn(text, RobustnessWarning)
