"""The library's warnings. Errors are plain ``ValueError`` and ``TypeError``."""

import inspect
import os
import warnings

_PACKAGE_FOLDER = os.path.dirname(__file__) + os.sep


class RobustPermWarning(UserWarning):
    """The base of every warning that robustperm gives."""


class RobustnessWarning(RobustPermWarning):
    """The p-value may be invalid when the groups differ in spread or shape."""


class MissingDataWarning(RobustPermWarning):
    """Incomplete rows were dropped."""


def _warn(message: str, category: type[RobustPermWarning] = RobustPermWarning) -> None:
    """Warn at the user's line, however deep inside the package the cause was found."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE_FOLDER):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
