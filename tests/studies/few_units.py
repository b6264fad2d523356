"""Type I error and power of form="auto" with few blocks, subjects or observations."""

from functools import partial

import numpy as np
from scipy import stats

import robustperm as rp
from tests.studies.cells import Cell, Rule, detectable, with_power

N_RESAMPLES = 399
BLOCKS = [(3, 4), (3, 6), (3, 8), (4, 4), (4, 6), (5, 5), (5, 7), (6, 4), (6, 8)]
# On each side of the threshold, which is 3 residual degrees of freedom for each effect.
NEAR_THE_THRESHOLD = [(7, 3), (8, 3), (8, 4), (10, 4), (11, 4), (16, 8), (22, 8), (23, 8)]
BY_SHAPE = ["default", "ANOVA", "ranks", "Friedman"]  # Two tests of means, and two of ranks.
# Each adds a trend, scaled to its spread, in a way that keeps the kind of its values.
ERRORS = {
    "normal": lambda rng, size, trend: rng.normal(size=size) + trend,
    "one SD of 4": lambda rng, size, trend: (
        rng.normal(size=size) * np.r_[4, np.ones(size[1] - 1)] + np.sqrt(1 + 15 / size[1]) * trend
    ),
    "exponential": lambda rng, size, trend: rng.exponential(size=size) + trend,
    "ratings": lambda rng, size, trend: np.clip(
        rng.integers(1, 6, size) + _steps(1.8 * (trend - trend.mean()), size[0]), 1, 5
    ),
    "mostly zero": lambda rng, size, trend: (
        rng.exponential(size=size) * (rng.random(size) < 0.3 + 0.5 * (trend - trend.mean()))
    ),
    "binary": lambda rng, size, trend: (
        1.0 * (rng.random(size) < 0.4 + 0.5 * (trend - trend.mean()))
    ),
}


def _steps(trend, n_blocks):
    """Return whole numbers for each block, whose means over the blocks are near the trend."""
    return np.floor(trend + (np.arange(n_blocks)[:, None] + 0.5) / n_blocks)


def blocks(shape, errors, rng, effect=0.0):
    """``y[block, treatment]``. The treatments' means rise evenly, by less in larger designs."""
    trend = effect * np.linspace(0, 1, shape[1]) * np.sqrt(60 / np.prod(shape))
    return ERRORS[errors](rng, shape, trend) + 3 * rng.integers(4, size=(shape[0], 1))


def _in_strata(settings, seed, y):
    block, treatment = np.indices(y.shape).reshape(2, -1)
    test = rp.StudentizedPermutationTest(n_resamples=N_RESAMPLES, random_state=seed, **settings)
    return test.fit(y.ravel(), treatment, strata=block).pvalue <= 0.05


def _friedman(seed, y):
    return np.ptp(y, axis=1).any() and stats.friedmanchisquare(*y.T).pvalue <= 0.05


def _two_way_anova(seed, y):
    n, k = y.shape
    within = y - y.mean(axis=1, keepdims=True)
    between = n * np.sum(within.mean(axis=0) ** 2)
    error = np.sum((within - within.mean(axis=0)) ** 2)
    return between * (n - 1) > error * stats.f.isf(0.05, k - 1, (n - 1) * (k - 1))


def _block_cells(table, row, sampler, columns, count):
    tests = {
        "default": Rule(partial(_in_strata, {}), N_RESAMPLES),
        "repeated measures": rp.RepeatedMeasuresTest(n_resamples=N_RESAMPLES),
        "ranks": Rule(partial(_in_strata, {"statistic": "wilcoxon"}), N_RESAMPLES),
        "Wald": Rule(partial(_in_strata, {"form": "wald"}), N_RESAMPLES),
        "Friedman": Rule(_friedman),
        "ANOVA": Rule(_two_way_anova),
    }
    return (Cell(table, row, column, tests[column], sampler, count) for column in columns)


def subjects(sizes, n_visits, sd, is_skewed, effect, rng):
    """Neighbouring visits correlate 0.7, so there is no sphericity. The first group has ``sd``."""
    groups = np.repeat(np.arange(len(sizes)), sizes)
    lags = np.abs(np.subtract.outer(np.arange(n_visits), np.arange(n_visits)))
    y = rng.normal(size=(len(groups), n_visits)) @ np.linalg.cholesky(0.7**lags).T
    y = np.exp(0.75 * y) - np.exp(0.75**2 / 2) if is_skewed else y
    y = y * np.where(groups == 0, sd, 1)[:, None]
    y += effect * (groups == groups.max())[:, None] * np.linspace(0, 1, n_visits)
    return (y, groups)[: len(sizes)]


def _last_term(form, seed, *data):
    test = rp.RepeatedMeasuresTest(form=form, n_resamples=N_RESAMPLES, random_state=seed)
    return np.ravel(test.fit(*data).pvalue)[-1] <= 0.05


def responses(sizes, sd, shifted, rng, d=8):
    """The responses correlate 0.5. One is shifted by 3.5 standard errors, or all by 2.5."""
    root = np.linalg.cholesky(0.5 + 0.5 * np.eye(d))
    a, b = (rng.normal(size=(n, d)) @ root.T for n in sizes)
    shift = {"none": 0.0, "one": 3.5 * np.eye(d)[0], "all": 2.5}[shifted]
    return {"a": sd * a + shift * np.sqrt(sd**2 / sizes[0] + 1 / sizes[1]), "b": b}


def cells():
    columns = ["default", "repeated measures", "ranks", "Friedman"]
    for shape in BLOCKS:
        row = "{} x {}".format(*shape)
        for table, effect, count in [("blocks level", 0, 3000), ("blocks power", 1.2, 1000)]:
            sampler = partial(blocks, shape, "normal", effect=effect)
            for cell in _block_cells(table, row, sampler, columns, count):
                yield cell._replace(rival="Friedman" * (effect > 0 and cell.column in columns[:2]))
    for errors in list(ERRORS)[1:]:
        for shape in [(3, 4), (6, 8), (10, 4)]:
            row, sampler = "{}; {} x {}".format(errors, *shape), partial(blocks, shape, errors)
            level = [
                cell._replace(n_data_sets=500) if cell.column == "ranks" else cell
                for cell in _block_cells("blocks shapes", row, sampler, BY_SHAPE, 1500)
            ]
            effect = detectable(np.prod(np.subtract(shape, 1)), shape[1] - 1)
            effect /= np.sqrt(60 * np.linspace(0, 1, shape[1]).var())
            yield from with_power(level, effect, {"default": "ANOVA", "ranks": "Friedman"})
    for shape in NEAR_THE_THRESHOLD:
        row, sampler = "{} x {}".format(*shape), partial(blocks, shape, "normal", effect=1.2)
        columns = ["default", "repeated measures", "Wald", "Friedman"]
        yield from _block_cells("blocks threshold", row, sampler, columns, 600)
    for sizes, n_visits, sd, is_skewed in [
        ((4,), 6, 1, False),
        ((7,), 3, 1, False),
        ((12,), 6, 1, False),
        ((12,), 6, 1, True),
        ((5, 5), 6, 1, False),
        ((5, 20), 6, 3, False),
        ((5, 20), 6, 3, True),
    ]:
        row = f"{' and '.join(map(str, sizes))} subjects, {n_visits} visits"
        row += f", SDs {sd} and 1" * (sd > 1) + ", skewed" * is_skewed
        for kind, effect in {"level": 0, "power": 1.2 * sd * len(sizes)}.items():
            sampler = partial(subjects, sizes, n_visits, sd, is_skewed, effect)
            for form in ("auto", "wald"):
                rule = Rule(partial(_last_term, form), N_RESAMPLES)
                yield Cell("few subjects", row, f"{kind}: {form}", rule, sampler, 800)
    for n in (8, 12, 16, 24):
        for sizes, sd in [((n, n), 1), ((n, 4 * n), 4)]:
            row = f"{sizes[0]} and {sizes[1]}, SDs {sd} and 1"
            for shifted in ("none", "one", "all"):
                for form in ("wald", "max_t"):
                    test = rp.StudentizedPermutationTest(
                        form=form, n_resamples=199, n_bootstrap=199
                    )
                    sampler = partial(responses, sizes, sd, shifted)
                    yield Cell("few observations", row, f"{shifted}: {form}", test, sampler, 400)
