"""What a careful user would run without this library."""

import numpy as np
from scipy import stats

from tests.naive import welch_t


def scipy_test(samples, statistic, **options):
    # Batches of about a million values are faster than scipy's default of all at once.
    batch = max(1, 10**6 // sum(map(len, samples)))
    return lambda: stats.permutation_test(
        samples, statistic, vectorized=True, batch=batch, rng=0, **options
    )


def bootstrap_loop(a, b, n_permutations, n_draws):
    """Fogarty's appendix B, vectorized over the draws of each permutation."""
    rng, pooled = np.random.default_rng(0), np.concatenate([a, b])

    def prepivoted(values):
        samples = values[: len(a)], values[len(a) :]
        drawn = ((x - x.mean())[rng.integers(len(x), size=(n_draws, len(x)))] for x in samples)
        return np.mean(welch_t(*drawn) <= welch_t(*samples))

    observed = prepivoted(pooled)
    count = sum(prepivoted(rng.permutation(pooled)) >= observed for _ in range(n_permutations))
    return (1 + count) / (1 + n_permutations)
