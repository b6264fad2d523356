"""Slow and obvious regressions and correlations."""

import itertools

import numpy as np
from scipy import linalg, stats


def sandwich(y, x, cov_type="HC2", clusters=None):
    """Return the coefficients and their sandwich covariance. ``x`` is (observation, column)."""
    (n, p), bread = x.shape, np.linalg.inv(x.T @ x)
    clusters = np.arange(n) if clusters is None else np.asarray(clusters)
    beta, meat, g = bread @ x.T @ y, np.zeros((p, p)), len(set(clusters))
    for label in set(clusters):
        x_c, errors = x[clusters == label], (y - x @ beta)[clusters == label]
        values, vectors = np.linalg.eigh(np.eye(len(x_c)) - x_c @ bread @ x_c.T)
        power = {"HC2": -0.5, "HC3": -1.0}.get(cov_type, 0.0)
        inflation = np.where(values > 1e-9, np.maximum(values, 1e-9) ** power, 0)
        score = x_c.T @ (vectors * inflation) @ vectors.T @ errors
        meat += np.outer(score, score)
    factor = g / (g - 1) * (n - 1) / (n - p) if cov_type == "HC1" else 1
    return beta, factor * bread @ meat @ bread


def statistic(y, x, matrix, null=0.0, **options):
    beta, covariance = sandwich(y, x, **options)
    effects, covariance = matrix @ beta - null, matrix @ covariance @ matrix.T
    if len(matrix) == 1:
        return effects[0] / np.sqrt(covariance[0, 0])
    return effects @ np.linalg.solve(covariance, effects)


def null_distribution(y, x, matrix, null=0.0, strata=None, permutes=False, **options):
    """Return the statistic under every sign flip or permutation of the null model's residuals."""
    start = x @ np.linalg.lstsq(matrix, np.broadcast_to(null, len(matrix)))[0]
    free = x @ linalg.null_space(matrix)
    fitted = start + free @ np.linalg.lstsq(free, y - start)[0]
    residuals, rows = y - fitted, np.arange(len(y))
    if permutes:
        strata = 0 * rows if strata is None else np.asarray(strata)
        orders = (list(order) for order in itertools.permutations(rows))
        drawn = [residuals[order] for order in orders if (strata[order] == strata).all()]
    else:
        clusters = options.get("clusters")
        units = rows if clusters is None else np.unique(clusters, return_inverse=True)[1]
        patterns = itertools.product([1, -1], repeat=units.max() + 1)
        drawn = [residuals * np.array(signs)[units] for signs in patterns]
    return np.array([statistic(fitted + errors, x, matrix, null, **options) for errors in drawn])


def pearson_t(x, y):
    products = (x - x.mean()) * (y - y.mean())
    return products.sum() / np.sqrt(np.sum(products**2))


def spearman_t(x, y):
    return pearson_t(stats.rankdata(x), stats.rankdata(y))


def kendall_t(x, y):
    """Studentize Kendall's tau-b, by the delta method on its three U-statistics."""
    a, b, n = np.sign(x[:, None] - x), np.sign(y[:, None] - y), len(x)
    both, first, second = ((u * v).sum(axis=1) for u, v in ((a, b), (a, a), (b, b)))
    divisor = np.sqrt(first.mean() * second.mean())
    tau = both.mean() / divisor
    influence = 2 * both / divisor - tau * (first / first.mean() + second / second.mean())
    error = np.sqrt(np.sum(influence**2) / (n * (n - 1)))
    return tau / error if error > 1e-12 else np.copysign(np.inf, tau) if tau else 0.0
