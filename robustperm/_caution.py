"""Diagnostics of the data, and cautions, which are shown to the user.

A diagnostic calls for a safeguard test (see `safeguards.rule`), a further test of the same null.
"""

from collections.abc import Iterable
from enum import Enum, auto
from typing import NamedTuple

from robustperm.exceptions import RobustnessWarning, _warn


class Diagnostic(Enum):
    """A feature of the data that can inflate the permutation test's type I error rate.

    Each value is the phrase that a summary prints. `safeguards.rule` says which test follows.
    """

    BINARY = "the response has two values"
    UNEQUAL_VARIANCES = "the sample variances differ"
    SKEWNESS = "the estimate may be skewed"
    FEW_EVENTS = "the estimate rests on few events"
    FEW_UNITS = "the estimate rests on few observations or clusters"
    TIES = "ties lie at the quantile"
    CURVATURE = "the ranks follow a curve"
    BOOTSTRAP = "a bootstrap is not exact"
    DESIGN = "resampling alone can be liberal for this statistic or design"


class Invalidates(Enum):
    """The claim of validity that a caution withdraws."""

    NOTHING = auto()
    AT_THESE_SIZES = auto()  # The samples are too small for asymptotic validity to apply.
    ROBUSTNESS = auto()  # The test is not even asymptotically valid if the groups differ.


class Caution(NamedTuple):
    """A note on a test's limits, which is also a `RobustnessWarning` if ``warns`` is true.

    ``diagnostic`` is its cause, if it has one. A caution about the data is dropped if the safeguard
    test handles that diagnostic.
    """

    text: str
    invalidates: Invalidates = Invalidates.ROBUSTNESS
    diagnostic: Diagnostic | None = None
    warns: bool = True


def texts(cautions: Iterable[Caution]) -> tuple[str, ...]:
    """Return the distinct texts of the cautions, in order."""
    return tuple(dict.fromkeys(caution.text for caution in cautions))


def warn_of(cautions: Iterable[Caution]) -> None:
    """Issue a `RobustnessWarning` for each distinct caution that calls for one."""
    for text in texts(caution for caution in cautions if caution.warns):
        _warn(text, RobustnessWarning)
