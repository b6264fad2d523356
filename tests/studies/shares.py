"""Proportions of categories, some of them rare, beside the chi-square test."""

import numpy as np
from scipy import stats

import robustperm as rp
from tests.studies.cells import Cell, Rule, detectable, with_power
from tests.studies.shapes import standard_error

RESAMPLES = 199
COMMON, RARE = [0.4, 0.3, 0.2, 0.1], [0.7, 0.2, 0.04, 0.03, 0.02, 0.01]
OTHER_COMMON, OTHER_RARE = [0.2, 0.25, 0.3, 0.25], [0.5, 0.2, 0.12, 0.09, 0.06, 0.03]


def rejects(seed, y, groups, keywords):
    test = rp.StudentizedPermutationTest("shares", n_resamples=RESAMPLES, random_state=seed)
    return len(set(y)) > 1 and test.fit(y, groups, **keywords).pvalue <= 0.05


def chi_square(seed, y, groups, keywords):
    """Run the chi-square test, ignoring any strata or clusters."""
    table = stats.contingency.crosstab(groups, y).count
    return stats.chi2_contingency(table, correction=False).pvalue <= 0.05


def moved(probabilities, effect, sizes):
    """Lower the arcsine of the first share by ``effect`` standard errors, and scale the others."""
    if not effect:
        return probabilities
    first, *others = probabilities
    first = np.sin(np.arcsin(first**0.5) - effect * standard_error((0.5,) * 3, sizes)) ** 2
    return [first, *np.multiply(others, (1 - first) / sum(others))]


def independent(sizes, first, others):
    def sampler(rng, effect=0.0):
        probabilities = [moved(first, effect, sizes), *[others] * (len(sizes) - 1)]
        y = [rng.choice(len(p), n, p=p) for n, p in zip(sizes, probabilities, strict=True)]
        return np.concatenate(y), np.repeat(range(len(sizes)), sizes), {}

    return sampler


def in_strata(cells):
    """``cells[stratum][group]`` has the category probabilities. The groups have sizes 15 and 45."""

    def sampler(rng, effect=0.0):
        effect /= np.sqrt(len(cells))
        y, groups, _ = zip(
            *(independent((15, 45), *stratum)(rng, effect) for stratum in cells), strict=True
        )
        strata = np.repeat(range(len(cells)), 60)
        return np.concatenate(y), np.concatenate(groups), {"strata": strata}

    return sampler


def in_clusters(probabilities, concentrations):
    """8 and 24 clusters of size 8, whose probabilities scatter about the common ones."""
    effective_sizes = np.array([64, 192]) / (1 + 7 / np.add(concentrations, 1))

    def sampler(rng, effect=0.0):
        means = [moved(probabilities, effect, effective_sizes), probabilities]
        by_cluster = [
            rng.dirichlet(np.multiply(means[g], concentrations[g]))
            for g in np.repeat([0, 1], (8, 24))
        ]
        y = np.concatenate([rng.choice(len(p), 8, p=p) for p in by_cluster])
        clusters = np.arange(len(y)) // 8
        return y, clusters >= 8, {"clusters": clusters}

    return sampler


def with_a_covariate(rng, effect=0.0):
    """The covariate predicts the category well in the small group, and not in the large one."""
    y, groups, _ = independent((25, 75), COMMON, COMMON)(rng, effect)
    x = np.where(groups, rng.choice(4, len(y), p=COMMON), y) + rng.normal(0, 0.5, len(y))
    return y, groups, {"covariates": x}


ROWS = {
    "common categories; 30, 30": independent((30, 30), COMMON, COMMON),
    "rare categories; 20, 20": independent((20, 20), RARE, RARE),
    "rare categories; 8, 80": independent((8, 80), RARE, RARE),
    "rare categories; 5, 10, 100": independent((5, 10, 100), RARE, RARE),
    "rare categories, in strata": in_strata([(RARE, RARE), (OTHER_RARE, OTHER_RARE)]),
    "strata whose effects cancel": in_strata([(RARE, OTHER_RARE), (OTHER_RARE, RARE)]),
    "a covariate that matters in one group": with_a_covariate,
    "clusters, alike in both groups": in_clusters(RARE, (4, 4)),
    "clusters, more varied in the small group": in_clusters(COMMON, (2, 20)),
    "power, common categories; 60, 60": independent((60, 60), OTHER_COMMON, COMMON),
    "power, rare categories; 60, 60": independent((60, 60), OTHER_RARE, RARE),
    "power, rare categories; 30, 90": independent((30, 90), OTHER_RARE, RARE),
    "power, rare categories, in strata": in_strata([(OTHER_RARE, RARE)] * 2),
    "power, rare categories in the large group, in strata": in_strata([(RARE, OTHER_RARE)] * 2),
    "power, common categories, in strata": in_strata([(OTHER_COMMON, COMMON)] * 2),
}


def cells():
    for row, sampler in ROWS.items():
        count = 500 if row.startswith("power") else 1500
        both = [
            Cell("shares", row, "default", Rule(rejects, RESAMPLES), sampler, count),
            Cell("shares", row, "chi-square", Rule(chi_square), sampler, count),
        ]
        effect = detectable(100, 3)
        yield from both if "power" in row else with_power(both, effect, "chi-square", signs=(1,))
