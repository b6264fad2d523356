"""Each resample's t as a function of the null value, for estimates that are linear in the data.

Testing a null value that lies d below the estimate shifts the observations to r + d * o, where r
are the data shifted to have no effect and o is the shift for a unit of effect. A resample's effect
is then linear in d, and its variance quadratic:

    t(d) = (effect + d * slope) / sqrt(variance + 2 * d * cross + d**2 * curvature).

One pass over the resamples thus serves every null value of a test inversion. This is the library's
own fast path, and gives the t of the shifted data up to rounding. `studentize` handles 0 / 0.
"""

from typing import NamedTuple

import numpy as np

from robustperm._typing import Floats
from robustperm.statistics.estimates import studentize


class Curves(NamedTuple):
    """The coefficients of t(d) in working units (see `pool`), with an entry for each resample."""

    effect: Floats
    slope: Floats
    variance: Floats
    cross: Floats
    curvature: Floats

    def at(self, distance: float | Floats, rounding_tolerance: Floats) -> Floats:
        """Return each resample's t at the null value that lies ``distance`` below the estimate."""
        variance = self.variance + distance * (2 * self.cross + distance * self.curvature)
        return studentize(
            self.effect + distance * self.slope,
            np.sqrt(np.maximum(variance, 0)),
            rounding_tolerance,
        )


def curves_of_means(sums: Floats, sizes: Floats, contrast: Floats) -> Curves:
    """Return the curves of a contrast of means, with Welch's variance.

    ``sums`` (group, 5, ...) holds each resampled group's sums of r, o, r**2, r * o and o**2.
    """
    r = sums[:, 0]
    o = sums[:, 1]
    sizes = sizes.reshape(-1, *(1,) * (r.ndim - 1))
    effect_weights = contrast.reshape(sizes.shape) / sizes
    variance_weights = effect_weights * effect_weights * sizes / (sizes - 1)
    products = (sums[:, 2 + i] - a * b / sizes for i, (a, b) in enumerate([(r, r), (r, o), (o, o)]))
    return Curves(
        *((effect_weights * x).sum(0) for x in (r, o)),
        *((variance_weights * x).sum(0) for x in products),
    )
