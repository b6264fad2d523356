"""The familywise error of a table of ten correlated outcomes of mixed kinds, some missing."""

import numpy as np
import pandas as pd

import robustperm as rp
from tests.studies.cells import Cell, Rule

RESAMPLES = 799  # The smallest two-sided p-value is then half of Bonferroni's level per outcome.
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

    ``moved`` is added to the last arm's ``score``, ``wait`` and ``pain``.
    """

    def sampler(rng):
        arm = np.repeat(range(len(sizes)), sizes)
        n, scale = len(arm), np.where(arm == 0, sd_ratio, 1.0)
        z = np.sqrt(0.4) * rng.normal(size=n) + np.sqrt(0.6) * rng.normal(size=(10, n))
        shift, sigma = moved * (arm == len(sizes) - 1), 0.5 * np.sqrt(scale)
        views, life, end = 1 + rng.poisson(5, n), np.exp(z[9]), rng.uniform(0.5, 4, n)
        columns = {
            "score": scale * z[0] + shift,
            "minutes": scale * (np.exp(0.5 * z[1]) - np.exp(0.125)),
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
    return (table.pvalue_adjusted[~is_moved] <= 0.05).any() or (
        table.contrast_pvalue_adjusted[is_true] <= 0.05
    ).any()


def errs_beside_effects(seed, frame, arm):
    return errs(seed, frame, arm, ("score", "wait", "pain"))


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
        yield Cell("scorecards", row, "familywise error", Rule(rule, RESAMPLES), sampler, count)
