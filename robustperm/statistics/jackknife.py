"""Leave-one-out estimates of a user's function, and a check of whether the jackknife is valid.

Leaving out one observation moves a quantile to one of a few neighbouring values, however large the
sample, so its jackknife variance is inconsistent (Efron 1982, section 3.4). The library's own
heuristic, `is_quantile_like`, looks for that symptom. It excludes two kinds of smooth function that
also take few values: an average of mostly equal values, and a function of counts, which small
changes in the data do not move.
"""

from collections.abc import Callable

import numpy as np

from robustperm._typing import Floats
from robustperm.statistics.base import batches
from robustperm.statistics.estimates import Moments
from robustperm.statistics.traits import Traits

MAX_QUANTILE_VALUES = 6  # With more distinct leave-one-out estimates, a function counts as smooth.
JACKKNIFE_FAILS = (
    "The statistic behaves like a quantile, for which the jackknife variance is wrong even in "
    "large samples. Use 'median' or Quantile(q), or give Functional a variance. Independent groups "
    "can also take form='difference', whose bootstrap needs none."
)

# A function from samples (sample, observation, ...) to estimates (component, sample).
Estimator = Callable[[Floats], Floats]


def leave_one_out(estimator: Estimator, samples: Floats) -> Floats:
    """Return the leave-one-out estimates, of shape (component, sample, observation left out)."""
    n_samples, size = samples.shape[:2]
    parts = []
    others = np.arange(size - 1)
    for left_out in batches(np.arange(size), samples.size):
        reduced = samples.take(others + (others >= left_out[:, None]), axis=1)
        values = estimator(reduced.reshape(-1, *reduced.shape[2:]))
        parts.append(values.reshape(len(values), n_samples, -1))
    return np.concatenate(parts, axis=2)


def jackknife_fails(traits: Traits, moments: Moments) -> bool:
    """Return whether these moments would need the jackknife of a statistic that is not smooth."""
    return moments > Moments.ESTIMATE and not (traits.has_variance or traits.is_smooth)


def is_quantile_like(estimator: Estimator, sample: Floats) -> bool:
    """Return whether some component has few leave-one-out values, and is no average or count.

    Few means at most `MAX_QUANTILE_VALUES`, and at most half the sample size.
    """
    size = len(sample)
    spacings = np.diff(np.unique(sample))
    jitter = np.random.default_rng(0).uniform(size=sample.shape)
    step = 1e-2 * (np.median(spacings) if len(spacings) else 1.0)
    sample = sample + step * jitter  # Break ties, which would hide how many values it takes.
    left_out = leave_one_out(estimator, sample[None])[:, 0]
    # A function of counts does not respond to this much smaller change.
    theta, perturbed = estimator(np.array([sample, sample + 1e-3 * step * jitter])).T
    # An average's pseudovalues are its terms, so their mean over a subsample is its estimate there.
    n_subsample = max(2, 2 * size // 3)
    pseudovalues = size * theta[:, None] - (size - 1) * left_out
    misfit = (
        pseudovalues[:, :n_subsample].mean(axis=1)
        - estimator(sample[None, :n_subsample].copy())[:, 0]
    )
    is_an_average = np.abs(misfit) <= 1e-9 * size * np.abs(left_out).max(axis=1)
    n_values = np.array([len(np.unique(values)) for values in left_out])
    has_few_values = n_values <= min(MAX_QUANTILE_VALUES, size // 2)
    return bool((has_few_values & ~is_an_average & (perturbed != theta)).any())
