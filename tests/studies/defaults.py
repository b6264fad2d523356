"""The default's level for each kind of statistic, beside the exact test alone and a rival."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import robustperm as rp
from tests.studies import rivals
from tests.studies.cells import Cell, Rule
from tests.studies.shapes import HELD_OUT, TUNING, centre, draw, wilcoxon_shift

N_DATA_SETS, N_RESAMPLES = 4000, 399
RATIOS = (0.25, 1, 4)
TWO = ((40, 40), (25, 55), (15, 65))


def located(statistic):
    def design(shape, ratio, sizes):
        scales = (ratio, np.sqrt(ratio) if len(sizes) == 4 else 1, 1, 1)
        return lambda rng: {
            name: scale * (draw(rng, shape, size) - centre(shape, statistic))
            for name, scale, size in zip("abcd", scales, sizes, strict=False)
        }

    return design


def ranks(shape, ratio, sizes):
    return lambda rng: {
        "a": ratio * draw(rng, shape, sizes[0]),
        "b": draw(rng, shape, sizes[1]) + wilcoxon_shift(shape, ratio),
    }


def variances(shape, other, sizes):
    """The second group is alike, far away, or normal."""
    return lambda rng: {
        "a": draw(rng, shape, sizes[0]),
        "b": draw(rng, "normal" if other == "normal" else shape, sizes[1]) + 20 * (other == "far"),
    }


def correlations(shape, ratio, sizes):
    mixing = np.array([[1, 0.5], [0, np.sqrt(0.75)]])
    return lambda rng: {
        "a": ratio * draw(rng, shape, (sizes[0], 2)) @ mixing,
        "b": draw(rng, shape, (sizes[1], 2)) @ mixing,
    }


def responses(count):
    mixing = np.linalg.cholesky(0.5 ** np.abs(np.subtract.outer(*[np.arange(count)] * 2))).T
    return lambda shape, ratio, sizes: (
        lambda rng: {
            "a": ratio * draw(rng, shape, (sizes[0], count)) @ mixing,
            "b": draw(rng, shape, (sizes[1], count)) @ mixing,
        }
    )


def one_mean(shape, ratio, sizes):
    return lambda rng: draw(rng, shape, sizes[0])


class Family(NamedTuple):
    statistic: Any
    design: Callable
    rival: str
    pvalue: Callable
    sizes: tuple = TWO
    ratios: tuple = RATIOS

    def test(self, **options):
        if self.design is one_mean:
            return rp.PairedPermutationTest(n_resamples=N_RESAMPLES, **options)
        return rp.StudentizedPermutationTest(self.statistic, n_resamples=N_RESAMPLES, **options)


THREE = ((27, 27, 27), (18, 27, 36), (12, 25, 45))
FOUR = ((25, 25, 25, 25), (16, 22, 28, 34), (10, 20, 30, 40))
FAMILIES = {
    "two means": Family("mean", located("mean"), "Welch's t", rivals.welch_t, (*TWO, (8, 24))),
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
    "5 responses": Family("mean", responses(5), "Hotelling's test", rivals.hotelling),
    "15 responses": Family("mean", responses(15), "Hotelling's test", rivals.hotelling),
}


def cautioned(family):
    return Rule(lambda seed, data: bool(family.test(random_state=seed).fit(data).cautions))


def _cells(table, row, family, sampler, columns):
    tests = {
        "default": family.test(),
        "exact test alone": family.test(prepivot=None),
        "rival": rivals.rival(family.pvalue),
        "cautioned": cautioned(family),
    }
    for column in columns:
        count = N_DATA_SETS // 10 if column == "cautioned" else N_DATA_SETS
        yield Cell(table, row, column, tests[column], sampler, count)


def cells():
    for name, family in FAMILIES.items():
        for shape, ratio, sizes in itertools.product(TUNING, family.ratios, family.sizes):
            row = f"{shape}; {ratio}; {', '.join(map(str, sizes))}"
            columns = ["default", "exact test alone", "rival", "cautioned"]
            yield from _cells(
                f"level of {name}", row, family, family.design(shape, ratio, sizes), columns
            )
        for shape in HELD_OUT:
            if shape == "counts" and name in ("medians", "wilcoxon"):
                continue  # No shift of unequally spread counts makes those nulls true.
            sampler = family.design(
                shape, family.ratios[-1], family.sizes[:3][-1 if name != "one mean" else 0]
            )
            yield from _cells(
                "held out", f"{name}; {shape}", family, sampler, ["default", "rival", "cautioned"]
            )
