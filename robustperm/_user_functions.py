"""Wrap functions that the user supplies, and validate what they return."""

import inspect
from collections.abc import Callable
from typing import Any

import cloudpickle
import numpy as np

from robustperm._typing import Floats


class UserFunction:
    """A callable stored with cloudpickle, so that a result that holds a lambda still pickles."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.call = function

    def __getstate__(self) -> bytes:
        return cloudpickle.dumps(self.call)

    def __setstate__(self, state: bytes) -> None:
        self.call = cloudpickle.loads(state)

    @property
    def name(self) -> str:
        """The name of the function, also inside a ``partial``, or "" for a lambda."""
        name = getattr(getattr(self.call, "func", self.call), "__name__", "")
        return name if name.isidentifier() else ""

    @property
    def signature(self) -> inspect.Signature | None:
        """The function's signature, or None if it cannot be inspected."""
        try:
            return inspect.signature(self.call)
        except (TypeError, ValueError):
            return None


def as_reals(output: Any, role: str) -> Floats:
    """Convert a function's output to floats. ``role`` names the function in the error message."""
    values = np.asarray(output)
    if values.dtype.kind not in "biuf":
        raise TypeError(f"{role} must return real numbers; got {output!r}.")
    return values.astype(float, copy=False)


class UserWeights:
    """A user's generator of wild bootstrap weights, called as ``function(rng, size)``.

    The constructor draws a trial sample, and requires a mean within five standard errors of 0.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = UserFunction(function)
        probe = self(np.random.default_rng(0), (200, 200))
        if not abs(probe.mean()) < 5 * probe.std() / np.sqrt(probe.size):
            raise ValueError(
                f"weights must vary and have mean 0; {probe.size:,} of them had the mean "
                f"{probe.mean():.3g} and the standard deviation {probe.std():.3g}."
            )

    def __call__(self, rng: np.random.Generator, shape: tuple[int, int]) -> Floats:
        try:
            weights = as_reals(self._function.call(rng, shape), "weights")
        except TypeError as error:
            raise TypeError(
                f"weights is called as weights(rng, size), which failed: {error}"
            ) from error
        if weights.shape != shape or not np.isfinite(weights).all():
            raise ValueError("weights(rng, size) must return finite numbers in the shape size.")
        return weights
