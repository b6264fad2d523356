"""The p-values of the classical tests that a user would otherwise run."""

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
