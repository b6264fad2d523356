"""The raw and adjusted p-values of the columns of a `FeaturewiseTest`.

Columns with the same pattern of missing values form a family, which `ColumnTests` resamples. For
column j out of K tested columns,

    p_j = max(permutation p-value, safeguard p-value),

or the p-value of a safeguard test that replaces the permutation test (see `safeguards.rule`). With
``adjust="max_t"``, the adjusted p-value is max(s_j, p_j), where s_j is the step-down p-value of
Westfall and Young (1993). Any other ``adjust`` is applied to the p_j. With a named prepivot, each
family of k columns has a separate step-down, whose results are multiplied by K / k.

``prepivot="auto"`` differs in three ways.

1. One step-down covers all families (`multitest.missing_patterns`). Holm's method takes its place
   for a scheme whose resamples cannot be coupled.
2. If the default B resamples cannot give a p-value of alpha / K, the columns with few exceedances
   go on resampling by the rule of Besag and Clifford (1991). If c columns had none, the limit is
   K B / c, so that those take at most as much work again. After a step-down, which needs no small
   raw p-values, only a column that had no exceedance and was not rejected goes on.
3. A column at the floor of its permutation p-values reports a large-sample one (`multitest.floor`).
   Its "max_t" p-value is at most Holm's if the permutations are enumerated, or the step-down is at
   its own floor. Otherwise the step-down stands, since it is the more accurate for skewed data.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from robustperm._typing import Booleans, Floats, Integers
from robustperm.estimators.column_plans import FamilyPlan
from robustperm.estimators.settings import DEFAULT_MAX_RESAMPLES
from robustperm.inputs.features import Features
from robustperm.multitest.adjustments import STEP_DOWN, adjust_pvalues, holm
from robustperm.multitest.column_statistics import ColumnStatistics
from robustperm.multitest.column_tests import ColumnTests
from robustperm.multitest.floor import below_floor, floor_of
from robustperm.multitest.missing_patterns import Pattern, step_down_over_patterns
from robustperm.plan import Plan
from robustperm.resampling.coupling import can_couple
from robustperm.resampling.progress import progress_fraction, steps
from robustperm.resampling.stopping import EXCEEDANCES
from robustperm.resampling.tails import TailCounts
from robustperm.results.columns import ColumnTable


class _Counts(NamedTuple):
    """The results of resampling, by column."""

    exceedances: Integers  # Shape (tail, column).
    n_draws: Integers  # The resamples among which they were counted.
    has_stopped: Booleans  # Whether one more draw met the stopping rule; see `resampling.stopping`.
    is_enumerated: Booleans
    step_down: Floats  # The step-down p-values, or NaN if there was no step-down.


def patterns_of(features: Features, families: list[FamilyPlan]) -> list[Pattern]:
    """Return each family's tests, with the units numbered regardless of the input's order."""
    ids = np.unique(np.concatenate([family.unit_ids for family in families]))
    numbers = np.arange(len(ids))
    if len(families) > 1 and families[0].plan.scheme.unit != "cluster":
        numbers = features.sort_observations(np.arange(len(features.names)), ids).argsort()
    return [
        Pattern(
            family.columns,
            ColumnTests(family.plan, features, family.rows, family.units),
            numbers[np.searchsorted(ids, family.unit_ids)],
        )
        for family in families
    ]


def resample_limit(plan: Plan, n_columns: int, alpha: float) -> int:
    """Return the most resamples that the default gives one column out of ``n_columns``."""
    count = plan.scheme.count
    suffices = len(plan.form.tails) / (count + 1) <= alpha / n_columns
    if suffices or plan.scheme.exact or not plan.prepivots.automatic:
        return count
    return min(n_columns * count, DEFAULT_MAX_RESAMPLES)


def fill_table(
    table: ColumnTable, patterns: list[Pattern], adjust: str | None, alpha: float, limit: int
) -> None:
    """Test the columns, and write their statistics and p-values into ``table``.

    The first pattern has the most observations. ``limit`` is the most resamples that a column may
    go on to. The arrays here have each pattern's columns in turn.
    """
    columns = np.concatenate([pattern.columns for pattern in patterns])
    sizes = [len(pattern.columns) for pattern in patterns]
    template = patterns[0].tests.template
    is_default = template.prepivots.automatic
    may_go_on = limit > template.scheme.count and template.scheme.sequential is None
    with progress_fraction(0.8 if may_go_on else 1.0):
        observed, counts = _resample(patterns, adjust == STEP_DOWN)
    if may_go_on:
        _resample_further(patterns, counts, alpha, limit)

    permutation, permutation_se = _permutation_pvalues(counts)
    uses_safeguard = observed.replaces_permutation | (observed.safeguard > permutation)
    pvalues = np.where(uses_safeguard, observed.safeguard, permutation)
    has_large_sample_test = observed.has_large_sample_test & (len(columns) > 1)
    may_replace = has_large_sample_test & ~uses_safeguard
    lowered = _below_floor(patterns, pvalues, may_replace, counts.n_draws, observed.safeguard)
    is_large_sample = lowered < pvalues
    pvalues = np.fmin(pvalues, lowered)

    n_sharing = np.full(len(columns), len(columns)) if is_default else np.repeat(sizes, sizes)
    if adjust != STEP_DOWN:
        adjusted = adjust_pvalues(pvalues, adjust, alpha)
    else:
        adjusted = np.maximum(counts.step_down, pvalues) * (len(columns) / n_sharing)
        is_too_coarse = counts.is_enumerated | (counts.step_down <= floor_of(template).largest)
        takes_holm = (is_large_sample & is_too_coarse) | np.isnan(adjusted)
        adjusted = np.fmin(adjusted, np.where(takes_holm, holm(pvalues), 1.0))

    n_rows = [pattern.tests.template.observed.pool.n_rows for pattern in patterns]
    pvalue_se = np.where(uses_safeguard, observed.safeguard_se, permutation_se)
    table.statistic[columns] = observed.statistic
    table.oriented[columns] = observed.oriented
    table.effects[columns] = observed.effects
    table.errors[columns] = observed.errors
    table.nobs[columns] = np.repeat(n_rows, sizes)
    table.n_sharing[columns] = n_sharing
    table.n_resamples[columns] = counts.n_draws + counts.has_stopped
    table.pvalue[columns] = pvalues
    table.pvalue_permutation[columns] = permutation
    table.pvalue_se[columns] = np.where(is_large_sample, 0.0, pvalue_se)
    table.adjusted[columns] = adjusted
    table.safeguard_name[columns] = np.where(uses_safeguard, observed.safeguard_name, "")
    table.is_skewed[columns] = observed.is_skewed
    table.has_safeguard[columns] = observed.safeguard > 0  # 0 stands for no safeguard test.
    table.has_large_sample_test[columns] = has_large_sample_test
    table.is_large_sample[columns] = is_large_sample


def _resample(patterns: list[Pattern], steps_down: bool) -> tuple[ColumnStatistics, _Counts]:
    """Return all columns' observed values and counts, with a step-down if ``steps_down``."""
    templates = [pattern.tests.template for pattern in patterns]
    has_one_step_down = steps_down and len(patterns) > 1 and templates[0].prepivots.automatic
    with progress_fraction(0.5 if has_one_step_down else 1.0):
        parts = [
            _resample_pattern(pattern, steps_down and not has_one_step_down)
            for pattern in steps(patterns, [len(pattern.columns) for pattern in patterns])
        ]
    observed_parts, count_parts = zip(*parts, strict=True)
    observed = ColumnStatistics(*map(np.concatenate, zip(*observed_parts, strict=True)))
    counts = _Counts(*map(np.hstack, zip(*count_parts, strict=True)))
    if has_one_step_down and all(can_couple(template.scheme) for template in templates):
        safeguarded_fraction = float(np.mean(observed.safeguard > 0))
        scores = observed.tie_thresholds[:, 1]
        counts.step_down[:] = step_down_over_patterns(patterns, scores, safeguarded_fraction)
    return observed, counts


def _resample_pattern(pattern: Pattern, steps_down: bool) -> tuple[ColumnStatistics, _Counts]:
    columns, tests, _ = pattern
    scheme = tests.template.scheme
    with progress_fraction(0.1):
        observed = tests.observe(columns)
    n_draws: Integers = np.full(len(columns), scheme.count)
    has_stopped = np.zeros(len(columns), bool)
    # A step-down needs the same resamples for all columns, even where each stops sequentially.
    with progress_fraction(1.0 if scheme.sequential is None else (0.5 if steps_down else 0.0)):
        if steps_down or scheme.sequential is None:
            exceedances, step_down = tests.count(columns, observed, steps_down)
    if not steps_down:
        step_down = np.full(len(columns), np.nan)
    if scheme.sequential is not None:
        exceedances, n_draws = tests.count_sequentially(columns, scheme.sequential.max_resamples)
        has_stopped = n_draws < scheme.sequential.max_resamples
    is_enumerated = np.full(len(columns), scheme.exact)
    return observed, _Counts(exceedances, n_draws, has_stopped, is_enumerated, step_down)


def _resample_further(patterns: list[Pattern], counts: _Counts, alpha: float, limit: int) -> None:
    """Continue the columns that have few exceedances, and update ``counts`` in place."""
    fewest = counts.exceedances.min(axis=0)
    goes_on = ~counts.is_enumerated & np.where(
        np.isnan(counts.step_down), fewest < EXCEEDANCES, (fewest == 0) & (counts.step_down > alpha)
    )
    n_without_exceedances = np.count_nonzero(goes_on & (fewest == 0))
    first_round = len(fewest) * patterns[0].tests.template.scheme.count
    limit = min(limit, first_round // max(int(n_without_exceedances), 1))
    for tests, columns, positions in steps(_select(patterns, goes_on)):
        counts.exceedances[:, positions], n_draws = tests.count_sequentially(columns, limit)
        counts.n_draws[positions] = n_draws
        counts.has_stopped[positions] = n_draws < limit


def _permutation_pvalues(counts: _Counts) -> Floats:
    """Return the p-values and their Monte Carlo errors, of shape (2, column)."""
    by_column = counts.exceedances.T, counts.n_draws.tolist(), counts.is_enumerated.tolist()
    # Only the count "at least as extreme" enters a p-value, so it also fills in the strict count.
    tail_counts = (
        TailCounts.from_counts(np.array([n, n]), total, exact)
        for n, total, exact in zip(*by_column, strict=True)
    )
    return np.array([(x.pvalue, x.pvalue_se) for x in tail_counts]).T


def _below_floor(
    patterns: list[Pattern],
    pvalues: Floats,
    may_replace: Booleans,
    n_draws: Integers,
    safeguard_pvalues: Floats,
) -> Floats:
    """Return `below_floor` for the columns that ``may_replace`` flags, and NaN for the others."""
    lowered = np.full(len(pvalues), np.nan)
    for tests, columns, positions in _select(patterns, may_replace):
        floor = floor_of(tests.template, n_draws[positions])
        is_at_floor = pvalues[positions] <= floor.largest
        large_sample = np.full(len(columns), np.nan)
        if is_at_floor.any():
            large_sample[is_at_floor] = tests.large_sample_pvalues(columns[is_at_floor])
        # A quantile's safeguard test is that of the column alone, and not of its batch.
        large_sample = np.maximum(large_sample, safeguard_pvalues[positions])
        lowered[positions] = below_floor(pvalues[positions], large_sample, floor)
    return lowered


def _select(
    patterns: list[Pattern], flags: Booleans
) -> list[tuple[ColumnTests, Integers, Integers]]:
    """Return each pattern's tests, its flagged columns and their positions, if it has any."""
    edges = np.cumsum([0, *(len(pattern.columns) for pattern in patterns)]).tolist()
    return [
        (pattern.tests, pattern.columns[chosen], start + chosen)
        for pattern, (start, stop) in zip(patterns, pairwise(edges), strict=True)
        if len(chosen := np.flatnonzero(flags[start:stop]))
    ]
