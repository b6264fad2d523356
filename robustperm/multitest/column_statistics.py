"""Each column's observed statistic, safeguard p-value and step-down threshold.

With a named prepivot, a column's threshold in the step-down is its observed statistic T, oriented
so that larger is more extreme. With ``prepivot="auto"`` it is the statistic that corresponds, on
the `CommonScale`, to the normal score

    z = min(z_observed, z_safeguard).

z_observed is the score of T or, for an irregular (sparse, tied or skewed) column, the saddlepoint
score of its group sums. z_safeguard is the score of the p-value of the tail safeguard test (see
`safeguards.rule`), a large-sample test meant for the small significance levels of a large family.
If T is a maximum, that p-value is first divided by the number of effects.

The tail safeguard applies to a column that is irregular, raises a diagnostic, or is clearly skewed
(except for a measure of association), unless its test is exact. Elsewhere z = z_observed. This rule
is the library's own.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from robustperm._caution import Caution, Diagnostic
from robustperm._typing import Booleans, Floats
from robustperm.designs.combinations import one_component
from robustperm.forms.wald import Wald
from robustperm.multitest.column_counts import Batch, oriented_statistic
from robustperm.multitest.common_scale import CommonScale, IrregularColumns
from robustperm.multitest.floor import has_large_sample_test
from robustperm.plan import Plan
from robustperm.safeguards.base import Safeguard
from robustperm.safeguards.rule import QUANTILE_DIAGNOSTICS, diagnose
from robustperm.safeguards.skewness import too_skewed_for_family
from robustperm.statistics.base import in_data_units
from robustperm.statistics.traits import Kind

_SCORE_TOLERANCE = 1e-6  # Normal scores that are this close are ties.
# The diagnostics for which the cautions of a batch as a whole are dropped.
_HANDLED_DIAGNOSTICS = (Diagnostic.DESIGN, *QUANTILE_DIAGNOSTICS)


class ColumnStatistics(NamedTuple):
    """The observed values of many columns. The first axis of every field is the column."""

    statistic: Floats
    oriented: Floats  # The statistic at z, or inf if T is. Results rank columns by it.
    effects: Floats
    errors: Floats
    tie_thresholds: Floats  # (column, 2): the least statistic and normal score that tie with z.
    safeguard: Floats  # The safeguard test's p-value, or 0 if there is none.
    safeguard_se: Floats  # Its Monte Carlo standard error.
    safeguard_name: np.ndarray
    replaces_permutation: Booleans  # Whether that p-value is reported alone.
    is_skewed: Booleans  # Whether the column is too skewed for the tail correction.
    has_large_sample_test: Booleans  # Whether a p-value at the floor may be replaced; see `floor`.


class ColumnSafeguards(NamedTuple):
    """The safeguard tests' results, by column. See `ColumnStatistics` for the fields."""

    pvalue: Floats
    pvalue_se: Floats
    name: np.ndarray
    replaces_permutation: Booleans
    is_skewed: Booleans
    tail_log_pvalue: Floats  # -inf where the tail safeguard does not apply.


def batch_of(plan: Plan) -> Batch:
    """Return the plan's columns as a batch; for the default, identify the irregular ones."""
    if not plan.prepivots.automatic:
        return Batch(plan)
    is_two_valued = _are_two_valued(plan)
    return Batch(plan, IrregularColumns(plan, is_two_valued), is_two_valued)


def observe(batch: Batch, scale: CommonScale | None) -> tuple[ColumnStatistics, list[Caution]]:
    """Return a batch's observed values and cautions. ``scale`` is None for a named prepivot."""
    plan = batch.plan
    irregular = batch.irregular
    statistic, sort_keys = plan.scorer().score_observed()
    statistic = statistic.ravel()
    oriented = oriented_statistic(sort_keys).ravel()
    is_separated = oriented == np.inf  # An effect with a standard error of 0.
    safeguards, cautions = _safeguards(plan, irregular.is_irregular if irregular else None)
    z = np.full(len(oriented), np.inf)
    if scale is not None and irregular is not None:
        z_observed = scale.score_of(oriented)
        if len(irregular.indices):
            sums = irregular.sums(plan.observed.pool.observed)
            z_observed[irregular.indices] = irregular.normal_scores(sums)[:, 0]
        z = np.minimum(z_observed, scale.score_at(safeguards.tail_log_pvalue))
        is_converted = irregular.is_irregular | (z < z_observed)
        oriented = np.where(is_converted, scale.statistic_at(z), oriented)
    threshold = sort_keys[-1].tolerance.band(oriented[:, None])[0][:, 0]
    if scale is not None:
        threshold = np.minimum(threshold, scale.statistic_at(z - _SCORE_TOLERANCE))
    tie_thresholds = np.column_stack([threshold, z - _SCORE_TOLERANCE])
    oriented = np.where(is_separated, np.inf, oriented)
    statistic = in_data_units(statistic, plan.form.exponent)
    effects, errors = (x.T for x in plan.effects)
    observed = ColumnStatistics(
        statistic,
        oriented,
        effects,
        errors,
        tie_thresholds,
        safeguard=safeguards.pvalue,
        safeguard_se=safeguards.pvalue_se,
        safeguard_name=safeguards.name,
        replaces_permutation=safeguards.replaces_permutation,
        is_skewed=safeguards.is_skewed,
        has_large_sample_test=has_large_sample_test(plan),
    )
    return observed, cautions


def _are_two_valued(plan: Plan) -> Booleans:
    """Flag the binary columns, provided that the null value is no effect."""
    return plan.observed.are_binary & (plan.offsets is None)


def _names_of_largest(tests: tuple[Safeguard, ...]) -> np.ndarray:
    """Return, for each column, the name of the safeguard test with the largest p-value."""
    names = np.array([test.name for test in tests], object)
    if len(tests) == 1:
        return names
    return names[np.argmax([test.log_pvalues(test.plan.null) for test in tests], axis=0)]


def _safeguards(
    plan: Plan, is_irregular: Booleans | None
) -> tuple[ColumnSafeguards, list[Caution]]:
    """Return the safeguard p-values that the columns would get if tested singly, and cautions.

    In a batch, a two-valued column needs no safeguard if H0 makes all groups equal, since its test
    is then exact. ``is_irregular`` is None for a named prepivot, which has no safeguards.
    """
    diagnosis = diagnose(plan)
    parameter = plan.parameter
    safeguards = ColumnSafeguards(
        pvalue=np.full(plan.n_tests, 0.0),
        pvalue_se=np.full(plan.n_tests, 0.0),
        name=np.full(plan.n_tests, "", object),
        replaces_permutation=np.full(plan.n_tests, False),
        is_skewed=np.full(plan.n_tests, False),
        tail_log_pvalue=np.full(plan.n_tests, -np.inf),
    )
    if is_irregular is None:
        return safeguards, diagnosis.data_cautions()

    safeguard = diagnosis.safeguard
    is_batch = plan.form_type.is_columnwise
    is_exact = _are_two_valued(plan)
    if not is_batch:
        is_exact = np.array([safeguard is not None and safeguard.is_exact])
    if safeguard is not None:
        pvalues = safeguard.pvalues(plan.null)
        needs_safeguard = diagnosis.has() & ~(is_exact & is_batch)
        safeguards.pvalue[:] = np.array([x.pvalue for x in pvalues]) * needs_safeguard
        safeguards.pvalue_se[:] = [x.pvalue_se for x in pvalues]
        safeguards.name[:] = _names_of_largest(diagnosis.safeguards)
        safeguards.replaces_permutation[:] = diagnosis.replaces_permutation

    needs_tail = is_irregular | diagnosis.has()
    if parameter.has_influences:
        needs_tail |= plan.observed.cumulants.are_clearly_skewed() & (
            parameter.traits.kind is not Kind.ASSOCIATION
        )
        safeguards.is_skewed[:] = (
            too_skewed_for_family(plan.observed) & ~is_exact & (not diagnosis.replaces_permutation)
        )
    needs_tail = needs_tail & ~is_exact
    if needs_tail.any() and (tail_safeguard := diagnosis.tail_safeguard):
        # A maximum is on the scale of a single effect, so divide p by the number of effects.
        log_n_effects = np.log(plan.null.size) if plan.form.is_maximum else 0.0
        log_pvalues = tail_safeguard.log_pvalues(plan.null)
        safeguards.tail_log_pvalue[needs_tail] = log_pvalues[needs_tail] - log_n_effects
    if not is_batch:
        return safeguards, diagnosis.data_cautions()

    cautions = [x for x in diagnosis.data_cautions() if x.diagnostic not in _HANDLED_DIAGNOSTICS]
    # Two safeguards work on one column at a time: that of a quantile, and that of proportions
    # under a null hypothesis that does not make all groups equal.
    is_partial_null = plan.form.hypothesis.rank < len(parameter.pool.sizes) - 1
    for column in np.flatnonzero(
        diagnosis.has(*QUANTILE_DIAGNOSTICS) | (is_exact & is_partial_null)
    ):
        single = replace(plan, parameter=one_component(parameter, int(column)), form_type=Wald)
        column_safeguards, column_cautions = _safeguards(
            single.with_contrasts(plan.contrasts), is_irregular[[column]]
        )
        for field, value in zip(safeguards, column_safeguards, strict=True):
            field[column] = value[0]
        cautions = cautions or column_cautions  # Keep only the first nonempty list.
    return safeguards, cautions
