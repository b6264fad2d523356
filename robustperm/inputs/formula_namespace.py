"""Look up the user's variables and functions that a formula refers to."""

import inspect
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from robustperm.inputs.containers import column_names, is_frame

_NAMES_IN_WORKER: ContextVar[dict[str, Any] | None] = ContextVar("names", default=None)


def callers_names() -> dict[str, Any]:
    """Return the globals and locals of the first frame outside this library."""
    if (given := _NAMES_IN_WORKER.get()) is not None:
        return given
    frame = inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith("robustperm."):
        frame = frame.f_back
    return {} if frame is None else {**frame.f_globals, **frame.f_locals}


def names_used_by(arguments: Sequence[Any]) -> dict[str, Any]:
    """Return the caller's names that occur in any formula among the arguments of ``fit``."""
    arguments = [*arguments, *(x for y in arguments if isinstance(y, Mapping) for x in y.values())]
    text = " ".join(x for x in arguments if isinstance(x, str))
    tables = [x for x in arguments if is_frame(x) or isinstance(x, Mapping)]
    columns = {name for x in tables for name in (column_names(x) if is_frame(x) else x)}
    words = (set(re.findall(r"\w+", text)) - columns) | set(re.findall(r"(\w+)\s*\(", text))
    return {name: value for name, value in callers_names().items() if name in words}


@contextmanager
def using_names(names: dict[str, Any] | None) -> Iterator[None]:
    """Make `callers_names` return ``names``, in a worker whose stack lacks the user's frame."""
    token = _NAMES_IN_WORKER.set(names)
    try:
        yield
    finally:
        _NAMES_IN_WORKER.reset(token)
