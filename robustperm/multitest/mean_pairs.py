"""A fast path for pairwise comparisons of means: many Welch permutation tests in one pass.

Pairs of groups with the same two sizes get the same permutations, so each pair can be a column of
one matrix product. Let r be a pair's residuals from its group means, o the indicator of the group
that is not subtracted, and d the estimated difference minus its null value. The data shifted to
the null hypothesis are r + d * o, up to a constant, so in each permutation

    t*(d) = (effect + d * slope) / sqrt(variance + 2 * d * cross + d^2 * curvature).

The five coefficients, called the permutation's curve, follow from the group sums of r, o, r^2 and
r * o (see `statistics.curves`). They give the p-value at the null value and, by test inversion, the
confidence bounds. Up to rounding, both equal what `Comparisons` gets from each pair's separate
default test, including its safeguard tests (see `safeguards.rule`).
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import cast

import numpy as np

from robustperm._typing import Floats, Integers
from robustperm.forms.columnwise import Columnwise
from robustperm.inference.curves import curve_bound, in_standard_errors
from robustperm.inference.inversion import bounded_sides, normal_critical_value
from robustperm.inputs.contrasts import Contrasts
from robustperm.multitest.floor import (
    below_floor,
    floor_of,
    large_sample_bounds,
    large_sample_pvalues,
)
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

_MAX_ABS_T = 100  # With more standard errors from the null value, the curves lose too many digits.


def mean_pairs(plan: Plan) -> Iterator["MeanPairs"]:
    """Yield, in batches, the plan's effects that are differences of two groups' means.

    Pairs are left out if their permutations would be enumerated or stopped sequentially, or if at
    least half of a group equals its median, because their separate tests then work differently. So
    are those with |t| >= `_MAX_ABS_T`.
    """
    observed = plan.observed
    matrix = plan.contrasts.matrix
    n_resamples = plan.scheme.count
    if not observed.is_unadjusted_mean or observed.dimension > 1 or plan.scheme.sequential:
        return
    if plan.is_linearized:
        return
    samples = [x[0] for x in observed.pool.original_samples()]
    has_few_ties = np.array([2 * np.count_nonzero(x == middle(x)) < len(x) for x in samples])
    first = matrix.argmin(axis=1)  # The group that each contrast subtracts.
    second = matrix.argmax(axis=1)
    is_pair = (
        (np.abs(matrix).sum(axis=1) == 2) & (matrix.max(axis=1) == 1) & (matrix.min(axis=1) == -1)
    )
    effects, errors = (x[:, 0] for x in plan.effects)
    is_near_null = np.abs(effects - plan.null[:, 0]) < _MAX_ABS_T * errors
    by_sizes = defaultdict(list)
    for i in np.flatnonzero(is_pair & is_near_null & has_few_ties[first] & has_few_ties[second]):
        sizes = len(samples[first[i]]), len(samples[second[i]])
        by_sizes[sizes, bool(first[i] > second[i])].append(i)
    for (sizes, is_reversed), indices in by_sizes.items():
        if count_splits(sizes) > n_resamples:
            batch_size = max(1, MEMORY_WORDS // 16 // max(n_resamples, sum(sizes)))
            for block in blocks_of(len(indices), batch_size):
                batch = np.array(indices[block.start : block.stop])
                values = [np.concatenate([samples[first[i]], samples[second[i]]]) for i in batch]
                yield MeanPairs(plan, batch, np.array(values), sizes, is_reversed)


class MeanPairs:
    """The tests of several pairs of groups that have the same two sizes.

    ``indices`` are the pairs' positions among the plan's effects. ``values`` (pair, observation)
    has the group that is subtracted, then the other. ``is_reversed`` says that the subtracted group
    is the later one in the data. Permutations and ties follow the data's order of the groups, as
    they do in a separate test.
    """

    def __init__(
        self,
        plan: Plan,
        indices: Integers,
        values: Floats,
        sizes: tuple[int, int],
        is_reversed: bool,
    ) -> None:
        self._plan = plan
        self.indices = indices
        self._sign = -1 if is_reversed else 1
        pool = Pool.from_rows(values, np.repeat([0, 1], sizes), sizes, (0, 1))
        mean = plan.parameter.on_pool(pool)
        self._mean = mean
        self._scheme = Permutations(sizes[:: self._sign], plan.scheme.count, plan.prepivots.seed)
        # Estimate from the pair's observations only: centring with distant groups loses digits.
        columnwise = replace(plan, parameter=mean, form_type=Columnwise, within=None)
        columnwise = columnwise.with_contrasts(Contrasts(np.array([[-1.0, 1.0]]), ("",)))
        self._diagnosis = diagnose(columnwise)
        self._null = plan.null[indices].T
        self._effects, self._errors = (x[0] for x in columnwise.effects)
        # Convert to working units (see `statistics.pool`), which the rounding tolerance is in.
        d, errors = np.ldexp([self._effects - self._null[0], self._errors], -mean.exponent)
        self._t = studentize(d, errors, 2 * mean.rounding_tolerance)
        self._tails = plan.one_effect(indices[0], 0).form.tails
        self._tie_tolerance = mean.pool.arithmetic_precision + mean.pool.resolution
        self.floor = floor_of(replace(columnwise, scheme=self._scheme))

    @cached_property
    def _tail_safeguard(self) -> Safeguard:
        return cast(Safeguard, self._diagnosis.tail_safeguard)  # A mean always has one.

    @cached_property
    def tail_safeguard_pvalues(self) -> Floats:
        """The p-values of the safeguard test for significance levels below `floor`."""
        return np.exp(self._tail_safeguard.log_pvalues(self._null)).clip(SMALLEST_PVALUE)

    def pvalues(self, curves: Floats) -> Floats:
        """Return each pair's permutation p-value, or a larger one from its safeguard test.

        Only the pairs that raise a diagnostic have a safeguard test.
        """
        t = self._t[:, None]
        tolerance = self._tie_tolerance[:, None]
        t_permuted = Curves(*curves.swapaxes(0, 1)).at(t, tolerance)  # In standard errors, d = t.
        observed, permuted = (
            SortKey(orient(x, self._tails), Tolerance(tolerance, tolerance))
            for x in (t, t_permuted)
        )
        reached = count_true(at_least((permuted,), (observed,))).min(axis=0) + 1
        pvalues = np.minimum(1.0, len(self._tails) * reached / (self._scheme.count + 1))
        if (safeguard := self._diagnosis.safeguard) is None:
            return pvalues
        safeguard_pvalues = np.exp(safeguard.log_pvalues(self._null))
        return np.maximum(pvalues, safeguard_pvalues * self._diagnosis.has())

    def below_floor(self, pvalues: Floats) -> Floats:
        """Apply `floor.below_floor` to the result of `pvalues`."""
        if (pvalues > self.floor.largest).all():
            return np.full(len(pvalues), np.nan)
        return below_floor(pvalues, large_sample_pvalues(self._diagnosis, self._null), self.floor)

    def bounds(self, curves: Floats, alpha: float, tail_level: float) -> Floats:
        """Return the lower and upper bounds (2, pair), which are infinite if the curves give none.

        Each is the outermost of three: those of the permutation test and of any safeguard test at
        the level that `comparisons` defines, and that of the large-sample test at ``tail_level``.
        """
        if tail_level < self.floor.smallest:
            level = float(self.floor.largest)
            bounds = large_sample_bounds(self._diagnosis, tail_level)[:, 0]
        else:
            level = min(alpha, tail_level + self.floor.smallest)
            bounds = np.vstack(self._tail_safeguard.bounds(tail_level))
        safeguard_bounds = bounds
        if (safeguard := self._diagnosis.safeguard) is not None:
            is_diagnosed = self._diagnosis.has()
            safeguard_bounds = np.where(is_diagnosed, np.vstack(safeguard.bounds(level)), bounds)
        rank = critical_rank(level, len(self._tails), self._scheme.count, exact=False)
        guess = normal_critical_value(self._plan.alternative, level)
        for side, tail_index in bounded_sides(self._plan.alternative, self._tails):
            pairs = zip(curves, self._effects, self._errors, self._tie_tolerance, strict=True)
            tail = self._tails[tail_index]
            row = int(side > 0)  # The side is -1 for the lower bound, and 1 for the upper.
            permutation_bounds = [
                curve_bound(pair_curves, (effect, error), tail, side, tolerance, rank, guess)
                for pair_curves, effect, error, tolerance in pairs
            ]
            candidates = [bounds[row], safeguard_bounds[row], permutation_bounds]
            bounds[row] = side * np.max(side * np.array(candidates), axis=0)
        return bounds

    def curves(self) -> Floats:
        """Return the curves (pair, coefficient, resample), with d measured in standard errors."""
        mean = self._mean
        pool = mean.pool
        # As in a separate test, the permutations apply to the sorted values.
        order = np.lexsort(
            (np.broadcast_to(self._sign * pool.codes, pool.values.shape), pool.values)
        )
        errors = np.ldexp(self._errors, -mean.exponent)[:, None]
        r = np.take_along_axis(np.hstack(mean.residuals), order, 1)
        o = pool.codes[order]
        job = partial(_block_curves, self._sign, np.array([r, o, r * r, r * o]))
        workload = Workload(8 * len(r) + pool.n_rows, at_least=256)
        blocks = map_blocks(job, self._scheme, workload, self._plan.execution)
        curves = Curves(*(np.hstack(coefficient) for coefficient in zip(*blocks, strict=True)))
        return in_standard_errors(curves, errors)


def _block_curves(sign: int, terms: Floats, splits: Splits) -> Curves:
    """Return the curves of ``splits``. ``terms`` (4, pair, observation) has r, o, r^2 and r * o."""
    smaller = splits.smaller_group
    flat = terms.reshape(-1, terms.shape[-1])
    sums = np.empty((2, 5, terms.shape[1], len(splits)))
    sums[smaller, :4] = (flat @ splits.in_smaller_group.T).reshape(4, -1, len(splits))
    sums[1 - smaller, :4] = terms.sum(axis=-1, keepdims=True) - sums[smaller, :4]
    sums[:, 4] = sums[:, 1]  # The fifth term is o^2, which equals o.
    return curves_of_means(sums, np.array(splits.sizes, float), np.array([-sign, sign], float))
