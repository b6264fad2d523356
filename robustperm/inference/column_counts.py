"""Counting, in a block of splits, what reaches each column's statistic and the running maximum."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from robustperm._jit import kernel
from robustperm._typing import Floats, Integers
from robustperm.inference.plan import Plan
from robustperm.resampling.engine import Workload
from robustperm.resampling.splits import Splits
from robustperm.resampling.tails import TURNS, Evidence, Tail, at_least, count_true
from robustperm.statistics.column_means import ColumnMeans

_FEWEST_FOR_A_PRODUCT = 8


class Counter(Protocol):
    workload: Workload

    def count(self, splits: Splits, running: Floats) -> Integers:
        """``counts[tail, column]``, and a last row for ``running``, which is brought up to date."""


def strength(evidence: Evidence) -> Floats:
    """The studentized statistic, turned to grow with the evidence."""
    return evidence[-1].values.max(axis=0)


class OneColumn:
    def __init__(self, plan: Plan) -> None:
        self._scorer = plan.scorer()
        self._observed, self.workload = (
            self._scorer.score_observed().evidence,
            self._scorer.workload,
        )
        self._floor, _ = self._observed[-1].tolerance.band(strength(self._observed))

    def count(self, splits: Splits, running: Floats) -> Integers:
        evidence = self._scorer.score(splits).evidence
        np.maximum(running, strength(evidence), out=running)
        return count_true(np.vstack([at_least(evidence, self._observed), running >= self._floor]))[
            :, None
        ]


@kernel
def _count(
    values: Floats, turns: Floats, floors: Floats, running: Floats, counts: Integers
) -> None:
    last = len(turns) - 1
    for column in range(len(values)):
        for tail in range(last):
            a, b, floor, count = turns[tail, 0], turns[tail, 1], floors[tail, column], 0
            for i in range(len(running)):
                count += (a * values[column, i] >= floor) | (b * values[column, i] >= floor)
            counts[tail, column] = count
        a, b, floor, count = turns[last, 0], turns[last, 1], floors[last, column], 0
        for i in range(len(running)):
            one, other = a * values[column, i], b * values[column, i]
            turned = one if one > other else other
            running[i] = running[i] if running[i] > turned else turned
            count += running[i] >= floor
        counts[last, column] = count


class ManyColumns:
    """For a plan whose form is `Columnwise`."""

    def __init__(self, plan: Plan) -> None:
        self._plan, form, pool = plan, plan.form, plan.estimator.pool
        self.workload = plan.estimator.workload(form.order)
        self._values: Callable[[Splits], Floats] = self._from_estimates
        if (
            plan.estimator.is_linear
            and len(pool.sizes) == 2
            and form.is_signed
            and len(pool.values) >= _FEWEST_FOR_A_PRODUCT
        ):
            self._values = ColumnMeans(pool, np.sign(plan.contrasts.matrix[0, 1]))
            self.workload = Workload(3 * len(pool.values) + pool.n_rows, at_least=512)
        either = Tail.ABSOLUTE if len(form.tails) == 2 else form.tails[0]
        self._turns = np.array([TURNS[tail] for tail in (*form.tails, either)])
        observed = form.key(self._values(pool.observed)).values
        self._floors = form.tolerance.band(np.vstack([observed, observed.max(axis=0)[None]]))[0][
            ..., 0
        ].copy()

    def _from_estimates(self, splits: Splits) -> Floats:
        form = self._plan.form
        return np.ascontiguousarray(form.value(self._plan.estimator.on_splits(splits, form.order)))

    def count(self, splits: Splits, running: Floats) -> Integers:
        counts = np.empty(self._floors.shape, np.int64)
        _count(self._values(splits), self._turns, self._floors, running, counts)
        return counts
