"""The default's type I error rate by statistic, beside the permutation test and a classical one."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import robustperm as rp
from robustperm.exceptions import _collecting
from tests.studies import grid, rivals
from tests.studies.cells import Cell, Rule, detectable, with_power
from tests.studies.shapes import (
    HELD_OUT,
    TUNING,
    centre,
    draw,
    spread,
    standard_error,
    wilcoxon_effect,
    wilcoxon_shift,
)

N_RESAMPLES = 399
RATIOS = (0.25, 1, 4)
TWO = ((40, 40), (25, 55), (15, 65))


def located(statistic):
    """In this and the other designs, a sampler's ``effect`` is in standard errors."""

    def design(shape, ratio, sizes):
        scales = (ratio, np.sqrt(ratio) if len(sizes) == 4 else 1, 1, 1)
        error = spread(shape, statistic) * standard_error(scales, sizes)
        return lambda rng, effect=0.0: {
            name: scale * (draw(rng, shape, size) - centre(shape, statistic))
            + effect * error * (name == "a")
            for name, scale, size in zip("abcd", scales, sizes, strict=False)
        }

    return design


def ranks(shape, ratio, sizes):
    return lambda rng, effect=0.0: {
        "a": ratio * draw(rng, shape, sizes[0])
        - (effect and wilcoxon_effect(shape, ratio, sizes, effect)),
        "b": draw(rng, shape, sizes[1]) + wilcoxon_shift(shape, ratio),
    }


def variances(shape, other, sizes):
    """The second group has the same distribution, a large shift, or a normal distribution."""
    second = "normal" if other == "normal" else shape
    error = standard_error([spread(shape, "variance"), spread(second, "variance")], sizes)
    return lambda rng, effect=0.0: {
        "a": draw(rng, shape, sizes[0]) * np.exp(effect * error),
        "b": draw(rng, second, sizes[1]) + 20 * (other == "far"),
    }


def correlations(shape, ratio, sizes):
    def mixing(effect):
        """The effect adds to Fisher's z of a correlation of 0.5."""
        step = np.tanh(effect * standard_error((1, 1), np.subtract(sizes, 3)))
        rho = (0.5 + step) / (1 + 0.5 * step)
        return np.array([[1, rho], [0, np.sqrt(1 - rho**2)]])

    return lambda rng, effect=0.0: {
        "a": ratio * draw(rng, shape, (sizes[0], 2)) @ mixing(effect),
        "b": draw(rng, shape, (sizes[1], 2)) @ mixing(0.0),
    }


def responses(count):
    mixing = np.linalg.cholesky(0.5 ** np.abs(np.subtract.outer(*[np.arange(count)] * 2))).T
    step = np.sqrt(3 / (count + 2))  # In every response, this has a Mahalanobis length of 1.
    return lambda shape, ratio, sizes: (
        lambda rng, effect=0.0: {
            "a": ratio * draw(rng, shape, (sizes[0], count)) @ mixing
            + effect * step * standard_error((ratio, 1), sizes),
            "b": draw(rng, shape, (sizes[1], count)) @ mixing,
        }
    )


def one_mean(shape, ratio, sizes):
    return lambda rng, effect=0.0: draw(rng, shape, sizes[0]) + effect / np.sqrt(sizes[0])


class Family(NamedTuple):
    statistic: Any
    design: Callable
    rival: str
    pvalue: Callable
    sizes: tuple = TWO
    ratios: tuple = RATIOS
    n_responses: int = 1

    def test(self, **options):
        if self.design is one_mean:
            return rp.PairedPermutationTest(n_resamples=N_RESAMPLES, **options)
        return rp.StudentizedPermutationTest(self.statistic, n_resamples=N_RESAMPLES, **options)


THREE = ((27, 27, 27), (18, 27, 36), (12, 25, 45))
FOUR = ((25, 25, 25, 25), (16, 22, 28, 34), (10, 20, 30, 40))
FAMILIES = {
    "two means": Family("mean", located("mean"), "Welch's t", rivals.welch_t, TWO),
    "three means": Family("mean", located("mean"), "Welch's F", rivals.welch_f, THREE),
    "four means": Family("mean", located("mean"), "Welch's F", rivals.welch_f, FOUR),
    "medians": Family("median", located("median"), "Mood's test", rivals.mood),
    "trimmed means": Family(rp.TrimmedMean(0.2), located("trimmed"), "Yuen's t", rivals.yuen),
    "wilcoxon": Family("wilcoxon", ranks, "Brunner-Munzel", rivals.brunner_munzel),
    "variances": Family(
        "variance",
        variances,
        "Brown-Forsythe",
        rivals.brown_forsythe,
        TWO,
        ("alike", "far", "normal"),
    ),
    "correlations": Family("correlation", correlations, "Fisher's z", rivals.fisher_z),
    "one mean": Family(
        None, one_mean, "Student's t", rivals.student_t, ((20,), (40,), (80,)), (1,)
    ),
    "5 responses": Family(
        "mean", responses(5), "Hotelling's test", rivals.hotelling, n_responses=5
    ),
    "15 responses": Family(
        "mean", responses(15), "Hotelling's test", rivals.hotelling, n_responses=15
    ),
}
FAILING = ("variances", "15 responses")  # In some design, the type I error rate exceeds 8%.


def warned(family):
    def warns(seed, data):
        with _collecting() as caught:  # No filter sees the warnings within `rejection_rate`.
            family.test(random_state=seed).fit(data)
        return any(category is rp.RobustnessWarning for category, _ in caught)

    return Rule(warns)


def _cells(table, row, family, sampler, columns):
    tests = {
        "default": family.test(),
        "exact test alone": family.test(prepivot=None),
        "rival": rivals.rival(family.pvalue),
        "warned": warned(family),
    }
    counts = {"default": 1500, "rival": 1500, "exact test alone": 500, "warned": 150}
    if table == "held out" or family.pvalue is rivals.hotelling:
        counts = {"default": 1000, "rival": 1000, "exact test alone": 300, "warned": 100}
    elif family.pvalue in (rivals.welch_t, rivals.welch_f):
        counts = dict.fromkeys(counts, 4000)
    elif family.design is variances:
        counts["default"] = 1000
    if table == "default power":
        counts["default"] = 1000
    if family.n_responses == 15 and not row.endswith("40, 40"):  # A max-t test is slow.
        counts["default"] = 400
    for column in columns:
        yield Cell(table, row, column, tests[column], sampler, counts[column])


def _level_and_power(table, row, family, design, columns):
    sizes, d = design[-1], family.n_responses
    effect = detectable(sum(sizes) - d if d > 1 else sizes[0], max(d, len(sizes) - 1))
    cells = _cells(table, row, family, family.design(*design), columns)
    is_slow = sizes[0] < 2 * d
    count = (50 if table == "held out" else 100) if is_slow else 200
    return with_power(cells, effect, n_data_sets=count)


def _label(shape, ratio, sizes):
    return f"{shape}; {ratio}; {', '.join(map(str, sizes))}"


def _with_an_effect(name, family, ratio):
    """On normal data, an effect of about 2.8 standard errors in the first group."""
    sizes = family.sizes[1]
    null, error = family.design("normal", ratio, sizes), np.sqrt(1 / sizes[-1])
    if name not in ("variances", "one mean"):
        error = np.sqrt(ratio**2 / sizes[0] + 1 / sizes[-1])

    def sampler(rng):
        data = null(rng)
        if name == "one mean":
            return data + 2.8 * error
        if name == "variances":
            data["a"] *= 1.7
        elif name == "correlations":
            data["a"][:, 1] -= 0.6 * data["a"][:, 0]
        else:
            data["a"] += 2.8 * error * (1 if data["a"].ndim == 1 else 0.75)
        return data

    return sampler


def _sparse(rng):
    return {g: (rng.random(n) < p) * rng.exponential(size=n) for g, n, p in _SPARSE}


def _events(rng):
    return {g: (rng.random(n) < p).astype(float) for g, n, p in _SPARSE}


_SPARSE = [("a", 50, 0.1), ("b", 1000, 0.01)]


def cells():
    three, two_means = ["default", "exact test alone", "rival"], FAMILIES["two means"]
    for name, family in FAMILIES.items():
        # Two means have their 27 designs in `grid`.
        all_sizes = [(8, 24)] if family is two_means else family.sizes
        for design in itertools.product(TUNING, family.ratios, all_sizes):
            row, columns = _label(*design), three + ["warned"] * (name in FAILING)
            yield from _level_and_power(f"level of {name}", row, family, design, columns)
        for ratio in family.ratios[1:] or family.ratios:
            row, sampler = f"{name}; {ratio}", _with_an_effect(name, family, ratio)
            yield from _cells("default power", row, family, sampler, three)
    for row, sampler in {
        "10% of 50 rows not zero, against 1% of 1,000": _sparse,
        "the same, as zeros and ones": _events,
        "6 errors; strong skew; 4; 15, 65": grid.design(0.8, 4, 15, 65, 6),
    }.items():
        yield from _cells("default power", row, two_means, sampler, three)
    for (name, family), shape in itertools.product(FAMILIES.items(), HELD_OUT):
        # No shift of counts with unequal variances makes the medians or the ranks equal.
        if shape != "counts" or name not in ("medians", "wilcoxon"):
            sizes = family.sizes[0 if name == "one mean" else -1]
            design, columns = (shape, family.ratios[-1], sizes), ["default", "rival", "warned"]
            yield from _level_and_power("held out", f"{name}; {shape}", family, design, columns)
