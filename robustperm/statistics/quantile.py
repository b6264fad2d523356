"""Medians and other quantiles, with a bootstrap variance that needs no simulation.

The estimate theta is the sample quantile, interpolated as by `numpy.quantile`. For sorted values
x_(1), ..., x_(n) and theta = x_(r), its variance is estimated by the bootstrap mean squared error,

    v = sum(p_i (x_(i) - theta)**2),    p_i = B(i / n) - B((i - 1) / n),

where B is the distribution function of Beta(r, n - r + 1), so that p_i is the probability that a
bootstrap sample's r-th order statistic is x_(i). The studentized median is example 2.2 of Chung and
Romano (2013): n v is the estimator of their section 4, for a term of their equation 2.7. Between
two order statistics the library interpolates p as it does theta, so v is no longer the exact
bootstrap value.
"""

from dataclasses import replace
from functools import cached_property, lru_cache

import numpy as np
from scipy.special import betainc, betaln

from robustperm import _thresholds
from robustperm._caution import Caution, Diagnostic, Invalidates
from robustperm._typing import Booleans, Floats
from robustperm.statistics.estimates import Moments, divide_or_zero
from robustperm.statistics.order_statistics import OrderStatisticParameter, Weights
from robustperm.statistics.pool import Pool
from robustperm.statistics.traits import Kind, Traits
from robustperm.statistics.weighted import centred, in_order, mean_between

# Above this `largest_atom` the data get a caution, since one tied value holds too much of p for v.
_HEAVY_ATOM = 0.4
_NEGLIGIBLE = 1e-21  # Dropping smaller weights leaves about 10 sqrt(n) order statistics.


def _bootstrap_probabilities(rank: int, size: int) -> Floats:
    """Return the probabilities p_i for the order statistic at ``rank``, counted from 0."""
    edges = np.arange(size + 1) / size
    below = betainc(rank + 1, size - rank, edges)
    above = betainc(size - rank, rank + 1, edges[::-1])
    # Each tail is differenced from its own end, which keeps tiny probabilities accurate.
    probabilities = np.where(below[1:] < above[:-1], np.diff(below), -np.diff(above))
    return np.where(probabilities < _NEGLIGIBLE, 0.0, probabilities)


def _bootstrap_cdf(position: Floats, size: Floats, edges: Floats) -> Floats:
    """Return B at the ``edges``, interpolated between the two ranks around ``position``.

    With I the regularized incomplete beta function, the lower rank follows from the upper by

        I_x(a, b + 1) = I_x(a + 1, b) + x**a (1 - x)**b / (a beta(a, b + 1)).

    B is the tail probability of a binomial count. It is taken as 0 or 1 wherever Hoeffding's bound,
    exp(-2 n distance**2), puts it within `_NEGLIGIBLE` of that.

    Shapes: position and size (resample, 1); edges (component, resample, edge).
    """
    lower, fraction = np.divmod(position + 1e-9, 1)  # Rounding must not lower a whole rank.
    a = lower + 1
    b = np.maximum(size - a, 1e-9)  # The floor keeps I defined at a rank beyond the last.
    centre = a / (a + b)
    radius = np.sqrt(-np.log(_NEGLIGIBLE) / (2 * size)) + 1 / size
    is_above = edges >= np.minimum(centre + radius, 1.0)
    is_needed = (edges > np.maximum(centre - radius, 0.0)) & ~is_above
    log_factor = -np.log(a) - betaln(a, b + 1)
    a, b, fraction, log_factor = (
        np.broadcast_to(x, edges.shape)[is_needed] for x in (a, b, fraction, log_factor)
    )
    x = edges[is_needed]
    step = np.exp(a * np.log(x) + b * np.log1p(-x) + log_factor)
    cdf = is_above.astype(float)
    cdf[is_needed] = betainc(a + 1, b, x) + (1 - fraction) * step
    return cdf


@lru_cache(maxsize=16)
def _quantile_weights(q: float, size: int) -> Weights:
    """Return the weights of the q quantile, interpolated between two order statistics."""
    if size == 1:
        return Weights.of(np.ones(1), np.ones(1), factor=1.0, anchor=0)
    position = (size - 1) * q
    if abs(position - round(position)) < 1e-9:  # Whole but for rounding, as 0.07 * 100 is.
        position = round(position)
    lower = min(int(position), size - 2)
    fraction = position - lower
    estimate = np.zeros(size)
    estimate[lower : lower + 2] = 1 - fraction, fraction
    p_lower = _bootstrap_probabilities(lower, size)
    p_upper = _bootstrap_probabilities(lower + 1, size)
    variance = (1 - fraction) * p_lower + fraction * p_upper
    return Weights.of(estimate, variance, factor=1.0, anchor=round(position))


class QuantileParameter(OrderStatisticParameter):
    """The q quantile of each response."""

    traits = Traits(
        "median",
        Kind.QUANTILE,
        safeguard="order statistics",
        is_location=True,
    )

    def __init__(self, pool: Pool, q: float = 0.5) -> None:
        super().__init__(pool)
        self.q = q
        name = "median" if q == 0.5 else f"{q:g} quantile"
        self.traits = replace(self.traits, name=name, quantile=q)

    def on_pool(self, pool: Pool) -> "QuantileParameter":
        return type(self)(pool, self.q)

    def weights(self, size: int) -> Weights:
        return _quantile_weights(self.q, size)

    def mean_square(self, estimate: Floats, mean: Floats, square: Floats) -> Floats:
        return square - estimate * (2 * mean - estimate)

    def influence_from_sorted(self, samples: Floats, ordered: Floats) -> Floats:
        """Return the sign of x - theta, by comparing x with the order statistics around theta."""
        neighbours = np.flatnonzero(self.weights(samples.shape[-1]).estimate)
        low = ordered[..., neighbours[:1]]
        high = ordered[..., neighbours[-1:]]
        return (samples > low).astype(float) - (samples < high)

    def estimate_weighted(
        self, samples: Floats, weights: Floats, size: Floats
    ) -> tuple[Floats, Floats]:
        """Return the weighted quantile and its influence values.

        This is the library's own extension, in which equal weights give the unweighted result.
        With n the effective ``size`` and h = (n - 1) q, theta is the mean of the weighted quantile
        function from h / n to (h + 1) / n. In v, the cumulative weights replace i / n. The
        influence values are the centred signs of x - theta, scaled so that their weighted mean
        square is (n - 1) v. As in `on_rows`, the estimate is returned minus ``pool.centre``.

        Shapes: see `GroupwiseParameter.estimate_weighted`.
        """
        ordered, edges = in_order(samples, weights)
        position = (size - 1) * self.q
        theta = mean_between(ordered, edges, position / size, (position + 1) / size)
        # Near 1, rounding can make the distribution function decrease.
        probabilities = np.diff(_bootstrap_cdf(position, size, edges)).clip(0)
        variance = np.vecdot(probabilities, (ordered - theta) ** 2)
        signs = centred(np.sign(samples - theta), weights)[1]
        variance_ratio = divide_or_zero(
            variance * (size[:, 0] - 1), np.vecdot(signs * signs, weights)
        )
        return theta[..., 0] - self.pool.centre[:, None], signs * np.sqrt(variance_ratio)[..., None]

    def diagnostics(self) -> dict[Diagnostic, Booleans]:
        few = np.full(len(self.pool.values), self._has_few_beyond(min(self.pool.sizes)))
        has_ties = self._atoms.max(axis=0) > _thresholds.TIED_PROBABILITY
        return {Diagnostic.TIES: has_ties, Diagnostic.FEW_UNITS: few}

    def cautions(self, moments: Moments) -> list[Caution]:
        start = f"The standard error of the {self.traits.name} is unreliable in the group"
        end = "so the p-value can be trusted only if the groups have the same distribution."
        for label, size, atoms in zip(self.pool.labels, self.pool.sizes, self._atoms, strict=True):
            if self._has_few_beyond(size):
                few = f"fewer than {_thresholds.FEW_BEYOND} values lie beyond it"
                text = f"{start} {label!r}: {few}, {end}"
                return [Caution(text, Invalidates.AT_THESE_SIZES, Diagnostic.FEW_UNITS)]
            if atoms.max() > _HEAVY_ATOM:
                text = f"{start} {label!r}: heavy ties lie at the {self.traits.name}, {end}"
                return [Caution(text, diagnostic=Diagnostic.TIES)]
        return []

    def _has_few_beyond(self, size: int) -> bool:
        n_beyond = size * min(self.q, 1 - self.q) + 1e-9  # 1 - q may be rounded down.
        return n_beyond < _thresholds.FEW_BEYOND

    @cached_property
    def _atoms(self) -> Floats:
        """The `largest_atom` of each observed sample, of shape (group, response)."""
        return np.array([[self.largest_atom(x) for x in sample] for sample in self.pool.samples()])

    def largest_atom(self, column: Floats) -> float:
        """Return the largest bootstrap probability p of a value that occurs over twice, or 0."""
        ordered = np.sort(column)
        if not (ordered[2:] == ordered[:-2]).any():
            return 0.0
        _, starts, counts = np.unique(ordered, return_index=True, return_counts=True)
        probabilities = np.add.reduceat(self.weights(len(ordered)).variance, starts)
        return float(probabilities[counts > 2].max())
