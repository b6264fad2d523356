"""The familywise error of a table of ten correlated outcomes of mixed kinds, some missing."""

import itertools
from functools import partial

import numpy as np
import pandas as pd

import robustperm as rp
from tests.studies.cells import Cell, Rule, detectable, with_power
from tests.studies.rivals import welch_bonferroni
from tests.studies.shapes import standard_error

RESAMPLES = 799  # The smallest two-sided p-value is then half of Bonferroni's level per outcome.
MOVED = ("score", "wait", "pain")
Test = rp.StudentizedPermutationTest
TESTS = {
    "score": Test(),
    "minutes": Test(),
    "wait": Test("median"),
    "pain": Test("wilcoxon"),
    "revenue": Test(compare="lift"),
    "converted": Test(compare="odds_ratio"),
    "clicks + views": Test("ratio"),
    "visits": Test(compare="ratio"),
    "plan": Test("shares"),
    "Surv(days, left)": Test(rp.RestrictedMean(1.0)),
}


def outcomes(sizes, sd_ratio=1.0, moved=0.0):
    """Every parameter is equal, but the first arm's SDs are ``sd_ratio`` times the others'.

    ``moved`` is added to the last arm's ``score``, ``wait`` and ``pain``. The sampler's ``effect``
    adds that many standard errors to the first arm's ``minutes``.
    """
    error = 0.6 * standard_error((sd_ratio, 1, 1), np.multiply(sizes, 0.85))

    def sampler(rng, effect=0.0):
        arm = np.repeat(range(len(sizes)), sizes)
        n, scale = len(arm), np.where(arm == 0, sd_ratio, 1.0)
        z = np.sqrt(0.4) * rng.normal(size=n) + np.sqrt(0.6) * rng.normal(size=(10, n))
        shift, sigma = moved * (arm == len(sizes) - 1), 0.5 * np.sqrt(scale)
        views, life, end = 1 + rng.poisson(5, n), np.exp(z[9]), rng.uniform(0.5, 4, n)
        columns = {
            "score": scale * z[0] + shift,
            "minutes": scale * (np.exp(0.5 * z[1]) - np.exp(0.125)) + effect * error * (arm == 0),
            "wait": scale * z[2] + shift,
            "pain": np.round(scale * z[3] + shift),
            "revenue": np.exp(sigma * z[4] - sigma**2 / 2),
            "converted": 1.0 * (z[5] > 0.5),
            "clicks": rng.binomial(views, 1 / (1 + np.exp(1 - z[6]))),
            "visits": rng.poisson(np.exp(1 + 0.4 * z[7])),
            "plan": np.array(["free", "basic", "pro"])[np.digitize(z[8], [0, 1])],
            "days": np.minimum(life, end),
        }
        frame = pd.DataFrame(columns).mask(rng.random((n, 10)) < 0.15)
        return frame.assign(views=views, left=life <= end), arm

    return sampler


def errs(seed, frame, arm, moved=()):
    """Whether the table rejects any true hypothesis, of an outcome or of one of its effects."""
    result = rp.FeaturewiseTest(TESTS, n_resamples=RESAMPLES, random_state=seed).fit(frame, arm)
    assert not result.untested
    table = result.summary_frame(intervals=False)
    outcome, contrast = (table.index.get_level_values(i) for i in range(2))
    is_moved = outcome.isin(moved)
    is_true = ~is_moved | ~contrast.str.contains(str(arm.max()))
    return (table.pvalue_joint_adjusted[~is_moved] <= 0.05).any() or (
        table.pvalue_adjusted[is_true] <= 0.05
    ).any()


def errs_beside_effects(seed, frame, arm):
    return errs(seed, frame, arm, MOVED)


def welch_errs(moved, seed, frame, arm):
    """Welch's t for each outcome and pair of arms, with Bonferroni's correction."""
    numbers = frame.drop(columns=["views", "left"]).assign(
        clicks=frame.clicks / frame.views, plan=frame.plan.map({"free": 0, "basic": 1, "pro": 2})
    )
    pairs = [
        [y[(arm == g) & ~np.isnan(y)] for g in pair]
        for name, y in zip(numbers, numbers.to_numpy(float).T, strict=True)
        for pair in itertools.combinations(range(arm.max() + 1), 2)
        if name not in moved or arm.max() not in pair
    ]
    return welch_bonferroni(*pairs) <= 0.05


ROWS = {
    "one distribution; 60, 60": (errs, outcomes((60, 60)), 800),
    "the small arm has twice the spread; 40, 120": (errs, outcomes((40, 120), 2.0), 1000),
    "three real effects in the last arm; 40, 60, 80": (
        errs_beside_effects,
        outcomes((40, 60, 80), 2.0, 2.0),
        600,
    ),
}


def cells():
    for row, (rule, sampler, count) in ROWS.items():
        ours = Cell("scorecards", row, "familywise error", Rule(rule, RESAMPLES), sampler, count)
        welch = Rule(partial(welch_errs, () if rule is errs else MOVED))
        level = [ours, ours._replace(column="Welch's t, Bonferroni", test=welch)]
        yield from with_power(level, detectable(40, n_tests=10), {ours.column: level[1].column}, 50)
