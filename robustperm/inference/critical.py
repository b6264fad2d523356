"""Critical values: the value of the test statistic beyond which a test rejects.

A permutation test rejects if the data are more extreme than the r-th most extreme resample, where r
is `Plan.critical_rank`. Without a prepivot, that resample's statistic is the critical value.

Let F be the prepivot's estimate of the null distribution function of the statistic T.
A prepivoted test rejects if F(T) exceeds the corresponding quantile q of the permutation
distribution of F(T) (Fogarty 2021, corollary 1). The critical value on the scale of T is then
inv(F)(q), with the F of the observed sample. It is found by a search over the estimates

    theta(u) = direction * sinh(u),

with the variances and everything else about the data held fixed. The sinh covers every order of
magnitude in few steps. For a safeguard test (see `safeguards.rule`) without a formula for its
critical value, the same kind of search finds the u at which its p-value falls to alpha. Both
searches are the library's own, and assume that a test goes on rejecting as u grows.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri_exp

from robustperm._typing import Floats, Integers
from robustperm.plan import Plan
from robustperm.prepivots.scorer import ParameterScorer
from robustperm.resampling.run import Resamples, Scorer, map_blocks
from robustperm.resampling.tails import SortKey, SortKeys, Tail, at_least
from robustperm.resampling.workers import Execution
from robustperm.safeguards.base import Safeguard, alpha_per_tail
from robustperm.safeguards.edgeworth_tails import chi_square_from_log_tail
from robustperm.statistics.base import in_data_units
from robustperm.statistics.estimates import Estimates

_MAX_U = 20.0  # The searches cover |u| <= 20, which is multiples of the direction up to 2.4e8.
_GRID_SIZE = 17  # The number of points that a prepivot's search evaluates at once.
_N_REFINEMENTS = 14  # How often a prepivot's search narrows its range to one step of the grid.
_N_BISECTIONS = 36  # The number of steps in a safeguard test's search.


class Extremes(NamedTuple):
    """Some resamples' sort keys in one tail, and their indices in the scheme."""

    keys: Floats  # (key, resample)
    indices: Integers

    def top(self, count: int) -> "Extremes":
        """Return the ``count`` most extreme resamples, the most extreme first."""
        first_key = self.keys[0]
        threshold = np.partition(first_key, -count)[-count] if count < len(first_key) else -np.inf
        (candidates,) = np.nonzero(first_key >= threshold)
        order = candidates[np.lexsort(-self.keys[::-1, candidates])[:count]]
        return Extremes(self.keys[:, order], self.indices[order])


def _keys(scorer: Scorer, block: Any) -> Floats:
    """Return the sort keys (key, tail, resample) of a block of resamples."""
    return np.array([key.values for key in scorer.score(block).sort_keys])


def most_extreme(
    scheme: Resamples,
    scorer: Scorer,
    execution: Execution,
    tails: Sequence[int],
    count: int,
    subset: Integers | None = None,
) -> list[Extremes]:
    """Return the ``count`` most extreme resamples in each tail, among all or among ``subset``.

    ``tails`` are positions in the scorer's tails.
    """
    kept: list[list[Extremes]] = [[] for _ in tails]
    start = 0
    last_pruned = 0
    for keys in map_blocks(partial(_keys, scorer), scheme, scorer.workload, execution, subset):
        indices = np.arange(start, start + keys.shape[-1])
        start += len(indices)
        for parts, tail in zip(kept, tails, strict=True):
            parts.append(Extremes(keys[:, tail], indices if subset is None else subset[indices]))
        if start - last_pruned > count + 2**16:  # Discard the others now and then, to save memory.
            kept = [[_concatenate(parts).top(count)] for parts in kept]
            last_pruned = start
    return [_concatenate(parts).top(count) for parts in kept]


def most_extreme_of_plan(
    plan: Plan, scorer: ParameterScorer, tails: Sequence[int], count: int, subset: Any = None
) -> list[Extremes]:
    """Return `most_extreme` for a plan's resamples, by a shortcut if it has a bootstrap prepivot.

    Bootstrap p-values are about uniform, so the resamples that are wanted have bootstrap counts up
    to about n_draws * count / n_resamples. A first run stops counting at 1.5 times that, plus 4. If
    too few resamples stay within that limit, a second run counts in full.
    """
    if n_draws := plan.prepivots.counts(plan.form)[-1:]:  # The outermost bootstrap layer, if any.
        min_key = -(
            n_draws[0] * 1.5 * count // plan.resamples.count + 4
        )  # The key is -(the count).
        lowest = np.full(len(scorer.tails), 1.0)  # No key reaches 1, so other tails stop at once.
        lowest[list(tails)] = min_key
        faster = scorer.within(lowest, np.full(len(lowest), np.inf))
        extremes = most_extreme(plan.resamples, faster, plan.execution, tails, count, subset)
        if all(top.keys[0, -1] >= min_key for top in extremes):
            return extremes
    return most_extreme(plan.resamples, scorer, plan.execution, tails, count, subset)


def _concatenate(parts: list[Extremes]) -> Extremes:
    return Extremes(*(np.concatenate(field, axis=-1) for field in zip(*parts, strict=True)))


def critical_values(plan: Plan, rank: int) -> list[float]:
    """Return the permutation test's critical value in each tail, on the scale of the statistic.

    ``rank`` is the r of the module docstring, and must be at least 1.
    """
    scorer = plan.scorer()
    tails = range(len(plan.form.tails))
    extremes = most_extreme_of_plan(plan, scorer, tails, rank)
    keys = np.array([top.keys[:, -1:] for top in extremes])  # (tail, key, 1)
    if not plan.prepivots.changes(plan.form):
        return [
            -x if tail is Tail.LESS else x
            for x, tail in zip(keys.ravel().tolist(), scorer.tails, strict=True)
        ]
    observed = scorer.score_observed().sort_keys
    critical = tuple(SortKey(keys[:, i], key.tolerance) for i, key in enumerate(observed))
    return [_invert_prepivot(scorer, critical, tail) for tail in tails]


def _invert_prepivot(scorer: ParameterScorer, critical: SortKeys, tail: int) -> float:
    """Return the statistic at which the observed sample's keys would pass the critical ones.

    It is infinite if they never do.
    """
    observed, rows = scorer.observed()
    copies = np.zeros(_GRID_SIZE, int)  # One copy of the observed sample for each grid point.
    estimates = observed.at(copies)
    rows = rows and [group[copies] for group in rows]  # None unless the prepivot needs rows.
    direction = _search_direction(scorer, observed, tail)
    has_both_signs = scorer.form.is_signed and scorer.tails[tail] is not Tail.ABSOLUTE
    low = -_MAX_U if has_both_signs else 0.0
    high = _MAX_U
    for _ in range(_N_REFINEMENTS):
        grid = np.linspace(low, high, _GRID_SIZE)
        scores = scorer.score_estimates(estimates._replace(theta=direction * np.sinh(grid)), rows)
        rejects = at_least(scores.sort_keys, critical, strictly=True)[tail]
        if not rejects.any():
            return -np.inf if scorer.tails[tail] is Tail.LESS else np.inf
        first_rejected = max(int(rejects.argmax()), 1)
        low, high = grid[first_rejected - 1 : first_rejected + 1]
    return float(scores.statistic[first_rejected - 1])


def _search_direction(scorer: ParameterScorer, observed: Estimates, tail: int) -> Floats:
    """Return estimates whose multiples have finite statistics that grow more extreme in this tail.

    A statistic without a sign scales the observed effects, if it can. Otherwise the estimates move
    along their covariances with the effect of the largest standard error, which leaves unchanged
    any effect without variance. Shapes: result (group, component, 1).
    """
    form = scorer.form
    hypothesis = form.hypothesis
    has_sides = form.is_signed or hypothesis.alternative != "two-sided"
    has_effects = np.any(
        np.abs(hypothesis.effects(observed)[..., 0]) > hypothesis.rounding_tolerance
    )
    if has_effects and not has_sides and np.isfinite(form.standardize(observed)).all():
        is_shift_invariant = np.allclose(hypothesis.contrasts.sum(axis=1), 0)
        return observed.theta - observed.theta[0] if is_shift_invariant else observed.theta
    sign = -1.0 if scorer.tails[tail] is Tail.LESS else 1.0
    errors = hypothesis.errors(observed)[..., 0]
    if not errors.max() > 0:
        return sign * (hypothesis.contrasts[0][:, None] * scorer.parameter.scale)[..., None]
    effect, component = np.unravel_index(errors.argmax(), errors.shape)
    weights = sign * hypothesis.contrasts[effect][:, None, None] / errors.max()
    return weights * observed.covariances_with(int(component))


def safeguard_critical_values(safeguard: Safeguard, alpha: float) -> list[float]:
    """Return a safeguard test's critical value in each tail, on the scale of the statistic."""
    if safeguard.plan.observed.traits.safeguard == "score":
        return _rescaled_critical_values(safeguard, alpha)
    return [_invert_safeguard(safeguard, alpha, i) for i in range(len(safeguard.plan.form.tails))]


def _rescaled_critical_values(safeguard: Safeguard, alpha: float) -> list[float]:
    """Return the normal or chi-square critical values, in proportion to the observed statistic.

    A generalized linear model is fitted again at each null value, so moving that would not just
    move the statistic.
    """
    plan = safeguard.plan
    log_p = np.append(safeguard.log_pvalues(plan.null), np.log(alpha))
    if plan.null.size > 1:
        observed, critical = chi_square_from_log_tail(log_p, plan.null.size)
    else:
        observed, critical = -ndtri_exp(log_p + np.log(alpha_per_tail(plan.alternative, 1.0)))
    statistic = plan.scorer().score_observed().statistic.item()
    critical *= abs(statistic / observed) if 1e-6 < abs(observed) < np.inf else 1.0
    return [-critical if tail is Tail.LESS else critical for tail in plan.form.tails]


def _invert_safeguard(safeguard: Safeguard, alpha: float, tail: int) -> float:
    """Move the null away from the estimate until p <= alpha, and return the statistic there."""
    plan = safeguard.plan
    scorer = plan.scorer()
    form = plan.form
    observed = scorer.observed()[0]
    kind = form.tails[tail]
    effects, _ = plan.effects
    direction = _search_direction(scorer, observed, tail)
    if kind is Tail.ABSOLUTE and (effects < plan.null).all():
        direction = -direction
    step = in_data_units(
        plan.contrasts.matrix @ direction[..., 0], form.hypothesis.parameter.exponent
    )
    low = 0.0 if plan.alternative == "two-sided" else -_MAX_U
    high = _MAX_U
    if safeguard.pvalue(effects - step * np.sinh(high)) > alpha:
        return -np.inf if kind is Tail.LESS else np.inf
    for _ in range(_N_BISECTIONS):
        middle = (low + high) / 2
        if safeguard.pvalue(effects - step * np.sinh(middle)) <= alpha:
            high = middle
        else:
            low = middle
    value = float(form.value(observed._replace(theta=direction * np.sinh(high)))[0])
    return abs(value) if kind is Tail.ABSOLUTE else value
