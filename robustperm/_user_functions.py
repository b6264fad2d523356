"""Holding a user's function, and checking what it returns."""

import inspect
from collections.abc import Callable
from typing import Any

import cloudpickle
import numpy as np

from robustperm._typing import Floats


class UserFunction:
    """Holds a callable so that a result pickles even when it is a lambda."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.call = function

    def __getstate__(self) -> bytes:
        return cloudpickle.dumps(self.call)

    def __setstate__(self, state: bytes) -> None:
        self.call = cloudpickle.loads(state)

    @property
    def name(self) -> str:
        name = getattr(getattr(self.call, "func", self.call), "__name__", "")
        return name if name.isidentifier() else ""

    @property
    def signature(self) -> inspect.Signature | None:
        try:
            return inspect.signature(self.call)
        except (TypeError, ValueError):
            return None


def as_reals(output: Any, role: str) -> Floats:
    values = np.asarray(output)
    if values.dtype.kind not in "biuf":
        raise TypeError(f"{role} must return real numbers; got {output!r}.")
    return values.astype(float, copy=False)
