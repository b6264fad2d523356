"""The mean of each group, with its variance and third cumulant.

For a group of n observations x, with sample variance (or covariance matrix) s**2,

    theta = mean(x),    variance = s**2 / n,    third cumulant = sum((x - theta)**3) / n**3,

where the last two are estimates for theta. A single observation gets the variance 0.

The studentized difference of two means is Welch's t (Chung and Romano 2013, example 2.1, a case of
equation 2.8). `estimate_mean` follows the formula, and `Mean.combine` is the fast path from the raw
moments.
"""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np

from robustperm._typing import Booleans, Floats
from robustperm.resampling.scheme import Scheme
from robustperm.resampling.splits import Splits, masked_column_sums
from robustperm.statistics.capabilities import CanBeProportion, HasCurves, RatioOfSums
from robustperm.statistics.curves import Curves, curves_of_means
from robustperm.statistics.estimates import (
    CANCELLATION_THRESHOLD,
    Estimates,
    GroupEstimates,
    Moments,
    centre_samples,
    cross_products,
    diagonal,
)
from robustperm.statistics.of_means import FunctionOfMeans
from robustperm.statistics.pool import Pool, thinned
from robustperm.statistics.traits import Cost, Kind, Traits
from robustperm.statistics.weighted import centred


def estimate_mean(samples: Floats, moments: Moments, origin: Floats) -> GroupEstimates:
    """Compute the mean and its moments in two passes, as `GroupwiseParameter.estimate` asks."""
    return _from_deviations(*centre_samples(samples), moments, origin)


def _from_deviations(
    anchor: Floats, offset: Floats, deviations: Floats, moments: Moments, origin: Floats
) -> GroupEstimates:
    """Compute `estimate_mean` from the results of `centre_samples`."""
    size = deviations.shape[-1]
    fields = [(anchor - origin) + offset]
    if moments >= Moments.VARIANCE:
        fields.append(cross_products(deviations, moments) / (size * max(size - 1, 1)))
    if moments == Moments.THIRD_CUMULANT:
        fields.append((deviations * deviations * deviations).sum(axis=-1) / size**3)
    return tuple(fields)


def _curves(
    terms: list[Floats], totals: Floats, contrast: Floats, unit: float, splits: Splits
) -> Curves:
    """Return the `Curves` of a batch of permutations, from the ``terms`` of `Mean.curves_of`.

    The last group's sums are the totals minus the others'. With two groups o is 0 or 1, so the sum
    of o**2 is that of o. Multiplying by ``unit`` undoes the scaling of o.
    """
    sums = np.empty((len(contrast), 5, len(splits)))
    for group_sums, masks in zip(sums, splits.masks[:-1], strict=False):
        group_sums[: len(terms)] = masked_column_sums(masks, terms)
    sums[-1, : len(terms)] = totals[:, None] - sums[:-1, : len(terms)].sum(axis=0)
    if len(terms) == 4:
        sums[:, 4] = sums[:, 1]
    curves = curves_of_means(sums, np.array(splits.sizes, float), contrast)
    return Curves(*(x * unit**power for x, power in zip(curves, (0, 1, 0, 1, 2), strict=True)))


class Mean(FunctionOfMeans, RatioOfSums, HasCurves, CanBeProportion):
    """The mean of each response."""

    traits = Traits(
        "mean",
        Kind.MEAN,
        cost=Cost.SUMS,
        is_location=True,
        is_unbiased=True,
    )

    def __init__(self, pool: Pool) -> None:
        super().__init__(pool)
        distances = np.abs(thinned(pool.values) - pool.centre[:, None])
        self.scale = np.maximum(distances.mean(axis=1), pool.mad)

    def estimate(self, samples: Floats, moments: Moments, origin: Floats) -> GroupEstimates:
        return estimate_mean(samples, moments, origin)

    def estimate_weighted(
        self, samples: Floats, weights: Floats, size: Floats
    ) -> tuple[Floats, Floats]:
        return centred(samples - self.pool.centre[:, None, None], weights)

    def influence(self, sample: Floats) -> Floats:
        return sample

    @cached_property
    def _centred_samples(self) -> list[tuple[Floats, Floats, Floats]]:
        return [centre_samples(self.pool.sample(g)[:, None]) for g in range(len(self.pool.sizes))]

    def observed_from(self, origin: Floats, moments: Moments) -> Estimates:
        groups = self._centred_samples
        return Estimates.stack(_from_deviations(*group, moments, origin) for group in groups)

    @cached_property
    def residuals(self) -> list[Floats]:
        return [deviations[:, 0] for *_, deviations in self._centred_samples]

    def are_binary(self) -> Booleans:
        return self.pool.are_binary()

    def ratio_terms(self) -> tuple[Floats, None]:
        return self.pool.values - self.pool.centre[:, None], None

    def has_curves(self, scheme: Scheme) -> bool:
        # Enumerated permutations often tie, and only the test itself detects ties reliably.
        return not scheme.exact

    def curves_of(self, contrast: Floats) -> Callable[[Any], Curves]:
        shifts = contrast / (contrast @ contrast)  # The smallest shifts that add 1 to the effect.
        unit = np.ptp(shifts)
        # o is each observation's shift, scaled to [0, 1], and r the data with the effect removed.
        o = self.pool.in_drawn_order(((shifts - shifts.min()) / unit)[self.pool.codes])
        effect = contrast @ self.on_observed(Moments.ESTIMATE).theta.ravel()
        r = self.centred[0] - effect * unit * o
        r -= r.mean()
        terms = [r, o, r * r, r * o, *([o * o] if len(contrast) > 2 else [])]
        return partial(_curves, terms, np.array([x.sum() for x in terms]), contrast, unit)

    def n_features(self, moments: Moments) -> int:
        d = self.dimension
        # As an integer, ``moments`` is the highest power that is needed.
        return d + d * (d + 1) // 2 if moments == Moments.COVARIANCE else d * moments

    def features(self, x: Floats, moments: Moments) -> Iterator[Floats]:
        yield x
        if moments == Moments.COVARIANCE:
            yield from (x[i] * x[: i + 1] for i in range(len(x)))
        elif moments >= Moments.VARIANCE:
            yield x * x
        if moments == Moments.THIRD_CUMULANT:
            yield x * x * x

    def combine(
        self, raw_moments: Floats, size: Any, moments: Moments
    ) -> tuple[Estimates, Booleans]:
        d = self.dimension
        means = raw_moments[:, :d]
        if moments == Moments.ESTIMATE:
            return Estimates(means), np.zeros(raw_moments[:, 0].shape, bool)
        squared_means = means * means
        third = None
        if moments == Moments.COVARIANCE:
            products = raw_moments[:, d:]
            for i, end in enumerate(diagonal(d)):
                products[:, end - i : end + 1] -= means[:, i, None] * means[:, : i + 1]
            variances = products[:, diagonal(d)]
        else:
            variances = products = raw_moments[:, d : 2 * d]
            variances -= squared_means
        if moments == Moments.THIRD_CUMULANT:
            third = (raw_moments[:, 2 * d :] - means * (3 * variances + squared_means)) * (
                1 / size**2
            )
        cancelled = variances < np.multiply(
            squared_means, CANCELLATION_THRESHOLD, out=squared_means
        )
        products *= 1 / np.maximum(size - 1, 1)
        any_cancelled = cancelled[:, 0] if d == 1 else np.logical_or.reduce(cancelled, axis=1)
        return Estimates(means, products, third), any_cancelled
