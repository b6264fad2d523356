"""Keep pickles independent of the package's layout.

A pickle names each class by its module. `public` sets that to ``robustperm`` itself, so files can
move. Versions 0.1 to 0.3 stored the defining module, and `MOVED` lists those that are gone. Results
open only in the version that wrote them: see `results.pickling`.
"""

import sys
from types import ModuleType
from typing import Any, NoReturn, TypeVar

from robustperm._version import __version__

Class = TypeVar("Class", bound=type)

_STATISTICS = "Functional", "Quantile", "TrimmedMean", "UStatistic"
MOVED = {
    "robustperm.design.frames.responses": ("Surv",),
    "robustperm.feature_selection": ("PermutationScore", "PermutationSelector"),
    "robustperm.parameters.table": (*_STATISTICS, "RestrictedMean", "SurvivalProbability"),
    "robustperm.planning": ("SampleSize",),
    "robustperm.statistics.specifications": _STATISTICS,
}
# A result of 0.1 does not record its version. Unpickling one builds one of these classes before any
# other that is gone, so they raise the error.
_REFUSED = {
    "robustperm.inference.plan": ("Plan",),
    "robustperm.resampling.engine": ("Outcome",),
    "robustperm.results.featurewise": ("FeaturewiseResult", "ColumnFindings"),
}


def public(cls: Class) -> Class:
    """Make a class pickle, and print, as a member of ``robustperm``."""
    cls.__module__ = "robustperm"
    return cls


def refuse_result(version: str) -> NoReturn:
    raise ValueError(
        f"This result was pickled by robustperm {version}, and a result opens only in its own "
        f"version; this is {__version__}. Fit the test again with the result's seed, or open it in "
        "that version and store summary_frame()."
    )


class _ResultOfFirstVersion:
    """The stand-in for each class in `_REFUSED`."""

    def __new__(cls, *fields: Any) -> "_ResultOfFirstVersion":
        refuse_result("0.1.0")


class _MovedModule(ModuleType):
    """The stand-in for a module that is gone. It loads a public class only when asked for it."""

    def __getattr__(self, name: str) -> Any:
        if name in MOVED.get(self.__name__, ()):
            return getattr(sys.modules["robustperm"], name)
        if name in _REFUSED.get(self.__name__, ()):
            return _ResultOfFirstVersion
        raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")


def register_moved_modules() -> None:
    """Let `pickle` import the modules that are gone. Importing the package calls this."""
    packages = "robustperm.design", "robustperm.design.frames", "robustperm.parameters"
    sys.modules.update({name: _MovedModule(name) for name in (*packages, *MOVED, *_REFUSED)})
