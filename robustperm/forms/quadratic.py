"""What the forms that invert a covariance matrix share."""

from collections.abc import Callable

import numpy as np

from robustperm._options import listing
from robustperm._typing import Floats
from robustperm.forms.base import MAX_JOINT_EFFECTS, Form, Hypothesis
from robustperm.resampling.tails import Tolerance

_SOLVING_PRECISION = 1e-9  # What is left of the digits once a matrix has been factored.


class QuadraticForm(Form):
    is_quadratic = True

    def __init__(self, hypothesis: Hypothesis) -> None:
        super().__init__(hypothesis)
        self.order = hypothesis.joint_order

    def allow_for_solving(self, size: int) -> None:
        """Called by a form that factors a matrix with ``size`` rows."""
        if size > MAX_JOINT_EFFECTS:
            raise ValueError(
                f"This form treats {size:,} effects jointly, past the limit of "
                f"{MAX_JOINT_EFFECTS:,}. Use form='max_t'."
            )
        self.tolerance = Tolerance(*(max(self.tolerance.relative, _SOLVING_PRECISION),) * 2)

    def refuse_responses(self) -> None:
        raise ValueError(
            f"Groups of {listing(self.hypothesis.estimator.pool.sizes)} rows are too small to "
            f"estimate the covariance of {self.hypothesis.dimension} responses, which this form "
            "must invert. Use form='max_t', or fewer responses."
        )

    def reduce(self, z: Floats) -> Floats:
        return sum_of_squares(z)


def sum_of_squares(z: Floats) -> Floats:
    return np.einsum("ec...,ec...->...", z, z)


def whiten_along(vectors: Floats, count: int, whiten: Callable[[Floats], Floats]) -> Floats:
    """Whiten ``vectors[m, variable, ...]``, whose later axes hold ``count`` resamples.

    A last axis beyond the resamples, as in `Form.loadings`, holds more vectors for each.
    """
    m, size = vectors.shape[:2]
    stacked = np.moveaxis(vectors.reshape(m, size, count, -1), -1, 0)
    whitened = whiten(stacked.reshape(-1, size, count)).reshape(stacked.shape)
    return np.moveaxis(whitened, 0, -1).reshape(vectors.shape)
