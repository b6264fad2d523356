"""Slow, obvious versions of the library's computations. They import nothing from it."""

from fractions import Fraction

import numpy as np

from tests.helpers import all_splits


def welch_t(a, b, axis=-1):
    variance = np.var(a, axis, ddof=1) / a.shape[axis] + np.var(b, axis, ddof=1) / b.shape[axis]
    return (np.mean(b, axis) - np.mean(a, axis)) / np.sqrt(variance)


def mean(x):
    """An estimate and its variance, in exact arithmetic when given Fractions."""
    centre = sum(x) / len(x)
    return centre, sum((value - centre) ** 2 for value in x) / (len(x) - 1) / len(x)


def signed_square(effect, variance):
    """t times |t|, which ranks as t does and needs no square root."""
    if variance == 0:
        return 0 if effect == 0 else (np.inf if effect > 0 else -np.inf)
    return effect * abs(effect) / variance


def squared_t(parameter):
    def statistic(a, b):
        (first, first_variance), (second, second_variance) = parameter(a), parameter(b)
        return signed_square(second - first, first_variance + second_variance)

    return statistic


def fractions(values):
    """The decimals as they are written, not as they are stored."""
    return [Fraction(str(value)) for value in values]


def null_values(statistic, *samples):
    pooled = [value for sample in samples for value in sample]
    splits = all_splits([len(sample) for sample in samples])
    return [statistic(*([pooled[row] for row in rows] for rows in split)) for split in splits]


def pvalues(statistic, *samples):
    """The enumerated p-values for "greater", "less" and the absolute value."""
    observed, null = statistic(*samples), null_values(statistic, *samples)
    return {
        "greater": np.mean([value >= observed for value in null]),
        "less": np.mean([value <= observed for value in null]),
        "absolute": np.mean([abs(value) >= abs(observed) for value in null]),
    }


def wald_all_equal(*samples):
    """Equation (3.3) of Chung and Romano (2013)."""
    estimates, variances = zip(*map(mean, samples), strict=True)
    weights = [1 / variance for variance in variances]
    centre = sum(w * e for w, e in zip(weights, estimates, strict=True)) / sum(weights)
    return sum(w * (e - centre) ** 2 for w, e in zip(weights, estimates, strict=True))
