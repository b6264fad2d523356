"""The one place that sets how kernels are compiled.

numba's cache does not notice an edit to a helper in another file, so a kernel and the
jitted helpers that it calls must share a file.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
from numba.core.caching import FunctionCache


class _ForgivingCache(FunctionCache):
    """A full disk or a damaged file costs a compilation. numba's own cache would fail the fit."""

    def load_overload(self, *arguments: Any) -> Any:
        try:
            return super().load_overload(*arguments)
        except Exception:
            with suppress(OSError):
                self.flush()  # An empty index, so that the next save can mend the cache.
            return None

    def save_overload(self, *arguments: Any) -> None:
        with suppress(Exception):
            super().save_overload(*arguments)


def _compile(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    compiled: Any = numba.njit(nogil=True, error_model="numpy", **options)(function)
    with suppress(RuntimeError, OSError):  # No folder is writable, so each process compiles.
        compiled._cache = _ForgivingCache(function)  # As cache=True does with numba's own.
    return compiled


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a loop with strict floating-point arithmetic."""
    return _compile(function)


def summing_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a loop whose sums may be reordered for SIMD. It must not decide ties."""
    return _compile(function, fastmath={"reassoc", "contract"})
