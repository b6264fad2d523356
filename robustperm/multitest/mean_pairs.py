"""The default test of each of many pairs of means, all from one pass over the resamples.

Pairs of groups of the same two sizes meet the same splits. So each pair becomes a column, and its
p-value and bounds, which are those of its own test, come from one matrix product.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import cast

import numpy as np

from robustperm._typing import Floats, Integers
from robustperm.forms.columnwise import Columnwise
from robustperm.inference.curves import curve_bound, in_errors
from robustperm.inference.inversion import bounded_sides, first_guess
from robustperm.inputs.contrasts import Contrasts
from robustperm.plan import Plan
from robustperm.resampling.permutations import Permutations, count_splits
from robustperm.resampling.run import MEMORY_WORDS, Workload, blocks_of, map_blocks
from robustperm.resampling.splits import Splits
from robustperm.resampling.tails import (
    SortKey,
    Tolerance,
    at_least,
    count_true,
    critical_rank,
    orient,
)
from robustperm.safeguards.base import SMALLEST_PVALUE, Safeguard
from robustperm.safeguards.rule import diagnose
from robustperm.statistics.curves import Curves, curves_of_means
from robustperm.statistics.estimates import studentize
from robustperm.statistics.pool import Pool, middle

_FURTHEST = 100  # In standard errors. Further from its null, a pair's curves lose too many digits.


def mean_pairs(plan: Plan) -> Iterator["MeanPairs"]:
    """Batches of the plan's effects that are one group's mean less another's.

    Pairs with few splits or heavy ties are left out, since their tests take other turns.
    """
    parameter, matrix, count = plan.observed, plan.contrasts.matrix, plan.scheme.count
    if not parameter.is_unadjusted_mean or parameter.dimension > 1 or plan.scheme.sequential:
        return
    samples = [x[0] for x in parameter.pool.original_samples()]
    is_varied = np.array([2 * np.count_nonzero(x == middle(x)) < len(x) for x in samples])
    first, second = matrix.argmin(axis=1), matrix.argmax(axis=1)
    is_pair = (
        (np.abs(matrix).sum(axis=1) == 2) & (matrix.max(axis=1) == 1) & (matrix.min(axis=1) == -1)
    )
    effects, errors = (x[:, 0] for x in plan.effects)
    is_near = np.abs(effects - plan.null[:, 0]) < _FURTHEST * errors
    by_sizes = defaultdict(list)
    for row in np.flatnonzero(is_pair & is_near & is_varied[first] & is_varied[second]):
        sizes = len(samples[first[row]]), len(samples[second[row]])
        by_sizes[sizes, bool(first[row] > second[row])].append(row)
    for (sizes, is_reversed), rows in by_sizes.items():
        if count_splits(sizes) > count:
            for part in blocks_of(len(rows), max(1, MEMORY_WORDS // 16 // max(count, sum(sizes)))):
                own = np.array(rows[part.start : part.stop])
                values = [np.concatenate([samples[first[i]], samples[second[i]]]) for i in own]
                yield MeanPairs(plan, own, np.array(values), sizes, is_reversed)


class MeanPairs:
    """``values[pair, row]`` has the rows of the group that is subtracted, then the other's.

    ``is_reversed`` if that is the later group. Splits and ties follow the groups' own order.
    """

    def __init__(
        self,
        plan: Plan,
        places: Integers,
        values: Floats,
        sizes: tuple[int, int],
        is_reversed: bool,
    ) -> None:
        self._plan, self.places, self._turn = plan, places, -1 if is_reversed else 1
        pool = Pool.from_rows(values, np.repeat([0, 1], sizes), sizes, (0, 1))
        self._mean = mean = plan.parameter.on_pool(pool)
        self._scheme = Permutations(sizes[:: self._turn], plan.scheme.count, plan.prepivots.seed)
        # From the pair's own rows, since the other groups may lie far off and cost it digits.
        columns = replace(plan, parameter=mean, form_type=Columnwise, within=None)
        columns = columns.with_contrasts(Contrasts(np.array([[-1.0, 1.0]]), ("",)))
        self._review, self._null = diagnose(columns), plan.null[places].T
        self._effects, self._errors = (x[0] for x in columns.effects)
        gaps, errors = np.ldexp([self._effects - self._null[0], self._errors], -mean.exponent)
        self._t = studentize(gaps, errors, 2 * mean.rounding_tolerance)
        self._tails = plan.one_effect(places[0], 0).form.tails
        self._precision = mean.pool.arithmetic_precision + mean.pool.resolution

    @property
    def resolution(self) -> float:
        return len(self._tails) / (self._scheme.count + 1)

    @cached_property
    def _far_safeguard(self) -> Safeguard:
        return cast(Safeguard, self._review.tail_safeguard)  # A mean always has one.

    @cached_property
    def far_pvalues(self) -> Floats:
        return np.exp(self._far_safeguard.log_pvalues(self._null)).clip(SMALLEST_PVALUE)

    def pvalues(self, curves: Floats) -> Floats:
        t, precision = self._t[:, None], self._precision[:, None]
        resampled = Curves(*curves.swapaxes(0, 1)).at(t, precision)
        own, others = (
            SortKey(orient(x, self._tails), Tolerance(precision, precision)) for x in (t, resampled)
        )
        reached = count_true(at_least((others,), (own,))).min(axis=0) + 1
        permuted = np.minimum(1.0, len(self._tails) * reached / (self._scheme.count + 1))
        if (safeguard := self._review.safeguard) is None:
            return permuted
        return np.maximum(permuted, np.exp(safeguard.log_pvalues(self._null)) * self._review.has())

    def bounds(self, curves: Floats, own_level: float, far_level: float) -> Floats:
        """``[side, pair]``. They are infinite where the resamples show no bound."""
        bounds = guarded = np.vstack(self._far_safeguard.bounds(far_level))
        if (safeguard := self._review.safeguard) is not None:
            guarded = np.where(self._review.has(), np.vstack(safeguard.bounds(own_level)), bounds)
        rank = critical_rank(own_level, len(self._tails), self._scheme.count, exact=False)
        guess = first_guess(self._plan.alternative, own_level)
        for side, index in bounded_sides(self._plan.alternative, self._tails):
            each = zip(curves, self._effects, self._errors, self._precision, strict=True)
            tail, row = self._tails[index], int(side > 0)
            own = [
                curve_bound(x, (a, b), tail, side, tolerance, rank, guess)
                for x, a, b, tolerance in each
            ]
            found = [bounds[row], guarded[row], own]
            bounds[row] = side * np.max(side * np.array(found), axis=0)
        return bounds

    def curves(self) -> Floats:
        """``[pair, field, resample]``, in standard errors. Each pair's rows are sorted."""
        mean, pool = self._mean, self._mean.pool
        order = np.lexsort(
            (np.broadcast_to(self._turn * pool.codes, pool.values.shape), pool.values)
        )
        errors = np.ldexp(self._errors, -mean.exponent)[:, None]
        r, o = np.take_along_axis(np.hstack(mean.residuals), order, 1), pool.codes[order]
        of_block = partial(_curves, self._turn, np.array([r, o, r * r, r * o]))
        workload = Workload(8 * len(r) + pool.n_rows, at_least=256)
        blocks = map_blocks(of_block, self._scheme, workload, self._plan.execution)
        curves = Curves(*(np.hstack(each) for each in zip(*blocks, strict=True)))
        return in_errors(curves, errors)


def _curves(turn: int, terms: Floats, splits: Splits) -> Curves:
    """``terms[term, pair, row]`` are those of `curves_of_means`, and o² is o."""
    small, flat = splits.smaller_group, terms.reshape(-1, terms.shape[-1])
    sums = np.empty((2, 5, terms.shape[1], len(splits)))
    sums[small, :4] = (flat @ splits.in_smaller_group.T).reshape(4, -1, len(splits))
    sums[1 - small, :4] = terms.sum(axis=-1, keepdims=True) - sums[small, :4]
    sums[:, 4] = sums[:, 1]
    return curves_of_means(sums, np.array(splits.sizes, float), np.array([-turn, turn], float))
