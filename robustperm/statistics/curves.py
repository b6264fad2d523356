"""Each resample's t as a function of the null value, for estimates that are linear in the data."""

from typing import NamedTuple

import numpy as np

from robustperm._typing import Floats
from robustperm.statistics.estimates import studentize


class Curves(NamedTuple):
    """By resample. At a null that lies ``gap`` below the estimate, in working units,

    t = (effect + gap * slope) / sqrt(variance + 2 * gap * cross + gap**2 * curvature).
    """

    effect: Floats
    slope: Floats
    variance: Floats
    cross: Floats
    curvature: Floats

    def at(self, gap: float | Floats, rounding_tolerance: Floats) -> Floats:
        variance = self.variance + gap * (2 * self.cross + gap * self.curvature)
        return studentize(
            self.effect + gap * self.slope, np.sqrt(np.maximum(variance, 0)), rounding_tolerance
        )


def curves_of_means(sums: Floats, sizes: Floats, contrast: Floats) -> Curves:
    """From ``sums[group, term, ...]`` of r, o, r², r o and o², where the rows are r + gap * o."""
    r, o = sums[:, 0], sums[:, 1]
    sizes = sizes.reshape(-1, *(1,) * (r.ndim - 1))
    linear = contrast.reshape(sizes.shape) / sizes
    square = linear * linear * sizes / (sizes - 1)
    products = (sums[:, 2 + i] - a * b / sizes for i, (a, b) in enumerate([(r, r), (r, o), (o, o)]))
    return Curves(*((linear * x).sum(0) for x in (r, o)), *((square * x).sum(0) for x in products))
