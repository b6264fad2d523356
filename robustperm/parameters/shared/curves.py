"""Each resample's t as a function of the null value, for estimates that are linear in the data."""

from typing import NamedTuple

import numpy as np

from robustperm._typing import Floats
from robustperm.parameters.shared.estimates import studentize


class Curves(NamedTuple):
    """By resample. At a null that lies ``gap`` below the estimate, in working units,

    t = (effect + gap * slope) / sqrt(variance + 2 * gap * cross + gap**2 * curvature).
    """

    effect: Floats
    slope: Floats
    variance: Floats
    cross: Floats
    curvature: Floats

    def at(self, gap: float, noise: Floats) -> Floats:
        variance = self.variance + gap * (2 * self.cross + gap * self.curvature)
        return studentize(self.effect + gap * self.slope, np.sqrt(np.maximum(variance, 0)), noise)
