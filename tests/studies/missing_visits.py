"""Type I error and power with missed visits, and the familywise error of simple effects."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy import stats

import robustperm as rp
from tests.studies import rivals
from tests.studies.cells import Cell, Rule, detectable, with_power
from tests.studies.shapes import standard_error

N_RESAMPLES, N_VISITS = 199, 4
TERMS = ["group", "visit", "group:visit"]
# Gains by the last visit, in standard errors of a complete visit, for a power of about 80%.
GAIN, GAIN_OF_PAIRS = 4.6, 3.2
# The sizes, the first group's SD, how subjects are lost, and whether the data are skewed.
DESIGNS = {
    "by chance, 25 and 25": ((25, 25), 1, "chance", False),
    "opposite ways, 25 and 25": ((25, 25), 1, "opposite", False),
    "opposite ways, 50 and 50": ((50, 50), 1, "opposite", False),
    "opposite ways, 25 and 75, spreads 3 and 1": ((25, 75), 3, "opposite", False),
    "scattered gaps, 25 and 40, spreads 3 and 1": ((25, 40), 3, "scattered", False),
    "skewed, opposite ways, 25 and 75, spreads 3 and 1": ((25, 75), 3, "opposite", True),
}


def trial(sizes, sd, loss, is_skewed, rng, effect=0.0, n_visits=N_VISITS):
    """Neighbouring visits correlate 0.7. About 40% leave, or 20% of the values are missing.

    With the "opposite" loss, high last values predict dropout in one group, and low in the other.
    """
    groups = np.repeat([0, 1], sizes)
    lags = np.abs(np.subtract.outer(np.arange(n_visits), np.arange(n_visits)))
    z = rng.normal(size=(len(groups), n_visits)) @ np.linalg.cholesky(0.7**lags).T
    y = (np.exp(0.75 * z) - np.exp(0.75**2 / 2)) / 1.15 if is_skewed else z
    y = y * np.where(groups, 1, sd)[:, None]
    y += effect * groups[:, None] * np.linspace(0, 1, n_visits)
    if loss == "scattered":
        return np.where(rng.random(y.shape) < 0.2, np.nan, y), groups
    urge, hazard = rng.normal(size=(len(y), n_visits - 1)), 1 - 0.6 ** (1 / (n_visits - 1))
    if loss == "opposite":
        urge, hazard = 0.6 * urge + 0.8 * z[:, :-1] * (2 * groups[:, None] - 1), 1.25 * hazard
    y[:, 1:][np.cumsum(urge > stats.norm.isf(hazard), axis=1) > 0] = np.nan
    return y, groups


def mixed_model(y, groups):
    """statsmodels' MixedLM with a random intercept, and a mean for each group at each visit."""
    from statsmodels.regression.mixed_linear_model import MixedLM

    (subject, visit), d = np.nonzero(~np.isnan(y)), y.shape[1]
    cells = np.eye(2 * d)[groups[subject] * d + visit]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return MixedLM(y[subject, visit], cells, subject).fit()


def _by_mixed_model(seed, y, groups):
    fit, changes = mixed_model(y, groups), np.diff(np.eye(N_VISITS), axis=0)
    sides = [([-1, 1], np.ones((1, N_VISITS))), ([1, 1], changes), ([-1, 1], changes)]
    cov, pvalues = fit.cov_params()[:-1, :-1], {}
    for term, (between, within) in zip(TERMS, sides, strict=True):
        matrix = np.kron(between, within)
        effects = matrix @ fit.fe_params
        wald = effects @ np.linalg.solve(matrix @ cov @ matrix.T, effects)
        pvalues[term] = stats.chi2.sf(wald, len(matrix))
    return pvalues


def _by_permutation(missing, seed, y, groups):
    test = rp.RepeatedMeasuresTest(missing=missing, n_resamples=N_RESAMPLES, random_state=seed)
    return test.fit(y, groups).pvalue


def _rules(find, n_resamples):
    """A rule for each term. They see the same data sets, and share one fit of each."""
    known = {}

    def rejects(term, seed, y, groups):
        if (key := (seed, np.nansum(y))) not in known:
            known[key] = find(seed, y, groups)
        return known[key][term] <= 0.05

    return {term: Rule(partial(rejects, term), n_resamples) for term in TERMS}


def _pair_rejects(missing, seed, first, second):
    test = rp.PairedPermutationTest(missing=missing, n_resamples=N_RESAMPLES, random_state=seed)
    return test.fit(first, second).pvalue <= 0.05


def _by_mmrm(seed, *data):
    return rivals.mmrm(np.column_stack(data)) <= 0.05


def _pairs(loss, rng, effect=0.0):
    y = trial((0, 40), 1, loss, False, rng, effect, n_visits=2)[0]
    return y[:, 0], y[:, 1]


def _one_group(size, n_visits, is_skewed, rng, effect=0.0):
    """The subjects whose last value was high tend to leave."""
    return trial((0, size), 1, "opposite", is_skewed, rng, effect / size**0.5, n_visits)[0]


def _as_pairs(size, is_skewed, rng, effect=0.0):
    return tuple(_one_group(size, 2, is_skewed, rng, effect).T)


def _beyond_a_cutoff(size, errors, rng, effect=0.0):
    """The third with the highest first values leave. The second value is linear in the first."""
    first = errors(rng, size)
    second = 0.6 * first + 0.8 * errors(rng, size) + effect * first.std() / np.sqrt(size / 2)
    return first, np.where(first > np.quantile(first, 2 / 3), np.nan, second)


HELD_OUT = {
    "normal": lambda rng, size: rng.normal(size=size),
    "gamma(4)": lambda rng, size: rng.gamma(4, size=size) - 4,
    "exponential": lambda rng, size: rng.exponential(size=size) - 1,
    "t(4)": lambda rng, size: rng.standard_t(4, size),
}


def _mostly_zero(size, is_binary, rng, effect=0.0):
    """Half of those with a first value above 0 leave, and a tenth of the others."""
    z = rng.multivariate_normal([0, 0], [[1, 0.7], [0.7, 1]], size).T
    z[1] += 1.4 * abs(effect) / size**0.5  # Upwards, and further since most values are 0.
    first, second = 1.0 * (z > 1.3) if is_binary else np.maximum(z - 0.7, 0)
    return first, np.where(rng.random(size) < np.where(first > 0, 0.5, 0.1), np.nan, second)


def _dropout_designs():
    yield "100 pairs, 10% events", (rp.PairedPermutationTest, partial(_mostly_zero, 100, True))
    yield "30 pairs, mostly zero", (rp.PairedPermutationTest, partial(_mostly_zero, 30, False))
    for size, is_skewed in [
        (30, False),
        (60, False),
        (150, False),
        (60, True),
        (150, True),
        (600, True),
    ]:
        shape = "skewed" if is_skewed else "normal"
        yield from {
            f"{size} pairs, {shape}": (
                rp.PairedPermutationTest,
                partial(_as_pairs, size, is_skewed),
            ),
            f"{size} subjects at 4 visits, {shape}": (
                rp.RepeatedMeasuresTest,
                partial(_one_group, size, 4, is_skewed),
            ),
        }.items()
    for name, errors in HELD_OUT.items():
        sampler = partial(_beyond_a_cutoff, 60, errors)
        yield f"60 pairs with a cutoff, {name}", (rp.PairedPermutationTest, sampler)


def _default_cells():
    """Selective dropout under the default settings, beside the analysis of those who complete."""
    for row, (kind, sampler) in _dropout_designs():
        make = partial(kind, n_resamples=N_RESAMPLES)
        tests = {"default": make(), "drop": make(missing="drop"), "MMRM": Rule(_by_mmrm)}
        level = (Cell("selective dropout", row, *test, sampler, 1000) for test in tests.items())
        yield from with_power(level, GAIN_OF_PAIRS if "pairs" in row else GAIN, "MMRM")


def _two_by_three(sizes, sds, rng, effect=0.0):
    """The levels of b differ, and a has no effect at any of them but ``effect`` at the first."""
    cell = np.repeat(np.arange(6), sizes)
    y = rng.normal(size=len(cell)) * np.array(sds)[cell] + 2 * (cell % 3) + effect * (cell == 0)
    return "y ~ a * b", pd.DataFrame({"y": y, "a": cell // 3, "b": cell % 3})


def _any_simple_effect(seed, formula, data):
    test = rp.StudentizedPermutationTest(n_resamples=N_RESAMPLES, random_state=seed)
    return test.fit(formula, data).comparisons(by="b")["pvalue_adjusted"].min() <= 0.05


def _any_by_welch(seed, formula, data):
    y, cell = data.y.to_numpy(), (3 * data.a + data.b).to_numpy()
    return rivals.welch_bonferroni(*((y[cell == b], y[cell == b + 3]) for b in range(3))) <= 0.05


def _of_visits(table, row, sampler, methods):
    for name, (find, count) in methods.items():
        for term, rule in _rules(find, "" if name == "MixedLM" else N_RESAMPLES).items():
            yield Cell(table, row, f"{name}: {term}", rule, sampler, count)


def cells():
    yield from _default_cells()
    keep, drop = (partial(_by_permutation, missing) for missing in ("keep", "drop"))
    for row, design in DESIGNS.items():
        is_homoscedastic = design[1] == 1  # Only then is MixedLM's type I error rate near 5%.
        methods = {
            "keep": (keep, 700),
            "completers": (drop, 200),
            "MixedLM": (_by_mixed_model, 1000 if is_homoscedastic else 100),
        }
        level = _of_visits("missing visits", row, partial(trial, *design), methods)
        effect = GAIN * standard_error((design[1], 1), design[0])
        pairs = {f"keep: {term}": f"MixedLM: {term}" for term in TERMS}
        yield from with_power(level, effect, pairs, 100 if is_homoscedastic else 50)
    for row, loss in {"dropout by chance": "chance", "scattered gaps": "scattered"}.items():
        sampler = partial(trial, (50, 50), 1, loss, False, effect=0.7)
        methods = {"keep": (keep, 400), "completers": (drop, 400)}
        yield from _of_visits("missing visits power", row, sampler, methods)
    for row, sizes in {"12 in each cell": [12] * 6, "8 and 20": [8, 8, 8, 20, 20, 20]}.items():
        sampler = partial(_two_by_three, sizes, [4, 3, 2, 1, 1, 1])
        rules = {
            "familywise error": Rule(_any_simple_effect, N_RESAMPLES),
            "Welch's t, Bonferroni": Rule(_any_by_welch),
        }
        level = (Cell("simple effects", row, *rule, sampler, 1000) for rule in rules.items())
        effect = detectable(sizes[0], n_tests=3) * standard_error((4, 1), sizes[::3])
        yield from with_power(level, effect, {"familywise error": "Welch's t, Bonferroni"}, 100)
    for row, loss, effect in [
        ("level, the highest leave", "opposite", 0.0),
        ("power, gaps by chance", "chance", 0.35),
    ]:
        rules = {x: Rule(partial(_pair_rejects, x), N_RESAMPLES) for x in ("keep", "drop")}
        rules["MMRM"], sampler = Rule(_by_mmrm), partial(_pairs, loss, effect=effect)
        rates = [Cell("missing partners", row, *rule, sampler, 600) for rule in rules.items()]
        yield from rates if effect else with_power(rates, GAIN_OF_PAIRS / 40**0.5, {"keep": "MMRM"})
