"""Permutation tests that stay valid when groups differ in spread or shape.

The names in ``__all__`` are the public API. Everything in the subpackages is private.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

from robustperm.exceptions import MissingDataWarning, RobustnessWarning, RobustPermWarning

if TYPE_CHECKING:
    from robustperm.estimators.studentized import StudentizedPermutationTest

__version__ = "0.1.0"

__all__ = [
    "MissingDataWarning",
    "RobustPermWarning",
    "RobustnessWarning",
    "StudentizedPermutationTest",
]

# Loaded on first use, since scikit-learn, pandas and numba take seconds to import.
_MODULES = {
    "StudentizedPermutationTest": "estimators.studentized",
}


def __dir__() -> list[str]:
    return __all__


if not TYPE_CHECKING:  # Hidden, so that type checkers still catch a misspelt name.

    def __getattr__(name: str) -> object:
        if name not in _MODULES:
            raise AttributeError(f"module 'robustperm' has no attribute {name!r}")
        globals()[name] = getattr(_import_module(f"robustperm.{_MODULES[name]}"), name)
        return globals()[name]
