"""The score f'/f of a density, at each rank of two samples that share its shape."""

from collections.abc import Callable
from typing import Any

import numpy as np

from robustperm._typing import Floats
from robustperm._user_functions import as_reals

_MOST_NODES = 64  # The kernel sums run over block means, so their cost does not grow with N.
_WIDENING = 1.5  # A derivative needs more smoothing than Silverman's rule gives a density.
_CLOSEST_THRESHOLD = 0.05  # As a share of the distance from the least value to the median.


def pooled_score(samples: list[Floats]) -> Floats:
    """The average of the sorted samples' own scores, quantile by quantile.

    Pooling the values first would not do. Where the shapes differ, the mixture has bumps whose
    score absorbs the very difference that is sought.
    """
    n_rows = sum(map(len, samples))
    score = np.zeros(n_rows)
    for x in samples:
        if x[-1] > x[0]:
            own = _score_on_a_log_scale((x - x[0]) / x.std(), n_rows)
            score += len(x) * np.interp(_midranks(n_rows), _midranks(len(x)), own)
    return score - score.mean()


def plain_score(values: Floats) -> Floats:
    """As in Chung and Olivares: the adaptive kernel estimate from the pooled, aligned values."""
    if values[-1] == values[0]:
        return np.zeros(len(values))
    score = _adaptive_kernel_score((values - values[0]) / values.std(), len(values), widening=1.0)
    return score - score.mean()


def known_score(function: Callable[..., Any], reference: Floats, n_rows: int) -> Floats:
    """The user's f'/f at the reference group's quantiles, which surely lie in its support."""
    own = as_reals(function(reference.copy()), "score")
    if own.shape != reference.shape or not np.isfinite(own).all():
        raise ValueError(
            "score must take an array of the reference group's values, and return a finite f'/f "
            "for each."
        )
    score = np.interp(_midranks(n_rows), _midranks(len(own)), own / (np.abs(own).max() or 1.0))
    return (score - score.mean()) / (score.std() or 1.0)


def _midranks(size: int) -> Floats:
    return (np.arange(size) + 0.5) / size


def _score_on_a_log_scale(x: Floats, n_rows: int) -> Floats:
    """A kernel blurs the sharp edge of a right-skewed density. A shifted log removes the edge."""
    cut = len(x) // 50
    low, centre, high = x[cut], x[len(x) // 2], x[-1 - cut]
    skew = low + high - 2 * centre
    if skew <= 1e-6 * (high - low):
        return _adaptive_kernel_score(x, n_rows, _WIDENING)
    # This offset puts the three quantiles at equal distances on the log scale.
    offset = max((centre * centre - low * high) / skew, _CLOSEST_THRESHOLD * (centre or 1.0))
    return (_adaptive_kernel_score(np.log1p(x / offset), n_rows, _WIDENING) - 1) / (x + offset)


def _adaptive_kernel_score(x: Floats, n_rows: int, widening: float) -> Floats:
    """Silverman's adaptive estimate: the kernels widen where a pilot density is low."""
    edges = np.linspace(0, len(x), min(len(x), _MOST_NODES) + 1).round().astype(int)
    weights, nodes = np.diff(edges) / len(x), np.add.reduceat(x, edges[:-1]) / np.diff(edges)
    quartile_spread = (x[3 * len(x) // 4] - x[len(x) // 4]) / 1.34
    width = widening * 0.9 * min(x.std(), quartile_spread or np.inf) * n_rows**-0.2
    gaps = nodes[:, None] - nodes
    pilot = np.exp(-0.5 * (gaps / width) ** 2) @ weights
    widths = width * np.sqrt(np.exp(weights @ np.log(pilot)) / pilot)
    kernels = np.exp(-0.5 * (gaps / widths) ** 2) * (weights / widths)
    return np.interp(x, nodes, -(kernels * gaps / widths**2).sum(axis=1) / kernels.sum(axis=1))
