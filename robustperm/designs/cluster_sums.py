"""A mean or a ratio of clusters needs only each cluster's sums, which is much faster.

Both are a ratio of sums, R = sum y / sum x, where for a mean x counts the rows. A cluster's score
is (y - R x) / sum x, over the root of 1 less its leverage: x / sum x for a mean (CR2), and one over
the number of clusters for a ratio.
"""

from typing import cast

import numpy as np

from robustperm._jit import kernel, summing_kernel
from robustperm._typing import Floats, Integers
from robustperm.designs.clusters import OfUnits
from robustperm.statistics.base import Parameter, Rows, capped_scale
from robustperm.statistics.capabilities import RatioOfSums
from robustperm.statistics.estimates import Estimates, Moments
from robustperm.statistics.fits import Fit
from robustperm.statistics.pool import COARSEST_PRECISION, EPS, Pool
from robustperm.statistics.ratio import safe_ratio

_LEAST_SPARE = 1e-12  # Of 1 less a leverage, where one unit has all but a rounding of the weight.


@summing_kernel
def _ratios(units: Integers, y: Floats, x: Floats, leverage: float, found: Floats) -> None:
    """Each resample's ratio of sums, and its variance, in two passes."""
    for r in range(len(units)):
        top = bottom = extent = squares = 0.0
        for i in range(units.shape[1]):
            unit = np.uint64(units[r, i])
            top, bottom, extent = top + y[unit], bottom + x[unit], extent + abs(x[unit])
        inverse = 1 / bottom if abs(bottom) > 1e-12 * extent else 0.0
        ratio, slope = top * inverse, leverage * inverse
        for i in range(units.shape[1]):
            unit = np.uint64(units[r, i])
            squares += (y[unit] - ratio * x[unit]) ** 2 / max(1 - slope * x[unit], _LEAST_SPARE)
        found[0, r], found[1, r] = ratio, squares * inverse * inverse


@summing_kernel
def _totals(units: Integers, y: Floats, x: Floats, ratios: Floats, inverses: Floats) -> None:
    """The first pass of `_ratios`, for ``y[component, unit]``."""
    for r in range(len(units)):
        bottom = extent = 0.0
        for i in range(units.shape[1]):
            own = x[np.uint64(units[r, i])]
            bottom, extent = bottom + own, extent + abs(own)
        inverses[r] = 1 / bottom if abs(bottom) > 1e-12 * extent else 0.0
        for c in range(len(y)):
            top = 0.0
            for i in range(units.shape[1]):
                top += y[c, np.uint64(units[r, i])]
            ratios[c, r] = top * inverses[r]


@kernel
def _scores(
    units: Integers,
    y: Floats,
    x: Floats,
    is_mean: bool,
    ratios: Floats,
    inverses: Floats,
    scores: Floats,
) -> None:
    """Fill ``scores[component, resample, i]``, given what `_totals` found."""
    size = units.shape[1]
    bottoms, factors = np.empty(size), np.empty(size)
    for r in range(len(units)):
        inverse = inverses[r]
        for i in range(size):
            bottoms[i] = x[np.uint64(units[r, i])]
        for i in range(size):
            factors[i] = inverse / np.sqrt(1 - (bottoms[i] * inverse if is_mean else 1 / size))
        for c in range(len(y)):
            ratio = ratios[c, r]
            for i in range(size):
                scores[c, r, i] = (y[c, np.uint64(units[r, i])] - ratio * bottoms[i]) * factors[i]


class ClusterSums(OfUnits):
    """``y[component, row]`` takes the place of the statistic's own terms, as for covariates."""

    _strata_origin: Floats | float = 0.0

    def __init__(self, inner: Parameter, pool: Pool, y: Floats | None = None) -> None:
        super().__init__(inner, pool)
        units, x = self.units, None
        if y is None:
            y, x = cast(RatioOfSums, inner).ratio_terms()
            y = self._centred_in_strata(y) if x is None else y
        self.y, self._is_mean = units.sums(y), x is None
        self.x = units.total_weights if x is None else units.sums(x[None])[0]
        cells = units.strata * len(pool.sizes) + units.groups
        is_void = (
            safe_ratio(1.0, np.bincount(cells, self.x), np.bincount(cells, np.abs(self.x))) == 0
        )
        if is_void.any():
            raise ValueError(
                f"In some stratum, the denominators of the group "
                f"{pool.labels[is_void.argmax() % len(pool.sizes)]!r} sum to 0, so it has no "
                "ratio. Strata that assigned the groups in equal shares may be merged."
            )

    def _centred_in_strata(self, y: Floats) -> Floats:
        """Contrasts of means do not see what a stratum's rows share, and sums keep more digits."""
        units, pool = self.units, self.pool
        if len(units.stratum_weights) == 1:
            return y
        strata, overall = units.strata[units.of_row], np.abs(y).mean(axis=1)
        means = np.array([np.bincount(strata, column) for column in y]) / np.bincount(strata)
        y, self._strata_origin = y - means[:, strata], (means @ units.stratum_weights)[:, None]
        self.scale = capped_scale(self.scale, np.abs(y).mean(axis=1))
        rounding = 16 * EPS * overall + pool.resolution * pool.mad
        self.precision += min(float((rounding / self.scale).max()), COARSEST_PRECISION)
        return y

    def described(self, found: Estimates) -> tuple[Floats, Floats]:
        return self.inner.described(found._replace(theta=found.theta + self._strata_origin))

    @property
    def rows_footprint(self) -> int:
        return (2 + len(self.y)) * len(self.units)

    def _theta(self, units: Rows) -> tuple[Floats, Floats]:
        """With each group's ``inverses[resample]`` of its denominator."""
        found = np.empty((len(units), 1 + len(self.y), len(units[0])))
        for own, out in zip(units, found, strict=True):
            _totals(np.ascontiguousarray(own), self.y, self.x, out[1:], out[0])
        return found[:, 1:], found[:, 0]

    def fit(self, units: Rows) -> Fit:
        theta, inverses = self._theta(units)
        scores: list[Floats] = [np.empty((len(self.y), *own.shape)) for own in units]
        for own, *rest in zip(units, theta, inverses, scores, strict=True):
            _scores(np.ascontiguousarray(own), self.y, self.x, self._is_mean, *rest)
        return Fit(theta, scores)

    def on_rows(self, units: Rows, moments: Moments) -> Estimates:
        if moments == Moments.ESTIMATE:
            return Estimates(self._theta(units)[0])
        if len(self.y) > 1 or moments != Moments.VARIANCE:
            return self.fit(units).estimates(moments)
        found = np.empty((len(units), 2, len(units[0])))
        for own, out in zip(units, found, strict=True):
            _ratios(np.ascontiguousarray(own), self.y[0], self.x, float(self._is_mean), out)
            out[1] *= 1.0 if self._is_mean else own.shape[1] / (own.shape[1] - 1)
        return Estimates(found[:, :1], found[:, 1:])
