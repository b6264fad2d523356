"""Distributions with mean 0 and variance 1, and the shifts that make other parameters equal."""

from functools import cache

import numpy as np
from scipy import optimize, special, stats


def lognormal(sigma):
    return lambda z: np.expm1(sigma * z - sigma**2 / 2) / np.sqrt(np.expm1(sigma**2))


def like(distribution):
    """Return a shape that interpolates a table of quantiles, which is much faster than ``ppf``."""
    knots = np.linspace(-6, 6, 4001)
    values = (distribution.ppf(special.ndtr(knots)) - distribution.mean()) / distribution.std()
    return lambda z: np.interp(z, knots, values)


# Each takes a standard normal value to the same quantile of the shape.
TUNING = {"normal": lambda z: z, "moderate skew": lognormal(0.4), "strong skew": lognormal(0.8)}
# No threshold was tuned to these, except the first three for variances, and the correction's
# factor for several responses.
HELD_OUT = {
    "uniform": like(stats.uniform()),
    "Laplace": like(stats.laplace()),
    "gamma(2)": like(stats.gamma(2)),
    "beta(5, 1)": like(stats.beta(5, 1)),
    "Gumbel": like(stats.gumbel_r()),
    "counts": like(stats.nbinom(2, 0.4)),
}
SHAPES = TUNING | HELD_OUT
_EVEN = special.ndtri((np.arange(200_000) + 0.5) / 200_000)


def draw(rng, shape, size):
    return SHAPES[shape](rng.normal(size=size))


@cache
def centre(shape, statistic):
    x = SHAPES[shape](_EVEN)
    return {"median": np.median(x), "trimmed": stats.trim_mean(x, 0.2)}.get(statistic, 0.0)


@cache
def spread(shape, statistic):
    """Return the statistic's large-sample standard error, times the root of the sample size.

    For a variance, that is the error of the logarithm of the mean absolute deviation.
    """
    x = SHAPES[shape](_EVEN[25::50])
    if statistic in ("median", "quartile"):
        p = 0.5 if statistic == "median" else 0.75
        return np.sqrt(p * (1 - p)) * np.ptp(np.quantile(x, [p - 0.1, p + 0.1])) / 0.2
    if statistic in ("trimmed", "trimmed mean", "pseudo-median"):  # The last, roughly.
        return x.clip(*np.quantile(x, [0.2, 0.8])).std() / 0.6
    return stats.variation(np.abs(x - np.median(x))) if statistic == "variance" else 1.0


def standard_error(sds, sizes):
    """Of the first group's mean less the best weighted mean of the others."""
    variances = np.square(sds[: len(sizes)]) / sizes
    return np.sqrt(variances[0] + 1 / np.sum(1 / variances[1:]))


@cache
def wilcoxon_shift(shape, ratio):
    """Return the shift of the second group that makes P(X < Y) one half."""
    x = SHAPES[shape](_EVEN)
    return optimize.brentq(lambda s: np.searchsorted(ratio * x, x + s).mean() / len(x) - 0.5, -9, 9)


@cache
def wilcoxon_effect(shape, ratio, sizes, effect):
    """Return the further shift that moves the logit of P(X < Y) by ``effect`` standard errors."""
    x = SHAPES[shape](_EVEN[25::50])
    a, b = ratio * x, x + wilcoxon_shift(shape, ratio)
    error = standard_error([np.searchsorted(b, a).std(), np.searchsorted(a, b).std()], sizes)
    target = len(x) * special.expit(4 * effect * error / len(x))
    return optimize.brentq(lambda s: np.searchsorted(a, b + s).mean() - target, -99, 99)
