"""What the data say of each column, before any resampling."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from robustperm._caution import Caution, Diagnostic
from robustperm._typing import Booleans, Floats
from robustperm.designs.combinations import one_component
from robustperm.forms.wald import Wald
from robustperm.multitest.column_counts import Batch, oriented_statistic
from robustperm.multitest.common_scale import IrregularColumns, Scale
from robustperm.plan import Plan
from robustperm.safeguards.rule import AT_THE_QUANTILE, diagnose
from robustperm.safeguards.skewness import too_skewed_for_family
from robustperm.statistics.base import in_data_units
from robustperm.statistics.traits import Kind

_SCORE_PRECISION = 1e-6
_ANSWERED = (Diagnostic.DISTANCE, Diagnostic.FLATNESS, *AT_THE_QUANTILE)


class Observed(NamedTuple):
    """By column. ``oriented`` is the evidence on the common scale, less any doubt about it."""

    statistic: Floats
    oriented: Floats
    effects: Floats
    errors: Floats
    tie_thresholds: Floats  # The oriented statistic and the normal score that tie with it.
    safeguard: Floats  # A p-value, or 0.
    safeguard_se: Floats
    replaces_permutation: Booleans
    is_skewed: Booleans


class Safeguards(NamedTuple):
    """The last fields of `Observed`, and a log p-value for the small levels of a large family."""

    pvalue: Floats
    pvalue_se: Floats
    replaces_permutation: Booleans
    is_skewed: Booleans
    far_log_pvalue: Floats  # -inf where there is no doubt.


def batch_of(plan: Plan) -> Batch:
    if not plan.prepivots.automatic:
        return Batch(plan)
    is_two_valued = _are_two_valued(plan)
    return Batch(plan, IrregularColumns(plan, is_two_valued), is_two_valued)


def observe(batch: Batch, scale: Scale | None) -> tuple[Observed, list[Caution]]:
    plan, irregular = batch.plan, batch.irregular
    statistic, sort_keys = plan.scorer().score_observed()
    oriented, statistic = oriented_statistic(sort_keys).ravel(), statistic.ravel()
    is_separated = oriented == np.inf
    safeguards, cautions = _safeguards(plan, irregular.is_irregular if irregular else None)
    scores = np.full(len(oriented), np.inf)
    if scale is not None and irregular is not None:
        own = scale.score_of(oriented)
        if len(irregular.which):
            own[irregular.which] = irregular.scores(irregular.sums(plan.observed.pool.observed))[
                :, 0
            ]
        scores = np.minimum(own, scale.score_at(safeguards.far_log_pvalue))
        oriented = np.where(
            irregular.is_irregular | (scores < own), scale.statistic_at(scores), oriented
        )
    lowest = sort_keys[-1].tolerance.band(oriented[:, None])[0][:, 0]
    if scale is not None:
        lowest = np.minimum(lowest, scale.statistic_at(scores - _SCORE_PRECISION))
    tie_thresholds = np.column_stack([lowest, scores - _SCORE_PRECISION])
    oriented = np.where(is_separated, np.inf, oriented)
    statistic = in_data_units(statistic, plan.form.exponent)
    effects, errors = (x.T for x in plan.effects)
    return Observed(statistic, oriented, effects, errors, tie_thresholds, *safeguards[:4]), cautions


def _are_two_valued(plan: Plan) -> Booleans:
    return plan.observed.are_binary() & (plan.offsets is None)


def _safeguards(plan: Plan, is_irregular: Booleans | None) -> tuple[Safeguards, list[Caution]]:
    """Those of each column's own test. A batch's two-valued columns are exact without one."""
    found, parameter, count = diagnose(plan), plan.parameter, plan.n_tests
    safeguards = Safeguards._make(np.full(count, x) for x in (0.0, 0.0, False, False, -np.inf))
    if is_irregular is None:
        return safeguards, found.data_cautions()
    is_batch, is_exact = plan.form_type.is_columnwise, _are_two_valued(plan)
    if not is_batch:
        is_exact = np.array(
            [found.safeguard is not None and found.safeguard.is_exact_at(plan.null)]
        )
    if found.safeguard is not None:
        own, is_asked = found.safeguard.pvalues(plan.null), found.has() & ~(is_exact & is_batch)
        safeguards.pvalue[:] = [x.pvalue for x in own] * is_asked
        safeguards.pvalue_se[:], safeguards.replaces_permutation[:] = (
            [x.pvalue_se for x in own],
            found.replaces_permutation,
        )
    is_checked = is_irregular | found.has()
    if parameter.has_influences:
        is_checked |= plan.observed.cumulants.are_clearly_skewed() & (
            parameter.traits.kind is not Kind.ASSOCIATION
        )
        safeguards.is_skewed[:] = (
            too_skewed_for_family(plan.observed) & ~is_exact & (not found.replaces_permutation)
        )
    if (is_checked := is_checked & ~is_exact).any() and (far := found.tail_safeguard):
        # The scale of a maximum is that of its most extreme effect.
        shared = np.log(plan.null.size) * plan.form.is_maximum
        safeguards.far_log_pvalue[is_checked] = far.log_pvalues(plan.null)[is_checked] - shared
    if not is_batch:
        return safeguards, found.data_cautions()
    cautions = [x for x in found.data_cautions() if x.diagnostic not in _ANSWERED]
    # Under a null about some of the groups, proportions take a test of their own, as quantiles do.
    is_partial = plan.form.hypothesis.rank < len(parameter.pool.sizes) - 1
    for column in np.flatnonzero(found.has(*AT_THE_QUANTILE) | (is_exact & is_partial)):
        one = replace(plan, parameter=one_component(parameter, int(column)), form_type=Wald)
        alone, its_cautions = _safeguards(
            one.with_contrasts(plan.contrasts), is_irregular[[column]]
        )
        for field, value in zip(safeguards, alone, strict=True):
            field[column] = value[0]
        cautions = cautions or its_cautions
    return safeguards, cautions
