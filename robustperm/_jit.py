"""The one place that sets how kernels are compiled.

numba's cache does not notice an edit to a helper in another file, so a kernel and the
jitted helpers that it calls must share a file.
"""

from collections.abc import Callable
from typing import Any

import numba


def _compile(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    options |= {"nogil": True, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # No folder is writable, so each process compiles for itself.
        return numba.njit(**options)(function)


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a loop with strict floating-point arithmetic."""
    return _compile(function)


def summing_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a loop whose sums may be reordered for SIMD. It must not decide ties."""
    return _compile(function, fastmath={"reassoc", "contract"})
