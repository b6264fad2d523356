"""Tail counts of many columns in one block of resamples, for raw and step-down p-values.

A block is the set of resamples that are evaluated at once (see `resampling.run`). Let T_j be the
observed statistic of column j and T*_jb its value in resample b, both oriented so that larger is
more extreme. With the columns in ascending order of T_j, a counter returns

    raw count        #{b : T*_jb >= T_j}                 for each tail,
    step-down count  #{b : max(T*_kb, k <= j) >= T_j}    (Westfall and Young 1993).

Under a prepivot, the raw count compares tail probabilities instead. In the step-down count, T_j
may have been lowered (see `column_statistics`). The maximum over k is carried from one batch of
columns to the next. Irregular (sparse, tied or skewed) columns enter it by their normal scores, as
`common_scale` defines them. Each observed value is replaced by a "tie threshold", the smallest
value that equals it up to rounding error.

`OneColumn` serves any test. The other counters are fast paths that give the same counts.
"""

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

_MIN_COLUMNS_FOR_PRODUCT = 8  # Smaller batches do not use the matrix product of `ColumnMeans`.


def oriented_statistic(sort_keys: SortKeys) -> Floats:
    """Return the last sort key, the test statistic, in the tail where it is most extreme."""
    return sort_keys[-1].values.max(axis=0)


@kernel
def _count_maxima(
    statistics: Floats,
    signs: Floats,
    scores: Floats,
    is_irregular: Booleans,
    tie_thresholds: Floats,
    running_maxima: Floats,
    counts: Integers,
) -> None:
    """Update ``running_maxima`` column by column, and write the step-down counts to ``counts``.

    Irregular columns have a separate maximum, of normal scores, which saves converting every score
    to a statistic. A resample counts if either maximum reaches its threshold.

    Shapes: statistics (column, resample); signs (2,); scores (irregular column, resample);
    tie_thresholds (2, column); running_maxima (2, resample).
    """
    max_statistic = running_maxima[0]
    max_score = running_maxima[1]
    k = 0  # The index among the irregular columns.
    for column in range(len(statistics)):
        if is_irregular[column]:
            for i in range(len(max_score)):
                max_score[i] = max_score[i] if max_score[i] > scores[k, i] else scores[k, i]
            k += 1
        else:
            for i in range(len(max_statistic)):
                first = signs[0] * statistics[column, i]
                second = signs[1] * statistics[column, i]
                oriented = first if first > second else second
                max_statistic[i] = max_statistic[i] if max_statistic[i] > oriented else oriented
        statistic_threshold = tie_thresholds[0, column]
        score_threshold = tie_thresholds[1, column]
        count = 0
        for i in range(len(max_statistic)):
            count += (max_statistic[i] >= statistic_threshold) | (max_score[i] >= score_threshold)
        counts[column] = count


@kernel
def _count_exceedances(t: Floats, signs: Floats, tie_thresholds: Floats, counts: Integers) -> None:
    """Write the raw counts to ``counts``. A tail's signs (a, b) orient t as max(a t, b t).

    Shapes: t (column, resample); signs (tail, 2); tie_thresholds and counts (tail, column).
    """
    for column in range(len(t)):
        for tail in range(len(signs)):
            a = signs[tail, 0]
            b = signs[tail, 1]
            threshold = tie_thresholds[tail, column]
            count = 0
            for i in range(t.shape[1]):
                count += (a * t[column, i] >= threshold) | (b * t[column, i] >= threshold)
            counts[tail, column] = count


class Batch(NamedTuple):
    """Columns that are tested by one plan."""

    plan: Plan
    irregular: IrregularColumns | None = None  # None unless prepivot="auto".
    is_two_valued: Booleans | None = None  # By column. None unless prepivot="auto".


class TailCounter:
    """The base class of the counters, each of which serves one batch of columns.

    ``tie_thresholds`` (2, column) has the statistic and the normal score that the step-down
    maximum must reach.
    """

    workload: Workload

    def __init__(self, batch: Batch, tie_thresholds: Floats) -> None:
        has_irregular = batch.irregular is not None and len(batch.irregular.indices)
        self._irregular = batch.irregular if has_irregular else None
        self._maximum_thresholds = np.ascontiguousarray(tie_thresholds)

    def prepare(self, splits: Any) -> Any:
        """Convert a block of resamples for `count` and `reached`, once for all the counters."""
        return splits

    def count(self, splits: Splits, running_maxima: Floats) -> Integers:
        """Return the raw counts (tail, column), with the step-down counts as a last row.

        ``running_maxima`` (2, resample) is updated in place to include these columns.
        """
        scores: Floats = np.empty((0, 0))
        is_irregular = np.zeros(self._maximum_thresholds.shape[1], bool)
        sums = None
        if self._irregular is not None:
            sums = self._irregular.sums(splits)
            scores = self._irregular.normal_scores(sums)
            is_irregular = self._irregular.is_irregular
        statistics, signs, raw_counts = self._count_tails(splits, sums)
        max_counts = np.empty(len(is_irregular), np.int64)
        thresholds = self._maximum_thresholds
        _count_maxima(
            statistics, signs, scores, is_irregular, thresholds, running_maxima, max_counts
        )
        return np.vstack([raw_counts, max_counts])

    def reached(self, splits: Any) -> Booleans:
        """Flag the resamples that are at least as extreme as the data: (tail, column, resample)."""
        raise NotImplementedError

    def _count_tails(self, splits: Splits, sums: Floats | None) -> tuple[Floats, Floats, Integers]:
        """Return the statistics, the two signs that orient them, and the raw counts.

        ``sums`` are the group sums of the irregular columns, if there are any.
        """
        raise NotImplementedError


class OneColumn(TailCounter):
    """The counter for a single column, with any statistic and prepivot."""

    def __init__(self, batch: Batch, tie_thresholds: Floats) -> None:
        super().__init__(batch, tie_thresholds)
        scorer = batch.plan.scorer()
        observed = scorer.score_observed()
        self._scorer = scorer.against(observed)
        self._observed = observed.sort_keys
        self.workload = self._scorer.workload

    def reached(self, splits: Any) -> Booleans:
        _, is_as_extreme = extremes(self._scorer.score(splits).sort_keys, self._observed)
        return is_as_extreme[:, None]

    def _count_tails(self, splits: Splits, sums: Floats | None) -> tuple[Floats, Floats, Integers]:
        sort_keys = self._scorer.score(splits).sort_keys
        counts = count_true(at_least(sort_keys, self._observed))[:, None]
        return oriented_statistic(sort_keys)[None], np.ones(2), counts


class ManyColumns(TailCounter):
    """The counter for a batch whose form is `Columnwise`: a t or Wald statistic for each column."""

    def __init__(self, batch: Batch, tie_thresholds: Floats) -> None:
        super().__init__(batch, tie_thresholds)
        plan = batch.plan
        form = plan.form
        pool = plan.observed.pool
        self._plan = plan
        self._is_two_valued = batch.is_two_valued
        self.workload = plan.parameter.workload(form.moments)
        self._studentized: Callable[[Splits], Floats] = self._from_estimates
        if (
            plan.observed.is_unadjusted_mean
            and len(pool.sizes) == 2
            and form.is_signed
            and len(pool.values) >= _MIN_COLUMNS_FOR_PRODUCT
        ):
            self._studentized = ColumnMeans(pool, np.sign(plan.contrasts.matrix[0, 1]))
            self.workload = Workload(3 * len(pool.values) + pool.n_rows, at_least=512)
        self._tail_signs, self._maximum_signs = signs_of(form.tails)
        if not plan.observed.traits.permutes_groups:
            observed = form.key(form.value(plan.parameter.on_observed(form.moments))).values
        else:
            sums = None if self._irregular is None else self._irregular.sums(pool.observed)
            observed = form.key(self._statistics(pool.observed, sums)).values
        self._tie_thresholds = form.tolerance.band(observed)[0][..., 0].copy()

    def reached(self, splits: Any) -> Booleans:
        sums = None if self._irregular is None else self._irregular.sums(splits)
        oriented = orient(self._statistics(splits, sums), self._plan.form.tails)
        return oriented >= self._tie_thresholds[..., None]

    def _from_estimates(self, splits: Splits) -> Floats:
        form = self._plan.form
        return np.ascontiguousarray(
            form.value(self._plan.parameter.on_splits(splits, form.moments))
        )

    def _statistics(self, splits: Splits, sums: Floats | None) -> Floats:
        """Return the statistics (column, resample).

        Two-valued columns use the pooled variance, as they do when tested singly.
        """
        statistics = self._studentized(splits)
        irregular = self._irregular
        if irregular is not None and self._is_two_valued is not None and sums is not None:
            pooled = self._is_two_valued[irregular.indices]
            statistics[irregular.indices[pooled]] = irregular.pooled_statistics(sums[:, pooled])
        return statistics

    def _count_tails(self, splits: Splits, sums: Floats | None) -> tuple[Floats, Floats, Integers]:
        statistics = self._statistics(splits, sums)
        counts = np.empty(self._tie_thresholds.shape, np.int64)
        _count_exceedances(statistics, self._tail_signs, self._tie_thresholds, counts)
        return statistics, self._maximum_signs, counts


class FlippedColumns(TailCounter):
    """The counter for the paired t of many columns of n differences x, under sign flips s.

    Flips leave sum(x^2) unchanged, so t is the same increasing function in every column of

        r = sum(s * x) / sqrt(n * sum(x^2)) = t / sqrt(n - 1 + t^2).

    One matrix product gives every r, and only the thresholds are converted from t.
    """

    def __init__(self, batch: Batch, tie_thresholds: Floats) -> None:
        form = batch.plan.form
        pool = batch.plan.observed.pool
        x = pool.values
        n = x.shape[1]
        rounding_tolerance = pool.arithmetic_precision / 256  # Of r: (16 + n / 16) epsilons.

        def r_threshold(t: Floats) -> Floats:
            t = t.clip(-1e100, 1e100)  # An infinite t gives r = +-1, and not NaN.
            return t / np.sqrt(n - 1 + t * t) - rounding_tolerance

        super().__init__(batch, np.array([r_threshold(tie_thresholds[0]), tie_thresholds[1]]))
        self._normalized = divide_or_zero(x, np.sqrt(n) * np.linalg.norm(x, axis=1, keepdims=True))
        self.workload = Workload(len(x) + n, at_least=512)
        self._tails = form.tails
        self._tail_signs, self._maximum_signs = signs_of(form.tails)
        observed = form.key(form.value(batch.plan.parameter.on_observed(form.moments))).values
        self._tie_thresholds = r_threshold(form.tolerance.band(observed)[0][..., 0])

    def _count_tails(self, splits: Any, sums: Floats | None) -> tuple[Floats, Floats, Integers]:
        r = self._normalized @ splits
        counts = np.empty(self._tie_thresholds.shape, np.int64)
        _count_exceedances(r, self._tail_signs, self._tie_thresholds, counts)
        return r, self._maximum_signs, counts

    def reached(self, splits: Any) -> Booleans:
        return orient(self._normalized @ splits, self._tails) >= self._tie_thresholds[..., None]

    def prepare(self, splits: Any) -> Floats:
        """Unpack the flips to signs of +1 and -1, of shape (pair, resample)."""
        return 1.0 - 2.0 * unpack_bits(splits, self._normalized.shape[1]).T


def signs_of(tails: Tails) -> tuple[Floats, Floats]:
    """Return the `TAIL_SIGNS` of each tail (tail, 2), and those of the step-down maximum (2,)."""
    maximum_tail = Tail.ABSOLUTE if len(tails) == 2 else tails[0]
    return np.array([TAIL_SIGNS[tail] for tail in tails]), np.array(TAIL_SIGNS[maximum_tail])
