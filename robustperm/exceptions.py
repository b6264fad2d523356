"""The library's warnings. Errors are plain ``ValueError`` and ``TypeError``."""

import inspect
import os
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from robustperm._pickles import public

_PACKAGE_FOLDER = os.path.dirname(__file__) + os.sep
_COLLECTED: ContextVar["Collected | None"] = ContextVar("collected", default=None)


@public
class RobustPermWarning(UserWarning):
    """The base of every warning that robustperm gives."""


@public
class RobustnessWarning(RobustPermWarning):
    """The p-value may be invalid when the groups differ in spread or shape."""


@public
class MissingDataWarning(RobustPermWarning):
    """Incomplete rows were dropped."""


class InputError(ValueError):
    """The data would be misread or largely discarded.

    A family of tests skips a member whose data are too few, but never one that raises this.
    """


class StrayTextError(InputError, TypeError):
    """A column of numbers holds some text."""


# Each warning's message, under its category and its text without numbers and labels.
Collected = dict[tuple[type[RobustPermWarning], str], str]


def _warn(message: str, category: type[RobustPermWarning] = RobustPermWarning) -> None:
    """Warn at the user's line, however deep inside the package the cause was found."""
    if (collected := _COLLECTED.get()) is not None:
        collected.setdefault((category, re.sub(r"\d[\d,.]*|'[^']*'", "", message)), message)
        return
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE_FOLDER):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def _collecting() -> Iterator[Collected]:
    """Keep the first warning of each kind instead of giving it. Unlike a filter, this is local."""
    collected: Collected = {}
    token = _COLLECTED.set(collected)
    try:
        yield collected
    finally:
        _COLLECTED.reset(token)
