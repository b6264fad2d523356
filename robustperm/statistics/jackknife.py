"""The jackknife of a user's function, which is inconsistent if that behaves like a quantile.

Leaving out one observation moves a quantile to one of a few neighbouring values, however large
the sample (Efron 1982, section 3.4). Two kinds of smooth function take few values too: an average
of values that are mostly equal, and a function of counts, which small changes do not move.
"""

from collections.abc import Callable

import numpy as np

from robustperm._typing import Floats
from robustperm.statistics.base import batches
from robustperm.statistics.estimates import Moments
from robustperm.statistics.traits import Traits

MAX_QUANTILE_VALUES = 6
JACKKNIFE_FAILS = (
    "The statistic behaves like a quantile, for which the jackknife variance is wrong even in "
    "large samples. Use 'median' or Quantile(q), or give Functional a variance. Independent groups "
    "can also take form='difference', whose bootstrap needs none."
)

# It maps ``samples[sample, row, ...]`` to ``values[component, sample]``.
Estimator = Callable[[Floats], Floats]


def leave_one_out(estimates: Estimator, samples: Floats) -> Floats:
    """``values[component, sample, row left out]``."""
    n_samples, size = samples.shape[:2]
    parts, others = [], np.arange(size - 1)
    for left_out in batches(np.arange(size), samples.size):
        reduced = samples.take(others + (others >= left_out[:, None]), axis=1)
        values = estimates(reduced.reshape(-1, *reduced.shape[2:]))
        parts.append(values.reshape(len(values), n_samples, -1))
    return np.concatenate(parts, axis=2)


def jackknife_fails(traits: Traits, moments: Moments) -> bool:
    """Whether these moments would come from the jackknife of a statistic that is not smooth."""
    return moments > Moments.ESTIMATE and not (traits.has_variance or traits.is_smooth)


def is_quantile_like(estimates: Estimator, sample: Floats) -> bool:
    size = len(sample)
    gaps = np.diff(np.unique(sample))
    noise = np.random.default_rng(0).uniform(size=sample.shape)
    step = 1e-2 * (np.median(gaps) if len(gaps) else 1.0)
    sample = sample + step * noise  # Ties would hide how many values it takes.
    left_out = leave_one_out(estimates, sample[None])[:, 0]
    whole, moved = estimates(np.array([sample, sample + 1e-3 * step * noise])).T
    part = max(2, 2 * size // 3)
    pseudovalues = size * whole[:, None] - (size - 1) * left_out
    misfit = pseudovalues[:, :part].mean(axis=1) - estimates(sample[None, :part].copy())[:, 0]
    is_an_average = np.abs(misfit) <= 1e-9 * size * np.abs(left_out).max(axis=1)
    n_values = np.array([len(np.unique(values)) for values in left_out])
    has_few = n_values <= min(MAX_QUANTILE_VALUES, size // 2)
    return bool((has_few & ~is_an_average & (moved != whole)).any())
