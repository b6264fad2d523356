"""One permutation test for each of many columns, with the max-t step-down adjustment.

All columns share their B resamples. Number the m columns in ascending order of their observed
statistics T_j, oriented so that larger is more extreme. Following Westfall and Young (1993),

    q_j = (1 + #{b : max(T*_kb, k <= j) >= T_j}) / (1 + B),    adjusted p_j = max(q_j, ..., q_m),

where T*_kb is the statistic of column k in resample b. If the resamples are enumerated, the ones
are dropped and the count is at least 1. Columns are read in that order, a chunk at a time, and each
chunk is divided into batches that one plan estimates together. Each resample carries its running
maximum from chunk to chunk, so the m x B statistics need not be stored.

With ``prepivot="auto"`` the library makes three additions. Sparse, tied or skewed columns are put
on a common scale (`common_scale`). T_j may be lowered (`column_statistics`) by a safeguard test
(see `safeguards.rule`). And where `needs_multipliers` says so, the adjusted p-value is at least
that of a multiplier bootstrap (`multipliers`).
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import Any, cast

import numpy as np

from robustperm._caution import Caution
from robustperm._options import listing
from robustperm._typing import Floats, Integers
from robustperm.forms.columnwise import Columnwise
from robustperm.forms.wald import Wald
from robustperm.inputs.features import Features
from robustperm.inputs.units import Units
from robustperm.multitest.adjustments import count_maxima, stepwise_pvalues
from robustperm.multitest.column_counts import (
    Batch,
    FlippedColumns,
    ManyColumns,
    OneColumn,
    TailCounter,
)
from robustperm.multitest.column_parameters import is_undefined, on_column, takes_batches
from robustperm.multitest.column_prepivots import PrepivotedColumns
from robustperm.multitest.column_statistics import ColumnStatistics, batch_of, observe
from robustperm.multitest.common_scale import CommonScale
from robustperm.multitest.floor import large_sample_pvalues
from robustperm.multitest.multipliers import (
    MultiplierBootstrap,
    draw_normals,
    multiplier_pvalues,
    needs_multipliers,
)
from robustperm.plan import Plan
from robustperm.prepivots.base import Analytic
from robustperm.resampling.progress import steps
from robustperm.resampling.run import CACHE_WORDS, blocks_of, keep_freed_memory, map_blocks
from robustperm.resampling.scheme import Scheme
from robustperm.resampling.stopping import count_until_stopped, rounds
from robustperm.resampling.workers import run_tasks
from robustperm.safeguards.rule import diagnose
from robustperm.statistics.capabilities import TakesBatches
from robustperm.statistics.estimates import Moments

# Numbers of columns. Within these limits, a batch is sized to fit the processor's cache.
_MAX_BATCH_COLUMNS = 128
_MIN_SPARSE_BATCH = 64  # Zeros are skipped, so they take no space in the cache.
_MAX_CHUNK_COLUMNS = {True: 4096, False: 32}  # The key is whether the columns are batched.


class ColumnTests:
    """The tests of columns that have the same complete observations, on shared resamples.

    ``template`` is the plan of any one of the columns. ``rows`` are the indices of the observations
    in ``features``, in the order of the template's scheme.
    """

    def __init__(
        self, template: Plan, features: Features, rows: Integers, units: Units | None = None
    ) -> None:
        self.template = replace(template, prepivots=template.prepivots.sharing_draws())
        self._features = features
        self.rows = rows
        self._units = units
        self._codes = features.groups.codes[rows]
        form = template.form
        prepivots = template.prepivots
        self._make_counter: Callable[[Batch, Floats], TailCounter] = ManyColumns
        if template.observed.pairs is not None:
            self._make_counter = FlippedColumns
        self._is_batched = bool(
            takes_batches(template.parameter)
            and template.form_type is Wald
            and template.offsets is None
            and Columnwise.covers(form.hypothesis)
            and not prepivots.counts(form)
        )
        if not self._is_batched:
            self._make_counter = OneColumn
        elif isinstance(prepivot := prepivots.first_layer(form), Analytic):
            self._make_counter = partial(PrepivotedColumns, prepivot)
        self.scale = CommonScale(template) if template.prepivots.automatic else None
        self.cautions: list[Caution] = []

    def plan_of(self, column: int) -> Plan:
        """Return the test of one column, on the shared resamples."""
        return self._single_plan(column, self._features.read(np.array([column]), self.rows)[0])

    def estimates(self, columns: Integers) -> Floats:
        """Return the estimates (column, group). For pairs, the groups are the two conditions."""
        traits = self.template.observed.traits
        pairs = self.template.observed.pairs
        chunks = self._features.blocks(columns, _MAX_CHUNK_COLUMNS[self._is_batched])
        estimates = np.vstack([self._chunk_estimates(chunk) for chunk in chunks])
        if pairs is not None and self.rows[0] > self.rows[-1]:  # The reference came first.
            estimates = estimates[:, ::-1]
        origin = self._features.origin
        if origin is not None and (traits.is_location if pairs is None else traits.is_linear):
            estimates = estimates + origin[columns, None]
        return estimates

    def _chunk_estimates(self, columns: Integers) -> Floats:
        traits = self.template.observed.traits
        pairs = self.template.observed.pairs
        if pairs is not None and traits.is_linear:  # A batch of pairs keeps only the differences.
            values = self._features.read(columns, self.rows)
            return values.reshape(len(columns), *pairs.shape).mean(axis=2)
        moments = Moments.ESTIMATE if pairs is None else self.template.moments
        estimates = np.hstack([plan.observed.describe(moments)[0] for plan in self._plans(columns)])
        if self._is_batched and traits.is_two_sample:  # A batch gives each group half the effect.
            estimates = traits.no_effect + 2 * estimates
        return estimates.T

    def _plans(self, columns: Integers) -> list[Plan]:
        """Read a chunk, and return a plan for each batch or, without batches, each column."""
        values = self._features.read(columns, self.rows)
        if not self._is_batched:
            return [self._single_plan(j, x) for j, x in zip(columns, values, strict=True)]
        min_size = _MIN_SPARSE_BATCH if self._features.is_sparse else 1
        size = int(np.clip(CACHE_WORDS // (4 * len(self.rows)), min_size, _MAX_BATCH_COLUMNS))
        return [self._batch_plan(values[i : i + size]) for i in range(0, len(values), size)]

    def _single_plan(self, column: int, values: Floats) -> Plan:
        try:
            parameter = on_column(self.template.parameter, values[None], self._codes, self._units)
            # A column without an estimate is no evidence against any null value.
            null = 0 * self.template.null if is_undefined(parameter) else self.template.null
            plan = replace(self.template, parameter=parameter, null=null)
            plan.scorer()  # Raise any error here, where the column can be named.
        except ValueError as error:
            name = listing(self._features.names[[column]])
            raise ValueError(f"In the column {name}: {error}") from error
        return plan

    def _batch_plan(self, values: Floats) -> Plan:
        parameter = cast(TakesBatches, self.template.parameter).on_batch(values, self._codes)
        # `PrepivotedColumns` applies the analytic prepivot itself.
        prepivots = replace(self.template.prepivots, analytic=None)
        plan = replace(self.template, parameter=parameter, prepivots=prepivots)
        plan = replace(plan.with_contrasts(plan.contrasts), form_type=Columnwise)
        return plan if plan.centred is None else replace(plan, parameter=plan.centred)

    def batches(self, columns: Integers) -> list[Batch]:
        """Read the columns, and return them in batches."""
        return [batch_of(plan) for plan in self._plans(columns)]

    def _chunks(self, columns: Integers) -> Iterator[list[Batch]]:
        """Yield the batches of each chunk of ``columns``, and report the progress."""
        chunks = list(self._features.blocks(columns, _MAX_CHUNK_COLUMNS[self._is_batched]))
        for chunk in steps(chunks, [len(chunk) for chunk in chunks]):
            yield self.batches(chunk)

    def observe(self, columns: Integers) -> ColumnStatistics:
        """Return the columns' observed values, and keep the first cautions in ``cautions``."""
        parts = []
        for batch in chain.from_iterable(self._chunks(columns)):
            observed, cautions = observe(batch, self.scale)
            parts.append(observed)
            self.cautions = self.cautions or cautions  # Keep only the first nonempty list.
            del batch  # Free it before the next is built: each can hold millions of observations.
        return ColumnStatistics(*map(np.concatenate, zip(*parts, strict=True)))

    def large_sample_pvalues(self, columns: Integers) -> Floats:
        """Return the p-values that the columns may report at their floor (see `floor`), or NaN."""
        chunks = self._features.blocks(columns, _MAX_CHUNK_COLUMNS[self._is_batched])
        plans = chain.from_iterable(map(self._plans, chunks))
        return np.concatenate([large_sample_pvalues(diagnose(plan), plan.null) for plan in plans])

    def count(
        self, columns: Integers, observed: ColumnStatistics, steps_down: bool
    ) -> tuple[Integers, Floats]:
        """Return the raw tail counts (tail, column) and the step-down p-values (column,).

        The multiplier bootstrap is skipped unless ``steps_down``.
        """
        scheme = self.template.scheme
        ascending = observed.tie_thresholds[:, 0].argsort(kind="stable")
        tie_thresholds = observed.tie_thresholds[ascending].T
        running_maxima = np.full((2, scheme.count), -np.inf)  # Of statistics, and of normal scores.
        bootstrap = self._needed_bootstrap(observed) if steps_down else None
        bootstrap_maxima = np.full(bootstrap.n_draws if bootstrap else 0, -np.inf, np.float32)
        bootstrap_counts = []
        counts = []
        start = 0
        keep_freed_memory()
        for batches in self._chunks(columns[ascending]):
            counters: list[TailCounter] = []
            for batch in batches:
                stop = start + batch.plan.observed.dimension
                thresholds = tie_thresholds[:, start:stop]
                counters.append(self._make_counter(batch, thresholds))
                if bootstrap is not None:
                    scores = bootstrap.scores(batch.plan)
                    bootstrap_counts.append(count_maxima(scores, thresholds[1], bootstrap_maxima))
                start = stop
            counts.append(self._count_chunk(counters, running_maxima))
            del batch, batches, counters  # Free them before the next chunk is built.
        if np.isnan(running_maxima).any():
            raise FloatingPointError("The statistic is NaN in a resample, so no p-value exists.")
        reached = np.concatenate(counts, axis=1)
        adjusted = stepwise_pvalues(reached[-1], scheme.count, scheme.exact)
        if bootstrap is not None:
            pvalues = cast(CommonScale, self.scale).pvalue_at(tie_thresholds[1])
            drawn = multiplier_pvalues(np.concatenate(bootstrap_counts), bootstrap.n_draws, pvalues)
            adjusted = np.maximum(adjusted, drawn)
        original_order = ascending.argsort()
        return reached[:-1, original_order], adjusted[original_order]

    def count_sequentially(
        self, columns: Integers, max_resamples: int
    ) -> tuple[Integers, Integers]:
        """Return the raw tail counts (tail, column), and how many resamples each column used.

        Each column stops separately, by the rule of Besag and Clifford (1991).
        """
        scheme = self.template.scheme
        execution = self.template.execution
        reached = np.zeros((len(self.template.form.tails), len(columns)), np.int64)
        n_resamples = np.full(len(columns), max_resamples)
        active = np.arange(len(columns))
        # The rounds grow quickly, because each must prepare its columns again.
        for resamples in steps(rounds(max_resamples, growth=1.0)):
            start = 0
            for batches in self._chunks(columns[active]):
                no_thresholds = np.zeros((2, 0))  # There is no step-down here.
                counters = [self._make_counter(batch, no_thresholds) for batch in batches]
                job = partial(_packed_flags, counters)
                blocks = list(map_blocks(job, scheme, counters[0].workload, execution, resamples))
                stop = start + blocks[0][1].shape[1]  # The number of columns in the flags.
                chunk = active[start:stop]
                reached[:, chunk], n_used = count_until_stopped(reached[:, chunk], blocks)
                has_stopped = n_used < len(resamples)
                n_resamples[chunk] = np.where(has_stopped, resamples.start + n_used, max_resamples)
                start = stop
            active = np.flatnonzero(n_resamples == max_resamples)
            if not len(active):
                break
        return reached, n_resamples

    def bootstrap(self, safeguarded_fraction: float, normals: Floats) -> MultiplierBootstrap:
        """Return the multiplier bootstrap with these ``normals`` (draw, unit)."""
        scale = cast(CommonScale, self.scale)
        return MultiplierBootstrap(self._unit_groups, normals, scale, safeguarded_fraction)

    def _needed_bootstrap(self, observed: ColumnStatistics) -> MultiplierBootstrap | None:
        """Return the multiplier bootstrap, or None if these columns do not need one."""
        safeguarded_fraction = float(np.mean(observed.safeguard > 0))
        if self.scale is None or not needs_multipliers(self.template, safeguarded_fraction):
            return None
        normals = draw_normals(self._unit_groups, self.template.prepivots.seed)
        return self.bootstrap(safeguarded_fraction, normals)

    @property
    def _unit_groups(self) -> Integers:
        n_rows = self.template.observed.pool.n_rows  # A pair takes two of the table's rows.
        return self._codes[:n_rows] if self._units is None else self._units.groups

    def _count_chunk(self, counters: list[TailCounter], running_maxima: Floats) -> Integers:
        """Sum a chunk's counts over all resamples, and update ``running_maxima`` in place."""
        scheme = self.template.scheme
        tasks = blocks_of(scheme.count, counters[0].workload.block_size(scheme.footprint))
        job = _CountBlock(scheme, counters, running_maxima.copy())
        outputs = run_tasks(job, tasks, self.template.execution)
        total: Any = 0
        for task, (counts, maxima) in zip(tasks, outputs, strict=True):
            total = total + counts
            running_maxima[:, task.start : task.stop] = maxima
        return total


def _packed_flags(counters: list[TailCounter], block: Any) -> tuple[int, np.ndarray]:
    """Return the number of resamples and their `reached` flags as bits: (tail, column, byte)."""
    splits = counters[0].prepare(block)
    flags = [np.packbits(counter.reached(splits), axis=-1) for counter in counters]
    return len(block), np.concatenate(flags, axis=1)


@dataclass(frozen=True)
class _CountBlock:
    """A picklable job that returns a chunk's counts and new maxima for a range of resamples."""

    scheme: Scheme
    counters: list[TailCounter]
    running_maxima: Floats

    def __call__(self, task: range) -> tuple[Integers, Floats]:
        splits = self.counters[0].prepare(self.scheme.take(np.arange(task.start, task.stop)))
        maxima = self.running_maxima[:, task.start : task.stop].copy()
        return np.hstack([counter.count(splits, maxima) for counter in self.counters]), maxima
