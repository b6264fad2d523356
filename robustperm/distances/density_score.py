"""Estimates of the density score f'/f at each pooled rank, for the Khmaladze transform.

The density f comes from Silverman's adaptive kernel estimate, with the normal kernel phi:

    f(x) = mean_j phi((x - x_j) / h_j) / h_j,    h_j = h * sqrt(G / pilot(x_j)),
    h = widening * 0.9 * min(sd, IQR / 1.34) * N**(-1/5).

Here N is the total size of both samples, pilot is the estimate with the fixed bandwidth h, and G is
the geometric mean of the pilot(x_j). An IQR of 0 is ignored. Beyond 64 values, the x_j are the
means of 64 bins of adjacent values, weighted by their sizes.

Chung and Olivares (2019, section 5) use an adaptive kernel estimate, but give no bandwidth;
`pooled_sample_score` approximates theirs, with widening = 1, and our own pooling, bins and
bandwidth. `within_sample_score` is this library's own: it estimates within each sample, with
widening = 1.5, and on a log scale for a sample that is right-skewed.

The transform regresses on the score and a constant, so scores are centred and their scale is
arbitrary.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from robustperm._typing import Floats
from robustperm._user_functions import as_reals

_MOST_NODES = 64  # The kernel sums run over bin means, so their cost does not grow with N.
_WIDENING = 1.5  # A derivative needs more smoothing than Silverman's rule gives a density.
_MIN_LOG_OFFSET = 0.05  # The least c in log(x + c), relative to the median less the minimum.


def within_sample_score(samples: list[Floats]) -> Floats:
    """Estimate the score in each sorted, standardized sample, and average at equal quantiles.

    Each sample is scaled to variance 1 and weighted by its size, and a constant one is left out.
    Pooling the values first would lose power: if the shapes differ, their mixture has bumps whose
    score absorbs the very difference under test.
    """
    n_total = sum(map(len, samples))
    score = np.zeros(n_total)
    for x in samples:
        if x[-1] > x[0]:
            sample_score = _log_scale_score((x - x[0]) / x.std(), n_total)
            score += len(x) * np.interp(_rank_levels(n_total), _rank_levels(len(x)), sample_score)
    return score - score.mean()


def pooled_sample_score(values: Floats) -> Floats:
    """Estimate the score from the aligned, pooled and sorted values, as a single sample."""
    if values[-1] == values[0]:
        return np.zeros(len(values))
    score = _adaptive_kernel_score((values - values[0]) / values.std(), len(values), widening=1.0)
    return score - score.mean()


def known_score(function: Callable[..., Any], reference: Floats, n_total: int) -> Floats:
    """Evaluate the user's f'/f, and interpolate it to ``n_total`` ranks with mean 0 and variance 1.

    The function is called on the sorted reference sample, whose values surely lie in its support.
    """
    values = as_reals(function(reference.copy()), "score")
    if values.shape != reference.shape or not np.isfinite(values).all():
        raise ValueError(
            "score must take an array of the reference group's values, and return a finite f'/f "
            "for each."
        )
    scaled = values / (np.abs(values).max() or 1.0)
    score = np.interp(_rank_levels(n_total), _rank_levels(len(values)), scaled)
    return (score - score.mean()) / (score.std() or 1.0)


def _rank_levels(size: int) -> Floats:
    """Return the quantile levels (i - 1/2) / size of the ranks i = 1, ..., size."""
    return (np.arange(size) + 0.5) / size


def _log_scale_score(x: Floats, n_total: int) -> Floats:
    """Estimate the score of a sorted sample with minimum 0, on a log scale if it is right-skewed.

    A kernel blurs the sharp edge of a right-skewed density, and u = log(1 + x / c) removes that
    edge. By the change of variables, score_x = (score_u - 1) / (x + c).
    """
    n_trimmed = len(x) // 50
    low = x[n_trimmed]
    median = x[len(x) // 2]
    high = x[-1 - n_trimmed]
    skew = low + high - 2 * median
    if skew <= 1e-6 * (high - low):  # Left-skewed, or symmetric but for rounding error.
        return _adaptive_kernel_score(x, n_total, _WIDENING)
    # Unless its floor applies, this offset c makes the 2%, 50% and 98% quantiles equally spaced on
    # the log scale. If the median is 0, the floor is relative to the standard deviation, 1.
    offset = max((median * median - low * high) / skew, _MIN_LOG_OFFSET * (median or 1.0))
    return (_adaptive_kernel_score(np.log1p(x / offset), n_total, _WIDENING) - 1) / (x + offset)


def _adaptive_kernel_score(x: Floats, n_total: int, widening: float) -> Floats:
    """Return the adaptive kernel estimate of f'/f at sorted ``x``, with h times ``widening``.

    The kernels sit at the means of bins of adjacent values, between which f'/f is interpolated.
    """
    edges = np.linspace(0, len(x), min(len(x), _MOST_NODES) + 1).round().astype(int)
    weights = np.diff(edges) / len(x)
    nodes = np.add.reduceat(x, edges[:-1]) / np.diff(edges)
    sd_from_iqr = (x[3 * len(x) // 4] - x[len(x) // 4]) / 1.34
    h = widening * 0.9 * min(x.std(), sd_from_iqr or np.inf) * n_total**-0.2
    differences = nodes[:, None] - nodes
    pilot = np.exp(-0.5 * (differences / h) ** 2) @ weights
    geometric_mean = np.exp(weights @ np.log(pilot))
    local_h = h * np.sqrt(geometric_mean / pilot)
    kernels = np.exp(-0.5 * (differences / local_h) ** 2) * (weights / local_h)
    density = kernels.sum(axis=1)  # Up to a constant, which cancels.
    derivative = -(kernels * differences / local_h**2).sum(axis=1)
    return np.interp(x, nodes, derivative / density)
