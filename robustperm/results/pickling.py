"""Pickling of results, which hold private objects and so open only in the same version."""

from typing import Any

from robustperm._pickles import refuse_result
from robustperm._version import __version__


def _blank(cls: type, version: str) -> Any:
    """Check the version before pickle reads the result's parts, which might no longer exist.

    Pickles since version 0.2 call this function, so it must keep its name and its module.
    """
    if version != __version__:
        refuse_result(version)
    return object.__new__(cls)


class VersionedPickle:
    """The base of every result. Its pickle records the version."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _blank, (type(self), __version__), vars(self)
