"""The p-values of the classical tests that a user would otherwise run."""

import warnings

import numpy as np
from scipy import stats

from tests.studies.cells import Rule


def rival(pvalue):
    return Rule(lambda seed, data: pvalue(*_samples(data)) <= 0.05)


def _samples(data):
    return data.values() if isinstance(data, dict) else [data]


def welch_t(a, b):
    parts = [(x.mean(), x.std(ddof=1), len(x)) for x in (a, b)]
    return stats.ttest_ind_from_stats(*parts[0], *parts[1], equal_var=False).pvalue


def welch_f(*samples):
    k, sizes = len(samples), np.array([len(x) for x in samples])
    means, weights = np.array([(x.mean(), len(x) / x.var(ddof=1)) for x in samples]).T
    correction = np.sum((1 - weights / weights.sum()) ** 2 / (sizes - 1)) / (k * k - 1)
    between = weights @ (means - np.average(means, weights=weights)) ** 2 / (k - 1)
    return stats.f.sf(between / (1 + 2 * (k - 2) * correction), k - 1, 1 / (3 * correction))


def mood(a, b):
    return stats.median_test(a, b).pvalue


def yuen(a, b):
    return stats.ttest_ind(a, b, equal_var=False, trim=0.2).pvalue


def brunner_munzel(a, b):
    with warnings.catch_warnings():  # Groups that do not overlap have a variance of 0.
        warnings.simplefilter("ignore", RuntimeWarning)
        return np.nan_to_num(stats.brunnermunzel(a, b).pvalue)


def brown_forsythe(a, b):
    return stats.levene(a, b).pvalue


def fisher_z(a, b):
    first, second = (np.arctanh(np.corrcoef(x.T)[0, 1]) for x in (a, b))
    return 2 * stats.norm.sf(abs(first - second) / np.sqrt(1 / (len(a) - 3) + 1 / (len(b) - 3)))


def student_t(x):
    return 2 * stats.t.sf(abs(x.mean()) / x.std(ddof=1) * np.sqrt(len(x)), len(x) - 1)


def hotelling(a, b):
    (m, d), n, difference = a.shape, len(b), a.mean(axis=0) - b.mean(axis=0)
    scatter = (m - 1) * np.cov(a.T) + (n - 1) * np.cov(b.T)
    ratio = difference @ np.linalg.solve(scatter, difference) * m * n / (m + n)
    return stats.f.sf(ratio * (m + n - d - 1) / d, d, m + n - d - 1)


def welch_bonferroni(*pairs):
    return len(pairs) * min(welch_t(a, b) for a, b in pairs)


def welch_james(samples, contrasts):
    """Johansen's test of contrasts among the groups' mean vectors, laid end to end."""
    parts = [np.cov(x.T) / len(x) for x in samples]
    blocks = np.split(contrasts, len(samples), axis=1)
    covariances = [block @ part @ block.T for block, part in zip(blocks, parts, strict=True)]
    inverse, q = np.linalg.inv(sum(covariances)), len(contrasts)
    effects = contrasts @ np.concatenate([x.mean(axis=0) for x in samples])
    correction = sum(
        (np.trace(share @ share) + np.trace(share) ** 2) / (2 * len(x) - 2)
        for x, share in zip(samples, inverse @ np.array(covariances), strict=True)
    )
    ratio = effects @ inverse @ effects / (q + 2 * correction - 6 * correction / (q + 2))
    return stats.f.sf(ratio, q, q * (q + 2) / (3 * correction))


def split_plot(term, y, groups):
    """The Welch-James test of the groups (term 0), the visits (1) or their interaction (2)."""
    sizes = groups.max() + 1, y.shape[1]
    sides = [
        np.diff(np.eye(size), axis=0) if is_compared else np.ones((1, size))
        for size, is_compared in zip(sizes, (term != 1, term != 0), strict=True)
    ]
    return welch_james([y[groups == g] for g in range(sizes[0])], np.kron(*sides))


def mmrm(y):
    """The Wald test of equal means at all visits, by normal maximum likelihood under dropout.

    The covariance is unstructured, so each visit is regressed on the earlier ones.
    """
    means, covariance = np.zeros(y.shape[1]), np.zeros((y.shape[1],) * 2)
    for j, visit in enumerate(y.T):
        seen = y[~np.isnan(visit)]
        x, at = np.column_stack([np.ones(len(seen)), seen[:, :j]]), np.r_[1, means[:j]]
        inverse = np.linalg.pinv(x)
        slopes = inverse @ seen[:, j]
        variance = np.sum((seen[:, j] - x @ slopes) ** 2) / (len(x) - j - 1)
        means[j] = at @ slopes
        covariance[j, :j] = covariance[:j, j] = covariance[:j, :j] @ slopes[1:]
        covariance[j, j] = covariance[j, :j] @ slopes[1:] + variance * np.sum((at @ inverse) ** 2)
    changes, q = np.diff(np.eye(len(means)), axis=0), len(means) - 1
    wald = changes @ means @ np.linalg.pinv(changes @ covariance @ changes.T) @ changes @ means
    return stats.f.sf(wald / q, q, len(seen) - q)


def scores(statistic, y, groups):
    """Values for a test of means: ranks, or each group's estimate plus its influence values.

    The latter give Yuen's error for a trimmed mean, and McKean and Schrader's for a median.
    """
    if statistic == "wilcoxon":
        return stats.rankdata(y).reshape(y.shape)
    values = np.empty(len(y) if statistic == "ratio" else y.shape)
    for group in np.unique(groups):
        x = y[groups == group]
        n, ordered = len(x), np.sort(x, axis=0)
        if statistic == "median":
            k, median = round((n - 1) / 2 - 2.576 * np.sqrt(n / 4)), np.median(x, axis=0)
            x = median + np.sign(x - median) * np.sqrt(n) * (ordered[~k] - ordered[k]) / 5.152
        elif statistic == "trimmed mean":
            winsorized = x.clip(ordered[n // 5], ordered[~(n // 5)])
            x = stats.trim_mean(x, 0.2) + (winsorized - winsorized.mean(axis=0)) / 0.6
        elif statistic == "variance":
            x = (x - x.mean(axis=0)) ** 2 * n / (n - 1)
        elif statistic == "ratio":
            top, bottom = x.mean(axis=0)
            x = top / bottom + x @ [1, -top / bottom] / bottom
        values[groups == group] = x
    return values


def cluster_means(values, clusters):
    members = clusters == np.unique(clusters)[:, None]
    return members / members.sum(axis=1, keepdims=True) @ values
