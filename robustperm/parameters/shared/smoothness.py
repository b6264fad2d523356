"""Whether a user's function behaves like a quantile, for which the jackknife is inconsistent.

Leaving out one observation moves a quantile to one of a few neighbouring values, however large
the sample (Efron 1982, section 3.4). Two kinds of smooth function take few values too: an average
of values that are mostly equal, and a function of counts, which small changes do not move.
"""

from collections.abc import Callable

import numpy as np

from robustperm._typing import Floats

MAX_QUANTILE_VALUES = 6
_BATCH = 50


def is_quantile_like(estimates: Callable[[Floats], Floats], sample: Floats) -> bool:
    """``estimates`` maps ``samples[sample, row, ...]`` to ``values[sample, component]``."""
    size = len(sample)
    gaps = np.diff(np.unique(sample))
    noise = np.random.default_rng(0).uniform(size=sample.shape)
    step = 1e-2 * (np.median(gaps) if len(gaps) else 1.0)
    sample = sample + step * noise  # Ties would hide how many values it takes.
    others = np.arange(size - 1)
    left_out = np.concatenate(
        [
            estimates(sample[others + (others >= rows[:, None])])
            for rows in np.split(np.arange(size), range(_BATCH, size, _BATCH))
        ]
    )
    whole, moved = estimates(np.array([sample, sample + 1e-3 * step * noise]))
    part = max(2, 2 * size // 3)
    pseudovalues = size * whole - (size - 1) * left_out
    misfit = pseudovalues[:part].mean(axis=0) - estimates(sample[None, :part].copy())[0]
    is_an_average = np.abs(misfit) <= 1e-9 * size * np.abs(left_out).max(axis=0)
    n_values = np.array([len(np.unique(values)) for values in left_out.T])
    has_few = n_values <= min(MAX_QUANTILE_VALUES, size // 2)
    return bool((has_few & ~is_an_average & (moved != whole)).any())
