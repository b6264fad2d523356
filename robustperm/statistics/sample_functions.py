"""Calling a user's function on a block of samples."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from robustperm._typing import Floats
from robustperm._user_functions import UserFunction, as_reals


class SampleFunction:
    """Applies a function to each of ``samples[resample, row]`` or ``[resample, row, response]``.

    A function that takes ``axis`` gets the whole block, once a probe has shown that this gives
    the same answers as one sample at a time.
    """

    def __init__(self, function: Callable[..., Any], role: str, probe: Floats) -> None:
        self.function, self._role = UserFunction(function), role
        self.name = self.function.name
        signature = self.function.signature
        parameter = None if signature is None else signature.parameters.get("axis")
        # On a single matrix the default axis=None would flatten the responses together.
        self._options = {} if parameter is None else {"axis": 0}
        self._block_axis: int | None = None
        self._check_takes_one_sample(signature)
        self.shape = self._call(probe[0].copy(), **self._options).shape
        if parameter is not None:
            self._block_axis = self._find_block_axis(probe)

    def _check_takes_one_sample(self, signature: inspect.Signature | None) -> None:
        try:
            if signature is not None:
                signature.bind(None, **self._options)
        except TypeError:
            raise TypeError(
                f"{self._role} must take one group's sample, as np.mean does, but it takes "
                f"{signature}. Unlike in scipy, the test itself compares the groups."
            ) from None

    @property
    def takes_blocks(self) -> bool:
        return self._block_axis is not None

    def __call__(self, samples: Floats) -> Floats:
        """``values[resample, ...]``. The function may change ``samples``."""
        if self._block_axis is not None:
            values = np.moveaxis(self._call(samples, axis=1), self._block_axis, 0)
        else:
            outputs = [self._call(sample, **self._options) for sample in samples]
            if any(output.shape != outputs[0].shape for output in outputs):
                raise ValueError(f"{self._role} must return the same shape for every sample.")
            values = np.array(outputs)
        if not np.isfinite(values).all():
            raise ValueError(
                f"{self._role} gave NaN or inf on a sample of {samples.shape[1]} rows. It must be "
                "finite on every resample, including those whose values are tied or constant."
            )
        return values

    def _call(self, samples: Floats, **options: int) -> Floats:
        return as_reals(self.function.call(samples, **options), self._role)

    def _find_block_axis(self, probe: Floats) -> int | None:
        """Where a block's answer has its resamples: first, or last as in ``np.quantile``."""
        n_resamples = next(n for n in range(len(probe), 0, -1) if n not in self.shape)
        probe = probe[:n_resamples]
        expected = self(probe.copy())
        try:
            found = self._call(probe.copy(), axis=1)
        except Exception:  # It takes axis, but not a block; one sample at a time still works.
            return None
        for axis in range(found.ndim):
            moved = np.moveaxis(found, axis, 0)
            if moved.shape == expected.shape and np.allclose(moved, expected, 1e-10, 0):
                return axis
        return None
