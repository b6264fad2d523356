"""Resampled means of a huge sample: exact for its K most extreme units, and normal for the rest.

Let f hold a unit's features, which are its values and their products (see `Mean.features`). Let the
M = N - K other units have the mean m and the covariance matrix R R' of f. If a permutation gives
M_g of them to group g, then by the central limit theorem for sampling without replacement

    their sum of f = M_g m + R (w_g - M_g / M * sum_h w_h),    w_g = sqrt(M_g) z_g,

for independent standard normal vectors z_g. Under sign flips, the squares do not change, and the
sum of the values x is normal with mean 0 and covariance sum(x x'). Either sum has exactly the right
mean and covariance. No term of it exceeds 1 / sqrt(K) of the root of the total sum of squares, so
the skewness and kurtosis of the data lie mostly in the K units.

Finding those units takes O(N) once, and a resample takes O(K). The method is this library's own.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from robustperm._typing import Floats, Integers
from robustperm.resampling.run import CACHE_WORDS, Workload
from robustperm.resampling.scheme import Requested, Scheme
from robustperm.resampling.splits import masked_column_sums, signed_sums
from robustperm.resampling.top_k import StratumDraws, TopKBlock, TopKFlips, TopKPermutations
from robustperm.statistics.base import Parameter
from robustperm.statistics.estimates import Estimates, Moments, diagonal, divide_or_zero
from robustperm.statistics.mean import Mean
from robustperm.statistics.pool import Pool, middle

MIN_TOP = 512  # The smallest K.
# K is raised until the smallest group expects this many of the K units for each component.
_TOP_IN_SMALLEST_GROUP = 25
_MIN_SAVING = 4  # With fewer than this many times K units, all are resampled one by one.
_MAX_CACHED_WORDS = 2**20


def n_top_units(sizes: Integers, dimension: int) -> int:
    """Return K for groups of these sizes. It is their total if the approximation saves little."""
    total = int(sizes.sum())
    needed = max(MIN_TOP, _TOP_IN_SMALLEST_GROUP * dimension * total // int(sizes.min()))
    return needed if _MIN_SAVING * needed < total else total


class _Stratum(NamedTuple):
    """The values (component, unit) of a stratum's K units and of the others, less ``centre``."""

    top: Floats
    others: Floats
    centre: Floats


def _divide(values: Floats, n_top: int, is_centred: bool) -> _Stratum:
    """Separate the K most extreme units, in an order that does not depend on that of the data.

    ``values`` are overwritten. If ``is_centred``, the origin moves to the mean of the others.
    """
    d, n = values.shape
    sd = np.sqrt(np.vecdot(values, values) / n)
    # A slight asymmetry keeps different values, such as x and -x, from tying.
    origin = 1e-7 * np.sqrt(np.arange(2, d + 2)) * sd
    if is_centred:
        origin += _dominant_values(values, 1e-9 * sd, n - n_top)
    z = values - origin[:, None]
    np.square(z, out=z)
    chosen = _largest(z[0] if d == 1 else divide_or_zero(np.ones(d), sd**2) @ z, n_top)
    top = values[:, chosen]
    # Fill the gaps from the end, which spares a copy of the others.
    n_others = n - n_top
    is_gap = chosen < n_others
    last = np.setdiff1d(np.arange(n_others, n), chosen[~is_gap], assume_unique=True)
    values[:, chosen[is_gap]] = values[:, last]
    others = values[:, :n_others]
    centre = np.zeros((d, 1))
    if is_centred:
        centre = (others if n_others else top).mean(axis=1, keepdims=True)
        others -= centre
    return _Stratum(top.take(canonical_order(top), axis=1) - centre, others, centre)


def canonical_order(values: Floats) -> Integers:
    """Return an order of the units (component, unit) that rounding errors cannot change.

    It sorts one combination of the components, in which only equal units are likely to tie.
    """
    sd = np.sqrt(np.vecdot(values, values))
    return (divide_or_zero(np.sqrt(np.arange(len(values)) + np.pi), sd) @ values).argsort()


def _dominant_values(values: Floats, tolerance: Floats, count: int) -> Floats:
    """Return for each component the value that ``count`` units have, or 0 if there is none.

    Measuring from it leaves the other units constant, so that rare events are permuted exactly.
    """
    subsample = values[:, :: values.shape[1] // 256 + 1]
    medians = middle(subsample)
    for part, needed in ((subsample, subsample.shape[1] / 2), (values, count)):
        counts = (np.abs(part - medians[:, None]) <= tolerance[:, None]).sum(axis=1)
        if not (is_dominant := counts >= needed).any():
            break
    return medians * is_dominant


def _largest(values: Floats, count: int) -> Integers:
    """Return the indices of the ``count`` largest values, in no order.

    A subsample's ``count``-th largest is at most the whole's, so only larger values are selected
    from. That also avoids NumPy's slow selection among many ties.
    """
    subsample = values[:: max(math.isqrt(len(values) // count), 1)]
    threshold = np.sort(subsample)[-count]
    (larger,) = np.nonzero(values > threshold)
    if len(larger) < count:
        return np.append(larger, np.flatnonzero(values == threshold)[: count - len(larger)])
    return larger[np.argpartition(values[larger], -count)[-count:]]


def _square_root(covariance: Floats) -> Floats:
    """Return R with R R' = ``covariance``, as a continuous function of it. It may be singular."""
    sd = np.sqrt(covariance.diagonal().clip(0))
    eigenvalues, eigenvectors = np.linalg.eigh(divide_or_zero(covariance, np.outer(sd, sd)))
    return sd[:, None] * (eigenvectors * np.sqrt(eigenvalues.clip(0))) @ eigenvectors.T


class TopKMeans(Mean):
    """The sum over strata of each group's mean, when units are permuted within strata.

    ``strata`` has each stratum's values (component, unit), which are overwritten, and ``counts``
    (stratum, group) its group sizes. The working units and the observed estimates are those of
    ``source``. The pool has the groups' sizes, but only the K units' values.
    """

    _scheme_type: type[TopKPermutations | TopKFlips] = TopKPermutations
    _is_centred = True

    def __init__(self, strata: list[Floats], counts: Integers, source: Parameter) -> None:
        self._counts = counts
        self._source = source
        self._strata = [
            _divide(values, n_top_units(sizes[sizes > 0], len(values)), self._is_centred)
            for values, sizes in zip(strata, counts, strict=True)
        ]
        top = np.hstack([stratum.top for stratum in self._strata])
        sizes = tuple(counts.sum(axis=0).tolist())
        labels = tuple(range(len(sizes)))
        pool = Pool.from_rows(top, np.zeros(top.shape[1], np.intp), sizes, labels)
        super().__init__(replace(pool, values=top, exponent=source.exponent))
        self.scale = np.ldexp(self.scale, pool.exponent)
        self.rounding_tolerance = source.rounding_tolerance
        self._cached_terms: dict[Moments, list[tuple[Floats, ...]]] = {}
        self._cached_estimates: dict[tuple[Scheme, bytes, Moments], Estimates] = {}

    def observed_from(self, origin: Floats, moments: Moments) -> Estimates:
        return self._source.estimates(moments)

    def scheme(self, requested: Requested, seed: int) -> Scheme:
        """Return the scheme whose resamples `on_splits` takes."""
        n_top = [stratum.top.shape[1] for stratum in self._strata]
        return self._scheme_type(self._counts, n_top, requested, seed)

    def workload(self, moments: Moments) -> Workload:
        return Workload(4 * len(self.pool.sizes) * self.n_features(moments), at_least=2048)

    def _terms(self, moments: Moments) -> list[tuple[Floats, ...]]:
        """Return for each stratum the K units' features, and the others' m and R."""
        if moments not in self._cached_terms:
            self._cached_terms[moments] = [
                (self.stacked_features(top, moments), *self._normal_limit(others, moments))
                for top, others, _ in self._strata
            ]
        return self._cached_terms[moments]

    def _feature_batches(self, values: Floats, moments: Moments) -> Iterator[Floats]:
        size = max(CACHE_WORDS // 8 // self.n_features(moments), 1024)
        for start in range(0, values.shape[1], size):
            yield self.stacked_features(values[:, start : start + size], moments)

    def _normal_limit(self, others: Floats, moments: Moments) -> tuple[Floats, Floats]:
        """Return m (feature, 1) and R."""
        count = self.n_features(moments)
        n = max(others.shape[1], 2)
        totals = np.zeros(count)
        products = np.zeros((count, count))
        for features in self._feature_batches(others, moments):
            totals += features.sum(axis=1)
            products += features @ features.T
        covariance = (products - np.outer(totals, totals) / n) / (n - 1)
        return totals[:, None] / n, _square_root(covariance)

    def on_splits(self, splits: Any, moments: Moments) -> Estimates:
        """Return the estimates, which are kept for the intervals while memory allows."""
        key = splits.scheme, splits.indices.tobytes(), moments
        if (estimates := self._cached_estimates.get(key)) is None:
            estimates = self._on_block(splits, moments)
            size = sum(field.size for field in estimates.fields)
            if size * (len(self._cached_estimates) + 1) <= _MAX_CACHED_WORDS:
                self._cached_estimates[key] = estimates
        return estimates.map(np.copy)

    def _on_block(self, resamples: TopKBlock, moments: Moments) -> Estimates:
        parts = []
        draws = resamples.scheme.draw(resamples.indices)
        for block, sizes, stratum, terms in zip(
            draws, self._counts, self._strata, self._terms(moments), strict=True
        ):
            n = sizes[sizes > 0, None, None].astype(float)
            estimates, _ = self.combine(self._feature_sums(block, *terms) / n, n, moments)
            parts.append(estimates._replace(theta=estimates.theta + stratum.centre))
        estimates = self._joined([part.fields for part in parts])
        if estimates.cov is not None:  # Rounding can leave a constant group a negative variance.
            is_packed = moments == Moments.COVARIANCE
            variances = diagonal(self.dimension) if is_packed else slice(None)
            estimates.cov[:, variances] = estimates.cov[:, variances].clip(0)
        return estimates

    def _feature_sums(self, block: StratumDraws, top: Floats, mean: Floats, root: Floats) -> Floats:
        """Return the sums of the features, of shape (group, feature, resample)."""
        sums = np.array([masked_column_sums(masks, top) for masks in block.masks])
        n_others = block.n_others[:, None]
        if total := n_others[..., 0].sum():
            w = np.sqrt(n_others) * block.normals(len(root))
            sums += n_others * mean + root @ (w - n_others / total * w.sum(axis=0))
        return sums

    def _joined(self, strata: list[list[Floats]]) -> Estimates:
        return Estimates(*(sum(fields[1:], fields[0]) for fields in zip(*strata, strict=True)))


class TopKFlippedMeans(TopKMeans):
    """Each group's mean under sign flips. The groups are the strata, so ``counts`` is diagonal."""

    _scheme_type = TopKFlips
    _is_centred = False

    def _normal_limit(self, others: Floats, moments: Moments) -> tuple[Floats, Floats]:
        """Return the others' sums of the features (feature, 1), and the root of sum(x x')."""
        totals = np.zeros(self.n_features(moments))
        for features in self._feature_batches(others, moments):
            totals += features.sum(axis=1)
        return totals[:, None], _square_root(others @ others.T)

    def _feature_sums(
        self, block: StratumDraws, top: Floats, totals: Floats, root: Floats
    ) -> Floats:
        d = self.dimension
        sums = (totals + top.sum(axis=1, keepdims=True)).repeat(len(block.indices), axis=1)
        sums[:d] = signed_sums(block.masks[0], top[:d]) + root @ block.normals(d)[0]
        return sums[None]

    def _joined(self, strata: list[list[Floats]]) -> Estimates:
        return Estimates(*map(np.concatenate, zip(*strata, strict=True)))
