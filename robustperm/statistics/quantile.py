"""Medians and other quantiles."""

from dataclasses import replace
from functools import cached_property, lru_cache

import numpy as np
from scipy.special import betainc

from robustperm._caution import Caution, Diagnostic, Invalidates
from robustperm._typing import Booleans, Floats
from robustperm.statistics.estimates import Moments, divide_or_zero
from robustperm.statistics.order_statistics import OrderStatisticParameter, Weights
from robustperm.statistics.pool import Pool
from robustperm.statistics.traits import Kind, Traits
from robustperm.statistics.weighted import centred, in_order, mean_between

_FEWEST_BEYOND = 5
_ATOM, _HEAVY_ATOM = 0.25, 0.4  # Shares that call for a second opinion, and for a caution.
_NEGLIGIBLE = 1e-21  # Without such weights, a quantile needs about 10 sqrt(n) order statistics.


def _bootstrap_chances(rank: int, size: int) -> Floats:
    """The chance that a bootstrap sample's order statistic ``rank`` is each original one."""
    edges = np.arange(size + 1) / size
    below, above = (
        betainc(rank + 1, size - rank, edges),
        betainc(size - rank, rank + 1, edges[::-1]),
    )
    # Each tail is differenced from its own end, which keeps tiny chances accurate.
    chances = np.where(below[1:] < above[:-1], np.diff(below), -np.diff(above))
    return np.where(chances < _NEGLIGIBLE, 0.0, chances)


@lru_cache(maxsize=16)
def _quantile_weights(q: float, size: int) -> Weights:
    """Between two order statistics, both sets of weights are interpolated as the estimate is."""
    if size == 1:
        return Weights.of(np.ones(1), np.ones(1), 1.0, 0)
    position = (size - 1) * q
    if abs(position - round(position)) < 1e-9:  # As with 0.07 * 100.
        position = round(position)
    lower = min(int(position), size - 2)
    share = position - lower
    estimate = np.zeros(size)
    estimate[lower : lower + 2] = 1 - share, share
    spread = (1 - share) * _bootstrap_chances(lower, size) + share * _bootstrap_chances(
        lower + 1, size
    )
    return Weights.of(estimate, spread, 1.0, round(position))


class QuantileParameter(OrderStatisticParameter):
    """The variance is the exact bootstrap one (Chung and Romano 2013, section 4)."""

    traits = Traits(
        "median",
        Kind.QUANTILE,
        safeguard="order statistics",
        is_location=True,
    )

    def __init__(self, pool: Pool, q: float = 0.5) -> None:
        super().__init__(pool)
        self.q, name = q, "median" if q == 0.5 else f"{q:g} quantile"
        self.traits = replace(self.traits, name=name, quantile=q)

    def on_pool(self, pool: Pool) -> "QuantileParameter":
        return type(self)(pool, self.q)

    def weights(self, size: int) -> Weights:
        return _quantile_weights(self.q, size)

    def mean_square(self, estimate: Floats, mean: Floats, square: Floats) -> Floats:
        return square - estimate * (2 * mean - estimate)

    def influence_given(self, samples: Floats, ordered: Floats) -> Floats:
        neighbours = np.flatnonzero(self.weights(samples.shape[-1]).estimate)
        low, high = ordered[..., neighbours[:1]], ordered[..., neighbours[-1:]]
        return (samples > low).astype(float) - (samples < high)

    def estimate_weighted(
        self, samples: Floats, shares: Floats, size: Floats
    ) -> tuple[Floats, Floats]:
        """As for ``size`` equal rows, each of which takes its slice of the quantile function."""
        ordered, edges = in_order(samples, shares)
        position = (size - 1) * self.q
        theta = mean_between(ordered, edges, position / size, (position + 1) / size)
        lower, share = np.divmod(position + 1e-9, 1)
        below = sum(
            w * betainc(rank + 1, np.maximum(size - rank, 1e-9), edges)
            for rank, w in ((lower, 1 - share), (lower + 1, share))
        )
        variance = np.vecdot(np.diff(below), (ordered - theta) ** 2)
        signs = centred(np.sign(samples - theta), shares)[1]
        stretch = divide_or_zero(variance * (size[:, 0] - 1), np.vecdot(signs * signs, shares))
        return theta[..., 0] - self.pool.centre[:, None], signs * np.sqrt(stretch)[..., None]

    def diagnostics(self) -> dict[Diagnostic, Booleans]:
        few = np.full(len(self.pool.values), self._has_few_beyond(min(self.pool.sizes)))
        return {Diagnostic.TIES: self._atoms.max(axis=0) > _ATOM, Diagnostic.FEW_BEYOND: few}

    def cautions(self, moments: Moments) -> list[Caution]:
        start = f"The standard error of the {self.traits.name} is unreliable in the group"
        end = "so the p-value can be trusted only if the groups have the same distribution."
        for label, size, atoms in zip(self.pool.labels, self.pool.sizes, self._atoms, strict=True):
            if self._has_few_beyond(size):
                text = f"{start} {label!r}: fewer than {_FEWEST_BEYOND} rows lie beyond it, {end}"
                return [Caution(text, Invalidates.AT_THESE_SIZES, Diagnostic.FEW_BEYOND)]
            if atoms.max() > _HEAVY_ATOM:
                text = f"{start} {label!r}: heavy ties lie at the {self.traits.name}, {end}"
                return [Caution(text, diagnostic=Diagnostic.TIES)]
        return []

    def _has_few_beyond(self, size: int) -> bool:
        return size * min(self.q, 1 - self.q) < _FEWEST_BEYOND - 1e-9

    @cached_property
    def _atoms(self) -> Floats:
        return np.array([[self.largest_atom(x) for x in own] for own in self.pool.samples()])

    def largest_atom(self, column: Floats) -> float:
        """The most that one repeated value has of the estimate's bootstrap distribution."""
        ordered = np.sort(column)
        if not (ordered[2:] == ordered[:-2]).any():
            return 0.0
        _, starts, counts = np.unique(ordered, return_index=True, return_counts=True)
        return float(np.add.reduceat(self.weights(len(ordered)).spread, starts)[counts > 2].max())
