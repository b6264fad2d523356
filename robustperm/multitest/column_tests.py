"""One test per column on shared permutations, with the step-down of Westfall and Young.

Columns are taken in rising order of evidence, a chunk at a time. Each resample carries its
running maximum from chunk to chunk, so nothing of the size features x resamples is ever held.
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
from robustperm.multitest.adjustments import stepwise_pvalues
from robustperm.multitest.column_counts import (
    Batch,
    Counter,
    FlippedColumns,
    ManyColumns,
    OneColumn,
)
from robustperm.multitest.column_parameters import is_undefined, on_column, takes_batches
from robustperm.multitest.column_prepivots import PrepivotedColumns
from robustperm.multitest.column_statistics import Observed, batch_of, observe
from robustperm.multitest.common_scale import Scale
from robustperm.multitest.multipliers import Multipliers, needs_multipliers
from robustperm.plan import Plan
from robustperm.prepivots.base import Analytic
from robustperm.resampling.progress import steps
from robustperm.resampling.run import CACHE_WORDS, blocks_of, keep_freed_memory, map_blocks
from robustperm.resampling.scheme import Scheme
from robustperm.resampling.stopping import count_until_stopped, rounds
from robustperm.resampling.workers import run_tasks
from robustperm.statistics.capabilities import TakesBatches
from robustperm.statistics.estimates import Moments

_MOST_IN_A_BATCH = 128
_FEWEST_IF_SPARSE = 64  # Their zeros take no room in the cache.
_MOST_IN_A_CHUNK = {True: 4096, False: 32}  # By whether columns are batched.


class ColumnTests:
    """``template`` is the plan of one of the columns, and ``rows`` are in its scheme's order."""

    def __init__(
        self, template: Plan, features: Features, rows: Integers, units: Units | None = None
    ) -> None:
        self.template = replace(template, prepivots=template.prepivots.sharing_draws())
        self._features, self.rows, self._units = features, rows, units
        self._codes = features.groups.codes[rows]
        parameter, form, prepivots = template.parameter, template.form, template.prepivots
        self._counter: Callable[[Batch, Floats], Counter] = ManyColumns
        if template.observed.pairs is not None:
            self._counter = FlippedColumns
        self._is_batched = bool(
            takes_batches(parameter)
            and template.form_type is Wald
            and template.offsets is None
            and Columnwise.covers(form.hypothesis)
            and not prepivots.counts(form)
        )
        if not self._is_batched:
            self._counter = OneColumn
        elif isinstance(prepivot := prepivots.first_layer(form), Analytic):
            self._counter = partial(PrepivotedColumns, prepivot)
        self._scale = Scale(template) if template.prepivots.automatic else None
        self.cautions: list[Caution] = []

    def plan_of(self, column: int) -> Plan:
        """The column's test by itself, on the shared resamples."""
        return self._single_plan(column, self._features.read(np.array([column]), self.rows)[0])

    def estimates(self, columns: Integers) -> Floats:
        """Each group's estimate, or each condition's, ``[column, group]``."""
        traits, pairs = self.template.observed.traits, self.template.observed.pairs
        chunks = self._features.blocks(columns, _MOST_IN_A_CHUNK[self._is_batched])
        found = np.vstack([self._estimates(chunk) for chunk in chunks])
        if pairs is not None and self.rows[0] > self.rows[-1]:  # The reference came first.
            found = found[:, ::-1]
        origin = self._features.origin
        if origin is not None and (traits.is_location if pairs is None else traits.is_linear):
            found = found + origin[columns, None]
        return found

    def _estimates(self, columns: Integers) -> Floats:
        traits, pairs = self.template.observed.traits, self.template.observed.pairs
        if pairs is not None and traits.is_linear:  # A batch of pairs keeps only the differences.
            values = self._features.read(columns, self.rows)
            return values.reshape(len(columns), *pairs.shape).mean(axis=2)
        moments = Moments.ESTIMATE if pairs is None else self.template.moments
        found = np.hstack([plan.observed.describe(moments)[0] for plan in self._plans(columns)])
        if self._is_batched and traits.is_two_sample:  # A batch gives each group half the effect.
            found = traits.no_effect + 2 * found
        return found.T

    def _plans(self, columns: Integers) -> list[Plan]:
        values = self._features.read(columns, self.rows)
        if not self._is_batched:
            return [self._single_plan(*each) for each in zip(columns, values, strict=True)]
        fewest = _FEWEST_IF_SPARSE if self._features.is_sparse else 1
        size = int(np.clip(CACHE_WORDS // (4 * len(self.rows)), fewest, _MOST_IN_A_BATCH))
        return [self._batch_plan(values[i : i + size]) for i in range(0, len(values), size)]

    def _single_plan(self, column: int, values: Floats) -> Plan:
        try:
            own = on_column(self.template.parameter, values[None], self._codes, self._units)
            null = self.template.null * (not is_undefined(own))
            (plan := replace(self.template, parameter=own, null=null)).scorer()
        except ValueError as error:
            name = listing(self._features.names[[column]])
            raise ValueError(f"In the column {name}: {error}") from error
        return plan

    def _batch_plan(self, values: Floats) -> Plan:
        parameter = cast(TakesBatches, self.template.parameter).on_batch(values, self._codes)
        prepivots = replace(self.template.prepivots, analytic=None)  # The counter applies that.
        plan = replace(self.template, parameter=parameter, prepivots=prepivots)
        return replace(plan.with_contrasts(plan.contrasts), form_type=Columnwise)

    def _chunks(self, columns: Integers) -> Iterator[list[Batch]]:
        chunks = list(self._features.blocks(columns, _MOST_IN_A_CHUNK[self._is_batched]))
        for chunk in steps(chunks, [len(chunk) for chunk in chunks]):
            yield [batch_of(plan) for plan in self._plans(chunk)]

    def observe(self, columns: Integers) -> Observed:
        parts = []
        for batch in chain.from_iterable(self._chunks(columns)):
            observed, cautions = observe(batch, self._scale)
            parts.append(observed)
            self.cautions = self.cautions or cautions
            del batch  # Before the next is made: with millions of rows, each is large.
        return Observed(*map(np.concatenate, zip(*parts, strict=True)))

    def count(
        self, columns: Integers, observed: Observed, steps_down: bool
    ) -> tuple[Integers, Floats]:
        """``reached[tail, column]`` among the resamples, and the step-down p-values."""
        scheme, rising = self.template.scheme, observed.tie_thresholds[:, 0].argsort(kind="stable")
        tie_thresholds, running = (
            observed.tie_thresholds[rising].T,
            np.full((2, scheme.count), -np.inf),
        )
        multipliers, counts, done = self._multipliers(observed) if steps_down else None, [], 0
        keep_freed_memory()
        for batches in self._chunks(columns[rising]):
            counters: list[Counter] = []
            for batch in batches:
                own = tie_thresholds[:, done : (done := done + batch.plan.observed.dimension)]
                counters.append(self._counter(batch, own))
                if multipliers is not None:
                    multipliers.add(batch.plan, own[1])
            counts.append(self._count_chunk(counters, running))
            del batch, batches, counters  # Before the next are made.
        if np.isnan(running).any():
            raise FloatingPointError("The statistic is NaN in a resample, so no p-value exists.")
        reached, back = np.concatenate(counts, axis=1), rising.argsort()
        stepped = stepwise_pvalues(reached[-1], scheme.count, scheme.exact)
        if multipliers is not None:
            stepped = np.maximum(stepped, multipliers.pvalues())
        return reached[:-1, back], stepped[back]

    def count_sequentially(self, columns: Integers, most: int) -> tuple[Integers, Integers]:
        """``reached[tail, column]``, and among how many resamples. Each column stops by itself."""
        scheme, execution = self.template.scheme, self.template.execution
        reached = np.zeros((len(self.template.form.tails), len(columns)), np.int64)
        counted, going = np.full(len(columns), most), np.arange(len(columns))
        for part in steps(rounds(most, growth=1.0)):  # Each round must prepare its columns anew.
            done = 0
            for batches in self._chunks(columns[going]):
                counters = [self._counter(x, np.zeros((2, 0))) for x in batches]
                job = partial(_packed_flags, counters)
                blocks = list(map_blocks(job, scheme, counters[0].workload, execution, part))
                own = going[done : (done := done + blocks[0][1].shape[1])]
                reached[:, own], used = count_until_stopped(reached[:, own], blocks)
                counted[own] = np.where(used < len(part), part.start + used, most)
            if not len(going := np.flatnonzero(counted == most)):
                break
        return reached, counted

    def _multipliers(self, observed: Observed) -> Multipliers | None:
        share_in_doubt = float(np.mean(observed.safeguard > 0))
        if self._scale is None or not needs_multipliers(self.template, share_in_doubt):
            return None
        n_rows = self.template.observed.pool.n_rows  # A pair takes two of the table's rows.
        codes = self._codes[:n_rows] if self._units is None else self._units.groups
        return Multipliers(self.template, codes, self._scale, share_in_doubt)

    def _count_chunk(self, counters: list[Counter], running: Floats) -> Integers:
        scheme = self.template.scheme
        tasks = blocks_of(scheme.count, counters[0].workload.block_size(scheme.footprint))
        outputs = run_tasks(_Job(scheme, counters, running.copy()), tasks, self.template.execution)
        total: Any = 0
        for task, (counts, maxima) in zip(tasks, outputs, strict=True):
            total, running[:, task.start : task.stop] = total + counts, maxima
        return total


def _packed_flags(counters: list[Counter], block: Any) -> tuple[int, np.ndarray]:
    splits = counters[0].prepare(block)
    flags = [np.packbits(counter.reached(splits), axis=-1) for counter in counters]
    return len(block), np.concatenate(flags, axis=1)


@dataclass(frozen=True)
class _Job:
    scheme: Scheme
    counters: list[Counter]
    running: Floats

    def __call__(self, task: range) -> tuple[Integers, Floats]:
        splits = self.counters[0].prepare(self.scheme.take(np.arange(task.start, task.stop)))
        running = self.running[:, task.start : task.stop].copy()
        return np.hstack([counter.count(splits, running) for counter in self.counters]), running
