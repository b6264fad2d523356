"""What a careful user would run without this library."""

import subprocess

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


def wald_loop(a, b, n_permutations, n_draws):
    """As `bootstrap_loop`, for several responses."""
    rng, pooled = np.random.default_rng(0), np.concatenate([a, b])

    def wald(*samples):
        means = [x.mean(axis=-2, keepdims=True) for x in samples]
        centred = [x - mean for x, mean in zip(samples, means, strict=True)]
        cov = sum(x.mT @ x / (x.shape[-2] * (x.shape[-2] - 1)) for x in centred)
        effect = means[1] - means[0]
        return (effect @ np.linalg.solve(cov, effect.mT))[..., 0, 0]

    def prepivoted(values):
        samples = values[: len(a)], values[len(a) :]
        drawn = ((x - x.mean(0))[rng.integers(len(x), size=(n_draws, len(x)))] for x in samples)
        return np.mean(wald(*drawn) <= wald(*samples))

    observed = prepivoted(pooled)
    return np.mean([prepivoted(rng.permutation(pooled)) >= observed for _ in range(n_permutations)])


def wald(*samples, axis):
    means = np.array([x.mean(axis) for x in samples])
    weights = np.array([x.shape[axis] / x.var(axis, ddof=1) for x in samples])
    return (weights * (means - (weights * means).sum(0) / weights.sum(0)) ** 2).sum(0)


def median_t(*sizes):
    weights = [np.diff(stats.binom.sf(n // 2, n, np.arange(n + 1) / n)) for n in sizes]

    def statistic(*samples, axis):
        ordered = [np.sort(x, axis) for x in samples]
        medians = [
            (x[..., (n - 1) // 2] + x[..., n // 2]) / 2 for x, n in zip(ordered, sizes, strict=True)
        ]
        parts = zip(ordered, medians, weights, strict=True)
        return (medians[1] - medians[0]) / np.sqrt(
            sum((x - m[..., None]) ** 2 @ w for x, m, w in parts)
        )

    return statistic


def _is_second_by_rank(a, b):
    """Rank with one argsort, which suffices without ties and is much faster than scipy's ranks."""
    return np.concatenate([a, b], axis=-1).argsort(axis=-1) >= a.shape[-1]


def brunner_munzel(a, b, axis):
    return stats.brunnermunzel(a, b, axis=axis).statistic


def ks_distance(a, b, axis):
    steps = np.where(_is_second_by_rank(a, b), 1 / b.shape[-1], -1 / a.shape[-1])
    return np.abs(steps.cumsum(axis=-1)).max(axis=-1)


def paired_t(a, b, axis):
    d = b - a
    return d.mean(axis) / d.std(axis, ddof=1) * np.sqrt(d.shape[axis])


def lin_loop(y, groups, covariates, n_resamples):
    """Fit least squares with HC2 in each group, one permutation at a time."""
    rng, x = (
        np.random.default_rng(0),
        np.column_stack([np.ones(len(y)), covariates - covariates.mean(0)]),
    )
    values = []
    for _ in range(n_resamples):
        labels, effect, variance = rng.permutation(groups), 0.0, 0.0
        for g in (0, 1):
            x_g, response = x[labels == g], y[labels == g]
            weights = np.linalg.inv(x_g.T @ x_g) @ x_g.T
            slopes, leverages = weights @ response, np.einsum("ij,ji->i", x_g, weights)
            effect = slopes[0] - effect
            variance += np.sum((weights[0] * (response - x_g @ slopes)) ** 2 / (1 - leverages))
        values.append(effect / np.sqrt(variance))
    return values


def repeated_loop(y, groups, n_resamples):
    """Two groups. Each shuffle of all the values serves the three terms' Wald statistics."""
    rng, (n, t), values = np.random.default_rng(0), y.shape, []
    between, within = ([np.full((1, k), 1 / k), np.diff(np.eye(k), axis=0)] for k in (2, t))
    terms = [np.kron(between[a], within[b]) for a, b in [(1, 0), (0, 1), (1, 1)]]
    for _ in range(n_resamples):
        shuffled, covariance = rng.permutation(y.ravel()).reshape(n, t), np.zeros((2 * t, 2 * t))
        a, b = shuffled[groups == 0], shuffled[groups == 1]
        covariance[:t, :t], covariance[t:, t:] = np.cov(a.T) / len(a), np.cov(b.T) / len(b)
        means = np.concatenate([a.mean(axis=0), b.mean(axis=0)])
        values.append([c @ means @ np.linalg.solve(c @ covariance @ c.T, c @ means) for c in terms])
    return values


def coin_seconds(samples, n_blocks=0):
    """Return the best time of R's coin, as measured within R, or None if it is not installed."""
    script = f"""
        suppressMessages(library(coin)); y <- scan("stdin", quiet = TRUE)
        g <- factor(rep(1:2, c({len(samples[0])}, {len(samples[1])})))
        b <- factor(seq_along(y) %% {n_blocks or 1}); model <- y ~ g{" | b" * bool(n_blocks)}
        run <- function() pvalue(oneway_test(model, distribution = approximate(nresample = 9999)))
        cat(min(replicate(3, system.time(run())[["elapsed"]])))
    """
    values = " ".join(map(str, np.concatenate(samples)))
    try:
        run = subprocess.run(
            ["Rscript", "-e", script], input=values, capture_output=True, text=True, check=True
        )
    except (OSError, subprocess.CalledProcessError):
        return None
    return float(run.stdout)
