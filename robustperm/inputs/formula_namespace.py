"""The user's names that a formula may use, such as their functions."""

import inspect
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from robustperm.inputs.containers import column_names, is_frame

_GIVEN: ContextVar[dict[str, Any] | None] = ContextVar("names", default=None)


def callers_names() -> dict[str, Any]:
    """The names visible where the library was called."""
    if (given := _GIVEN.get()) is not None:
        return given
    frame = inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith("robustperm."):
        frame = frame.f_back
    return {} if frame is None else {**frame.f_globals, **frame.f_locals}


def names_used_by(arguments: Sequence[Any]) -> dict[str, Any]:
    """Those of the caller's names that the formulas among the arguments of a ``fit`` need."""
    arguments = [*arguments, *(x for y in arguments if isinstance(y, Mapping) for x in y.values())]
    text = " ".join(x for x in arguments if isinstance(x, str))
    tables = [x for x in arguments if is_frame(x) or isinstance(x, Mapping)]
    columns = {name for x in tables for name in (column_names(x) if is_frame(x) else x)}
    words = (set(re.findall(r"\w+", text)) - columns) | set(re.findall(r"(\w+)\s*\(", text))
    return {name: value for name, value in callers_names().items() if name in words}


@contextmanager
def using_names(names: dict[str, Any] | None) -> Iterator[None]:
    """For a worker, on whose stack the user's frame is not."""
    token = _GIVEN.set(names)
    try:
        yield
    finally:
        _GIVEN.reset(token)
