"""Keep pickles independent of the package's layout.

A pickle names each class by its module. Public classes give ``robustperm`` itself, so their files
can move. Versions 0.1 to 0.3 gave the defining module, and `MOVED` lists those that are gone.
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
    # Results of 0.1 do not record their version, but each starts with one of these private parts.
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


class _PartOfAResult:
    def __new__(cls, *fields: Any) -> "_PartOfAResult":
        refuse_result("0.1.0")


class _MovedModule(ModuleType):
    def __getattr__(self, name: str) -> Any:
        if name not in MOVED.get(self.__name__, ()):
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        return getattr(sys.modules["robustperm"], name, _PartOfAResult)


def register_moved_modules() -> None:
    """Let `pickle` import the modules in `MOVED`, and their former packages."""
    packages = "robustperm.design", "robustperm.design.frames", "robustperm.parameters"
    sys.modules.update({name: _MovedModule(name) for name in (*packages, *MOVED)})
