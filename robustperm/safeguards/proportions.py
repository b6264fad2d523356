"""Tests of proportions, which replace the studentized permutation test for a binary response.

Binary data cannot be shifted to meet a null value, so the test depends on the hypothesis:

    groups, all equal           a permutation test with the pooled variance; for two, Fisher's test
    groups, one contrast        the score test of Miettinen and Nurminen (1985)
    groups, a maximum           that test of each contrast, with Bonferroni's correction
    groups, several contrasts   Pearson's chi-square statistic, e' (C V C')^+ e
    pairs, no effect            sign flips, which give McNemar's exact test
    pairs, another null         the score test of Tango (1998)
    one sample                  the binomial test, with the Clopper-Pearson interval

Equal proportions imply equal distributions, so a permutation test of no effect is exact with any
statistic. The pooled variance keeps its power when a small group has no events. That test needs
contrasts that equate all the groups they use, and is not run for a one-sided maximum.

In the chi-square, C has the contrasts, e = C (x / n - p) and V = diag(p (1 - p) / n), for the
counts x, the sizes n and the maximum likelihood estimates p under the null. It and the score
statistics are referred to their distributions under binomial sampling at p, which is not exact. The
chi-square's p-value is floored at 2^-14, or is 0 if no proportions satisfy the null.
`binomial_tails` has the score statistics' formulas.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import special

from robustperm._typing import Floats
from robustperm.designs.observed import Observed
from robustperm.forms.base import Form
from robustperm.forms.maxima import Difference, Tukey
from robustperm.forms.pooled import AnovaF
from robustperm.plan import Plan, with_classical_scheme, without_unused_groups
from robustperm.prepivots.table import Prepivots
from robustperm.safeguards.base import Safeguard, bonferroni, count_test, log_pvalue, sided_pvalue
from robustperm.safeguards.binomial_tails import (
    binomial_support,
    binomial_tables,
    contrast_scores,
    jointly_restricted_proportions,
    paired_scores,
    restricted_fall_probability,
    restricted_proportions,
    upper_tail,
)
from robustperm.safeguards.bounds import Search
from robustperm.statistics.base import in_data_units

_MAX_TABLES = 2**9  # The limit on tables summed over for one contrast; beyond it they are sampled.
_MAX_JOINT_TABLES = 2**14  # The same limit for several contrasts.
_RANGE_SHRINKAGE = 1 - 1e-9  # Keeps a null off the ends of its range, where z has no variance.
_MAX_NULL_VIOLATION = 1e-4  # If the restricted estimates miss the null by more, it is unattainable.

# A function of (null, side, absolute), where the null is a contrast of proportions. It returns
# P(side Z >= side z) for the observed score statistic z, or if ``absolute`` P(side Z >= |z|).
TailProbability = Callable[[float, int, bool], float]


def proportions_test(plan: Plan) -> Safeguard | None:
    """Return the test of proportions that suits the plan, or None if it compares no proportions."""
    observed = plan.observed
    pool = observed.pool
    if (
        observed.pairs is not None
        and observed.traits.is_linear
        and pool.units is None
        and plan.scale.name == "difference"
    ):
        return _one_sample_test(plan, observed.pairs)
    if (counts := event_counts(observed)) is None:
        return None
    values = pool.values[0]
    low, high = in_data_units(np.array([values.min(), values.max()]), pool.exponent).tolist()
    # The Wilcoxon effect of binary data is 1/2 plus half the difference of the proportions.
    # Otherwise the unit is the gap between the two values, or 1 for a constant response.
    unit = 0.5 if observed.traits.is_two_sample else (high - low) or 1.0
    return _groups_test(counts, unit, plan) if np.isfinite(unit) else None


def event_counts(observed: Observed) -> Floats | None:
    """Return each group's count of the higher value, or None if the statistic is no proportion."""
    pool = observed.pool
    if len(pool.values) > 1 or not observed.traits.permutes_groups:
        return None
    if not observed.are_binary.all():
        return None
    is_higher = pool.values[0] > pool.values.min()
    return np.bincount(
        pool.codes, is_higher * (1.0 if pool.counts is None else pool.counts)
    ).astype(float)


def _one_sample_test(plan: Plan, values: Floats) -> Safeguard | None:
    """Return the test for binary pairs or one binary sample, or None for other data.

    Shapes: values (condition, pair). One condition is a single sample, or the pairs' differences.
    It counts as a sample of proportions only if the null value lies strictly between 0 and 1.
    """
    low = values.min()
    high = values.max()
    if len(values) == 1 and low >= 0 and high <= 1 and 0 < plan.null.item() < 1:
        return _binomial_test(plan, values[0]) if np.isin(values, (0, 1)).all() else None
    if len(values) == 1:
        return _pairs_test(plan, values[0], 1.0) if np.isin(values, (-1, 0, 1)).all() else None
    if ((values > low) & (values < high)).any() or (low == high and low not in (0, 1)):
        return None
    unit = float(high) - float(low) or 1.0  # The gap between the two values, or 1 if constant.
    return _pairs_test(plan, values[1] - values[0], unit) if np.isfinite(unit) else None


def _binomial_test(plan: Plan, values: Floats) -> Safeguard:
    """Return the exact test of one sample of zeros and ones."""
    log_pvalues = partial(_binomial_log_pvalue, plan.alternative, round(values.sum()), values.size)
    search = Search(limits=(0, 1), precision=1e-15)  # A bound can lie very near 0.
    test = count_test("the binomial test", plan, log_pvalues, search)
    return replace(test, is_exact=True)


def _binomial_log_pvalue(alternative: str, events: int, n: int, null: Floats) -> Floats:
    p = float(np.clip(null.item(), 0, 1))
    greater = special.betainc(events, n - events + 1, p) if events else 1.0
    less = special.betaincc(events + 1, n - events, p) if events < n else 1.0
    return log_pvalue(sided_pvalue(alternative, greater, less))


def _groups_test(all_counts: Floats, unit: float, plan: Plan) -> Safeguard:
    """Return the test of contrasts of independent groups, which have ``all_counts`` events.

    ``unit`` is the effect per unit of difference in the proportions.
    """
    used = plan.contrasts.matrix.any(axis=0)
    contrasts = plan.contrasts.matrix[:, used]
    counts = all_counts[used]
    sizes = np.array(plan.observed.pool.sizes, float)[used]
    title = "a score test with binomial tails"
    exact_test = None
    is_one_sided_maximum = plan.null.size > 1 and plan.alternative != "two-sided"
    if plan.offsets is None and plan.hypothesis.rank >= len(sizes) - 1 and not is_one_sided_maximum:
        title = "a permutation test of equal proportions"
        form: type[Form] = Tukey if plan.form.is_maximum else AnovaF
        form = Difference if plan.form.is_signed else form
        exact_test = replace(without_unused_groups(plan), form_type=form, prepivots=Prepivots())
    if plan.null.size == 1:
        (weights,) = contrasts
        tail = partial(_groups_tail, counts, sizes, weights)
        max_effect = np.abs(weights).sum() / 2  # The weights sum to 0.
        count_sd = np.sqrt(counts * (1 - counts / sizes) + 1)
        se = float(np.linalg.norm(weights * count_sd / sizes))
        return _score_test(title, plan, tail, unit, max_effect, se, exact_test)
    if plan.form.is_maximum:
        log_pvalues = bonferroni(plan, partial(_groups_test, all_counts, unit)).log_pvalues
    else:
        no_effect = plan.observed.traits.no_effect
        log_pvalues = partial(_chi_square_log_pvalue, counts, sizes, contrasts, no_effect, unit)
    return count_test(title, plan, log_pvalues, Search(), exact_test)


def _pairs_test(plan: Plan, differences: Floats, unit: float) -> Safeguard:
    """Return the test of binary pairs. A difference is a rise if positive, or else a fall."""
    n = len(differences)
    falls, rises = (float(np.sum(side * differences > 0)) for side in (-1, 1))
    title = "Tango's score test with binomial tails"
    exact_test = None
    if plan.offsets is None:
        title = "sign flips, which give McNemar's exact test"
        exact_test = with_classical_scheme(plan, plan.scheme.budget, plan.prepivots.seed)
    se = np.sqrt(falls + rises - (rises - falls) ** 2 / n + 1) / n
    tail = partial(_pairs_tail, falls, rises, n)
    return _score_test(title, plan, tail, unit, 1.0, se, exact_test)


def _score_test(
    title: str,
    plan: Plan,
    tail: TailProbability,
    unit: float,
    max_effect: float,
    se: float,
    exact_test: Plan | None,
) -> Safeguard:
    """Return the test of the effect no_effect + unit * d, for a contrast of proportions d.

    ``max_effect`` is the largest |d|, and ``se`` a rough standard error of d that is never 0.
    """
    no_effect = plan.observed.traits.no_effect
    limits = no_effect - unit * max_effect, no_effect + unit * max_effect
    log_pvalues = partial(_score_log_pvalue, plan, tail, unit, max_effect)
    return count_test(title, plan, log_pvalues, Search(unit * se, limits, 1e-8), exact_test)


def _score_log_pvalue(
    plan: Plan, tail: TailProbability, unit: float, max_effect: float, null: Floats
) -> Floats:
    """Return the log p-value. For a null outside the effect's range, p is 0 or 1."""
    alternative = plan.alternative
    d = (null.item() - plan.observed.traits.no_effect) / unit
    if abs(d) > max_effect:
        return log_pvalue(alternative == ("greater" if d > 0 else "less"))
    limit = max_effect * _RANGE_SHRINKAGE
    d = float(np.clip(d, 1e-12 - limit, limit))
    if alternative != "two-sided":
        return log_pvalue(tail(d, 1 if alternative == "greater" else -1, False))
    if plan.two_sided == "absolute":
        return log_pvalue(tail(d, 1, True) + tail(d, -1, True))
    side = 1 if plan.effects[0].item() > null.item() else -1
    outer = tail(d, side, False)
    # Twice the smaller tail. The other can be the smaller only if this one is at least 1/2.
    return log_pvalue(2 * (outer if outer < 0.5 else min(outer, tail(d, -side, False))))


def _groups_tail(
    counts: Floats, sizes: Floats, weights: Floats, null: float, side: int, absolute: bool
) -> float:
    weights = side * weights
    null = side * null
    observed = contrast_scores(counts[None], sizes, weights, null).item()
    (p,) = restricted_proportions(counts[None], sizes, weights, null)
    # Of the groups whose counts raise z, the most variable is summed in closed form.
    last = int(np.argmax(np.where(weights > 0, weights**2 * p * (1 - p) / sizes, -1)))
    other_counts, probabilities = binomial_tables(
        np.delete(sizes, last), np.delete(p, last), _MAX_TABLES
    )
    tables = np.insert(other_counts, last, 0.0, axis=1)

    def score(count: Floats) -> Floats:
        tables[:, last] = count
        return contrast_scores(tables, sizes, weights, null)

    return upper_tail(
        score, abs(observed) if absolute else observed, probabilities, sizes[last], p[last]
    )


def _pairs_tail(
    falls: float, rises: float, n: int, null: float, side: int, absolute: bool
) -> float:
    falls, rises = np.array([falls, rises])[::side]  # Swapped for the lower tail.
    null = side * null
    observed = float(paired_scores(falls, rises, n, null))
    # Near a null of -1, rounding could make the probabilities sum to over 1.
    p_fall = min(float(restricted_fall_probability(falls, rises, n, null)), (1 - null) / 2)
    fall_counts, probabilities = binomial_support(n, p_fall)
    # Given each count of falls, the rises are binomial among the remaining pairs.
    return upper_tail(
        lambda rise_counts: paired_scores(fall_counts, rise_counts, n, null),
        abs(observed) if absolute else observed,
        probabilities,
        n - fall_counts,
        min(1.0, (p_fall + null) / (1 - p_fall)),
    )


def _chi_square_log_pvalue(
    counts: Floats, sizes: Floats, contrasts: Floats, no_effect: float, unit: float, null: Floats
) -> Floats:
    null_values = (null[:, 0] - no_effect) / unit
    p = jointly_restricted_proportions(counts, sizes, contrasts, null_values)
    if np.abs(contrasts @ p - null_values).max() > _MAX_NULL_VIOLATION:
        return log_pvalue(0.0)
    tables, probabilities = binomial_tables(sizes, p, _MAX_JOINT_TABLES)
    effects = (np.vstack([counts, tables]) / sizes - p) @ contrasts.T
    covariance = contrasts * (p * (1 - p) / sizes) @ contrasts.T
    inverse = np.linalg.pinv(covariance, hermitian=True)
    chi_squares = np.einsum("te,te->t", effects @ inverse, effects)
    # The tolerances let tables tie with the observed one despite the error in p.
    tail = probabilities @ (chi_squares[1:] >= chi_squares[0] * (1 - 1e-6) - 1e-9)
    return log_pvalue(max(float(tail), 1 / _MAX_JOINT_TABLES))
