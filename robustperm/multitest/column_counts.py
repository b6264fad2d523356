"""Counting, in a block of splits, what reaches each column's statistic and the running maximum."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from robustperm._jit import kernel
from robustperm._typing import Booleans, Floats, Integers
from robustperm.multitest.column_means import ColumnMeans
from robustperm.multitest.common_scale import IrregularColumns
from robustperm.plan import Plan
from robustperm.resampling.run import Workload
from robustperm.resampling.splits import Splits, unpack_bits
from robustperm.resampling.tails import (
    TAIL_SIGNS,
    SortKeys,
    Tail,
    Tails,
    at_least,
    count_true,
    extremes,
    orient,
)
from robustperm.statistics.estimates import divide_or_zero

_FEWEST_FOR_A_PRODUCT = 8


def oriented_statistic(sort_keys: SortKeys) -> Floats:
    """The studentized statistic, turned to grow with the evidence."""
    return sort_keys[-1].values.max(axis=0)


@kernel
def _step_down(
    values: Floats,
    pair: Floats,
    scores: Floats,
    is_irregular: Booleans,
    tie_thresholds: Floats,
    running: Floats,
    counts: Integers,
) -> None:
    """Irregular columns have a maximum of their own, in normal scores, to save converting them."""
    oriented, others, place = running[0], running[1], 0
    for column in range(len(values)):
        if is_irregular[column]:
            for i in range(len(others)):
                others[i] = others[i] if others[i] > scores[place, i] else scores[place, i]
            place += 1
        else:
            for i in range(len(oriented)):
                one, other = pair[0] * values[column, i], pair[1] * values[column, i]
                turned = one if one > other else other
                oriented[i] = oriented[i] if oriented[i] > turned else turned
        threshold, other_threshold, count = tie_thresholds[0, column], tie_thresholds[1, column], 0
        for i in range(len(oriented)):
            count += (oriented[i] >= threshold) | (others[i] >= other_threshold)
        counts[column] = count


@kernel
def _count(values: Floats, signs: Floats, tie_thresholds: Floats, counts: Integers) -> None:
    for column in range(len(values)):
        for tail in range(len(signs)):
            a, b, threshold, count = signs[tail, 0], signs[tail, 1], tie_thresholds[tail, column], 0
            for i in range(values.shape[1]):
                count += (a * values[column, i] >= threshold) | (b * values[column, i] >= threshold)
            counts[tail, column] = count


class Batch(NamedTuple):
    """Columns that share a plan. Under the default, some may be irregular or two-valued."""

    plan: Plan
    irregular: IrregularColumns | None = None
    is_two_valued: Booleans | None = None


class Counter:
    """``tie_thresholds[:, column]`` are the statistic that a maximum must reach, and its score."""

    workload: Workload

    def __init__(self, batch: Batch, tie_thresholds: Floats) -> None:
        has_some = batch.irregular is not None and len(batch.irregular.which)
        self._irregular = batch.irregular if has_some else None
        self._maximum_thresholds = np.ascontiguousarray(tie_thresholds)

    def prepare(self, splits: Any) -> Any:
        """The block as `count` takes it, once for all the counters of a chunk."""
        return splits

    def count(self, splits: Splits, running: Floats) -> Integers:
        """``counts[tail, column]``, and a last row for ``running``, which is brought up to date."""
        scores: Floats = np.empty((0, 0))
        flags, sums = np.zeros(self._maximum_thresholds.shape[1], bool), None
        if self._irregular is not None:
            sums = self._irregular.sums(splits)
            scores, flags = self._irregular.scores(sums), self._irregular.is_irregular
        values, pair, counts = self._count_tails(splits, sums)
        last = np.empty(len(flags), np.int64)
        _step_down(values, pair, scores, flags, self._maximum_thresholds, running, last)
        return np.vstack([counts, last])

    def reached(self, splits: Any) -> Booleans:
        """``[tail, column, split]``: whether it is at least as extreme as the column's data."""
        raise NotImplementedError

    def _count_tails(self, splits: Splits, sums: Floats | None) -> tuple[Floats, Floats, Integers]:
        """The statistics, how to turn them towards the evidence, and the counts."""
        raise NotImplementedError


class OneColumn(Counter):
    def __init__(self, batch: Batch, tie_thresholds: Floats) -> None:
        super().__init__(batch, tie_thresholds)
        observed = (scorer := batch.plan.scorer()).score_observed()
        self._scorer, self._observed = scorer.against(observed), observed.sort_keys
        self.workload = self._scorer.workload

    def reached(self, splits: Any) -> Booleans:
        return extremes(self._scorer.score(splits).sort_keys, self._observed)[1][:, None]

    def _count_tails(self, splits: Splits, sums: Floats | None) -> tuple[Floats, Floats, Integers]:
        sort_keys = self._scorer.score(splits).sort_keys
        counts = count_true(at_least(sort_keys, self._observed))[:, None]
        return oriented_statistic(sort_keys)[None], np.ones(2), counts


class ManyColumns(Counter):
    """For a plan whose form is `Columnwise`."""

    def __init__(self, batch: Batch, tie_thresholds: Floats) -> None:
        super().__init__(batch, tie_thresholds)
        plan, self._is_two_valued = batch.plan, batch.is_two_valued
        self._plan, form, pool = plan, plan.form, plan.observed.pool
        self.workload = plan.parameter.workload(form.moments)
        self._statistics: Callable[[Splits], Floats] = self._from_estimates
        if (
            plan.observed.is_unadjusted_mean
            and len(pool.sizes) == 2
            and form.is_signed
            and len(pool.values) >= _FEWEST_FOR_A_PRODUCT
        ):
            self._statistics = ColumnMeans(pool, np.sign(plan.contrasts.matrix[0, 1]))
            self.workload = Workload(3 * len(pool.values) + pool.n_rows, at_least=512)
        self._signs, self._both_signs = signs_of(form.tails)
        if not plan.observed.traits.permutes_groups:
            observed = form.key(form.value(plan.parameter.on_observed(form.moments))).values
        else:
            sums = None if self._irregular is None else self._irregular.sums(pool.observed)
            observed = form.key(self._values(pool.observed, sums)).values
        self._tie_thresholds = form.tolerance.band(observed)[0][..., 0].copy()

    def reached(self, splits: Any) -> Booleans:
        sums = None if self._irregular is None else self._irregular.sums(splits)
        return (
            orient(self._values(splits, sums), self._plan.form.tails)
            >= self._tie_thresholds[..., None]
        )

    def _from_estimates(self, splits: Splits) -> Floats:
        form = self._plan.form
        return np.ascontiguousarray(
            form.value(self._plan.parameter.on_splits(splits, form.moments))
        )

    def _values(self, splits: Splits, sums: Floats | None) -> Floats:
        """Two-valued columns are ranked with the pooled variance, as in their own test."""
        values, irregular, is_two_valued = (
            self._statistics(splits),
            self._irregular,
            self._is_two_valued,
        )
        if irregular is not None and is_two_valued is not None and sums is not None:
            chosen = is_two_valued[irregular.which]
            values[irregular.which[chosen]] = irregular.pooled_statistics(sums[:, chosen])
        return values

    def _count_tails(self, splits: Splits, sums: Floats | None) -> tuple[Floats, Floats, Integers]:
        values, counts = self._values(splits, sums), np.empty(self._tie_thresholds.shape, np.int64)
        _count(values, self._signs, self._tie_thresholds, counts)
        return values, self._both_signs, counts


class FlippedColumns(Counter):
    """For the means of many columns of differences. Their t is never computed for a resample.

    It is one rising function, for all columns, of the mean over the root mean square.
    """

    def __init__(self, batch: Batch, tie_thresholds: Floats) -> None:
        form, x = batch.plan.form, batch.plan.observed.pool.values
        n, slack = x.shape[1], batch.plan.observed.pool.arithmetic_precision / 256

        def as_a_ratio(t: Floats) -> Floats:
            t = t.clip(-1e100, 1e100)
            return t / np.sqrt(n - 1 + t * t) - slack

        super().__init__(batch, np.array([as_a_ratio(tie_thresholds[0]), tie_thresholds[1]]))
        self._unit = divide_or_zero(x, np.sqrt(n) * np.linalg.norm(x, axis=1, keepdims=True))
        self.workload, self._tails = Workload(len(x) + n, at_least=512), form.tails
        self._signs, self._both_signs = signs_of(form.tails)
        observed = form.key(form.value(batch.plan.parameter.on_observed(form.moments))).values
        self._tie_thresholds = as_a_ratio(form.tolerance.band(observed)[0][..., 0])

    def _count_tails(self, splits: Any, sums: Floats | None) -> tuple[Floats, Floats, Integers]:
        values, counts = self._unit @ splits, np.empty(self._tie_thresholds.shape, np.int64)
        _count(values, self._signs, self._tie_thresholds, counts)
        return values, self._both_signs, counts

    def reached(self, splits: Any) -> Booleans:
        return orient(self._unit @ splits, self._tails) >= self._tie_thresholds[..., None]

    def prepare(self, splits: Any) -> Floats:
        return 1.0 - 2.0 * unpack_bits(splits, self._unit.shape[1]).T


def signs_of(tails: Tails) -> tuple[Floats, Floats]:
    """For each tail, and for the evidence in any."""
    either = Tail.ABSOLUTE if len(tails) == 2 else tails[0]
    return np.array([TAIL_SIGNS[tail] for tail in tails]), np.array(TAIL_SIGNS[either])
